//! What a browser's headers say of how a request came about. All code asks here.

use http::header::{ACCEPT, UPGRADE_INSECURE_REQUESTS};
use http::{HeaderMap, HeaderName};

pub(crate) static FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
static FETCH_DEST: HeaderName = HeaderName::from_static("sec-fetch-dest");
static FETCH_MODE: HeaderName = HeaderName::from_static("sec-fetch-mode");
static STORAGE_ACCESS: HeaderName = HeaderName::from_static("sec-fetch-storage-access");
pub(crate) static FROM_HTMX: HeaderName = HeaderName::from_static("hx-request");
pub(crate) static FROM_TURBO: HeaderName = HeaderName::from_static("x-turbo-request-id");

pub(crate) fn accepts(headers: &HeaderMap, kind: &str) -> bool {
    headers.get_all(ACCEPT).iter().any(|it| it.to_str().is_ok_and(|kinds| kinds.contains(kind)))
}

/// Whether the browser will show the response, in a tab or a frame. `None` if it does not say, as
/// over plain HTTP.
pub(crate) fn is_navigation(headers: &HeaderMap) -> Option<bool> {
    match headers.get(&FETCH_MODE).map(|mode| mode.as_bytes()) {
        Some(b"navigate") => Some(true),
        // A service worker that copies a navigation gives it this mode.
        Some(b"same-origin") => Some(headers.contains_key(UPGRADE_INSECURE_REQUESTS)),
        Some(_) => Some(false),
        None if headers.contains_key(&FROM_HTMX) || headers.contains_key(&FROM_TURBO) => {
            Some(false)
        }
        None => None,
    }
}

/// [`is_navigation`], with a guess where the browser does not say.
pub(crate) fn wants_page(headers: &HeaderMap) -> bool {
    is_navigation(headers).unwrap_or_else(|| accepts(headers, "text/html"))
}

/// Whether the request has been made within another site's page, whatever its own origin. Only
/// some browsers say.
pub(crate) fn is_embedded(headers: &HeaderMap) -> bool {
    headers.contains_key(&STORAGE_ACCESS)
}

/// Whether the request is for a whole tab, as far as the browser says.
pub(crate) fn is_top_level(headers: &HeaderMap) -> bool {
    match headers.get(&FETCH_DEST).map(|dest| dest.as_bytes()) {
        None | Some(b"document") => true,
        // A service worker that passes a navigation on erases its destination.
        Some(b"empty") => is_navigation(headers) == Some(true) && !is_embedded(headers),
        Some(_) => false,
    }
}
