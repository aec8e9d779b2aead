//! An inner layer, or `Sessions::load`, can only be stricter than the layer around it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use axum::Router;
use axum::routing::get;
use sealstore::{Browser, ClientLayer, Error, Session, Sessions, SignIn, SignedIn, WhenFull};

use super::one_request::call;
use super::{KINDS, Kind, Node};
use crate::support::jar::Jar;
use crate::support::{DAY, HOUR, MINUTE};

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
        .route("/admin/in", get(async |mut session: Session| session.sign_in("ann").await))
        .route("/admin/again", get(async |mut me: SignedIn| me.reauthenticate("code").await))
        .route("/admin/write", get(async |mut me: SignedIn| me.insert("other", &1).await))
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

#[tokio::test]
async fn nothing_inside_shortens_the_session_for_the_site() {
    for kind in KINDS {
        for path in ["/admin", "/admin/loaded", "/admin/write", "/admin/again"] {
            let node = Node::new(kind).await;
            let node = node.with(|it, sessions| it.sessions(sessions.remember_for(DAY * 30)));
            let app = app(&node, Sessions::new().idle_timeout(MINUTE * 5));
            let mut jar = node.signed_in("ann", "hers").await;
            let remember = SignIn::new("ann").remember(true);
            node.visit(&mut jar, async |it| it.sign_in_with(remember).await.unwrap()).await;
            // Each of these requests keeps it alive inside too.
            for _ in 0..3 {
                node.time.advance(MINUTE * 4);
                assert_eq!(call(&app, &mut jar, path).await.status(), 200, "{kind:?} {path}");
            }
            node.time.advance(DAY);
            assert!(!is_admin(&app, &jar).await);
            assert_eq!(node.sees(&mut jar.clone()).await, "ann:hers", "{kind:?} {path}");
            call(&app, &mut jar, "/admin/in").await;
            assert_eq!(node.sees(&mut jar).await, "ann:hers");
        }
    }
}

#[tokio::test]
async fn a_session_that_is_idle_inside_keeps_its_place_under_a_limit() {
    let node = Node::new(Kind::OnServer).await;
    let node = node.with(|it, sessions| it.sessions(sessions.limit(1, WhenFull::RefuseNewest)));
    let app = app(&node, Sessions::new().idle_timeout(MINUTE * 5));
    node.signed_in("ann", "hers").await;
    node.time.advance(MINUTE * 6);
    assert_eq!(call(&app, &mut Jar::default(), "/admin/in").await.status(), 409);
}

#[tokio::test]
async fn the_outer_list_holds_although_middleware_has_changed_the_cookies() {
    let node = Node::new(Kind::Listed).await;
    let add_cookie = async |mut request: axum::extract::Request| {
        request.headers_mut().append("cookie", "lang=en".try_into().unwrap());
        request
    };
    let load = async |browser: Browser| {
        let session = Sessions::new().load(browser.store("session")?, None).await?;
        session.user().map(drop).ok_or(Error::NotSignedIn)
    };
    let app = Router::new()
        .route("/admin", get(async |_: SignedIn| ()))
        .route("/admin/loaded", get(load))
        .layer(node.with(|it, _| it.sessions(Sessions::new())).layer)
        .layer(axum::middleware::map_request(add_cookie))
        .layer(node.layer.clone());
    let copy = node.signed_in("ann", "hers").await;
    assert!(is_admin(&app, &copy).await);
    node.sign_out(&mut copy.clone()).await;
    assert!(!is_admin(&app, &copy).await);
}

#[tokio::test]
async fn handles_with_different_settings_do_not_lose_each_others_fields() {
    let node = Node::new(Kind::Bare).await;
    let browser = node.signed_in("ann", "hers").await.open(&node.layer);
    let load =
        async |sessions: Sessions| sessions.load(browser.store("session").unwrap(), None).await;
    let mut own = browser.session(None).await.unwrap();
    load(Sessions::new()).await.unwrap();
    assert_eq!(own.take::<String>("k").await.unwrap().as_deref(), Some("hers"));

    own.sign_in("bob").await.unwrap();
    let mut refusing = load(Sessions::new().check_account(async |_| Ok(None))).await.unwrap();
    assert!(matches!(refusing.insert("pending", &true).await, Err(Error::NotSignedIn)));
}
