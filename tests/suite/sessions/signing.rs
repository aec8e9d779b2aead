//! Signing in and out finish whole, or fail whole.

use std::pin::pin;
use std::task::Poll;

use sealstore::cluster::SharedRing;
use sealstore::keyring::Secret;
use sealstore::web::StoreConfig;
use sealstore::{Error, Sealer, StorageExt, StorageService};

use super::{IN_COOKIES, KINDS, Kind, Node, response_bytes};
use crate::support::jar::Jar;
use crate::support::wrap::link;
use crate::support::{HOUR, MINUTE, SECOND, assert_err, memory, noise, rotate};

/// Drops `future` at its `awaits`th wait, unless it is done by then.
async fn cancel_at<T>(awaits: usize, future: impl Future<Output = T>) -> Option<T> {
    let mut future = pin!(future);
    for _ in 0..awaits {
        if let Poll::Ready(outcome) = futures_util::poll!(&mut future) {
            return Some(outcome);
        }
        tokio::task::yield_now().await;
    }
    None
}

#[tokio::test]
async fn a_cancelled_sign_in_leaves_no_session_out_of_reach() {
    for (kind, len) in [(Kind::Listed, 10), (Kind::Listed, 9_000), (Kind::OnServer, 10)] {
        for awaits in 1.. {
            let node = Node::new(kind).await;
            let node = node.with(|it, _| {
                it.store(StoreConfig::session("session").overflow(node.link.clone()))
            });
            let mut jar = node.signed_in("ann", &noise(len)).await;
            let mut copy = jar.clone();
            let outcome =
                node.visit(&mut jar, async |s| cancel_at(awaits, s.sign_in("ann")).await).await;
            if outcome.is_none() {
                assert_eq!(
                    jar, copy,
                    "{kind:?}: a call that was cancelled at {awaits} took effect"
                );
            }
            node.sign_out(&mut jar).await;
            assert_eq!(node.sees(&mut copy).await, ":", "{kind:?}, cancelled at {awaits}");
            if let Some(outcome) = outcome {
                assert!(outcome.is_ok() && awaits > 2);
                break;
            }
        }
    }
}

#[tokio::test]
async fn a_sign_in_that_meets_an_outage_at_any_call_changes_nothing() {
    for kind in [Kind::Listed, Kind::OnServer] {
        let node = Node::new(kind).await;
        for awaits in 0.. {
            let mut jar = node.signed_in("ann", "hers").await;
            let outcome = node.visit(&mut jar, async |session| {
                let mut sign_in = pin!(session.sign_in("bob"));
                if let Some(outcome) = cancel_at(awaits, &mut sign_in).await {
                    return outcome;
                }
                node.link.set_down(true);
                sign_in.await
            });
            let outcome = outcome.await;
            node.link.set_down(false);
            if outcome.is_ok() {
                assert_eq!((node.sees(&mut jar).await, awaits > 2), ("bob:".into(), true));
                break;
            }
            assert_eq!(node.sees(&mut jar).await, "ann:hers", "{kind:?}, cut at {awaits}");
        }
    }
}

#[tokio::test]
async fn a_write_that_races_a_sign_in_on_a_server_is_kept_or_refused() {
    let node = Node::new(Kind::OnServer).await;
    for head_start in 0..6 {
        let mut jar = node.signed_in("ann", "old").await;
        let (writing, signing) = (jar.open(&node.layer), jar.open(&node.layer));
        let (mut writer, mut signer) =
            (writing.session(None).await.unwrap(), signing.session(None).await.unwrap());
        let mut sign_in = pin!(signer.sign_in("ann"));
        let done = cancel_at(head_start, &mut sign_in).await;
        let written = writer.insert("k", "new").await;
        if done.is_none() {
            sign_in.await.unwrap();
        }
        jar.save(&signing);
        assert_eq!(node.sees(&mut jar).await, if written.is_ok() { "ann:new" } else { "ann:old" });
    }
}

#[tokio::test]
async fn a_sign_out_under_an_unknown_key_fails_unless_removing_the_cookie_is_all() {
    for kind in KINDS {
        let node = Node::new(kind).await;
        let behind = Sealer::builder().clock(node.time.clock()).ring((*node.sealer.ring()).clone());
        let behind = Node { sealer: behind, ..node.clone() }.with(|layer, _| layer);
        rotate(&node.sealer);
        let mut jar = node.signed_in("ann", "hers").await;
        let outcome = behind.visit(&mut jar, async |s| s.sign_out().await).await;
        if kind == Kind::Bare {
            outcome.unwrap();
            assert_eq!(node.sees(&mut jar).await, ":");
        } else {
            assert_err!(outcome, Error::Unavailable(_));
            assert_eq!(node.sees(&mut jar).await, "ann:hers");
        }
        behind.sign_in(&mut jar, "bob").await;
        assert_eq!(node.sees(&mut jar).await, "bob:");
    }
}

#[tokio::test(start_paused = true)]
async fn a_sign_out_waits_for_the_shared_ring() {
    let node = Node::new(Kind::Listed).await;
    let (keys, root) = (memory(&node.time), Secret::generate().unwrap());
    let links = [link(&keys), link(&keys)];
    let rings = links.each_ref().map(|link| SharedRing::new(link.clone(), [root.clone()]).unwrap());
    let mut nodes = Vec::new();
    for ring in &rings {
        nodes.push(Node { sealer: ring.sealer().await.unwrap(), ..node.clone() }.with(|it, _| it));
    }
    links[1].set_down(true);
    rings[0].modify(|ring| ring.rotate(node.time.now(), std::time::Duration::ZERO)).await.unwrap();
    let mut jar = nodes[0].signed_in("ann", "hers").await;
    let mut copy = jar.clone();
    assert_err!(
        nodes[1].visit(&mut jar, async |s| s.sign_out().await).await,
        Error::Unavailable(_)
    );
    assert_err!(
        nodes[1].visit(&mut jar, async |s| s.sign_in("bob").await).await,
        Error::Unavailable(_)
    );
    links[1].set_down(false);
    nodes[1].sign_out(&mut jar).await;
    assert_eq!(nodes[0].sees(&mut copy).await, ":");

    // The ring has answered, so no node has the key of a stranger's cookie.
    nodes[1].sign_out(&mut node.signed_in("ann", "hers").await).await;
}

#[tokio::test]
async fn a_sign_out_ends_copies_of_a_session_that_this_request_cannot_use() {
    let spoilers: [fn(&Node, &mut Jar); 3] = [
        |node, _| node.time.advance(MINUTE * 20),
        |_, jar| jar.0.retain(|name, _| !name.contains(".d")),
        |_, jar| jar.0.values_mut().skip(1).for_each(|value| value.push('A')),
    ];
    for spoil in spoilers {
        let node = Node::new(Kind::Listed).await;
        let mut jar = node.signed_in("ann", "hers").await;
        let mut copy = jar.clone();
        node.time.advance(MINUTE * 20);
        assert_eq!(node.sees(&mut copy).await, "ann:hers");
        spoil(&node, &mut jar);
        assert_eq!(node.sees(&mut jar).await, ":");
        node.sign_out(&mut jar).await;
        assert_eq!(node.sees(&mut copy).await, ":");
    }
}

#[tokio::test]
async fn signing_out_again_and_again_adds_nothing_to_the_list() {
    let node = Node::new(Kind::Listed).await;
    let head = async || node.store.read("sealstore.revocation", "head").await.unwrap();
    let (signed_in, mut anonymous) = (node.signed_in("ann", "hers").await, Jar::default());
    node.insert(&mut anonymous, "cart").await;
    node.sign_out(&mut signed_in.clone()).await;
    let before = head().await;
    node.sign_out(&mut signed_in.clone()).await;
    node.sign_out(&mut anonymous).await;
    assert!(before.is_some() && head().await == before);
    assert_eq!(anonymous, Jar::default());
}

/// Writes the longest value that the session accepts.
pub(super) async fn fill(node: &Node, jar: &mut Jar, from: usize) -> String {
    for len in (0..from).rev() {
        let value = "x".repeat(len);
        if node.visit(jar, async |s| s.insert("k", &value).await).await.is_ok() {
            return value;
        }
    }
    panic!("nothing fits");
}

#[tokio::test]
async fn a_full_session_can_sign_in_and_out() {
    let user = "a.rather.long.name@department.university.example";
    for kind in IN_COOKIES {
        let plain = Node::new(kind).await;
        plain.sign_out(&mut plain.signed_in("earlier", "").await).await;
        let shared = plain.with(|it, _| it.share_with_subdomains("example.test"));
        let lasting = plain.with(|it, _| it.store(StoreConfig::persistent("session", HOUR * 12)));
        let long =
            plain.with(|it, _| it.share_with_subdomains("sign-in.staging.university.example"));
        let roomy = plain.with(|it, _| it.response_budget(13_000).browser_budget(30_000));
        for (node, budget, least) in [
            (plain, 3_500, 2_400),
            (shared, 3_500, 2_380),
            (lasting, 3_500, 2_385),
            (long, 3_500, 2_365),
            (roomy, 13_000, 9_000),
        ] {
            let mut jar = Jar::default();
            let mut value = fill(&node, &mut jar, budget * 3 / 4).await;
            assert!(value.len() >= least, "{} bytes", value.len());
            for _ in 0..2 {
                node.time.advance(MINUTE * 4);
                let browser = node.start(&jar, async |s| s.sign_in(user).await).await;
                assert!(response_bytes(&jar.save(&browser)) <= budget + 300);
                assert_eq!(node.sees(&mut jar).await, format!("{user}:{value}"));
                value = fill(&node, &mut jar, budget * 3 / 4).await;
                assert!(value.len() >= least - user.len());
            }
            node.sign_out(&mut jar).await;
            assert!(node.sees(&mut jar).await == ":" && jar.header().len() < 200);
        }
    }
}

#[tokio::test]
async fn an_applications_name_takes_no_room_from_a_sign_in() {
    let (unnamed, user) = (Node::new(Kind::Listed).await, "u".repeat(100));
    let sealer = unnamed.sealer.for_app(&"n".repeat(32)).unwrap();
    let (node, mut jar) = (Node { sealer, ..unnamed }.with(|it, _| it), Jar::default());
    for _ in 0..3 {
        let value = fill(&node, &mut jar, 2_600).await;
        node.time.advance(MINUTE * 4);
        node.sees(&mut jar).await;
        let browser = node.start(&jar, async |s| s.sign_in(&user).await).await;
        assert!(response_bytes(&jar.save(&browser)) <= 3_800);
        assert!(value.len() >= 2_200, "{} bytes", value.len());
        let large = jar.0.values().filter(|blob| blob.len() > 1_000).count();
        assert_eq!(large, 1, "the response had no room to remove the earlier data");
        assert_eq!(node.sees(&mut jar).await, format!("{user}:{value}"));
    }
}

#[tokio::test]
async fn a_full_anonymous_session_has_room_for_an_authentication() {
    let (node, mut jar) = (Node::new(Kind::Listed).await, Jar::default());
    fill(&node, &mut jar, 2_600).await;
    node.visit(&mut jar, async |s| {
        s.sign_in("ann@example.test").await.unwrap();
        s.add_authentication("password", HOUR).await.unwrap();
    })
    .await;
}

#[tokio::test]
async fn a_sign_in_that_does_not_fit_ends_nothing() {
    let node = Node::new(Kind::Listed).await;
    let value = noise(2_000);
    let mut jar = node.signed_in("ann", &value).await;
    let browser = jar.open(&node.layer);
    browser.store("s").unwrap().put("c", "k", &value, None).await.unwrap();
    assert_err!(browser.session(None).await.unwrap().sign_in("ann").await, Error::TooLarge { .. });
    jar.save(&browser);
    assert_eq!(node.sees(&mut jar).await, format!("ann:{value}"));
}

#[tokio::test]
async fn a_sign_out_fits_beside_a_write_that_fills_the_response() {
    for store in ["s", "session"] {
        let node = Node::new(Kind::Bare).await.with(|it, _| {
            it.store(StoreConfig::session("s")).share_with_subdomains("app.example.test")
        });
        let mut jar = node.signed_in("ann", &noise(2_000)).await;
        node.time.advance(MINUTE * 4);
        node.sees(&mut jar).await;
        let browser = jar.open(&node.layer);
        let mut len = 2_600;
        while browser.store(store).unwrap().put("c", "k", &noise(len), None).await.is_err() {
            len -= 1;
        }
        browser.session(None).await.unwrap().sign_out().await.unwrap();
        assert!(response_bytes(&jar.save(&browser)) <= 3_800);
        assert_eq!(node.sees(&mut jar).await, ":");
    }
}

#[tokio::test]
async fn sixty_sign_ins_leave_few_cookies() {
    for kind in KINDS {
        let (node, mut jar) = (Node::new(kind).await, Jar::default());
        for number in 0..60 {
            node.insert(&mut jar, &noise(2_000)).await;
            node.time.advance(MINUTE * 4 + SECOND);
            node.sees(&mut jar).await;
            node.sign_in(&mut jar, &number.to_string()).await;
            assert!(jar.0.len() <= 3 && jar.header().len() < 3_500, "{:?}", jar.0.keys());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_cookie_from_a_lost_ring_is_waited_for_once() {
    let node = Node::new(Kind::Bare).await;
    let jar = node.signed_in("ann", "hers").await;
    let ring = SharedRing::new(memory(&node.time), [Secret::generate().unwrap()]).unwrap();
    let node = Node { sealer: ring.sealer().await.unwrap(), ..node }.with(|layer, _| layer);
    node.sees(&mut jar.clone()).await;
    let began = tokio::time::Instant::now();
    for _ in 0..3 {
        assert_eq!(node.sees(&mut jar.clone()).await, ":");
    }
    assert_eq!(began.elapsed(), std::time::Duration::ZERO);
}
