//! One node's link to a store that is far away, has few connections, and may fail.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use sealstore::backend::MemoryStore;
use sealstore::storage::Capabilities;
use sealstore::{Clock, Error, Result, ServerStorage, StorageService};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use crate::support::wrap::{Around, Call, Wrapped};
use crate::support::{DAY, SECOND};

const CONNECTIONS: usize = 64;

tokio::task_local! {
    static OWN_CALLS: Arc<Mutex<usize>>;
}

/// The calls that `work` makes itself, and not through a background task.
pub async fn calls_in(work: impl Future) -> usize {
    let calls = Arc::new(Mutex::new(0));
    OWN_CALLS.scope(calls.clone(), work).await;
    *calls.lock()
}

/// A clock that follows Tokio's, and is ahead by what `lead` holds.
pub fn clock(lead: Arc<Mutex<Duration>>) -> Clock {
    let start = Clock::system().now();
    let began = Instant::now();
    let runtime = tokio::runtime::Handle::current();
    Clock::from_fn(move || {
        let _in_runtime = runtime.enter();
        start + began.elapsed() + *lead.lock()
    })
}

pub fn memory(clock: Clock) -> MemoryStore {
    MemoryStore::builder().clock(clock).sweep_every(DAY).build().unwrap()
}

pub struct Conditions {
    pub round_trip: Duration,
    /// Half of these calls fail before the store has them, and half lose only their answer.
    pub failing: f64,
    pub down_until: Instant,
    /// How many more calls get through before an outage of a second.
    pub blip_after: Option<usize>,
    pub calls: usize,
    pub rng: StdRng,
}

#[derive(Clone)]
pub struct Far {
    store: MemoryStore,
    connections: Arc<Semaphore>,
    pub conditions: Arc<Mutex<Conditions>>,
}

pub type Link = Wrapped<Far>;

pub fn link(store: &MemoryStore, round_trip: Duration) -> Link {
    let conditions = Conditions {
        round_trip,
        failing: 0.0,
        down_until: Instant::now(),
        blip_after: None,
        calls: 0,
        rng: StdRng::seed_from_u64(0),
    };
    Wrapped(Far {
        store: store.clone(),
        connections: Arc::new(Semaphore::new(CONNECTIONS)),
        conditions: Arc::new(Mutex::new(conditions)),
    })
}

impl Link {
    pub fn set(&self, change: impl FnOnce(&mut Conditions)) {
        change(&mut self.0.conditions.lock());
    }

    pub fn cut_for(&self, time: Duration) {
        self.set(|it| it.down_until = Instant::now() + time);
    }

    /// The calls since this was last asked.
    pub fn take_calls(&self) -> usize {
        std::mem::take(&mut self.0.conditions.lock().calls)
    }
}

impl Far {
    async fn travel(&self) -> Result<()> {
        let (time, fails) = {
            let conditions = &mut *self.conditions.lock();
            let time = conditions.round_trip.mul_f64(conditions.rng.random_range(0.45..0.55));
            let is_down = Instant::now() < conditions.down_until;
            (time, is_down || conditions.rng.random_bool(conditions.failing / 2.0))
        };
        match time.is_zero() {
            true => tokio::task::yield_now().await,
            false => sleep(time).await,
        }
        if fails { Err(Error::Unavailable("the link has failed".into())) } else { Ok(()) }
    }

    fn count_call(&self) {
        _ = OWN_CALLS.try_with(|calls| *calls.lock() += 1);
        let conditions = &mut *self.conditions.lock();
        conditions.calls += 1;
        if conditions.blip_after == Some(0) {
            conditions.down_until = Instant::now() + SECOND;
        }
        conditions.blip_after = conditions.blip_after.and_then(|left| left.checked_sub(1));
    }
}

#[async_trait]
impl Around for Far {
    async fn around<'a, T: Send>(&'a self, call: Call<'a, T>) -> Result<T> {
        self.count_call();
        let no_connection = |_| Error::Unavailable("no connection was free".into());
        let connection = timeout(SECOND * 2, self.connections.acquire());
        let _connection = connection.await.map_err(no_connection)?;
        self.travel().await?;
        let outcome = call(Arc::new(self.store.clone())).await;
        self.travel().await.and(outcome)
    }

    fn capabilities(&self) -> Capabilities {
        self.store.capabilities()
    }

    fn clock(&self) -> &Clock {
        self.store.clock()
    }
}

impl ServerStorage for Link {}
