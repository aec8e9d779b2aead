//! A store that can be wiped and restored, versions and all, and each node's poor link to it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::StdRng;
use sealstore::storage::{Capabilities, Record, Version};
use sealstore::{Clock, Error, Result, ServerStorage, StorageService, Timestamp};
use tokio::time::{Instant, sleep};

use super::facts::{Facts, Situation};

/// The log uses one context, so keys are enough.
pub type Records = BTreeMap<String, Record>;

/// What all tasks of one history share.
pub struct Shared {
    pub rng: StdRng,
    pub facts: Facts,
    pub records: Records,
    pub writes: u64,
    pub max_value_bytes: usize,
    /// Whether calls may stall or fail.
    pub is_rough: bool,
    pub origin: (Instant, Timestamp),
}

impl Shared {
    /// The true time, which is the store's.
    pub fn now(&self) -> Timestamp {
        self.origin.1 + self.origin.0.elapsed()
    }

    pub fn millis(&mut self, most: u64) -> Duration {
        Duration::from_millis(self.rng.random_range(0..=most))
    }

    fn live(&mut self, key: &str) -> Option<&mut Record> {
        let now = self.now();
        self.records.get_mut(key).filter(|record| record.expires.is_none_or(|end| end > now))
    }
}

#[derive(Clone)]
pub struct Link {
    shared: Arc<Mutex<Shared>>,
    clock: Clock,
    /// The longest that a call usually takes each way, in milliseconds.
    latency: u64,
    pub is_cut: Arc<Mutex<bool>>,
    /// The number of losses when each version was first read.
    first_read: Arc<Mutex<BTreeMap<u64, u64>>>,
}

impl Link {
    pub fn new(shared: &Arc<Mutex<Shared>>, clock: Clock) -> Self {
        let latency = [1, 8, 40][shared.lock().rng.random_range(0..3)];
        Self {
            shared: shared.clone(),
            clock,
            latency,
            is_cut: Arc::default(),
            first_read: Arc::default(),
        }
    }

    async fn travel(&self) -> Result<()> {
        let (delay, fails) = {
            let mut shared = self.shared.lock();
            let stalls = shared.is_rough && shared.rng.random_ratio(1, 40);
            let fails = shared.is_rough && shared.rng.random_ratio(1, 60);
            (shared.millis(if stalls { 1500 } else { self.latency }), fails)
        };
        sleep(delay).await;
        match fails || *self.is_cut.lock() {
            true => Err(Error::Unavailable("the link is down".into())),
            false => Ok(()),
        }
    }

    async fn write<T>(&self, apply: impl FnOnce(&mut Shared) -> Result<T>) -> Result<T> {
        self.travel().await?;
        let outcome = apply(&mut self.shared.lock());
        self.shared.lock().writes += 1;
        let way_back = self.travel().await;
        if outcome.is_ok() && way_back.is_err() {
            self.shared.lock().facts.note(Situation::WriteUnreported);
        }
        way_back.and(outcome)
    }
}

#[async_trait]
impl StorageService for Link {
    async fn create(&self, _: &str, k: &str, v: &str, e: Option<Timestamp>) -> Result<Version> {
        assert!(v.len() <= self.capabilities().max_value_bytes, "{k} is too large");
        self.write(|shared| {
            if shared.live(k).is_some() {
                return Err(Error::AlreadyExists);
            }
            if k != "head" {
                shared.facts.note(Situation::PageWritten);
            }
            let version = Version::from_raw(shared.rng.random_range(1..1 << 40));
            shared.records.insert(k.into(), Record::new(v.to_owned(), e, version));
            Ok(version)
        })
        .await
    }

    async fn read(&self, _: &str, k: &str) -> Result<Option<Record>> {
        self.travel().await?;
        let record = self.shared.lock().live(k).cloned();
        if let Some(record) = &record {
            let losses = self.shared.lock().facts.losses;
            self.first_read.lock().entry(record.version.to_raw()).or_insert(losses);
        }
        self.travel().await.map(|()| record)
    }

    async fn update(
        &self,
        _: &str,
        k: &str,
        v: &str,
        e: Option<Timestamp>,
        expected: Option<Version>,
    ) -> Result<Version> {
        assert!(v.len() <= self.capabilities().max_value_bytes, "{k} is too large");
        self.write(|shared| {
            let record = shared.live(k).ok_or(Error::NotFound)?;
            if expected.is_some_and(|version| version != record.version) {
                return Err(Error::VersionMismatch);
            }
            let old = record.version.to_raw();
            *record = Record::new(v.to_owned(), e, Version::from_raw(old + 1));
            // A restored store gives out versions again, so a write from before can undo others.
            if self.first_read.lock().get(&old).is_some_and(|&at| at != shared.facts.losses) {
                shared.facts.custodies().for_each(|custody| custody.in_log = false);
            }
            Ok(Version::from_raw(old + 1))
        })
        .await
    }

    async fn touch(&self, _: &str, k: &str, e: Option<Timestamp>) -> Result<bool> {
        self.write(|shared| {
            shared.facts.note(Situation::PageRetired);
            Ok(shared.live(k).map(|record| record.expires = e).is_some())
        })
        .await
    }

    async fn delete(&self, _: &str, _: &str, _: Option<Version>) -> Result<bool> {
        unreachable!("the log deletes nothing")
    }

    async fn take(&self, _: &str, _: &str) -> Result<Option<Record>> {
        unreachable!("the log deletes nothing")
    }

    async fn delete_context(&self, _: &str) -> Result<()> {
        unreachable!("the log deletes nothing")
    }

    async fn keys(&self, _: &str, _: &str) -> Result<Vec<String>> {
        unreachable!("the log needs no listing")
    }

    async fn touch_context(&self, _: &str, _: Option<Timestamp>) -> Result<()> {
        unreachable!("the log needs no listing")
    }

    async fn reap(&self) -> Result<u64> {
        unreachable!("the log deletes nothing")
    }

    fn capabilities(&self) -> Capabilities {
        let mut capabilities = Capabilities::new(self.shared.lock().max_value_bytes);
        (capabilities.server_side, capabilities.may_evict) = (true, false);
        capabilities
    }

    fn clock(&self) -> &Clock {
        &self.clock
    }
}

impl ServerStorage for Link {}
