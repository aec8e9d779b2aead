//! What each check is given to work with.

use std::sync::Arc;
use std::time::Duration;

use crate::storage::{Record, StorageService, Version};
use crate::{ManualClock, Timestamp};

/// A store and two empty contexts. A check fails by panicking.
#[derive(Clone)]
pub(super) struct Subject {
    pub(super) store: Arc<dyn StorageService>,
    pub(super) time: ManualClock,
    pub(super) context: String,
    pub(super) other: String,
}

impl Subject {
    pub(super) fn after(&self, millis: u64) -> Option<Timestamp> {
        Some(self.time.now() + Duration::from_millis(millis))
    }

    pub(super) fn advance(&self, millis: u64) {
        self.time.advance(Duration::from_millis(millis));
    }

    pub(super) async fn create(
        &self,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
    ) -> Version {
        self.store.create(&self.context, key, value, expires).await.expect("create")
    }

    pub(super) async fn read(&self, key: &str) -> Option<Record> {
        self.store.read(&self.context, key).await.expect("read")
    }

    pub(super) async fn value(&self, key: &str) -> Option<String> {
        self.read(key).await.map(|record| record.value)
    }

    pub(super) async fn keys(&self, prefix: &str) -> Vec<String> {
        self.store.keys(&self.context, prefix).await.expect("keys")
    }
}

macro_rules! assert_fails {
    ($call:expr, $pattern:pat) => {
        let outcome = $call.await;
        assert!(
            matches!(outcome, Err($pattern)),
            "expected {} from {}, and got {outcome:?}",
            stringify!($pattern),
            stringify!($call)
        );
    };
}
pub(super) use assert_fails;
