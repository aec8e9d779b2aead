//! This process as a member of the cluster.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::builder::Settings;
use super::expression::Expression;
use super::registry::NodeRecord;
use super::{Lease, NodeBuilder, NodeState, Registry, housekeeping};
use crate::background::Outage;
use crate::encoding::random_id;
use crate::storage::Backoff;
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

/// This process's membership. Dropping the last clone stops its work, as a crash would.
#[derive(Clone)]
pub struct Node {
    inner: Arc<Inner>,
    tasks: Arc<Mutex<JoinSet<()>>>,
}

pub(super) struct Inner {
    pub(super) id: String,
    pub(super) registry: Registry,
    pub(super) settings: Settings,
    incarnation: String,
    claim: u64,
    joined: Timestamp,
    /// Held across each check-in, so that a slow one cannot undo a later change of state.
    state: tokio::sync::Mutex<NodeState>,
    pub(super) taken_over: watch::Sender<bool>,
    pub(super) leadership: Mutex<Option<Arc<Lease>>>,
}

impl Node {
    /// Starts a node in `store`. `id` is text in which these are replaced:
    ///
    /// | Expression | Gives |
    /// |---|---|
    /// | `${env:NAME}` | An environment variable |
    /// | `${hostname:}` | The machine's name |
    /// | `${random:number:LOW:HIGH}` | A free number. Also `${random:number:HIGH}`, and `${random:}` for 0 to 999999999. |
    /// | `${sequence:START:END:FORMAT}` | The first free number. The defaults are 0, 100 and `%d`, and `%03d` pads. |
    ///
    /// Ranges include their ends. An id is free if no node has it, or that node is down. An id
    /// with neither a random number nor a sequence is taken over from whoever has it, so that a
    /// crashed node can come back at once.
    pub fn builder(store: impl ServerStorage + 'static, id: impl Into<String>) -> NodeBuilder {
        NodeBuilder::new(Arc::new(store), id.into())
    }

    pub(super) async fn join(
        registry: Registry,
        expression: Expression,
        settings: Settings,
    ) -> Result<Self> {
        let mut inner = Inner {
            id: String::new(),
            joined: registry.store.now(),
            registry,
            settings,
            incarnation: random_id(),
            claim: 0,
            state: NodeState::Starting.into(),
            taken_over: watch::Sender::new(false),
            leadership: Mutex::default(),
        };
        inner.claim(&expression).await?;
        inner.registry.set_listed(&inner.id, true).await?;
        tracing::info!(node = inner.id, "joined the cluster");
        let (inner, mut tasks) = (Arc::new(inner), JoinSet::new());
        tasks.spawn(inner.clone().keep_checking_in());
        tasks.spawn(housekeeping::stand_for_leader(inner.clone()));
        Ok(Self { inner, tasks: Arc::new(Mutex::new(tasks)) })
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

impl Inner {
    fn record(&self, state: NodeState) -> NodeRecord {
        let now = self.registry.store.now();
        NodeRecord {
            incarnation: self.incarnation.clone(),
            claim: self.claim,
            state,
            joined: self.joined,
            checked_in: now,
            silent_at: now + self.settings.silent_after,
            stuck_at: self.joined + self.settings.start_limit,
            keys: self.keys(),
        }
    }

    fn keys(&self) -> Option<Vec<u32>> {
        let sealer = self.settings.sealer.as_ref()?;
        let keys = sealer.ring().keys(sealer.now()).into_iter();
        Some(keys.filter(|key| key.revoked.is_none()).map(|key| key.id.0).collect())
    }

    fn is_superseded_by(&self, other: &NodeRecord) -> bool {
        other.incarnation != self.incarnation && other.claim >= self.claim
    }

    async fn claim(&mut self, expression: &Expression) -> Result<()> {
        for id in expression.candidates() {
            let (id, mut backoff) = (id?, Backoff::default());
            loop {
                let old = self.registry.read(&id).await?;
                if !expression.is_constant()
                    && old.as_ref().is_some_and(|old| old.value.state != NodeState::Down)
                {
                    // If its owner died before listing it, no leader would ever free it.
                    self.registry.set_listed(&id, true).await?;
                    break;
                }
                self.claim = old
                    .as_ref()
                    .map_or(0, |old| old.value.claim.saturating_add(1))
                    .max(self.joined.as_millis());
                if self
                    .registry
                    .write(&id, &self.record(NodeState::Starting), old.map(|old| old.version))
                    .await?
                {
                    self.id = id;
                    return Ok(());
                }
                backoff.wait().await?;
            }
        }
        Err(Error::Unavailable("every id that the node id expression gives is in use".into()))
    }

    async fn check_in(&self, new_state: Option<NodeState>) -> Result<()> {
        let mut state = self.state.lock().await;
        if *state != NodeState::Down {
            *state = new_state.unwrap_or(*state);
        }
        let renew = |old: Option<NodeRecord>| {
            if *self.taken_over.borrow() || old.is_some_and(|old| self.is_superseded_by(&old)) {
                self.taken_over.send_replace(true);
                return Err(self.lost_id());
            }
            Ok(self.record(*state))
        };
        self.registry.modify(&self.id, renew).await?;
        self.registry.set_listed(&self.id, true).await
    }

    /// A change of keys is reported at once, so that an operator sees a rotation arrive.
    async fn keep_checking_in(self: Arc<Self>) {
        let (interval, mut outage) = (self.settings.silent_after / 3, Outage::new("check in"));
        let (mut last, mut reported) = (Instant::now(), None);
        while !*self.taken_over.borrow() {
            tokio::time::sleep(interval.min(Duration::from_millis(500))).await;
            let keys = self.keys();
            if (keys != reported || last.elapsed() >= interval)
                && outage.note(self.check_in(None).await).is_some()
            {
                (last, reported) = (Instant::now(), keys);
            }
        }
        tracing::error!(node = self.id, "another process has taken this node's id");
    }

    pub(super) async fn resign(&self) -> Result<()> {
        let Some(lease) = self.leadership.lock().take() else { return Ok(()) };
        lease.release().await
    }

    fn lost_id(&self) -> Error {
        Error::Unavailable(format!("another process has taken the node id {}", self.id))
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("id", &self.id()).finish_non_exhaustive()
    }
}
