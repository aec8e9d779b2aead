//! A layer that binds sessions, beside other layers.

use axum::Router;
use axum::routing::{get, post};
use http::{Request, Response};
use sealstore::state::Session;
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{Error, Result};
use tower::{Layer, ServiceExt, service_fn};

use super::{Device, REGISTER, node};
use crate::accounts::{Kind, as_is};
use crate::support::jar::Jar;
use crate::support::{MINUTE, assert_err, logs, noise};

#[tokio::test]
async fn a_nested_layer_does_not_give_away_the_room_of_the_offer() {
    let node = node(Kind::Cookies).await;
    let other = ClientLayer::builder(node.blank.sealer().clone()).store(StoreConfig::session("t"));
    let other = other.build().unwrap();
    let fill = async |mut session: Session| -> Result<()> {
        session.sign_in("ann").await?;
        for len in (0..3_000).rev().step_by(10) {
            if session.insert("cart", &noise(len)).await.is_ok() {
                break;
            }
        }
        Ok(())
    };
    let routes = Router::new().route("/", post(fill));
    let mut sizes = Vec::new();
    for app in [
        routes.clone().layer(node.layer.clone()),
        routes.clone().layer(other.clone()).layer(node.layer.clone()),
        routes.layer(node.layer.clone()).layer(other),
    ] {
        let response = Device::bound(&node).await.browser.post(&app, "/", &[]).await.unwrap();
        let ours = response.headers().iter().filter(|(name, _)| name.as_str().starts_with("se"));
        sizes.push(ours.map(|(name, it)| name.as_str().len() + it.len() + 4).sum::<usize>());
        assert!(response.headers().contains_key("secure-session-registration"));
    }
    assert!(sizes.iter().all(|&it| it == sizes[0] && it <= 3_800), "{sizes:?}");
}

#[tokio::test]
async fn settings_that_disagree_about_binding_one_session_are_refused() {
    let node = node(Kind::Cookies).await;
    let (lax, mut copy) = (node.beside(as_is).await, Device::bound(&node).await.browser);
    node.time.advance(MINUTE * 11);
    let routes = Router::new().route("/", get(async |it: Session| format!("{:?}", it.user())));
    for (inner, outer, status) in [(&lax, &node, 500), (&node, &lax, 500), (&node, &node, 200)] {
        let app = routes.clone().layer(inner.layer.clone()).layer(outer.layer.clone());
        let response = copy.get(&app, "/").await.unwrap();
        assert!(response.status() == status && !response.body().contains("Some"), "{response:?}");
    }
    let store = Jar(copy.cookies().clone()).open(&node.layer).store("session").unwrap();
    assert_err!(lax.sessions.load(store, None).await, Error::Config(_));
}

#[tokio::test]
async fn a_body_in_which_the_layer_cannot_answer_is_reported() {
    let (node, complaint) = (node(Kind::Server).await, "cannot answer a device with this type");
    assert_eq!(logs::count(complaint), 0);
    let service =
        node.layer.layer(service_fn(|_| std::future::ready(Result::<_>::Ok(Response::new(())))));
    for _ in 0..2 {
        service.clone().oneshot(Request::post(REGISTER).body(()).unwrap()).await.unwrap();
    }
    assert_eq!(logs::count(complaint), 1);
}
