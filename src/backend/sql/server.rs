//! What PostgreSQL and MySQL are asked outside the pool.

use std::time::Duration;

use async_trait::async_trait;
use sqlx::{AssertSqlSafe, Connection, Database, Row};

use super::Dialect;

pub(super) type Settings<D> = <<D as Database>::Connection as Connection>::Options;

#[async_trait]
pub(super) trait Server: Database {
    const DIALECT: Dialect;
    const BACKEND: &str;

    /// Runs `sql` without preparing it, which is safe behind any pooler, and returns the number
    /// that it gives, if any.
    async fn ask(connection: &mut Self::Connection, sql: String) -> sqlx::Result<Option<i64>>;

    /// A query for the age in milliseconds, rounded up, of the oldest statement on `table` that is
    /// running.
    fn oldest_statement(table: &str) -> String;

    /// A statement after which the session waits about `limit` for a lock.
    fn limit_lock_waits(limit: Duration) -> String;

    fn adjust(settings: Settings<Self>) -> Settings<Self> {
        settings
    }

    /// Warns if the login that has just worked will not always.
    async fn check_login(_: &mut Self::Connection) {}

    /// Whether the connection has a session at the server to itself.
    async fn sharing(_: &mut Self::Connection, _: &Settings<Self>) -> sqlx::Result<Sharing> {
        Ok(Sharing::None)
    }
}

#[derive(PartialEq)]
#[cfg_attr(not(feature = "postgres"), allow(dead_code))]
pub(super) enum Sharing {
    None,
    /// A pooler shares sessions, and keeps each client's prepared statements apart.
    Safe,
    Unsafe,
}

macro_rules! ask {
    ($connection:expr, $sql:expr) => {{
        let rows = sqlx::raw_sql(AssertSqlSafe($sql)).fetch_all($connection).await?;
        rows.first().map_or(Ok(None), |row| row.try_get_unchecked(0))
    }};
}

#[cfg(feature = "mysql")]
#[async_trait]
impl Server for sqlx::MySql {
    const DIALECT: Dialect = Dialect::MySql;
    const BACKEND: &str = "mysql";

    async fn ask(connection: &mut Self::Connection, sql: String) -> sqlx::Result<Option<i64>> {
        ask!(connection, sql)
    }

    fn oldest_statement(table: &str) -> String {
        format!(
            "SELECT CAST(MAX(time) + 1 AS SIGNED) * 1000 FROM information_schema.processlist
            WHERE id <> CONNECTION_ID() AND info LIKE '%{table}%'"
        )
    }

    fn limit_lock_waits(limit: Duration) -> String {
        let seconds = limit.as_millis().div_ceil(1000).clamp(1, 3600);
        format!("SET SESSION innodb_lock_wait_timeout = {seconds}, lock_wait_timeout = {seconds}")
    }

    async fn check_login(connection: &mut Self::Connection) {
        let cipher = sqlx::raw_sql("SHOW SESSION STATUS LIKE 'Ssl_cipher'");
        let cipher = cipher.fetch_one(&mut *connection).await;
        if !cipher.is_ok_and(|row| row.try_get_unchecked::<&[u8], _>(1).is_ok_and(<[u8]>::is_empty))
        {
            return;
        }
        let user = sqlx::raw_sql("SHOW CREATE USER CURRENT_USER()").fetch_one(connection).await;
        let user = user.and_then(|row| row.try_get_unchecked::<Vec<u8>, _>(0)).unwrap_or_default();
        // With no password there is no `AS`.
        if String::from_utf8_lossy(&user).contains("'caching_sha2_password' AS") {
            tracing::warn!("this login will stop working: {}", super::errors::LOGIN_NEEDS_TLS);
        }
    }
}

#[cfg(feature = "postgres")]
#[async_trait]
impl Server for sqlx::Postgres {
    const DIALECT: Dialect = Dialect::Postgres;
    const BACKEND: &str = "postgres";

    async fn ask(connection: &mut Self::Connection, sql: String) -> sqlx::Result<Option<i64>> {
        ask!(connection, sql)
    }

    fn oldest_statement(table: &str) -> String {
        format!(
            "SELECT ceil(extract(epoch FROM clock_timestamp() - min(query_start)) * 1000)::bigint
            FROM pg_stat_activity
            WHERE pid <> pg_backend_pid() AND state = 'active' AND query ILIKE '%{table}%'"
        )
    }

    fn limit_lock_waits(limit: Duration) -> String {
        format!("SET lock_timeout = {}", limit.as_millis().clamp(1, 3_600_000))
    }

    /// A stock PgBouncer refuses this setting, and we store no floats.
    fn adjust(settings: Settings<Self>) -> Settings<Self> {
        settings.extra_float_digits(None)
    }

    async fn sharing(ours: &mut Self::Connection, to: &Settings<Self>) -> sqlx::Result<Sharing> {
        if super::pooler::has_own_session(ours, to).await? {
            return Ok(Sharing::None);
        }
        let is_safe = super::pooler::tracks_statements(ours).await;
        Ok(if is_safe { Sharing::Safe } else { Sharing::Unsafe })
    }
}
