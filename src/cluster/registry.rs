//! The nodes' records: one for each, and a list of their ids, so that no store has to list keys.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::{CONTEXT, Leases};
use crate::encoding::to_json;
use crate::keyring::{KeyId, KeyRing, KeyState};
use crate::storage::eviction::refuse_eviction;
use crate::storage::{Record, Version, replace};
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

pub(super) const LEADER: &str = "sealstore.leader";
const MEMBERS: &str = "members";
const MAX_MEMBERS: usize = 10_000;
const PARALLEL_READS: usize = 8;

/// A view of the cluster, for a process that need not be one of its nodes.
#[derive(Clone)]
pub struct Registry {
    pub(super) store: Arc<dyn ServerStorage>,
    pub(super) leases: Leases,
}

/// A node, as its record shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Its id.
    pub id: String,
    /// Its state.
    pub state: NodeState,
    /// When it joined.
    pub joined: Timestamp,
    /// When it last checked in.
    pub last_check_in: Timestamp,
    /// Whether it does the housekeeping.
    pub is_leader: bool,
    /// Whether it has been starting for longer than its limit.
    pub is_stuck: bool,
    /// The usable keys that it held then, if it has a sealer.
    pub keys: Option<Vec<KeyId>>,
    /// The latest 1,024 keys that it has seen revoked. It remembers them if an older ring comes back.
    pub revoked_keys: Vec<KeyId>,
    /// The [address](super::NodeBuilder::address) that it has published.
    pub address: Option<String>,
    /// The [version](super::NodeBuilder::version) that it has published.
    pub version: Option<String>,
    pub(super) root_ids: Option<Vec<KeyId>>,
}

impl Member {
    /// The keys of `ring` that seal now or will later, and that this node lacks.
    pub fn missing_keys(&self, ring: &KeyRing, now: Timestamp) -> Vec<KeyId> {
        let needed = ring
            .keys(now)
            .into_iter()
            .filter(|key| matches!(key.state, KeyState::Active | KeyState::Staged));
        needed
            .map(|key| key.id)
            .filter(|id| self.keys.as_ref().is_some_and(|held| !held.contains(id)))
            .collect()
    }
}

/// Where a node is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NodeState {
    /// It has joined, and is not ready yet.
    Starting,
    /// It is serving.
    Up,
    /// It has gone silent. It may still be running, so it keeps its id.
    NotCheckingIn,
    /// It has shut down, or was silent for so long that the leader said so. Its id is free.
    Down,
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Starting => "starting",
            Self::Up => "up",
            Self::NotCheckingIn => "not checking in",
            Self::Down => "down",
        })
    }
}

/// It carries its own deadlines, so that a reader needs none of the node's settings.
#[derive(Serialize, Deserialize)]
pub(super) struct NodeRecord {
    /// Random for each process, which tells a node that its id has been taken over.
    pub(super) incarnation: String,
    /// Higher for each process that claims the id, which tells a takeover from a restored backup.
    pub(super) claim: u64,
    pub(super) state: NodeState,
    pub(super) joined: Timestamp,
    pub(super) checked_in: Timestamp,
    pub(super) silent_at: Timestamp,
    pub(super) stuck_at: Timestamp,
    pub(super) keys: Option<Vec<u32>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) address: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) version: Option<String>,
    /// The ids of its root secrets, if it has a shared ring.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) roots: Option<Vec<u32>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) revoked: Vec<u32>,
}

impl NodeRecord {
    pub(super) fn is_stuck(&self, now: Timestamp) -> bool {
        self.state == NodeState::Starting && self.stuck_at <= now
    }
}

fn key(id: &str) -> String {
    format!("node.{id}")
}

impl Registry {
    /// The registry in `store`, which must not evict.
    pub fn new(store: impl ServerStorage + 'static) -> Result<Self> {
        let store = refuse_eviction(store, "a cluster", "")?;
        Ok(Self { leases: Leases::new(store.clone())?, store })
    }

    /// All nodes, in order of id.
    pub async fn members(&self) -> Result<Vec<Member>> {
        let (records, leader, now) =
            (self.records().await?, self.leases.holder(LEADER).await?, self.store.now());
        let member = |(id, record): (String, Option<Record<NodeRecord>>)| {
            let node = record?.value;
            let is_silent = node.state != NodeState::Down && node.silent_at <= now;
            Some(Member {
                state: if is_silent { NodeState::NotCheckingIn } else { node.state },
                joined: node.joined,
                last_check_in: node.checked_in,
                is_leader: leader.as_ref() == Some(&id),
                is_stuck: node.is_stuck(now),
                keys: node.keys.map(|keys| keys.into_iter().map(KeyId).collect()),
                revoked_keys: node.revoked.into_iter().map(KeyId).collect(),
                address: node.address,
                version: node.version,
                root_ids: node.roots.map(|ids| ids.into_iter().map(KeyId).collect()),
                id,
            })
        };
        Ok(records.into_iter().filter_map(member).collect())
    }

    /// Removes a node that is down. It fails with [`Error::NotFound`] if there is no such node, and
    /// with [`Error::InvalidInput`] if it may still be running.
    pub async fn remove(&self, id: &str) -> Result<()> {
        let record = self.read(id).await?.ok_or(Error::NotFound)?;
        if record.value.state == NodeState::Down
            && self.remove_unchanged(id, record.version).await?
        {
            return Ok(());
        }
        Err(Error::InvalidInput(format!(
            "node {id:?} is not down; stop it, or wait until the leader has marked it down"
        )))
    }

    /// Follows the members by reading them every `interval`.
    pub fn watch(&self, interval: Duration) -> MemberWatch {
        MemberWatch { registry: self.clone(), interval, last: None, due: None }
    }

    pub(super) async fn records(&self) -> Result<Vec<(String, Option<Record<NodeRecord>>)>> {
        let ids = Vec::from_iter(self.ids().await?);
        let mut records = Vec::new();
        for batch in ids.chunks(PARALLEL_READS) {
            records.extend(try_join_all(batch.iter().map(|id| self.read(id))).await?);
        }
        Ok(ids.into_iter().zip(records).collect())
    }

    pub(super) async fn read(&self, id: &str) -> Result<Option<Record<NodeRecord>>> {
        self.store.read_json(CONTEXT, &key(id)).await
    }

    /// `false` means that the record is no longer as it was `seen`.
    pub(super) async fn write(
        &self,
        id: &str,
        node: &NodeRecord,
        seen: Option<Version>,
    ) -> Result<bool> {
        Ok(replace(&self.store, CONTEXT, &key(id), &to_json(node)?, None, seen).await?.is_some())
    }

    /// Stores what `change` makes of a node's record. It runs again after a lost race.
    pub(super) async fn modify(
        &self,
        id: &str,
        change: impl Fn(Option<NodeRecord>) -> Result<NodeRecord> + Send,
    ) -> Result<()> {
        let change = move |old: Option<Record<_>>| Ok((change(old.map(|old| old.value))?, None));
        self.store.modify_json(CONTEXT, &key(id), change).await.map(drop)
    }

    /// `false` means that the record is no longer as it was `seen`.
    pub(super) async fn remove_unchanged(&self, id: &str, seen: Version) -> Result<bool> {
        match self.store.delete(CONTEXT, &key(id), Some(seen)).await {
            Err(Error::VersionMismatch) => Ok(false),
            Err(error) => Err(error),
            Ok(_) => self.set_listed(id, false).await.map(|()| true),
        }
    }

    /// A node that is struck off while it joins again lists itself at its next check-in.
    pub(super) async fn set_listed(&self, id: &str, listed: bool) -> Result<()> {
        if self.ids().await?.contains(id) == listed {
            return Ok(());
        }
        let change = |old: Option<Record<BTreeSet<String>>>| {
            let mut ids = old.map(|old| old.value).unwrap_or_default();
            ids.remove(id);
            ids.extend(listed.then(|| id.to_owned()));
            if listed && ids.len() > MAX_MEMBERS {
                return Err(Error::Config(format!(
                    "{MAX_MEMBERS} nodes are registered; set `remove_after`"
                )));
            }
            Ok((ids, None))
        };
        self.store.modify_json(CONTEXT, MEMBERS, change).await.map(drop)
    }

    async fn ids(&self) -> Result<BTreeSet<String>> {
        Ok(self
            .store
            .read_json(CONTEXT, MEMBERS)
            .await?
            .map(|record| record.value)
            .unwrap_or_default())
    }
}

/// Reports changes among the members. [`Registry::watch`] makes one.
#[derive(Debug)]
pub struct MemberWatch {
    registry: Registry,
    interval: Duration,
    last: Option<Vec<Member>>,
    due: Option<tokio::time::Instant>,
}

impl MemberWatch {
    /// The members: at once the first time, and then when anything but a check-in time has changed.
    pub async fn changed(&mut self) -> Result<Vec<Member>> {
        crate::background::check_interval("watch", self.interval)?;
        loop {
            if let Some(due) = self.due {
                tokio::time::sleep_until(due).await;
            }
            self.due = Some(tokio::time::Instant::now() + self.interval);
            let members = self.registry.members().await?;
            let timeless =
                |member: &Member| Member { last_check_in: member.joined, ..member.clone() };
            let summary = Some(members.iter().map(timeless).collect());
            if summary != self.last {
                self.last = summary;
                return Ok(members);
            }
        }
    }
}

impl fmt::Debug for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Registry").finish_non_exhaustive()
    }
}
