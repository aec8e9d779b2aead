//! Opening a SQLite file.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions as _, Connection as _};

use super::Dialect;
use super::locks::{lost_a_lock, pause};
use super::pool::pool_options;
use crate::backend::ConnectOptions;
use crate::backend::remote::Remote;
use crate::{Error, Result};

/// The most symbolic links that are followed to a new file.
const MAX_LINKS: usize = 40;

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
    let creates = options.create_table || url.split(['?', '&']).any(|it| it == "mode=rwc");
    // SQLite's own waiting backs off until a busy process starves the others, so we retry instead.
    let plain = settings.busy_timeout(Duration::from_millis(2));
    let settings = if creates { plain.clone().create_if_missing(true) } else { plain.clone() };
    let settings =
        settings.journal_mode(SqliteJournalMode::Wal).synchronous(SqliteSynchronous::Full);
    let remote = Remote::new("sqlite", options);
    let failed = |error: &dyn std::fmt::Display| remote.unavailable(format!("{path}: {error}"));
    let open = async {
        // With a minimum, sqlx spawns one more task after every statement.
        let mut pool = pool_options(options, options.connect_timeout).min_connections(0);
        match has_file(plain).await {
            // Such a database may belong to one connection, and ends with the last.
            Ok(false) => pool = pool.max_connections(1).idle_timeout(None).max_lifetime(None),
            Err(_) if creates => {
                let file = file_of(&settings);
                let made = tokio::task::spawn_blocking(|| create_private(file)).await;
                made.map_err(|error| failed(&error))?.map_err(|error| failed(&error))?;
            }
            // If something is wrong, opening it will say what.
            _ => {}
        }
        loop {
            match pool.clone().connect_with(settings.clone()).await {
                Err(error) if lost_a_lock(Dialect::Sqlite, &error) => pause().await,
                outcome => return outcome.map_err(|error| failed(&error)),
            }
        }
    };
    remote.connecting(open).await
}

/// Asks SQLite, which has many spellings for a database in memory. Fails if the file is missing.
async fn has_file(settings: SqliteConnectOptions) -> sqlx::Result<bool> {
    let mut connection = settings.create_if_missing(false).connect().await?;
    let query = "SELECT file <> '' FROM pragma_database_list WHERE name = 'main'";
    let answer = sqlx::query_scalar(query).fetch_one(&mut connection).await;
    connection.close().await?;
    answer
}

/// The name may itself be a `file:` URI, which SQLite decodes once more.
fn file_of(settings: &SqliteConnectOptions) -> PathBuf {
    let name = settings.get_filename();
    let decoded = name.to_str().and_then(|name| {
        let path = name.strip_prefix("file:")?.split(['?', '#']).next()?;
        let path = path.strip_prefix("//localhost").or(path.strip_prefix("//")).unwrap_or(path);
        format!("sqlite://{path}").parse::<SqliteConnectOptions>().ok()
    });
    decoded.as_ref().map_or(name, SqliteConnectOptions::get_filename).into()
}

/// Makes an empty file of mode 0600, unless there is one. SQLite gives its `-wal` and `-shm` files
/// the same mode.
fn create_private(mut path: PathBuf) -> io::Result<()> {
    let folder = |path: &Path| path.parent().unwrap_or(Path::new("")).to_owned();
    for _ in 0..MAX_LINKS {
        let Ok(target) = path.read_link() else { break };
        path = folder(&path).join(target);
    }
    if path.try_exists()? {
        return Ok(());
    }
    // It is closed before it gets its name, because closing a file drops every lock that this
    // process holds on it, those of another connection too.
    let closed = tempfile::NamedTempFile::new_in(folder(&path))?.into_temp_path();
    match closed.persist_noclobber(&path) {
        Err(failure) if failure.error.kind() != io::ErrorKind::AlreadyExists => Err(failure.error),
        _ => Ok(()),
    }
}
