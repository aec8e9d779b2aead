//! A store that is tied to the signed-in user.

use axum::routing::get;
use http::Method;
use sealstore::backend::ClientStore;
use sealstore::state::Session;
use sealstore::web::{ClientLayer, SameSite, StoreConfig};
use sealstore::{Error, StorageExt, StorageService};

use super::{KINDS, Kind, Node};
use crate::support::jar::{Jar, cross_site};
use crate::support::{HOUR, assert_err, noise};

fn tied() -> StoreConfig {
    StoreConfig::session("s").tied_to_user()
}

async fn read(store: ClientStore) -> Option<String> {
    store.read("c", "k").await.unwrap().map(|record| record.value)
}

#[tokio::test]
async fn records_outlive_a_sign_out_unless_the_store_is_tied() {
    for kind in KINDS {
        let plain = Node::new(kind).await;
        let node = plain.with(|layer, _| layer.store(tied().overflow(plain.store.clone())));
        for (node, value, is_tied) in
            [(&plain, noise(9), false), (&node, noise(9), true), (&node, noise(9_000), true)]
        {
            let mut jar = node.signed_in("ann", "").await;
            jar.visit(&node.layer, async |store| store.put("c", "k", &value, None).await.unwrap())
                .await;
            let for_others = Some(value.clone()).filter(|_| !is_tied);
            node.sign_out(&mut jar).await;
            assert_eq!(jar.visit(&node.layer, read).await, for_others);
            node.sign_in(&mut jar, "bob").await;
            assert_eq!(jar.visit(&node.layer, read).await, for_others);

            let mut written = jar.clone();
            written
                .visit(&node.layer, async |store| {
                    store.put("c", "other", "his", None).await.unwrap()
                })
                .await;
            assert_eq!(written.visit(&node.layer, read).await, for_others);

            node.sign_in(&mut jar, "ann").await;
            assert_eq!(jar.visit(&node.layer, read).await, Some(value));
            node.time.advance(HOUR);
            assert_eq!(jar.visit(&node.layer, read).await, for_others, "after a timeout");
        }
    }
}

#[tokio::test]
async fn it_follows_the_user_within_a_request_and_through_a_late_write() {
    let node = Node::new(Kind::Bare).await.with(|layer, _| layer.store(tied()));
    let mut jar = node.signed_in("ann", "").await;
    let [browser, late] = [jar.open(&node.layer), jar.open(&node.layer)];
    for browser in [&browser, &late] {
        browser.store("s").unwrap().put("c", "k", "hers", None).await.unwrap();
    }
    let store = browser.store("s").unwrap();
    browser.session(None).await.unwrap().sign_in("bob").await.unwrap();
    assert_eq!(read(store).await, None);
    jar.save(&browser);
    jar.save(&late);
    assert_eq!(jar.visit(&node.layer, read).await, None);
}

#[tokio::test]
async fn tying_a_store_empties_it_and_untying_keeps_it() {
    let plain = Node::new(Kind::Bare).await;
    let node = plain.with(|layer, _| layer.store(tied()));
    for (before, after, kept) in [(&plain, &node, None), (&node, &plain, Some("v".into()))] {
        let mut jar = before.signed_in("ann", "").await;
        jar.visit(&before.layer, async |store| store.put("c", "k", "v", None).await.unwrap()).await;
        assert_eq!(jar.visit(&after.layer, read).await, kept);
    }
}

#[tokio::test]
async fn it_is_withheld_when_the_session_is_and_fails_when_that_cannot_be_checked() {
    let node = Node::new(Kind::OnServer)
        .await
        .with(|layer, _| layer.store(tied().same_site(SameSite::None)));
    let store = cross_site(&node.layer, Method::POST, "document").store("s").unwrap();
    assert_err!(store.put("c", "k", "v", None).await, Error::Withheld);
    let store = node.signed_in("ann", "").await.open(&node.layer).store("s").unwrap();
    node.link.set_down(true);
    assert_err!(store.read("c", "k").await, Error::Unavailable(_));
}

#[tokio::test]
async fn it_knows_what_the_session_is_bound_to() {
    let node = Node::new(Kind::Bare).await.with(|layer, _| {
        layer
            .store(tied())
            .bind_sessions(|it| Some(it.headers.get("x-device")?.to_str().ok()?.into()))
    });
    let write = async |store: ClientStore, mut session: Session| {
        session.sign_in("ann").await?;
        store.put("c", "k", "hers", None).await.map(drop)
    };
    let routes = get(async |store| read(store).await.unwrap_or_default()).post(write);
    let port =
        crate::support::http::serve(axum::Router::new().route("/", routes).layer(node.layer)).await;
    let mut jar = Jar::default();
    for (request, device, shown) in
        [("POST /", "1", ""), ("GET /", "2", ""), ("GET /", "1", "hers")]
    {
        assert_eq!(
            jar.try_call(port, request, "", &[("x-device", device)]).await.unwrap().body,
            shown
        );
    }
}

#[tokio::test]
async fn settings_that_cannot_keep_their_promise_are_refused_at_start_up() {
    let node = Node::new(Kind::Bare).await;
    let builder = || ClientLayer::builder(node.sealer.clone());
    assert_err!(builder().store(tied()).build(), Error::Config(_));
    for store in [
        StoreConfig::session("session").tied_to_user(),
        StoreConfig::session("session").reseal_on_read(),
    ] {
        assert_err!(
            builder().store(store).sessions(node.sessions.clone()).build(),
            Error::Config(_)
        );
    }
}

#[tokio::test]
async fn it_is_refused_while_the_binding_is_unknown() {
    let node = Node::new(Kind::Bare).await.with(|it, _| it.store(tied()).bind_sessions(|_| None));
    let browser = Jar::default().open(&node.layer);
    assert_err!(browser.store("s").unwrap().read("c", "k").await, Error::Config(_));
    browser.session(Some("device")).await.unwrap();
    assert_eq!(read(browser.store("s").unwrap()).await, None);
}

#[tokio::test]
async fn another_users_write_replaces_a_copy_from_a_faster_clock() {
    let node = Node::new(Kind::Bare).await.with(|layer, _| layer.store(tied()));
    let mut jar = node.signed_in("ann", "").await;
    // With the clock standing, each write sets the store's time a millisecond ahead.
    for _ in 0..3 {
        jar.visit(&node.layer, async |s| s.put("c", "k", "hers", None).await.unwrap()).await;
    }
    let copy = format!("__Host-s={}", jar.0["__Host-s"]);
    node.sign_in(&mut jar, "bob").await;
    jar.visit(&node.layer, async |s| s.put("c", "k", "his", None).await.unwrap()).await;
    let both = crate::support::jar::open(&node.layer, &[copy.as_bytes(), jar.header().as_bytes()]);
    assert_eq!(read(both.store("s").unwrap()).await.unwrap(), "his");
}
