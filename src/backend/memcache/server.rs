//! One memcached server: its address and its pool.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_memcached::Client;
use deadpool::managed::{self, Metrics, Object, Pool, PoolError, RecycleError, RecycleResult};
use futures_util::TryFutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::address::first_u64;
use super::items::Connection;
use super::settings::Settings;
use crate::backend::ConnectOptions;
use crate::backend::remote::Remote;
use crate::encoding::digest;
use crate::{Clock, Error, Result};

pub(super) struct Server {
    pool: Pool<Connector>,
    seed: u64,
}

pub(super) struct Connector {
    address: Arc<str>,
    remote: Remote,
    clock: Clock,
    /// As the newest connection found them.
    settings: Mutex<Settings>,
    /// Connections of an earlier generation are not used again.
    generation: AtomicU64,
}

impl Server {
    pub(super) fn new(host: &str, remote: Remote, options: &ConnectOptions) -> Result<Self> {
        let (name, port) = host.trim().split_once(':').unwrap_or((host.trim(), "11211"));
        let is_name = !name.is_empty()
            && name.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_".contains(&b));
        let (true, Ok(port)) = (is_name, port.parse::<u16>()) else {
            return Err(Error::Config(
                "a memcached URL is memcache://HOST:PORT[,HOST:PORT], with names or IPv4 addresses"
                    .into(),
            ));
        };
        let address: Arc<str> = format!("{}:{port}", name.to_ascii_lowercase()).into();
        let seed = first_u64(&digest([address.as_bytes()]));
        let (clock, settings, generation) = (options.clock.clone(), Mutex::default(), 0.into());
        let pool = Pool::builder(Connector { address, remote, clock, settings, generation });
        let pool = pool.max_size(options.max_connections as usize).build();
        Ok(Self { pool: pool.map_err(|error| Error::Config(error.to_string()))?, seed })
    }

    /// The finalizer of SplitMix64. Stored records depend on it, so it must never change.
    pub(super) fn score(&self, hash: u64) -> u64 {
        let mixed = hash ^ self.seed;
        let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    pub(super) fn settings(&self) -> Settings {
        *self.pool.manager().settings.lock()
    }

    pub(super) async fn connection(&self) -> Result<Object<Connector>> {
        self.pool.get().await.map_err(|error| match error {
            PoolError::Backend(error) => error,
            other => self.pool.manager().remote.unavailable(other),
        })
    }

    pub(super) fn call<T>(
        &self,
        operation: &'static str,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> impl Future<Output = Result<T>> {
        let (connector, start) = (self.pool.manager(), Instant::now());
        connector.remote.call(operation, self.with(work)).inspect_err(move |_| {
            if start.elapsed() >= connector.remote.timeout {
                connector.distrust_connections();
            }
        })
    }

    async fn with<T>(&self, work: impl AsyncFnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        let mut connection = self.connection().await?;
        let outcome = work(&mut connection).await;
        if connection.client.is_closed() {
            self.pool.manager().distrust_connections();
        }
        outcome
    }
}

impl Connector {
    async fn connect(&self) -> Result<Connection> {
        let (address, generation) = (&self.address, self.generation.load(Relaxed));
        let failed = |error| self.remote.unavailable(format_args!("{address}: {error}"));
        // Opened before the question, so that a restart in between leaves it dead, not misinformed.
        let mut client = Client::new(format!("tcp://{address}")).await.map_err(failed)?;
        let settings = Settings::ask(address).await.map_err(|error| {
            self.remote.unavailable(format_args!("{address}: `stats settings` failed: {error}"))
        })?;
        // A server with no room accepts a connection, and refuses it only in its first reply.
        client.version().await.map_err(failed)?;
        if !settings.has_cas {
            return Err(Error::Config(format!(
                "memcached at {address} has CAS off; start it without -C"
            )));
        }
        *self.settings.lock() = settings;
        Ok(Connection { client, settings, generation, clock: self.clock.clone() })
    }

    /// What ended one connection, such as a restart or a NAT, has probably ended the others. Each
    /// would fail one more call.
    fn distrust_connections(&self) {
        self.generation.fetch_add(1, Relaxed);
    }
}

impl managed::Manager for Connector {
    type Type = Connection;
    type Error = Error;

    async fn create(&self) -> Result<Connection> {
        // Boxed, or this rare and large future would be part of every call's.
        Box::pin(self.connect()).await
    }

    /// The driver closes a connection whose call was dropped, so none is ever out of step.
    async fn recycle(
        &self,
        connection: &mut Connection,
        metrics: &Metrics,
    ) -> RecycleResult<Error> {
        if connection.client.is_closed() || connection.generation != self.generation.load(Relaxed) {
            return Err(RecycleError::message("closed"));
        }
        if metrics.last_used() > Duration::from_secs(1) {
            // The other half of the call's time is left for a new connection.
            let ping = Box::pin(timeout(self.remote.timeout / 2, connection.client.version()));
            if !matches!(ping.await, Ok(Ok(_))) {
                self.distrust_connections();
                return Err(RecycleError::message("silent"));
            }
        }
        Ok(())
    }
}
