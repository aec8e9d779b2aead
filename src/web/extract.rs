//! axum extractors, and errors as responses.

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CACHE_CONTROL;
use http::request::Parts;

use super::Browser;
use crate::backend::ClientStore;
use crate::state::Session;
use crate::{Error, Result};

pub(super) fn browser(parts: &Parts) -> Result<&Browser> {
    parts.extensions.get().ok_or_else(|| {
        Error::Config("this route has no `ClientLayer`; add it with `Router::layer`".into())
    })
}

impl<S: Sync> FromRequestParts<S> for Browser {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        browser(parts).cloned()
    }
}

/// Extracts the first store that was added to the layer.
impl<S: Sync> FromRequestParts<S> for ClientStore {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Ok(Self { carrier: browser(parts)?.0.clone(), slot: 0 })
    }
}

impl<S: Sync> FromRequestParts<S> for Session {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let browser = browser(parts)?;
        let unbound =
            || Error::InvalidInput("this request lacks what its session is bound to".into());
        let binding =
            browser.0.config.state.binding.as_ref().map(|of| of(parts).ok_or_else(unbound));
        let session = browser.open_session(binding.transpose()?.as_deref())?;
        session.await
    }
}

/// Tells the client what it can act on. The causes of server faults go to the log alone.
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let (status, said) = match &self {
            Self::InvalidInput(_) => (StatusCode::BAD_REQUEST, None),
            Self::Rejected(_) => (StatusCode::BAD_REQUEST, Some("this is invalid or has expired")),
            Self::Withheld => {
                (StatusCode::FORBIDDEN, Some("this request cannot change your state"))
            }
            Self::NotFound => (StatusCode::NOT_FOUND, None),
            Self::AlreadyExists | Self::VersionMismatch | Self::Replayed => {
                (StatusCode::CONFLICT, None)
            }
            Self::TooLarge { .. } => (StatusCode::PAYLOAD_TOO_LARGE, None),
            Self::Locked { .. } => (StatusCode::TOO_MANY_REQUESTS, None),
            Self::Unavailable(_) | Self::LeaseLost => {
                (StatusCode::SERVICE_UNAVAILABLE, Some("the store is unavailable; try again"))
            }
            // A mistake in the set-up, such as a missing layer. It shows in the first trial.
            Self::Config(_) => (StatusCode::INTERNAL_SERVER_ERROR, None),
            Self::Unsupported(_) | Self::Corrupt(_) | Self::KeyRing(_) | Self::ResponseSent => (
                StatusCode::INTERNAL_SERVER_ERROR,
                Some("sealstore failed; the cause is in the server's `tracing` log"),
            ),
        };
        if status.is_server_error() {
            tracing::error!(error = %self, "a request failed");
        }
        let body = said.map_or_else(|| format!("{self}\n"), |said| format!("{said}\n"));
        (status, [(CACHE_CONTROL, "no-store")], body).into_response()
    }
}
