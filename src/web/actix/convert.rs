//! Between actix-web's types and those of `http`.

use actix_web::http::StatusCode;
use actix_web::http::header::{HeaderMap, HeaderName, HeaderValue};
use actix_web::{HttpRequest, HttpResponse};
use http::request::Parts;

use crate::{Error, Result};

/// The peer's `SocketAddr` is in its extensions.
pub(super) fn request(request: &HttpRequest) -> Result<Parts> {
    let builder =
        http::Request::builder().method(request.method().as_str()).uri(request.uri().to_string());
    let invalid = |_| Error::InvalidInput("the request's method or address is malformed".into());
    let (mut parts, ()) = builder.body(()).map_err(invalid)?.into_parts();
    parts.headers = headers(request.headers());
    if let Some(address) = request.peer_addr() {
        parts.extensions.insert(address);
    }
    Ok(parts)
}

/// Both versions accept the same names and values.
pub(super) fn headers(theirs: &HeaderMap) -> http::HeaderMap {
    let convert = |(name, value): (&HeaderName, &HeaderValue)| {
        let mut converted = http::HeaderValue::from_bytes(value.as_bytes()).ok()?;
        converted.set_sensitive(value.is_sensitive());
        Some((http::HeaderName::from_bytes(name.as_ref()).ok()?, converted))
    };
    theirs.iter().filter_map(convert).collect()
}

fn replace_headers(theirs: &mut HeaderMap, ours: &http::HeaderMap) {
    theirs.clear();
    for (name, value) in ours {
        if let (Ok(name), Ok(mut converted)) =
            (HeaderName::from_bytes(name.as_ref()), HeaderValue::from_bytes(value.as_bytes()))
        {
            converted.set_sensitive(value.is_sensitive());
            theirs.append(name, converted);
        }
    }
}

pub(super) fn status(ours: http::StatusCode) -> StatusCode {
    StatusCode::from_u16(ours.as_u16()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

pub(super) fn response(ours: http::Response<String>) -> HttpResponse {
    let (parts, body) = ours.into_parts();
    let mut theirs = HttpResponse::with_body(StatusCode::OK, body);
    replace_head(&mut theirs, http::Response::from_parts(parts, ()));
    theirs.map_into_boxed_body()
}

/// All of a response but its body. Our own extensions travel in it as one.
pub(super) fn take_head<B>(theirs: &mut HttpResponse<B>) -> http::Response<()> {
    let mut ours = http::Response::new(());
    let status = http::StatusCode::from_u16(theirs.status().as_u16());
    *ours.status_mut() = status.unwrap_or(http::StatusCode::INTERNAL_SERVER_ERROR);
    *ours.headers_mut() = headers(theirs.headers());
    *ours.extensions_mut() = theirs.extensions_mut().remove().unwrap_or_default();
    ours
}

pub(super) fn replace_head<B>(theirs: &mut HttpResponse<B>, ours: http::Response<()>) {
    let (parts, ()) = ours.into_parts();
    *theirs.status_mut() = status(parts.status);
    replace_headers(theirs.headers_mut(), &parts.headers);
    if !parts.extensions.is_empty() {
        theirs.extensions_mut().insert(parts.extensions);
    }
}
