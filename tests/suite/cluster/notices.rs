//! Notices between nodes.

use sealstore::cluster::{Node, Notice, Subscription};
use sealstore::{Error, ServerStorage, StorageService};
use tokio::time::{sleep, timeout};

use super::store;
use crate::support::wrap::link;
use crate::support::{HOUR, SECOND, assert_err};

async fn node(store: impl ServerStorage + 'static) -> Node {
    Node::builder(store, "n${sequence:}").join().await.unwrap()
}

/// All that comes in the next 2 seconds.
async fn heard(subscription: &mut Subscription) -> Vec<Notice> {
    let mut notices = Vec::new();
    let listen = async {
        while let Some(notice) = subscription.recv().await {
            notices.push(notice);
        }
    };
    _ = timeout(SECOND * 2, listen).await;
    notices
}

fn said(text: &str) -> Notice {
    Notice::Message(text.into())
}

#[tokio::test(start_paused = true)]
async fn every_node_hears_its_topic_in_order_and_a_quiet_hour_misses_nothing() {
    let store = store();
    let (one, other) = (node(store.clone()).await, node(store).await);
    one.publish("users", "before anyone listens").await.unwrap();
    let mut both = [one.subscribe("users").await.unwrap(), other.subscribe("users").await.unwrap()];
    sleep(HOUR).await;
    for (topic, message) in [("users", "a b\0\n"), ("user", "no"), ("users", "")] {
        one.publish(topic, message).await.unwrap();
    }
    for subscription in &mut both {
        assert_eq!(heard(subscription).await, [said("a b\0\n"), said("")]);
    }
    assert_err!(one.publish("users", &"x".repeat(1025)).await, Error::TooLarge { .. });
    assert_err!(one.publish("a b", "").await, Error::Config(_));
    other.shut_down().await.unwrap();
    assert_eq!(both[1].recv().await, None);
}

#[tokio::test(start_paused = true)]
async fn the_stated_rates_lose_nothing_and_a_flood_is_reported() {
    let node = node(store()).await;
    let mut news = node.subscribe("t").await.unwrap();
    for (rate, bytes) in [(100, 1024), (1000, 19)] {
        for _ in 0..rate {
            node.publish("t", &"x".repeat(bytes)).await.unwrap();
            sleep(SECOND / rate).await;
        }
        assert_eq!(heard(&mut news).await, vec![said(&"x".repeat(bytes)); rate as usize]);
    }
    for _ in 0..100 {
        node.publish("t", &"x".repeat(1024)).await.unwrap();
    }
    assert_eq!(heard(&mut news).await[0], Notice::Missed);
}

#[tokio::test(start_paused = true)]
async fn a_node_is_told_during_an_outage_and_after_a_wipe() {
    let store = store();
    let link = link(&store);
    let (cut_off, other) = (node(link.clone()).await, node(store.clone()).await);
    let mut news = cut_off.subscribe("t").await.unwrap();
    link.set_down(true);
    other.publish("t", "held up").await.unwrap();
    assert_eq!(heard(&mut news).await, [Notice::Missed]);
    link.set_down(false);
    assert_eq!(heard(&mut news).await, [said("held up")]);
    store.delete_context("sealstore.feed").await.unwrap();
    other.publish("t", "lost").await.unwrap();
    assert_eq!(heard(&mut news).await, [Notice::Missed]);
}
