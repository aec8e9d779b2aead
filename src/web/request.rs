//! What the stores need from a request. All of it may come from an attacker.

use http::header::{COOKIE, HeaderName};
use http::{HeaderMap, HeaderValue, Method};

use super::SameSite;

pub(super) static FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
pub(super) static FETCH_DEST: HeaderName = HeaderName::from_static("sec-fetch-dest");

pub(super) struct Incoming {
    /// Apart from the rest, so that the usual single header costs no allocation.
    first: Option<HeaderValue>,
    rest: Vec<HeaderValue>,
    source: Source,
}

#[derive(Clone, Copy, PartialEq)]
enum Source {
    SameSiteOrUnknown,
    CrossSiteLink,
    CrossSite,
}

impl Incoming {
    #[inline]
    pub(super) fn new(method: &Method, headers: &HeaderMap) -> Self {
        let (mut first, mut rest) = (None, Vec::new());
        let (mut site, mut destination) = (None, None);
        // One pass over a browser's dozen headers is quicker than hashing the names sought.
        for (name, value) in headers {
            if name == COOKIE {
                match first {
                    None => first = Some(value.clone()),
                    Some(_) => rest.push(value.clone()),
                }
            } else if name == FETCH_SITE {
                site = site.or(Some(value));
            } else if name == FETCH_DEST {
                destination = destination.or(Some(value));
            }
        }
        let source = if site.is_none_or(|site| site != "cross-site") {
            Source::SameSiteOrUnknown
        } else if destination.is_none_or(|it| it == "document") && method.is_safe() {
            Source::CrossSiteLink
        } else {
            Source::CrossSite
        };
        Self { first, rest, source }
    }

    /// Whether a browser leaves a cookie with this attribute out of this request.
    pub(super) fn withholds(&self, same_site: SameSite) -> bool {
        match same_site {
            SameSite::Strict => self.source != Source::SameSiteOrUnknown,
            SameSite::Lax => self.source == Source::CrossSite,
            SameSite::None => false,
        }
    }

    pub(super) fn cookies(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.first.iter().chain(&self.rest).flat_map(|header| pairs(header.as_bytes()))
    }
}

/// The names and values in a `Cookie` header, undecoded, so that no neighbour can spoil ours.
pub(super) fn pairs(header: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut start = 0;
    memchr::memchr_iter(b';', header).chain([header.len()]).filter_map(move |end| {
        let pair = &header[std::mem::replace(&mut start, end + 1)..end];
        let equals = pair.iter().position(|&byte| byte == b'=')?;
        Some((pair[..equals].trim_ascii(), pair[equals + 1..].trim_ascii()))
    })
}
