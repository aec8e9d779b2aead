//! A long list is not fragile.

use std::time::Duration;

use sealstore::state::Revocations;
use sealstore::{Error, StorageExt, StorageService};
use tokio::time::sleep;

use super::site::*;
use super::store::link;
use crate::support::{DAY, HOUR, MINUTE, SECOND, assert_err};

const ENTRIES: usize = 64 * 200 + 10;

async fn knows(list: &Revocations, token: usize) -> bool {
    list.is_revoked("t", &token.to_string()).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn starting_goes_on_through_failures_and_gives_up_in_the_end() {
    let site = Site::new(Keeping::Cookies, Duration::ZERO);
    site.fill_log(0..ENTRIES, DAY).await;
    for (blip_after, failing) in [(Some(0), 0.0), (Some(150), 0.0), (None, 0.2)] {
        let link = link(&site.store, millis(50));
        link.set(|it| (it.blip_after, it.failing) = (blip_after, failing));
        let (list, took) = timed(Revocations::builder(link.clone()).start()).await;
        assert!(took < SECOND * 4, "{took:?}");
        link.set(|it| it.failing = 0.0);
        let list = list.unwrap();
        for token in (0..ENTRIES).step_by(61) {
            assert!(knows(&list, token).await);
        }
    }
    let dead = link(&site.store, millis(50));
    dead.cut_for(DAY);
    let (outcome, took) = timed(Revocations::builder(dead).start()).await;
    assert_err!(outcome, Error::Unavailable(_));
    assert!((SECOND * 30..SECOND * 33).contains(&took));
}

#[tokio::test(start_paused = true)]
async fn requests_go_on_after_the_store_has_lost_a_write() {
    let site = Site::new(Keeping::Cookies, millis(200));
    site.fill_log(0..ENTRIES, DAY).await;
    // One write, and then enough for the head to have moved on by two pages.
    for lost in [1, 130] {
        let [node, other] = [site.node().await, site.node().await];
        let backup = site.back_up(LOG).await;
        let first = ENTRIES + lost * 1_000;
        site.fill_log(first..first + lost, DAY).await;
        sleep(SECOND * 3).await;
        site.restore(LOG, &backup).await;
        // Before any node has noticed, a new one writes past the point of the loss.
        site.fill_log(first + 500..first + 700, DAY).await;

        for tenth in 0..100 {
            let (is_known, took) = timed(knows(node.list(), first + 500)).await;
            assert!(took.is_zero() && (is_known || tenth < 30), "{took:?} at {tenth}");
            sleep(SECOND / 10).await;
        }
        other.list().revoke("t", &(first + 900).to_string(), site.store.now() + DAY).await.unwrap();
        sleep(SECOND * 2).await;
        assert!(knows(node.list(), first + 900).await);
        assert!(knows(&site.near_list().await, first).await);
    }
}

#[tokio::test(start_paused = true)]
async fn an_early_page_that_was_lost_with_the_last_write_is_written_back() {
    let site = Site::new(Keeping::Cookies, millis(10));
    site.fill_log(0..1_000, DAY).await;
    let _node = site.node().await;
    let mut backup = site.back_up(LOG).await;
    backup.retain(|(key, _)| !key.ends_with(".2"));
    site.fill_log(1_000..1_001, DAY).await;
    sleep(SECOND).await;
    site.restore(LOG, &backup).await;
    sleep(SECOND * 5).await;
    let fresh = site.near_list().await;
    for token in 0..1_001 {
        assert!(knows(&fresh, token).await, "{token}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_user_who_signs_in_too_often_is_refused_and_can_still_sign_out() {
    for keeping in KEEPINGS {
        let site = Site::new(keeping, Duration::ZERO);
        let nodes = site.nodes(2, |it| it.limit_sign_ins(4, HOUR)).await;
        let mut jar = nodes[0].sign_in("ann").await.unwrap();
        let mut other = nodes[1].sign_in("ann").await.unwrap();
        nodes[1].visit(&mut jar, async |s| s.sign_in("ann").await).await.unwrap();
        nodes[0].visit(&mut jar, async |s| s.reauthenticate("key").await).await.unwrap();
        for node in &nodes {
            let again = node.visit(&mut jar, async |s| s.sign_in("ann").await).await;
            assert_err!(again, Error::Locked { wait, .. } if wait == HOUR);
            let again = node.visit(&mut jar, async |s| s.reauthenticate("key").await).await;
            assert_err!(again, Error::Locked { .. });
        }
        assert!(nodes[0].is_in(&jar).await && nodes[0].sign_in("bob").await.is_ok());
        nodes[0].visit(&mut other, async |s| s.sign_out().await).await.unwrap();
        nodes[0].visit(&mut jar, async |s| s.sign_out_others().await).await.unwrap();
        sleep(HOUR).await;
        nodes[1].sign_in("ann").await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn the_deadlines_can_be_set() {
    let site = Site::new(Keeping::Cookies, Duration::ZERO);
    let node = site.node_with(|it| it.ending_timeout(MINUTE * 2)).await;
    node.link.set(|it| it.round_trip = SECOND * 40);
    node.sessions.revoke_all().await.unwrap();

    let starting = Revocations::builder(link(&site.store, SECOND * 5)).start_timeout(SECOND);
    assert_err!(starting.start().await, Error::Unavailable(_));
    assert!(site.store.read(LOG, "head").await.unwrap().is_some());
}
