//! Choosing a backend by URL. A URL may hold a password, so no message repeats one.

use std::sync::Arc;

use super::url::Url;
use super::{ConnectOptions, MemoryStore};
use crate::{Error, Result, ServerStorage};

/// Connects to the store that `url` names, with the default [`ConnectOptions`].
///
/// | URL | Feature |
/// |---|---|
/// | `memory:` | |
/// | `sqlite://PATH` | `sqlite` |
/// | `postgres://USER:PASSWORD@HOST[,HOST]/DB?sslmode=verify-full` | `postgres` |
/// | `mysql://USER:PASSWORD@HOST/DB?ssl-mode=verify_identity`, or `mariadb://` | `mysql` |
/// | `memcache://HOST:PORT[,HOST:PORT]` | `memcache` |
/// | `redis://HOST:PORT`, or `rediss://` for TLS | `redis` |
/// | `redis+cluster://HOST:PORT[,HOST:PORT]`, or `rediss+cluster://` | `redis` |
/// | `redis+sentinel://HOST:PORT[,HOST:PORT]/NAME`, or `rediss+sentinel://` | `redis` |
/// | `redis+unix://PATH`, or `unix://` | `redis` |
///
/// `valkey` may stand for `redis`, and a `jdbc:` URL for one of the SQL databases works too. The
/// scheme may be in either case, and surrounding quotes and a byte-order mark are ignored. A URL
/// is at most 4,096 bytes. If the Tokio runtime on which the store was connected is dropped, it
/// connects again on the one that next uses it. That call may fail.
pub async fn connect(url: &str) -> Result<Arc<dyn ServerStorage>> {
    ConnectOptions::new().connect(url).await
}

impl ConnectOptions {
    /// Connects as [`connect`] does.
    pub async fn connect(&self, url: &str) -> Result<Arc<dyn ServerStorage>> {
        self.check()?;
        let url = Url::parse(url)?;
        self.name(self.open(&url).await.map_err(|error| url.blame(error))?)
    }

    async fn open(&self, url: &Url<'_>) -> Result<Arc<dyn ServerStorage>> {
        let scheme = match &*url.scheme {
            "unix" => "redis+unix".into(),
            other => other.replacen("valkey", "redis", 1),
        };
        let feature = match &*scheme {
            "memory" if url.rest.trim_start_matches('/').is_empty() => {
                return Ok(Arc::new(MemoryStore::builder().clock(self.clock.clone()).build()?));
            }
            "sqlite" => "sqlite",
            "postgres" | "postgresql" => "postgres",
            "mysql" | "mariadb" => "mysql",
            "memcache" | "memcached" => "memcache",
            "redis" | "rediss" | "redis+cluster" | "rediss+cluster" | "redis+sentinel"
            | "rediss+sentinel" | "redis+unix" => "redis",
            _ => {
                return Err(Error::Config(
                    "a store's URL is memory:, or starts with sqlite://, postgres://, mysql://, \
                     memcache://, redis://, redis+cluster://, redis+sentinel:// or redis+unix://"
                        .into(),
                ));
            }
        };
        match feature {
            #[cfg(feature = "sqlite")]
            "sqlite" => {
                let url = format!("sqlite:{}", url.rest);
                super::sql::open(super::sql::sqlite::connect(&url, self).await?, self).await
            }
            #[cfg(feature = "postgres")]
            "postgres" => {
                let (rest, vouches) = url.without_vouching("assume_safe_pooler")?;
                let options = if vouches { &self.clone().assume_safe_pooler() } else { self };
                let pool = super::sql::network::postgres(&url.with_rest(&rest), options).await?;
                super::sql::open(pool, options).await
            }
            #[cfg(feature = "mysql")]
            "mysql" => {
                let url = &url.with_rest(url.rest);
                super::sql::open(super::sql::network::mysql(url, self).await?, self).await
            }
            #[cfg(feature = "memcache")]
            "memcache" => {
                let (rest, options) = self.for_cache(url)?;
                super::memcache::connect(&rest, &options).await
            }
            #[cfg(feature = "redis")]
            "redis" => {
                let (rest, options) = self.for_cache(url)?;
                super::redis::connect(&scheme, &rest, &options).await
            }
            off => {
                Err(Error::Config(format!("a `{scheme}:` URL needs sealstore's `{off}` feature")))
            }
        }
    }

    #[cfg(any(feature = "memcache", feature = "redis"))]
    fn for_cache(&self, url: &Url<'_>) -> Result<(String, Self)> {
        let (rest, vouches) = url.without_vouching("assume_no_eviction")?;
        Ok((rest, if vouches { self.clone().assume_no_eviction() } else { self.clone() }))
    }
}
