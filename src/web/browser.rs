//! The stores of one request: each opened once, and all saved with one response.

use std::fmt;
use std::sync::Arc;

use http::header::SET_COOKIE;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use tower_cookies::Cookies;

use super::caching::{forbid_shared_caching, vary_on_cookie};
use super::config::{CONSENT_STORE, Config, StoreSettings};
use super::level::{Access, Level, missing};
use crate::backend::ClientStore;
use crate::backend::client::Local;
use crate::cookies::{Incoming, Outgoing};
use crate::session::{Current, Ending, Renewal};
use crate::state::{Consent, Session};
use crate::{Error, Result};

/// The stores of the browser that made the current request.
///
/// [`ClientLayer`](super::ClientLayer) puts one in each request's extensions, and with the `axum`
/// or `actix-web` feature it is an extractor. Under nested layers it has the stores of them all.
#[derive(Clone)]
pub struct Browser(pub(super) Arc<Level>);

impl Browser {
    pub(super) fn new(config: &Arc<Config>, request: Incoming, outer: Option<&Self>) -> Self {
        Self(Arc::new(Level::new(config, request, outer.map(|outer| &outer.0))))
    }

    /// The store that was added to the layer under `name`.
    pub fn store(&self, name: &str) -> Result<ClientStore> {
        self.0.store(name)
    }

    /// The session, for code that does not use the extractor. See
    /// [`Sessions::load`](crate::Sessions::load) on `binding`.
    pub async fn session(&self, binding: Option<&str>) -> Result<Session> {
        self.open_session(binding, Renewal::IfDue)?.await
    }

    /// [`session`](Self::session) for a request that must not keep the session from going idle.
    pub async fn passive_session(&self, binding: Option<&str>) -> Result<Session> {
        self.open_session(binding, Renewal::Never)?.await
    }

    /// The session under the layer's own binding.
    pub(super) fn session_of(
        &self,
        request: &Parts,
        renewal: Renewal,
    ) -> Result<impl Future<Output = Result<Session>> + use<>> {
        self.open_session(self.0.binding(request)?.as_deref(), renewal)
    }

    fn open_session(
        &self,
        binding: Option<&str>,
        renewal: Renewal,
    ) -> Result<impl Future<Output = Result<Session>> + use<>> {
        let Access { current, settings } = self.0.access()?;
        self.0.jar.note_read()?;
        Ok(Session::open(current.clone(), settings.clone(), binding, renewal))
    }

    /// The decisions of `user`.
    pub fn consent(&self, user: &str) -> Result<Consent> {
        let found =
            self.0.and_outer().find_map(|level| Some((level, level.config.consents.as_ref()?)));
        let (level, consents) = found.ok_or_else(|| missing("consents"))?;
        consents.of(level.store(CONSENT_STORE)?, user)
    }

    /// Adds the changes, and the caching rules that they call for, to a response.
    ///
    /// The layer does this itself. Call it once, after [`ClientLayer::open`](super::ClientLayer::open).
    /// An error status takes a sign-in back if a write to the session failed after it.
    pub fn save_response<Body>(&self, response: &mut Response<Body>) {
        self.note_status(response.status());
        self.write_headers(response.headers_mut());
    }

    /// [`save_response`](Self::save_response), for code that has only the headers. It cannot tell
    /// whether the response is an error, so it takes a sign-in back if a later write failed, unless
    /// that field has been written since.
    pub fn save(&self, response: &mut HeaderMap) {
        self.note_ending(Ending::Unknown);
        self.write_headers(response);
    }

    /// Adds the changes to a jar, after [`ClientLayer::open_jar`](super::ClientLayer::open_jar).
    /// It treats a sign-in as [`save`](Self::save) does.
    pub fn save_to_jar(&self, jar: &Cookies) {
        self.note_ending(Ending::Unknown);
        let lines = self.finish().set_cookies.into_iter();
        for cookie in lines.flat_map(String::from_utf8).flat_map(tower_cookies::Cookie::parse) {
            jar.add(cookie);
        }
    }

    pub(super) fn note_status(&self, status: StatusCode) {
        if status.is_client_error() || status.is_server_error() {
            self.note_ending(Ending::Error);
        }
    }

    fn note_ending(&self, ending: Ending) {
        self.0.for_each_session(|session| session.note_ending(ending));
    }

    /// Call it once the handler's [status has been noted](Self::note_status).
    pub(super) fn write_headers(&self, response: &mut HeaderMap) {
        let Outgoing { read, set_cookies, registration } = self.finish();
        if let Some(offer) = registration {
            response.append("secure-session-registration", offer);
        }
        if !set_cookies.is_empty() {
            forbid_shared_caching(response);
        }
        if read {
            vary_on_cookie(response);
        }
        for line in set_cookies {
            let mut line = HeaderValue::try_from(line).expect("checked names and base64 are ASCII");
            line.set_sensitive(true);
            response.append(SET_COOKIE, line);
        }
    }

    /// Nothing, if a layer further out writes the response.
    fn finish(&self) -> Outgoing {
        if self.0.joined().is_some() {
            return Outgoing::default();
        }
        self.0.for_each_session(Current::finish);
        self.0.jar.finish(self.0.config.sealer.clock())
    }

    /// Whether a layer further out is yet to add a sign-in or a sign-out to the response.
    pub(super) fn signs_further_out(&self) -> bool {
        let mut signs = false;
        self.0.for_each_session(|it| signs |= it.home.cookies().is_some_and(|home| home.signs()));
        signs && self.0.joined().is_some()
    }

    /// Call it if no response will come. It undoes a sign-in, and makes any later use an error.
    pub(super) fn abandon(&self) {
        if self.0.joined().is_none() {
            self.0.jar.close();
            self.0.for_each_session(Current::abandon);
        }
    }

    pub(super) fn config(&self) -> &Config {
        &self.0.config
    }

    #[cfg(feature = "actix-web")]
    pub(super) fn has_binder(&self) -> bool {
        self.0.and_outer().any(|level| level.config.binder.is_some())
    }

    /// Lets a store that is tied to its user find a session that is bound to the request.
    pub(super) fn note_binding(&self, request: &Parts) -> Result<()> {
        for level in self.0.and_outer() {
            if level.config.stores.iter().any(|store| store.is_tied) {
                // A request that lacks the value has no session.
                match level.binding(request) {
                    Ok(None) => {}
                    binding => _ = level.access()?.current.bind(binding.ok().flatten().as_deref()),
                }
            }
        }
        Ok(())
    }

    /// The transport of a store in local storage.
    pub(super) fn local(&self, name: &str) -> Result<Arc<Local>> {
        let local = self.0.with_store(name, |opened| opened.local.clone())?;
        local.ok_or_else(|| Error::Config(format!("store `{name}` is not in local storage")))
    }

    pub(super) fn settings(&self, name: &str) -> Result<&StoreSettings> {
        self.0.settings(name).map(|(_, settings)| &**settings)
    }
}

impl fmt::Debug for Browser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Browser").finish_non_exhaustive()
    }
}
