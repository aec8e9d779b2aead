//! Sessions that are bound to a device.

mod browser;
pub mod key;
mod layers;
mod protocol;
mod sessions;

use axum::Router;
use axum::routing::{get, post};
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use http::{Request, Response};
use sealstore::state::{Session, Sessions, SignIn};
use sealstore::testing::TestBrowser;
use sealstore::web::{Guard, SignedIn};
use serde_json::Value;

use self::key::Key;
use crate::accounts::{Kind, Node};

const REGISTER: &str = "/_sealstore/register";
const REFRESH: &str = "/_sealstore/refresh";

async fn node(kind: Kind) -> Node {
    Node::new(kind, Sessions::bind_devices).await
}

fn app(node: &Node) -> Router {
    let sign_in = async |mut session: Session| {
        session.sign_in_with(SignIn::new("ann").remember(true)).await?;
        session.insert("cart", "tea").await
    };
    Router::new()
        .route("/vault", get("gold"))
        .route_layer(Guard::new("/login").unwrap().device_bound())
        .route("/login", post(sign_in))
        .route("/others", post(async |mut me: SignedIn| me.sign_out_others().await))
        .layer(node.layer.clone())
}

fn quoted(response: &Response<String>, header: &str, at: usize) -> String {
    response.headers()[header].to_str().unwrap().split('"').nth(at).unwrap().into()
}

#[derive(Clone)]
struct Device {
    browser: TestBrowser,
    key: Key,
    offer: String,
    id: String,
}

impl Device {
    async fn signed_in(node: &Node) -> Self {
        let mut browser = node.blank.another();
        let response = browser.post(&app(node), "/login", &[]).await.unwrap();
        assert_eq!(quoted(&response, "secure-session-registration", 1), REGISTER);
        let offer = quoted(&response, "secure-session-registration", 3);
        Self { browser, key: Key::new(), offer, id: String::new() }
    }

    async fn bound(node: &Node) -> Self {
        let mut device = Self::signed_in(node).await;
        assert_eq!(device.register(node).await, 200);
        device
    }

    async fn post(
        &mut self,
        node: &Node,
        path: &str,
        headers: &[(&str, &str)],
    ) -> Response<String> {
        let request =
            headers.iter().fold(Request::post(path), |it, (name, text)| it.header(*name, *text));
        let request = request.body(String::new()).unwrap();
        let (parts, body) = self.browser.send(&mut app(node), request).await.unwrap().into_parts();
        let body = axum::body::to_bytes(body, 1 << 16).await.unwrap();
        Response::from_parts(parts, String::from_utf8(body.into()).unwrap())
    }

    async fn register(&mut self, node: &Node) -> u16 {
        let proof = self.key.prove(&self.offer);
        let response = self.post(node, REGISTER, &[("secure-session-response", &proof)]).await;
        if let Ok(instructions) = serde_json::from_str::<Value>(response.body()) {
            self.id = instructions["session_identifier"].as_str().unwrap().into();
        }
        response.status().as_u16()
    }

    async fn ask(&mut self, node: &Node, proof: Option<&str>) -> Response<String> {
        let id = self.id.clone();
        let mut headers = vec![("sec-secure-session-id", &*id)];
        headers.extend(proof.map(|proof| ("secure-session-response", proof)));
        self.post(node, REFRESH, &headers).await
    }

    async fn challenge(&mut self, node: &Node) -> String {
        let response = self.ask(node, None).await;
        assert_eq!(response.status(), 403);
        assert_eq!(quoted(&response, "secure-session-challenge", 3), self.id);
        quoted(&response, "secure-session-challenge", 1)
    }

    async fn refresh(&mut self, node: &Node) -> Response<String> {
        let proof = self.key.clone().prove(&self.challenge(node).await);
        self.ask(node, Some(&proof)).await
    }

    async fn is_in(&mut self, node: &Node) -> bool {
        node.refresh().await;
        node.is_in(&mut self.browser).await
    }

    async fn is_told_to_stop(&mut self, node: &Node) -> bool {
        self.ask(node, None).await.body() == r#"{"continue":false}"#
    }
}
