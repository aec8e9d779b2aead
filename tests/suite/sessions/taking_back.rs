//! A sign-in does not hold if a write after it failed, and so did the request.

use axum::Router;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::get;
use sealstore::web::{Browser, LocalStorage, StoreConfig};
use sealstore::{Result, Session};

use super::one_request::call;
use super::{KINDS, Kind, Node};
use crate::support::jar::Jar;

async fn sign_in_and_fail(mut session: Session) -> Result<()> {
    session.sign_in("ann").await?;
    session.insert("second factor pending", &f64::NAN).await
}

/// As in the manual.
async fn count_pages(mut session: Session, request: Request, next: Next) -> Result<Response> {
    let response = next.run(request).await;
    session.reload().await?;
    if session.user().is_some() {
        session.modify("pages", |pages| pages.unwrap_or(0) + 1).await?;
    }
    Ok(response)
}

fn routes() -> Router {
    let who = async |session: Session| {
        if session.is_signed_in() { Err(sealstore::Error::AlreadyExists) } else { Ok(()) }
    };
    Router::new()
        .route("/in", get(sign_in_and_fail))
        .route("/is-out", get(who))
        .layer(from_fn(count_pages))
}

#[tokio::test]
async fn a_later_write_by_middleware_does_not_make_up_for_it() {
    for kind in KINDS {
        let node = Node::new(kind).await;
        let in_local_storage =
            node.with(|it, _| it.store(StoreConfig::session("session").local_storage()));
        let local = LocalStorage::new(in_local_storage.layer);
        let inner = node.with(|it, _| it).layer;
        for app in [
            routes().layer(node.layer.clone()),
            routes().layer(inner).layer(node.layer.clone()),
            LocalStorage::new(node.layer.clone()).wrap(routes()),
            local.clone().wrap(routes().layer(local.load(["session"]).unwrap())),
        ] {
            let mut jar = Jar::default();
            assert_ne!(call(&app, &mut jar, "/in").await.status(), 200);
            assert_eq!(call(&app, &mut jar, "/is-out").await.status(), 200, "{kind:?}");
        }
    }
}

#[tokio::test]
async fn a_visitor_cannot_fill_the_session_to_skip_a_field() {
    let node = Node::new(Kind::Listed).await;
    let sign_in = async |mut session: Session| {
        session.sign_in("ann").await?;
        session.insert("second factor pending", &"x".repeat(60)).await
    };
    let app = Router::new().route("/in", get(sign_in)).layer(from_fn(count_pages));
    let app = app.layer(node.layer.clone());
    let mut refused = 0;
    for length in (2_300..2_450).step_by(5) {
        let mut jar = Jar::default();
        _ = node.visit(&mut jar, async |it| it.insert("cart", &"x".repeat(length)).await).await;
        let is_accepted = call(&app, &mut jar, "/in").await.status() == 200;
        assert_eq!(node.sees(&mut jar).await == "ann:", is_accepted, "{length}");
        refused += usize::from(!is_accepted);
    }
    assert!(refused > 0);
}

#[tokio::test]
async fn a_response_that_is_saved_with_no_status_counts_as_an_error() {
    async fn handle(browser: &Browser, field_that_is_written_next: &str) {
        let mut session = browser.session(None).await.unwrap();
        sign_in_and_fail(browser.session(None).await.unwrap()).await.unwrap_err();
        session.insert(field_that_is_written_next, &1).await.unwrap();
    }

    for kind in KINDS {
        let node = Node::new(kind).await;
        for (field, expected) in [("pages", ":"), ("second factor pending", "ann:")] {
            let mut jar = Jar::default();
            let browser = jar.open(&node.layer);
            handle(&browser, field).await;
            jar.save(&browser);
            assert_eq!(node.sees(&mut jar).await, expected);

            let cookies = tower_cookies::Cookies::default();
            let browser = node.layer.open_jar(&cookies);
            handle(&browser, field).await;
            browser.save_to_jar(&cookies);
            assert_eq!(cookies.get("__Host-session").is_some(), expected == "ann:");
        }
    }
}
