//! The settings that the backends read when they connect.

use std::sync::Arc;
use std::time::Duration;

use super::named::for_app;
use crate::app::App;
use crate::background::check_interval;
use crate::{Clock, Error, Result, ServerStorage};

/// Settings for [`connect`](super::connect()). A backend ignores those of other backends, so that
/// the URL alone can differ between deployments.
///
/// ```
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// let options = sealstore::backend::ConnectOptions::new().create_table();
/// let store = options.connect("memory:").await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ConnectOptions {
    app: Option<String>,
    pub(super) clock: Clock,
    pub(super) timeout: Option<Duration>,
    pub(super) connect_timeout: Duration,
    pub(super) max_connections: u32,
    pub(super) table: String,
    pub(super) create_table: bool,
    pub(super) sweep_every: Option<Duration>,
    pub(super) indexed: Vec<String>,
    pub(super) index_all: bool,
    pub(super) replicas: u32,
    pub(super) assume_no_eviction: bool,
    pub(super) assume_safe_pooler: bool,
}

impl Default for ConnectOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl ConnectOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self {
            app: None,
            clock: Clock::system(),
            timeout: None,
            connect_timeout: Duration::from_secs(5),
            max_connections: 16,
            table: "StorageRecords".into(),
            create_table: false,
            sweep_every: Some(Duration::from_secs(300)),
            indexed: Vec::new(),
            index_all: false,
            replicas: 0,
            assume_no_eviction: false,
            assume_safe_pooler: false,
        }
    }

    /// Keeps all records apart from those of other applications in the same store.
    ///
    /// Give the [sealer](crate::Sealer::for_app) the same name, whose form is described there. A
    /// [`SharedRing`](crate::cluster::SharedRing) in this store does that for you. Records that
    /// were written with no name are out of sight.
    pub fn for_app(mut self, name: impl Into<String>) -> Self {
        self.app = Some(name.into());
        self
    }

    /// Uses `clock` in place of the system's.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.clock = clock;
        self
    }

    /// How long a call may take, including its wait for a connection. The default is 500 ms, and
    /// 5 seconds for SQLite, whose writers queue for the disk.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// How long connecting may take. The default is 5 seconds.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// SQL and memcached: the size of each server's pool, from 1 to 1,024. The default is 16.
    pub fn max_connections(mut self, connections: u32) -> Self {
        self.max_connections = connections;
        self
    }

    /// SQL: the table, optionally after a schema and a dot. The default is `StorageRecords`.
    pub fn table(mut self, name: impl Into<String>) -> Self {
        self.table = name.into();
        self
    }

    /// SQL: creates the table and its expiry index if they are missing, and a SQLite file too.
    pub fn create_table(mut self) -> Self {
        self.create_table = true;
        self
    }

    /// SQL: how often this process sweeps expired rows. The default is every 5 minutes.
    pub fn sweep_every(mut self, interval: Duration) -> Self {
        self.sweep_every = Some(interval);
        self
    }

    /// SQL: leaves sweeping to whoever calls `reap`, such as a cluster's leader.
    pub fn never_sweep(mut self) -> Self {
        self.sweep_every = None;
        self
    }

    /// memcached: keeps an index of this context's keys, which `keys` and `touch_context` need.
    /// Every node that writes to the context must ask for it.
    pub fn index_context(mut self, context: impl Into<String>) -> Self {
        self.indexed.push(context.into());
        self
    }

    /// memcached: indexes every context but the library's own.
    pub fn index_all_contexts(mut self) -> Self {
        self.index_all = true;
        self
    }

    /// Redis: acknowledges a write only once this many replicas have it.
    pub fn wait_for_replicas(mut self, replicas: u32) -> Self {
        self.replicas = replicas;
        self
    }

    /// Redis and memcached: vouches that a server which hides its settings does not evict.
    ///
    /// Some managed services refuse the question, and such a server otherwise counts as evicting.
    /// One that says that it evicts is still believed. In a URL, add `?assume_no_eviction=true`.
    pub fn assume_no_eviction(mut self) -> Self {
        self.assume_no_eviction = true;
        self
    }

    /// PostgreSQL: vouches that a pooler which shares sessions keeps each client's prepared
    /// statements apart. Only PgBouncer can be seen to do so, and others are otherwise refused.
    ///
    /// If it does not, a call can run another client's statement. In a URL, add
    /// `?assume_safe_pooler=true`.
    pub fn assume_safe_pooler(mut self) -> Self {
        self.assume_safe_pooler = true;
        self
    }

    /// Gives `store` the application's name, if there is one.
    pub(super) fn name(&self, store: Arc<dyn ServerStorage>) -> Result<Arc<dyn ServerStorage>> {
        match &self.app {
            Some(name) => for_app(store, name),
            None => Ok(store),
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        self.app.as_deref().map(App::new).transpose()?;
        check_interval("connect timeout", self.connect_timeout)?;
        self.timeout.map(|timeout| check_interval("timeout", timeout)).transpose()?;
        self.sweep_every.map(|interval| check_interval("sweep", interval)).transpose()?;
        if !(1..=1024).contains(&self.max_connections) {
            return Err(Error::Config("a pool holds 1 to 1,024 connections".into()));
        }
        Ok(())
    }
}
