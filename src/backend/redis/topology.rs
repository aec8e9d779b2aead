//! Keeping the map of servers up to date.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::{FutureExt, join_all, select_ok};
use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, sleep, timeout};

use super::errors::{Fault, within};
use super::link::{GAP, INTERVAL, Link};
use super::map::{Map, Node, Warrant};
use super::sentinel::Sentinels;
use super::slots::{Listing, MAX_NODES};
use super::target::Target;
use super::url::{Address, Kind};
use crate::task::Task;

/// How long the Sentinels' word holds.
const WARRANT: Duration = Duration::from_secs(2);

pub(super) struct Topology {
    pub(super) target: Arc<Target>,
    pub(super) map: Arc<ArcSwap<Map>>,
    wake: Arc<Notify>,
    task: Option<Task>,
}

enum Source {
    Cluster { turn: usize },
    Sentinels(Sentinels),
}

impl Topology {
    pub(super) async fn discover(target: Arc<Target>) -> Result<Self, Fault> {
        let mut source = match &target.url.kind {
            Kind::Single => None,
            Kind::Cluster => Some(Source::Cluster { turn: 0 }),
            Kind::Sentinel(name) => Some(Source::Sentinels(Sentinels::new(&target, name))),
        };
        let map = match &mut source {
            Some(source) => source.draw(&target, &Map::default()).await?,
            None => Map::single(Node::start(&target, target.url.seeds[0].clone()), None),
        };
        map.tried().await?;
        let (map, wake) = (Arc::new(ArcSwap::from_pointee(map)), Arc::new(Notify::new()));
        let task = source.map(|source| {
            let source = Arc::new(Mutex::new(source));
            let target = target.clone();
            let map = map.clone();
            let wake = wake.clone();
            Task::spawn(move || follow(source.clone(), target.clone(), map.clone(), wake.clone()))
        });
        Ok(Self { target, map, wake, task })
    }

    pub(super) fn revive(&self) {
        self.task.as_ref().map(Task::revive);
    }

    /// Asks for a new map soon.
    pub(super) fn doubt(&self) {
        self.revive();
        self.wake.notify_one();
    }

    /// The node at the `HOST:PORT` to which `from` has redirected a command.
    pub(super) fn redirected(&self, from: &Node, to: &str) -> Result<Arc<Node>, Fault> {
        let unusable = || Fault::outage("the server redirected us to an unusable address");
        let (host, port) = to.rsplit_once(':').ok_or_else(unusable)?;
        let host = if host.is_empty() { &from.address.0 } else { host.trim_matches(['[', ']']) };
        let given: Address = (host.into(), port.parse().map_err(|_| unusable())?);
        loop {
            let map = self.map.load_full();
            let alias = map.aliases.iter().find(|(alias, _)| *alias == given);
            let address = alias.map_or(&given, |(_, dialled)| dialled);
            if let Some(node) = map.find(address) {
                return Ok(node.clone());
            }
            if self.target.url.kind != Kind::Cluster || map.nodes().count() >= MAX_NODES {
                return Err(unusable());
            }
            let mut grown = Map::clone(&map);
            grown.others.push(Node::start(&self.target, address.clone()));
            self.map.compare_and_swap(&map, Arc::new(grown));
        }
    }
}

async fn follow(
    source: Arc<Mutex<Source>>,
    target: Arc<Target>,
    map: Arc<ArcSwap<Map>>,
    wake: Arc<Notify>,
) {
    let mut source = source.lock().await;
    let interval = if target.url.kind == Kind::Cluster { INTERVAL * 2 } else { INTERVAL };
    loop {
        sleep(GAP * 2).await;
        let _ = timeout(interval - GAP * 2, wake.notified()).await;
        let old = map.load_full();
        match source.draw(&target, &old).await {
            Ok(new) => {
                // A primary that has not answered counts as evicting, so it gets a moment first.
                let primaries = join_all(new.primaries.iter().map(|node| node.reads.tried()));
                let _ = timeout(INTERVAL, primaries).await;
                map.store(Arc::new(new));
            }
            Err(fault) => {
                tracing::debug!(error = %fault.unavailable(), "could not find the primary")
            }
        }
    }
}

impl Source {
    async fn draw(&mut self, target: &Arc<Target>, old: &Map) -> Result<Map, Fault> {
        match self {
            Self::Cluster { turn } => {
                *turn = turn.wrapping_add(1);
                Ok(old.redrawn(target, listing(target, old, *turn).await?))
            }
            Self::Sentinels(sentinels) => {
                let asked = Instant::now();
                let report = sentinels.ask(target).await?;
                let node = old.find(&report.primary).cloned().unwrap_or_else(|| {
                    old.nodes().flat_map(|node| node.links()).for_each(Link::retire);
                    Node::start(target, report.primary)
                });
                let until = if report.has_quorum { asked + WARRANT } else { asked };
                Ok(Map::single(node, Some(Warrant { until, replicas: report.replicas })))
            }
        }
    }
}

/// Asks the nodes in turn, so that one with an old view cannot mislead us for long. If that one
/// fails it asks them all, and the seeds, whose names may lead to new nodes.
async fn listing(target: &Target, map: &Map, turn: usize) -> Result<Listing, Fault> {
    let ask = async |node: &Arc<Node>| {
        Listing::ask(&mut node.reads.connection().await?, &node.address, &target.url).await
    };
    let (limit, count) = (target.remote.timeout, map.nodes().count());
    if let Some(node) = map.nodes().nth(turn % count.max(1))
        && let Ok(listing) = within(limit.min(INTERVAL), ask(node)).await
    {
        return Ok(listing);
    }
    let mut attempts = Vec::new();
    for node in map.nodes() {
        attempts.push(within(limit, ask(node)).boxed());
    }
    for seed in target.url.seeds.iter().filter(|seed| map.find(seed).is_none()) {
        let attempt = async move {
            let (mut server, _) = target.open(seed).await?;
            within(limit, Listing::ask(&mut server, seed, &target.url)).await
        };
        attempts.push(attempt.boxed());
    }
    select_ok(attempts).await.map(|(listing, _)| listing)
}
