//! Stores that stand between a test and a real one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use sealstore::backend::MemoryStore;
use sealstore::storage::{Capabilities, Record, Version};
use sealstore::web::ClientLayer;
use sealstore::{Clock, Error, Result, ServerStorage, StorageService, Timestamp};

use super::jar::Jar;

pub type Call<'a, T> =
    Box<dyn FnOnce(Arc<dyn StorageService>) -> BoxFuture<'a, Result<T>> + Send + 'a>;

/// Runs around every operation, and chooses the store that it goes to.
#[async_trait]
pub trait Around: Send + Sync {
    async fn around<'a, T: Send>(&'a self, call: Call<'a, T>) -> Result<T>;
    fn capabilities(&self) -> Capabilities;
    fn clock(&self) -> &Clock;
}

#[derive(Clone)]
pub struct Wrapped<A>(pub A);

macro_rules! pass {
    ($self:ident.$name:ident($($argument:expr),*)) => {
        $self.0.around(Box::new(move |s| Box::pin(async move { s.$name($($argument),*).await }))).await
    };
}

#[async_trait]
impl<A: Around> StorageService for Wrapped<A> {
    async fn create(&self, c: &str, k: &str, v: &str, e: Option<Timestamp>) -> Result<Version> {
        pass!(self.create(c, k, v, e))
    }
    async fn read(&self, c: &str, k: &str) -> Result<Option<Record>> {
        pass!(self.read(c, k))
    }
    async fn update(
        &self,
        c: &str,
        k: &str,
        v: &str,
        e: Option<Timestamp>,
        x: Option<Version>,
    ) -> Result<Version> {
        pass!(self.update(c, k, v, e, x))
    }
    async fn delete(&self, c: &str, k: &str, x: Option<Version>) -> Result<bool> {
        pass!(self.delete(c, k, x))
    }
    async fn touch(&self, c: &str, k: &str, e: Option<Timestamp>) -> Result<bool> {
        pass!(self.touch(c, k, e))
    }
    async fn take(&self, c: &str, k: &str) -> Result<Option<Record>> {
        pass!(self.take(c, k))
    }
    async fn keys(&self, c: &str, p: &str) -> Result<Vec<String>> {
        pass!(self.keys(c, p))
    }
    async fn touch_context(&self, c: &str, e: Option<Timestamp>) -> Result<()> {
        pass!(self.touch_context(c, e))
    }
    async fn delete_context(&self, c: &str) -> Result<()> {
        pass!(self.delete_context(c))
    }
    async fn reap(&self) -> Result<u64> {
        pass!(self.reap())
    }
    fn capabilities(&self) -> Capabilities {
        self.0.capabilities()
    }
    fn clock(&self) -> &Clock {
        self.0.clock()
    }
}

/// Makes every operation a request of its own, through sealing and cookies.
pub struct RoundTrip {
    layer: ClientLayer,
    jar: tokio::sync::Mutex<Jar>,
    sample: sealstore::backend::ClientStore,
}

pub fn round_trip(layer: ClientLayer) -> Wrapped<RoundTrip> {
    let sample = Jar::default().open(&layer).store("s").unwrap();
    Wrapped(RoundTrip { layer, jar: Default::default(), sample })
}

#[async_trait]
impl Around for RoundTrip {
    async fn around<'a, T: Send>(&'a self, call: Call<'a, T>) -> Result<T> {
        let mut jar = self.jar.lock().await;
        let browser = jar.open(&self.layer);
        let outcome = call(Arc::new(browser.store("s")?)).await;
        jar.save(&browser);
        outcome
    }
    fn capabilities(&self) -> Capabilities {
        self.sample.capabilities()
    }
    fn clock(&self) -> &Clock {
        self.sample.clock()
    }
}

/// One node's link to a store: it counts calls, and can be cut.
#[derive(Clone)]
pub struct Link {
    store: MemoryStore,
    down: Arc<AtomicBool>,
    calls: Arc<AtomicUsize>,
    /// The number of a call that takes effect, and then fails.
    unanswered: Arc<AtomicUsize>,
    /// Runs with the number of each call, just before that reaches the store.
    pub before: Arc<dyn Fn(usize) + Send + Sync>,
    pub clock: Clock,
    pub may_evict: bool,
}

pub fn link(store: &MemoryStore) -> Wrapped<Link> {
    let (down, calls, clock) = (Arc::default(), Arc::default(), store.clock().clone());
    Wrapped(Link {
        store: store.clone(),
        down,
        calls,
        unanswered: Arc::new(usize::MAX.into()),
        before: Arc::new(drop),
        clock,
        may_evict: false,
    })
}

impl Wrapped<Link> {
    pub fn set_down(&self, down: bool) {
        self.0.down.store(down, SeqCst);
    }

    /// Loses the answer to one call, counted from 0 from now on.
    pub fn lose_answer(&self, number: usize) {
        self.calls();
        self.0.unanswered.store(number, SeqCst);
    }

    /// The calls since this was last asked.
    pub fn calls(&self) -> usize {
        self.0.calls.swap(0, SeqCst)
    }
}

#[async_trait]
impl Around for Link {
    async fn around<'a, T: Send>(&'a self, call: Call<'a, T>) -> Result<T> {
        let number = self.calls.fetch_add(1, SeqCst);
        // As a real store does, it lets other tasks get in between two calls.
        tokio::task::yield_now().await;
        (self.before)(number);
        if self.down.load(SeqCst) {
            return Err(Error::Unavailable("the link is cut".into()));
        }
        let answer = call(Arc::new(self.store.clone())).await;
        if self.unanswered.compare_exchange(number, usize::MAX, SeqCst, SeqCst).is_ok() {
            return Err(Error::Unavailable("the answer was lost".into()));
        }
        answer
    }
    fn capabilities(&self) -> Capabilities {
        let mut capabilities = self.store.capabilities();
        capabilities.may_evict = self.may_evict;
        capabilities
    }
    fn clock(&self) -> &Clock {
        &self.clock
    }
}

impl ServerStorage for Wrapped<Link> {}
