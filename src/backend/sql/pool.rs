//! sqlx's three pools behind one way to run a statement.

use std::time::Duration;

use sqlx::pool::{PoolConnection, PoolOptions};
use sqlx::{Connection, Database, Row as _, SqlStr};

use super::Dialect;
use crate::backend::ConnectOptions;

/// An sqlx pool of any supported database. Make one with `From`.
#[derive(Clone, Debug)]
pub struct SqlPool(Pool);

#[derive(Clone, Debug)]
enum Pool {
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
        Self(Pool::Sqlite(pool))
    }
}

#[cfg(feature = "postgres")]
impl From<sqlx::PgPool> for SqlPool {
    fn from(pool: sqlx::PgPool) -> Self {
        Self(Pool::Postgres(pool))
    }
}

#[cfg(feature = "mysql")]
impl From<sqlx::MySqlPool> for SqlPool {
    fn from(pool: sqlx::MySqlPool) -> Self {
        Self(Pool::MySql(pool))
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
    pub(super) last_insert_id: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Expect {
    Rows,
    Count,
}

/// sqlx returns a connection to its pool after a ping with no timeout, so a server that went silent
/// would keep the pool's places for good. This bounds that ping, and closes a connection whose
/// statement was abandoned.
struct InUse<D: Database> {
    connection: PoolConnection<D>,
    answered: bool,
}

impl<D: Database> Drop for InUse<D> {
    fn drop(&mut self) {
        if self.answered {
            tokio::spawn(tokio::time::timeout(
                Duration::from_secs(5),
                self.connection.return_to_pool(),
            ));
        } else {
            self.connection.close_on_drop();
        }
    }
}

impl SqlPool {
    /// MariaDB shows as MySQL until the server has been asked.
    pub(super) fn dialect(&self) -> (Dialect, &'static str) {
        match self.0 {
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
        macro_rules! run {
            ($pool:expr, $last_insert_id:expr) => {{
                let query = arguments.iter().fold(sqlx::query(sql.clone()), |query, argument| {
                    match *argument {
                        Argument::Text(text) => query.bind(text),
                        Argument::Number(number) => query.bind(number),
                    }
                });
                let mut in_use = InUse { connection: $pool.acquire().await?, answered: false };
                let reply = match expect {
                    Expect::Count => {
                        query.execute(&mut *in_use.connection).await.map(|done| Reply {
                            changed: done.rows_affected(),
                            last_insert_id: $last_insert_id(&done),
                            ..Reply::default()
                        })
                    }
                    Expect::Rows => {
                        query.fetch_all(&mut *in_use.connection).await.and_then(|rows| {
                            // Unchecked, because MySQL reports text of a binary collation as bytes.
                            let rows = rows.iter().map(|row| {
                                let text: Option<String> = row.try_get_unchecked(0)?;
                                Ok((text.unwrap_or_default(), row.try_get(1)?, row.try_get(2)?))
                            });
                            Ok(Reply {
                                rows: rows.collect::<sqlx::Result<_>>()?,
                                ..Reply::default()
                            })
                        })
                    }
                };
                in_use.answered = matches!(reply, Ok(_) | Err(sqlx::Error::Database(_)));
                reply
            }};
        }
        match &self.0 {
            #[cfg(feature = "sqlite")]
            Pool::Sqlite(pool) => run!(pool, |_| 0),
            #[cfg(feature = "postgres")]
            Pool::Postgres(pool) => run!(pool, |_| 0),
            #[cfg(feature = "mysql")]
            Pool::MySql(pool) => run!(pool, sqlx::mysql::MySqlQueryResult::last_insert_id),
        }
    }
}

pub(super) fn pool_options<D: Database>(options: &ConnectOptions) -> PoolOptions<D> {
    PoolOptions::<D>::new()
        .max_connections(options.max_connections)
        // Made in the background, so a handshake that outlasts a call's timeout still completes.
        .min_connections(1)
        .acquire_timeout(options.connect_timeout.max(options.timeout.unwrap_or_default()))
        // A ping before every call would double its round trips. An idle connection gets one.
        .test_before_acquire(false)
        .before_acquire(|connection, state| {
            Box::pin(async move {
                if state.idle_for > Duration::from_secs(1) {
                    connection.ping().await?;
                }
                Ok(true)
            })
        })
}
