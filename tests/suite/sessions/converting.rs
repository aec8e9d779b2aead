//! A session that shares one cookie with its store's records, as format version 1 has it.
//!
//! A layer without `sessions` still writes that. `scripts/check-release` tries the released code.

use sealstore::web::{Browser, ClientLayer, ClientLayerBuilder, StoreConfig};
use sealstore::{StorageExt, StorageService};

use super::{KINDS, Kind, Node, response_bytes};
use crate::support::jar::{Jar, respond};
use crate::support::{DAY, MINUTE, noise};

fn store(node: &Node) -> StoreConfig {
    StoreConfig::session("session").overflow(node.store.clone())
}

async fn single_cookie(node: &Node, user: &str, value: &str) -> Jar {
    let layer = ClientLayer::builder(node.sealer.clone()).store(store(node)).build().unwrap();
    let mut jar = Jar::default();
    let browser = jar.open(&layer);
    let records = browser.store("session").unwrap();
    let mut session = node.sessions.load(records.clone(), None).await.unwrap();
    if !user.is_empty() {
        session.sign_in(user).await.unwrap();
    }
    session.insert("k", value).await.unwrap();
    records.delete("sealstore.session", "t", None).await.unwrap();
    records.put("flow", "step", "1", None).await.unwrap();
    jar.save(&browser);
    assert_eq!(Vec::from_iter(jar.0.keys()), ["__Host-session"]);
    jar
}

async fn step(browser: &Browser) -> Option<String> {
    browser.store("session").unwrap().read("flow", "step").await.unwrap().map(|it| it.value)
}

#[tokio::test]
async fn it_is_converted_once_with_its_data_and_records() {
    for kind in KINDS {
        for (user, len) in
            [("ann", 9), ("", 9), ("ann", 2_300), ("", 2_300), ("ann", 9_000), ("", 9_000)]
        {
            let plain = Node::new(kind).await;
            let node =
                if len > 3_000 { plain.with(|it, _| it.store(store(&plain))) } else { plain };
            let value = noise(len);
            let mut jar = single_cookie(&node, user, &value).await;
            let old = jar.0["__Host-session"].clone();
            assert_eq!(step(&jar.open(&node.layer)).await.unwrap(), "1");
            let first = node.start(&jar, async |_| Ok(())).await;
            assert!(response_bytes(&jar.save(&first)) <= 3_800);
            assert_ne!(jar.0.get("__Host-session"), Some(&old), "{kind:?}, {user}, {len}");
            let converted = jar.clone();
            assert_eq!(node.sees(&mut jar).await, format!("{user}:{value}"));
            assert_eq!((step(&jar.open(&node.layer)).await.unwrap(), jar), ("1".into(), converted));
        }
    }
}

#[tokio::test]
async fn whatever_the_first_request_does_the_records_stay() {
    for kind in KINDS {
        for (action, seen) in ["ann:new", "ann:old", "bob:", ":"].into_iter().enumerate() {
            let node = Node::new(kind).await;
            let mut jar = single_cookie(&node, "ann", "old").await;
            let mut copy = jar.clone();
            node.visit(&mut jar, async |session| match action {
                0 => session.insert("k", "new").await,
                1 => session.sign_in("ann").await,
                2 => session.sign_in("bob").await,
                _ => session.sign_out().await,
            })
            .await
            .unwrap();
            assert_eq!(node.sees(&mut jar).await, seen, "{kind:?}");
            assert_eq!(step(&jar.open(&node.layer)).await.unwrap(), "1");
            assert_eq!(node.sees(&mut copy).await == ":", action > 0 && kind != Kind::Bare);
        }
    }
}

#[tokio::test]
async fn its_records_can_change_before_and_during_the_conversion() {
    for loads_session in [false, true] {
        for new in [Some("2"), None] {
            let node = Node::new(Kind::Bare).await;
            let mut jar = single_cookie(&node, "ann", "old").await;
            let browser = jar.open(&node.layer);
            if loads_session {
                browser.session(None).await.unwrap();
            }
            let records = browser.store("session").unwrap();
            match new {
                Some(new) => _ = records.put("flow", "step", new, None).await.unwrap(),
                None => records.delete_context("flow").await.unwrap(),
            }
            jar.save(&browser);
            assert_eq!(node.sees(&mut jar).await, "ann:old");
            assert_eq!(step(&jar.open(&node.layer)).await.as_deref(), new);
        }
    }
}

#[tokio::test]
async fn a_conversion_waits_for_room_and_is_dropped_when_it_is_late() {
    let node = Node::new(Kind::Bare).await;
    let mut jar = single_cookie(&node, "ann", &noise(1_500)).await;
    let crowded = node.start(&jar, async |_| Ok(())).await;
    crowded.store("s").unwrap().put("c", "k", &noise(1_500), None).await.unwrap();
    assert_eq!(respond(&crowded).get_all("set-cookie").iter().count(), 1);

    let slow = node.start(&jar, async |_| Ok(())).await;
    node.time.advance(MINUTE * 4);
    node.sign_in(&mut jar, "bob").await;
    jar.save(&slow);
    assert_eq!(node.sees(&mut jar).await, "bob:");
}

#[tokio::test]
async fn a_lower_idle_timeout_applies_before_the_conversion() {
    let node = Node::new(Kind::Bare).await;
    let long = Node { sessions: node.sessions.clone().idle_timeout(DAY), ..node.clone() };
    let mut jar = single_cookie(&long, "ann", "old").await;
    node.time.advance(MINUTE * 31);
    assert_eq!(node.sees(&mut jar).await, ":");
}

#[tokio::test]
async fn a_cookie_that_holds_no_session_gives_up_its_room_but_not_late() {
    let node = Node::new(Kind::Bare).await;
    let idle = single_cookie(&node, "ann", &noise(2_000)).await;
    node.time.advance(MINUTE * 31);
    let layer = ClientLayer::builder(node.sealer.clone()).store(store(&node)).build().unwrap();
    let (mut records, big) = (Jar::default(), noise(2_000));
    let browser = records.open(&layer);
    browser.store("session").unwrap().put("flow", "step", &big, None).await.unwrap();
    records.save(&browser);
    for (mut jar, writes_record) in [(idle, false), (records, true)] {
        jar.visit(&node.layer, async |s| s.put("c", "k", &big, None).await.unwrap()).await;
        let write = async || {
            let browser = jar.open(&node.layer);
            match writes_record {
                true => browser.store("session")?.put("flow", "more", "1", None).await.map(drop)?,
                false => browser.session(None).await?.insert("k", &big).await?,
            }
            Ok::<_, sealstore::Error>(browser)
        };
        let (prompt, late) = (write().await.unwrap(), write().await.unwrap());
        jar.save(&prompt);
        assert!(jar.header().len() < 7_000);
        node.time.advance(MINUTE * 10);
        node.sign_in(&mut jar, "bob").await;
        jar.save(&late);
        assert!(node.sees(&mut jar).await.starts_with("bob:"));
    }
}

#[tokio::test]
async fn a_session_that_fills_a_raised_budget_is_converted_too() {
    let node = Node::new(Kind::Bare).await;
    let raise = |layer: ClientLayerBuilder| layer.response_budget(15_000).browser_budget(30_000);
    let earlier = ClientLayer::builder(node.sealer.clone()).store(StoreConfig::session("session"));
    let (earlier, today) = (raise(earlier).build().unwrap(), node.with(|layer, _| raise(layer)));
    let (mut jar, mut len) = (Jar::default(), 11_000);
    let browser = jar.open(&earlier);
    let mut session = node.sessions.load(browser.store("session").unwrap(), None).await.unwrap();
    session.sign_in("ann").await.unwrap();
    while session.insert("k", &"x".repeat(len)).await.is_err() {
        len -= 1;
    }
    jar.save(&browser);
    for _ in 0..3 {
        node.time.advance(MINUTE * 20);
        assert_eq!(today.sees(&mut jar).await.len(), "ann:".len() + len);
    }
}
