//! One browser: its cookies, the responses that it waits for, and its device key.

use http::{HeaderMap, Method, Response};
use sealstore::{ClientLayer, Timestamp};
use serde_json::Value;

use crate::device::key::Key;
use crate::promises::facts::{Contents, LifeId};
use crate::promises::site::START;
use crate::support::jar::Jar;

#[derive(Clone)]
pub struct Client {
    pub jar: Jar,
    /// That of the last sign-in that landed, unless a sign-out has since.
    pub life: Option<LifeId>,
    /// What its cookies hold of that session, and when they last showed it to be in use.
    pub contents: Contents,
    pub active: Timestamp,
    /// `false` from when a response overtakes another, which may cost the session its cookies.
    pub is_in_order: bool,
    /// How many responses have changed its cookies.
    pub changes: u64,
    pub held: Vec<Reply>,
    pub offer: Option<Offer>,
    pub device: Option<Device>,
    /// When it last got a proof, or copied one.
    pub proven: Timestamp,
}

/// A response on its way.
#[derive(Clone)]
pub struct Reply {
    pub headers: HeaderMap,
    /// Whom it signs in, or `Some(None)` for a sign-out.
    pub signs: Option<Option<LifeId>>,
    /// The session that its request left behind, and whether it wrote to that.
    pub life: Option<LifeId>,
    pub wrote: Option<Contents>,
    pub made: Timestamp,
    /// The client's `changes` when it sent the request.
    pub sent_after: u64,
}

#[derive(Clone)]
pub struct Offer {
    pub challenge: String,
    pub origin: LifeId,
    pub made: Timestamp,
}

#[derive(Clone)]
pub struct Device {
    key: Key,
    identifier: String,
}

impl Client {
    pub fn new() -> Self {
        Self {
            jar: Jar::default(),
            life: None,
            contents: Contents::default(),
            active: START,
            is_in_order: true,
            changes: 0,
            held: Vec::new(),
            offer: None,
            device: None,
            proven: START,
        }
    }

    /// A thief gets the cookies, and no key.
    pub fn copy(&self) -> Self {
        Self { held: Vec::new(), offer: None, device: None, ..self.clone() }
    }

    pub fn land(&mut self, reply: Reply) {
        if reply.headers.contains_key("set-cookie") {
            let is_in_turn = reply.sent_after == self.changes;
            let starts_afresh = matches!(reply.signs, Some(Some(_)));
            self.is_in_order = is_in_turn && (self.is_in_order || starts_afresh);
            self.changes += 1;
        }
        self.jar.apply(&reply.headers);
        if let Some(life) = reply.signs {
            self.life = life;
            self.active = reply.made;
        }
        if reply.life == self.life {
            self.active = self.active.max(reply.made);
            self.contents = reply.wrote.unwrap_or(self.contents);
        }
        if let (Some(header), Some(origin)) = (reply.headers.get(OFFER), reply.life) {
            let challenge = quoted(header.to_str().unwrap(), 3);
            self.offer = Some(Offer { challenge, origin, made: reply.made });
            self.device = None;
        }
    }

    pub fn has_proof(&self) -> bool {
        self.jar.0.keys().any(|name| name.contains("session.k"))
    }

    /// Says whether the server has taken a new key.
    pub async fn register(&mut self, layer: &ClientLayer, offer: &Offer, now: Timestamp) -> bool {
        let key = Key::new();
        let response = self.call(layer, "register", &[(PROOF, &key.prove(&offer.challenge))]).await;
        if response.status() == 200 {
            let instructions: Value = serde_json::from_str(response.body()).unwrap();
            let identifier = instructions["session_identifier"].as_str().unwrap().into();
            self.device = Some(Device { key, identifier });
            self.proven = now;
        }
        response.status() == 200
    }

    /// Gets a new proof if it has a key, and forgets that key if it is told to.
    pub async fn refresh(&mut self, layer: &ClientLayer, now: Timestamp) {
        let Some(Device { key, identifier }) = self.device.clone() else { return };
        let mut response = self.call(layer, "refresh", &[(IDENTIFIER, &identifier)]).await;
        if let Some(header) = response.headers().get("secure-session-challenge") {
            let proof = key.prove(&quoted(header.to_str().unwrap(), 1));
            let headers = [(IDENTIFIER, &*identifier), (PROOF, &proof)];
            response = self.call(layer, "refresh", &headers).await;
        }
        if response.headers().contains_key("set-cookie") {
            self.proven = now;
        } else if response.status() == 200 {
            self.device = None;
        }
    }

    async fn call(
        &mut self,
        layer: &ClientLayer,
        endpoint: &str,
        headers: &[(&str, &str)],
    ) -> Response<String> {
        let cookies = self.jar.header();
        let all = headers.iter().copied().chain([("cookie", &*cookies)]);
        let all = all.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let path = format!("/_sealstore/{endpoint}");
        let response = layer.device_endpoint(&Method::POST, &path, &all.collect()).unwrap().await;
        self.jar.apply(response.headers());
        response
    }
}

const OFFER: &str = "secure-session-registration";
const PROOF: &str = "secure-session-response";
const IDENTIFIER: &str = "sec-secure-session-id";

fn quoted(header: &str, at: usize) -> String {
    header.split('"').nth(at).unwrap().into()
}
