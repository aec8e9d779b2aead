//! The library's errors. No message holds a key, a stored value, a session id or a password.

use std::fmt::{self, Display};
use std::time::Duration;

use crate::Timestamp;

/// Starts the message of an [`Error::mistake`]. The library starts every other message with fixed
/// words too, so nothing that a client sends can pass for one.
const MISTAKE: &str = "the application made a mistake: ";

/// Starts the message of an [`Error::lost`], which ends with the record's version.
const LOST: &str = "a stored value does not open: its key was revoked; the record's version is ";

/// The result of most calls in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What an application's callback may fail with.
pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What went wrong. With the `axum` or `actix-web` feature, a handler can return it as its response.
///
/// Its `Debug` form is its message, since that is what a failed `main` prints.
#[derive(thiserror::Error)]
#[non_exhaustive]
// A tag of one byte makes the compiler move each `Result` in unaligned pieces, which stalls.
#[repr(u64)]
pub enum Error {
    /// An argument is not of the permitted form.
    ///
    /// As a response it is a 400 if a client may have caused it, as with a name that is too long.
    /// The application's own mistake, such as a value with no JSON form, is a logged 500.
    #[error("invalid input: {0}")]
    InvalidInput(String),

    /// An input passes a size limit. Nothing was changed.
    #[error("{what} would take {size} bytes, and the limit is {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// What was measured.
        what: &'static str,
        /// Its size in bytes.
        size: usize,
        /// The most that is permitted.
        limit: usize,
    },

    /// `create` found a live record.
    #[error("the record exists already")]
    AlreadyExists,

    /// The record, session or ticket is absent or has expired.
    #[error("the record does not exist, or has expired")]
    NotFound,

    /// The record has changed since the given version was read.
    #[error("the record has changed since it was read")]
    VersionMismatch,

    /// The store could not answer, or is full. A write may or may not have taken effect.
    #[error("store unavailable: {0}")]
    Unavailable(String),

    /// The store cannot do this as it is set up.
    #[error("not supported: {0}")]
    Unsupported(String),

    /// A stored value is not what its reader expects.
    #[error("unreadable value: {0}")]
    Corrupt(String),

    /// The set-up is wrong.
    #[error("bad configuration: {0}")]
    Config(String),

    /// A key ring could not be read, changed or written.
    #[error("{0}")]
    KeyRing(String),

    /// A sealed token did not open. Log the reason, and keep it from the browser.
    #[error("the sealed data does not open: {0}")]
    Rejected(#[source] OpenError),

    /// A single-use id, token or ticket has been used before.
    #[error("this has been used before")]
    Replayed,

    /// There were too many attempts: failed ones at a [`Lockout`](crate::state::Lockout), or
    /// [sign-ins](crate::state::Sessions::limit_sign_ins).
    #[error("locked after too many attempts")]
    #[non_exhaustive]
    Locked {
        /// When the lock ends.
        until: Timestamp,
        /// How long that is from now.
        wait: Duration,
    },

    /// The browser may hold state that it did not send, and a write would destroy that state.
    #[error(
        "the browser withheld its state from this request, as it does across sites; \
         call `allow_overwrite` on the store to replace that state on purpose"
    )]
    Withheld,

    /// A browser's store was used after its response had gone.
    #[error("the response has gone, so the browser's state can no longer be used")]
    ResponseSent,

    /// A lease has ended or passed to another holder.
    #[error("the lease is no longer held")]
    LeaseLost,

    /// This needs a signed-in user, or the account may not sign in.
    #[error("nobody is signed in")]
    NotSignedIn,

    /// The user has as many sessions as [are allowed](crate::state::Sessions::limit).
    #[error("this user is signed in on too many devices; sign out on one of them first")]
    TooManySessions,

    /// The application's work in [`Node::once`](crate::cluster::Node::once) returned an error.
    #[error("a step failed: {0}")]
    StepFailed(String),
}

impl Error {
    /// Returns [`Error::TooLarge`] if `size` passes `limit`.
    pub fn check_size(what: &'static str, size: usize, limit: usize) -> Result<()> {
        if size > limit { Err(Self::TooLarge { what, size, limit }) } else { Ok(()) }
    }

    /// Invalid input that is the application's to mend. Its message is kept from the client, so
    /// it may name a type. Add nothing in front of that message, or it is no longer recognised.
    pub(crate) fn mistake(message: impl Display) -> Self {
        Self::InvalidInput(format!("{MISTAKE}{message}"))
    }

    pub(crate) fn is_mistake(&self) -> bool {
        matches!(self, Self::InvalidInput(message) if message.starts_with(MISTAKE))
    }

    /// A record that nobody can read again. The message carries its version through any wrapper
    /// around the store, so that it can be replaced without a race.
    pub(crate) fn lost(version: u64) -> Self {
        Self::Corrupt(format!("{LOST}{version}"))
    }

    pub(crate) fn lost_version(&self) -> Option<u64> {
        let Self::Corrupt(message) = self else { return None };
        message.strip_prefix(LOST)?.parse().ok()
    }

    /// The same failure, for another caller that has waited on the same call to a store.
    pub(crate) fn again(&self) -> Self {
        match self {
            Self::Unavailable(why) => Self::Unavailable(why.clone()),
            Self::Corrupt(why) => Self::Corrupt(why.clone()),
            Self::Config(why) => Self::Config(why.clone()),
            Self::Unsupported(why) => Self::Unsupported(why.clone()),
            Self::TooLarge { what, size, limit } => {
                Self::TooLarge { what, size: *size, limit: *limit }
            }
            other => Self::Unavailable(other.to_string()),
        }
    }

    /// [`Error::Withheld`] for a write. It is logged here, since its response says nothing of why.
    pub(crate) fn withheld() -> Self {
        tracing::warn!(
            "a write failed, since the browser withheld the store's cookie from a cross-site \
             request; redirect to a GET first, or change the store's `SameSite`"
        );
        Self::Withheld
    }

    pub(crate) fn contended() -> Self {
        Self::Unavailable("the record kept changing under other writers; try again".into())
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}

/// Why a blob did not open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// It is not a whole blob of a known format.
    #[error("it is malformed or incomplete")]
    Malformed,
    /// Its key is not in this ring. Another node may hold that key.
    #[error("its key is not in this ring")]
    UnknownKey,
    /// Its key was revoked.
    #[error("its key was revoked")]
    RevokedKey,
    /// Its key was replaced longer ago than the purpose's maximum lifetime.
    #[error("its key was replaced longer ago than this purpose's maximum lifetime")]
    RetiredKey,
    /// It was altered, or sealed for another purpose or binding.
    #[error("it was altered, or sealed for another purpose or binding")]
    Authentication,
    /// It is genuine, and its expiry has passed.
    #[error("it has expired")]
    Expired,
    /// This node can no longer read its [shared ring](crate::cluster::SharedRing), so it opens
    /// nothing. As an [`Error`] it is an outage.
    #[error(
        "this node has lost touch with the shared ring: it lacks the root secret, or the Tokio runtime that read the ring was dropped"
    )]
    StaleRing,
}

impl From<OpenError> for Error {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::StaleRing => Self::Unavailable(error.to_string()),
            _ => Self::Rejected(error),
        }
    }
}

impl OpenError {
    /// A stable name for logs and metrics, such as `unknown_key`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::UnknownKey => "unknown_key",
            Self::RevokedKey => "revoked_key",
            Self::RetiredKey => "retired_key",
            Self::Authentication => "authentication",
            Self::Expired => "expired",
            Self::StaleRing => "stale_ring",
        }
    }
}
