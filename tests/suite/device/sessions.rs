//! What a binding does to a session.

use sealstore::state::{Revocations, Sessions};
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{Error, StorageExt, StorageService};

use super::{Device, app, node};
use crate::accounts::{KINDS, Kind, Node};
use crate::support::jar::Jar;
use crate::support::{DAY, MINUTE, SECOND, assert_err, rotate};

#[tokio::test]
async fn copies_die_in_minutes_and_the_owner_carries_on_after_days() {
    for kind in KINDS {
        let one = node(kind).await;
        let other = one.beside(Sessions::bind_devices).await;
        let (mut owner, mut plain) = (Device::signed_in(&one).await, Device::signed_in(&one).await);
        let mut early = owner.clone();
        assert_eq!(owner.register(&other).await, 200);
        let mut late = owner.clone();
        one.time.advance(MINUTE * 9);
        assert!(early.is_in(&one).await && late.is_in(&one).await, "{kind:?}");
        assert_eq!(owner.refresh(&one).await.status(), 200);
        one.time.advance(MINUTE * 2);
        for node in [&one, &other] {
            assert!(!early.is_in(node).await && !late.is_in(node).await, "{kind:?}");
            assert!(owner.is_in(node).await && plain.is_in(node).await);
        }

        rotate(one.blank.sealer());
        one.time.advance(DAY * 5);
        assert!(!owner.is_in(&one).await);
        for field in ["x", "y"] {
            let filler = crate::support::noise(500);
            one.visit(&mut owner.browser, async |it| it.insert(field, &filler).await).await;
        }
        let response = owner.refresh(&other).await;
        assert_eq!(response.headers().get_all("set-cookie").iter().count(), 1);
        let seen = one.visit(&mut owner.browser, async |it| {
            let bound: Vec<_> = it.devices().await?.iter().map(|it| it.bound).collect();
            Ok((it.is_device_bound(), it.get_or_default::<String>("cart"), bound))
        });
        assert_eq!(seen.await, (true, "tea".into(), vec![true, false]), "{kind:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_cached_copy_from_before_the_registration_does_not_hide_it() {
    let brief = |it: Sessions| it.bind_devices_for(SECOND * 10).cache(1 << 20, MINUTE * 5);
    let one = Node::new(Kind::Server, brief).await;
    let (other, mut owner) = (one.beside(brief).await, Device::signed_in(&one).await);
    let mut thief = owner.clone();
    assert!(thief.is_in(&other).await && owner.register(&one).await == 200);
    one.time.advance(SECOND * 10);
    tokio::time::sleep(SECOND * 10).await;
    assert!(!thief.is_in(&other).await);
}

#[tokio::test]
async fn an_ordinary_request_makes_no_round_trip_and_a_refresh_is_no_activity() {
    let node =
        Node::new(Kind::Cookies, |it| it.bind_devices().remembered_idle_timeout(MINUTE * 30)).await;
    let mut owner = Device::bound(&node).await;
    node.link.calls();
    assert!(node.is_in(&mut owner.browser).await && node.link.calls() == 0);
    for _ in 0..3 {
        node.time.advance(MINUTE * 9);
        assert_eq!(owner.refresh(&node).await.status(), 200);
    }
    node.time.advance(MINUTE * 4);
    assert!(!owner.is_in(&node).await && owner.is_told_to_stop(&node).await);
}

#[tokio::test]
async fn signing_out_needs_no_proof_and_ends_the_refreshing() {
    for kind in KINDS {
        let node = node(kind).await;
        let mut owner = Device::bound(&node).await;
        let mut copy = owner.clone();
        node.time.advance(MINUTE * 11);
        node.visit(&mut owner.browser, async |it| it.sign_out().await).await;
        assert!(owner.browser.cookies().keys().all(|name| !name.contains(".k")));
        assert!(
            owner.is_told_to_stop(&node).await && copy.is_told_to_stop(&node).await,
            "{kind:?}"
        );

        let mut owner = Device::bound(&node).await;
        owner.browser.post(&app(&node), "/login", &[]).await.unwrap();
        assert!(owner.is_told_to_stop(&node).await && owner.is_in(&node).await);
    }
}

#[tokio::test]
async fn ending_the_others_keeps_the_binding_even_beside_a_refresh() {
    for kind in KINDS {
        let node = node(kind).await;
        let mut owner = Device::bound(&node).await;
        for _ in 0..2 {
            let mut overlapping = owner.clone();
            let response = owner.browser.post(&app(&node), "/others", &[]).await.unwrap();
            assert!(
                response.status() == 200
                    && !response.headers().contains_key("secure-session-registration")
            );
            assert_eq!(overlapping.ask(&node, None).await.status(), 503);
            assert!(node.visit(&mut owner.browser, async |it| Ok(it.is_device_bound())).await);
            node.time.advance(MINUTE * 11);
            assert!(!owner.is_in(&node).await, "{kind:?}");
            assert!(owner.refresh(&node).await.status() == 200 && owner.is_in(&node).await);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_guard_waits_for_a_registration_and_then_refuses_the_unbound() {
    let node = node(Kind::Cookies).await;
    let (app, mut owner) = (app(&node), Device::signed_in(&node).await);
    let mut thief = owner.clone();
    let early = owner.browser.get(&app, "/vault?a=b").await.unwrap();
    assert!(early.status() == 307 && early.headers()["location"] == "?a=b");
    owner.register(&node).await;
    node.time.advance(SECOND * 5);
    assert_eq!(owner.browser.get(&app, "/vault").await.unwrap().body(), "gold");
    assert_eq!(thief.browser.get(&app, "/vault").await.unwrap().status(), 403);
}

#[tokio::test]
async fn a_lapse_keeps_a_tied_store_from_being_replaced() {
    let node = node(Kind::Cookies).await;
    let layer = ClientLayer::builder(node.blank.sealer().clone()).sessions(node.sessions.clone());
    let layer = layer.store(StoreConfig::session("s").tied_to_user()).build().unwrap();
    let mut jar = Jar(Device::bound(&node).await.browser.cookies().clone());
    jar.visit(&layer, async |it| it.put("c", "k", "ann's", None).await).await.unwrap();
    node.time.advance(MINUTE * 11);
    assert!(jar.visit(&layer, async |it| it.read("c", "k").await).await.unwrap().is_none());
    assert_err!(
        jar.visit(&layer, async |it| it.put("c", "k", "", None).await).await,
        Error::Withheld
    );
}

#[tokio::test]
async fn settings_under_which_it_would_not_hold_are_refused() {
    let node = node(Kind::Cookies).await;
    let list = Revocations::builder(node.store.clone()).start().await.unwrap();
    let layer = |sessions| ClientLayer::builder(node.blank.sealer().clone()).sessions(sessions);
    let listed = || Sessions::new().revocations(list.clone());
    for builder in [
        layer(Sessions::new().bind_devices()),
        layer(listed().bind_devices_for(DAY * 2)),
        layer(listed().bind_devices()).partitioned(),
        layer(listed().bind_devices()).share_with_subdomains("example.org"),
        layer(listed().bind_devices()).store(StoreConfig::session("session").local_storage()),
    ] {
        assert_err!(builder.build(), Error::Config(_));
    }
}

#[tokio::test]
async fn calls_that_come_without_cookies_work_until_the_sign_out() {
    for (kind, moves, lapses) in [
        (Kind::Cookies, false, true),
        (Kind::Server, false, false),
        (Kind::Server, true, false),
        (Kind::Server, true, true),
    ] {
        let node = node(kind).await;
        let mut owner = Device::signed_in(&node).await;
        let mut bare = Device { browser: node.blank.another(), ..owner.clone() };
        assert_eq!(bare.register(&node).await, 200);
        if moves {
            owner.browser.post(&app(&node), "/others", &[]).await.unwrap();
        }
        assert_eq!(bare.refresh(&node).await.status(), 200);
        node.time.advance(MINUTE * if lapses { 11 } else { 1 });
        node.visit(&mut owner.browser, async |it| it.sign_out().await).await;
        assert!(bare.is_told_to_stop(&node).await, "{kind:?}");
    }
}

#[tokio::test]
async fn a_device_registers_although_its_session_has_taken_a_new_id() {
    for kind in KINDS {
        for has_landed in [true, false] {
            let node = node(kind).await;
            let mut owner = Device::signed_in(&node).await;
            let mut moved = owner.browser.clone();
            assert_eq!(moved.post(&app(&node), "/others", &[]).await.unwrap().status(), 200);
            if has_landed {
                owner.browser = moved.clone();
            }
            assert_eq!(owner.register(&node).await, 200, "{kind:?}");

            owner.browser = moved;
            let mut thief = owner.clone();
            node.time.advance(MINUTE * 11);
            assert_eq!(owner.refresh(&node).await.status(), 200);
            assert!(owner.is_in(&node).await && !thief.is_in(&node).await, "{kind:?}");
        }
    }
}
