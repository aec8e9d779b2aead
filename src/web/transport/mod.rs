//! The ways in which a blob gets from the browser and back. None knows what is in it.

mod arrival;
mod change;
mod chunks;
mod cookie;
mod jar;
mod local;
mod overflow;
mod spec;
mod spilled;

use async_trait::async_trait;

pub(super) use arrival::{Arrival, by_written};
pub(super) use change::{Body, Change};
pub(super) use cookie::Cookie;
pub(super) use jar::{Jar, Outgoing, Plan};
pub(super) use local::{Local, Mode, Tie, Unsaved};
pub(super) use overflow::Overflow;
pub(super) use spec::{Address, CookieSpec, Scope, is_domain};

use crate::backend::Usage;
use crate::backend::client::Draft;
use crate::{Result, Timestamp};

/// Carries one store's records during one request. The caller makes one call at a time.
#[async_trait]
pub(super) trait Transport: Send + Sync {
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
