//! What a session needs from the browser that it lives in.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;

use super::fields::{Fields, Found};
use super::rules::Rules;
use crate::storage::Doubt;
use crate::{Clock, Result, Timestamp};

/// Keeps a session, or the id of one on a server, in the browser that made a request. It judges
/// nothing. Each call sees what earlier calls in that request have changed.
#[async_trait]
pub(crate) trait Home: Send + Sync {
    fn clock(&self) -> &Clock;

    /// The longest that a session can last here.
    fn lifetime(&self) -> Duration;

    /// The longest that a remembered one can, if there can be one.
    fn remembered_lifetime(&self) -> Option<Duration> {
        None
    }

    /// Whether the browser may hold a session that it did not send. Ask after `read`.
    fn is_withheld(&self) -> bool;

    async fn read(&mut self, which: Which, rules: &Rules, now: Timestamp) -> Result<Option<Held>>;

    /// Notes that what was just read is the request's session. If it `renews`, it does so when that
    /// is due, and says whether this call did.
    async fn accept(
        &mut self,
        rules: &Arc<Rules>,
        found: &mut Found,
        renews: bool,
        now: Timestamp,
    ) -> Result<bool>;

    /// Stores new contents. `None` means that `base` is out of date.
    async fn write(
        &mut self,
        rules: &Arc<Rules>,
        base: &Found,
        new: Found,
    ) -> Result<Option<Found>>;

    /// Gives the browser a new session. It makes sure of the room, then waits for `first`, and then
    /// makes the change, so that an earlier session is never out of reach while it is alive.
    async fn begin(
        &mut self,
        rules: &Arc<Rules>,
        new: Found,
        first: BoxFuture<'_, Result<()>>,
    ) -> Result<Found>;

    /// Whether the request has a live proof from the device of the session that began as `origin`.
    async fn has_proof(&self, _origin: &str) -> bool {
        false
    }

    /// Keeps all of the first session, which this request may not use and a later one may.
    fn hide(&mut self) {}

    /// Ask after `read`.
    #[cfg(feature = "device-binding")]
    fn sight(&self) -> Sight {
        Sight::Whole
    }

    /// The latest revision of a session on a server that the browser is known to have written.
    fn revision(&self, _id: &str) -> Option<u64> {
        None
    }

    /// Tells the browser the revision that it has just written.
    fn note_revision(&mut self, _session: &Fields) {}

    /// Whether `session` is too large to be written at all, as after a budget was lowered.
    fn has_outgrown(&self, session: &Fields) -> bool;

    /// Everything that a sign-in or sign-out must end, whether or not this node accepts it.
    async fn claims(&mut self, rules: &Rules) -> Result<Claims>;

    /// Leaves the browser with no session.
    async fn clear(&mut self) -> Result<()>;
}

/// How much of the browser's first session this node can see in the request.
#[cfg(feature = "device-binding")]
pub(crate) enum Sight {
    /// Not even a sign that it has signed out.
    Nothing,
    /// Another node might see more.
    Part,
    Whole,
}

/// A browser may hold two sessions. The second counts only if the first is not valid.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Which {
    First,
    Second,
}

/// What a browser holds, valid or not.
#[derive(Clone)]
pub(crate) enum Held {
    Whole(Found),
    /// The id of a session on a server, and its end.
    Handle {
        id: Arc<str>,
        ends: Timestamp,
        is_remembered: bool,
    },
}

#[derive(Default)]
pub(crate) struct Claims {
    pub(crate) sessions: Vec<Claim>,
    /// Whether there may be more.
    pub(crate) doubt: Doubt,
}

/// A session that a copy of the browser's cookies might still open.
pub(crate) struct Claim {
    pub(crate) id: String,
    pub(crate) ends: Timestamp,
    pub(crate) is_on_server: bool,
    pub(crate) is_anonymous: bool,
}

impl Held {
    pub(crate) fn id(&self) -> &str {
        match self {
            Self::Whole(found) => &found.fields.id,
            Self::Handle { id, .. } => id,
        }
    }

    pub(crate) fn claim(&self) -> Claim {
        let (ends, is_on_server, is_anonymous) = match self {
            Self::Whole(found) => (found.fields.ends, false, found.fields.user.is_none()),
            Self::Handle { ends, .. } => (*ends, true, false),
        };
        Claim { id: self.id().into(), ends, is_on_server, is_anonymous }
    }
}
