//! Redis's failures as the library's errors. A server's message may quote the command, and with it
//! a password or a record, so only its code is passed on.

use std::time::Duration;

use redis::RedisError;

use crate::Error;

/// Why a server cannot be used.
#[derive(Clone)]
pub(super) enum Fault {
    /// It stays so until an operator changes something.
    Setup(&'static str),
    Outage(String),
}

impl Fault {
    pub(super) fn outage(why: &str) -> Self {
        Self::Outage(why.into())
    }

    /// For a store that is already connected, to whose callers every fault is an outage.
    pub(super) fn unavailable(&self) -> Error {
        Error::Unavailable(match self {
            Self::Setup(why) => format!("redis: {why}"),
            Self::Outage(why) => format!("redis: {why}"),
        })
    }

    /// The more useful of two to report.
    pub(super) fn or(self, other: Self) -> Self {
        if matches!(self, Self::Setup(_)) { self } else { other }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Setup(why) => Self::Config(format!("redis: {why}")),
            Fault::Outage(_) => fault.unavailable(),
        }
    }
}

pub(super) const NEEDS_PASSWORD: &str =
    "the server needs a password; write redis://:PASSWORD@HOST or redis://USER:PASSWORD@HOST";
pub(super) const REPLICA: &str = "the server is a replica, and only a primary is believed";

impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        match error.code() {
            Some("NOAUTH") => Self::Setup(NEEDS_PASSWORD),
            Some("NOPERM") => Self::Setup(
                "the user's ACL forbids a command or key that sealstore needs (NOPERM); \
                 `ACL LOG` on the server shows which",
            ),
            Some("DENIED") => {
                Self::Setup("the server is in protected mode (DENIED); give it a password")
            }
            Some("READONLY") => Self::outage(REPLICA),
            Some(_) if says(&error, &["max number of clients"]) => {
                Self::outage("the server has reached its `maxclients`")
            }
            Some(code) => Self::Outage(format!("the server answered {code:.32}")),
            None if error.is_io_error() => Self::Outage(error.to_string()),
            None => Self::outage(error.category()),
        }
    }
}

pub(super) fn failed(error: RedisError) -> Error {
    match error.code() {
        Some("CORRUPT") => Error::Corrupt("the cache entry is not a sealstore record".into()),
        _ => Fault::from(error).unavailable(),
    }
}

/// Whether the server's message holds one of `phrases`.
pub(super) fn says(error: &RedisError, phrases: &[&str]) -> bool {
    let message = error.detail().unwrap_or_default().to_ascii_lowercase();
    phrases.iter().any(|phrase| message.contains(phrase))
}

/// Whether the server withholds the command from us, as opposed to being unable to run it now.
pub(super) fn is_withheld(error: &RedisError) -> bool {
    let phrases =
        ["unknown", "unsupported", "not supported", "disabled", "not allowed", "not available"];
    error.code().is_some_and(|code| {
        matches!(code, "NOPERM" | "unsupported") || (code == "ERR" && says(error, &phrases))
    })
}

pub(super) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    let late = |_| Err(Fault::Outage(format!("no answer within {limit:?}")));
    tokio::time::timeout(limit, work).await.unwrap_or_else(late)
}

pub(super) fn resharding() -> Error {
    Error::Unavailable("redis: slots are moving, so a scan could miss keys; try again later".into())
}
