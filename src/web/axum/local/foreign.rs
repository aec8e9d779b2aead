//! Keeping a request from another origin foreign through the redirects that follow its resumption.
//!
//! The browser sees those redirects start at our own page, so it sends them as same-origin and
//! with every cookie. A last query parameter undoes that. It has no seal, so anyone can put it in a
//! link. It must not hide a cookie that the link would have brought, or a handler would take the
//! state for empty and replace it.

use axum::response::Response;
use http::header::{COOKIE, HOST, LOCATION, ORIGIN, REFERER, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method};

use super::redirect::{Target, host_of, plain_host};
use super::wire::strip_marker;
use crate::cookies::metadata::{FETCH_SITE, is_navigation};
use crate::cookies::request::pairs;
use crate::encoding::digest_key;

const MARKER: &str = "foreign.";
/// The host, and each cookie that may stay, is named by this much of its name's digest.
const TAG_LEN: usize = 4;
const MAX_COOKIES: usize = 64;

/// The names by which a redirect may mean this service. The first is the one that the browser uses.
#[derive(Clone)]
pub(super) struct Hosts(Vec<String>);

/// What a redirect from this request must carry.
pub(super) struct Foreign {
    /// If not, it came from another origin of this site.
    pub(super) is_cross_site: bool,
    hosts: Hosts,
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

impl Hosts {
    /// For a request from our own page, whose script may have `said` where that is. A proxy may
    /// have rewritten `Host`, and HTTP/2 has none.
    pub(super) fn of(parts: &Parts, said: Option<&str>) -> Self {
        let header = |name| parts.headers.get(name)?.to_str().ok();
        let pages = [ORIGIN, REFERER].map(|name| host_of(header(name)?));
        let named = [parts.uri.authority().map(|it| it.as_str()), header(HOST)];
        let all = [said.map(plain_host)]
            .into_iter()
            .chain(pages)
            .chain(named.map(|it| it.map(plain_host)));
        Self(all.flatten().map(|host| tag(host.as_bytes())).collect())
    }
}

impl Foreign {
    /// For a resumed request, if it came from another origin.
    pub(super) fn of(headers: &HeaderMap, hosts: Hosts) -> Option<Self> {
        let site = headers.get(&FETCH_SITE).filter(|site| is_foreign(site))?;
        let tags = cookies(headers).take(MAX_COOKIES).map(|(name, _)| tag(name)).collect();
        Some(Self { is_cross_site: site == "cross-site", hosts, tags })
    }

    /// Takes the marker off a request. If the request followed a redirect of ours, it then looks as
    /// it would have without our page. Cookies that are `always_sent` stay, whatever the marker says.
    pub(super) fn restore(parts: &mut Parts, always_sent: impl Fn(&[u8]) -> bool) -> Option<Self> {
        let text = strip_marker(parts, |marker| marker.strip_prefix(MARKER).map(str::to_owned))?;
        // A page that has the marker in its address passes it on to its forms and scripts.
        let is_redirect = parts.method == Method::GET
            && is_navigation(&parts.headers) != Some(false)
            && parts.headers.get(&FETCH_SITE).is_none_or(|site| site != "none");
        let (kind, rest) = text.split_at_checked(1).filter(|_| is_redirect)?;
        let (host, tags) = rest.split_at_checked(TAG_LEN)?;
        let mut hosts = Hosts::of(parts, None);
        hosts.0.insert(0, host.into());
        parts.headers.remove(REFERER);
        // A browser that calls the request cross-site has already left out what it must.
        if kind == "c" && parts.headers.get(&FETCH_SITE).is_none_or(|site| site != "cross-site") {
            keep_cookies(&mut parts.headers, |name| {
                always_sent(name)
                    || tags.as_bytes().chunks(TAG_LEN).any(|kept| kept == tag(name).as_bytes())
            });
            parts.headers.insert(&FETCH_SITE, HeaderValue::from_static("cross-site"));
        } else if !parts.headers.get(&FETCH_SITE).is_some_and(is_foreign) {
            parts.headers.insert(&FETCH_SITE, HeaderValue::from_static("same-site"));
        }
        Self::of(&parts.headers, hosts)
    }

    /// Adds the marker to a redirect to this host.
    pub(super) fn mark(&self, response: &mut Response) {
        let Some(Target { url, host }) = Target::of(response) else { return };
        if host.is_some_and(|host| !self.hosts.0.contains(&tag(host.as_bytes()))) {
            return;
        }
        let lines = response.headers().get_all(SET_COOKIE).iter();
        let set = lines.filter_map(|line| pairs(line.as_bytes()).next()).map(|(name, _)| tag(name));
        let set: String = set.collect();
        let (kind, tags) = match self.is_cross_site {
            true => ('c', [&*self.tags, &set].concat()),
            false => ('s', String::new()),
        };
        let own = self.hosts.0.first().cloned().unwrap_or_else(|| tag(b""));
        let (target, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
        let separator = if target.contains('?') { '&' } else { '?' };
        let marked = format!("{target}{separator}_sealstore={MARKER}{kind}{own}{tags}{fragment}");
        if let Ok(marked) = marked.try_into() {
            response.headers_mut().insert(LOCATION, marked);
        }
    }
}

pub(super) fn is_foreign(site: &HeaderValue) -> bool {
    site == "cross-site" || site == "same-site"
}
