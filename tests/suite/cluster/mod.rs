//! The registry, leases and the shared ring, on the memory store and simulated time.

mod jobs;
mod leases;
mod notices;
mod registry;
mod revoked;
mod ring;

use sealstore::backend::MemoryStore;
use sealstore::cluster::SharedRing;
use sealstore::{Clock, ServerStorage};

pub const ROOT: &str = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";
pub const NEW_ROOT: &str = "AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=";

/// A store whose clock follows Tokio's, which a paused test moves by sleeping.
pub fn store() -> MemoryStore {
    let (start, began, runtime) =
        (Clock::system().now(), tokio::time::Instant::now(), tokio::runtime::Handle::current());
    let clock = Clock::from_fn(move || {
        let _in_runtime = runtime.enter();
        start + began.elapsed()
    });
    MemoryStore::builder().clock(clock).sweep_every(crate::support::DAY).build().unwrap()
}

pub fn shared(store: impl ServerStorage + 'static, roots: &[&str]) -> SharedRing {
    SharedRing::new(store, roots.iter().map(|root| root.parse().unwrap())).unwrap()
}
