//! Redis's failures as the library's errors.

use redis::RedisError;

use crate::Error;

/// A server's message may quote the command, so only its code is passed on.
pub(super) fn failed(error: RedisError) -> Error {
    match error.code() {
        Some("CORRUPT") => Error::Corrupt("the cache entry is not a sealstore record".into()),
        Some(code) => Error::Unavailable(format!("redis: the server answered {code}")),
        None if error.is_io_error() => Error::Unavailable(format!("redis: {error}")),
        None => Error::Unavailable(format!("redis: {}", error.category())),
    }
}

pub(super) fn resharding() -> Error {
    Error::Unavailable("redis: slots are moving, so a scan could miss keys; try again later".into())
}
