//! One wrong clock does no lasting harm.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use sealstore::cluster::{self, Leases, NodeState};
use sealstore::{Clock, StorageExt};
use tokio::time::sleep;

use super::site::*;
use super::store::{clock, memory};
use crate::support::wrap::{Link, Wrapped, link};
use crate::support::{DAY, HOUR, MINUTE, SECOND};

#[tokio::test(start_paused = true)]
async fn signed_out_cookies_stay_so_after_a_lone_nodes_clock_was_ahead() {
    // How far ahead, for how long, and whether the node starts and writes meanwhile.
    let cases = [
        (DAY * 3, SECOND * 2, false, 0),
        (DAY, SECOND * 2, false, 300),
        (DAY * 365, MINUTE * 3, false, 300),
        (DAY * 3, SECOND * 2, true, 300),
    ];
    for (lead, time, starts, writes) in cases {
        let site = Site::new(Keeping::Cookies, Duration::ZERO);
        let mut node = site.node().await;
        let mut jars = Vec::new();
        for user in 0..200 {
            jars.push(node.sign_in(&user.to_string()).await.unwrap());
            node.visit(&mut jars[user].clone(), async |s| s.sign_out().await).await.unwrap();
        }
        *site.lead.lock() = lead;
        if starts {
            node = site.node().await;
        }
        for token in 0..writes {
            node.list().revoke("t", &token.to_string(), site.store.now() + HOUR).await.unwrap();
        }
        sleep(time).await;
        *site.lead.lock() = Duration::ZERO;
        sleep(SECOND * 2).await;
        for node in [node, site.node().await] {
            let back = join_all(jars.iter().map(|jar| node.is_in(jar))).await;
            let back = back.into_iter().filter(|&it| it).count();
            assert_eq!(back, 0, "{lead:?} ahead, with {writes} writes");
        }
    }
}

/// Links to one store: the first from a node whose clock is a day ahead.
fn ahead_and_right() -> [Wrapped<Link>; 2] {
    let right = clock(Arc::default());
    let store = memory(right.clone());
    let mut ahead = link(&store);
    ahead.0.clock = Clock::from_fn(move || right.now() + DAY);
    [ahead, link(&store)]
}

#[tokio::test(start_paused = true)]
async fn a_lease_from_a_clock_that_is_ahead_lasts_while_it_is_renewed() {
    let [ahead, right] = ahead_and_right().map(|link| Leases::new(link).unwrap());
    let lease = ahead.acquire("report", "ahead", MINUTE).await.unwrap().unwrap();
    let wait_for_it = async || {
        while right.acquire("report", "right", SECOND).await.unwrap().is_none() {
            sleep(SECOND).await;
        }
    };
    assert!(lease.hold(tokio::time::timeout(MINUTE * 5, wait_for_it())).await.unwrap().is_err());
    let waiting = tokio::time::timeout(MINUTE + SECOND * 2, wait_for_it());
    assert!(waiting.await.is_ok() && !lease.is_held());
}

#[tokio::test(start_paused = true)]
async fn jobs_run_again_after_a_leader_whose_clock_was_ahead_has_died() {
    let runs = Arc::new(Mutex::new(0));
    let join = async |link: Wrapped<Link>| {
        let runs = runs.clone();
        let count = move |_| {
            *runs.lock() += 1;
            std::future::ready(Ok(()))
        };
        let builder = cluster::Node::builder(link, "n-${sequence:}").job("count", MINUTE, count);
        let node = builder.join().await.unwrap();
        node.mark_up().await.unwrap();
        node
    };
    let [ahead, right] = ahead_and_right();
    let leader = join(ahead).await;
    sleep(SECOND * 5).await;
    let other = join(right).await;
    assert!(leader.is_leader());
    drop(leader);
    *runs.lock() = 0;
    sleep(SECOND * 25).await;
    assert!(other.is_leader() && *runs.lock() == 1);
    sleep(MINUTE * 20).await;
    assert_eq!(other.registry().members().await.unwrap()[0].state, NodeState::Down);
}

#[tokio::test(start_paused = true)]
async fn a_sign_out_under_a_wrong_clock_holds() {
    let site = Site::new(Keeping::Cookies, Duration::ZERO);
    let node = site.node().await;
    let jar = node.sign_in("ann").await.unwrap();
    *site.lead.lock() = DAY * 3;
    node.visit(&mut jar.clone(), async |s| s.sign_out().await).await.unwrap();
    *site.lead.lock() = Duration::ZERO;
    sleep(SECOND * 2).await;
    assert!(!node.is_in(&jar).await);
}
