//! Conveniences built on the trait's core operations.

use std::time::Duration;

use rand::RngExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Record, StorageService, Version};
use crate::encoding::{from_json, to_json};
use crate::{Error, Result, Timestamp};

/// Typed values, `put` and read-modify-write, on every [`StorageService`].
///
/// A value that would not read back the same is refused with [`Error::InvalidInput`]: a float that
/// is not finite, a `Some` whose JSON is `null`, nesting over 120 levels deep, or an object that
/// has a key twice or starts with one of serde_json's private keys. A `RawValue` is kept unread.
///
/// ```
/// use std::time::Duration;
/// use sealstore::{StorageExt, backend::MemoryStore};
///
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// let store = MemoryStore::new()?;
/// let expires = store.expires_in(Duration::from_secs(60));
/// store.put_json("carts", "alice", &["tea"], expires).await?;
///
/// let visits = store.modify_json("visits", "alice", |seen| {
///     Ok((seen.map_or(1, |record| record.value + 1), expires))
/// });
/// assert_eq!(visits.await?.value, 1_u32);
/// # Ok(()) }
/// ```
pub trait StorageExt: StorageService {
    /// The time on the store's clock.
    fn now(&self) -> Timestamp {
        self.clock().now()
    }

    /// The expiry that lies `lifetime` from now.
    fn expires_in(&self, lifetime: Duration) -> Option<Timestamp> {
        Some(self.now() + lifetime)
    }

    /// Creates the record or replaces it.
    fn put(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
    ) -> impl Future<Output = Result<Version>> + Send {
        async move {
            let mut backoff = Backoff::default();
            loop {
                match self.update(context, key, value, expires, None).await {
                    Err(Error::NotFound) => {}
                    outcome => return outcome,
                }
                match self.create(context, key, value, expires).await {
                    Err(Error::AlreadyExists) => backoff.wait().await?,
                    outcome => return outcome,
                }
            }
        }
    }

    /// [`put`](Self::put) with a value in JSON.
    fn put_json<T: Serialize + ?Sized>(
        &self,
        context: &str,
        key: &str,
        value: &T,
        expires: Option<Timestamp>,
    ) -> impl Future<Output = Result<Version>> + Send {
        let text = to_json(value);
        async move { self.put(context, key, &text?, expires).await }
    }

    /// [`create`](StorageService::create) with a value in JSON.
    fn create_json<T: Serialize + ?Sized>(
        &self,
        context: &str,
        key: &str,
        value: &T,
        expires: Option<Timestamp>,
    ) -> impl Future<Output = Result<Version>> + Send {
        let text = to_json(value);
        async move { self.create(context, key, &text?, expires).await }
    }

    /// [`update`](StorageService::update) with a value in JSON.
    fn update_json<T: Serialize + ?Sized>(
        &self,
        context: &str,
        key: &str,
        value: &T,
        expires: Option<Timestamp>,
        expected: Option<Version>,
    ) -> impl Future<Output = Result<Version>> + Send {
        let text = to_json(value);
        async move { self.update(context, key, &text?, expires, expected).await }
    }

    /// [`read`](StorageService::read) of a value in JSON.
    fn read_json<T: DeserializeOwned>(
        &self,
        context: &str,
        key: &str,
    ) -> impl Future<Output = Result<Option<Record<T>>>> + Send {
        async move { self.read(context, key).await?.map(parse).transpose() }
    }

    /// [`take`](StorageService::take) of a value in JSON.
    fn take_json<T: DeserializeOwned>(
        &self,
        context: &str,
        key: &str,
    ) -> impl Future<Output = Result<Option<Record<T>>>> + Send {
        async move { self.take(context, key).await?.map(parse).transpose() }
    }

    /// Stores the value and expiry that `change` makes of the current record, losing no write.
    ///
    /// If another writer gets in between, `change` runs again, 100 times at most. An error from
    /// it leaves the record as it was.
    fn modify_json<T, F>(
        &self,
        context: &str,
        key: &str,
        mut change: F,
    ) -> impl Future<Output = Result<Record<T>>> + Send
    where
        T: Serialize + DeserializeOwned + Send,
        F: FnMut(Option<Record<T>>) -> Result<(T, Option<Timestamp>)> + Send,
    {
        async move {
            let mut backoff = Backoff::default();
            loop {
                let current = self.read_json(context, key).await?;
                let seen = current.as_ref().map(|record| record.version);
                let (value, expires) = change(current)?;
                let text = to_json(&value)?;
                match replace(self, context, key, &text, expires, seen).await? {
                    Some(version) => return Ok(Record { value, expires, version }),
                    None => backoff.wait().await?,
                }
            }
        }
    }
}

impl<S: StorageService + ?Sized> StorageExt for S {}

/// Writes a record if it is still at version `seen`, or still absent. `None` means that it is not.
pub(crate) async fn replace<S: StorageService + ?Sized>(
    store: &S,
    context: &str,
    key: &str,
    value: &str,
    expires: Option<Timestamp>,
    seen: Option<Version>,
) -> Result<Option<Version>> {
    let outcome = match seen {
        Some(_) => store.update(context, key, value, expires, seen).await,
        None => store.create(context, key, value, expires).await,
    };
    match outcome {
        Err(Error::AlreadyExists | Error::NotFound | Error::VersionMismatch) => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn parse<T: DeserializeOwned>(record: Record) -> Result<Record<T>> {
    Ok(Record::new(from_json(&record.value)?, record.expires, record.version))
}

/// Paces and bounds the retries of a write that is known to have lost a race.
#[derive(Default)]
pub(crate) struct Backoff(u32);

impl Backoff {
    const ATTEMPTS: u32 = 100;
    const WITHOUT_PAUSE: u32 = 2;

    pub(crate) async fn wait(&mut self) -> Result<()> {
        self.0 += 1;
        if self.0 >= Self::ATTEMPTS {
            return Err(Error::contended());
        }
        // The memory and browser stores also work on other runtimes, which have no Tokio timer.
        if self.0 > Self::WITHOUT_PAUSE && tokio::runtime::Handle::try_current().is_ok() {
            let ceiling = 1 << (self.0 - Self::WITHOUT_PAUSE).min(6);
            let pause = Duration::from_millis(rand::rng().random_range(0..ceiling));
            tokio::time::sleep(pause).await;
        }
        Ok(())
    }
}

/// Fails unless `store` answers a read.
pub(crate) async fn probe(store: &impl StorageService) -> Result<()> {
    store.read(super::contexts::FEEDS, "probe").await.map(drop)
}
