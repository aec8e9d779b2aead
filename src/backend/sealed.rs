//! Values sealed at rest.

use std::time::Duration;

use async_trait::async_trait;

use crate::seal::{Opened, Purpose, body_len};
use crate::storage::contexts::{IRREPLACEABLE, OVERFLOW, REPLACEABLE, SHARED_RING, is_replaceable};
use crate::storage::{Backoff, Capabilities, Record, Version};
use crate::{Clock, Error, OpenError, Result, Sealer, ServerStorage, StorageService, Timestamp};

/// Seals the values of another store, each bound to its context and key.
///
/// A dump then shows no value, and a value moved to another record is an error to read. Contexts,
/// keys, expiries and sizes stay visible. Whoever can write to the store can still delete a
/// record, change its expiry, or put back an earlier value of it.
///
/// A value opens only while its key is in the ring. For records that may go unwritten for longer
/// than the ring keeps keys, call [`reseal`](Self::reseal) now and then.
///
/// Once its key is revoked, reading a value fails with [`Error::Corrupt`]. The library's sessions,
/// consent, lockouts, tickets and cluster records read as absent instead, and start afresh.
#[derive(Clone, Debug)]
pub struct SealedStore<S> {
    inner: S,
    sealer: Sealer,
    purpose: Purpose,
}

impl<S: StorageService> SealedStore<S> {
    /// Wraps `inner`, whose plain values become unreadable through the wrapper.
    ///
    /// A store on a server must have the [name](Sealer::for_app) that the sealer has, if any.
    pub fn new(inner: S, sealer: Sealer) -> Result<Self> {
        let Capabilities { server_side, app, .. } = inner.capabilities();
        if server_side && app != sealer.app() {
            return Err(Error::Config(
                "a `SealedStore` needs a sealer and a store of the same application; call \
                 `for_app` on both, or `sealstore-keys reseal` could not save its records"
                    .into(),
            ));
        }
        Ok(Self { inner, sealer, purpose: Purpose::new("sealstore:at-rest", Duration::MAX)? })
    }

    /// Moves the values of a context from replaced keys to the active one, and counts them.
    ///
    /// Each is an update, which may undo a `touch` that it races with. A value whose key has been
    /// revoked is passed over with a warning. If another does not open, the call moves the rest and
    /// then fails.
    pub async fn reseal(&self, context: &str) -> Result<u64> {
        self.move_values(context, |_, _| false).await
    }

    /// [`reseal`](Self::reseal) for each of the library's own contexts. It passes over values that
    /// were stored without this wrapper.
    pub async fn reseal_library(&self) -> Result<u64> {
        let (mut moved, mut failure) = (0, None);
        for context in IRREPLACEABLE.into_iter().chain(REPLACEABLE) {
            // The shared ring and overflowed stores are blobs even without this wrapper.
            let is_unwrapped = |key: &str, error| {
                error == OpenError::Malformed
                    || (context, key) == SHARED_RING
                    || (context, error) == (OVERFLOW, OpenError::Authentication)
            };
            match self.move_values(context, is_unwrapped).await {
                Ok(count) => moved += count,
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        failure.map_or(Ok(moved), Err)
    }

    async fn move_values(
        &self,
        context: &str,
        is_unwrapped: impl Fn(&str, OpenError) -> bool,
    ) -> Result<u64> {
        let (mut moved, mut lost, mut failure) = (0, 0_u64, None);
        for key in self.inner.keys(context, "").await? {
            let Some(stored) = self.inner.read(context, &key).await? else { continue };
            let (version, expires) = (Some(stored.version), stored.expires);
            match self.open_blob(context, &key, &stored.value).await {
                Ok(opened) if opened.key_replaced => {
                    match self.update(context, &key, &text(opened)?, expires, version).await {
                        Err(Error::NotFound | Error::VersionMismatch) => {}
                        outcome => moved += outcome.map(|_| 1)?,
                    }
                }
                Ok(_) => {}
                // A read removes it. Once its key is pruned, it would look like an outage.
                Err(OpenError::RevokedKey) if is_replaceable(context, &key) => {
                    _ = self.read(context, &key).await?
                }
                Err(OpenError::RevokedKey) => lost += 1,
                Err(error) if is_unwrapped(&key, error) => {}
                Err(error) => failure = failure.or(Some(unreadable(error, stored.version))),
            }
        }
        if lost > 0 {
            tracing::warn!(
                context,
                lost,
                "some values are under a revoked key, and cannot be moved"
            );
        }
        failure.map_or(Ok(moved), Err)
    }

    fn seal(&self, context: &str, key: &str, value: &str) -> Result<String> {
        self.capabilities().check(context, key, value)?;
        self.sealer.seal(&self.purpose, value.as_bytes(), &binding(context, key), Timestamp::MAX)
    }

    async fn open_blob(&self, context: &str, key: &str, blob: &str) -> Result<Opened, OpenError> {
        self.sealer.open_patiently(&self.purpose, blob, &binding(context, key)).await
    }

    /// `None` if the record is lost, and of a kind that starts afresh.
    async fn open(&self, context: &str, key: &str, stored: Record) -> Result<Option<Record>> {
        match self.open_blob(context, key, &stored.value).await {
            Ok(opened) => Ok(Some(Record { value: text(opened)?, ..stored })),
            Err(OpenError::RevokedKey) if is_replaceable(context, key) => Ok(None),
            Err(error) => Err(unreadable(error, stored.version)),
        }
    }
}

fn text(opened: Opened) -> Result<String> {
    String::from_utf8(opened.plaintext)
        .map_err(|_| Error::Corrupt("a stored value is not text".into()))
}

fn unreadable(error: OpenError, version: Version) -> Error {
    let why = || format!("a stored value does not open: {error}");
    match error {
        OpenError::RevokedKey => Error::lost(version.to_raw()),
        OpenError::UnknownKey | OpenError::StaleRing => Error::Unavailable(why()),
        _ => Error::Corrupt(why()),
    }
}

fn binding(context: &str, key: &str) -> Vec<u8> {
    [context, "\0", key].concat().into()
}

#[async_trait]
impl<S: StorageService> StorageService for SealedStore<S> {
    async fn create(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
    ) -> Result<Version> {
        self.inner.create(context, key, &self.seal(context, key, value)?, expires).await
    }

    async fn read(&self, context: &str, key: &str) -> Result<Option<Record>> {
        let mut backoff = Backoff::default();
        loop {
            let Some(stored) = self.inner.read(context, key).await? else { return Ok(None) };
            let version = Some(stored.version);
            if let Some(record) = self.open(context, key, stored).await? {
                return Ok(Some(record));
            }
            // Absent must mean that `create` can succeed.
            match self.inner.delete(context, key, version).await {
                Err(Error::VersionMismatch) => backoff.wait().await?,
                outcome => return outcome.map(|_| None),
            }
        }
    }

    async fn update(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
        expected: Option<Version>,
    ) -> Result<Version> {
        self.inner.update(context, key, &self.seal(context, key, value)?, expires, expected).await
    }

    async fn delete(&self, context: &str, key: &str, expected: Option<Version>) -> Result<bool> {
        self.inner.delete(context, key, expected).await
    }

    async fn touch(&self, context: &str, key: &str, expires: Option<Timestamp>) -> Result<bool> {
        self.inner.touch(context, key, expires).await
    }

    async fn take(&self, context: &str, key: &str) -> Result<Option<Record>> {
        let Some(stored) = self.inner.take(context, key).await? else { return Ok(None) };
        self.open(context, key, stored).await
    }

    async fn keys(&self, context: &str, prefix: &str) -> Result<Vec<String>> {
        self.inner.keys(context, prefix).await
    }

    async fn touch_context(&self, context: &str, expires: Option<Timestamp>) -> Result<()> {
        self.inner.touch_context(context, expires).await
    }

    async fn delete_context(&self, context: &str) -> Result<()> {
        self.inner.delete_context(context).await
    }

    async fn reap(&self) -> Result<u64> {
        self.inner.reap().await
    }

    fn capabilities(&self) -> Capabilities {
        let inner = self.inner.capabilities();
        let room = inner.max_value_bytes.min(super::MAX_VALUE_BYTES);
        Capabilities { max_value_bytes: body_len(room), is_sealed: true, ..inner }
    }

    fn clock(&self) -> &Clock {
        self.inner.clock()
    }

    fn allow_overwrite(&self) {
        self.inner.allow_overwrite();
    }
}

impl<S: ServerStorage> ServerStorage for SealedStore<S> {}
