//! Finding out whether a pooler, such as PgBouncer, stands before PostgreSQL. No pooler says so.

use std::pin::pin;
use std::time::Duration;

use sqlx::postgres::PgConnectOptions;
use sqlx::{Connection, PgConnection, Row};
use tokio::time::timeout;

use super::errors::code;

/// A pooler that has no session left for a second client makes it wait.
const PATIENCE: Duration = Duration::from_secs(1);

/// Two clients ask in turn which process serves them. Unless sessions are shared, each always hears
/// of the same one, and not of the other's.
pub(super) async fn has_own_session(
    ours: &mut PgConnection,
    settings: &PgConnectOptions,
) -> sqlx::Result<bool> {
    let first = process(ours).await?;
    let mut second = second_client(ours, settings).await?;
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

/// Another client and its process. One client alone cannot tell a quiet pooler from a server, so
/// this gives none only where sessions are evidently not shared.
async fn second_client(
    ours: &mut PgConnection,
    settings: &PgConnectOptions,
) -> sqlx::Result<Option<(i32, PgConnection)>> {
    let mut other = match PgConnection::connect_with(settings).await {
        // PostgreSQL itself has no room, so each client takes one of its sessions.
        Err(error) if code(&error) == "53300" => return Ok(None),
        other => other?,
    };
    let theirs = {
        let mut question = pin!(process(&mut other));
        match timeout(PATIENCE, &mut question).await {
            Ok(theirs) => Some(theirs),
            // A pooler that shares sessions may only be busy. It serves its clients in order, so
            // it would not answer ours and leave this one waiting.
            Err(_) => {
                process(ours).await?;
                timeout(PATIENCE / 2, question).await.ok()
            }
        }
    };
    Ok(theirs.transpose()?.map(|theirs| (theirs, other)))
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
