//! Keeping a response's headers within what a proxy passes on. The cookies have their budget, and a
//! long way back gives way to them.

use http::header::{CONTENT_TYPE, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use super::errors::{HTML, escape};

/// The status line, and the headers that a server adds last.
const FRAMING: usize = 110;
/// For the headers of middleware outside the layer.
const SPARE: usize = 180;
/// An address of this length fits beside any cookies.
const SHORT: usize = 100;

/// The extension of a response that sends the browser to a long address.
#[derive(Clone)]
pub(super) struct LongWay {
    header: HeaderName,
    whole: String,
    /// Each is shorter than the one before.
    shorter: Vec<String>,
    /// Whether the response's body leads to the whole address too.
    has_page: bool,
}

/// Whether a page can take the place of a redirect.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reader {
    Person,
    Script,
}

/// Puts the address `whole` in `header`. `shorter` gives what may take its place.
pub(super) fn send_to<Body>(
    response: &mut Response<Body>,
    header: HeaderName,
    whole: String,
    shorter: impl FnOnce() -> Vec<String>,
) {
    set(response.headers_mut(), &header, &whole);
    if whole.len() > SHORT {
        let earlier = response.extensions().get::<LongWay>();
        let has_page = earlier.is_some_and(|way| way.has_page && way.whole == whole);
        let way = LongWay { header, whole, shorter: shorter(), has_page };
        response.extensions_mut().insert(way);
    }
}

/// Gives a long redirect a body that leads to the same address.
pub(super) fn add_page(response: &mut Response<String>) {
    let Some(way) = response.extensions_mut().get_mut::<LongWay>() else { return };
    way.has_page = true;
    *response.body_mut() = page(&way.whole);
    response.headers_mut().insert(CONTENT_TYPE, HTML);
}

/// A page that goes on to `address` at once, with no script.
pub(super) fn page(address: &str) -> String {
    format!("<!doctype html><html lang=\"en\"><title>Continue</title><body>{}", onward(address))
}

/// The part of a page that does that.
pub(super) fn onward(address: &str) -> String {
    let address = escape(address);
    format!(
        "<meta http-equiv=\"refresh\" content=\"0; url={address}\">\
         <a href=\"{address}\" target=\"_top\">Continue</a>"
    )
}

/// Gives a long way back another form if the headers would pass `limit`.
pub(super) fn fit<Body>(response: &mut Response<Body>, limit: usize, reader: Reader) {
    let fits = |headers: &HeaderMap| size(headers) + SPARE <= limit;
    if response.extensions().get::<LongWay>().is_none() || fits(response.headers()) {
        return;
    }
    let Some(way) = response.extensions_mut().remove::<LongWay>() else { return };
    if response.headers().get(&way.header).is_none_or(|address| *address != *way.whole) {
        return;
    }
    if way.has_page && reader == Reader::Person {
        response.headers_mut().remove(LOCATION);
        *response.status_mut() = StatusCode::OK;
        return;
    }
    for address in &way.shorter {
        set(response.headers_mut(), &way.header, address);
        if fits(response.headers()) {
            break;
        }
    }
}

/// Call it for a response that carries our cookies.
pub(super) fn warn_if_too_large(headers: &HeaderMap, limit: usize) {
    let bytes = size(headers);
    if bytes <= limit {
        return;
    }
    let others = headers.iter().filter(|(name, _)| **name != SET_COOKIE);
    let largest = others.max_by_key(|(_, value)| value.len()).map(|(name, _)| name.as_str());
    tracing::warn!(
        bytes,
        limit,
        largest,
        "with the application's own headers, this response is too large for a proxy such as nginx, \
         which answers 502; shorten them, redirect with `ReturnTo`, lower `response_budget`, or \
         raise both that and `proxy_buffer_size`"
    );
}

fn size(headers: &HeaderMap) -> usize {
    let line = |(name, value): (&HeaderName, &HeaderValue)| {
        name.as_str().len() + value.len() + ": \r\n".len()
    };
    FRAMING + headers.iter().map(line).sum::<usize>()
}

fn set(headers: &mut HeaderMap, name: &HeaderName, address: &str) {
    // Each address has been checked or encoded, so this always succeeds.
    if let Ok(value) = address.try_into() {
        headers.insert(name, value);
    }
}
