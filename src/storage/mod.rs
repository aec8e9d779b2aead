//! The [`StorageService`] trait, which every backend implements, and its types.

pub(crate) mod batch;
#[cfg(feature = "conformance")]
pub mod conformance;
pub(crate) mod contexts;
pub(crate) mod eviction;
mod ext;
pub(crate) mod feed;
mod shared;
mod types;

use async_trait::async_trait;

pub use ext::StorageExt;
pub(crate) use ext::{Backoff, probe, replace};
pub use types::{Capabilities, Record, Version};
pub(crate) use types::{Insight, UnknownKey, check_context, check_prefix, check_record, is_live};

use crate::{Clock, Result, Timestamp};

/// Records of text, each addressed by a context and a key, with an optional expiry and a version.
///
/// These rules hold on every backend, and every argument may come from an attacker:
///
/// - A context or key is 1 to 255 Unicode characters, compared byte for byte. NUL is refused
///   everywhere, values included. Contexts that start with `sealstore.` are the library's own.
/// - A record is gone from the millisecond of its expiry, whether or not it has been swept.
/// - Nothing is truncated. Input past a limit gets an error, and the record is unchanged.
/// - An outage is [`Error::Unavailable`](crate::Error::Unavailable), never "absent". A write that
///   fails that way may have taken effect, and is not retried.
///
/// [`StorageExt`] adds typed values, `put` and a read-modify-write loop. To write a backend,
/// implement this trait with the `async-trait` crate and run the suite that the `conformance`
/// feature exports.
#[async_trait]
pub trait StorageService: Send + Sync {
    /// Stores a new record. Of racing callers exactly one succeeds, and the others get
    /// [`Error::AlreadyExists`](crate::Error::AlreadyExists).
    async fn create(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
    ) -> Result<Version>;

    /// The record, if it is live.
    async fn read(&self, context: &str, key: &str) -> Result<Option<Record>>;

    /// Replaces a record's value and expiry. It never creates one.
    ///
    /// Fails with [`Error::NotFound`](crate::Error::NotFound) if there is no live record, and with
    /// [`Error::VersionMismatch`](crate::Error::VersionMismatch) if its version is not `expected`.
    async fn update(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
        expected: Option<Version>,
    ) -> Result<Version>;

    /// Removes a record, and says whether there was a live one.
    ///
    /// Fails with [`Error::VersionMismatch`](crate::Error::VersionMismatch) if its version is not
    /// `expected`.
    async fn delete(&self, context: &str, key: &str, expected: Option<Version>) -> Result<bool>;

    /// Changes a live record's expiry and nothing else, and says whether there was one.
    async fn touch(&self, context: &str, key: &str, expires: Option<Timestamp>) -> Result<bool>;

    /// Reads and removes a record. Of racing callers exactly one gets it.
    async fn take(&self, context: &str, key: &str) -> Result<Option<Record>>;

    /// The live keys of a context that start with the literal `prefix`, in byte order.
    async fn keys(&self, context: &str, prefix: &str) -> Result<Vec<String>>;

    /// Sets the expiry of every live record in a context, one record at a time.
    async fn touch_context(&self, context: &str, expires: Option<Timestamp>) -> Result<()>;

    /// Removes every record in a context. One that is created meanwhile may stay.
    async fn delete_context(&self, context: &str) -> Result<()>;

    /// Frees the space of expired records, and returns how many it removed.
    ///
    /// A backend whose server does that by itself returns 0.
    async fn reap(&self) -> Result<u64>;

    /// What this store can hold and what it guarantees.
    fn capabilities(&self) -> Capabilities;

    /// The clock by which records expire.
    fn clock(&self) -> &Clock;

    /// Lets this request replace state that the browser [withheld](crate::Error::Withheld), as a
    /// sign-in must. After this, a delete also removes state that was withheld or did not open.
    /// It does nothing on a server-side store.
    fn allow_overwrite(&self) {}

    /// What a browser's store can tell a session beyond its records.
    #[doc(hidden)]
    fn insight(&self) -> Insight {
        Insight::default()
    }
}

/// Marks a store that a client cannot read, roll back or discard.
///
/// Replay caches, tickets, revocations and lockouts require it, so a browser's store will not do:
///
/// ```compile_fail,E0277
/// fn wrong(cookies: sealstore::backend::ClientStore) {
///     sealstore::state::ReplayCache::new(cookies);
/// }
/// ```
pub trait ServerStorage: StorageService {}
