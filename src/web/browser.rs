//! The stores of one request: each is opened once.

use std::fmt;
use std::sync::Arc;

use http::request::Parts;

use super::config::{CONSENT_STORE, Config, StoreSettings};
use super::level::{Access, Level, missing};
use super::return_to::ReturnTo;
use super::views::PeekedSession;
use super::ways::Ways;
use crate::backend::ClientStore;
use crate::backend::client::Local;
use crate::cookies::Incoming;
use crate::session::Renewal;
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

    /// [`session`](Self::session) for middleware that leaves it to the handler whether the request
    /// counts as activity.
    pub async fn peeked_session(&self, binding: Option<&str>) -> Result<PeekedSession> {
        self.open_session(binding, Renewal::Skip)?.await.map(PeekedSession)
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

    /// `address` as a way back under this layer's settings, as the extractor would give it.
    ///
    /// Unlike [`ReturnTo::new`], it knows the [listed origins](super::ClientLayerBuilder::allow_return_to)
    /// and the default.
    pub fn return_to(&self, address: &str) -> ReturnTo {
        self.ways().settle(ReturnTo::new(address))
    }

    pub(super) fn ways(&self) -> Ways {
        self.0.and_outer().fold(Ways::default(), |ways, level| ways.within(&level.config.ways))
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
