//! Accepting each id once.

use std::fmt;
use std::sync::Arc;

use crate::encoding::digest_key;
use crate::storage::eviction::refuse_eviction;
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

const CONTEXT: &str = crate::storage::contexts::REPLAY_MARKS;

/// Accepts each id once, across all nodes that share the store.
///
/// ```
/// use std::time::Duration;
/// use sealstore::{Error, StorageExt, backend::MemoryStore, state::ReplayCache};
///
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// let store = MemoryStore::new()?;
/// let until = store.now() + Duration::from_secs(300);
/// let replay = ReplayCache::new(store)?;
///
/// replay.check("https://issuer.example", "message-1", until).await?;
/// let again = replay.check("https://issuer.example", "message-1", until).await;
/// assert!(matches!(again, Err(Error::Replayed)));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct ReplayCache {
    store: Arc<dyn ServerStorage>,
}

impl ReplayCache {
    /// A cache in `store`, which must not evict.
    pub fn new(store: impl ServerStorage + 'static) -> Result<Self> {
        let store =
            refuse_eviction(store, "a replay cache", ", or use `ReplayCache::allow_eviction`")?;
        Ok(Self::allow_eviction(store))
    }

    /// A cache in a store that may evict. An id whose mark is evicted is accepted again.
    pub fn allow_eviction(store: impl ServerStorage + 'static) -> Self {
        Self { store: Arc::new(store) }
    }

    /// Marks `id` as used within `scope`, such as its issuer. Both may be of any length.
    ///
    /// `Ok` means that this is its first use. A repeat is [`Error::Replayed`], and any other
    /// error means that it could not be checked. Set `until` past the last moment at which any
    /// node would accept the message, allowing for their clocks.
    pub async fn check(&self, scope: &str, id: impl AsRef<[u8]>, until: Timestamp) -> Result<()> {
        let key = digest_key([scope.as_bytes(), id.as_ref()]);
        mark(&*self.store, &key, until).await
    }
}

/// Sets the mark `key`, or fails with [`Error::Replayed`] if it is there.
pub(crate) async fn mark(store: &dyn ServerStorage, key: &str, until: Timestamp) -> Result<()> {
    match store.create(CONTEXT, key, "", Some(until)).await {
        Err(Error::AlreadyExists) => Err(Error::Replayed),
        Err(error) => Err(error),
        // Tested afterwards, since a mark that expired on its way let every racer through.
        Ok(_) if until <= store.now() => {
            Err(Error::InvalidInput("a replay mark must expire in the future".into()))
        }
        Ok(_) => Ok(()),
    }
}

impl fmt::Debug for ReplayCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplayCache").finish_non_exhaustive()
    }
}
