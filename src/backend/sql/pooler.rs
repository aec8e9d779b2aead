//! Finding out whether a pooler, such as PgBouncer, stands before PostgreSQL. No pooler says so.

use std::time::Duration;

use sqlx::postgres::PgConnectOptions;
use sqlx::{Connection, PgConnection, Row};

/// A pooler that has no session left for a second client makes it wait.
const PATIENCE: Duration = Duration::from_secs(1);

/// Two clients ask in turn which process serves them. Unless sessions are shared, each always hears
/// of the same one, and not of the other's.
pub(super) async fn has_own_session(
    ours: &mut PgConnection,
    settings: &PgConnectOptions,
) -> sqlx::Result<bool> {
    let first = process(ours).await?;
    let second = tokio::time::timeout(PATIENCE, async {
        let mut other = PgConnection::connect_with(settings).await?;
        Ok::<_, sqlx::Error>((process(&mut other).await?, other))
    });
    let mut second = second.await.ok().and_then(Result::ok);
    let mut is_own = true;
    // Uneven turns, so that a pooler which hands out its sessions in a circle cannot keep in step.
    for turn in [1, 2, 1, 3] {
        for _ in 0..turn {
            is_own &= process(ours).await? == first;
        }
        if let Some((theirs, other)) = &mut second {
            is_own &= *theirs != first && process(other).await? == *theirs;
        }
    }
    if let Some((_, other)) = second {
        _ = other.close().await;
    }
    Ok(is_own)
}

async fn process(connection: &mut PgConnection) -> sqlx::Result<i32> {
    sqlx::raw_sql("SELECT pg_backend_pid()").fetch_one(connection).await?.try_get(0)
}

/// PgBouncer 1.21 and later can prepare a client's statements on each session that it is given,
/// under names of its own.
pub(super) async fn tracks_statements(connection: &mut PgConnection) -> bool {
    const IS_RENAMED: &str = "SELECT count(*) > 0 FROM pg_prepared_statements
        WHERE statement = current_query() AND name LIKE 'PGBOUNCER%'";
    // The transaction keeps us on one session, so that nothing is left on it for other clients.
    let Ok(mut transaction) = connection.begin().await else { return false };
    let is_renamed = sqlx::query_scalar(IS_RENAMED).fetch_one(&mut *transaction).await;
    let tidied = transaction.clear_cached_statements().await.and(transaction.rollback().await);
    tidied.is_ok() && is_renamed.unwrap_or(false)
}
