//! Keeping what must not be lost out of a store that may evict.

use std::sync::Arc;

use async_trait::async_trait;

use super::{Capabilities, Record, ServerStorage, StorageService, Version};
use crate::{Clock, Error, Result, Timestamp};

/// Refuses a store that may evict, for `user`, which a lost record would make unsafe. An operator
/// can turn eviction on later, so the result goes on checking.
pub(crate) fn refuse_eviction(
    store: impl ServerStorage + 'static,
    user: &'static str,
    opt_in: &'static str,
) -> Result<Arc<dyn ServerStorage>> {
    let watched = Watched { store, user, opt_in };
    watched.objection().map_or(Ok(()), |why| Err(Error::Config(why)))?;
    Ok(Arc::new(watched))
}

struct Watched<S> {
    store: S,
    user: &'static str,
    opt_in: &'static str,
}

impl<S: StorageService> Watched<S> {
    fn objection(&self) -> Option<String> {
        let (Self { user, opt_in, .. }, capabilities) = (self, self.store.capabilities());
        capabilities.may_evict.then(|| match capabilities.unasked {
            Some(why) => format!(
                "{user} must not lose records, and it is not known whether this store evicts \
                 them: {why}"
            ),
            None => format!(
                "{user} must not lose records, and this store may evict them; turn eviction off \
                 (memcached -M, or Redis maxmemory-policy noeviction){opt_in}"
            ),
        })
    }

    /// Checked after the call, since a backend learns of a change only by talking to its server.
    fn trust<T>(&self, outcome: Result<T>) -> Result<T> {
        match (&outcome, self.objection()) {
            (Ok(_) | Err(Error::NotFound), Some(why)) => Err(Error::Unavailable(why)),
            _ => outcome,
        }
    }
}

#[async_trait]
impl<S: StorageService> StorageService for Watched<S> {
    async fn create(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
    ) -> Result<Version> {
        self.trust(self.store.create(context, key, value, expires).await)
    }

    async fn read(&self, context: &str, key: &str) -> Result<Option<Record>> {
        self.trust(self.store.read(context, key).await)
    }

    async fn update(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
        expected: Option<Version>,
    ) -> Result<Version> {
        self.trust(self.store.update(context, key, value, expires, expected).await)
    }

    async fn delete(&self, context: &str, key: &str, expected: Option<Version>) -> Result<bool> {
        self.trust(self.store.delete(context, key, expected).await)
    }

    async fn touch(&self, context: &str, key: &str, expires: Option<Timestamp>) -> Result<bool> {
        self.trust(self.store.touch(context, key, expires).await)
    }

    async fn take(&self, context: &str, key: &str) -> Result<Option<Record>> {
        self.trust(self.store.take(context, key).await)
    }

    async fn keys(&self, context: &str, prefix: &str) -> Result<Vec<String>> {
        self.trust(self.store.keys(context, prefix).await)
    }

    async fn touch_context(&self, context: &str, expires: Option<Timestamp>) -> Result<()> {
        self.store.touch_context(context, expires).await
    }

    async fn delete_context(&self, context: &str) -> Result<()> {
        self.store.delete_context(context).await
    }

    async fn reap(&self) -> Result<u64> {
        self.store.reap().await
    }

    fn capabilities(&self) -> Capabilities {
        self.store.capabilities()
    }

    fn clock(&self) -> &Clock {
        self.store.clock()
    }
}

impl<S: ServerStorage> ServerStorage for Watched<S> {}
