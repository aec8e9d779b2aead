//! Finding the primary, at first and whenever a pool's calls run into trouble.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use sqlx::{Connection, Pool};
use tokio::time::{Instant, sleep};

use super::errors::{NOT_PRIMARY, describe};
use super::lease::close_idle;
use super::server::{Server, Settings};
use super::watch::Lookout;
use crate::backend::remote::Remote;
use crate::{Error, Result};

/// How long the host in use has to answer before the others are asked. If two claim to be the
/// primary, we stay where we are.
const HEAD_START: Duration = Duration::from_millis(500);
const BETWEEN_LOOKS: Duration = Duration::from_millis(500);

pub(super) async fn check<D: Server>(connection: &mut D::Connection, remote: Remote) -> Result<()> {
    let question = format!("SELECT CASE WHEN {} THEN 1 ELSE 0 END", D::DIALECT.is_read_only());
    match D::ask(connection, question).await {
        Ok(Some(0)) => Ok(()),
        Ok(Some(_)) => Err(remote.unavailable(NOT_PRIMARY)),
        Ok(None) => Err(remote.unavailable("the server gave no answer about its role")),
        Err(error) => Err(remote.unavailable(describe(&error))),
    }
}

/// Connects outside the pool, which would hide the cause of a failure behind its retries. Returns
/// the primary's place among `hosts`.
pub(super) async fn find<D: Server>(
    hosts: &[Settings<D>],
    current: usize,
    remote: Remote,
) -> Result<(usize, D::Connection)> {
    let attempt = async |place: usize, waits: bool| {
        if waits {
            sleep(HEAD_START).await;
        }
        let outcome = remote.connecting(async {
            let made = D::Connection::connect_with(&hosts[place]).await;
            let mut connection = made.map_err(|error| remote.unavailable(describe(&error)))?;
            match check::<D>(&mut connection, remote).await {
                Ok(()) => Ok(connection),
                Err(error) => {
                    _ = connection.close().await;
                    Err(error)
                }
            }
        });
        (place, outcome.await)
    };
    let (mut attempts, mut failures) = (FuturesUnordered::new(), BTreeMap::new());
    for place in 0..hosts.len() {
        attempts.push(attempt(place, place != current));
    }
    while failures.len() < hosts.len()
        && let Some((place, outcome)) = attempts.next().await
    {
        match outcome {
            Ok(connection) => return Ok((place, connection)),
            Err(Error::Unavailable(why)) if hosts.len() > 1 => {
                failures.insert(place, format!("host {}: {why}", place + 1));
                // It may be promoted while we wait for one that is silent.
                attempts.push(attempt(place, true));
            }
            Err(error) => return Err(error),
        }
    }
    let failures = Vec::from_iter(failures.into_values()).join("; ");
    Err(Error::Unavailable(format!("no primary was found; {failures}")))
}

/// Looks at the server after each alarm, until the store is dropped.
pub(super) struct Follower<D: Server> {
    pub(super) pool: Pool<D>,
    /// Empty for an application's own pool, whose settings are the application's to change.
    pub(super) hosts: Vec<Settings<D>>,
    pub(super) current: usize,
    pub(super) oldest_statement: String,
    pub(super) remote: Remote,
}

impl<D: Server> Follower<D> {
    pub(super) async fn run(&mut self, lookout: &mut Lookout) {
        while lookout.alarms.recv().await.is_some() {
            let idle_before = self.look().await;
            lookout.idle_before.send_modify(|known| *known = idle_before.max(*known));
            sleep(BETWEEN_LOOKS).await;
        }
    }

    /// Moves the pool to the primary. Returns when its oldest running statement on our table began.
    async fn look(&mut self) -> Option<Instant> {
        let own = [Settings::<D>::clone(&self.pool.connect_options())];
        let hosts = if self.hosts.is_empty() { &own[..] } else { &self.hosts };
        let found = find::<D>(hosts, self.current, self.remote).await;
        let (place, mut connection) =
            found.inspect_err(|error| tracing::debug!(%error, "found no primary")).ok()?;
        if place != self.current {
            tracing::warn!(host = place + 1, "moving to another of the URL's hosts");
            self.current = place;
            self.pool.set_connect_options(hosts[place].clone());
            close_idle(&self.pool);
        }
        let (asked, question) = (Instant::now(), self.oldest_statement.clone());
        let age = self.remote.connecting(async {
            // If the server will not say, waiting for it could keep dead connections for ever.
            let age = D::ask(&mut connection, question).await.unwrap_or_default();
            _ = connection.close().await;
            Ok(age.unwrap_or(0).max(0).cast_unsigned())
        });
        asked.checked_sub(Duration::from_millis(age.await.ok()?))
    }
}
