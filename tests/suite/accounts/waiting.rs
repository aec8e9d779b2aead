//! Long connections. Tokio's time is paused here, so the waits are exact.

use std::time::Duration;

use sealstore::StorageService;
use tokio::task::JoinHandle;

use super::*;
use crate::support::{HOUR, MINUTE, SECOND};

async fn wait(node: &Node, browser: &TestBrowser) -> JoinHandle<()> {
    tokio::spawn(node.session(browser).await.ended())
}

async fn pass(node: &Node, time: Duration) {
    for _ in 0..time.as_millis() / 100 {
        node.time.advance(SECOND / 10);
        tokio::time::sleep(SECOND / 10).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_ends_within_two_seconds_of_its_session_on_any_node() {
    for kind in KINDS {
        let one = Node::new(kind, as_is).await;
        let two = one.beside(as_is).await;
        let (mut out, mut own, other) = (one.ann().await, one.ann().await, one.ann().await);
        let bob = one.signed_in(SignIn::new("bob")).await;
        let waits = [wait(&two, &out).await, wait(&two, &other).await, wait(&two, &bob).await];
        let ended = || waits.each_ref().map(JoinHandle::is_finished);
        pass(&one, SECOND * 10).await;
        one.visit(&mut out, async |s| s.sign_out().await).await;
        pass(&one, SECOND * 2).await;
        assert_eq!(ended(), [true, false, false], "{kind:?}");
        one.visit(&mut own, async |s| s.sign_out_others().await).await;
        pass(&one, SECOND * 2).await;
        assert_eq!(ended(), [true, true, false]);
        two.link.set_down(true);
        pass(&one, SECOND * 3).await;
        assert_eq!(ended(), [true, true, false]);
        pass(&one, SECOND * 4).await;
        assert_eq!(ended(), [true; 3]);
        one.session(&one.blank).await.ended().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_follows_the_activity_of_other_tabs_and_adds_none() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let (mut active, mut idle) = (node.ann().await, node.ann().await);
        let waits = [wait(&node, &active).await, wait(&node, &idle).await];
        for step in 1..=36 {
            pass(&node, SECOND).await;
            node.time.advance(MINUTE * 20);
            assert_eq!(node.is_in(&mut active).await, step < 36);
            pass(&node, SECOND * 2).await;
            assert_eq!(
                waits.each_ref().map(JoinHandle::is_finished),
                [step == 36, step > 1],
                "{kind:?}"
            );
        }
        assert!(!node.is_in(&mut idle).await);
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_store_a_connection_ends_at_the_absolute_timeout() {
    let mut browser = TestBrowser::new().unwrap();
    let layer = ClientLayer::builder(browser.sealer().clone()).sessions(Sessions::new());
    let (layer, wait) =
        (layer.build().unwrap(), async |s: &mut Session| Ok(tokio::spawn(s.ended())));
    browser.sign_in(&layer, "ann").await.unwrap();
    let wait = browser.with_session(&layer, wait).await.unwrap();
    for (hours, has_ended) in [(11, false), (1, true)] {
        browser.time().advance(HOUR * hours);
        tokio::time::sleep(SECOND * 10).await;
        assert_eq!(wait.is_finished(), has_ended);
    }
}

#[tokio::test(start_paused = true)]
async fn ten_thousand_connections_share_one_poll() {
    for kind in [Kind::Cookies, Kind::Server] {
        let node = Node::new(kind, as_is).await;
        let mut browser = node.ann().await;
        let session = node.session(&browser).await;
        let waits: Vec<_> = (0..10_000).map(|_| tokio::spawn(session.ended())).collect();
        pass(&node, SECOND * 2).await;
        node.link.calls();
        pass(&node, SECOND * 3).await;
        assert!(node.link.calls() <= 10 && !waits.iter().any(JoinHandle::is_finished));
        node.visit(&mut browser, async |s| s.sign_out().await).await;
        pass(&node, SECOND * 2).await;
        assert!(waits.iter().all(JoinHandle::is_finished));
    }
}

#[tokio::test(start_paused = true)]
async fn a_listener_whose_clock_is_ahead_makes_no_other_node_read_every_session() {
    let node = Node::new(Kind::Server, as_is).await;
    let mut ahead = link(&node.store);
    ahead.0.clock = ManualClock::at(node.time.now() + MINUTE).clock();
    let fast = node.beside(|it| it.on_server(ahead)).await;
    let (other, browser) = (node.beside(as_is).await, node.ann().await);
    let session = node.session(&browser).await;
    let mut waits: Vec<_> = (0..200).map(|_| tokio::spawn(session.ended())).collect();
    pass(&node, SECOND / 5).await;
    waits.push(wait(&fast, &browser).await);
    pass(&node, SECOND * 2).await;
    node.link.calls();
    for _ in 0..10 {
        other.visit(&mut other.ann().await, async |s| s.sign_out().await).await;
        pass(&node, SECOND * 7 / 10).await;
    }
    assert!(node.link.calls() < 50 && !waits.iter().any(JoinHandle::is_finished));
}

#[tokio::test(start_paused = true)]
async fn sign_outs_stop_writing_news_once_nobody_listens() {
    let node = Node::new(Kind::Server, as_is).await;
    let listener = wait(&node, &node.ann().await).await;
    pass(&node, SECOND).await;
    listener.abort();
    for is_kept in [true, true, false] {
        node.time.advance(MINUTE * 4);
        node.visit(&mut node.ann().await, async |s| s.sign_out().await).await;
        let feed = node.store.read("sealstore.feed", "sessions").await.unwrap();
        assert_eq!(feed.is_some(), is_kept);
    }
}
