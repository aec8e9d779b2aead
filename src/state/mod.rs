//! The state of a sign-in service, built on [`StorageService`](crate::StorageService) alone.
//!
//! | Type | Keeps | Where |
//! |---|---|---|
//! | [`Sessions`] | Who is signed in, and the application's data | Browser or server |
//! | [`Consents`] | What a user agreed to | Browser or server |
//! | [`Flows`] | A form or login that is under way | A token, bound to the browser |
//! | [`Revocations`] | Ended sessions and revoked tokens | Server, copied to each node |
//! | [`ReplayCache`] | Ids that have been used | Server |
//! | [`Tickets`] | Things to redeem once | Server, or a token |
//! | [`Lockout`] | Failed attempts | Server |
//! | [`Pairwise`] | A user's identifier at each service | Computed, or server |

mod consent;
mod flow;
mod lockout;
mod pairwise;
pub(crate) mod replay;
pub(crate) mod revocation;
mod ticket;

pub use crate::session::{
    Authentication, Cause, Device, EventKind, Field, Reason, ServiceSession, Session, SessionData,
    SessionEvent, SessionInfo, Sessions, SignIn, WhenFull,
};
pub use consent::{Attributes, Consent, Consents, Decision, Release, Subject};
pub use flow::{Flow, Flows};
pub use lockout::Lockout;
pub use pairwise::Pairwise;
pub use replay::ReplayCache;
pub use revocation::{Revocations, RevocationsBuilder};
pub use ticket::Tickets;

use std::time::Duration;

use crate::clock::LONGEST_COOKIE;
use crate::{Error, Result};

/// The most bytes in the name of a user, a service, an attribute or the like.
const MAX_NAME: usize = 1024;

pub(crate) fn check_name(what: &'static str, name: &str) -> Result<()> {
    if name.is_empty() {
        return Err(Error::InvalidInput(format!("{what} is empty")));
    }
    Error::check_size(what, name.len(), MAX_NAME)
}

pub(crate) fn check_lifetime(what: &str, lifetime: Duration) -> Result<Duration> {
    if (Duration::from_secs(1)..=LONGEST_COOKIE).contains(&lifetime) {
        return Ok(lifetime);
    }
    Err(Error::Config(format!("{what} must be from 1 second to 400 days")))
}
