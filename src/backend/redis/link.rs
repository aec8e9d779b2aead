//! A connection that mends itself, and is lent out only while its server has lately been examined.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::FutureExt;
use futures_util::future::select_ok;
use redis::aio::MultiplexedConnection;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::errors::{Fault, within};
use super::target::{Facts, Target};
use super::url::Address;
use crate::task::{Found, Task};

/// How long a server's word about its role and settings holds.
const LEASE: Duration = Duration::from_secs(1);
/// Well within the lease, so that no call to a healthy server waits for an examination.
pub(super) const INTERVAL: Duration = Duration::from_millis(500);
/// The least time between two examinations, however many calls fail.
pub(super) const GAP: Duration = Duration::from_millis(50);

pub(super) struct Link {
    state: Arc<State>,
    task: Task,
}

struct State {
    lease: ArcSwapOption<Lease>,
    /// The last answer, which outlasts an outage.
    facts: ArcSwapOption<Facts>,
    /// How the last examination ended.
    outcome: watch::Sender<Option<Result<(), Fault>>>,
    wake: Notify,
    redial: AtomicBool,
    retired: AtomicBool,
}

struct Lease {
    connection: MultiplexedConnection,
    until: Instant,
}

type Examined = (MultiplexedConnection, Facts);

impl Link {
    pub(super) fn start(target: Arc<Target>, address: Address) -> Self {
        let state = Arc::new(State {
            lease: ArcSwapOption::empty(),
            facts: ArcSwapOption::empty(),
            outcome: watch::Sender::new(None),
            wake: Notify::new(),
            redial: false.into(),
            retired: false.into(),
        });
        let shared = state.clone();
        let task = Task::spawn(move || supervise(shared.clone(), target.clone(), address.clone()));
        Self { state, task }
    }

    pub(super) async fn connection(&self) -> Result<MultiplexedConnection, Fault> {
        if self.task.revive() == Found::Ended {
            self.state.lease.store(None);
        }
        let now = Instant::now();
        match self.leased(now) {
            Some(connection) => Ok(connection),
            // Boxed, or its large future would be part of every call's.
            None => Box::pin(self.renewed(now)).await,
        }
    }

    pub(super) fn facts(&self) -> Option<Facts> {
        self.state.facts.load().as_deref().copied()
    }

    /// Waits until the server has been tried once.
    pub(super) async fn tried(&self) -> Result<(), Fault> {
        let mut outcomes = self.state.outcome.subscribe();
        let outcome = outcomes.wait_for(Option::is_some).await.ok().and_then(|seen| seen.clone());
        outcome.unwrap_or_else(|| Err(replaced()))
    }

    /// Holds back further calls until the server has answered again.
    pub(super) fn doubt(&self) {
        self.state.lease.store(None);
        self.state.wake.notify_one();
    }

    /// Gives up the connection, since the name may lead to another server by now.
    pub(super) fn redial(&self) {
        self.state.redial.store(true, Relaxed);
        self.doubt();
    }

    /// Fails the calls that wait for this server, and all later ones.
    pub(super) fn retire(&self) {
        self.task.stop();
        self.state.retired.store(true, Relaxed);
        self.state.lease.store(None);
        self.state.outcome.send_replace(Some(Err(replaced())));
    }

    fn leased(&self, at: Instant) -> Option<MultiplexedConnection> {
        let lease = self.state.lease.load();
        lease.as_ref().filter(|lease| at < lease.until).map(|lease| lease.connection.clone())
    }

    async fn renewed(&self, at: Instant) -> Result<MultiplexedConnection, Fault> {
        let mut outcomes = self.state.outcome.subscribe();
        while !self.state.retired.load(Relaxed) {
            if let Some(connection) = self.leased(at) {
                return Ok(connection);
            }
            self.state.wake.notify_one();
            outcomes.changed().await.map_err(|_| replaced())?;
            outcomes.borrow_and_update().clone().transpose()?;
        }
        Err(replaced())
    }
}

/// Connecting happens here and not in a call, so it gets all of `connect_timeout`.
async fn supervise(state: Arc<State>, target: Arc<Target>, address: Address) {
    let mut current = None;
    loop {
        let until = Instant::now() + LEASE;
        if state.redial.swap(false, Relaxed) {
            current = None;
        }
        let outcome = renew(&target, &address, current.take()).await;
        match &outcome {
            Ok((connection, facts)) => {
                state.facts.store(Some(Arc::new(*facts)));
                state.lease.store(Some(Arc::new(Lease { connection: connection.clone(), until })));
            }
            Err(fault) => {
                tracing::debug!(error = %fault.unavailable(), "could not connect");
                state.lease.store(None);
            }
        }
        state.outcome.send_replace(Some(outcome.map(|examined| current = Some(examined))));
        sleep(GAP).await;
        let _ = timeout(INTERVAL - GAP, state.wake.notified()).await;
    }
}

/// A connection that is slow to answer may have been dropped in silence, so a new one races it.
async fn renew(
    target: &Target,
    address: &Address,
    current: Option<Examined>,
) -> Result<Examined, Fault> {
    let open = target.open(address).boxed();
    let Some((mut connection, before)) = current else { return open.await };
    let examine = async move {
        let facts = target.examine(&mut connection, Some(before)).await?;
        Ok((connection, facts))
    };
    let mut examine = within(target.remote.timeout, examine).boxed();
    match timeout(INTERVAL.min(target.remote.timeout / 2), &mut examine).await {
        Ok(Ok(examined)) => Ok(examined),
        Ok(Err(_)) => open.await,
        Err(_) => select_ok([examine, open]).await.map(|(examined, _)| examined),
    }
}

fn replaced() -> Fault {
    Fault::outage("the primary has been replaced")
}
