//! A browser that keeps whatever the probe gives it, in cookies and in local storage.

use std::collections::BTreeMap;

use http::header::SET_COOKIE;
use serde::Deserialize;

use crate::nodes::Node;
use crate::probe::{Place, View};
use crate::support::http::Reply;
use crate::support::jar::Jar;

const LOCAL_STORES: [&str; 3] = ["session", "plain", "packed"];
/// The default budget, and the 300 bytes by which signing in or out may pass it.
const MOST_SET_COOKIE: usize = 3_800;

#[derive(Clone, Default)]
pub struct Browser {
    pub jar: Jar,
    local_storage: BTreeMap<String, String>,
}

#[derive(Deserialize)]
struct Envelope {
    status: u16,
    stale: bool,
    saves: Vec<Save>,
}

#[derive(Deserialize)]
struct Save {
    store: String,
    blob: String,
}

impl Browser {
    /// Returns the session's id.
    pub async fn sign_in(&mut self, node: &Node, user: &str) -> String {
        self.ok(node, "POST /sign-in", user).await
    }

    pub async fn sign_out(&mut self, node: &Node) {
        self.ok(node, "POST /sign-out", "").await;
    }

    pub async fn note(&mut self, node: &Node, note: &str) {
        self.ok(node, "PUT /note", note).await;
    }

    pub async fn view(&mut self, node: &Node) -> View {
        serde_json::from_str(&self.ok(node, "GET /session", "").await).unwrap()
    }

    /// A visit whose response is lost.
    pub async fn peek(&self, node: &Node) -> View {
        self.clone().view(node).await
    }

    /// The body of a request that must succeed.
    pub async fn ok(&mut self, node: &Node, request: &str, body: &str) -> String {
        let reply = self.call(node, request, body).await;
        assert_eq!(reply.status, 200, "{request} on {node:?}: {}", reply.body);
        reply.body
    }

    pub async fn call(&mut self, node: &Node, request: &str, body: &str) -> Reply {
        let reply = match node.place {
            Place::Local => self.fetch(node.process.port, request, body).await,
            _ => self.jar.call(node.process.port, request, body).await,
        };
        let lines = reply.headers.get_all(SET_COOKIE).iter();
        let bytes: usize = lines.map(|line| "set-cookie: \r\n".len() + line.len()).sum();
        assert!(
            node.place == Place::Chunks || bytes <= MOST_SET_COOKIE,
            "{request} on {node:?} set {bytes} bytes of cookies, which a proxy may refuse"
        );
        reply
    }

    /// Does what `sealstore.fetch` of the release does, since an open page goes on using that.
    async fn fetch(&mut self, port: u16, request: &str, body: &str) -> Reply {
        let (method, path) = request.split_once(' ').unwrap();
        let (request, headers) =
            (format!("POST {path}?_sealstore=fetch"), [("sealstore-method", method)]);
        for again in ["", "1"] {
            let blob = |store| self.local_storage.get(store).map_or("", String::as_str);
            let blobs = LOCAL_STORES.map(|store| format!("&blob.{store}={}", blob(store))).concat();
            let body = format!("stores={}&again={again}{blobs}\n{body}", LOCAL_STORES.join("+"));
            let reply = self.jar.try_call(port, &request, &body, &headers).await.unwrap();
            if !reply.headers.contains_key("sealstore-envelope") {
                return reply;
            }
            let (envelope, body) = reply.body.split_once('\n').unwrap();
            let Envelope { status, stale, saves } = serde_json::from_str(envelope).unwrap();
            if !stale {
                self.local_storage.extend(saves.into_iter().map(|save| (save.store, save.blob)));
                return Reply { status, body: body.into(), headers: reply.headers };
            }
        }
        panic!("{request} was called stale twice");
    }
}
