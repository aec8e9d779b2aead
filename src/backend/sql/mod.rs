//! SQLite, PostgreSQL, MySQL and MariaDB, on the table that Shibboleth's JDBC storage uses.
//!
//! [`connect`](super::connect) is the usual way in. This module adds the table's definition and
//! the use of an application's own pool.

mod catalogue;
mod dialect;
mod errors;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod jdbc;
mod lease;
mod locks;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod native;
#[cfg(any(feature = "postgres", feature = "mysql"))]
pub(super) mod network;
mod pool;
#[cfg(feature = "postgres")]
mod pooler;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod primary;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod query;
mod schema;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod server;
#[cfg(feature = "sqlite")]
pub(super) mod sqlite;
mod store;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod url;
mod watch;

use std::sync::{Arc, Weak};
use std::time::Duration;

pub use dialect::Dialect;
pub use pool::SqlPool;

use super::ConnectOptions;
use crate::task::Task;
use crate::{Result, ServerStorage, StorageService};

/// A store on an sqlx pool that the application already has.
///
/// The pool's connections must commit each statement. With sqlx's default of
/// `test_before_acquire`, every call costs a second round trip.
pub async fn open(
    pool: impl Into<SqlPool>,
    options: &ConnectOptions,
) -> Result<Arc<dyn ServerStorage>> {
    options.check()?;
    let pool = match pool.into() {
        #[cfg(feature = "postgres")]
        SqlPool { driver: pool::Pool::Postgres(own), watch: None } => {
            network::adopt(own, options).await?
        }
        #[cfg(feature = "mysql")]
        SqlPool { driver: pool::Pool::MySql(own), watch: None } => {
            network::adopt(own, options).await?
        }
        ready => ready,
    };
    let store = Arc::new(store::SqlStore::new(pool, options).await?);
    if !store.facts.has_expiry_index {
        // A sweep would read, and in MySQL lock, the whole table.
        tracing::warn!(
            table = options.table,
            "not sweeping, since the table has no index on `expires`"
        );
    } else if let Some(interval) = options.sweep_every {
        let weak = Arc::downgrade(&store);
        store.sweeper.get_or_init(|| Task::spawn(move || sweep(weak.clone(), interval)));
    }
    options.name(store)
}

async fn sweep(store: Weak<store::SqlStore>, interval: Duration) {
    loop {
        // Uneven, so that nodes which started together do not sweep together.
        tokio::time::sleep(interval.mul_f64(rand::random_range(0.8..1.2))).await;
        let Some(store) = store.upgrade() else { return };
        if let Err(error) = store.reap().await {
            tracing::warn!(%error, "could not sweep expired rows");
        }
    }
}
