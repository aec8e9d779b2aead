//! An ending always reaches every node.

use std::time::Duration;

use futures_util::future::join_all;
use sealstore::{Error, StorageService};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::site::*;
use super::store::calls_in;
use crate::support::{MINUTE, SECOND};

#[tokio::test(start_paused = true)]
async fn a_blip_at_any_step_of_signing_a_device_out_leaves_no_node_behind() {
    for step in 0..8 {
        let site = Site::new(Keeping::Cached, millis(4));
        let [one, two] = [site.node().await, site.node().await];
        let own = one.sign_in("ann").await.unwrap();
        let phone = one.sign_in("ann").await.unwrap();
        let id = one.id(&phone).await;
        let connection = two.connect(&phone).await;
        sleep(SECOND).await;
        assert!(two.is_in(&phone).await);

        let mut session = one.session(&own).await.unwrap();
        one.link.set(|it| it.blip_after = Some(step));
        let first = session.sign_out_device(&id).await;
        sleep(SECOND * 4).await;
        let is_gone = site.store.keys("sealstore.session", "").await.unwrap().len() == 1;
        assert_eq!(connection.is_finished(), is_gone, "step {step}");
        assert_eq!(two.is_in(&phone).await, !is_gone);
        if let Err(Error::Unavailable(_)) = first {
            session.sign_out_device(&id).await.unwrap();
            sleep(SECOND * 2).await;
        }
        assert!(connection.is_finished() && !two.is_in(&phone).await, "step {step}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_ends_on_time_while_all_others_read_their_sessions() {
    let site = Site::new(Keeping::Cached, millis(4));
    let [one, two] = [site.node().await, site.node().await];
    let crowd = two.session(&one.sign_in("bob").await.unwrap()).await.unwrap();
    let waiting: Vec<_> = (0..1_000).map(|_| tokio::spawn(crowd.ended())).collect();
    sleep(SECOND * 5).await;
    two.link.take_calls();
    site.store.delete_context("sealstore.feed").await.unwrap();
    sleep(SECOND * 5).await;
    assert!(two.link.take_calls() > 1_000, "after a gap, every connection asks");

    let jar = one.sign_in("ann").await.unwrap();
    let connection = two.connect(&jar).await;
    two.link.set(|it| it.round_trip = millis(100));
    site.store.delete_context("sealstore.feed").await.unwrap();
    sleep(SECOND * 2).await;
    one.sessions.revoke_user("ann").await.unwrap();
    sleep(SECOND * 2).await;
    assert!(connection.is_finished(), "it has queued behind those who only missed the news");
    assert!(!waiting.iter().any(JoinHandle::is_finished));
}

#[tokio::test(start_paused = true)]
async fn many_endings_make_no_connection_read_its_session_again() {
    let site = Site::new(Keeping::Cached, Duration::ZERO);
    let [one, two] = [site.node().await, site.node().await];
    let crowd = two.session(&one.sign_in("bob").await.unwrap()).await.unwrap();
    let _waiting: Vec<_> = (0..200).map(|_| tokio::spawn(crowd.ended())).collect();
    sleep(SECOND * 2).await;
    two.link.take_calls();
    for round in 0..50 {
        let end = async |number| one.sessions.revoke_session(&format!("{round} {number}")).await;
        assert!(join_all((0..700).map(end)).await.iter().all(Result::is_ok));
        sleep(millis(500)).await;
    }
    let calls = two.link.take_calls();
    assert!(calls < 150, "{calls} calls");
}

#[tokio::test(start_paused = true)]
async fn connections_that_return_together_leave_room_for_sign_ins() {
    for keeping in [Keeping::Cookies, Keeping::Cached] {
        let site = Site::new(keeping, millis(50));
        let node = site.node().await;
        let crowd = node.session(&node.sign_in("bob").await.unwrap()).await.unwrap();
        let waiting: Vec<_> = (0..10_000).map(|_| tokio::spawn(crowd.ended())).collect();
        sleep(millis(10)).await;
        let (outcome, took) = timed(node.sign_in("ann")).await;
        assert!(outcome.is_ok() && took < SECOND, "{keeping:?}: {outcome:?} after {took:?}");
        assert!(!waiting.iter().any(JoinHandle::is_finished));
    }
}

#[tokio::test(start_paused = true)]
async fn with_a_list_a_backup_brings_no_session_on_a_server_back() {
    let site = Site::new(Keeping::CachedWithList, millis(2));
    let node = site.node_with(|it| it.limit(2, sealstore::WhenFull::EndOldest)).await;
    let mut jars = Vec::new();
    for user in 0..6 {
        jars.push(node.sign_in(&user.to_string()).await.unwrap());
    }
    let contexts = ["sealstore.session", "sealstore.session.user", LOG];
    let backups = join_all(contexts.map(|context| site.back_up(context))).await;

    node.visit(&mut jars[0].clone(), async |s| s.sign_out().await).await.unwrap();
    node.visit(&mut jars[1].clone(), async |s| s.sign_in("other").await).await.unwrap();
    node.visit(&mut jars[2].clone(), async |s| s.reauthenticate("key").await).await.unwrap();
    node.sessions.revoke_session(&node.id(&jars[3]).await).await.unwrap();
    let id = node.id(&jars[4]).await;
    let mut laptop = node.sign_in("4").await.unwrap();
    node.visit(&mut laptop, async |s| s.sign_out_device(&id).await).await.unwrap();
    for _ in 0..2 {
        node.sign_in("5").await.unwrap();
    }

    for (context, backup) in contexts.into_iter().zip(backups) {
        site.restore(context, &backup).await;
    }
    sleep(SECOND * 2).await;
    let fresh = site.node().await;
    assert_eq!(join_all(jars.iter().map(|jar| fresh.is_in(jar))).await, [false; 6]);
}

#[tokio::test(start_paused = true)]
async fn a_connection_of_a_session_beyond_the_hundredth_ends_with_its_user() {
    let site = Site::new(Keeping::Cached, Duration::ZERO);
    let [one, two] = [site.node().await, site.node().await];
    for _ in 0..100 {
        one.sign_in("ann").await.unwrap();
    }
    let connection = two.connect(&one.sign_in("ann").await.unwrap()).await;
    sleep(SECOND * 2).await;
    assert!(!connection.is_finished());
    one.sessions.revoke_user("ann").await.unwrap();
    sleep(SECOND * 2).await;
    assert!(connection.is_finished());
}

#[tokio::test(start_paused = true)]
async fn a_connection_ends_even_if_the_node_that_deleted_its_session_has_died() {
    let site = Site::new(Keeping::Cached, Duration::ZERO);
    let node = site.node().await;
    let connection = node.connect(&node.sign_in("ann").await.unwrap()).await;
    sleep(SECOND * 2).await;
    site.store.delete_context("sealstore.session").await.unwrap();
    sleep(MINUTE * 10).await;
    assert!(connection.is_finished());
}

#[tokio::test(start_paused = true)]
async fn passive_polls_use_the_cache_while_a_renewal_is_due() {
    let site = Site::new(Keeping::Cached, Duration::ZERO);
    let [one, two] = [site.node().await, site.node().await];
    let mut jar = one.sign_in("ann").await.unwrap();
    let poll = async |jar: &crate::support::jar::Jar| {
        jar.open(&two.layer).passive_session(None).await.unwrap()
    };
    sleep(MINUTE * 29).await;
    assert!(poll(&jar).await.time_left().unwrap() <= MINUTE);
    assert_eq!(calls_in(poll(&jar)).await, 0);

    // Another node renews it. The copy ends no session, and takes no renewal back.
    one.visit(&mut jar, async |_| Ok(())).await.unwrap();
    poll(&jar).await.insert("seen", &true).await.unwrap();
    sleep(MINUTE * 2).await;
    assert!(poll(&jar).await.time_left().unwrap() > MINUTE * 27);
}

#[tokio::test(start_paused = true)]
async fn a_passive_write_to_an_ended_session_fails() {
    for age in [MINUTE, MINUTE * 10] {
        let site = Site::new(Keeping::Cached, Duration::ZERO);
        let node = site.node().await;
        let mut jar = node.sign_in("ann").await.unwrap();
        sleep(age).await;
        let browser = jar.open(&node.layer);
        let mut session = browser.passive_session(None).await.unwrap();
        assert!(session.is_signed_in());
        node.sessions.revoke_user("ann").await.unwrap();
        let outcome = session.insert("draft", "ann's letter").await;
        jar.save(&browser);
        let left = node.session(&jar).await.unwrap().get::<String>("draft").unwrap();
        assert!(matches!(outcome, Err(Error::NotFound)), "at {age:?}: {outcome:?}, left {left:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_replaced_session_stays_ended_after_a_blip_and_a_restore() {
    let mut back = Vec::new();
    for step in 0..24 {
        let site = Site::new(Keeping::CachedWithList, millis(2));
        let node = site.node().await;
        let old = node.sign_in("ann").await.unwrap();
        let backup = site.back_up("sealstore.session").await;
        let mut jar = old.clone();
        let outcome = node.visit(&mut jar, async |s| {
            node.link.set(|it| it.blip_after = Some(step));
            s.sign_in("bob").await
        });
        let outcome = outcome.await;
        node.link.set(|it| it.blip_after = None);
        sleep(MINUTE).await;
        site.restore("sealstore.session", &backup).await;
        if outcome.is_ok() && site.node().await.is_in(&old).await {
            back.push(step);
        }
    }
    assert!(back.is_empty(), "ann is back after a blip at steps {back:?}");
}

#[tokio::test(start_paused = true)]
async fn after_a_gap_in_the_feed_connections_ask_sixteen_at_a_time() {
    let site = Site::new(Keeping::Cached, millis(50));
    let [one, two] = [site.node().await, site.node().await];
    let mut own = Vec::new();
    let mut ids = Vec::new();
    for user in 0..20 {
        let jar = one.sign_in(&user.to_string()).await.unwrap();
        ids.push(one.id(&jar).await);
        own.push(two.session(&jar).await.unwrap());
    }
    let crowd = two.session(&one.sign_in("bob").await.unwrap()).await.unwrap();
    two.link.set(|it| it.round_trip = Duration::ZERO);
    let mut connections = Vec::new();
    for session in &own {
        (0..150).for_each(|_| drop(tokio::spawn(crowd.ended())));
        connections.push(tokio::spawn(session.ended()));
    }
    sleep(SECOND * 3).await;
    two.link.set(|it| it.round_trip = millis(50));
    // No fault: a burst of endings is more than the feed holds.
    one.link.set(|it| it.round_trip = Duration::ZERO);
    ids.extend((0..1_500).map(|number| number.to_string()));
    for outcome in join_all(ids.iter().map(|id| one.sessions.revoke_session(id))).await {
        outcome.unwrap();
    }
    let (_, took) = timed(join_all(connections)).await;
    assert!(
        took <= millis(55) * 3_000 / 16 + SECOND * 3,
        "of 3,000 connections, a signed-out one stayed for {took:?}"
    );
}
