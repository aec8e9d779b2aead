//! Opening a SQLite file.

use std::time::Duration;

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};

use super::Dialect;
use super::locks::{lost_a_lock, pause};
use super::pool::pool_options;
use crate::backend::ConnectOptions;
use crate::{Error, Result};

pub(in crate::backend) async fn connect(
    url: &str,
    options: &ConnectOptions,
) -> Result<sqlx::SqlitePool> {
    let settings: SqliteConnectOptions = url.parse().map_err(|_| {
        Error::Config("the `sqlite:` URL or one of its settings is malformed".into())
    })?;
    if url.contains(":memory:")
        || url.contains("mode=memory")
        || settings.get_filename().as_os_str().is_empty()
    {
        return Err(Error::Config(
            "a `sqlite:` URL needs a path; for no file, use `memory:`".into(),
        ));
    }
    let path = settings.get_filename().display().to_string();
    let settings = if options.create_table { settings.create_if_missing(true) } else { settings };
    // SQLite's own waiting backs off until a busy process starves the others, so we retry instead.
    let settings = settings
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .busy_timeout(Duration::from_millis(2));
    let remote = crate::backend::remote::Remote::new("sqlite", options);
    let open = async {
        loop {
            // With a minimum, sqlx spawns one more task after every statement.
            match pool_options(options).min_connections(0).connect_with(settings.clone()).await {
                Err(error) if lost_a_lock(Dialect::Sqlite, &error) => pause().await,
                outcome => {
                    return outcome.map_err(|error| remote.unavailable(format!("{path}: {error}")));
                }
            }
        }
    };
    remote.connecting(open).await
}
