//! This process as a member of the cluster.

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::membership::Membership;
use super::notices::{Listener, Notices};
use super::{NodeState, Registry, Subscription, housekeeping, jobs};
use crate::error::BoxError;
use crate::{Error, Result};

/// This process's membership. Dropping the last clone stops its work, as a crash would.
#[derive(Clone)]
pub struct Node {
    inner: Arc<Membership>,
    tasks: Arc<Mutex<Tasks>>,
    notices: Arc<Notices>,
}

#[derive(Default)]
struct Tasks {
    set: JoinSet<()>,
    have_lost_runtime: bool,
}

impl Node {
    pub(super) fn start(membership: Membership) -> Self {
        crate::telemetry::describe();
        let inner = Arc::new(membership);
        let mut tasks = Tasks::default();
        tasks.set.spawn(inner.clone().keep_checking_in());
        tasks.set.spawn(housekeeping::stand_for_leader(inner.clone()));
        let notices = Arc::new(Notices::new(inner.registry.store.clone()));
        Self { inner, tasks: Arc::new(Mutex::new(tasks)), notices }
    }

    /// A node's work is not started again, since others may have taken its id or its lead by then.
    fn check_runtime(&self) -> Result<()> {
        let mut tasks = self.tasks.lock();
        while let Some(outcome) = tasks.set.try_join_next() {
            tasks.have_lost_runtime |= outcome.is_err_and(|error| error.is_cancelled());
        }
        if !tasks.have_lost_runtime {
            return Ok(());
        }
        Err(Error::Unavailable(format!(
            "the Tokio runtime of node {} was dropped, and its work with that; join on a runtime \
             that lasts",
            self.id()
        )))
    }

    /// The id that it claimed.
    pub fn id(&self) -> &str {
        &self.inner.id
    }

    /// Says that it has finished starting.
    pub async fn mark_up(&self) -> Result<()> {
        self.check_runtime()?;
        self.inner.check_in(Some(NodeState::Up)).await
    }

    /// Runs `work` once for the whole cluster, and says whether it ran here. Other nodes that call
    /// this wait until it is done, and later calls return at once.
    ///
    /// `work` gets a [fencing token](super::Lease::token). If it fails, or its node dies or loses
    /// the lease, a waiting node runs it again. So it must be safe to repeat after a part is done.
    /// `name` is 1 to 128 ASCII letters, digits, `-` or `_`.
    pub async fn once<F>(&self, name: &str, work: impl FnOnce(u64) -> F) -> Result<bool>
    where
        F: Future<Output = Result<(), BoxError>>,
    {
        let Membership { registry, id, settings, .. } = &*self.inner;
        jobs::once(registry, id, settings.leader_lease, name, work).await
    }

    /// Sends `message` to every running node that has subscribed to `topic`, this one included.
    ///
    /// A topic is 1 to 64 ASCII letters, digits, `-` or `_`, and a message is up to 1,024 bytes.
    /// The cluster can carry 100 a second of any ordinary text, or 1,000 of up to 20 bytes with
    /// their topic. Beyond that, subscribers may get [`Notice::Missed`](super::Notice::Missed).
    pub async fn publish(&self, topic: &str, message: &str) -> Result<()> {
        self.notices.publish(topic, message).await
    }

    /// Receives, in order and within 2 seconds, what any node publishes on `topic` from now on.
    ///
    /// While the store is away, it gets [`Notice::Missed`](super::Notice::Missed) every 2 seconds.
    pub async fn subscribe(&self, topic: &str) -> Result<Subscription> {
        self.check_runtime()?;
        let start = |listener: Listener| drop(self.tasks.lock().set.spawn(listener.run()));
        self.notices.subscribe(topic, start).await
    }

    /// Stops its work, gives up any leadership, and frees its id.
    pub async fn shut_down(&self) -> Result<()> {
        let mut tasks = std::mem::take(&mut self.tasks.lock().set);
        tasks.shutdown().await;
        let released = self.inner.resign().await;
        let marked = self.inner.check_in(Some(NodeState::Down)).await;
        if *self.inner.taken_over.borrow() { released } else { marked.and(released) }
    }

    /// For a readiness probe: `Ok` if the store answers, and shows this node as up under its id,
    /// and its shared ring opens. So an outage fails it. For a node that should serve through one,
    /// ask only `ClientLayer::health`.
    pub async fn health(&self) -> Result<()> {
        self.check_runtime()?;
        let settings = &self.inner.settings;
        if let Some(rotation) = &settings.rotation {
            rotation.ring.load().await?;
        } else if let Some(sealer) = &settings.sealer {
            sealer.health().await?;
        }
        match self.inner.registry.read(self.id()).await?.map(|record| record.value) {
            Some(node) if self.inner.is_superseded_by(&node) => Err(self.inner.lost_id()),
            Some(node) if node.state == NodeState::Up => Ok(()),
            _ => Err(Error::Unavailable(format!("node {} is not up", self.id()))),
        }
    }

    /// Whether it does the housekeeping at this moment.
    pub fn is_leader(&self) -> bool {
        self.inner.leadership.lock().as_ref().is_some_and(|lease| lease.is_held())
    }

    /// Waits until another process has taken its id. It has then stopped checking in and leading.
    pub async fn taken_over(&self) {
        _ = self.inner.taken_over.subscribe().wait_for(|taken| *taken).await;
    }

    /// The registry that it belongs to.
    pub fn registry(&self) -> &Registry {
        &self.inner.registry
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("id", &self.id()).finish_non_exhaustive()
    }
}
