//! One handle's turn with the request's session. What it can do then is in `finding`, `using` and
//! `signing`.

use std::sync::Arc;

use tokio::sync::MutexGuard;

use super::current::{Current, Known, State, Viewer};
use super::home::Home;
use super::lists::Targets;
use super::model::{Candidate, Contents, Identity, Snapshot};
use super::policy::Policy;
use super::settings::Settings;
use crate::{Result, Timestamp};

pub(super) struct Turn<'a> {
    pub(super) current: &'a Current,
    pub(super) home: &'a Home,
    pub(super) settings: &'a Settings,
    /// Those of the settings, unless this turn asks what the outermost layer would accept.
    pub(super) stricter: &'a [Policy],
    pub(super) viewer: &'a Viewer,
    pub(super) state: MutexGuard<'a, State>,
}

/// Whether a look at the session counts as activity.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Renewal {
    /// It does, unless the request is passive.
    IfDue,
    /// This look does not.
    Skip,
    /// Nothing in the request does from here on.
    Never,
}

/// A valid session.
pub(super) struct Found {
    pub(super) candidate: Candidate,
    pub(super) session: Snapshot,
    pub(super) targets: Option<Targets>,
}

impl<'a> Turn<'a> {
    pub(super) async fn take(current: &'a Current, viewer: &'a Viewer) -> Self {
        let state = match current.state.try_lock() {
            Ok(state) => state,
            Err(_) => Box::pin(current.state.lock()).await,
        };
        let settings = &*viewer.settings;
        Self { current, home: &current.home, settings, stricter: &settings.stricter, viewer, state }
    }

    pub(super) fn now(&self) -> Timestamp {
        self.home.clock().now()
    }

    /// The session as this viewer last saw it.
    pub(super) fn known(&self) -> Option<&Known> {
        self.state.known.as_ref().filter(|known| known.viewer.is(self.viewer))
    }

    /// [`Settings::credential`], which also keeps the account for the request's handlers.
    pub(super) async fn load_account(&self, user: &str) -> Result<Option<String>> {
        let account = self.settings.account_of(user).await?;
        Ok(account.map(|account| self.current.accounts.keep(user, account)))
    }

    /// That of an ordinary session which begins now.
    pub(super) fn new_identity(&self, id: String, user: Option<&str>) -> Identity {
        let now = self.now();
        Identity {
            id: id.into(),
            created: now,
            ends: now + self.settings.policy.absolute.min(self.home.lifetime()),
            stamp: self.settings.lists.stamp_for(user),
            user: user.map(Into::into),
            binding: self.viewer.binding.as_deref().map(Into::into),
            is_remembered: false,
        }
    }

    pub(super) fn new_session(&self, identity: Identity, contents: Contents) -> Snapshot {
        Snapshot {
            activity: self.settings.policy.activity(&identity, self.now()),
            identity: Arc::new(identity),
            contents: Arc::new(contents),
            version: None,
            on_server: self.settings.backing.new_record(),
        }
    }

    /// Makes a session that this request has begun its own.
    pub(super) fn remember_new(&mut self, candidate: Candidate, session: Snapshot) -> Snapshot {
        let targets = self.settings.lists.targets(&session.identity);
        let since = session.activity.seen;
        self.remember(Found { candidate, session, targets }, since)
    }

    pub(super) fn remember(&mut self, found: Found, since: Timestamp) -> Snapshot {
        let Found { candidate, session, targets } = found;
        let viewer = self.viewer.clone();
        self.state.known =
            Some(Known { viewer, candidate, session: session.clone(), targets, since });
        session
    }
}
