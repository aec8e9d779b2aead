//! A real double click on the button of a sign-in form.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::response::{Html, Redirect};
use axum::routing::get;
use fantoccini::Locator;
use fantoccini::actions::{InputSource, MOUSE_BUTTON_LEFT, MouseActions, PointerAction};
use sealstore::{SignedIn, WhenFull};
use tokio::time::{Instant, sleep};

use super::*;
use crate::support::chromium::Chromium;
use crate::support::http::serve;
use crate::support::{MINUTE, SECOND};

fn app(node: &Node, tries: Arc<AtomicUsize>) -> Router {
    let form = async |session: Session| {
        session.expect_sign_in().await?;
        Result::<_>::Ok(Html("<form method=post><button>Sign in</button></form>"))
    };
    let shop = async |mut session: Session| session.insert("cart", "tea").await.map(|()| "Shop");
    let sign_in = async move |mut session: Session| {
        session.sign_in("ann").await?;
        // The first response is still on its way at the second click.
        tries.fetch_add(1, SeqCst);
        let deadline = Instant::now() + MINUTE / 4;
        while tries.load(SeqCst) < 2 && Instant::now() < deadline {
            sleep(SECOND / 50).await;
        }
        Result::<_>::Ok(Redirect::to("/"))
    };
    let home = async |me: SignedIn| format!("Hello, {:?}", me.get_or_default::<String>("cart"));
    Router::new()
        .route("/", get(home))
        .route("/shop", get(shop))
        .route("/login", get(form).post(sign_in))
        .layer(node.layer.clone())
}

async fn double_click(browser: &Chromium) {
    let element = browser.client.find(Locator::Css("button")).await.unwrap();
    let mut mouse = MouseActions::new("mouse".into()).then(PointerAction::MoveToElement {
        element,
        duration: None,
        x: 0.0,
        y: 0.0,
    });
    for _ in 0..2 {
        mouse = mouse
            .then(PointerAction::Down { button: MOUSE_BUTTON_LEFT })
            .then(PointerAction::Up { button: MOUSE_BUTTON_LEFT })
            .pause(SECOND * 2 / 5);
    }
    browser.client.perform_actions(mouse).await.unwrap();
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_double_click_leaves_one_session() {
    let browser = Chromium::start().await;
    for (kind, has_cart) in KINDS.into_iter().flat_map(|kind| [(kind, false), (kind, true)]) {
        let node = Node::new(kind, |it| it.limit(1, WhenFull::RefuseNewest)).await;
        let tries = Arc::new(AtomicUsize::new(0));
        // As behind a proxy that does not pass on that the browser has hung up.
        let to_its_end =
            async |request: Request, next: Next| tokio::spawn(next.run(request)).await.unwrap();
        let port = serve(app(&node, tries.clone()).layer(from_fn(to_its_end))).await;
        if has_cart {
            browser.go(port, "/shop").await;
        }
        browser.go(port, "/login").await;
        double_click(&browser).await;

        browser.sees(if has_cart { "Hello, \"tea\"" } else { "Hello, \"\"" }).await;
        assert_eq!(tries.load(SeqCst), 2, "{kind:?}");
        assert_eq!(node.sessions.devices("ann").await.unwrap().len(), 1);
        browser.client.delete_all_cookies().await.unwrap();
    }
}
