//! One request has one session, through middleware and nested layers.

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, Request};
use axum::middleware::{Next, from_fn};
use axum::routing::get;
use sealstore::state::Session;
use sealstore::web::{Browser, ClientLayer, LocalStorage, StoreConfig};
use sealstore::{Error, Result, StorageExt, StorageService};
use tower::ServiceExt;

use super::{KINDS, Kind, Node, describe, response_bytes};
use crate::support::jar::Jar;
use crate::support::{MINUTE, assert_err, noise};

pub(super) async fn call(app: &Router, jar: &mut Jar, path: &str) -> axum::response::Response {
    let request = Request::get(path).header("cookie", jar.header()).body(Body::empty()).unwrap();
    let response = app.clone().oneshot(request).await.unwrap();
    jar.apply(response.headers());
    response
}

fn routes() -> Router {
    Router::new()
        .route("/in/{user}", get(async |mut s: Session, user: Path<String>| s.sign_in(&user).await))
        .route("/out", get(async |mut s: Session| s.sign_out().await))
}

/// Takes the session before the handler, and writes to it afterwards.
async fn note_visit(
    mut session: Session,
    request: Request,
    next: Next,
) -> Result<axum::response::Response> {
    let response = next.run(request).await;
    session.insert("k", "visited").await.map(|()| response)
}

#[tokio::test]
async fn middleware_writes_to_the_session_that_the_handler_has_left() {
    for kind in KINDS {
        let node = Node::new(kind).await;
        let twin = node.with(|layer, _| layer);
        let around = |routes: Router| routes.layer(from_fn(note_visit));
        for app in [
            around(routes()).layer(node.layer.clone()),
            around(routes().layer(node.layer.clone())).layer(node.layer.clone()),
            around(routes().layer(twin.layer.clone())).layer(node.layer.clone()),
            around(LocalStorage::new(node.layer.clone()).wrap(routes())).layer(node.layer.clone()),
            LocalStorage::new(node.layer.clone()).wrap(around(routes().layer(node.layer.clone()))),
        ] {
            let mut jar = node.signed_in("ann", "hers").await;
            for (path, seen) in
                [("/in/bob", "bob:visited"), ("/out", ":visited"), ("/in/cy", "cy:visited")]
            {
                node.time.advance(MINUTE * 4);
                assert_eq!(call(&app, &mut jar, path).await.status(), 200, "{kind:?} {path}");
                assert_eq!(node.sees(&mut jar).await, seen, "{kind:?}");
            }
        }
    }
}

#[tokio::test]
async fn handles_on_any_store_follow_a_sign_in_and_a_sign_out() {
    for kind in KINDS {
        let node = Node::new(kind).await;
        let browser = Jar::default().open(&node.layer);
        let stores: [std::sync::Arc<dyn StorageService>; 3] = [
            std::sync::Arc::new(browser.store("session").unwrap()),
            std::sync::Arc::new(browser.store("s").unwrap()),
            std::sync::Arc::new(crate::support::memory(&node.time)),
        ];
        for store in stores {
            let load = async || node.sessions.load(store.clone(), None).await.unwrap();
            let (mut outer, mut inner) = (load().await, load().await);
            for user in [Some("ann"), Some("bob"), None] {
                match user {
                    Some(user) => inner.sign_in(user).await.unwrap(),
                    None => inner.sign_out().await.unwrap(),
                }
                outer.insert("k", "v").await.unwrap();
                let expected = format!("{}:v", user.unwrap_or_default());
                assert_eq!(
                    [describe(&outer), describe(&load().await)],
                    [expected.as_str(); 2],
                    "{kind:?}"
                );
            }
        }
        assert_eq!(describe(&browser.session(None).await.unwrap()), ":v");
    }
}

#[tokio::test]
async fn any_order_of_calls_in_one_request_leaves_what_the_last_handle_saw() {
    for kind in KINDS {
        let node = Node::new(kind).await;
        for mut plan in 0..4_usize.pow(4) {
            let mut jar = Jar::default();
            for request in 0..2 {
                let last = node.visit(&mut jar, async |session| {
                    for step in 0..1 + request * 2 {
                        match plan % 4 {
                            0 => session.insert("k", &format!("{request}{step}")).await.unwrap(),
                            1 => session.sign_in("ann").await.unwrap(),
                            2 => session.sign_in("bob").await.unwrap(),
                            _ => session.sign_out().await.unwrap(),
                        }
                        plan /= 4;
                    }
                    describe(session)
                });
                let last = last.await;
                assert!(jar.0.len() <= 2, "{kind:?} left {:?}", jar.0.keys());
                assert_eq!(node.sees(&mut jar).await, last, "{kind:?}");
            }
        }
    }
}

#[tokio::test]
async fn nested_layers_show_each_others_stores_and_share_a_budget() {
    let node = Node::new(Kind::Bare).await;
    let inner =
        ClientLayer::builder(node.sealer.clone()).store(StoreConfig::session("t")).build().unwrap();
    let write = async |browser: Browser, mut session: Session| {
        session.insert("k", "v").await?;
        browser.store("s")?.put("c", "k", &noise(1_500), None).await?;
        assert_err!(
            browser.store("t")?.put("c", "k", &noise(1_500), None).await,
            Error::TooLarge { .. }
        );
        browser.store("t")?.put("c", "k", "v", None).await.map(drop)
    };
    let routes = Router::new().route("/", get(write));
    for app in [
        routes.clone().layer(inner.clone()).layer(node.layer.clone()),
        routes.layer(node.layer.clone()).layer(inner.clone()),
    ] {
        let mut jar = Jar::default();
        let response = call(&app, &mut jar, "/").await;
        assert!(response.status() == 200 && response_bytes(response.headers()) <= 3_500);
        assert_eq!((node.sees(&mut jar).await, jar.0.len()), (":v".into(), 3));
        assert!(jar.open(&inner).store("t").unwrap().read("c", "k").await.unwrap().is_some());
    }
}

#[tokio::test]
async fn a_session_on_a_server_takes_one_round_trip_to_load_and_one_for_each_write() {
    let node = Node::new(Kind::OnServer).await;
    let jar = node.signed_in("ann", "hers").await;
    node.link.calls();
    let browser = jar.open(&node.layer);
    let mut handles = [browser.session(None).await.unwrap(), browser.session(None).await.unwrap()];
    assert_eq!(node.link.calls(), 1);
    for (number, field) in ["a", "b", "c"].into_iter().enumerate() {
        handles[number % 2].insert(field, &1).await.unwrap();
        assert_eq!(node.link.calls(), 1);
    }
}

#[tokio::test]
async fn a_sign_in_is_taken_back_if_the_write_after_it_fails_the_request() {
    for kind in KINDS {
        let node = Node::new(kind).await;
        let link = node.link.clone();
        let sign_in = async move |mut session: Session, Path(handles): Path<bool>| {
            session.sign_in("ann").await?;
            link.set_down(true);
            let pending = session.insert("k", &noise(4_000)).await;
            link.set_down(false);
            if handles { Ok(()) } else { pending }
        };
        let app = Router::new().route("/{handles}", get(sign_in)).layer(node.layer.clone());
        let mut jar = Jar::default();
        node.insert(&mut jar, "cart").await;
        assert_ne!(call(&app, &mut jar, "/false").await.status(), 200);
        assert_eq!(node.sees(&mut jar).await, if kind == Kind::OnServer { ":" } else { ":cart" });
        assert_eq!(call(&app, &mut jar, "/true").await.status(), 200);
        assert!(node.sees(&mut jar).await.starts_with("ann:"));
    }
}

#[tokio::test]
async fn an_outer_layer_does_not_weaken_sessions_or_a_tie() {
    let node = Node::new(Kind::Bare)
        .await
        .with(|it, _| it.store(StoreConfig::session("s").tied_to_user()));
    let outer = ClientLayer::builder(node.sealer.clone()).store(StoreConfig::session("session"));
    let outer = outer.store(StoreConfig::session("s")).build().unwrap();
    let app = routes().route("/s", get(async |browser: Browser| browser.store("s").map(drop)));
    let (app, mut jar) = (app.layer(node.layer.clone()).layer(outer), Jar::default());
    call(&app, &mut jar, "/in/ann").await;
    assert_eq!((jar.0.len(), call(&app, &mut jar, "/s").await.status().as_u16()), (2, 500));
}
