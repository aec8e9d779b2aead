//! Eviction that is turned on after start-up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use async_trait::async_trait;
use sealstore::backend::MemoryStore;
use sealstore::cluster::{Leases, Registry, SharedRing};
use sealstore::keyring::Secret;
use sealstore::state::{Lockout, Pairwise, ReplayCache, Revocations};
use sealstore::storage::Capabilities;
use sealstore::{Clock, Error, ManualClock, Result, ServerStorage, StorageService};

use crate::support::wrap::{Around, Call, Wrapped};
use crate::support::{HOUR, assert_err, memory};

#[derive(Clone)]
struct Switched(MemoryStore, Arc<AtomicBool>);

#[async_trait]
impl Around for Switched {
    async fn around<'a, T: Send>(&'a self, call: Call<'a, T>) -> Result<T> {
        call(Arc::new(self.0.clone())).await
    }
    fn capabilities(&self) -> Capabilities {
        let mut capabilities = self.0.capabilities();
        capabilities.may_evict = self.1.load(SeqCst);
        capabilities
    }
    fn clock(&self) -> &Clock {
        self.0.clock()
    }
}

impl ServerStorage for Wrapped<Switched> {}

#[tokio::test]
async fn whatever_refuses_eviction_at_start_up_stops_while_it_is_on() {
    let (time, evicts) = (ManualClock::new(), Arc::new(AtomicBool::new(false)));
    let (store, until) = (|| Wrapped(Switched(memory(&time), evicts.clone())), time.now() + HOUR);
    let (replay, lockout) = (ReplayCache::new(store()).unwrap(), Lockout::new(store()).unwrap());
    let (leases, registry) = (Leases::new(store()).unwrap(), Registry::new(store()).unwrap());
    let pairwise = Pairwise::on_server(store()).unwrap();
    let ring = SharedRing::new(store(), [Secret::generate().unwrap()]).unwrap();
    let list = Revocations::builder(store()).ask_every_time().start().await.unwrap();
    let lenient = ReplayCache::allow_eviction(store());
    let lenient_list = Revocations::builder(store()).allow_eviction().start().await.unwrap();

    for (on, id) in [(true, "first"), (false, "second")] {
        evicts.store(on, SeqCst);
        for outcome in [
            replay.check("s", id, until).await,
            lockout.attempt(id).await.map(drop),
            leases.acquire(id, "me", HOUR).await.map(drop),
            registry.members().await.map(drop),
            pairwise.id(id, "service").await.map(drop),
            ring.sealer().await.map(drop),
            list.refresh().await,
        ] {
            match on {
                true => assert_err!(outcome, Error::Unavailable(why) if why.contains("noeviction")),
                false => outcome.unwrap(),
            }
        }
        lenient.check("s", id, until).await.unwrap();
        lenient_list.refresh().await.unwrap();
    }
}
