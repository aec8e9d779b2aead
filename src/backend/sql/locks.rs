//! Trying again after a statement has lost a lock.

use std::time::Duration;

use super::Dialect;
use super::errors::mysql_number;

/// Whether the database refused a statement over a lock and undid it, so that a retry is safe.
pub(super) fn lost_a_lock(dialect: Dialect, error: &sqlx::Error) -> bool {
    let Some(code) = error.as_database_error().and_then(|error| error.code()) else { return false };
    match dialect {
        // SQLITE_BUSY and SQLITE_LOCKED, with their extended codes.
        Dialect::Sqlite => code.parse::<u32>().is_ok_and(|code| matches!(code & 0xff, 5 | 6)),
        // A serialization failure, which is also MySQL's deadlock, PostgreSQL's deadlock, and each
        // one's limit on waiting for a lock.
        _ => ["40001", "40P01", "55P03"].contains(&&*code) || mysql_number(error) == Some(1205),
    }
}

pub(super) async fn pause() {
    tokio::time::sleep(Duration::from_millis(rand::random_range(0..3))).await;
}
