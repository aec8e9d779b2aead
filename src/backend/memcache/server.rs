//! One memcached server: its pool, and how it is set up.

use std::sync::Arc;
use std::time::Duration;

use async_memcached::Client;
use deadpool::managed::{self, Metrics, Object, Pool, PoolError, RecycleError, RecycleResult};
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::address::first_u64;
use super::items::{Connection, Settings};
use crate::backend::ConnectOptions;
use crate::backend::remote::Remote;
use crate::encoding::digest;
use crate::{Clock, Error, Result};

/// What memcached and our envelope add to a value, rounded up.
const ITEM_OVERHEAD: usize = 512;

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
        let settings =
            Mutex::new(Settings { evicts: true, max_value_bytes: (1 << 20) - ITEM_OVERHEAD });
        let pool =
            Pool::builder(Connector { address, remote, clock: options.clock.clone(), settings });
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

    pub(super) async fn with<T>(
        &self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let mut connection = self.connection().await?;
        let outcome = work(&mut connection).await;
        // The server has probably restarted, and each idle connection would fail one more call.
        if connection.client.is_closed() {
            _ = self.pool.retain(|_, _| false);
        }
        outcome
    }
}

impl Connector {
    async fn connect(&self) -> Result<Connection> {
        let (address, remote) = (self.address.clone(), self.remote);
        let failed =
            |error: &dyn std::fmt::Display| remote.unavailable(format_args!("{address}: {error}"));
        let client =
            Client::new(format!("tcp://{address}")).await.map_err(|error| failed(&error))?;
        let said = self.ask_settings().await.map_err(|error| failed(&error))?;
        let setting =
            |name: &str| said.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        if setting("cas_enabled") == Some("no") {
            return Err(Error::Config(format!(
                "memcached at {address} has CAS off; start it without -C"
            )));
        }
        let item_size: usize =
            setting("item_size_max").and_then(|size| size.parse().ok()).unwrap_or(1 << 20);
        let settings = Settings {
            evicts: setting("evictions") != Some("off"),
            max_value_bytes: item_size.saturating_sub(ITEM_OVERHEAD),
        };
        *self.settings.lock() = settings;
        Ok(Connection { client, settings, clock: self.clock.clone() })
    }

    /// The driver has no `stats settings`, so this one question is asked directly.
    async fn ask_settings(&self) -> std::io::Result<Vec<String>> {
        let mut stream = TcpStream::connect(&*self.address).await?;
        stream.write_all(b"stats settings\r\n").await?;
        let (mut lines, mut settings) = (BufReader::new(stream.take(65_536)).lines(), Vec::new());
        loop {
            let line = lines.next_line().await?.ok_or(std::io::ErrorKind::UnexpectedEof)?;
            match line.strip_prefix("STAT ") {
                Some(setting) => settings.push(setting.to_owned()),
                None => return Ok(settings),
            }
        }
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
        let idle = metrics.last_used() > Duration::from_secs(1);
        if connection.client.is_closed() || (idle && connection.client.version().await.is_err()) {
            return Err(RecycleError::message("closed"));
        }
        Ok(())
    }
}
