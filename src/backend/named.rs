//! One application's share of a server-side store.

use std::sync::Arc;

use async_trait::async_trait;

use crate::app::App;
use crate::encoding::digest_key;
use crate::storage::{Capabilities, Record, Version, check_context};
use crate::{Clock, Error, Result, ServerStorage, StorageService, Timestamp};

/// Among the library's own contexts, so that no unnamed application has one like it.
const PREFIX: &str = "sealstore.app:";
/// The most bytes of a context that are kept as they are. With the prefix and the longest name,
/// that is within the 255 characters of any store.
const MAX_PLAIN: usize = 200;

/// The records of the application `name` in `store`, apart from those of any other.
///
/// This is [`ConnectOptions::for_app`](super::ConnectOptions::for_app) for a store that you have
/// already. It fails if that store has another name. Put any [`SealedStore`](super::SealedStore)
/// around the result, as with `connect`. The other order is refused.
///
/// ```
/// use sealstore::backend::{MemoryStore, for_app};
/// use sealstore::{StorageExt, StorageService};
///
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// let store = MemoryStore::new()?;
/// let (forum, admin) = (for_app(store.clone(), "forum")?, for_app(store, "admin")?);
///
/// forum.put("roles", "root", "moderator", None).await?;
/// assert!(admin.read("roles", "root").await?.is_none());
/// # Ok(()) }
/// ```
pub fn for_app(store: impl ServerStorage + 'static, name: &str) -> Result<Arc<dyn ServerStorage>> {
    let (app, earlier) = (App::new(name)?, store.capabilities().app);
    app.check_against("store", earlier)?;
    if earlier.is_none() && store.capabilities().is_sealed {
        return Err(Error::Config(
            "name the store first, and put the `SealedStore` around that".into(),
        ));
    }
    Ok(if earlier.is_some() { Arc::new(store) } else { Arc::new(Named { inner: store, app }) })
}

/// A context as it reaches a backend, less any application's name.
#[cfg(feature = "memcache")]
pub(super) enum Given<'a> {
    Plain(&'a str),
    Digest(&'a str),
}

#[cfg(feature = "memcache")]
impl<'a> Given<'a> {
    pub(super) fn of(stored: &'a str) -> Self {
        let named = stored.strip_prefix(PREFIX);
        match named.and_then(|rest| Some(rest.split_at(rest.find([':', '#'])? + 1))) {
            Some((name, digest)) if name.ends_with('#') => Self::Digest(digest),
            Some((_, context)) => Self::Plain(context),
            None => Self::Plain(stored),
        }
    }

    pub(super) fn is(&self, context: &str) -> bool {
        match *self {
            Self::Plain(given) => given == context,
            Self::Digest(digest) => digest == digest_key([context]),
        }
    }

    /// None of the library's contexts is long enough to become a digest.
    pub(super) fn is_the_librarys(&self) -> bool {
        matches!(self, Self::Plain(context) if context.starts_with("sealstore."))
    }
}

struct Named<S> {
    inner: S,
    app: App,
}

impl<S> Named<S> {
    fn stored(&self, context: &str) -> Result<String> {
        // The store would take a bad context for good once it has a prefix, or is a digest.
        check_context(context)?;
        Ok(if context.len() <= MAX_PLAIN {
            [PREFIX, self.app.as_str(), ":", context].concat()
        } else {
            [PREFIX, self.app.as_str(), "#", &digest_key([context])].concat()
        })
    }
}

#[async_trait]
impl<S: ServerStorage> StorageService for Named<S> {
    async fn create(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
    ) -> Result<Version> {
        self.inner.create(&self.stored(context)?, key, value, expires).await
    }

    async fn read(&self, context: &str, key: &str) -> Result<Option<Record>> {
        self.inner.read(&self.stored(context)?, key).await
    }

    async fn update(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
        expected: Option<Version>,
    ) -> Result<Version> {
        self.inner.update(&self.stored(context)?, key, value, expires, expected).await
    }

    async fn delete(&self, context: &str, key: &str, expected: Option<Version>) -> Result<bool> {
        self.inner.delete(&self.stored(context)?, key, expected).await
    }

    async fn touch(&self, context: &str, key: &str, expires: Option<Timestamp>) -> Result<bool> {
        self.inner.touch(&self.stored(context)?, key, expires).await
    }

    async fn take(&self, context: &str, key: &str) -> Result<Option<Record>> {
        self.inner.take(&self.stored(context)?, key).await
    }

    async fn keys(&self, context: &str, prefix: &str) -> Result<Vec<String>> {
        self.inner.keys(&self.stored(context)?, prefix).await
    }

    async fn touch_context(&self, context: &str, expires: Option<Timestamp>) -> Result<()> {
        self.inner.touch_context(&self.stored(context)?, expires).await
    }

    async fn delete_context(&self, context: &str) -> Result<()> {
        self.inner.delete_context(&self.stored(context)?).await
    }

    async fn reap(&self) -> Result<u64> {
        self.inner.reap().await
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities { app: Some(self.app), ..self.inner.capabilities() }
    }

    fn clock(&self) -> &Clock {
        self.inner.clock()
    }
}

impl<S: ServerStorage> ServerStorage for Named<S> {}
