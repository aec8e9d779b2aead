//! One node's copies of sessions that are on a server.

use std::sync::Arc;
use std::time::Duration;

use quick_cache::Weighter;

use super::endings::{Endings, Moment, News};
use crate::clock::MINUTE;
use crate::session::model::Snapshot;
use crate::{Error, Result, Timestamp};

/// About what an entry takes besides its record's text.
const OVERHEAD: usize = 1024;
const FIELD_OVERHEAD: usize = 48;
/// With older news than this, a sign-out could take over 2 seconds to hold.
const FRESH: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy)]
pub(in crate::session) struct CacheLimits {
    pub(in crate::session) bytes: usize,
    pub(in crate::session) age: Duration,
}

impl CacheLimits {
    pub(in crate::session) fn check(self) -> Result<()> {
        if (1 << 16..=1 << 31).contains(&self.bytes)
            && (Duration::from_millis(1)..=MINUTE * 5).contains(&self.age)
        {
            return Ok(());
        }
        Err(Error::Config("a cache holds 64 KiB to 2 GiB, for 1 ms to 5 minutes".into()))
    }
}

pub(super) struct Cache {
    entries: quick_cache::sync::Cache<Arc<str>, Arc<Entry>, BySize>,
    max_age: Duration,
}

/// Taken before the call to the store whose result is to be kept.
#[derive(Clone, Copy)]
pub(super) struct Before(pub(super) Moment, pub(super) Timestamp);

struct Entry {
    session: Snapshot,
    key: String,
    before: Before,
    bytes: usize,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Arc<str>, Arc<Entry>> for BySize {
    fn weight(&self, _: &Arc<str>, entry: &Arc<Entry>) -> u64 {
        let fields = entry.session.contents.data.iter().len();
        (entry.bytes + OVERHEAD + fields * FIELD_OVERHEAD) as u64
    }
}

impl Cache {
    pub(super) fn new(CacheLimits { bytes, age }: CacheLimits) -> Self {
        let bytes = bytes.min(1 << 31);
        let entries = quick_cache::sync::Cache::with_weighter(bytes / 2048, bytes as u64, BySize);
        Self { entries, max_age: age }
    }

    /// The session, if the copy has at least `revision` and no node has ended it.
    pub(super) async fn get(
        &self,
        id: &str,
        revision: u64,
        endings: &Endings,
        now: Timestamp,
    ) -> Option<Snapshot> {
        let is_fresh = endings.refresh().await < FRESH;
        let entry = self.entries.get(id).filter(|_| is_fresh)?;
        let Before(moment, read) = entry.before;
        (entry.session.revision() >= revision
            && (read..read + self.max_age).contains(&now)
            && endings.since(&entry.key, moment) == News::Quiet)
            .then(|| entry.session.clone())
    }

    /// Keeps what the record `key`, of `bytes`, was seen to hold.
    pub(super) fn put(&self, key: String, session: &Snapshot, bytes: usize, before: Before) {
        let entry = Entry { session: session.clone(), key, before, bytes };
        self.entries.insert(session.identity.id.clone(), Arc::new(entry));
    }

    pub(super) fn remove(&self, id: &str) {
        self.entries.remove(id);
    }
}
