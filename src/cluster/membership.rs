//! A node's place in the registry: claiming an id, and checking in to keep it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::expression::Expression;
use super::registry::NodeRecord;
use super::settings::Settings;
use super::{Lease, NodeState, Registry};
use crate::background::Outage;
use crate::encoding::random_id;
use crate::storage::Backoff;
use crate::{Error, Result, StorageExt, Timestamp};

/// How many a node's record lists.
const MAX_REVOKED_KEYS: usize = 1024;

/// What a node's handles and its tasks share.
pub(super) struct Membership {
    pub(super) id: String,
    pub(super) registry: Registry,
    pub(super) settings: Settings,
    incarnation: String,
    claim: u64,
    joined: Timestamp,
    /// Held across each check-in, so that a slow one cannot undo a later change of state.
    state: tokio::sync::Mutex<NodeState>,
    pub(super) taken_over: watch::Sender<bool>,
    /// Whether it has finished starting.
    pub(super) is_up: watch::Sender<bool>,
    pub(super) leadership: Mutex<Option<Arc<Lease>>>,
}

impl Membership {
    pub(super) async fn join(
        registry: Registry,
        expression: Expression,
        settings: Settings,
    ) -> Result<Self> {
        let mut membership = Self {
            id: String::new(),
            joined: registry.store.now(),
            registry,
            settings,
            incarnation: random_id(),
            claim: 0,
            state: NodeState::Starting.into(),
            taken_over: watch::Sender::new(false),
            is_up: watch::Sender::new(false),
            leadership: Mutex::default(),
        };
        membership.claim(&expression).await?;
        membership.registry.set_listed(&membership.id, true).await?;
        tracing::info!(node = membership.id, "joined the cluster");
        Ok(membership)
    }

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
            address: self.settings.address.clone(),
            version: self.settings.version.clone(),
            roots: self.root_ids(),
            revoked: self.revoked_keys(),
        }
    }

    fn revoked_keys(&self) -> Vec<u32> {
        let sealer = self.settings.sealer.iter();
        sealer.flat_map(|it| it.revoked_keys(MAX_REVOKED_KEYS)).map(|id| id.0).collect()
    }

    fn root_ids(&self) -> Option<Vec<u32>> {
        Some(self.settings.sealer.as_ref()?.root_ids()?.into_iter().map(|id| id.0).collect())
    }

    fn keys(&self) -> Option<Vec<u32>> {
        let sealer = self.settings.sealer.as_ref()?;
        let keys = sealer.ring().keys(sealer.now()).into_iter();
        Some(keys.filter(|key| key.revoked.is_none()).map(|key| key.id.0).collect())
    }

    pub(super) fn is_superseded_by(&self, other: &NodeRecord) -> bool {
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

    pub(super) async fn check_in(&self, new_state: Option<NodeState>) -> Result<()> {
        let mut state = self.state.lock().await;
        if *state != NodeState::Down {
            *state = new_state.unwrap_or(*state);
        }
        self.is_up.send_replace(*state == NodeState::Up);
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
    pub(super) async fn keep_checking_in(self: Arc<Self>) {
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
        metrics::gauge!("sealstore_leader").set(0);
        lease.release().await
    }

    pub(super) fn lost_id(&self) -> Error {
        Error::Unavailable(format!("another process has taken the node id {}", self.id))
    }
}
