//! Ending and erasing a user's sessions from outside a request.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::future::{join, join_all};
use sealstore::{Error, WhenFull};

use super::*;
use crate::support::{MINUTE, SECOND, assert_err};

#[tokio::test]
async fn a_disabled_accounts_sessions_are_listed_and_can_be_ended_for_good() {
    for kind in KINDS {
        let is_enabled = Arc::new(AtomicBool::new(true));
        let flag = is_enabled.clone();
        let check = move |_| ready(Ok(flag.load(SeqCst).then(|| "hash".to_owned())));
        let node = Node::new(kind, |it| it.check_account(check)).await;
        let mut ann = node.signed_in(SignIn::new("ann").remember(true)).await;
        let mut bob = node.signed_in(SignIn::new("bob").remember(true)).await;

        is_enabled.store(false, SeqCst);
        assert_eq!(node.sessions.devices("ann").await.unwrap().len(), 1, "{kind:?}");
        node.sessions.revoke_user("ann").await.unwrap();
        assert!(node.sessions.devices("ann").await.unwrap().is_empty());
        is_enabled.store(true, SeqCst);
        assert!(node.is_in(&mut node.ann().await).await);
        node.time.advance(DAY * 7);
        assert!(!node.is_in(&mut ann).await && node.is_in(&mut bob).await, "{kind:?}");
    }
}

#[tokio::test]
async fn no_session_escapes_revoke_user_by_taking_a_new_id() {
    for (kind, pause) in KINDS.into_iter().flat_map(|kind| (0..24).map(move |n| (kind, n))) {
        for reauthenticates in [false, true] {
            let node = Node::new(kind, as_is).await;
            let mut ann = node.ann().await;
            let go_on = ann.with_session(&node.layer, async |s| match reauthenticates {
                true => s.reauthenticate("code").await,
                false => s.sign_out_others().await,
            });
            let revoke = async {
                for _ in 0..pause {
                    tokio::task::yield_now().await;
                }
                node.sessions.revoke_user("ann").await.unwrap();
            };
            _ = join(go_on, revoke).await;
            assert!(!node.is_in(&mut ann).await, "{kind:?} {pause} {reauthenticates}");
        }
    }
}

#[tokio::test]
async fn a_sign_in_that_was_taken_back_does_not_keep_data_from_being_erased() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let mut ann = node.ann().await;
        node.visit(&mut ann, async |s| s.insert("secret", &1).await).await;
        let fail = async |s: &mut Session| {
            s.sign_in("ann").await?;
            s.insert("k", &f64::NAN).await
        };
        ann.with_session(&node.layer, fail).await.unwrap_err();
        tokio::time::sleep(SECOND / 100).await;
        node.sessions.erase_user("ann").await.unwrap();
        ann.sign_in(&node.layer, "ann").await.unwrap();
        assert_eq!(node.visit(&mut ann, async |s| s.get::<u8>("secret")).await, None, "{kind:?}");
    }
}

#[tokio::test]
async fn a_session_that_one_node_takes_for_idle_does_not_escape_on_another() {
    let node = Node::new(Kind::Server, |it| it.limit(1, WhenFull::EndOldest)).await;
    let hasty = node.beside(|it| it.limit(1, WhenFull::EndOldest).idle_timeout(MINUTE * 5)).await;
    let mut first = node.ann().await;
    node.time.advance(MINUTE * 6);
    hasty.ann().await;
    node.sessions.revoke_user("ann").await.unwrap();
    assert!(!node.is_in(&mut first).await);
}

#[tokio::test]
async fn erasing_leaves_no_name_data_or_label_and_revives_nothing() {
    for (kind, was_revoked) in KINDS.into_iter().flat_map(|kind| [(kind, false), (kind, true)]) {
        let node = Node::new(kind, |it| it.limit(2, WhenFull::EndOldest)).await;
        let mut browsers = Vec::new();
        for round in 0..2 {
            for _ in 0..2 {
                let mut browser = node.signed_in(SignIn::new("ann-lee").label("ann-phone")).await;
                node.visit(&mut browser, async |s| s.insert("k", "ann-data").await).await;
                browsers.push(browser);
            }
            if was_revoked && round == 0 {
                node.sessions.revoke_user("ann-lee").await.unwrap();
            }
        }
        let mut bob = node.signed_in(SignIn::new("bob").label("bob-phone")).await;
        assert!(node.records().await.contains("ann-"));

        node.sessions.erase_user("ann-lee").await.unwrap();
        let left = node.records().await;
        assert!(!left.contains("ann-") && left.contains("bob-phone"), "{kind:?}: {left}");
        for browser in &mut browsers {
            assert!(!node.is_in(browser).await);
        }
        assert!(node.is_in(&mut bob).await);
    }
}

#[tokio::test]
async fn with_nothing_on_record_that_could_end_a_session_the_calls_fail() {
    let node = Node::new(Kind::Server, as_is).await;
    let mut evicting = node.link.clone();
    evicting.0.may_evict = true;
    for sessions in [Sessions::new(), Sessions::new().on_server(evicting)] {
        assert_err!(sessions.revoke_user("ann").await, Error::Unsupported(_));
        assert_err!(sessions.erase_user("ann").await, Error::Unsupported(_));
    }
}

#[tokio::test]
async fn erasing_also_ends_the_sessions_that_the_list_has_no_room_for() {
    let node = Node::new(Kind::Server, as_is).await;
    let mut all = join_all((0..103).map(|_| node.ann())).await;
    node.sessions.erase_user("ann").await.unwrap();
    for browser in &mut all {
        assert!(!node.is_in(browser).await);
    }
}
