//! An inner layer, or `Sessions::load`, can only be stricter than the layer around it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use axum::Router;
use axum::routing::get;
use sealstore::{Browser, ClientLayer, Error, Session, Sessions, SignedIn};

use super::one_request::call;
use super::{KINDS, Kind, Node};
use crate::support::jar::Jar;
use crate::support::{HOUR, MINUTE};

/// Its routes under `/admin` have their own settings.
fn app(node: &Node, inner: Sessions) -> Router {
    let layer = ClientLayer::builder(node.sealer.clone()).sessions(inner.clone()).build().unwrap();
    let load = async move |browser: Browser| {
        let session = inner.load(browser.store("session")?, None).await?;
        session.user().map(drop).ok_or(Error::NotSignedIn)
    };
    Router::new()
        .route("/admin", get(async |_: SignedIn| ()))
        .route("/admin/out", get(async |mut session: Session| session.sign_out().await))
        .layer(layer)
        .route("/admin/loaded", get(load))
        .layer(node.layer.clone())
}

async fn is_admin(app: &Router, jar: &Jar) -> bool {
    let status = call(app, &mut jar.clone(), "/admin").await.status();
    assert_eq!(call(app, &mut jar.clone(), "/admin/loaded").await.status(), status);
    status == 200
}

#[tokio::test]
async fn a_sign_out_on_either_side_ends_copies_on_both() {
    for kind in [Kind::Listed, Kind::OnServer] {
        let node = Node::new(kind).await;
        let app = app(&node, Sessions::new().idle_timeout(MINUTE * 5));
        let copy = node.signed_in("ann", "hers").await;
        assert!(is_admin(&app, &copy).await);
        node.sign_out(&mut copy.clone()).await;
        assert!(!is_admin(&app, &copy).await);

        let mut copy = node.signed_in("ann", "hers").await;
        call(&app, &mut copy.clone(), "/admin/out").await;
        assert_eq!(node.sees(&mut copy).await, ":");
    }
}

#[tokio::test]
async fn the_outer_layers_account_check_holds() {
    for kind in KINDS {
        let is_open = Arc::new(AtomicBool::new(true));
        let account = is_open.clone();
        let check = move |_| std::future::ready(Ok(account.load(SeqCst).then(String::new)));
        let node =
            Node::new(kind).await.with(|it, sessions| it.sessions(sessions.check_account(check)));
        let app = app(&node, Sessions::new());
        let jar = node.signed_in("ann", "hers").await;
        assert!(is_admin(&app, &jar).await);
        is_open.store(false, SeqCst);
        assert!(!is_admin(&app, &jar).await);
    }
}

#[tokio::test]
async fn the_shorter_timeout_holds_inside_and_the_outer_one_outside() {
    for kind in KINDS {
        let node = Node::new(kind).await;
        let strict = app(&node, Sessions::new().idle_timeout(MINUTE * 5));
        let lax = app(&node, Sessions::new().idle_timeout(HOUR * 5));
        let jar = node.signed_in("ann", "hers").await;
        node.time.advance(MINUTE * 6);
        assert!(!is_admin(&strict, &jar).await && is_admin(&lax, &jar).await);
        assert_eq!(node.sees(&mut jar.clone()).await, "ann:hers");
        node.time.advance(MINUTE * 31);
        assert!(!is_admin(&lax, &jar).await);
    }
}

#[tokio::test]
async fn the_outer_layers_binding_holds() {
    let node = Node::new(Kind::Bare).await;
    let bound = node.with(|it, _| it.bind_sessions(|_| Some("an address".into())));
    let app = app(&bound, Sessions::new());
    let mut unbound = node.signed_in("ann", "hers").await;
    assert_eq!(call(&app, &mut unbound, "/admin").await.status(), 401);

    let mut jar = Jar::default();
    let browser = jar.open(&node.layer);
    browser.session(Some("an address")).await.unwrap().sign_in("ann").await.unwrap();
    jar.save(&browser);
    assert_eq!(call(&app, &mut jar, "/admin").await.status(), 200);
}
