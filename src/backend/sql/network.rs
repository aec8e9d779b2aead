//! Connecting to a database server.

use sqlx::{Connection, Database};

use super::pool::pool_options;
use crate::Result;
use crate::backend::ConnectOptions;
use crate::backend::remote::Remote;

/// Tries one connection outside the pool, which would hide the cause behind its retries.
async fn connect<D: Database>(
    backend: &'static str,
    url: &str,
    options: &ConnectOptions,
) -> Result<sqlx::Pool<D>> {
    let mut target = super::url::parse(url)?;
    let settings = target.hosts.remove(0);
    let mut remote = Remote::new(backend, options);
    remote.connect_timeout = target.connect_timeout.unwrap_or(remote.connect_timeout);
    let trial = async { D::Connection::connect_with(&settings).await?.close().await };
    remote.connecting(async { trial.await.map_err(|error| remote.unavailable(error)) }).await?;
    Ok(pool_options(options).connect_lazy_with(settings))
}

#[cfg(feature = "postgres")]
pub(in crate::backend) async fn postgres(
    url: &str,
    options: &ConnectOptions,
) -> Result<sqlx::PgPool> {
    connect("postgres", url, options).await
}

#[cfg(feature = "mysql")]
pub(in crate::backend) async fn mysql(
    url: &str,
    options: &ConnectOptions,
) -> Result<sqlx::MySqlPool> {
    connect("mysql", url, options).await
}
