//! Each node's copy of what has been revoked.

mod log;

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use hashbrown::HashMap;
use parking_lot::RwLock;

use self::log::{Cursor, Entry, Log};
use super::CLOCK_MARGIN;
use crate::background::check_interval;
use crate::encoding::{digest, from_base64, to_base64};
use crate::storage::refuse_eviction;
use crate::{Clock, Error, Result, ServerStorage, StorageExt, Timestamp};

/// How long a revocation waits for this node's earlier ones.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(5);

/// Revoked sessions and token ids. Each node keeps a copy, so a check costs no round trip.
///
/// A revocation holds at once on its own node, and on the others after their next refresh. Give
/// the list to [`Sessions::revocations`](super::Sessions::revocations) to make signing out real.
///
/// ```
/// use std::time::Duration;
/// use sealstore::{StorageExt, backend::MemoryStore, state::Revocations};
///
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// let store = MemoryStore::new()?;
/// let token_expiry = store.now() + Duration::from_secs(3600);
/// let revocations = Revocations::builder(store).start().await?;
///
/// revocations.revoke("access-token", "jti-42", token_expiry).await?;
/// assert!(revocations.is_revoked("access-token", "jti-42").await?);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Revocations(Arc<Inner>);

struct Inner {
    log: Log,
    copy: RwLock<LocalCopy>,
    /// This node's writers take turns, so that only nodes compete for the log's head.
    appending: tokio::sync::Mutex<()>,
    settings: Settings,
}

#[derive(Clone, Copy, Debug)]
struct Settings {
    refresh_every: Duration,
    max_staleness: Duration,
    ask_every_time: bool,
    fail_open: bool,
    allow_eviction: bool,
}

struct LocalCopy {
    entries: HashMap<Target, (u64, Timestamp)>,
    /// The size at which expired entries are next dropped.
    purge_at: usize,
    stamp: u64,
    cursor: Cursor,
    refreshed: Timestamp,
}

/// What a node can say of a session or a token without waiting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Valid,
    Ended,
    /// Valid as far as the copy knows. That counts only straight after `catch_up`.
    NeedsRefresh,
}

/// The digest of something that can be revoked.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Target(u128);

impl Target {
    pub(crate) fn new<const N: usize>(parts: [&str; N]) -> Self {
        let digest = digest(parts);
        Self(u128::from_be_bytes(std::array::from_fn(|at| digest[at])))
    }

    pub(crate) fn session(id: &str) -> Self {
        Self::new(["session", id])
    }

    pub(crate) fn user(name: &str) -> Self {
        Self::new(["principal", name])
    }
}

impl Revocations {
    /// Starts a list that is kept in `store`.
    pub fn builder(store: impl ServerStorage + 'static) -> RevocationsBuilder {
        let settings = Settings {
            refresh_every: Duration::from_millis(500),
            max_staleness: Duration::from_secs(5),
            ask_every_time: false,
            fail_open: false,
            allow_eviction: false,
        };
        RevocationsBuilder { store: Arc::new(store), settings }
    }

    /// Revokes `id` within `scope`. Both may be of any length.
    ///
    /// `until` is when what it names would have expired anyway.
    pub async fn revoke(&self, scope: &str, id: &str, until: Timestamp) -> Result<()> {
        self.add(Target::new(["token", scope, id]), until).await
    }

    /// Whether `id` is revoked. An error means that this cannot be known.
    pub async fn is_revoked(&self, scope: &str, id: &str) -> Result<bool> {
        let targets = [(Target::new(["token", scope, id]), 0)];
        let mut verdict = self.judge(&targets, self.now());
        if verdict == Verdict::NeedsRefresh {
            self.catch_up().await?;
            verdict = self.judge(&targets, self.now());
        }
        Ok(verdict == Verdict::Ended)
    }

    /// Brings the copy up to date now, as a readiness probe might.
    pub async fn refresh(&self) -> Result<()> {
        let (started, (cursor, stamp)) = (self.now(), {
            let copy = self.0.copy.read();
            (copy.cursor.clone(), copy.stamp)
        });
        let (head, cursor) = self.0.log.read(&cursor, stamp).await?;
        let mut copy = self.0.copy.write();
        for entry in head.entries {
            copy.insert(entry, started)?;
        }
        // A slower refresh may set these back, which only repeats some reading.
        (copy.cursor, copy.refreshed) = (cursor, started);
        copy.stamp = copy.stamp.max(head.stamp);
        Ok(())
    }

    pub(crate) async fn add(&self, target: Target, until: Timestamp) -> Result<()> {
        let turn = tokio::time::timeout(QUEUE_TIMEOUT, self.0.appending.lock()).await;
        let _turn =
            turn.map_err(|_| Error::Unavailable("too many revocations are waiting".into()))?;
        let entry = self
            .0
            .log
            .append(to_base64(&target.0.to_be_bytes()), until + CLOCK_MARGIN, self.stamp())
            .await?;
        self.0.copy.write().insert(entry, self.now())
    }

    /// Whether any of the targets was revoked after the stamp that comes with it.
    pub(crate) fn judge(&self, targets: &[(Target, u64)], now: Timestamp) -> Verdict {
        let (copy, settings) = (self.0.copy.read(), &self.0.settings);
        // A clock that has jumped back makes the copy stale too.
        let age = now.since(copy.refreshed).max(copy.refreshed.since(now));
        if copy.has_any(targets, now) {
            Verdict::Ended
        } else if age > settings.max_staleness || settings.ask_every_time {
            Verdict::NeedsRefresh
        } else {
            Verdict::Valid
        }
    }

    /// The stamp of the newest entry known. Every later entry has a higher one.
    pub(crate) fn stamp(&self) -> u64 {
        self.0.copy.read().stamp
    }

    pub(crate) async fn catch_up(&self) -> Result<()> {
        match self.refresh().await {
            Err(Error::Unavailable(_)) if self.0.settings.fail_open => Ok(()),
            outcome => outcome,
        }
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.clock().now()
    }

    pub(crate) fn clock(&self) -> &Clock {
        self.0.log.0.clock()
    }
}

impl LocalCopy {
    fn has_any(&self, targets: &[(Target, u64)], now: Timestamp) -> bool {
        targets.iter().any(|(target, since)| {
            self.entries.get(target).is_some_and(|&(stamp, until)| stamp > *since && until > now)
        })
    }

    fn insert(&mut self, Entry(digest, stamp, until): Entry, now: Timestamp) -> Result<()> {
        let target = from_base64(digest.as_bytes()).and_then(|bytes| bytes.try_into().ok());
        let target =
            target.ok_or_else(|| Error::Corrupt("a revocation entry is malformed".into()))?;
        let known =
            self.entries.entry(Target(u128::from_be_bytes(target))).or_insert((stamp, until));
        *known = (known.0.max(stamp), known.1.max(until));
        self.stamp = self.stamp.max(stamp);
        if self.entries.len() >= self.purge_at {
            self.entries.retain(|_, (_, until)| *until > now);
            self.purge_at = (self.entries.len() * 2).max(1024);
        }
        Ok(())
    }
}

impl fmt::Debug for Revocations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Revocations").field("settings", &self.0.settings).finish_non_exhaustive()
    }
}

/// Sets up [`Revocations`].
#[must_use]
pub struct RevocationsBuilder {
    store: Arc<dyn ServerStorage>,
    settings: Settings,
}

impl RevocationsBuilder {
    /// How often the copy is refreshed. The default is every 500 ms.
    pub fn refresh_every(mut self, interval: Duration) -> Self {
        self.settings.refresh_every = interval;
        self
    }

    /// The age at which the copy is no longer trusted. A check then asks the store, and fails
    /// with [`Error::Unavailable`] if that does. The default is 5 seconds.
    pub fn max_staleness(mut self, limit: Duration) -> Self {
        self.settings.max_staleness = limit;
        self
    }

    /// Asks the store at every check, so that a revocation holds everywhere at once.
    pub fn ask_every_time(mut self) -> Self {
        self.settings.ask_every_time = true;
        self
    }

    /// Goes on with a stale copy while the store is down, and so misses newer revocations.
    pub fn fail_open(mut self) -> Self {
        self.settings.fail_open = true;
        self
    }

    /// Accepts a store that may evict. A node that has not seen an evicted entry never will.
    pub fn allow_eviction(mut self) -> Self {
        self.settings.allow_eviction = true;
        self
    }

    /// Loads the list, and starts a Tokio task that refreshes it until the last clone is dropped.
    pub async fn start(self) -> Result<Revocations> {
        let Self { store, settings } = self;
        check_interval("refresh", settings.refresh_every)?;
        if !settings.allow_eviction {
            refuse_eviction(&store, "a revocation list", ", or use `allow_eviction`")?;
        }
        let (entries, cursor, refreshed) = (HashMap::new(), Cursor::default(), store.now());
        let copy = RwLock::new(LocalCopy { entries, purge_at: 0, stamp: 0, cursor, refreshed });
        let list = Revocations(Arc::new(Inner {
            log: Log(store),
            copy,
            appending: Default::default(),
            settings,
        }));
        list.refresh().await?;
        tokio::spawn(keep_fresh(Arc::downgrade(&list.0), settings.refresh_every));
        Ok(list)
    }
}

impl fmt::Debug for RevocationsBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.fmt(f)
    }
}

async fn keep_fresh(list: Weak<Inner>, interval: Duration) {
    let mut outage = crate::background::Outage::new("refresh the revocation list");
    loop {
        tokio::time::sleep(interval).await;
        let Some(list) = list.upgrade().map(Revocations) else { return };
        outage.note(list.refresh().await);
        let lag = list.now().since(list.0.copy.read().refreshed);
        metrics::gauge!("sealstore_revocation_lag_seconds").set(lag);
    }
}
