//! The leader's work.
//!
//! Every write here is conditional on the version that led to it. So a leader that is paused past
//! its lease changes nothing that its successor has touched.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all, select};

use super::NodeState;
use super::membership::Membership;
use super::registry::{LEADER, NodeRecord};
use crate::background::Outage;
use crate::clock::CLOCK_MARGIN;
use crate::{Error, Result, StorageExt};

pub(super) async fn stand_for_leader(node: Arc<Membership>) {
    let mut taken_over = node.taken_over.subscribe();
    select(pin!(campaign(&node)), pin!(taken_over.wait_for(|taken| *taken))).await;
    _ = node.resign().await;
}

async fn campaign(node: &Membership) {
    let (duration, mut outage) = (node.settings.leader_lease, Outage::new("stand for leader"));
    loop {
        metrics::gauge!("sealstore_leader").set(0);
        if let Some(Some(lease)) =
            outage.note(node.registry.leases.acquire(LEADER, &node.id, duration).await)
        {
            let lease = Arc::new(lease);
            *node.leadership.lock() = Some(lease.clone());
            metrics::gauge!("sealstore_leader").set(1);
            tracing::info!(node = node.id, token = lease.token(), "became the leader");
            _ = lease.hold(lead(node, lease.token())).await;
            tracing::warn!(node = node.id, "is no longer the leader");
            _ = node.resign().await;
            // Others get their turn first.
            tokio::time::sleep(duration / 3).await;
        }
        tokio::time::sleep(duration / 6).await;
    }
}

async fn lead(node: &Membership, token: u64) {
    let settings = &node.settings;
    let reviews = async {
        // After an outage of the store everyone looks silent, so they get time to check in.
        tokio::time::sleep(settings.silent_after).await;
        repeat("review the nodes", settings.review_every, || review(node)).await;
    };
    let sweeps = async {
        let store = &node.registry.store;
        if !store.capabilities().sweep_is_costly {
            repeat("sweep the store", settings.review_every, || store.reap()).await;
        }
    };
    let rotations = async {
        let Some(rotation) = &settings.rotation else { return std::future::pending().await };
        let mut outage = Outage::new("rotate the keys");
        loop {
            let outcome = rotation.ring.rotate_if_due(rotation.schedule).await;
            // This node lacks the root secret, or has a wrong clock. Another may do better.
            let is_unfit = matches!(outcome, Err(Error::KeyRing(_)));
            outage.note(outcome);
            if is_unfit {
                return;
            }
            tokio::time::sleep(settings.review_every.min(rotation.schedule.every / 4)).await;
        }
    };
    let jobs = async {
        // A migration may come first.
        _ = node.is_up.subscribe().wait_for(|is_up| *is_up).await;
        join_all(settings.jobs.iter().map(|job| job.repeat(&node.registry, token))).await;
    };
    select(pin!(join(join(reviews, sweeps), jobs)), pin!(rotations)).await;
}

async fn repeat<T, F: Future<Output = Result<T>>>(
    work: &'static str,
    interval: Duration,
    run: impl Fn() -> F,
) {
    let mut outage = Outage::new(work);
    loop {
        outage.note(run().await);
        tokio::time::sleep(interval).await;
    }
}

async fn review(node: &Membership) -> Result<()> {
    let (registry, settings, now) = (&node.registry, &node.settings, node.registry.store.now());
    let mut stuck = 0;
    for (id, record) in registry.records().await? {
        let Some(record) = record else {
            registry.set_listed(&id, false).await?;
            continue;
        };
        let silence = now.since(record.value.checked_in);
        if record.value.checked_in > now + CLOCK_MARGIN {
            // Its clock was ahead. If it has died, it would look alive until that time came.
            let lead = record.value.checked_in.since(now);
            let silent_at = record.value.silent_at - lead;
            let corrected = NodeRecord { checked_in: now, silent_at, ..record.value };
            registry.write(&id, &corrected, Some(record.version)).await?;
        } else if record.value.state == NodeState::Down {
            if settings.remove_after.is_some_and(|limit| silence >= limit) {
                registry.remove_unchanged(&id, record.version).await?;
            }
        } else if silence >= settings.down_after {
            let down = NodeRecord { state: NodeState::Down, ..record.value };
            if registry.write(&id, &down, Some(record.version)).await? {
                tracing::warn!(node = id, ?silence, "marked a silent node down");
            }
        } else if record.value.is_stuck(now) {
            tracing::warn!(node = id, "a node is still starting");
            stuck += 1;
        }
    }
    metrics::gauge!("sealstore_nodes_stuck_starting").set(stuck);
    Ok(())
}
