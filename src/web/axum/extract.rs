//! axum extractors.

use std::convert::Infallible;

use axum::extract::{FromRequestParts, OptionalFromRequestParts};
use axum::response::{IntoResponse, Response};
use http::request::Parts;

use crate::backend::ClientStore;
use crate::session::Renewal;
use crate::state::Session;
use crate::web::browser::Browser;
use crate::web::refusal::Refusal;
use crate::web::return_to::ReturnTo;
use crate::web::views::{PassiveSession, PeekedSession, SignedIn};
use crate::{Error, Result};

pub(super) fn browser(parts: &Parts) -> Result<&Browser> {
    parts.extensions.get().ok_or_else(|| {
        Error::Config("this route has no `ClientLayer`; add it with `Router::layer`".into())
    })
}

impl<S: Sync> FromRequestParts<S> for Browser {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let browser = browser(parts)?;
        browser.note_binding(parts).map(|()| browser.clone())
    }
}

/// Extracts the first store that was added to the layer.
impl<S: Sync> FromRequestParts<S> for ClientStore {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let browser = browser(parts)?;
        browser.note_binding(parts)?;
        browser.store(&browser.config().stores[0].name)
    }
}

impl<S: Sync> FromRequestParts<S> for Session {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let session = browser(parts)?.session_of(parts, Renewal::IfDue)?;
        session.await
    }
}

impl<S: Sync> FromRequestParts<S> for PassiveSession {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let session = browser(parts)?.session_of(parts, Renewal::Never)?;
        session.await.map(Self)
    }
}

impl<S: Sync> FromRequestParts<S> for PeekedSession {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let session = browser(parts)?.session_of(parts, Renewal::Skip)?;
        session.await.map(Self)
    }
}

impl<S: Sync> FromRequestParts<S> for Refusal {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let session = PeekedSession::from_request_parts(parts, state).await?;
        Self::on_page(&session, parts.uri.query().unwrap_or_default()).await
    }
}

impl<S: Sync> FromRequestParts<S> for SignedIn {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        Session::from_request_parts(parts, state).await?.try_into()
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for SignedIn {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Option<Self>> {
        Ok(Session::from_request_parts(parts, state).await?.try_into().ok())
    }
}

impl<S: Sync> FromRequestParts<S> for ReturnTo {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let ways = parts.extensions.get().map(Browser::ways).unwrap_or_default();
        Ok(ways.settle(Self::in_query(parts.uri.query().unwrap_or_default())))
    }
}

impl IntoResponse for ReturnTo {
    fn into_response(self) -> Response {
        self.response().into_response()
    }
}

/// Tells the client what it can act on. The causes of server faults go to the log alone, except
/// that a debug build also shows a mistake in the set-up. Size errors are logged too.
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        crate::web::errors::respond(&self).into_response()
    }
}
