//! Keeping one browser's state out of caches that others share.

use http::header::{CACHE_CONTROL, Entry, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};

/// What a user's own page gets unless its handler says otherwise, so that "back" does not show it
/// after a sign-out.
pub(super) const NO_STORE: HeaderValue = HeaderValue::from_static("private, no-store");

/// Whether a CDN or proxy obeys this header in preference to `Cache-Control`.
fn is_override(name: &HeaderName) -> bool {
    let name = name.as_str();
    name.ends_with("-cache-control")
        || matches!(name, "surrogate-control" | "edge-control" | "x-accel-expires")
}

/// Whether the handler has said that shared caches may keep the response.
pub(super) fn is_said_to_be_shared(headers: &HeaderMap) -> bool {
    let mut directives = headers.get_all(CACHE_CONTROL).iter().flat_map(items);
    directives.any(|directive| is(directive, "public") || is(directive, "s-maxage"))
}

/// Makes the response `private`, and `no-store` if the handler has said nothing.
pub(super) fn make_personal(headers: &mut HeaderMap) {
    make_private(headers, NO_STORE);
}

/// Makes the response `private`, and keeps what the handler said to the browser's own cache.
pub(super) fn forbid_shared_caching(headers: &mut HeaderMap) {
    make_private(headers, HeaderValue::from_static("private"));
}

fn make_private(headers: &mut HeaderMap, usual: HeaderValue) {
    while let Some(name) = headers.keys().find(|name| is_override(name)).cloned() {
        headers.remove(name);
    }
    let mut said = match headers.entry(CACHE_CONTROL) {
        Entry::Vacant(place) => {
            place.insert(usual);
            return;
        }
        Entry::Occupied(said) => said,
    };
    if said.iter().all(|value| *value == NO_STORE) {
        return;
    }
    let mut kept = b"private".to_vec();
    for directive in said.iter().flat_map(items) {
        let is = |name| is(directive, name);
        // A quoted list of field names narrows a directive, and has been split at its commas.
        if !(is("") || is("public") || is("private") || is("s-maxage") || directive.contains(&b'"'))
        {
            kept.extend_from_slice(b", ");
            kept.extend_from_slice(directive);
        }
    }
    said.insert(HeaderValue::from_bytes(&kept).unwrap_or(usual));
}

fn is(directive: &[u8], name: &str) -> bool {
    let own = directive.split(|&byte| byte == b'=').next().unwrap_or_default();
    own.eq_ignore_ascii_case(name.as_bytes())
}

pub(super) fn vary_on_cookie(headers: &mut HeaderMap) {
    let cookie = HeaderValue::from_static("Cookie");
    match headers.entry(VARY) {
        Entry::Vacant(place) => _ = place.insert(cookie),
        Entry::Occupied(mut said) => {
            if !said.iter().flat_map(items).any(|v| v == b"*" || v.eq_ignore_ascii_case(b"cookie"))
            {
                said.append(cookie);
            }
        }
    }
}

fn items(header: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    header.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}
