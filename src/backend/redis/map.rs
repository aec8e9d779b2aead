//! Which server holds which keys, and what they guarantee together.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::errors::Fault;
use super::link::Link;
use super::slots::{Listing, SLOTS, slot};
use super::target::{Eviction, Target};
use super::url::Address;
use crate::backend::MAX_VALUE_BYTES;
use crate::storage::Capabilities;

pub(super) struct Node {
    pub(super) address: Address,
    pub(super) reads: Link,
    /// WAIT holds up everything behind it on its connection, so it gets one of its own.
    waits: Option<Link>,
}

impl Node {
    pub(super) fn start(target: &Arc<Target>, address: Address) -> Arc<Self> {
        let link = || Link::start(target.clone(), address.clone());
        let (reads, waits) = (link(), (target.replicas > 0).then(link));
        Arc::new(Self { address, reads, waits })
    }

    pub(super) fn link(&self, waits: bool) -> &Link {
        self.waits.as_ref().filter(|_| waits).unwrap_or(&self.reads)
    }

    pub(super) fn links(&self) -> impl Iterator<Item = &Link> {
        [&self.reads].into_iter().chain(&self.waits)
    }

    async fn tried(&self) -> Result<(), Fault> {
        self.reads.tried().await?;
        self.link(true).tried().await
    }
}

#[derive(Clone, Default)]
pub(super) struct Map {
    /// The first and last slot of each range, in order, and its owner.
    ranges: Vec<(u16, u16, Arc<Node>)>,
    pub(super) primaries: Vec<Arc<Node>>,
    /// A cluster's replicas, and the nodes that redirects have named.
    pub(super) others: Vec<Arc<Node>>,
    /// The address to dial for one that a redirect gives.
    pub(super) aliases: Vec<(Address, Address)>,
    pub(super) warrant: Option<Warrant>,
}

/// The Sentinels' word that the primary has not been replaced.
#[derive(Clone, Copy)]
pub(super) struct Warrant {
    pub(super) until: Instant,
    /// The replicas that they could promote.
    pub(super) replicas: u32,
}

impl Map {
    pub(super) fn single(node: Arc<Node>, warrant: Option<Warrant>) -> Self {
        let ranges = vec![(0, SLOTS - 1, node.clone())];
        Self { ranges, primaries: vec![node], warrant, ..Self::default() }
    }

    /// The map for `listing`, which keeps the connections of this one.
    pub(super) fn redrawn(&self, target: &Arc<Target>, listing: Listing) -> Self {
        let node = |new: &Self, address: Address| {
            let known = new.find(&address).or_else(|| self.find(&address));
            known.cloned().unwrap_or_else(|| Node::start(target, address))
        };
        let mut new = Self { aliases: listing.aliases, ..Self::default() };
        for (first, last, address) in listing.ranges {
            let owner = node(&new, address);
            if new.find(&owner.address).is_none() {
                new.primaries.push(owner.clone());
            }
            new.ranges.push((first, last, owner));
        }
        for address in listing.replicas {
            if new.find(&address).is_none() {
                new.others.push(node(&new, address));
            }
        }
        new
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = &Arc<Node>> {
        self.primaries.iter().chain(&self.others)
    }

    pub(super) fn find(&self, address: &Address) -> Option<&Arc<Node>> {
        self.nodes().find(|node| node.address == *address)
    }

    pub(super) fn owner(&self, key: &str) -> Option<&Arc<Node>> {
        if let [only] = &*self.primaries {
            return Some(only);
        }
        let slot = slot(key);
        let at = self.ranges.partition_point(|(_, last, _)| *last < slot);
        self.ranges.get(at).filter(|(first, ..)| *first <= slot).map(|(.., owner)| owner)
    }

    /// Waits until every node has been tried, and fails if no primary answered.
    pub(super) async fn tried(&self) -> Result<(), Fault> {
        let outcomes = join_all(self.nodes().map(|node| node.tried())).await;
        let primaries = outcomes.into_iter().take(self.primaries.len());
        let any = primaries.reduce(|one, other| one.or_else(|a| other.map_err(|b| a.or(b))));
        any.unwrap_or_else(|| Err(Fault::outage("no server holds any slot")))
    }

    /// Without a recent word from the Sentinels, a primary that still hears from all its replicas
    /// cannot have been replaced by one of them.
    pub(super) fn vouches_for(&self, node: &Node) -> bool {
        let Some(Warrant { until, replicas }) = self.warrant else { return true };
        let has_all = || node.reads.facts().and_then(|facts| facts.replicas) >= Some(replicas);
        self.find(&node.address).is_some() && (Instant::now() < until || has_all())
    }

    /// The weakest guarantees among the primaries, and the other nodes that have answered.
    pub(super) fn capabilities(&self, assume_no_eviction: bool) -> Capabilities {
        let mut all = Capabilities::new(MAX_VALUE_BYTES);
        (all.server_side, all.shared, all.durable, all.may_evict) = (true, true, true, false);
        if self.primaries.iter().any(|node| node.reads.facts().is_none()) {
            (all.durable, all.may_evict) = (false, true);
            all.unasked = Some("a Redis shard has not answered yet");
        }
        for facts in self.nodes().flat_map(|node| node.links()).filter_map(Link::facts) {
            all.durable &= facts.durable;
            let unasked = match facts.eviction {
                Eviction::Off => continue,
                Eviction::Hidden(_) if assume_no_eviction => continue,
                Eviction::Hidden(why) => Some(why),
                Eviction::On => None,
            };
            (all.may_evict, all.unasked) = (true, all.unasked.or(unasked));
        }
        all
    }
}
