//! axum extractors.

use axum::extract::FromRequestParts;
use http::request::Parts;

use crate::backend::ClientStore;
use crate::state::Session;
use crate::web::browser::Browser;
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
        let browser = browser(parts)?;
        let session = browser.open_session(browser.binding(parts)?.as_deref())?;
        session.await
    }
}
