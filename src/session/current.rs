//! The one session of a request, which all of that request's handles share.

use std::sync::Arc;

use parking_lot::Mutex;

use super::home::Home;
use super::judge::{Verdict, judge};
use super::lists::Targets;
use super::loading::Loaded;
use super::model::{Candidate, Snapshot};
use super::progress::{Ending, Progress};
use super::settings::Settings;
use super::withdrawal::Unsent;
use crate::Timestamp;
use crate::encoding::digest_key;

pub(crate) struct Current {
    pub(crate) home: Home,
    /// The settings of the layer that keeps the session, if one does.
    pub(super) layer: Option<Arc<Settings>>,
    /// The handles of a request take turns with this.
    pub(super) state: tokio::sync::Mutex<State>,
    /// For a store that is tied to its user, and that cannot work the binding out.
    binding: Mutex<Binding>,
    pub(super) progress: Progress,
    pub(super) unsent: Unsent,
    pub(super) accounts: Loaded,
}

/// What the request has found out about its session.
#[derive(Default)]
pub(super) struct State {
    pub(super) known: Option<Known>,
    /// Whether the request has asked not to count as activity.
    pub(super) is_passive: bool,
    pub(super) proof: ProofState,
}

/// The session as this request last saw it.
pub(super) struct Known {
    pub(super) viewer: Viewer,
    pub(super) candidate: Candidate,
    pub(super) session: Snapshot,
    pub(super) targets: Option<Targets>,
    /// When the request found it valid.
    pub(super) since: Timestamp,
}

/// The settings and binding under which a handle sees the session.
#[derive(Clone)]
pub(super) struct Viewer {
    pub(super) settings: Arc<Settings>,
    pub(super) binding: Option<Arc<str>>,
}

#[derive(Clone, Default)]
pub(super) enum ProofState {
    #[default]
    NotSeen,
    /// The device of the session with this origin has proved itself.
    Shown(Arc<str>),
    /// The browser's session is valid but for that proof.
    Awaited(Box<Snapshot>),
}

#[derive(Clone)]
enum Binding {
    NotGiven,
    Given(Option<Arc<str>>),
}

impl Current {
    pub(crate) fn new(home: Home, layer: Option<Arc<Settings>>) -> Self {
        Self {
            home,
            layer,
            state: tokio::sync::Mutex::default(),
            binding: Mutex::new(Binding::NotGiven),
            progress: Progress::default(),
            unsent: Unsent::default(),
            accounts: Loaded::default(),
        }
    }

    /// Says what the request is bound to, and returns the digest of that.
    pub(crate) fn bind(&self, value: Option<&str>) -> Option<Arc<str>> {
        let digest = value.map(|value| Arc::from(digest_key([value])));
        *self.binding.lock() = Binding::Given(digest.clone());
        digest
    }

    pub(crate) fn has_binding(&self) -> bool {
        matches!(*self.binding.lock(), Binding::Given(_))
    }

    pub(super) fn binding(&self) -> Option<Arc<str>> {
        match &*self.binding.lock() {
            Binding::NotGiven => None,
            Binding::Given(digest) => digest.clone(),
        }
    }

    /// Takes an incomplete sign-in back.
    pub(crate) fn note_ending(&self, ending: Ending) {
        if self.progress.is_incomplete(ending) {
            self.take_back_sign_in();
            self.unsent.take_back();
        }
    }

    fn take_back_sign_in(&self) {
        self.home.take_back_sign_in();
        self.progress.note_sign_out();
        if let Ok(mut state) = self.state.try_lock() {
            state.known = None;
        }
    }

    /// Call it if no response will come.
    pub(crate) fn abandon(&self) {
        self.unsent.abandon();
    }

    /// Makes the last plan. Call it just before the response.
    pub(crate) fn finish(&self) {
        if self.unsent.settle() {
            self.take_back_sign_in();
        }
        if let Some(cookies) = self.home.cookies() {
            cookies.finish(|now| self.ended_candidate(now));
        }
    }

    /// The request's session, if that is known to have ended while the request ran.
    fn ended_candidate(&self, now: Timestamp) -> Option<Candidate> {
        let state = self.state.try_lock().ok()?;
        let Known { viewer, candidate, session, targets, .. } = state.known.as_ref()?;
        let facts = viewer.settings.facts_at_hand(targets.as_ref(), None, now);
        (judge(&viewer.settings.policy, session, &facts) != Verdict::Valid).then_some(*candidate)
    }
}

impl Viewer {
    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.settings, &other.settings) && self.binding == other.binding
    }
}
