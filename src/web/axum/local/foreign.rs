//! Keeping a cross-site request cross-site through the redirects that follow its resumption.
//!
//! The browser sees those redirects start at our own page, so it sends them as same-origin and
//! with every cookie. A last query parameter undoes that. It needs no seal: it only takes away.

use http::header::{COOKIE, HOST, LOCATION, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue};

use super::wire::strip_marker;
use crate::encoding::digest_key;
use crate::web::request::{FETCH_SITE, pairs};

const MARKER: &str = "foreign.";
/// Each cookie that may stay is named by this much of its name's digest.
const TAG_LEN: usize = 4;
const MAX_COOKIES: usize = 64;

/// What a redirect from this request must carry.
pub(super) struct Foreign {
    host: Option<HeaderValue>,
    tags: String,
}

fn tag(name: &[u8]) -> String {
    digest_key([name])[..TAG_LEN].into()
}

pub(super) fn cookies(headers: &HeaderMap) -> impl Iterator<Item = (&[u8], &[u8])> {
    headers.get_all(COOKIE).iter().flat_map(|header| pairs(header.as_bytes()))
}

pub(super) fn keep_cookies(headers: &mut HeaderMap, keep: impl Fn(&[u8]) -> bool) {
    let kept = cookies(headers)
        .filter(|(name, _)| keep(name))
        .map(|(name, value)| [name, b"=", value].concat());
    let kept = HeaderValue::try_from(kept.collect::<Vec<_>>().join(&b"; "[..]));
    headers.insert(COOKIE, kept.unwrap_or(HeaderValue::from_static("")));
}

impl Foreign {
    /// For a resumed request, if it came from another site.
    pub(super) fn of(headers: &HeaderMap) -> Option<Self> {
        let tags = || cookies(headers).take(MAX_COOKIES).map(|(name, _)| tag(name)).collect();
        (headers.get(&FETCH_SITE)? == "cross-site")
            .then(|| Self { host: headers.get(HOST).cloned(), tags: tags() })
    }

    /// Makes a request that has the marker look as it would have without our page.
    pub(super) fn restore(parts: &mut Parts) -> Option<Self> {
        let tags = strip_marker(parts, |marker| marker.strip_prefix(MARKER).map(str::to_owned))?;
        keep_cookies(&mut parts.headers, |name| {
            tags.as_bytes().chunks(TAG_LEN).any(|kept| kept == tag(name).as_bytes())
        });
        parts.headers.insert(&FETCH_SITE, HeaderValue::from_static("cross-site"));
        Self::of(&parts.headers)
    }

    /// Adds the marker to a redirect to this host. `more` names cookies that are yet to be set.
    pub(super) fn mark(self, response: &mut HeaderMap, more: impl Iterator<Item = String>) {
        let Some(location) =
            response.get(LOCATION).map(|to| String::from_utf8_lossy(to.as_bytes()))
        else {
            return;
        };
        let (target, fragment) = location.split_at(location.find('#').unwrap_or(location.len()));
        let host =
            ["//", "http://", "https://"].iter().find_map(|start| target.strip_prefix(start));
        let host = host.and_then(|rest| rest.split(['/', '?']).next());
        let has_other_scheme =
            target.split(['/', '?']).next().is_some_and(|start| start.contains(':'));
        if !host.map_or(!has_other_scheme, |host| self.host.is_some_and(|own| own == host)) {
            return;
        }
        let set =
            response.get_all(SET_COOKIE).iter().filter_map(|line| pairs(line.as_bytes()).next());
        let set: String =
            set.map(|(name, _)| tag(name)).chain(more.map(|name| tag(name.as_bytes()))).collect();
        let separator = if target.contains('?') { '&' } else { '?' };
        if let Ok(marked) =
            format!("{target}{separator}_sealstore={MARKER}{}{set}{fragment}", self.tags).try_into()
        {
            response.insert(LOCATION, marked);
        }
    }
}
