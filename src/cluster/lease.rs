//! Locks that expire.

use std::collections::HashMap;
use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::background::check_interval;
use crate::encoding::to_json;
use crate::storage::eviction::refuse_eviction;
use crate::storage::{Record, Version, check_context, replace};
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

const CONTEXT: &str = crate::storage::contexts::LEASES;
const MAX_WATCHED: usize = 1024;

/// Cluster-wide locks, each with an expiry and a fencing token.
///
/// **The clock assumption.** A holder stops when two thirds of its lease have passed without a
/// renewal. So two never overlap if their clocks differ by less than a third of the lease. But a
/// process can be paused between checking and acting. Whatever a holder writes must therefore be
/// conditional on a version, or go to something that refuses a lower [token](Lease::token).
///
/// ```
/// use std::time::Duration;
/// use sealstore::{backend::MemoryStore, cluster::Leases};
///
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// let leases = Leases::new(MemoryStore::new()?)?;
/// if let Some(lease) = leases.acquire("nightly-report", "web-00", Duration::from_secs(30)).await? {
///     lease.hold(async { /* the work */ }).await?;
///     lease.release().await?;
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Leases {
    store: Arc<dyn ServerStorage>,
    /// Leases that end too far ahead, each with its version and when that was first seen.
    watched: Arc<Mutex<HashMap<String, (Version, Instant)>>>,
}

/// It outlives the lease, so that the next token is higher.
#[derive(Serialize, Deserialize)]
struct Stored {
    holder: String,
    token: u64,
    expires: Timestamp,
    /// Its duration. Earlier releases do not write it.
    #[serde(default)]
    millis: Option<u64>,
}

impl Leases {
    /// Leases in `store`, which must not evict.
    pub fn new(store: impl ServerStorage + 'static) -> Result<Self> {
        let store = refuse_eviction(store, "a cluster", "")?;
        Ok(Self { store, watched: Arc::default() })
    }

    /// Takes the lease `name` for `duration`, unless it is held. `holder` is only a label. Both
    /// are 1 to 255 characters.
    ///
    /// If the holder's clock was ahead, its lease is free once calls on this `Leases` have seen no
    /// renewal for a whole duration.
    pub async fn acquire(
        &self,
        name: &str,
        holder: &str,
        duration: Duration,
    ) -> Result<Option<Lease>> {
        check_interval("lease", duration)?;
        check_context(holder)?;
        let old = self.store.read_json::<Stored>(CONTEXT, name).await?;
        let (started, now) = (Instant::now(), self.store.now());
        if let Some(old) = &old
            && old.value.expires > now
            && !self.is_abandoned(name, old, duration)
        {
            return Ok(None);
        }
        // It keeps up with the clock, so that it also rises after the store has lost the record.
        let token =
            old.as_ref().map_or(0, |old| old.value.token.saturating_add(1)).max(now.as_millis());
        let millis = Some(duration.as_millis() as u64);
        let expires = now + duration;
        let stored = to_json(&Stored { holder: holder.into(), token, expires, millis })?;
        let won =
            replace(&self.store, CONTEXT, name, &stored, None, old.map(|old| old.version)).await?;
        let renewed = Mutex::new(Some((started, now)));
        Ok(won.map(|_| Lease {
            store: self.store.clone(),
            name: name.into(),
            token,
            duration,
            renewed,
        }))
    }

    /// Whether its holder has stopped, by elapsed time alone. A holder that has not renewed for a
    /// whole duration has given the lease up, whatever its clock says.
    fn is_abandoned(&self, name: &str, lease: &Record<Stored>, asked_for: Duration) -> bool {
        // All nodes take the library's own leases for the same duration.
        let usual = name.starts_with("sealstore.").then_some(asked_for);
        let duration = lease.value.millis.map(Duration::from_millis).or(usual);
        let mut watched = self.watched.lock();
        let Some(duration) = duration.filter(|&it| lease.value.expires > self.store.now() + it)
        else {
            watched.remove(name);
            return false;
        };
        if watched.len() >= MAX_WATCHED {
            watched.clear();
        }
        let seen = watched.entry(name.into()).or_insert_with(|| (lease.version, Instant::now()));
        if seen.0 != lease.version {
            *seen = (lease.version, Instant::now());
        }
        seen.1.elapsed() >= duration
    }

    /// The label of whoever holds the lease `name`.
    pub async fn holder(&self, name: &str) -> Result<Option<String>> {
        let stored =
            self.store.read_json::<Stored>(CONTEXT, name).await?.map(|record| record.value);
        Ok(stored.filter(|stored| stored.expires > self.store.now()).map(|stored| stored.holder))
    }
}

/// A lease that was acquired. If it is dropped, it runs out.
pub struct Lease {
    store: Arc<dyn ServerStorage>,
    name: String,
    token: u64,
    duration: Duration,
    /// When the last renewal was sent, by two clocks: the first cannot be set back, and the second
    /// runs while the machine is suspended. `None` once the lease is given up or lost.
    renewed: Mutex<Option<(Instant, Timestamp)>>,
}

impl Lease {
    /// A number that is higher than that of every earlier holder.
    pub fn token(&self) -> u64 {
        self.token
    }

    /// Whether the holder may still act.
    pub fn is_held(&self) -> bool {
        !self.time_left().is_zero()
    }

    /// Extends it by its duration from now. After [`Error::LeaseLost`] it must be acquired anew.
    pub async fn renew(&self) -> Result<()> {
        let (started, now) = (Instant::now(), self.store.now());
        let outcome = if self.is_held() {
            self.set_expiry(now + self.duration, true).await
        } else {
            Err(Error::LeaseLost)
        };
        let mut renewed = self.renewed.lock();
        match outcome {
            Ok(()) => *renewed = renewed.map(|_| (started, now)),
            Err(Error::LeaseLost) => *renewed = None,
            Err(_) => {}
        }
        outcome
    }

    /// Runs `work` and renews meanwhile. If renewal fails for too long, `work` is dropped before
    /// the lease ends, and the result is [`Error::LeaseLost`].
    pub async fn hold<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let mut renewing = pin!(async {
            while self.is_held() {
                let renew = async {
                    tokio::time::sleep(self.duration / 6).await;
                    self.renew().await
                };
                _ = tokio::time::timeout(self.time_left(), renew).await;
            }
        });
        let mut work = pin!(work);
        std::future::poll_fn(|cx| match renewing.as_mut().poll(cx) {
            Poll::Pending if self.is_held() => work.as_mut().poll(cx).map(Ok),
            _ => Poll::Ready(Err(Error::LeaseLost)),
        })
        .await
    }

    /// Gives it up, so that another need not wait for it to run out.
    pub async fn release(&self) -> Result<()> {
        *self.renewed.lock() = None;
        match self.set_expiry(Timestamp::from_millis(0), false).await {
            Err(Error::LeaseLost) => Ok(()),
            outcome => outcome,
        }
    }

    fn time_left(&self) -> Duration {
        let Some((started, at)) = *self.renewed.lock() else { return Duration::ZERO };
        (self.duration * 2 / 3).saturating_sub(started.elapsed().max(self.store.now().since(at)))
    }

    async fn set_expiry(&self, expires: Timestamp, only_if_held: bool) -> Result<()> {
        let change = |old: Option<Record<Stored>>| match old {
            Some(old) if old.value.token == self.token && (!only_if_held || self.is_held()) => {
                Ok((Stored { expires, ..old.value }, None))
            }
            _ => Err(Error::LeaseLost),
        };
        self.store.modify_json(CONTEXT, &self.name, change).await.map(drop)
    }
}

impl fmt::Debug for Leases {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Leases").finish_non_exhaustive()
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lease")
            .field("name", &self.name)
            .field("token", &self.token)
            .finish_non_exhaustive()
    }
}
