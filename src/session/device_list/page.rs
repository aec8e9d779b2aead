//! The record of a user's sessions. `docs/format.md` specifies it.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::session::info::Device;
use crate::session::model::{Activity, Contents, Identity, Snapshot};
use crate::session::notes::Notes;
use crate::session::proof::Registration;
use crate::session::settings::Settings;
use crate::{Result, Timestamp};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Page {
    /// The oldest first.
    pub(super) sessions: Vec<Entry>,
    /// A session that began by then and is not listed has been ended.
    pub(super) cut: Option<Timestamp>,
    /// When a node of an earlier release last read the sessions' own records.
    checked: Option<Timestamp>,
    /// Whether it is worth writing.
    #[serde(skip)]
    pub(super) has_changed: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) id: String,
    pub(super) created: Timestamp,
    pub(super) ends: Timestamp,
    pub(super) stamp: u64,
    pub(super) remembered: bool,
    /// For a session on a server, its own record has the latest.
    pub(super) activity: Activity,
    pub(super) label: String,
    pub(super) notes: Notes,
}

impl Entry {
    pub(super) fn new(session: &Snapshot, label: &str) -> Result<Self> {
        let Identity { id, created, ends, stamp, is_remembered, .. } = &*session.identity;
        Ok(Self {
            id: id.to_string(),
            created: *created,
            ends: *ends,
            stamp: *stamp,
            remembered: *is_remembered,
            activity: session.activity,
            label: label.into(),
            notes: Notes::of(session)?,
        })
    }

    /// As much of its session as it tells.
    pub(super) fn session(&self, user: &str) -> Result<Snapshot> {
        let identity = Identity {
            id: self.id.as_str().into(),
            created: self.created,
            ends: self.ends,
            stamp: self.stamp,
            user: Some(user.into()),
            binding: None,
            is_remembered: self.remembered,
        };
        let mut contents = Contents::default();
        self.notes.put(&mut contents)?;
        Ok(Snapshot {
            identity: Arc::new(identity),
            contents: Arc::new(contents),
            activity: self.activity,
            version: None,
            on_server: None,
        })
    }

    pub(super) fn show(self, current: Option<&str>, settings: &Settings) -> Device {
        let bound =
            settings.registration(&self.id, &self.notes, self.created) != Registration::None;
        let Self { id, label, created, remembered, activity, .. } = self;
        let current = Some(&*id) == current;
        Device { id, label, created, last_seen: activity.seen, current, remembered, bound }
    }
}

impl Page {
    pub(super) fn has(&self, id: &str) -> bool {
        self.sessions.iter().any(|entry| entry.id == id)
    }

    pub(super) fn update(&mut self, entry: Entry) {
        if let Some(listed) = self.sessions.iter_mut().find(|it| it.id == entry.id) {
            *listed = entry;
        }
    }

    /// Ends the sessions so far that it does not list. Each cut is later than the one before.
    pub(super) fn cut_at(&mut self, now: Timestamp) {
        self.cut = Some(self.cut.map_or(now, |last| now.max(last + Duration::from_millis(1))));
    }

    pub(super) fn has_cut(&self, session: &Snapshot) -> bool {
        !self.has(session.id())
            && (session.is_listed() || self.cut >= Some(session.identity.created))
    }
}
