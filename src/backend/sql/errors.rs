//! Reading a database's errors.

use crate::backend::certificates;

pub(super) const LOGIN_NEEDS_TLS: &str = "without TLS, MySQL takes this user's password only while \
    it has that in a cache, which a restart empties; turn TLS on at the server, and connect to it \
    with `ssl-mode=verify_identity` or `ssl-mode=required`";

/// Why a server that takes no writes is not asked to read either.
pub(super) const NOT_PRIMARY: &str =
    "the server is read-only or a standby, and only a primary is believed";

/// MySQL's error number, since many of its errors share an SQLSTATE. Elsewhere, the error's code.
pub(super) fn code(error: &sqlx::Error) -> String {
    let Some(answer) = error.as_database_error() else { return String::new() };
    #[cfg(feature = "mysql")]
    if let Some(answer) = answer.try_downcast_ref::<sqlx::mysql::MySqlDatabaseError>() {
        return answer.number().to_string();
    }
    answer.code().unwrap_or_default().into()
}

/// PostgreSQL's code, and MySQL's two.
pub(super) fn is_read_only(error: &sqlx::Error) -> bool {
    ["25006", "1290", "1836"].contains(&&*code(error))
}

/// For a statement that had no record in it, so that the server's message cannot quote one.
pub(super) fn describe(error: &sqlx::Error) -> String {
    match error.as_database_error() {
        Some(answer) => format!("{}: {}", describe_briefly(error), answer.message()),
        None => describe_briefly(error),
    }
}

/// A database's message may quote a value, so only its code is passed on.
pub(super) fn describe_briefly(error: &sqlx::Error) -> String {
    match error {
        sqlx::Error::Database(_) => format!("the database answered with error {}", code(error)),
        sqlx::Error::Configuration(why) if why.to_string().contains("RSA auth") => {
            format!("the login failed, since {LOGIN_NEEDS_TLS}")
        }
        other => certificates::explain(other.to_string()),
    }
}
