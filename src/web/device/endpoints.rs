//! Registering a device's key, and renewing the short cookie for a signed challenge.
//!
//! The key is kept in the sealed identifier that the browser sends with each refresh, so any node
//! can answer. Most 4xx statuses make a browser forget its key, which would lock its user out.

use std::sync::Arc;

use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, SET_COOKIE, X_FRAME_OPTIONS};
use http::{HeaderMap, Method, Response, StatusCode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::proof::{Key, Malformed, Proof, text};
use crate::cookies::{Incoming, SESSION_STORE};
use crate::seal::{BlobHeader, Purpose};
use crate::session::cookies::Names;
use crate::session::cookies::device::{CHALLENGE_LIFETIME, DeviceSpec, Offer, REGISTER};
use crate::session::{Holding, Settings};
use crate::web::config::Config;
use crate::web::errors::SECONDS_AFTER_OUTAGE;
use crate::web::level::Level;
use crate::{Error, OpenError, Sealer, Timestamp};

const REFRESH: &str = "/_sealstore/refresh";
const PROOF: &str = "secure-session-response";

/// A request to one of the endpoints.
pub(super) struct Call {
    config: Arc<Config>,
    headers: HeaderMap,
    registers: bool,
}

/// What a session's identifier holds.
#[derive(Serialize, Deserialize)]
struct Bound {
    origin: String,
    key: Key,
}

enum Refusal {
    Malformed,
    /// With a new challenge, if there can be one.
    Unproven(Option<String>),
    /// The session is over, and the browser can forget its key.
    Over,
    Failed(Error),
}

impl From<Malformed> for Refusal {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

impl<E: Into<Error>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

struct Endpoint<'a> {
    call: &'a Call,
    sealer: &'a Sealer,
    sessions: &'a Settings,
    names: &'a Names,
    device: &'a DeviceSpec,
}

impl Call {
    pub(super) fn of(
        config: &Arc<Config>,
        method: &Method,
        path: &str,
        headers: &HeaderMap,
    ) -> Option<Self> {
        let is_on = || config.sessions.as_ref().is_some_and(|it| it.binds_devices());
        ([REGISTER, REFRESH].contains(&path) && method == Method::POST && is_on()).then(|| Self {
            config: config.clone(),
            headers: headers.clone(),
            registers: path == REGISTER,
        })
    }

    fn endpoint(&self) -> Option<Endpoint<'_>> {
        let names = self.config.store(SESSION_STORE)?.session.as_ref()?;
        Some(Endpoint {
            call: self,
            sealer: &self.config.sealer,
            sessions: self.config.sessions.as_ref()?,
            names,
            device: names.device.as_ref()?,
        })
    }

    pub(super) async fn answer(self) -> Response<String> {
        let outcome = match self.endpoint() {
            Some(endpoint) if self.registers => endpoint.register().await,
            Some(endpoint) => endpoint.refresh().await,
            None => Err(Refusal::Over),
        };
        let response = Response::builder()
            .header(CACHE_CONTROL, "no-store")
            .header(X_FRAME_OPTIONS, "DENY")
            .header("cross-origin-resource-policy", "same-origin");
        let with_json = |response: http::response::Builder, body: serde_json::Value| {
            response.header(CONTENT_TYPE, "application/json").body(body.to_string())
        };
        let response = match outcome {
            Ok((cookies, body)) => with_json(
                cookies.into_iter().fold(response, |it, line| it.header(SET_COOKIE, line)),
                body,
            ),
            Err(Refusal::Over) => with_json(response, json!({ "continue": false })),
            Err(Refusal::Malformed) => response.status(StatusCode::BAD_REQUEST).body(String::new()),
            Err(Refusal::Unproven(challenge)) => challenge
                .into_iter()
                .fold(response, |it, challenge| it.header("secure-session-challenge", challenge))
                .status(StatusCode::FORBIDDEN)
                .body(String::new()),
            Err(Refusal::Failed(error)) => {
                tracing::warn!(%error, "could not answer a device");
                response
                    .status(StatusCode::SERVICE_UNAVAILABLE)
                    .header(RETRY_AFTER, SECONDS_AFTER_OUTAGE)
                    .body(String::new())
            }
        };
        response.expect("checked names and base64 are ASCII")
    }
}

/// A browser that is told "no" forgets its key, so doubt counts as an outage.
fn cannot_tell() -> Refusal {
    Error::Unavailable("this node cannot tell whether a session has ended".into()).into()
}

/// The `Set-Cookie` values, and the instructions for the browser.
type Granted = (Vec<Vec<u8>>, serde_json::Value);

impl Endpoint<'_> {
    async fn register(&self) -> Result<Granted, Refusal> {
        let proof = Proof::parse(&text(&self.call.headers, PROOF)?.ok_or(Malformed)?)?;
        let key = proof.key()?;
        // Only a sign-in gives a challenge, or a thief of the cookies could ask for one.
        let refused = || Refusal::Unproven(None);
        let offer = self.open(&self.device.offer, &proof.challenge, "").await?;
        let (Offer { id, origin, ends }, expires) = offer.map_err(|_| refused())?;
        let bound = Bound { origin: origin.unwrap_or_else(|| id.clone()), key };
        let from = self.sealer.now() + self.device.cookie.lifetime;
        if !proof.is_signed_by(&bound.key) {
            return Err(refused());
        }
        match self.holding(&bound.origin).await? {
            // A browser registers only once, so it cannot be asked to wait for its new cookies.
            Holding::Yes | Holding::Moving => {}
            Holding::No => return Err(refused()),
            Holding::Unsure => return Err(cannot_tell()),
        }
        let plaintext = postcard::to_stdvec(&bound).map_err(|_| Malformed)?;
        let purpose = self.identifiers()?;
        let until = ends.min(self.sealer.now() + purpose.max_lifetime);
        let granted =
            self.grant(&self.sealer.seal(&purpose, &plaintext, b"", until)?, &bound.origin)?;
        let is_done = self.sessions.spend(&bound.origin, expires).await?
            && self.sessions.register(&id, &bound.origin, from, ends).await?;
        if is_done { Ok(granted) } else { Err(refused()) }
    }

    async fn refresh(&self) -> Result<Granted, Refusal> {
        let identifier = text(&self.call.headers, "sec-secure-session-id")?.ok_or(Malformed)?;
        let proof = text(&self.call.headers, PROOF)?.as_deref().map(Proof::parse).transpose()?;
        let Bound { origin, key } = match self.open(&self.identifiers()?, &identifier, "").await? {
            Ok((bound, _)) => bound,
            Err(OpenError::Malformed | OpenError::Authentication) => {
                return Err(Refusal::Malformed);
            }
            Err(_) => return Err(Refusal::Over),
        };
        match self.holding(&origin).await? {
            Holding::Yes => {}
            Holding::No => return Err(Refusal::Over),
            Holding::Moving | Holding::Unsure => return Err(cannot_tell()),
        }
        let challenges = Purpose::new("sealstore:device-challenge", CHALLENGE_LIFETIME)?;
        if let Some(proof) = proof
            && let Ok(((), expires)) = self.open(&challenges, &proof.challenge, &origin).await?
            && proof.is_signed_by(&key)
            && self.sessions.spend(&proof.challenge, expires).await?
        {
            return self.grant(&identifier, &origin);
        }
        let expires = self.sealer.now() + CHALLENGE_LIFETIME;
        let challenge = self.sealer.seal(&challenges, b"", origin.as_bytes(), expires)?;
        Err(Refusal::Unproven(Some(format!("\"{challenge}\";id=\"{identifier}\""))))
    }

    fn identifiers(&self) -> crate::Result<Purpose> {
        Purpose::new("sealstore:device", self.names.longest())
    }

    /// What a blob holds, and its expiry. A key that another node may have is no refusal.
    async fn open<T: DeserializeOwned>(
        &self,
        purpose: &Purpose,
        blob: &str,
        binding: &str,
    ) -> Result<Result<(T, Timestamp), OpenError>, Refusal> {
        let decode =
            |plaintext: &[u8]| postcard::from_bytes(plaintext).map_err(|_| OpenError::Malformed);
        let has_expired =
            || BlobHeader::parse(blob).is_ok_and(|it| it.expires <= self.sealer.now());
        match self.sealer.open_patiently(purpose, blob, binding.as_bytes()).await {
            // Its key may have been pruned, and the browser would then ask for ever.
            Err(OpenError::UnknownKey) if has_expired() => Ok(Err(OpenError::Expired)),
            Err(error @ (OpenError::UnknownKey | OpenError::StaleRing)) => Err(error.into()),
            outcome => Ok(outcome.and_then(|it| Ok((decode(&it.plaintext)?, it.expires)))),
        }
    }

    fn request(&self) -> Incoming {
        Incoming::new(&Method::POST, &self.call.headers)
    }

    /// Nothing of this browser is saved, so the call changes none of the session's cookies.
    async fn holding(&self, origin: &str) -> crate::Result<Holding> {
        let level = Level::new(&self.call.config, self.request(), None);
        self.sessions.may_hold(&level.access()?.current, origin).await
    }

    fn grant(&self, identifier: &str, origin: &str) -> Result<Granted, Refusal> {
        let (spec, tag) = (&self.device.cookie, DeviceSpec::tag(origin));
        let expires = self.sealer.now() + spec.purpose.max_lifetime;
        let blob = self.sealer.seal(&spec.purpose, b"", origin.as_bytes(), expires)?;
        let mut cookies = vec![self.device.line(&tag, &blob, spec.lifetime.as_secs())];
        cookies.extend(self.device.removals(&self.request(), &tag).take(8));
        let instructions = json!({
            "session_identifier": identifier,
            "refresh_url": REFRESH,
            "scope": { "include_site": false },
            "credentials": [{
                "type": "cookie",
                "name": format!("{}{tag}", spec.name),
                "attributes": spec.attributes.trim_start_matches("; "),
            }],
            "allowed_refresh_initiators": ["*"],
        });
        Ok((cookies, instructions))
    }
}
