//! Making a pool to a database server, or taking over an application's.

use std::sync::Arc;

use sqlx::{Connection, Pool};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::Dialect;
use super::dialect::Table;
use super::errors::describe;
use super::pool::{SqlPool, pool_options};
use super::primary::{self, Follower};
use super::server::{Server, Settings, Sharing};
use super::watch::Watch;
use crate::backend::ConnectOptions;
use crate::backend::remote::Remote;
use crate::task::Task;
use crate::{Error, Result};

#[cfg(feature = "postgres")]
pub(in crate::backend) async fn postgres(url: &str, options: &ConnectOptions) -> Result<SqlPool> {
    connect::<sqlx::Postgres>(url, options).await
}

#[cfg(feature = "mysql")]
pub(in crate::backend) async fn mysql(url: &str, options: &ConnectOptions) -> Result<SqlPool> {
    connect::<sqlx::MySql>(url, options).await
}

async fn connect<D: Server>(url: &str, options: &ConnectOptions) -> Result<SqlPool>
where
    SqlPool: From<Pool<D>>,
{
    let target = super::url::parse(url)?;
    let hosts: Vec<_> = target.hosts.into_iter().map(D::adjust).collect();
    let mut remote = Remote::new(D::BACKEND, options);
    remote.connect_timeout = target.connect_timeout.unwrap_or(remote.connect_timeout);
    let found = primary::find::<D>(&hosts, 0, remote).await;
    let (current, mut connection) = found.map_err(|error| hint_at_plus(error, url))?;
    let began = Instant::now();
    remote.connecting(async { Ok(connection.ping().await) }).await?.ok();
    // It leaves a call the time to make another connection.
    let ping_limit = (remote.timeout / 10 + began.elapsed() * 3).min(remote.timeout / 2);
    let sharing = remote.connecting(async {
        D::check_login(&mut connection).await;
        let sharing = check_sharing::<D>(&mut connection, &hosts[current], remote, options).await;
        _ = connection.close().await;
        sharing
    });
    let mut pool = pool_options::<D>(options, ping_limit);
    // On a shared session the setting would pass to other clients.
    if sharing.await? == Sharing::None {
        pool = pool.after_connect(move |connection, _| {
            Box::pin(async move {
                match D::ask(connection, D::limit_lock_waits(remote.timeout)).await {
                    // A server that only speaks the protocol may not know the setting.
                    Ok(_) | Err(sqlx::Error::Database(_)) => Ok(()),
                    Err(error) => Err(error),
                }
            })
        });
    }
    watched(pool.connect_lazy_with(hosts[current].clone()), hosts, current, remote, options)
}

fn hint_at_plus(error: Error, url: &str) -> Error {
    // PostgreSQL's code for a wrong password, and MySQL's.
    let is_refusal = |why: &str| why.contains("error 28P01") || why.contains("error 1045");
    match error {
        Error::Unavailable(why) if is_refusal(&why) && super::url::has_plus_in_password(url) => {
            Error::Unavailable(format!(
                "{why}; after the `?`, a `+` is a space, so write it as %2B"
            ))
        }
        other => other,
    }
}

pub(super) async fn adopt<D: Server>(pool: Pool<D>, options: &ConnectOptions) -> Result<SqlPool>
where
    SqlPool: From<Pool<D>>,
{
    let remote = Remote::new(D::BACKEND, options);
    let check = async {
        let acquired = pool.acquire().await;
        let mut connection = acquired.map_err(|error| remote.unavailable(describe(&error)))?;
        let checked = async {
            primary::check::<D>(&mut connection, remote).await?;
            check_sharing::<D>(&mut connection, &pool.connect_options(), remote, options).await
        };
        checked.await.inspect_err(|_| connection.close_on_drop())
    };
    remote.connecting(check).await?;
    watched(pool, Vec::new(), 0, remote, options)
}

async fn check_sharing<D: Server>(
    connection: &mut D::Connection,
    settings: &Settings<D>,
    remote: Remote,
    options: &ConnectOptions,
) -> Result<Sharing> {
    if options.assume_safe_pooler && D::DIALECT == Dialect::Postgres {
        return Ok(Sharing::Safe);
    }
    match D::sharing(connection, settings).await {
        Ok(Sharing::Unsafe) => Err(Error::Config(
            "a pooler shares the database's sessions between clients, so a call could run another \
             client's statement; set `pool_mode = session`, or use PgBouncer 1.21 or later with \
             `max_prepared_statements` above 0; if another pooler keeps prepared statements apart, \
             add `assume_safe_pooler=true` to the URL"
                .into(),
        )),
        outcome => outcome.map_err(|error| remote.unavailable(describe(&error))),
    }
}

fn watched<D: Server>(
    pool: Pool<D>,
    hosts: Vec<Settings<D>>,
    current: usize,
    remote: Remote,
    options: &ConnectOptions,
) -> Result<SqlPool>
where
    SqlPool: From<Pool<D>>,
{
    let oldest_statement = D::oldest_statement(Table::new(D::DIALECT, &options.table)?.name);
    let (watch, lookout) = Watch::new(remote.timeout);
    let follower = Follower { pool: pool.clone(), hosts, current, oldest_statement, remote };
    let shared = Arc::new(Mutex::new((follower, lookout)));
    watch.looked_after_by(Task::spawn(move || {
        let shared = shared.clone();
        async move {
            let (follower, lookout) = &mut *shared.lock().await;
            follower.run(lookout).await;
        }
    }));
    Ok(SqlPool { watch: Some(watch), ..pool.into() })
}
