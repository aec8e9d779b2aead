//! Trying again after a statement has lost a lock.

use std::time::Duration;

use super::Dialect;
use super::errors::code;

/// Whether the database refused a statement over a lock and undid it, so that a retry is safe.
pub(super) fn lost_a_lock(dialect: Dialect, error: &sqlx::Error) -> bool {
    let code = code(error);
    match dialect {
        // SQLITE_BUSY and SQLITE_LOCKED, with their extended codes.
        Dialect::Sqlite => code.parse::<u32>().is_ok_and(|code| matches!(code & 0xff, 5 | 6)),
        // A serialization failure, a deadlock, and the limit on waiting.
        Dialect::Postgres => ["40001", "40P01", "55P03"].contains(&&*code),
        // MySQL has several numbers for what must be tried again, under one SQLSTATE.
        Dialect::MySql | Dialect::MariaDb => {
            let state = error.as_database_error().and_then(|error| error.code());
            code == "1205" || state.is_some_and(|state| state == "40001")
        }
    }
}

pub(super) async fn pause() {
    tokio::time::sleep(Duration::from_millis(rand::random_range(0..3))).await;
}
