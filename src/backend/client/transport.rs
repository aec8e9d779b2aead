//! How a store's records get from the browser and back.

use async_trait::async_trait;

use super::Usage;
use super::map::{Draft, RecordMap};
use crate::cookies::Arrival;
use crate::{Result, Timestamp};

/// Carries one store's records during one request. The caller makes one call at a time.
#[async_trait]
pub(crate) trait Transport: Send + Sync {
    async fn load(&self, now: Timestamp) -> Result<Arrival>;

    /// Makes the response carry `draft`, if it fits. Nothing is awaited once that is so.
    async fn stage(&self, draft: &Draft, now: Timestamp) -> Result<()>;

    /// Lets go of what the last `stage` has replaced.
    async fn finish(&self) {}

    /// Lets a request go on that has no way to load the records, since it will replace them.
    fn do_without(&self) {}

    /// Puts records that a write cannot reach out of everyone's reach.
    fn disown(&self) {}

    /// The most bytes of plaintext that it can carry.
    fn room(&self) -> usize;

    /// Adds what else counts as part of the store.
    async fn usage(&self, records: Usage, _now: Timestamp) -> Result<Usage> {
        Ok(records)
    }
}

/// Of two copies of a store, the one that was written later counts.
pub(crate) fn by_written(plaintext: &[u8]) -> Option<u64> {
    RecordMap::written_at(plaintext).map(Timestamp::as_millis)
}
