//! Making a pool to a database server, or taking over an application's.

use sqlx::{Connection, Pool};

use super::dialect::Table;
use super::errors::describe;
use super::pool::{SqlPool, pool_options};
use super::primary::{self, Follower};
use super::server::{Server, Settings, Sharing};
use super::watch::Watch;
use crate::backend::ConnectOptions;
use crate::backend::remote::Remote;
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
    let (current, mut connection) = primary::find::<D>(&hosts, 0, remote).await?;
    let sharing = remote.connecting(async {
        let sharing = check_sharing::<D>(&mut connection, &hosts[current], remote).await;
        _ = connection.close().await;
        sharing
    });
    let mut pool = pool_options::<D>(options);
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
            check_sharing::<D>(&mut connection, &pool.connect_options(), remote).await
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
) -> Result<Sharing> {
    match D::sharing(connection, settings).await {
        Ok(Sharing::Unsafe) => Err(Error::Config(
            "a pooler shares the database's sessions between clients, so a call could run another \
             client's statement; set `pool_mode = session`, or use PgBouncer 1.21 or later with \
             `max_prepared_statements` above 0"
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
    tokio::spawn(follower.run(lookout));
    Ok(SqlPool { watch: Some(watch), ..pool.into() })
}
