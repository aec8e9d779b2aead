//! Responses that land after others which were asked for later.

use http::Method;
use sealstore::StorageExt;
use sealstore::web::Browser;

use super::{IN_COOKIES, KINDS, Node};
use crate::support::jar::{Jar, respond};
use crate::support::{MINUTE, noise, rotate};

/// Requests that are under way while the browser changes hands.
async fn slow_requests(node: &Node, anonymous: &Jar, signed_in: &Jar) -> Vec<Browser> {
    let read = node.start(signed_in, async |_| Ok(())).await;
    let write = node.start(signed_in, async |s| s.insert("k", "late").await).await;
    let first_write = node.start(anonymous, async |s| s.insert("k", "late").await).await;
    let flow = signed_in.open(&node.layer);
    flow.store("session").unwrap().put("flow", "step", "1", None).await.unwrap();
    vec![read, write, first_write, flow]
}

#[tokio::test]
async fn no_late_response_changes_who_is_signed_in() {
    for kind in KINDS {
        for (signs_out, signs_in, rotates) in
            [(true, true, false), (true, true, true), (true, false, false), (false, true, false)]
        {
            let node = Node::new(kind).await;
            let mut jar = node.signed_in("ann", "hers").await;
            node.time.advance(MINUTE * 4);
            if rotates {
                rotate(&node.sealer);
            }
            // Saved at once, as if the network held them, so that no node can think again.
            let late = slow_requests(&node, &Jar::default(), &jar).await;
            let late: Vec<_> = late.iter().map(respond).collect();
            node.time.advance(MINUTE);
            if signs_out {
                node.sign_out(&mut jar).await;
            }
            if signs_in {
                node.sign_in(&mut jar, "bob").await;
                node.insert(&mut jar, "his").await;
            }
            for (number, response) in late.iter().enumerate() {
                jar.apply(response);
                // With no marker of the sign-out, the anonymous session looks like a new one.
                let is_anonymous = kind == super::Kind::OnServer && number >= 2;
                let nobody = if is_anonymous { ":late" } else { ":" };
                let expected = if signs_in { "bob:his" } else { nobody };
                assert_eq!(node.sees(&mut jar).await, expected, "{kind:?}, response {number}");
            }
            assert!(jar.0.len() <= 4, "{kind:?} left {:?}", jar.0.keys());
        }
    }
}

#[tokio::test]
async fn a_late_write_survives_as_many_sign_ins_as_there_are_other_tags() {
    for kind in IN_COOKIES {
        let node = Node::new(kind).await;
        let mut jar = node.signed_in("ann", "hers").await;
        let late = respond(&node.start(&jar, async |s| s.insert("k", "late").await).await);
        for number in 0..7 {
            node.sign_out(&mut jar).await;
            node.sign_in(&mut jar, &number.to_string()).await;
            let mut landed = jar.clone();
            landed.apply(&late);
            assert_eq!(node.sees(&mut landed).await, format!("{number}:"));
        }
    }
}

#[tokio::test]
async fn a_late_write_does_not_undo_a_sign_in_from_another_site() {
    let node = Node::new(super::Kind::Bare).await;
    let post = async |jar: &mut Jar, user: &str| {
        let mut sent = jar.clone();
        sent.0.retain(|name, _| name.ends_with(".n"));
        let headers = [("sec-fetch-site", "cross-site".into()), ("cookie", sent.header())];
        let headers = headers.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let browser = node.layer.open(&Method::POST, &headers.into_iter().collect());
        browser.session(None).await.unwrap().sign_in(user).await.unwrap();
        jar.save(&browser);
    };
    let mut jar = node.signed_in("ann", "hers").await;
    for others in 0..4 {
        let late = node.start(&jar, async |s| s.insert("k", "late").await).await;
        for _ in 0..others {
            post(&mut Jar::default(), "another browser").await;
        }
        post(&mut jar, &others.to_string()).await;
        jar.save(&late);
        assert_eq!(node.sees(&mut jar).await, format!("{others}:"));
    }
}

#[tokio::test]
async fn the_data_of_an_ended_session_gives_way_to_an_anonymous_one() {
    let node = Node::new(super::Kind::Bare).await;
    let mut jar = node.signed_in("ann", &noise(2_000)).await;
    node.time.advance(MINUTE * 30);
    node.insert(&mut jar, &noise(2_000)).await;
    jar.visit(&node.layer, async |s| s.put("c", "k", &noise(2_000), None).await.unwrap()).await;
    assert!(jar.header().len() < 7_000);
}

#[tokio::test]
async fn a_reader_that_renews_does_not_undo_a_write() {
    for kind in KINDS {
        for user in [Some("ann"), None] {
            let (node, mut jar) = (Node::new(kind).await, Jar::default());
            if let Some(user) = user {
                node.sign_in(&mut jar, user).await;
            }
            node.insert(&mut jar, "old").await;
            node.time.advance(MINUTE * 4);
            rotate(&node.sealer);
            let reader = node.start(&jar, async |_| Ok(())).await;
            node.insert(&mut jar, "new").await;
            jar.save(&reader);
            assert_eq!(node.sees(&mut jar).await, format!("{}:new", user.unwrap_or_default()));
        }
    }
}

#[tokio::test]
async fn a_slow_reader_does_not_set_activity_back() {
    for minutes in [25, 60] {
        let node = Node::new(super::Kind::Bare).await;
        let mut jar = node.signed_in("ann", "hers").await;
        node.time.advance(MINUTE * 4);
        let reader = node.start(&jar, async |_| Ok(())).await;
        for _ in 0..minutes / 5 {
            node.time.advance(MINUTE * 5);
            node.sees(&mut jar).await;
        }
        jar.save(&reader);
        node.time.advance(MINUTE * 29);
        assert_eq!(node.sees(&mut jar).await, "ann:hers");
    }
}

#[tokio::test]
async fn a_slow_writer_does_not_bring_an_idle_session_back() {
    let node = Node::new(super::Kind::Bare).await;
    let mut jar = node.signed_in("ann", "hers").await;
    let slow = jar.open(&node.layer);
    let mut session = slow.session(None).await.unwrap();
    node.time.advance(MINUTE * 31);
    _ = session.insert("k", "late").await;
    jar.save(&slow);
    assert_eq!(node.sees(&mut jar).await, ":");
}

#[tokio::test]
async fn a_renewal_takes_no_room_from_a_write() {
    for kind in IN_COOKIES {
        let node = Node::new(kind).await;
        let mut jar = node.signed_in("ann", &noise(1_200)).await;
        let mut largest = Vec::new();
        for _ in 0..3 {
            let mut len = 2_500;
            loop {
                let browser = node.start(&jar, async |_| Ok(())).await;
                if browser.store("s").unwrap().put("c", "k", &noise(len), None).await.is_ok() {
                    assert!(super::response_bytes(&jar.save(&browser)) <= 3_500);
                    break largest.push(len);
                }
                len -= 10;
            }
            node.time.advance(MINUTE * 4);
        }
        assert!(largest.iter().all(|&len| len >= 2_400), "{largest:?}");
    }
}

#[tokio::test]
async fn no_mixture_of_cookies_sheds_data_or_passes_it_on() {
    let node = Node::new(super::Kind::Bare).await;
    let mut jar = Jar::default();
    node.insert(&mut jar, "cart").await;
    let mut sets = vec![jar.clone(), node.signed_in("bob", "his").await];
    let sign_in = async |s: &mut sealstore::state::Session| {
        s.sign_in("ann").await?;
        s.insert("k", "pending").await
    };
    node.visit(&mut jar, sign_in).await.unwrap();
    node.time.advance(MINUTE * 4);
    node.sees(&mut jar).await;
    sets.push(jar);

    let names: std::collections::BTreeSet<_> = sets.iter().flat_map(|set| set.0.keys()).collect();
    let values: Vec<_> =
        sets.iter().flat_map(|set| set.0.values()).map(Some).chain([None]).collect();
    let mut seen = std::collections::BTreeSet::new();
    for mut choice in 0..values.len().pow(names.len() as u32) {
        let mut mixed = Jar::default();
        for name in &names {
            mixed.0.extend(
                values[choice % values.len()].map(|value| ((*name).clone(), value.clone())),
            );
            choice /= values.len();
        }
        seen.insert(node.sees(&mut mixed).await);
    }
    assert_eq!(Vec::from_iter(seen), [":", ":cart", "ann:pending", "bob:his"]);
}

#[tokio::test]
async fn a_node_that_lacks_a_key_removes_nothing() {
    let node = Node::new(super::Kind::Bare).await;
    let mut jar = node.signed_in("ann", "old").await;
    let behind =
        sealstore::Sealer::builder().clock(node.time.clock()).ring((*node.sealer.ring()).clone());
    let behind = Node { sealer: behind, ..node.clone() }.with(|layer, _| layer);
    rotate(&node.sealer);
    node.insert(&mut jar, "new").await;
    assert_eq!(behind.sees(&mut jar).await, ":");
    behind.insert(&mut jar, "anonymous").await;
    assert_eq!(node.sees(&mut jar).await, "ann:new");
}

#[tokio::test]
async fn an_active_session_lasts_to_its_very_end() {
    for kind in KINDS {
        let node = Node::new(kind)
            .await
            .with(|it, sessions| it.sessions(sessions.absolute_timeout(MINUTE * 32)));
        let mut jar = node.signed_in("ann", "hers").await;
        for minutes in [20, 11] {
            node.time.advance(MINUTE * minutes);
            assert_eq!(node.sees(&mut jar).await, "ann:hers", "{kind:?}");
        }
    }
}
