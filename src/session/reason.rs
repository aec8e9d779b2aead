//! Why a request has no signed-in user.

use std::fmt;

use serde::{Serialize, Serializer};

use super::judge::{Verdict, Why};

/// Why nobody is signed in, from [`Session::why_signed_out`](super::Session::why_signed_out).
///
/// It is displayed and serialized as its [`name`](Self::name).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// The browser brought no sign-in. It has never had one, has signed out, or has been closed.
    None,
    /// A sign-in [has begun](super::Session::begin_sign_in), and is not finished.
    Pending,
    /// The session passed its idle timeout.
    Idle,
    /// The session passed its absolute timeout.
    Expired,
    /// The session was ended from elsewhere, or the cause cannot be known. A session on a server
    /// that goes idle leaves no record, so it has this reason too.
    Ended,
    /// [`check_account`](super::Sessions::check_account) says that the account is disabled, or has
    /// another password.
    AccountChanged,
}

impl Reason {
    /// `none`, `pending`, `idle`, `expired`, `ended` or `account_changed`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Pending => "pending",
            Self::Idle => "idle",
            Self::Expired => "expired",
            Self::Ended => "ended",
            Self::AccountChanged => "account_changed",
        }
    }

    /// That of a verdict other than `Valid`.
    pub(super) fn of(refusal: Verdict) -> Self {
        match refusal {
            Verdict::Ended(Why::Expired) => Self::Expired,
            Verdict::Ended(Why::Idle) => Self::Idle,
            Verdict::Ended(Why::AccountClosed | Why::CredentialChanged) => Self::AccountChanged,
            _ => Self::Ended,
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Serialize for Reason {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}
