//! A sign-in in two steps, and the fields that a sign-in starts with.

use std::future::ready;
use std::pin::pin;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::routing::get;
use futures_util::future::join;
use http::Method;
use sealstore::state::SessionData;
use sealstore::{Error, Guard, Reason, SignedIn, WhenFull};

use super::events::Trail;
use super::reasons::reason;
use super::*;
use crate::support::jar::{Jar, cross_site};
use crate::support::{HOUR, MINUTE, SECOND, assert_err, noise};

async fn begin(node: &Node, browser: &mut TestBrowser) {
    node.visit(browser, async |s| s.begin_sign_in(SignIn::new("ann").method("password")).await)
        .await;
}

async fn pending(node: &Node) -> TestBrowser {
    let mut browser = node.blank.another();
    begin(node, &mut browser).await;
    browser
}

async fn finish(node: &Node, browser: &mut TestBrowser) -> Result<()> {
    browser.with_session(&node.layer, async |s| s.finish_sign_in("code").await).await
}

async fn assert_is_over(node: &Node, browser: &mut TestBrowser, why: Reason) {
    assert_eq!(node.visit(browser, async |s| s.pending_user().await).await, None);
    assert_eq!(reason(node, browser).await, Some(why), "{:?}", node.kind);
    assert_err!(finish(node, browser).await, Error::NotSignedIn);
}

#[tokio::test]
async fn the_first_step_signs_nobody_in_and_evicts_no_device() {
    for kind in KINDS {
        let trail = Trail::default();
        let node = Node::new(kind, |it| trail.keep(it).limit(1, WhenFull::EndOldest)).await;
        let mut phone = node.ann().await;
        let mut browser = pending(&node).await;
        assert_eq!(trail.news(), ["signed_in ann", "pending ann"]);

        let app = Router::new()
            .route("/guarded", get("secret"))
            .route_layer(Guard::new("/login").unwrap())
            .route("/me", get(async |_: SignedIn| "secret"))
            .layer(node.layer.clone());
        assert_eq!(browser.get(&app, "/guarded").await.unwrap().status(), 303);
        assert_eq!(browser.get(&app, "/me").await.unwrap().status(), 401);
        let whose = node.visit(&mut browser, async |s| s.pending_user().await).await;
        assert_eq!(whose.as_deref(), Some("ann"));
        assert_eq!(reason(&node, &mut browser).await, Some(Reason::Pending));
        assert!(node.is_in(&mut phone).await);

        finish(&node, &mut browser).await.unwrap();
        assert_eq!(trail.news(), ["ended limit ann", "signed_in ann"]);
        assert!(node.is_in(&mut browser).await && !node.is_in(&mut phone).await);
        assert!(!browser.cookies().contains_key("__Host-session.r"));
    }
}

#[tokio::test]
async fn finishing_applies_what_the_first_step_chose() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let mut browser = node.blank.another();
        node.visit(&mut browser, async |s| s.insert("cart", "tea").await).await;
        let mut fields = SessionData::default();
        fields.insert("role", "the \"boss\"").unwrap();
        let terms = SignIn::new("ann").method("password").label("laptop").remember(true);
        let began = node.time.now();
        node.visit(&mut browser, async |s| s.begin_sign_in(terms.fields(&fields)).await).await;
        assert_eq!(node.visit(&mut browser, async |s| s.get::<String>("role")).await, None);

        node.time.advance(MINUTE);
        finish(&node, &mut browser).await.unwrap();
        browser.close();
        let session = node.session(&browser).await;
        let at = ["password", "code"].map(|method| session.authentication(method).unwrap().at);
        assert_eq!(at, [began, began + MINUTE]);
        let data = ["cart", "role"].map(|field| session.get::<String>(field).unwrap().unwrap());
        assert_eq!(data, ["tea", "the \"boss\""]);
        assert_eq!(session.devices().await.unwrap()[0].label, "laptop");
    }
}

#[tokio::test]
async fn it_can_be_finished_only_once() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let other = node.beside(as_is).await;
        let mut browser = pending(&node).await;
        let [mut racer, mut copy] = [browser.clone(), browser.clone()];
        let (one, two) = join(finish(&node, &mut browser), finish(&other, &mut racer)).await;
        assert_ne!(one.is_ok(), two.is_ok());
        let winner = if one.is_ok() { &mut browser } else { &mut racer };
        assert!(node.is_in(winner).await);
        node.visit(winner, async |s| s.sign_out().await).await;
        assert_is_over(&node, &mut copy, Reason::Ended).await;
    }
}

#[tokio::test]
async fn a_sign_out_or_any_other_sign_in_ends_it_and_its_copies() {
    for (kind, step) in KINDS.into_iter().flat_map(|kind| (0..3).map(move |step| (kind, step))) {
        let node = Node::new(kind, as_is).await;
        let mut browser = pending(&node).await;
        let mut copy = browser.clone();
        let whose = node.visit(&mut browser, async |s| {
            match step {
                0 => s.sign_out().await?,
                1 => s.sign_in("bob").await?,
                _ => s.begin_sign_in(SignIn::new("bob")).await?,
            }
            s.pending_user().await
        });
        assert_eq!(whose.await.as_deref(), (step == 2).then_some("bob"));
        assert_is_over(&node, &mut copy, Reason::Ended).await;
    }
}

#[tokio::test]
async fn it_times_out_and_dies_with_a_revocation_or_a_new_password() {
    for kind in KINDS {
        let hash = Arc::new(Mutex::new("one".to_owned()));
        let stored = hash.clone();
        let check = move |_| ready(Ok(Some(stored.lock().unwrap().clone())));
        let node = Node::new(kind, |it| it.check_account(check)).await;

        let mut slow = pending(&node).await;
        node.time.advance(MINUTE * 5 - SECOND);
        assert_eq!(reason(&node, &mut slow).await, Some(Reason::Pending));
        node.time.advance(SECOND);
        assert_is_over(&node, &mut slow, Reason::Expired).await;

        // No time passes, so the order cannot come from a clock.
        for _ in 0..2 {
            let mut revoked = pending(&node).await;
            assert_eq!(reason(&node, &mut revoked).await, Some(Reason::Pending));
            node.sessions.revoke_user("ann").await.unwrap();
            assert_is_over(&node, &mut revoked, Reason::Ended).await;
        }

        let mut outdated = pending(&node).await;
        *hash.lock().unwrap() = "two".into();
        assert_is_over(&node, &mut outdated, Reason::AccountChanged).await;
        finish(&node, &mut pending(&node).await).await.unwrap();
    }
}

#[tokio::test]
async fn a_password_change_ends_it_also_if_accounts_are_not_checked() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let mut thief = pending(&node).await;
        node.visit(&mut node.ann().await, async |s| s.credential_changed("new").await).await;
        assert_is_over(&node, &mut thief, Reason::Ended).await;
    }
}

#[tokio::test]
async fn a_revocation_during_the_second_step_is_not_missed() {
    for (kind, pause) in KINDS.into_iter().flat_map(|kind| (0..24).map(move |n| (kind, n))) {
        let node = Node::new(kind, as_is).await;
        let mut browser = pending(&node).await;
        let revoke = async {
            for _ in 0..pause {
                tokio::task::yield_now().await;
            }
            node.sessions.revoke_user("ann").await.unwrap();
        };
        _ = join(finish(&node, &mut browser), revoke).await;
        assert!(!node.is_in(&mut browser).await, "{kind:?} {pause}");
    }
}

#[tokio::test]
async fn a_second_step_that_is_refused_can_be_tried_again() {
    for kind in KINDS {
        let node = Node::new(kind, |it| it.limit(1, WhenFull::RefuseNewest)).await;
        let mut phone = node.ann().await;
        let mut browser = pending(&node).await;
        assert_err!(finish(&node, &mut browser).await, Error::TooManySessions);
        node.visit(&mut phone, async |s| s.sign_out().await).await;

        // This response is lost, and starting over takes its place.
        finish(&node, &mut browser.clone()).await.unwrap();
        begin(&node, &mut browser).await;
        finish(&node, &mut browser).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_step_that_stops_anywhere_leaves_it_pending() {
    for (kind, step) in KINDS.into_iter().flat_map(|kind| (0..24).map(move |n| (kind, n))) {
        for is_cancelled in [true, false] {
            let node = Node::new(kind, as_is).await;
            let mut browser = pending(&node).await;
            let outcome = browser.with_session(&node.layer, async |s| {
                if is_cancelled {
                    let outcome = run_for(step, pin!(s.finish_sign_in("code")));
                    return outcome.unwrap_or(Err(Error::Unavailable("too slow".into())));
                }
                node.link.lose_answer(step);
                s.finish_sign_in("code").await
            });
            let expected = outcome.await.err().map(|_| Reason::Pending);
            node.link.lose_answer(usize::MAX);
            tokio::time::sleep(MINUTE).await;
            assert_eq!(reason(&node, &mut browser).await, expected, "{kind:?} {step}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_step_that_is_undone_revives_no_copy() {
    let never_answers = async |mut session: Session| -> Result<()> {
        session.finish_sign_in("code").await?;
        std::future::pending().await
    };
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let app = Router::new().route("/", get(never_answers)).layer(node.layer.clone());
        let mut browser = pending(&node).await;
        let mut copy = browser.clone();
        {
            let mut tab = browser.clone();
            let mut request = pin!(tab.get(&app, "/"));
            run_for(100, request.as_mut());
            node.visit(&mut browser, async |s| s.sign_out().await).await;
        }
        tokio::time::sleep(MINUTE).await;
        assert_is_over(&node, &mut copy, Reason::Ended).await;

        begin(&node, &mut browser).await;
        let mut copy = browser.clone();
        let fail = async |s: &mut Session| {
            s.finish_sign_in("code").await?;
            s.insert("k", &f64::NAN).await
        };
        browser.with_session(&node.layer, fail).await.unwrap_err();
        tokio::time::sleep(MINUTE).await;
        assert_is_over(&node, &mut copy, Reason::Ended).await;
    }
}

#[tokio::test]
async fn another_user_is_signed_out_and_the_same_user_stays() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        for (user, stays) in [("bob", false), ("ann", true)] {
            let mut browser = node.signed_in(SignIn::new(user)).await;
            node.visit(&mut browser, async |s| s.insert("k", &1).await).await;
            let mut copy = browser.clone();
            let is_in = node.visit(&mut browser, async |s| {
                s.begin_sign_in(SignIn::new("ann")).await.map(|()| s.is_signed_in())
            });
            assert_eq!([is_in.await, node.is_in(&mut copy).await], [stays; 2]);
            // Whoever shares the session has not passed the first step.
            assert_err!(finish(&node, &mut copy).await, Error::NotSignedIn);
            finish(&node, &mut browser).await.unwrap();
            let kept = node.visit(&mut browser, async |s| s.get::<u8>("k")).await;
            assert_eq!(kept.is_some(), stays);
        }
    }
}

#[tokio::test]
async fn it_works_with_no_store_across_sites_and_under_a_binding() {
    let blank = TestBrowser::new().unwrap();
    let build = |sessions| ClientLayer::builder(blank.sealer().clone()).sessions(sessions).build();
    assert_err!(build(Sessions::new().pending_timeout(DAY)), Error::Config(_));
    let layer = build(Sessions::new().pending_timeout(HOUR)).unwrap();

    let mut jar = Jar::default();
    let post = cross_site(&layer, Method::POST, "document");
    post.session(Some("here")).await.unwrap().begin_sign_in(SignIn::new("ann")).await.unwrap();
    jar.save(&post);
    blank.time().advance(MINUTE * 59);
    let mut elsewhere = jar.open(&layer).session(Some("there")).await.unwrap();
    assert_err!(elsewhere.finish_sign_in("code").await, Error::NotSignedIn);

    let browser = jar.open(&layer);
    browser.session(Some("here")).await.unwrap().finish_sign_in("code").await.unwrap();
    jar.save(&browser);
    let session = jar.open(&layer).session(Some("here")).await.unwrap();
    assert_eq!((session.user(), session.pending_user().await.unwrap()), (Some("ann"), None));
}

#[tokio::test]
async fn a_full_cart_passes_both_steps_within_the_budget() {
    let node = Node::new(Kind::Cookies, as_is).await;
    let mut finished = 0;
    for length in (2_150..2_400).step_by(10) {
        let mut visitor = node.blank.another();
        let cart = noise(length);
        if visitor.with_session(&node.layer, async |s| s.insert("cart", &cart).await).await.is_err()
        {
            continue;
        }
        begin(&node, &mut visitor).await;
        let mut jar = Jar(visitor.cookies().clone());
        let browser = jar.open(&node.layer);
        browser.session(None).await.unwrap().finish_sign_in("code").await.unwrap();
        let response = jar.save(&browser);
        let lines = response.get_all("set-cookie").iter();
        assert!(lines.map(|line| line.len() + "set-cookie: \r\n".len()).sum::<usize>() <= 3_800);
        let session = jar.open(&node.layer).session(None).await.unwrap();
        assert_eq!(session.get("cart").unwrap(), Some(cart));
        assert_eq!(session.pending_user().await.unwrap(), None);
        finished += 1;
    }
    assert!(finished > 10);
}

#[tokio::test]
async fn a_sign_in_carries_its_fields_and_may_inherit_none() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let mut fields = SessionData::default();
        fields.insert("passed 2FA", &true).unwrap();
        let mut browser = node.signed_in(SignIn::new("ann").method("code").fields(&fields)).await;
        node.visit(&mut browser, async |s| s.add_service("wiki", "1").await).await;
        for inherit in [true, false] {
            let again = SignIn::new("ann").inherit(inherit);
            node.visit(&mut browser, async |s| s.sign_in_with(again).await).await;
            let session = node.session(&browser).await;
            assert_eq!(session.get("passed 2FA").unwrap(), inherit.then_some(true));
            assert_eq!(session.authentication("code").is_some(), inherit);
            assert_eq!(session.info().unwrap().services().len(), 1);
        }
    }

    let node = Node::new(Kind::Cookies, as_is).await;
    let mut fields = SessionData::default();
    fields.insert("large", &noise(4_000)).unwrap();
    let mut browser = node.blank.another();
    let sign_in = async |s: &mut Session| s.sign_in_with(SignIn::new("ann").fields(&fields)).await;
    assert_err!(browser.with_session(&node.layer, sign_in).await, Error::TooLarge { .. });
    assert!(browser.cookies().is_empty() && node.sessions.devices("ann").await.unwrap().is_empty());
}
