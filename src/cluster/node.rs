//! This process as a member of the cluster.

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::membership::Membership;
use super::{NodeState, Registry, housekeeping};
use crate::{Error, Result};

/// This process's membership. Dropping the last clone stops its work, as a crash would.
#[derive(Clone)]
pub struct Node {
    inner: Arc<Membership>,
    tasks: Arc<Mutex<JoinSet<()>>>,
}

impl Node {
    pub(super) fn start(membership: Membership) -> Self {
        let (inner, mut tasks) = (Arc::new(membership), JoinSet::new());
        tasks.spawn(inner.clone().keep_checking_in());
        tasks.spawn(housekeeping::stand_for_leader(inner.clone()));
        Self { inner, tasks: Arc::new(Mutex::new(tasks)) }
    }

    /// The id that it claimed.
    pub fn id(&self) -> &str {
        &self.inner.id
    }

    /// Says that it has finished starting.
    pub async fn mark_up(&self) -> Result<()> {
        self.inner.check_in(Some(NodeState::Up)).await
    }

    /// Stops its work, gives up any leadership, and frees its id.
    pub async fn shut_down(&self) -> Result<()> {
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        let released = self.inner.resign().await;
        let marked = self.inner.check_in(Some(NodeState::Down)).await;
        if *self.inner.taken_over.borrow() { released } else { marked.and(released) }
    }

    /// For a readiness probe: `Ok` if the store answers, and shows this node as up under its id,
    /// and the ring that it rotates opens.
    pub async fn health(&self) -> Result<()> {
        if let Some(rotation) = &self.inner.settings.rotation {
            rotation.ring.load().await?;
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
