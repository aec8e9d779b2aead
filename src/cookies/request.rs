//! What the stores need from a request. All of it may come from an attacker.

use std::ops::Range;
use std::sync::OnceLock;

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue, Method};

use super::metadata::{FETCH_SITE, is_embedded, is_navigation, is_top_level, wants_page};

/// When a browser sends a store along with a request that another site started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SameSite {
    /// Never.
    Strict,
    /// When following a link, but not with a POST or from a frame. The default.
    Lax,
    /// Always. The application must then defend against cross-site request forgery itself.
    None,
}

pub(crate) struct Incoming {
    /// Apart from the rest, so that the usual single header costs no allocation.
    first: Option<HeaderValue>,
    rest: Vec<HeaderValue>,
    source: Source,
    is_from_script: bool,
    /// Where the cookies are, found on first use.
    index: OnceLock<Vec<Pair>>,
}

struct Pair {
    /// 0 for `first`, and 1 for the start of `rest`.
    header: usize,
    name: Range<usize>,
    value: Range<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Source {
    SameSiteOrUnknown,
    CrossSiteLink,
    CrossSite,
}

impl Incoming {
    #[inline]
    pub(crate) fn new(method: &Method, headers: &HeaderMap) -> Self {
        let source = match headers.get(&FETCH_SITE) {
            Some(site) if site == "cross-site" => {
                if is_top_level(headers) && method.is_safe() {
                    Source::CrossSiteLink
                } else {
                    Source::CrossSite
                }
            }
            Some(_) if is_embedded(headers) => Source::CrossSite,
            _ => Source::SameSiteOrUnknown,
        };
        let is_from_script = if method.is_safe() {
            is_navigation(headers) == Some(false)
        } else {
            !wants_page(headers)
        };
        let mut incoming =
            Self { first: None, rest: Vec::new(), source, is_from_script, index: OnceLock::new() };
        for header in headers.get_all(COOKIE) {
            match incoming.first {
                None => incoming.first = Some(header.clone()),
                Some(_) => incoming.rest.push(header.clone()),
            }
        }
        incoming
    }

    /// Whether a browser leaves a cookie with this attribute out of this request.
    pub(crate) fn withholds(&self, same_site: SameSite) -> bool {
        match same_site {
            SameSite::Strict => self.source != Source::SameSiteOrUnknown,
            SameSite::Lax => self.source == Source::CrossSite,
            SameSite::None => false,
        }
    }

    /// Whether a page can take the place of a redirect. After a page, the next request would count
    /// as this site's own, so not if another site has made this one.
    pub(crate) fn can_take_page(&self) -> bool {
        self.source == Source::SameSiteOrUnknown && !self.is_from_script
    }

    /// Whether it brings any cookie of the store whose own cookie is called `store`.
    pub(crate) fn has_cookie_of(&self, store: &str) -> bool {
        let mut suffixes =
            self.cookies().filter_map(|(name, _)| name.strip_prefix(store.as_bytes()));
        suffixes.any(|suffix| matches!(suffix, [] | [b'.', ..]))
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        (&self.first, &self.rest, self.source) == (&other.first, &other.rest, other.source)
    }

    pub(crate) fn cookies(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let first = self.first.as_ref().map_or(&[][..], HeaderValue::as_bytes);
        self.index.get_or_init(|| self.find_cookies()).iter().map(move |pair| {
            let header = pair.header.checked_sub(1).map_or(first, |at| self.rest[at].as_bytes());
            (&header[pair.name.clone()], &header[pair.value.clone()])
        })
    }

    fn find_cookies(&self) -> Vec<Pair> {
        let mut index = Vec::with_capacity(8);
        for (header, text) in
            self.first.iter().chain(&self.rest).map(HeaderValue::as_bytes).enumerate()
        {
            let range = |part: &[u8]| {
                let start = part.as_ptr().addr() - text.as_ptr().addr();
                start..start + part.len()
            };
            for (name, value) in pairs(text) {
                index.push(Pair { header, name: range(name), value: range(value) });
            }
        }
        index
    }
}

/// The names and values in a `Cookie` header, undecoded, so that no neighbour can spoil ours.
pub(crate) fn pairs(header: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut rest = header;
    std::iter::from_fn(move || {
        loop {
            let name_end = memchr::memchr2(b'=', b';', rest)?;
            let name = &rest[..name_end];
            let has_value = rest[name_end] == b'=';
            rest = &rest[name_end + 1..];
            if has_value {
                let value = &rest[..memchr::memchr(b';', rest).unwrap_or(rest.len())];
                rest = rest.get(value.len() + 1..).unwrap_or_default();
                return Some((name.trim_ascii(), value.trim_ascii()));
            }
        }
    })
}
