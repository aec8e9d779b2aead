//! Reading a database's errors.

/// Why a server that takes no writes is not asked to read either.
pub(super) const NOT_PRIMARY: &str =
    "the server is read-only or a standby, and only a primary is believed";

/// MySQL's own number, which says more than its SQLSTATE.
pub(super) fn mysql_number(error: &sqlx::Error) -> Option<u16> {
    match error {
        #[cfg(feature = "mysql")]
        sqlx::Error::Database(error) => {
            error.try_downcast_ref::<sqlx::mysql::MySqlDatabaseError>().map(|error| error.number())
        }
        _ => None,
    }
}

pub(super) fn is_read_only(error: &sqlx::Error) -> bool {
    matches!(mysql_number(error), Some(1290 | 1836))
        || error.as_database_error().and_then(|error| error.code()).is_some_and(|c| c == "25006")
}

/// For a statement that had no record in it, so that the server's message cannot quote one.
pub(super) fn describe(error: &sqlx::Error) -> String {
    match error.as_database_error() {
        Some(answer) => format!("{}: {}", describe_briefly(error), answer.message()),
        None => error.to_string(),
    }
}

/// A database's message may quote a value, so only its code is passed on.
pub(super) fn describe_briefly(error: &sqlx::Error) -> String {
    let Some(answer) = error.as_database_error() else { return error.to_string() };
    let code = answer.code().unwrap_or_default();
    match mysql_number(error) {
        Some(number) => format!("the database answered with error {number} ({code})"),
        None => format!("the database answered with error {code}"),
    }
}
