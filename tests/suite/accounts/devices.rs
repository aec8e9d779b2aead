//! A user's sessions: the list, ending them, and their limit.

use futures_util::future::{join, join_all};
use sealstore::state::WhenFull;
use sealstore::{Error, StorageService};

use super::*;
use crate::support::{HOUR, MINUTE, assert_err};

async fn labels(node: &Node, browser: &mut TestBrowser) -> Vec<String> {
    let devices = node.visit(browser, async |s| s.devices().await).await;
    devices.iter().map(|it| format!("{}{}", it.label, if it.current { "*" } else { "" })).collect()
}

#[tokio::test]
async fn the_list_shows_live_sessions_and_only_their_user_ends_them() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let named = async |label| node.signed_in(SignIn::new("ann").label(label)).await;
        let [mut own, _idle, mut out, mut phone] =
            [named("own").await, named("idle").await, named("out").await, named("phone").await];
        let long = "é".repeat(5000);
        let mut bob = node.signed_in(SignIn::new("bob").label(&long)).await;
        assert_eq!(labels(&node, &mut bob).await, ["é".repeat(100) + "*"]);
        node.visit(&mut out, async |s| s.sign_out().await).await;
        assert_eq!(labels(&node, &mut own).await, ["own*", "idle", "phone"]);
        for _ in 0..2 {
            node.time.advance(MINUTE * 20);
            for browser in [&mut own, &mut phone, &mut bob] {
                assert!(node.is_in(browser).await);
            }
        }
        node.visit(&mut own, async |s| s.reauthenticate("password").await).await;
        assert_eq!(labels(&node, &mut own).await, ["phone", "own*"], "{kind:?}");
        let listed = node.sessions.devices("ann").await.unwrap().remove(0);
        assert_eq!(
            (listed.created + MINUTE * 40, listed.last_seen),
            (node.time.now(), node.time.now())
        );

        let end = async |s: &mut Session| s.sign_out_device(&listed.id).await;
        assert_err!(bob.with_session(&node.layer, end).await, Error::NotFound);
        assert!(node.is_in(&mut phone).await);
        node.visit(&mut own, end).await;
        assert!(!node.is_in(&mut phone).await);
        assert_err!(own.with_session(&node.layer, end).await, Error::NotFound);
    }
}

#[tokio::test]
async fn between_renewals_no_request_touches_the_list() {
    let node = Node::new(Kind::Cookies, as_is).await;
    let mut browser = node.signed_in(SignIn::new("ann").remember(true)).await;
    for (wait, calls) in [(MINUTE, 0), (MINUTE * 2, 2), (MINUTE, 0)] {
        node.time.advance(wait);
        node.refresh().await;
        node.link.calls();
        node.visit(&mut browser, async |s| s.modify("n", |n| n.unwrap_or(0) + 1).await).await;
        assert_eq!(node.link.calls(), calls);
    }
}

#[tokio::test]
async fn ending_the_others_keeps_the_data_and_the_end_but_no_copy() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let mut own = node.signed_in(SignIn::new("ann").label("own").remember(true)).await;
        node.visit(&mut own, async |s| s.insert("k", &1).await).await;
        node.time.advance(HOUR);
        let (mut copy, mut other) = (own.clone(), node.ann().await);
        let mut bob = node.signed_in(SignIn::new("bob")).await;
        node.visit(&mut own, async |s| s.sign_out_others().await).await;
        own.close();
        let kept = node.visit(&mut own, async |s| Ok((s.get("k")?, s.time_left()))).await;
        assert_eq!(kept, (Some(1), Some(DAY * 30 - HOUR)), "{kind:?}");
        assert!(!node.is_in(&mut copy).await && !node.is_in(&mut other).await);
        assert!(node.is_in(&mut bob).await && node.is_in(&mut node.ann().await).await);
        assert_eq!(labels(&node, &mut own).await, ["own*", ""]);
    }
}

#[tokio::test]
async fn signing_in_after_revoking_the_user_keeps_the_data() {
    for kind in [Kind::Cookies, Kind::ServerWithList] {
        let node = Node::new(kind, as_is).await;
        let mut own = node.ann().await;
        node.visit(&mut own, async |s| s.insert("k", &1).await).await;
        node.visit(&mut own, async |s| {
            node.sessions.revoke_user("ann").await?;
            s.sign_in("ann").await
        })
        .await;
        assert_eq!(node.visit(&mut own, async |s| s.get("k")).await, Some(1));
    }
}

#[tokio::test]
async fn of_two_who_end_each_other_at_most_one_stays() {
    for (kind, head_start) in KINDS.into_iter().flat_map(|kind| (0..16).map(move |n| (kind, n))) {
        let one = Node::new(kind, as_is).await;
        let two = one.beside(as_is).await;
        let (mut owner, thief) = (one.ann().await, two.ann().await);
        let mut thief = if head_start % 2 == 0 { thief } else { owner.clone() };
        let end = async |s: &mut Session| s.sign_out_others().await;
        let later = async |s: &mut Session| {
            for _ in 0..head_start {
                tokio::task::yield_now().await;
            }
            end(s).await
        };
        let (first, second) =
            join(owner.with_session(&one.layer, end), thief.with_session(&two.layer, later)).await;
        one.refresh().await;
        let stay = [one.is_in(&mut owner).await, one.is_in(&mut thief).await];
        assert_eq!(stay, [first.is_ok(), second.is_ok()], "{kind:?} {head_start}");
        assert_ne!(stay, [true, true]);
    }
}

#[tokio::test]
async fn sessions_beyond_the_lists_room_work_and_end_with_the_others() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let mut all = join_all((0..103).map(|_| node.ann())).await;
        for browser in &mut all {
            assert!(node.is_in(browser).await);
        }
        assert_eq!(node.sessions.devices("ann").await.unwrap().len(), 100);
        node.visit(&mut all[0], async |s| s.sign_out_others().await).await;
        for (at, browser) in all.iter_mut().enumerate() {
            assert_eq!(node.is_in(browser).await, at == 0, "{kind:?}");
        }
    }
}

#[tokio::test]
async fn the_limit_holds_when_sign_ins_race_on_several_nodes() {
    for (kind, when_full) in
        KINDS.into_iter().flat_map(|it| [(it, WhenFull::EndOldest), (it, WhenFull::RefuseNewest)])
    {
        let one = Node::new(kind, |it| it.limit(2, when_full)).await;
        let two = one.beside(|it| it.limit(2, when_full)).await;
        let mut first = one.ann().await;
        let racers = [&one, &two].repeat(6).into_iter().map(async |node| {
            let mut browser = node.blank.another();
            let outcome = browser.sign_in(&node.layer, "ann").await;
            assert!(matches!(outcome, Ok(()) | Err(Error::TooManySessions)), "{outcome:?}");
            browser
        });
        let mut racers = join_all(racers).await;
        one.refresh().await;
        let mut live = Vec::new();
        for browser in racers.iter_mut().chain([&mut first]) {
            live.extend(one.is_in(browser).await.then(|| browser.clone()));
        }
        assert_eq!(live.len(), 2, "{kind:?} {when_full:?}");
        assert_eq!(one.is_in(&mut first).await, when_full == WhenFull::RefuseNewest);
        // Signing in again takes no further place, and an idle session gives its place up.
        live[0].sign_in(&one.layer, "ann").await.unwrap();
        assert!(one.is_in(&mut live[1]).await);
        one.time.advance(HOUR);
        assert!(one.is_in(&mut one.ann().await).await);
    }
}

#[tokio::test]
async fn a_session_that_the_list_has_lost_counts_again_at_its_renewal() {
    let node = Node::new(Kind::Cookies, |it| it.limit(1, WhenFull::EndOldest)).await;
    let mut old = node.ann().await;
    node.store.delete_context("sealstore.session.user").await.unwrap();
    node.time.advance(MINUTE * 4);
    let mut new = node.ann().await;
    assert!(!node.is_in(&mut old).await && node.is_in(&mut new).await);
}

#[tokio::test]
async fn a_message_whose_type_has_changed_is_taken_away_too() {
    let node = Node::new(Kind::Cookies, as_is).await;
    let mut ann = node.ann().await;
    node.visit(&mut ann, async |s| s.insert("flash", &1).await).await;
    assert_eq!(node.visit(&mut ann, async |s| s.take::<String>("flash").await).await, None);
    assert_eq!(node.visit(&mut ann, async |s| s.get::<u8>("flash")).await, None);
}

#[tokio::test]
async fn a_session_that_is_ended_in_the_middle_of_taking_a_new_id_stays_ended() {
    let node = Node::new(Kind::Server, as_is).await;
    for pause in 0..12 {
        let mut session = node.session(&node.ann().await).await;
        let key = node.store.keys("sealstore.session", "").await.unwrap().remove(0);
        let end = async {
            for _ in 0..pause {
                tokio::task::yield_now().await;
            }
            node.store.delete("sealstore.session", &key, None).await.unwrap()
        };
        let (moved, was_ended) = tokio::join!(biased; session.sign_out_others(), end);
        assert_ne!(moved.is_ok(), was_ended, "{pause}");
        node.store.delete_context("sealstore.session").await.unwrap();
    }
}
