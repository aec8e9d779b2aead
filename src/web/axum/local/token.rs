//! A request or response that waits, sealed, in the page that loads or saves.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::response::Response;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::foreign::{cookies, is_foreign, keep_cookies};
use super::wire::with_query;
use crate::backend::client::Changes;
use crate::backend::client::{Local, Tie};
use crate::encoding::random_id;
use crate::seal::{BlobHeader, Purpose};
use crate::web::browser::Browser;
use crate::{Error, Result};

/// The largest request or response body that can wait.
pub(super) const MAX_BODY: usize = 2 << 20;
/// That body, its headers, and the names of changed records.
pub(super) const MAX_TOKEN: usize = MAX_BODY + (1 << 20);

/// The largest body of a request that is kept beside its response, for a reload.
const MAX_BODY_FOR_RELOAD: usize = 64 << 10;
pub(super) const LIFETIME: Duration = Duration::from_secs(30 * 60);

/// The headers that say where a request came from, and what its body is. The POST that resumes it
/// comes from our own page, so it must get the original's in place of its own.
const RESTORED: [&str; 8] = [
    "sec-fetch-site",
    "sec-fetch-mode",
    "sec-fetch-dest",
    "sec-fetch-user",
    "sec-fetch-storage-access",
    "origin",
    "referer",
    "content-type",
];

type Headers = Vec<(String, Vec<u8>)>;

#[derive(Serialize, Deserialize)]
pub(super) struct Token {
    /// It resumes only when posted to this path.
    pub(super) path: String,
    pub(super) attempt: u8,
    pub(super) step: Step,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Step {
    /// With each store's name and revision.
    Load(HeldRequest, Vec<(String, String)>),
    /// With each store's name and changed records. The `fetch` wrapper holds its own response.
    Save(Option<HeldResponse>, Vec<(String, Changes)>),
}

impl Token {
    /// Binds it to the cookie of `store`, whose name leads the text.
    pub(super) fn seal(&self, store: &Local, tie: &Tie) -> Result<String> {
        let spec = store.spec();
        let bytes =
            postcard::to_stdvec(self).map_err(|_| Error::mistake("the request does not encode"))?;
        let expires = spec.sealer.now() + LIFETIME;
        let blob = spec.sealer.seal(
            &purpose()?.compress_if(spec.purpose.compresses()),
            &bytes,
            tie.id.as_bytes(),
            expires,
        )?;
        Ok(format!("{}.{blob}", store.name))
    }

    /// Whether `text` has the form of one, however old. A form may have a field of the same name.
    pub(super) fn resembles(text: &str) -> bool {
        text.split_once('.').is_some_and(|(_, blob)| BlobHeader::parse(blob).is_ok())
    }

    /// Returns the store to which it is bound, too.
    pub(super) fn open(browser: &Browser, text: &str) -> Option<(Self, Arc<Local>)> {
        let (name, blob) = text.split_once('.')?;
        let store = browser.local(name).ok()?;
        let opened =
            store.spec().sealer.open(&purpose().ok()?, blob, store.tie()?.id.as_bytes()).ok()?;
        Some((postcard::from_bytes(&opened.plaintext).ok()?, store))
    }
}

fn purpose() -> Result<Purpose> {
    Ok(Purpose::new("sealstore:resume", LIFETIME)?.max_len(MAX_TOKEN))
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct HeldRequest {
    method: String,
    query: Option<String>,
    headers: Headers,
    /// The names of the cookies that came with it, unless it is known to have brought them all.
    cookies: Option<Vec<Vec<u8>>>,
    body: Vec<u8>,
}

impl HeldRequest {
    /// `ties` names the cookies that the loading page itself sets.
    pub(super) fn new(parts: &Parts, uri: &http::Uri, body: Vec<u8>, ties: Vec<String>) -> Self {
        let headers = parts.headers.iter().filter(|(name, _)| RESTORED.contains(&name.as_str()));
        let brought_all =
            parts.headers.get("sec-fetch-site").is_some_and(|site| site != "cross-site");
        let names = cookies(&parts.headers).map(|(name, _)| name.to_vec());
        Self {
            method: parts.method.to_string(),
            query: uri.query().map(Into::into),
            headers: hold(headers),
            cookies: (!brought_all)
                .then(|| names.chain(ties.into_iter().map(Into::into)).collect()),
            body,
        }
    }

    pub(super) fn is_get(&self) -> bool {
        self.method == "GET"
    }

    /// Whether a redirect from our own page would make the same request.
    pub(super) fn can_start_over(&self) -> bool {
        let site = release(self.headers.clone()).remove("sec-fetch-site");
        self.is_get() && site.is_some_and(|site| !is_foreign(&site))
    }

    pub(super) fn for_reload(&self) -> Option<Self> {
        (self.body.len() <= MAX_BODY_FOR_RELOAD).then(|| self.clone())
    }

    /// Turns the resuming POST into the original request, and returns that one's body.
    pub(super) fn restore(self, parts: &mut Parts) -> Option<Bytes> {
        parts.method = self.method.parse().ok()?;
        parts.uri = with_query(&parts.uri, self.query.as_deref())?;
        for name in RESTORED {
            parts.headers.remove(name);
        }
        parts.headers.extend(release(self.headers));
        if let Some(names) = self.cookies {
            keep_cookies(&mut parts.headers, |name| names.iter().any(|kept| kept == name));
        }
        Some(self.body.into())
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct HeldResponse {
    status: u16,
    headers: Headers,
    body: Vec<u8>,
    pub(super) page: Page,
    /// That of its ticket.
    pub(super) secret: String,
    /// Of the tie, once its changes have been saved.
    pub(super) revision: String,
}

/// What is known of the navigation that a response answers.
#[derive(Serialize, Deserialize)]
pub(super) struct Page {
    /// Whether its address may be tidied, after which a reload is a GET.
    pub(super) for_get: bool,
    /// The request and the stores that it loaded, so that a reload can make it again.
    pub(super) again: Option<(HeldRequest, Vec<String>)>,
}

impl HeldResponse {
    pub(super) fn new(head: &http::response::Parts, body: Vec<u8>, page: Page, tie: &Tie) -> Self {
        let (status, headers) = (head.status.as_u16(), hold(head.headers.iter()));
        Self { status, headers, body, page, secret: random_id(), revision: tie.revision.clone() }
    }

    pub(super) fn release(self) -> (Page, Response) {
        let mut response = Response::new(self.body.into());
        *response.status_mut() =
            self.status.try_into().unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        *response.headers_mut() = release(self.headers);
        (self.page, response)
    }
}

pub(super) fn with_length(headers: &mut HeaderMap, body: Bytes) -> Body {
    headers.remove(TRANSFER_ENCODING);
    headers.insert(CONTENT_LENGTH, body.len().into());
    body.into()
}

fn hold<'a>(headers: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Headers {
    headers.map(|(name, value)| (name.to_string(), value.as_bytes().to_vec())).collect()
}

fn release(headers: Headers) -> HeaderMap {
    let parse =
        |(name, value): (String, Vec<u8>)| Some((name.try_into().ok()?, value.try_into().ok()?));
    headers.into_iter().filter_map(parse).collect()
}
