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
mod replay;
pub(crate) mod revocation;
pub(crate) mod session;
mod ticket;

pub use consent::{Attributes, Consent, Consents, Decision, Release, Subject};
pub use flow::{Flow, Flows};
pub use lockout::Lockout;
pub use pairwise::Pairwise;
pub use replay::ReplayCache;
pub use revocation::{Revocations, RevocationsBuilder};
pub use session::{
    Authentication, Device, Field, ServiceSession, Session, SessionData, SessionInfo, Sessions,
    SignIn, WhenFull,
};
pub use ticket::Tickets;

use std::time::Duration;

use crate::clock::{LONGEST_COOKIE, MINUTE};
use crate::{Error, Result};

/// How long a mark outlives what it guards, so that it is there for a node whose clock differs.
pub(crate) const CLOCK_MARGIN: Duration = MINUTE.saturating_mul(5);
/// The most bytes in the name of a user, a service, an attribute or the like.
const MAX_NAME: usize = 1024;

fn check_name(what: &'static str, name: &str) -> Result<()> {
    if name.is_empty() {
        return Err(Error::InvalidInput(format!("{what} is empty")));
    }
    Error::check_size(what, name.len(), MAX_NAME)
}

fn check_lifetime(what: &str, lifetime: Duration) -> Result<Duration> {
    if (Duration::from_secs(1)..=LONGEST_COOKIE).contains(&lifetime) {
        return Ok(lifetime);
    }
    Err(Error::Config(format!("{what} must be from 1 second to 400 days")))
}
