//! Errors as responses: what the client is told, and what goes to the log.

use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};

use crate::Error;
use crate::cookies::budget;

const SEE_THE_LOG: &str = "sealstore failed; the cause is in the server's `tracing` log";

/// The scheme in `WWW-Authenticate`. No browser knows it, so none shows a dialog.
pub(super) const SCHEME: &str = "Session";
pub(super) const HTML: HeaderValue = HeaderValue::from_static("text/html; charset=utf-8");
pub(super) const SECONDS_AFTER_OUTAGE: u64 = 5;

/// Logs the error, and gives what the client is told.
pub(super) fn respond(error: &Error) -> Response<String> {
    let (status, body) = answer(error, cfg!(debug_assertions));
    log(error, status);
    let mut response = plain(status, body);
    let headers = response.headers_mut();
    match error {
        Error::NotSignedIn => headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static(SCHEME)),
        Error::Locked { wait, .. } => {
            let seconds = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
            headers.insert(RETRY_AFTER, seconds.into())
        }
        _ if status == StatusCode::SERVICE_UNAVAILABLE => {
            headers.insert(RETRY_AFTER, SECONDS_AFTER_OUTAGE.into())
        }
        _ => None,
    };
    response
}

/// `text` for a page, or for an attribute in double quotes.
pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('"', "&quot;").replace('<', "&lt;").replace('>', "&gt;")
}

pub(super) fn plain(status: StatusCode, text: String) -> Response<String> {
    let mut response = Response::new(text);
    *response.status_mut() = status;
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}

pub(super) fn answer(error: &Error, show_hints: bool) -> (StatusCode, String) {
    let (status, said) = match error {
        _ if error.is_mistake() => (StatusCode::INTERNAL_SERVER_ERROR, Some(SEE_THE_LOG)),
        Error::InvalidInput(_) => (StatusCode::BAD_REQUEST, None),
        Error::Rejected(_) => (StatusCode::BAD_REQUEST, Some("this is invalid or has expired")),
        Error::Withheld => (StatusCode::FORBIDDEN, Some("this request cannot change your state")),
        Error::NotFound => (StatusCode::NOT_FOUND, None),
        Error::NotSignedIn => (StatusCode::UNAUTHORIZED, None),
        Error::AlreadyExists
        | Error::VersionMismatch
        | Error::Replayed
        | Error::TooManySessions => (StatusCode::CONFLICT, None),
        Error::TooLarge { .. } => (StatusCode::PAYLOAD_TOO_LARGE, None),
        Error::Locked { .. } => (StatusCode::TOO_MANY_REQUESTS, None),
        Error::Unavailable(_) | Error::LeaseLost => {
            (StatusCode::SERVICE_UNAVAILABLE, Some("the store is unavailable; try again"))
        }
        // Such as a missing layer, which a developer meets before setting up a log.
        Error::Config(_) if show_hints => (StatusCode::INTERNAL_SERVER_ERROR, None),
        Error::Config(_)
        | Error::Unsupported(_)
        | Error::Corrupt(_)
        | Error::KeyRing(_)
        | Error::StepFailed(_)
        | Error::ResponseSent => (StatusCode::INTERNAL_SERVER_ERROR, Some(SEE_THE_LOG)),
    };
    (status, said.map_or_else(|| format!("{error}\n"), |said| format!("{said}\n")))
}

/// A size error is only a warning, since a client may have caused it.
fn log(error: &Error, status: StatusCode) {
    match error {
        Error::TooLarge { what: budget::RESPONSE | budget::BROWSER, .. } => tracing::warn!(
            %error,
            "a write did not fit in the cookies; store less, or keep the data on a server with \
             `StoreConfig::overflow` or `Sessions::on_server`"
        ),
        Error::TooLarge { .. } => tracing::warn!(%error, "a request passed a size limit"),
        Error::Unavailable(_) => super::outages::note(error),
        _ if status.is_server_error() => tracing::error!(%error, "a request failed"),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_build_keeps_set_up_hints_from_the_client() {
        let answer = answer(&Error::Config("add the layer".into()), false);
        assert_eq!(answer, (StatusCode::INTERNAL_SERVER_ERROR, format!("{SEE_THE_LOG}\n")));
    }
}
