//! What a request has done with the browser's sessions. It is the only state that changes while a
//! handler runs, and the response's cookies follow from it alone.

use std::time::Duration;

use http::HeaderValue;

use super::format::Mark;
use super::survey::Survey;
use crate::Timestamp;
use crate::cookies::Body;
use crate::session::model::{Candidate, Snapshot};

#[derive(Clone, Default)]
pub(super) enum Outcome {
    /// The request has not found this session valid.
    #[default]
    Untouched,
    Seen(Visit),
    /// With no placement if the write went to a server, and left the cookies as they were.
    Wrote(Visit, Option<Placement>),
    SignedIn(Box<SignedIn>),
    SignedOut(Box<SignedOut>),
}

/// One for each session that a browser can hold. Nearly always one of them is untouched, and only
/// the main one can sign in or out.
#[derive(Default)]
pub(in crate::session) struct Outcomes {
    pub(super) main: Outcome,
    pub(super) anonymous: Outcome,
}

#[derive(Clone)]
pub(super) struct Visit {
    pub(super) session: Snapshot,
    /// When the request found it valid.
    pub(super) since: Timestamp,
    pub(super) idle_timeout: Duration,
    pub(super) upkeep: Upkeep,
}

/// What a response does for a session if it has the room.
#[derive(Clone)]
pub(super) enum Upkeep {
    Nothing,
    Renew,
    /// Gives a session of the first release its own cookies.
    Convert(Box<Placement>),
}

/// Where a session's cookies go, and what its data cookie holds.
#[derive(Clone)]
pub(super) struct Placement {
    pub(super) mark: Mark,
    /// The data, or a pointer to it. A signed-in session on a server has none.
    pub(super) data: Option<Body>,
}

#[derive(Clone)]
pub(super) struct SignedIn {
    pub(super) session: Snapshot,
    pub(super) placement: Placement,
    pub(super) replaces: Replaces,
    /// The offer to register a device.
    pub(super) offer: Option<HeaderValue>,
    /// The tag of the short cookie that the session goes on using.
    pub(super) device_tag: String,
    /// A sign-out earlier in the request, which holds if this is taken back.
    pub(super) after: Option<Box<SignedOut>>,
}

#[derive(Clone)]
pub(super) struct SignedOut {
    /// Without one, the main cookie is removed.
    pub(super) marker: Option<Marker>,
    pub(super) replaces: Replaces,
}

/// It says which tag comes next, and hides an identity that cannot be removed.
#[derive(Clone)]
pub(super) struct Marker {
    pub(super) mark: Mark,
    /// The last end of a session that it hides.
    pub(super) until: Timestamp,
}

#[derive(Clone)]
pub(super) struct Replaces {
    pub(super) survey: Survey,
    pub(super) room: Room,
}

/// What the response was found to have room for, besides the sign-in or sign-out itself. That much
/// is required, so that a later write cannot crowd it out.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Room {
    /// The old data's removal, the hint, and the records of a legacy cookie.
    Ample,
    ToRemoveOldData,
    /// The old data stays until the next request.
    Exhausted,
}

impl Outcomes {
    pub(super) fn get(&self, candidate: Candidate) -> &Outcome {
        match candidate {
            Candidate::Main => &self.main,
            Candidate::Anonymous => &self.anonymous,
        }
    }

    pub(super) fn get_mut(&mut self, candidate: Candidate) -> &mut Outcome {
        match candidate {
            Candidate::Main => &mut self.main,
            Candidate::Anonymous => &mut self.anonymous,
        }
    }

    /// A sign-in or a sign-out replaces both sessions, with whatever was written to them.
    pub(super) fn only(main: Outcome) -> Self {
        Self { main, anonymous: Outcome::Untouched }
    }
}

impl Outcome {
    pub(super) fn signs(&self) -> bool {
        matches!(self, Self::SignedIn(_) | Self::SignedOut(_))
    }

    /// The session, if the request has begun or changed it.
    pub(super) fn written(&self) -> Option<&Snapshot> {
        match self {
            Self::Wrote(visit, _) => Some(&visit.session),
            Self::SignedIn(signed_in) => Some(&signed_in.session),
            Self::Untouched | Self::Seen(_) | Self::SignedOut(_) => None,
        }
    }

    pub(super) fn visit(&self) -> Option<&Visit> {
        match self {
            Self::Seen(visit) | Self::Wrote(visit, _) => Some(visit),
            Self::Untouched | Self::SignedIn(_) | Self::SignedOut(_) => None,
        }
    }

    pub(super) fn placement(&self) -> Option<&Placement> {
        match self {
            Self::Wrote(_, placement) => placement.as_ref(),
            Self::SignedIn(signed_in) => Some(&signed_in.placement),
            Self::Untouched | Self::Seen(_) | Self::SignedOut(_) => None,
        }
    }

    /// This outcome, followed by a write to the session of `write`.
    pub(super) fn then(&self, mut write: Visit, placement: Option<Placement>) -> Self {
        if let Self::SignedIn(signed_in) = self {
            let placement = placement.unwrap_or_else(|| signed_in.placement.clone());
            let session = write.session;
            return Self::SignedIn(Box::new(SignedIn { session, placement, ..*signed_in.clone() }));
        }
        let Some(earlier) = self.visit().filter(|it| it.session.id() == write.session.id()) else {
            return Self::Wrote(write, placement);
        };
        write.since = earlier.since;
        write.upkeep = match &earlier.upkeep {
            // The write converts it.
            Upkeep::Convert(_) if placement.is_some() => Upkeep::Nothing,
            upkeep => upkeep.clone(),
        };
        Self::Wrote(write, placement.or_else(|| self.placement().cloned()))
    }
}
