//! Two tries at one sign-in leave what one would.

use std::pin::pin;

use axum::Router;
use axum::routing::get;
use futures_util::FutureExt;
use futures_util::future::join_all;
use sealstore::{Error, WhenFull};

use super::*;
use crate::support::jar::{Jar, respond};
use crate::support::{MINUTE, SECOND, assert_err};

const LIMITS: [(usize, WhenFull); 2] = [(2, WhenFull::RefuseNewest), (2, WhenFull::EndOldest)];

/// A user with a phone, and with room for just one more session.
struct Scene {
    node: Node,
    phone: TestBrowser,
    /// A visitor, or the same user, with a cart.
    laptop: TestBrowser,
    case: String,
}

impl Scene {
    async fn each() -> Vec<Self> {
        let mut scenes = Vec::new();
        for kind in KINDS {
            for (limit, when_full) in LIMITS {
                for was_signed_in in [false, true] {
                    let node = Node::new(kind, |it| it.limit(limit, when_full)).await;
                    let phone = node.signed_in(SignIn::new("ann").remember(true)).await;
                    let mut laptop = node.blank.another();
                    if was_signed_in {
                        laptop = node.signed_in(SignIn::new("ann").method("code")).await;
                    }
                    node.visit(&mut laptop, async |s| s.insert("cart", "tea").await).await;
                    let case = format!("{kind:?}, {when_full:?}, signed in: {was_signed_in}");
                    scenes.push(Self { node, phone, laptop, case });
                }
            }
        }
        scenes
    }

    /// Returns the cookies that the browser would have had, if it had got the response.
    async fn lose_a_try(&self) -> TestBrowser {
        let mut lost = self.laptop.clone();
        self.node.visit(&mut lost, sign_in).await;
        lost
    }

    /// Returns the cart that the new session has.
    async fn try_again(&mut self) -> Option<String> {
        let outcome = self.laptop.with_session(&self.node.layer, sign_in).await;
        assert!(outcome.is_ok(), "{outcome:?} with {}", self.case);
        assert!(self.node.is_in(&mut self.laptop).await, "{}", self.case);
        self.assert_two_devices().await;
        self.node.visit(&mut self.laptop, async |s| s.get("cart")).await
    }

    async fn assert_two_devices(&mut self) {
        assert!(self.node.is_in(&mut self.phone).await, "{}", self.case);
        assert_eq!(self.node.sessions.devices("ann").await.unwrap().len(), 2, "{}", self.case);
    }

    /// No session that the browser lacks has a place, and a visitor still has the cart.
    async fn assert_nothing_is_left_of_a_try(&mut self) {
        tokio::time::sleep(MINUTE).await;
        let is_in = self.node.is_in(&mut self.laptop).await;
        let devices = self.node.sessions.devices("ann").await.unwrap();
        assert_eq!(devices.len(), 1 + usize::from(is_in), "{}", self.case);
        if self.case.ends_with("false") {
            let cart = self.node.visit(&mut self.laptop, async |s| s.get("cart")).await;
            assert_eq!(cart, Some("tea".to_owned()), "{}", self.case);
        }
    }
}

async fn sign_in(session: &mut Session) -> Result<()> {
    session.sign_in_with(SignIn::new("ann").method("password").remember(true)).await
}

fn jar(browser: &TestBrowser) -> Jar {
    Jar(browser.cookies().clone())
}

#[tokio::test]
async fn a_repeat_takes_the_place_of_a_try_whose_response_was_lost() {
    for mut scene in Scene::each().await {
        let mut lost = [scene.lose_a_try().await, scene.lose_a_try().await];
        assert_eq!(scene.try_again().await.as_deref(), Some("tea"), "{}", scene.case);
        for cookies in &mut lost {
            assert!(!scene.node.is_in(cookies).await, "{}", scene.case);
        }
        let code = scene.node.visit(&mut scene.laptop, async |s| Ok(s.authentication("code")));
        assert_eq!(code.await, None);
    }
}

#[tokio::test]
async fn a_late_repeat_gets_the_place_but_no_data_of_an_ended_session() {
    for wait in [SECOND * 31, DAY * 29] {
        for mut scene in Scene::each().await {
            scene.lose_a_try().await;
            scene.node.time.advance(wait);
            let is_still_valid = scene.node.session(&scene.laptop).await.id().is_some();
            assert_eq!(scene.try_again().await.is_some(), is_still_valid, "{}", scene.case);
        }
    }
}

#[tokio::test]
async fn no_data_comes_back_once_the_first_try_has_ended_or_for_another_user() {
    for kind in KINDS {
        for ending in ["sign out", "revoke", "another user", "earlier sign-out"] {
            let node = Node::new(kind, as_is).await;
            let mut owner = node.ann().await;
            node.visit(&mut owner, async |s| s.insert("secret", &1).await).await;
            let mut copy = owner.clone();
            if ending != "earlier sign-out" {
                node.visit(&mut owner, sign_in).await;
            }
            match ending {
                "revoke" => node.sessions.revoke_user("ann").await.unwrap(),
                "another user" => {}
                _ => node.visit(&mut owner, async |s| s.sign_out().await).await,
            }
            let user = if ending == "another user" { "bob" } else { "ann" };
            copy.sign_in(&node.layer, user).await.unwrap();
            let secret = node.visit(&mut copy, async |s| s.get::<u8>("secret")).await;
            assert_eq!(secret, None, "{kind:?}, {ending}");
            assert_eq!(node.is_in(&mut owner).await, ending == "another user");
        }
    }
}

#[tokio::test]
async fn a_sign_in_after_a_lost_reauthentication_is_a_repeat_too() {
    for mut scene in Scene::each().await.into_iter().filter(|it| it.case.ends_with("true")) {
        let again = async |s: &mut Session| s.reauthenticate("password").await;
        scene.node.visit(&mut scene.laptop.clone(), again).await;
        assert_eq!(scene.try_again().await.as_deref(), Some("tea"), "{}", scene.case);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_acknowledgement_at_any_step_costs_nothing() {
    for (step, waits) in (0..24).flat_map(|step| [(step, false), (step, true)]) {
        for mut scene in Scene::each().await {
            let browser = jar(&scene.laptop).open(&scene.node.layer);
            let mut session = browser.session(None).await.unwrap();
            scene.node.link.lose_answer(step);
            let outcome = sign_in(&mut session).await;
            scene.node.link.lose_answer(usize::MAX);
            scene.case = format!("step {step}, {}", scene.case);
            if outcome.is_err() && waits {
                scene.assert_nothing_is_left_of_a_try().await;
            }
            assert_eq!(scene.try_again().await.as_deref(), Some("tea"), "{}", scene.case);
            tokio::time::sleep(MINUTE).await;
            scene.assert_two_devices().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_cancelled_at_any_step_costs_nothing() {
    let never_answers = async |mut session: Session| -> Result<()> {
        sign_in(&mut session).await?;
        std::future::pending().await
    };
    for (step, waits) in (1..30).flat_map(|step| [(step, false), (step, true)]) {
        for mut scene in Scene::each().await {
            let app = Router::new().route("/", get(never_answers)).layer(scene.node.layer.clone());
            {
                let mut browser = scene.laptop.clone();
                let mut request = pin!(browser.get(&app, "/"));
                for _ in 0..step {
                    assert!(request.as_mut().now_or_never().is_none());
                }
            }
            scene.case = format!("step {step}, {}", scene.case);
            if waits {
                scene.assert_nothing_is_left_of_a_try().await;
            }
            assert_eq!(scene.try_again().await.as_deref(), Some("tea"), "{}", scene.case);
            tokio::time::sleep(MINUTE).await;
            scene.assert_two_devices().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_that_is_taken_back_costs_nothing() {
    for mut scene in Scene::each().await {
        let fail = async |s: &mut Session| {
            sign_in(s).await?;
            s.insert("k", &f64::NAN).await
        };
        scene.laptop.with_session(&scene.node.layer, fail).await.unwrap_err();
        scene.assert_nothing_is_left_of_a_try().await;
        assert_eq!(scene.try_again().await.as_deref(), Some("tea"), "{}", scene.case);
    }
}

#[tokio::test]
async fn of_tries_that_race_on_two_nodes_one_stays() {
    for head_start in 0..24 {
        for mut scene in Scene::each().await {
            let when_full = LIMITS[usize::from(scene.case.contains("EndOldest"))].1;
            let other = scene.node.beside(|it| it.limit(2, when_full)).await;
            let tries = [(&scene.node, 0), (&other, head_start), (&scene.node, head_start + 3)];
            let browsers = join_all(tries.map(async |(node, wait)| {
                for _ in 0..wait {
                    tokio::task::yield_now().await;
                }
                let mut browser = scene.laptop.clone();
                node.visit(&mut browser, sign_in).await;
                browser
            }));
            let browsers = browsers.await;
            scene.node.refresh().await;
            let mut carts = Vec::new();
            for browser in &browsers {
                let session = scene.node.session(browser).await;
                carts.extend(session.user().map(|_| session.get::<String>("cart").unwrap()));
            }
            assert_eq!(carts, [Some("tea".into())], "{head_start}, {}", scene.case);
            scene.assert_two_devices().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_session_that_outlives_two_tries_stays_on_the_list() {
    for (first, second) in (1..16).flat_map(|first| (1..16).map(move |second| (first, second))) {
        let node = Node::new(Kind::Server, as_is).await;
        let mut browser = node.ann().await;
        node.visit(&mut browser, async |s| s.insert("cart", "tea").await).await;
        let [mut one, mut two] = [browser.clone(), browser.clone()];
        let mut slow = pin!(one.with_session(&node.layer, sign_in));
        if run_for(first, slow.as_mut()).is_some() {
            continue;
        }
        _ = browser.clone().with_session(&node.layer, async |s| s.insert("k", &1).await).await;
        run_for(second, pin!(two.with_session(&node.layer, sign_in)));
        slow.await.unwrap();
        tokio::time::sleep(MINUTE).await;
        node.sessions.revoke_user("ann").await.unwrap();
        assert!(!node.is_in(&mut browser).await, "{first} {second}");
    }
}

#[tokio::test]
async fn a_slow_first_try_does_not_end_the_second() {
    for mut scene in Scene::each().await {
        let first = jar(&scene.laptop).open(&scene.node.layer);
        let mut session = first.session(None).await.unwrap();
        scene.node.time.advance(SECOND / 10);
        scene.try_again().await;

        sign_in(&mut session).await.unwrap();
        let mut cookies = jar(&scene.laptop);
        cookies.apply(&respond(&first));
        assert_eq!(cookies, jar(&scene.laptop), "{}", scene.case);
        assert!(scene.node.is_in(&mut scene.laptop).await, "{}", scene.case);
        scene.assert_two_devices().await;
    }
}

#[tokio::test]
async fn a_write_from_the_first_of_two_tabs_does_not_sign_the_second_out() {
    let node = Node::new(Kind::Cookies, as_is).await;
    let mut visitor = node.blank.another();
    node.visit(&mut visitor, async |s| s.insert("cart", "tea").await).await;
    let [first, second] = [(); 2].map(|()| jar(&visitor).open(&node.layer));
    let mut cookies = jar(&visitor);

    sign_in(&mut first.session(None).await.unwrap()).await.unwrap();
    cookies.save(&first);
    let flash = cookies.open(&node.layer);
    flash.session(None).await.unwrap().insert("flash", "Welcome").await.unwrap();
    let flash = respond(&flash);
    sign_in(&mut second.session(None).await.unwrap()).await.unwrap();
    cookies.save(&second);
    cookies.apply(&flash);
    assert!(cookies.open(&node.layer).session(None).await.unwrap().is_signed_in());
}

#[tokio::test]
async fn the_sign_in_page_lets_a_browser_with_no_session_repeat() {
    for kind in KINDS {
        let node = Node::new(kind, |it| it.limit(1, WhenFull::RefuseNewest)).await;
        let mut browser = node.blank.another();
        for _reload in 0..2 {
            node.link.calls();
            node.visit(&mut browser, async |s| s.expect_sign_in().await).await;
            assert_eq!(node.link.calls(), 0);
            node.visit(&mut browser.clone(), sign_in).await;
            node.time.advance(MINUTE * 45);
        }
        node.visit(&mut browser, sign_in).await;
        assert!(node.is_in(&mut browser).await);
        assert!(!browser.cookies().contains_key("__Host-session.r"));
    }
}

#[tokio::test]
async fn a_second_device_is_no_repeat() {
    for kind in KINDS {
        let node = Node::new(kind, |it| it.limit(1, WhenFull::RefuseNewest)).await;
        let [mut one, mut other] = [node.blank.another(), node.blank.another()];
        for browser in [&mut one, &mut other] {
            node.visit(browser, async |s| s.insert("cart", "tea").await).await;
        }
        node.visit(&mut one, sign_in).await;
        for _ in 0..2 {
            assert_err!(other.with_session(&node.layer, sign_in).await, Error::TooManySessions);
        }
        assert!(node.visit(&mut other, async |s| s.get::<String>("cart")).await.is_some());
        assert!(node.is_in(&mut one).await);
    }
}
