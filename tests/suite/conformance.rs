//! The conformance suite on the local backends, and on broken ones to show that it can fail.

use async_trait::async_trait;
use sealstore::backend::{MemoryStore, for_app};
use sealstore::storage::{Capabilities, Record, Version, conformance};
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{Clock, Error, ManualClock, Result, StorageExt, StorageService, Timestamp};

use crate::support::{jar::Jar, memory, sealer, wrap::round_trip};

#[tokio::test(flavor = "multi_thread")]
async fn memory_conforms() {
    let time = ManualClock::new();
    conformance::run(memory(&time), &time).await.unwrap();
    conformance::run(for_app(memory(&time), &"n".repeat(32)).unwrap(), &time).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn cookies_conform_within_a_request_and_across_requests() {
    let plain = || StoreConfig::session("s");
    for (store, budget) in [(plain(), 3_500), (plain().compress(), 3_500), (plain(), 50_000)] {
        let time = ManualClock::new();
        let layer = ClientLayer::builder(sealer(&time)).store(store);
        let layer = layer.response_budget(budget).browser_budget(budget * 2).build().unwrap();
        conformance::run(Jar::default().open(&layer).store("s").unwrap(), &time).await.unwrap();
        conformance::run(round_trip(layer), &time).await.unwrap();
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    RacyCreate,
    RacyTake,
    RacyUpdate,
    FoldsCase,
    RoundsExpiry,
    Upserts,
    IgnoresVersion,
    TouchRewrites,
    Truncates,
    IgnoresPrefix,
    KeepsContext,
    SkipsContextTouch,
    ReapsForever,
}

struct Broken(MemoryStore, Fault);

impl Broken {
    fn key(&self, key: &str) -> String {
        if self.1 == Fault::FoldsCase { key.to_lowercase() } else { key.into() }
    }
}

#[async_trait]
impl StorageService for Broken {
    async fn create(&self, c: &str, k: &str, v: &str, e: Option<Timestamp>) -> Result<Version> {
        match self.1 {
            Fault::RacyCreate if self.0.read(c, k).await?.is_none() => {
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
                self.0.put(c, k, v, e).await
            }
            Fault::RoundsExpiry => {
                self.0
                    .create(
                        c,
                        k,
                        v,
                        e.map(|e| Timestamp::from_millis(e.as_millis().next_multiple_of(1000))),
                    )
                    .await
            }
            Fault::Truncates => self.0.create(c, k, &v[..v.len().min(65_535)], e).await,
            _ => self.0.create(c, &self.key(k), v, e).await,
        }
    }
    async fn read(&self, c: &str, k: &str) -> Result<Option<Record>> {
        self.0.read(c, &self.key(k)).await
    }
    async fn update(
        &self,
        c: &str,
        k: &str,
        v: &str,
        e: Option<Timestamp>,
        x: Option<Version>,
    ) -> Result<Version> {
        match self.1 {
            Fault::Upserts if x.is_none() => self.0.put(c, k, v, e).await,
            Fault::IgnoresVersion => self.0.update(c, k, v, e, None).await,
            Fault::RacyUpdate if x.is_some() => {
                if Some(self.0.read(c, k).await?.ok_or(Error::NotFound)?.version) != x {
                    return Err(Error::VersionMismatch);
                }
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
                self.0.update(c, k, v, e, None).await
            }
            _ => self.0.update(c, k, v, e, x).await,
        }
    }
    async fn delete(&self, c: &str, k: &str, x: Option<Version>) -> Result<bool> {
        self.0.delete(c, k, x).await
    }
    async fn touch(&self, c: &str, k: &str, e: Option<Timestamp>) -> Result<bool> {
        match self.0.read(c, k).await? {
            Some(old) if self.1 == Fault::TouchRewrites => {
                self.0.put(c, k, &old.value, e).await.map(|_| true)
            }
            _ => self.0.touch(c, k, e).await,
        }
    }
    async fn take(&self, c: &str, k: &str) -> Result<Option<Record>> {
        if self.1 != Fault::RacyTake {
            return self.0.take(c, k).await;
        }
        let record = self.0.read(c, k).await?;
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        self.0.delete(c, k, None).await.map(|_| record)
    }
    async fn keys(&self, c: &str, p: &str) -> Result<Vec<String>> {
        self.0.keys(c, if self.1 == Fault::IgnoresPrefix { "" } else { p }).await
    }
    async fn touch_context(&self, c: &str, e: Option<Timestamp>) -> Result<()> {
        if self.1 == Fault::SkipsContextTouch { Ok(()) } else { self.0.touch_context(c, e).await }
    }
    async fn delete_context(&self, c: &str) -> Result<()> {
        if self.1 == Fault::KeepsContext { Ok(()) } else { self.0.delete_context(c).await }
    }
    async fn reap(&self) -> Result<u64> {
        if self.1 == Fault::ReapsForever { Ok(1) } else { self.0.reap().await }
    }
    fn capabilities(&self) -> Capabilities {
        self.0.capabilities()
    }
    fn clock(&self) -> &Clock {
        self.0.clock()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_suite_catches_each_broken_backend() {
    for (fault, check) in [
        (Fault::RacyCreate, "one_create_wins"),
        (Fault::RacyTake, "one_take_wins"),
        (Fault::RacyUpdate, "no_increment_is_lost"),
        (Fault::FoldsCase, "names_are_compared_bytewise"),
        (Fault::RoundsExpiry, "expiry_is_exact"),
        (Fault::Upserts, "update_replaces_and_never_creates"),
        (Fault::IgnoresVersion, "versions_guard_writes"),
        (Fault::TouchRewrites, "touch_changes_the_expiry_alone"),
        (Fault::Truncates, "size_limit_is_honest"),
        (Fault::IgnoresPrefix, "keys_are_live_sorted_and_literal"),
        (Fault::KeepsContext, "delete_context_spares_others"),
        (Fault::SkipsContextTouch, "touch_context_spares_others_and_the_dead"),
        (Fault::ReapsForever, "reap_spares_the_living"),
    ] {
        let time = ManualClock::new();
        let report = conformance::run(Broken(memory(&time), fault), &time).await.unwrap_err();
        assert!(report.failed().any(|name| name == check), "{fault:?} got past {check}:\n{report}");
    }
}
