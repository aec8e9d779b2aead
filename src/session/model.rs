//! What a session holds. Its three parts change at different times: who it is, what handlers have
//! put in it, and when its browser was last seen.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::data::Data;
use crate::Timestamp;
use crate::storage::Version;

/// A session as it was read or written. Cloning it is cheap.
#[derive(Clone)]
pub(super) struct Snapshot {
    pub(super) identity: Arc<Identity>,
    pub(super) contents: Arc<Contents>,
    pub(super) activity: Activity,
    /// That of its record, if it has one.
    pub(super) version: Option<Version>,
    /// `None` if the browser holds all of it.
    pub(super) on_server: Option<OnServer>,
}

/// What never changes in a session.
#[derive(Clone)]
pub(super) struct Identity {
    pub(super) id: Arc<str>,
    pub(super) created: Timestamp,
    /// Fixed at the start, so that raising the timeout cannot outlast a revocation.
    pub(super) ends: Timestamp,
    /// Where the revocation log stood at the start.
    pub(super) stamp: u64,
    /// `None` for an anonymous session.
    pub(super) user: Option<Box<str>>,
    /// The digest of what it is bound to, such as a client address.
    pub(super) binding: Option<Box<str>>,
    pub(super) is_remembered: bool,
}

/// What handlers put in a session. The order is that of the data cookie.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Contents {
    pub(super) data: Data,
    /// Each method, with its time and expiry.
    pub(super) authentications: Vec<(String, Timestamp, Timestamp)>,
    /// Each service, with its id for the session.
    pub(super) services: Vec<(String, String)>,
}

/// When a browser was last seen, and how long the idle timeout of that moment gave it.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Activity {
    pub(super) seen: Timestamp,
    pub(super) until: Timestamp,
}

/// What only the record on a server says.
#[derive(Clone, Copy, Default)]
pub(super) struct OnServer {
    /// Whether its user's device list has it.
    pub(super) is_listed: bool,
    /// Raised by each change to the contents, or 0 if no node with a cache has written it.
    pub(super) revision: u64,
}

/// Where sessions are kept.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    Browser,
    Server,
}

/// A browser may hold two sessions. The anonymous one counts only if the main one is not valid.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Candidate {
    /// The session of the last sign-in, or one that is kept as a single record.
    Main,
    Anonymous,
}

/// What a browser holds of one session, valid or not.
#[derive(Clone)]
pub(super) enum Stored {
    Whole(Snapshot),
    Handle(Handle),
}

/// What names a session on a server.
#[derive(Clone)]
pub(super) struct Handle {
    pub(super) id: Arc<str>,
    pub(super) ends: Timestamp,
    pub(super) is_remembered: bool,
}

/// A session that a copy of the browser's cookies might still open, and that a sign-in or a
/// sign-out must therefore end.
#[derive(Clone)]
pub(super) struct Claim {
    pub(super) id: Arc<str>,
    pub(super) ends: Timestamp,
    pub(super) place: Place,
    pub(super) is_anonymous: bool,
}

impl Snapshot {
    pub(super) fn id(&self) -> &str {
        &self.identity.id
    }

    pub(super) fn user(&self) -> Option<&str> {
        self.identity.user.as_deref()
    }

    pub(super) fn place(&self) -> Place {
        if self.on_server.is_some() { Place::Server } else { Place::Browser }
    }

    pub(super) fn revision(&self) -> u64 {
        self.on_server.map_or(0, |record| record.revision)
    }

    pub(super) fn is_listed(&self) -> bool {
        self.on_server.is_some_and(|record| record.is_listed)
    }

    /// The same session with other contents.
    pub(super) fn with(&self, contents: Contents) -> Self {
        Self { identity: self.identity.clone(), contents: Arc::new(contents), ..*self }
    }

    pub(super) fn with_stamp(&self, stamp: u64) -> Self {
        let identity = Identity { stamp, ..Identity::clone(&self.identity) };
        Self { identity: Arc::new(identity), ..self.clone() }
    }

    /// The same session, with what its record says of the device list.
    pub(super) fn listed(&self, is_listed: bool) -> Self {
        let on_server = self.on_server.map(|record| OnServer { is_listed, ..record });
        Self { on_server, ..self.clone() }
    }

    /// What a browser holds of it.
    pub(super) fn stored(&self) -> Stored {
        let Identity { id, ends, is_remembered, .. } = &*self.identity;
        match self.place() {
            Place::Browser => Stored::Whole(self.clone()),
            Place::Server => Stored::Handle(Handle {
                id: id.clone(),
                ends: *ends,
                is_remembered: *is_remembered,
            }),
        }
    }

    /// What of this session passes to the one that signs `user` in.
    pub(super) fn carried_over_to(&self, user: &str) -> Contents {
        match self.user() {
            Some(own) if own == user => Contents::clone(&self.contents),
            Some(_) => Contents::default(),
            // Its authentications may have been someone else's.
            None => Contents { data: self.contents.data.clone(), ..Contents::default() },
        }
    }
}

impl Contents {
    /// A copy with room for a small change.
    pub(super) fn editable(&self) -> Self {
        Self {
            data: self.data.editable(),
            authentications: self.authentications.clone(),
            services: self.services.clone(),
        }
    }
}

impl Activity {
    /// That of a browser which is seen at `now`, in a session that `ends` then.
    pub(super) fn at(now: Timestamp, idle_timeout: Duration, ends: Timestamp) -> Self {
        Self { seen: now, until: ends.min(now + idle_timeout) }
    }

    /// That of a record. If it does not say how long it was given, only its expiry counts.
    pub(super) fn of_record(expires: Option<Timestamp>, span: Option<u64>, now: Timestamp) -> Self {
        let until = expires.unwrap_or(Timestamp::MAX);
        Self { seen: span.map_or(now, |span| until - Duration::from_millis(span)), until }
    }

    /// In milliseconds.
    pub(super) fn span(self) -> u64 {
        self.until.as_millis().saturating_sub(self.seen.as_millis())
    }
}

impl Stored {
    pub(super) fn id(&self) -> &Arc<str> {
        match self {
            Self::Whole(session) => &session.identity.id,
            Self::Handle(handle) => &handle.id,
        }
    }

    pub(super) fn place(&self) -> Place {
        match self {
            Self::Whole(_) => Place::Browser,
            Self::Handle(_) => Place::Server,
        }
    }

    pub(super) fn claim(&self) -> Claim {
        let id = self.id().clone();
        match self {
            Self::Whole(session) => Claim {
                id,
                ends: session.identity.ends,
                place: Place::Browser,
                is_anonymous: session.user().is_none(),
            },
            Self::Handle(handle) => {
                Claim { id, ends: handle.ends, place: Place::Server, is_anonymous: false }
            }
        }
    }
}
