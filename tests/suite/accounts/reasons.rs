//! Why a request has no signed-in user.

use std::future::ready;
use std::sync::{Arc, Mutex};

use sealstore::{Reason, WhenFull};

use super::*;
use crate::support::{HOUR, MINUTE};

pub async fn reason(node: &Node, browser: &mut TestBrowser) -> Option<Reason> {
    node.visit(browser, async |s| s.why_signed_out().await).await
}

#[tokio::test]
async fn a_browser_that_never_signed_in_or_has_signed_out_has_none() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let mut visitor = node.blank.another();
        assert_eq!(reason(&node, &mut visitor).await, Some(Reason::None));
        node.visit(&mut visitor, async |s| s.insert("cart", &1).await).await;
        let mut ann = node.ann().await;
        assert_eq!(reason(&node, &mut ann).await, None);
        let at_once = node.visit(&mut ann, async |s| {
            s.sign_out().await?;
            s.why_signed_out().await
        });
        assert_eq!(at_once.await, Some(Reason::None));
        for wait in [MINUTE, HOUR, DAY] {
            node.time.advance(wait);
            for browser in [&mut visitor, &mut ann] {
                assert_eq!(reason(&node, browser).await, Some(Reason::None), "{kind:?} {wait:?}");
            }
        }
    }
}

#[tokio::test]
async fn timeouts_are_told_apart_where_they_can_be() {
    for kind in KINDS {
        let node = Node::new(kind, |it| it.absolute_timeout(HOUR)).await;
        let [mut idle, mut busy] = [node.ann().await, node.ann().await];
        for _ in 0..2 {
            node.time.advance(MINUTE * 25);
            assert!(node.is_in(&mut busy).await);
        }
        let expected = if kind == Kind::Cookies { Reason::Idle } else { Reason::Ended };
        assert_eq!(reason(&node, &mut idle).await, Some(expected));
        // As a sign-in page might.
        node.visit(&mut idle, async |s| s.insert("k", &1).await).await;
        assert_eq!(reason(&node, &mut idle).await, Some(expected));
        node.time.advance(MINUTE * 10);
        assert_eq!(reason(&node, &mut busy).await, Some(Reason::Expired), "{kind:?}");
    }
}

#[tokio::test]
async fn the_limit_and_a_sign_out_elsewhere_both_end_a_session() {
    for kind in KINDS {
        let node = Node::new(kind, |it| it.limit(2, WhenFull::EndOldest)).await;
        let [mut oldest, mut phone, mut own] =
            [node.ann().await, node.ann().await, node.ann().await];
        node.visit(&mut own, async |s| s.sign_out_others().await).await;
        for browser in [&mut oldest, &mut phone] {
            assert_eq!(reason(&node, browser).await, Some(Reason::Ended), "{kind:?}");
        }
    }
}

#[tokio::test]
async fn a_new_password_or_a_disabled_account_is_a_change_of_the_account() {
    for kind in KINDS {
        let hash = Arc::new(Mutex::new(Some("one".to_owned())));
        let stored = hash.clone();
        let check = move |_| ready(Ok(stored.lock().unwrap().clone()));
        let node = Node::new(kind, |it| it.check_account(check)).await;
        let [mut own, mut phone] = [node.ann().await, node.ann().await];
        for changed in [None, Some("two".into())] {
            let before = std::mem::replace(&mut *hash.lock().unwrap(), changed);
            assert_eq!(reason(&node, &mut phone).await, Some(Reason::AccountChanged));
            *hash.lock().unwrap() = before;
        }
        node.visit(&mut own, async |s| {
            *hash.lock().unwrap() = Some("two".into());
            s.credential_changed("two").await
        })
        .await;
        let expected = if kind == Kind::Cookies { Reason::AccountChanged } else { Reason::Ended };
        assert_eq!(reason(&node, &mut phone).await, Some(expected));
    }
}
