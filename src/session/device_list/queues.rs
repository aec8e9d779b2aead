//! The sign-ins that wait on this node for a place on their user's list.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::session::events::Cause;
use crate::session::model::Snapshot;
use crate::storage::batch::Batcher;

/// What has become of a session that was to be listed.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::session) enum Listing {
    Listed,
    /// The list is full, and there is no limit.
    Unlisted,
    Ended,
}

pub(super) struct Admission {
    pub(super) new: Snapshot,
    pub(super) label: Option<String>,
    pub(super) replaces: Vec<String>,
    pub(super) credential: Option<String>,
}

#[derive(Clone, Copy)]
pub(super) enum Answer {
    Admitted(Listing),
    Refused(Cause),
}

type Queue = Batcher<Admission, Answer>;

/// One queue for each user who has a sign-in waiting.
#[derive(Default)]
pub(in crate::session) struct Admissions {
    /// Each with the number of its callers.
    queues: Mutex<HashMap<String, (Arc<Queue>, usize)>>,
    /// Those of these settings inside others.
    nested: Mutex<Vec<(Weak<Self>, Arc<Self>)>>,
}

/// A user's queue goes with the last of these.
pub(super) struct QueueInUse<'a> {
    all: &'a Admissions,
    user: &'a str,
    queue: Arc<Queue>,
}

impl Admissions {
    /// The same pair of settings always gets the same queues.
    pub(in crate::session) fn within(&self, outer: &Arc<Self>) -> Arc<Self> {
        let mut nested = self.nested.lock();
        if let Some((_, known)) = nested.iter().find(|it| it.0.as_ptr() == Arc::as_ptr(outer)) {
            return known.clone();
        }
        nested.retain(|(outer, _)| outer.strong_count() > 0);
        let new = Arc::<Self>::default();
        nested.push((Arc::downgrade(outer), new.clone()));
        new
    }

    pub(super) fn of<'a>(&'a self, user: &'a str) -> QueueInUse<'a> {
        let mut all = self.queues.lock();
        let (queue, users) = all.entry(user.into()).or_default();
        *users += 1;
        QueueInUse { all: self, user, queue: queue.clone() }
    }

    /// Waits for a write that may still hold the admission of a cancelled sign-in.
    pub(in crate::session) async fn settle(&self, user: &str) {
        self.of(user).turn().await;
    }
}

impl Deref for QueueInUse<'_> {
    type Target = Queue;

    fn deref(&self) -> &Queue {
        &self.queue
    }
}

impl Drop for QueueInUse<'_> {
    fn drop(&mut self) {
        let mut all = self.all.queues.lock();
        if let Some((_, users)) = all.get_mut(self.user) {
            *users -= 1;
            if *users == 0 {
                all.remove(self.user);
            }
        }
    }
}
