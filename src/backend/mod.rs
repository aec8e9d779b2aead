//! The stores that implement [`StorageService`](crate::StorageService).
//!
//! [`connect`] picks a server-side store by URL. `docs/backends.md` compares them.

#[cfg(any(feature = "sqlite", feature = "postgres", feature = "mysql", feature = "redis"))]
mod certificates;
// Merging two tabs' records serves local storage alone.
#[cfg_attr(not(feature = "axum"), allow(dead_code))]
pub(crate) mod client;
mod connect;
#[cfg(any(feature = "memcache", feature = "redis"))]
mod envelope;
#[cfg(feature = "memcache")]
mod memcache;
mod memory;
mod named;
mod options;
mod query;
#[cfg(feature = "redis")]
mod redis;
#[cfg(any(
    feature = "sqlite",
    feature = "postgres",
    feature = "mysql",
    feature = "memcache",
    feature = "redis"
))]
mod remote;
mod sealed;
#[cfg(any(feature = "sqlite", feature = "postgres", feature = "mysql"))]
pub mod sql;
mod url;

pub use client::{ClientStore, LoadStatus, Usage};
pub use connect::connect;
pub use memory::{MemoryStore, MemoryStoreBuilder};
pub use named::for_app;
pub use options::ConnectOptions;
pub use sealed::SealedStore;

/// The most that any server-side store accepts in one value.
const MAX_VALUE_BYTES: usize = 8 << 20;
