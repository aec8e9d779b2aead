use std::fmt;
use std::sync::Arc;

use http::header::SET_COOKIE;
use http::{HeaderMap, HeaderValue};
use tower_cookies::{Cookie, Cookies};

use super::caching::{forbid_shared_caching, vary_on_cookie};
use super::config::{CONSENT_STORE, SESSION_STORE};
use super::exchange::{Exchange, Outgoing, Slot};
use crate::backend::ClientStore;
use crate::state::{Consent, Session};
use crate::storage::Soon;
use crate::{Error, Result};

/// The stores of the browser that made the current request.
///
/// [`ClientLayer`](super::ClientLayer) puts one in each request's extensions, and with the `axum`
/// feature it is an extractor.
#[derive(Clone)]
pub struct Browser(pub(super) Arc<Exchange>);

impl Browser {
    /// The store that was added to the layer under `name`.
    pub fn store(&self, name: &str) -> Result<ClientStore> {
        let slot = self.0.config.slot(name)?;
        Ok(ClientStore { carrier: self.0.clone(), slot })
    }

    /// The session, for code that does not use the extractor. See [`Sessions::load`] on `binding`.
    ///
    /// [`Sessions::load`]: crate::state::Sessions::load
    pub async fn session(&self, binding: Option<&str>) -> Result<Session> {
        self.open_session(binding)?.await
    }

    pub(super) fn open_session(&self, binding: Option<&str>) -> Result<Soon<'static, Session>> {
        let sessions = self.0.config.state.sessions.as_ref().ok_or_else(|| missing("sessions"))?;
        sessions.open(Box::new(self.store(SESSION_STORE)?), binding)
    }

    /// The decisions of `user`.
    pub fn consent(&self, user: &str) -> Result<Consent> {
        let consents = self.0.config.state.consents.as_ref().ok_or_else(|| missing("consents"))?;
        consents.of(self.store(CONSENT_STORE)?, user)
    }

    /// Adds the changes, and the caching rules that they call for, to a response's headers.
    ///
    /// The layer does this itself. Call it once, after [`ClientLayer::open`](super::ClientLayer::open).
    #[inline]
    pub fn save(&self, response: &mut HeaderMap) {
        self.0.respond(self.0.close(), response);
    }

    /// [`save`](Self::save), which takes no lock if nothing else holds the stores any more.
    #[inline]
    pub(super) fn into_saved(self, response: &mut HeaderMap) {
        match Arc::try_unwrap(self.0) {
            Ok(mut exchange) => {
                let slots = exchange.close_alone();
                exchange.respond(slots, response);
            }
            Err(shared) => Self(shared).save(response),
        }
    }

    /// Adds the changes to a jar, after [`ClientLayer::open_jar`](super::ClientLayer::open_jar).
    pub fn save_to_jar(&self, jar: &Cookies) {
        let lines = self.0.finish(self.0.close()).set_cookies.into_iter();
        for cookie in lines.flat_map(String::from_utf8).flat_map(Cookie::parse) {
            jar.add(cookie);
        }
    }
}

fn missing(setting: &str) -> Error {
    Error::Config(format!("this needs `{setting}` to be called on the `ClientLayer`'s builder"))
}

impl Exchange {
    /// A request that used no store has no slots, and leaves the response alone.
    #[inline]
    fn respond(&self, slots: Vec<Slot>, response: &mut HeaderMap) {
        if !slots.is_empty() {
            self.finish(slots).write_to(response);
        }
    }
}

impl Outgoing {
    pub(super) fn write_to(self, response: &mut HeaderMap) {
        if !self.set_cookies.is_empty() {
            forbid_shared_caching(response);
        }
        if self.read {
            vary_on_cookie(response);
        }
        for line in self.set_cookies {
            let mut line = HeaderValue::try_from(line).expect("checked names and base64 are ASCII");
            line.set_sensitive(true);
            response.append(SET_COOKIE, line);
        }
    }
}

impl fmt::Debug for Browser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Browser").finish_non_exhaustive()
    }
}
