//! sqlx's three pools behind one way to run a statement.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::pool::PoolOptions;
use sqlx::{Connection, Database, Row as _, SqlStr};
use tokio::time::timeout;

use super::Dialect;
use super::errors::{NOT_PRIMARY, is_read_only};
use super::lease::{Ending, Lease};
use super::watch::Watch;
use crate::backend::ConnectOptions;

/// An sqlx pool of any supported database. Make one with `From`.
#[derive(Clone, Debug)]
pub struct SqlPool {
    pub(super) driver: Pool,
    /// There is none for SQLite.
    pub(super) watch: Option<Arc<Watch>>,
}

#[derive(Clone, Debug)]
pub(super) enum Pool {
    #[cfg(feature = "sqlite")]
    Sqlite(sqlx::SqlitePool),
    #[cfg(feature = "postgres")]
    Postgres(sqlx::PgPool),
    #[cfg(feature = "mysql")]
    MySql(sqlx::MySqlPool),
}

#[cfg(feature = "sqlite")]
impl From<sqlx::SqlitePool> for SqlPool {
    fn from(pool: sqlx::SqlitePool) -> Self {
        Self { driver: Pool::Sqlite(pool), watch: None }
    }
}

#[cfg(feature = "postgres")]
impl From<sqlx::PgPool> for SqlPool {
    fn from(pool: sqlx::PgPool) -> Self {
        Self { driver: Pool::Postgres(pool), watch: None }
    }
}

#[cfg(feature = "mysql")]
impl From<sqlx::MySqlPool> for SqlPool {
    fn from(pool: sqlx::MySqlPool) -> Self {
        Self { driver: Pool::MySql(pool), watch: None }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Argument<'a> {
    Text(&'a str),
    Number(Option<i64>),
}

pub(super) type Row = (String, Option<i64>, Option<i64>);

#[derive(Default)]
pub(super) struct Reply {
    pub(super) rows: Vec<Row>,
    /// How many rows a statement without results changed.
    pub(super) changed: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Expect {
    Rows,
    /// Rows, of which one with no second number says that the server is not a primary.
    Records,
    Count,
    /// MySQL: a count, and if it is not 0, a row with what `LAST_INSERT_ID` was given.
    NewVersion,
}

impl SqlPool {
    /// MariaDB shows as MySQL until the server has been asked.
    pub(super) fn dialect(&self) -> (Dialect, &'static str) {
        match self.driver {
            #[cfg(feature = "sqlite")]
            Pool::Sqlite(_) => (Dialect::Sqlite, "sqlite"),
            #[cfg(feature = "postgres")]
            Pool::Postgres(_) => (Dialect::Postgres, "postgres"),
            #[cfg(feature = "mysql")]
            Pool::MySql(_) => (Dialect::MySql, "mysql"),
        }
    }

    pub(super) async fn run(
        &self,
        sql: &SqlStr,
        arguments: &[Argument<'_>],
        expect: Expect,
    ) -> sqlx::Result<Reply> {
        let watch = self.watch.as_ref();
        if watch.is_some_and(|watch| watch.was_just_demoted()) {
            return Err(not_primary());
        }
        macro_rules! run {
            ($pool:expr, $change:expr) => {{
                let query = arguments.iter().fold(sqlx::query(sql.clone()), |query, argument| {
                    match *argument {
                        Argument::Text(text) => query.bind(text),
                        Argument::Number(number) => query.bind(number),
                    }
                });
                let mut lease = Lease::new($pool, watch);
                let reply = async {
                    let connection = lease.connection().await?;
                    if matches!(expect, Expect::Count | Expect::NewVersion) {
                        return $change(connection, query, expect, watch).await;
                    }
                    let rows = query.fetch_all(connection).await?;
                    // Unchecked, because MySQL reports text of a binary collation as bytes.
                    let rows = rows.iter().map(|row| {
                        let text: Option<String> = row.try_get_unchecked(0)?;
                        Ok((text.unwrap_or_default(), row.try_get(1)?, row.try_get(2)?))
                    });
                    let rows = rows.collect::<sqlx::Result<Vec<Row>>>()?;
                    if let (Expect::Records, Some(watch)) = (expect, watch) {
                        if rows.iter().any(|row| row.2.is_none()) {
                            return Ok(None);
                        }
                        watch.saw_primary();
                    }
                    Ok(Some(Reply { rows, changed: 0 }))
                };
                let (ending, reply) = judge(reply.await);
                lease.ending = ending;
                reply
            }};
        }
        match &self.driver {
            #[cfg(feature = "sqlite")]
            Pool::Sqlite(pool) => run!(pool, change_sqlite),
            #[cfg(feature = "postgres")]
            Pool::Postgres(pool) => run!(pool, change_postgres),
            #[cfg(feature = "mysql")]
            Pool::MySql(pool) => run!(pool, change_mysql),
        }
    }
}

/// A reply, or none from a server that is not a primary.
type Outcome = sqlx::Result<Option<Reply>>;
type Query<'a, D> = sqlx::query::Query<'a, D, <D as Database>::Arguments>;

fn judge(outcome: Outcome) -> (Ending, sqlx::Result<Reply>) {
    match outcome {
        Ok(Some(reply)) => (Ending::Answered, Ok(reply)),
        Ok(None) => (Ending::Demoted, Err(not_primary())),
        Err(error) if is_read_only(&error) => (Ending::Demoted, Err(not_primary())),
        Err(error @ sqlx::Error::Database(_)) => (Ending::Answered, Err(error)),
        Err(error) => (Ending::Broken, Err(error)),
    }
}

fn not_primary() -> sqlx::Error {
    sqlx::Error::Io(std::io::Error::other(NOT_PRIMARY))
}

macro_rules! plain_change {
    ($feature:literal, $name:ident, $database:ty) => {
        #[cfg(feature = $feature)]
        async fn $name(
            connection: &mut <$database as Database>::Connection,
            query: Query<'_, $database>,
            _: Expect,
            _: Option<&Arc<Watch>>,
        ) -> Outcome {
            let changed = query.execute(connection).await?.rows_affected();
            Ok(Some(Reply { rows: Vec::new(), changed }))
        }
    };
}
plain_change!("sqlite", change_sqlite, sqlx::Sqlite);
plain_change!("postgres", change_postgres, sqlx::Postgres);

#[cfg(feature = "mysql")]
async fn change_mysql(
    connection: &mut sqlx::MySqlConnection,
    query: Query<'_, sqlx::MySql>,
    expect: Expect,
    watch: Option<&Arc<Watch>>,
) -> Outcome {
    // `read_only` does not stop an administrator. The write cannot test it itself, since a replica
    // that replays the statement would then skip it.
    if let Some(watch) = watch.filter(|watch| watch.doubts_role()) {
        let row = sqlx::raw_sql("SELECT @@read_only").fetch_one(&mut *connection).await?;
        if !["0", "OFF"].contains(&row.try_get_unchecked(0)?) {
            return Ok(None);
        }
        watch.saw_primary();
    }
    let done = query.execute(&mut *connection).await?;
    let mut reply = Reply { rows: Vec::new(), changed: done.rows_affected() };
    if expect == Expect::NewVersion && reply.changed > 0 {
        let version = match done.last_insert_id() {
            // A trigger takes it out of the reply, but the session still has it.
            0 => sqlx::query_scalar("SELECT LAST_INSERT_ID()").fetch_one(connection).await?,
            version => version,
        };
        reply.rows.push((String::new(), None, Some(version.cast_signed())));
    }
    Ok(Some(reply))
}

/// An idle connection that takes longer than `ping_limit` over a ping is replaced.
pub(super) fn pool_options<D: Database>(
    options: &ConnectOptions,
    ping_limit: Duration,
) -> PoolOptions<D> {
    let last_silence = Arc::new(Mutex::new(None::<Instant>));
    PoolOptions::<D>::new()
        .max_connections(options.max_connections)
        // Made in the background, so a handshake that outlasts a call's timeout still completes.
        .min_connections(1)
        .acquire_timeout(options.connect_timeout.max(options.timeout.unwrap_or_default()))
        // A ping before every call would double its round trips. An idle connection gets one.
        .test_before_acquire(false)
        .before_acquire(move |connection, state| {
            let last_silence = last_silence.clone();
            Box::pin(async move {
                if state.idle_for <= Duration::from_secs(1) {
                    return Ok(true);
                }
                // What has cut one off in silence, such as a freeze, has cut off all that were idle.
                let is_cut_off =
                    last_silence.lock().is_some_and(|at| at.elapsed() < state.idle_for);
                if !is_cut_off {
                    match timeout(ping_limit, connection.ping()).await {
                        Ok(outcome) => return outcome.map(|()| true),
                        Err(_) => *last_silence.lock() = Some(Instant::now()),
                    }
                }
                // After an error the pool drops it, and does not wait to say goodbye.
                Err(sqlx::Error::Io(std::io::ErrorKind::TimedOut.into()))
            })
        })
}
