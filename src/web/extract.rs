//! axum extractors.

use axum::extract::FromRequestParts;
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
