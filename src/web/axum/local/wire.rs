//! What the script sends and gets. All that it sends may come from an attacker.

use std::borrow::Cow;

use axum::body::{Body, Bytes};
use axum::extract::OriginalUri;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{HeaderMap, Uri};
use serde::Serialize;

use crate::backend::client::Local;
use crate::{Error, Result};

const MARKER: &str = "_sealstore=";
/// Two blobs for each of the most stores, and the few fixed fields.
const MAX_FIELDS: usize = 40;

/// The last query parameter of a request that belongs to this protocol.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Marker {
    /// A POST from a loading or saving page.
    Resume,
    /// A GET that starts over, after a `Resume` that did not open.
    Retry,
    /// A `Resume` after a `Retry`. It is never redirected, so there is no loop.
    Last,
    /// A POST from the `fetch` wrapper.
    Fetch,
}

impl Marker {
    const ALL: [(Self, &str); 4] = [
        (Self::Resume, "resume"),
        (Self::Retry, "retry"),
        (Self::Last, "last"),
        (Self::Fetch, "fetch"),
    ];

    pub(super) fn strip(parts: &mut Parts) -> Option<Self> {
        strip_marker(parts, |text| Some(Self::ALL.into_iter().find(|(_, name)| *name == text)?.0))
    }

    /// A reference to `uri` with this marker. It is only a query, so it holds under any path
    /// prefix and can never lead elsewhere.
    pub(super) fn reference(self, uri: &Uri) -> String {
        let name =
            Self::ALL.iter().find(|(marker, _)| *marker == self).map_or("", |(_, name)| name);
        match uri.query().filter(|query| !query.is_empty()) {
            Some(query) => format!("?{query}&{MARKER}{name}"),
            None => format!("?{MARKER}{name}"),
        }
    }
}

/// Takes our parameter off the end of a request's query, if `parse` accepts its value.
pub(super) fn strip_marker<T>(parts: &mut Parts, parse: impl Fn(&str) -> Option<T>) -> Option<T> {
    let split = |uri: &Uri| {
        let query = uri.query()?;
        let (rest, last) = query.rsplit_once('&').unwrap_or(("", query));
        Some((
            parse(last.strip_prefix(MARKER)?)?,
            with_query(uri, Some(rest).filter(|rest| !rest.is_empty()))?,
        ))
    };
    let marker;
    (marker, parts.uri) = split(&parts.uri)?;
    if let Some(OriginalUri(original)) = parts.extensions.get_mut()
        && let Some((_, uri)) = split(original)
    {
        *original = uri;
    }
    Some(marker)
}

pub(super) fn with_query(uri: &Uri, query: Option<&str>) -> Option<Uri> {
    let (mut parts, separator) = (uri.clone().into_parts(), if query.is_some() { "?" } else { "" });
    parts.path_and_query =
        Some([uri.path(), separator, query.unwrap_or_default()].concat().parse().ok()?);
    parts.try_into().ok()
}

pub(super) struct Fields<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Fields<'a> {
    pub(super) fn parse(form: &'a [u8]) -> Self {
        Self(form_urlencoded::parse(form).take(MAX_FIELDS).collect())
    }

    /// A `fetch` body is a line of fields, and then the application's own body.
    pub(super) fn split(body: &'a Bytes) -> Option<(Self, Bytes)> {
        let end = memchr::memchr(b'\n', body)?;
        Some((Self::parse(&body[..end]), body.slice(end + 1..)))
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(other, _)| other == name).map(|(_, value)| &**value)
    }

    /// The blob in local storage, which may be empty. `None` if local storage is unusable.
    pub(super) fn blob(&self, store: &Local) -> Option<&str> {
        self.get(&format!("blob.{}", store.key()))
    }

    /// The blob that could not be saved.
    pub(super) fn mine(&self, store: &Local) -> Option<&str> {
        self.get(&format!("mine.{}", store.key()))
    }
}

/// Stops reading as soon as the body is known to pass `limit`.
pub(super) async fn read_body(
    what: &'static str,
    headers: &HeaderMap,
    mut body: Body,
    limit: usize,
) -> Result<Bytes> {
    use http_body_util::BodyExt;
    let stated = headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    Error::check_size(what, stated.unwrap_or(0), limit)?;
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| Error::InvalidInput(format!("{what} was cut short")))?;
        let data = frame.into_data().unwrap_or_default();
        Error::check_size(what, bytes.len() + data.len(), limit)?;
        bytes.extend_from_slice(&data);
    }
    Ok(bytes.into())
}

/// A blob for the script to store in place of the one that ends with `base`.
#[derive(Serialize)]
pub(super) struct Save {
    pub(super) store: String,
    pub(super) base: String,
    pub(super) blob: String,
    /// It has only been sealed again, so nothing is lost if it cannot be saved.
    pub(super) optional: bool,
}

/// The first line of a response to the `fetch` wrapper.
#[derive(Default, Serialize)]
pub(super) struct Envelope {
    pub(super) status: u16,
    /// The blobs that were sent are not the newest, and the handler has not run.
    pub(super) stale: bool,
    pub(super) resume: String,
    pub(super) saves: Vec<Save>,
}
