//! The way back from a sign-in page.

use std::fmt;

use http::header::LOCATION;
use http::{Response, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::fitting::{add_page, send_to};

/// The longest address in a redirect. A proxy must fit that and the other headers in 4 KB.
pub(super) const MAX_LOCATION: usize = 3_600;
/// The most that a way back takes as a parameter in such an address.
const MAX_BYTES: usize = MAX_LOCATION - 20;
pub(super) const PARAMETER: &str = "next";
const IN_PARAMETER: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_ADDRESS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\'');

/// The address to which a user returns after signing in.
///
/// As an extractor it reads the `next` parameter that a [`Guard`](super::Guard) adds, and as a
/// response it redirects there. A form with no `action` keeps that parameter. It can also be a
/// field of a form or of a sealed flow.
///
/// Whatever might lead to another site becomes `/`, unless the layer has
/// [another default](super::ClientLayerBuilder::return_by_default) or
/// [lists that origin](super::ClientLayerBuilder::allow_return_to). Of an address that takes over
/// 3,580 bytes as a parameter, only the path is kept.
///
/// ```
/// use sealstore::web::ReturnTo;
///
/// assert_eq!(ReturnTo::new("/orders?page=2").as_str(), "/orders?page=2");
/// assert_eq!(ReturnTo::new("//evil.example").as_str(), "/");
/// ```
#[derive(Clone, Debug)]
pub struct ReturnTo {
    /// It is always safe to go there.
    address: String,
    pub(super) wish: Wish,
}

/// What has become of the address that was asked for.
#[derive(Clone, Debug)]
pub(super) enum Wish {
    Granted,
    /// There was none, or none that could ever be safe.
    None,
    /// It is a URL, which only the layer's settings can allow.
    Elsewhere(String),
}

impl ReturnTo {
    /// `address`, if it is safe to go there. It may come from anyone.
    pub fn new(address: &str) -> Self {
        let Some((origin, rest)) = split_origin(address) else {
            return Self::local(address).unwrap_or_default();
        };
        match Self::at(origin, rest).filter(|_| origin.len() <= MAX_BYTES) {
            Some(unlisted) => Self { wish: Wish::Elsewhere(unlisted.address), ..Self::default() },
            None => Self::default(),
        }
    }

    /// The path and query, after the origin if that is a listed one.
    pub fn as_str(&self) -> &str {
        &self.address
    }

    /// An address that the application has chosen.
    pub(super) fn trusted(address: String) -> Self {
        Self { address, wish: Wish::Granted }
    }

    /// `rest` at an origin that the application has chosen. An empty one is this site.
    pub(super) fn at(origin: &str, rest: &str) -> Option<Self> {
        let slash = if rest.starts_with('/') { "" } else { "/" };
        let local = Self::local(&[slash, rest].concat())?;
        Some(Self::trusted([origin, &local.address].concat()))
    }

    /// The same address with `origin`, unless it has one.
    pub(super) fn under(self, origin: &str) -> Self {
        match split_origin(&self.address) {
            Some(_) => self,
            None => Self::trusted([origin, &self.address].concat()),
        }
    }

    fn local(address: &str) -> Option<Self> {
        let path = path_of(address);
        if path.len() > MAX_BYTES || address.contains(char::is_control) || !is_local(path) {
            return None;
        }
        let forms = [address, path].into_iter().filter(|form| form.len() <= MAX_BYTES);
        forms.map(Self::escape).find(|form| encode(form).len() <= MAX_BYTES).map(Self::trusted)
    }

    /// `text` as it can stand in an address.
    pub(super) fn escape(text: &str) -> String {
        utf8_percent_encode(text, IN_ADDRESS).to_string()
    }

    pub(super) fn in_query(query: &str) -> Self {
        let found = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == PARAMETER);
        found.map(|(_, address)| Self::new(&address)).unwrap_or_default()
    }

    /// The address without its query.
    pub(super) fn path(&self) -> &str {
        path_of(&self.address)
    }

    pub(super) fn response(self) -> Response<String> {
        let mut response = Response::default();
        *response.status_mut() = StatusCode::SEE_OTHER;
        self.put_in(&mut response, &Self::default());
        add_page(&mut response);
        // The layer applies its settings.
        response.extensions_mut().insert(self);
        response
    }

    /// Makes it the `Location` of a redirect.
    pub(super) fn put_in<Body>(&self, response: &mut Response<Body>, home: &Self) {
        let shorter = || vec![self.path().into(), home.address.clone()];
        send_to(response, LOCATION, self.address.clone(), shorter);
    }
}

/// `text` as the value of a parameter.
pub(super) fn encode(text: &str) -> String {
    utf8_percent_encode(text, IN_PARAMETER).to_string()
}

/// The origin of an `http` or `https` URL, and what follows it.
pub(super) fn split_origin(url: &str) -> Option<(&str, &str)> {
    let rest = url.strip_prefix("https://").or_else(|| url.strip_prefix("http://"))?;
    let host = rest.split(['/', '?', '#']).next().filter(|host| !host.is_empty())?;
    Some(url.split_at(url.len() - rest.len() + host.len()))
}

fn path_of(address: &str) -> &str {
    address.split(['?', '#']).next().unwrap_or_default()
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
        Self { address: "/".into(), wish: Wish::None }
    }
}

impl PartialEq for ReturnTo {
    fn eq(&self, other: &Self) -> bool {
        self.address == other.address
    }
}

impl Eq for ReturnTo {}

impl Serialize for ReturnTo {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_newtype_struct("ReturnTo", &self.address)
    }
}

impl<'de> Deserialize<'de> for ReturnTo {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(|address| Self::new(&address))
    }
}

impl fmt::Display for ReturnTo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.address)
    }
}
