//! One call's use of a pooled connection, and what becomes of the connection afterwards.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select;
use sqlx::pool::PoolConnection;
use sqlx::{Connection, Database, Pool};
use tokio::time::{Instant, timeout};

use super::watch::Watch;

const LONGEST_PING: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub(super) enum Ending {
    /// The call timed out, or its future was dropped.
    Abandoned,
    Answered,
    Broken,
    Demoted,
}

pub(super) struct Lease<'a, D: Database> {
    pool: &'a Pool<D>,
    watch: Option<&'a Arc<Watch>>,
    start: Instant,
    connection: Option<PoolConnection<D>>,
    pub(super) ending: Ending,
}

impl<'a, D: Database> Lease<'a, D> {
    pub(super) fn new(pool: &'a Pool<D>, watch: Option<&'a Arc<Watch>>) -> Self {
        Self { pool, watch, start: Instant::now(), connection: None, ending: Ending::Abandoned }
    }

    pub(super) async fn connection(&mut self) -> sqlx::Result<&mut D::Connection> {
        Ok(self.connection.insert(self.pool.acquire().await?))
    }
}

impl<D: Database> Drop for Lease<'_, D> {
    fn drop(&mut self) {
        match (self.connection.take(), self.ending, self.watch) {
            // The answer was a refusal to connect.
            (None, Ending::Answered, _) => self.ending = Ending::Broken,
            (None, ..) => {}
            (Some(connection), Ending::Answered, _) => give_back(connection, LONGEST_PING),
            (Some(connection), Ending::Abandoned, Some(watch)) => wait_out(connection, watch),
            (Some(mut connection), ..) => connection.close_on_drop(),
        }
        let Some(watch) = self.watch else { return };
        match self.ending {
            Ending::Answered => {}
            Ending::Abandoned if self.start.elapsed() < watch.grace => {}
            // Whatever cut this connection may have cut the idle ones too.
            Ending::Abandoned | Ending::Broken => {
                watch.raise_alarm();
                idle(self.pool).for_each(|connection| give_back(connection, watch.grace));
            }
            Ending::Demoted => {
                watch.saw_demoted();
                close_idle(self.pool);
            }
        }
    }
}

pub(super) fn close_idle<D: Database>(pool: &Pool<D>) {
    idle(pool).for_each(|mut connection| connection.close_on_drop());
}

fn idle<D: Database>(pool: &Pool<D>) -> impl Iterator<Item = PoolConnection<D>> {
    let all: Vec<_> = (0..pool.num_idle()).map_while(|_| pool.try_acquire()).collect();
    all.into_iter()
}

/// sqlx returns a connection to its pool after a ping with no timeout, so a server that went silent
/// would keep the pool's places for good. A connection that misses `limit` is closed.
fn give_back<D: Database>(mut connection: PoolConnection<D>, limit: Duration) {
    tokio::spawn(timeout(limit, connection.return_to_pool()));
}

/// A server that waits for a lock does not notice that we hang up, so each replacement would add to
/// its connections. This one keeps its place in the pool for as long as the server works on it.
fn wait_out<D: Database>(mut connection: PoolConnection<D>, watch: &Arc<Watch>) {
    // An interrupted exchange may have left it out of step, so it is never used again.
    connection.close_on_drop();
    let lost = Watch::until_lost(Arc::downgrade(watch), watch.grace);
    tokio::spawn(async move {
        select(pin!(connection.ping()), pin!(lost)).await;
        drop(connection.detach());
    });
}
