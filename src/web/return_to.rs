//! The way back from a sign-in page.

use std::fmt;

use http::Uri;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};
use serde::{Deserialize, Deserializer, Serialize};

/// The most that it takes as a parameter. A proxy must fit the redirect's headers in 4 KB.
const MAX_BYTES: usize = 2048;
const PARAMETER: &str = "next";
const IN_PARAMETER: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_ADDRESS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\'');

/// A path and query on this site, to which a user returns after signing in.
///
/// As an extractor it reads the `next` parameter that a [`Guard`](super::Guard) adds, and as a
/// response it redirects there. A form with no `action` keeps that parameter. It can also be a
/// field of a form or of a sealed flow.
///
/// Whatever might lead to another site becomes `/`, and so does an address of over 2,048 bytes.
///
/// ```
/// use sealstore::web::ReturnTo;
///
/// assert_eq!(ReturnTo::new("/orders?page=2").as_str(), "/orders?page=2");
/// assert_eq!(ReturnTo::new("//evil.example").as_str(), "/");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct ReturnTo(String);

impl ReturnTo {
    /// `address`, if it is safe to go there. It may come from anyone.
    pub fn new(address: &str) -> Self {
        let path = address.split(['?', '#']).next().unwrap_or_default();
        if address.len() > MAX_BYTES || address.contains(char::is_control) || !is_local(path) {
            return Self::default();
        }
        let way = Self(utf8_percent_encode(address, IN_ADDRESS).to_string());
        if way.parameter().len() > MAX_BYTES { Self::default() } else { way }
    }

    /// The path and query.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(super) fn in_query(query: &str) -> Self {
        let found = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == PARAMETER);
        found.map(|(_, address)| Self::new(&address)).unwrap_or_default()
    }

    pub(super) fn of(uri: &Uri) -> Self {
        uri.path_and_query().map(|it| Self::new(it.as_str())).unwrap_or_default()
    }

    /// The address of `page` that leads back here.
    pub(super) fn by_way_of(&self, page: &str) -> String {
        let joint = if page.contains('?') { '&' } else { '?' };
        format!("{page}{joint}{PARAMETER}={}", self.parameter())
    }

    fn parameter(&self) -> String {
        utf8_percent_encode(&self.0, IN_PARAMETER).to_string()
    }
}

/// A proxy or another redirect may decode the path or resolve its dots, so all those forms count.
fn is_local(path: &str) -> bool {
    let mut path = path.as_bytes().to_vec();
    for _ in 0..4 {
        let is_odd = |byte: &u8| byte.is_ascii_control() || *byte == b'\\';
        let has_dots = path.split(|&byte| byte == b'/').any(|part| part == b"." || part == b"..");
        if !path.starts_with(b"/") || path.starts_with(b"//") || has_dots || path.iter().any(is_odd)
        {
            return false;
        }
        let decoded: Vec<u8> = percent_decode(&path).collect();
        if std::mem::replace(&mut path, decoded) == path {
            return true;
        }
    }
    false
}

impl Default for ReturnTo {
    fn default() -> Self {
        Self("/".into())
    }
}

impl<'de> Deserialize<'de> for ReturnTo {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(|address| Self::new(&address))
    }
}

impl fmt::Display for ReturnTo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
