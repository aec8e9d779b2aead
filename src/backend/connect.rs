//! Choosing a backend by URL. A URL may hold a password, so no message repeats one.

use std::sync::Arc;

use super::{ConnectOptions, MemoryStore};
use crate::{Error, Result, ServerStorage};

const MAX_URL: usize = 4096;

/// Connects to the store that `url` names, with the default [`ConnectOptions`].
///
/// | URL | Feature |
/// |---|---|
/// | `memory:` | |
/// | `sqlite://PATH` | `sqlite` |
/// | `postgres://USER:PASSWORD@HOST/DB?sslmode=verify-full` | `postgres` |
/// | `mysql://USER:PASSWORD@HOST/DB?ssl-mode=verify_identity`, or `mariadb://` | `mysql` |
/// | `memcache://HOST:PORT[,HOST:PORT]` | `memcache` |
/// | `redis://HOST:PORT`, or `rediss://` for TLS | `redis` |
/// | `redis+cluster://HOST:PORT[,HOST:PORT]`, or `rediss+cluster://` | `redis` |
///
/// A `jdbc:` URL for one of the SQL databases works too. The store belongs to the Tokio runtime
/// on which it was connected.
pub async fn connect(url: &str) -> Result<Arc<dyn ServerStorage>> {
    ConnectOptions::new().connect(url).await
}

impl ConnectOptions {
    /// Connects as [`connect`] does.
    pub async fn connect(&self, url: &str) -> Result<Arc<dyn ServerStorage>> {
        self.check()?;
        self.name(self.open(url).await?)
    }

    async fn open(&self, url: &str) -> Result<Arc<dyn ServerStorage>> {
        Error::check_size("the store's URL", url.len(), MAX_URL)?;
        let url = url.trim();
        let bare = url.strip_prefix("jdbc:").unwrap_or(url);
        let (scheme, rest) = bare.split_once(':').unwrap_or_default();
        let feature = match scheme {
            "memory" if rest.trim_start_matches('/').is_empty() => {
                return Ok(Arc::new(MemoryStore::builder().clock(self.clock.clone()).build()?));
            }
            "sqlite" => "sqlite",
            "postgres" | "postgresql" => "postgres",
            "mysql" | "mariadb" => "mysql",
            "memcache" | "memcached" => "memcache",
            "redis" | "rediss" | "redis+cluster" | "rediss+cluster" => "redis",
            _ => {
                return Err(Error::Config(
                    "a store's URL is memory:, or starts with sqlite://, postgres://, mysql://, \
                     memcache://, redis:// or redis+cluster://"
                        .into(),
                ));
            }
        };
        match feature {
            #[cfg(feature = "sqlite")]
            "sqlite" => {
                super::sql::open(super::sql::sqlite::connect(bare, self).await?, self).await
            }
            #[cfg(feature = "postgres")]
            "postgres" => {
                super::sql::open(super::sql::network::postgres(url, self).await?, self).await
            }
            #[cfg(feature = "mysql")]
            "mysql" => super::sql::open(super::sql::network::mysql(url, self).await?, self).await,
            #[cfg(feature = "memcache")]
            "memcache" => super::memcache::connect(rest, self).await,
            #[cfg(feature = "redis")]
            "redis" => super::redis::connect(scheme, rest, self).await,
            off => {
                Err(Error::Config(format!("a `{scheme}:` URL needs sealstore's `{off}` feature")))
            }
        }
    }
}
