//! The stores of one request: each opened once, and all saved with one response.

use std::fmt;
use std::sync::Arc;

use http::header::SET_COOKIE;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};
use parking_lot::Mutex;
use tower_cookies::Cookies;

use super::caching::{forbid_shared_caching, vary_on_cookie};
use super::config::{CONSENT_STORE, Config, SESSION_STORE, StoreSettings};
use super::request::Incoming;
use super::session::{Front, SessionCookies};
use super::store::{Store, TiedTo};
use super::transport::{Address, Cookie, Jar, Local, Outgoing, Overflow, Transport};
use crate::backend::ClientStore;
use crate::state::session::{Current, Look, Together};
use crate::state::{Consent, Session, Sessions};
use crate::{Error, Result};

/// The stores of the browser that made the current request.
///
/// [`ClientLayer`](super::ClientLayer) puts one in each request's extensions, and with the `axum`
/// or `actix-web` feature it is an extractor. Under nested layers it has the stores of them all.
#[derive(Clone)]
pub struct Browser(Arc<Level>);

/// What one layer gives a request.
struct Level {
    config: Arc<Config>,
    jar: Arc<Jar>,
    outer: Option<Browser>,
    /// Used only at the outermost of the levels that share `jar`.
    opened: Mutex<Vec<Opened>>,
}

/// A store that the request has asked for.
struct Opened {
    settings: Arc<StoreSettings>,
    store: Arc<Store>,
    local: Option<Arc<Local>>,
    /// For the `session` store. It has a `Front` if the session has cookies of its own.
    session: Option<Arc<Current>>,
    front: Option<Arc<Front>>,
}

impl Browser {
    /// A nested layer shares the response of the one around it, unless it sees other cookies.
    pub(super) fn new(config: &Arc<Config>, request: Incoming, outer: Option<&Self>) -> Self {
        let jar = match outer.map(|outer| &outer.0.jar) {
            Some(jar) if jar.request.is_same(&request) && jar.join(&config.plan).is_ok() => {
                jar.clone()
            }
            _ => Arc::new(Jar::new(request, config.plan.clone(), config.sealer.now())),
        };
        let (config, outer, opened) = (config.clone(), outer.cloned(), Mutex::default());
        Self(Arc::new(Level { config, jar, outer, opened }))
    }

    /// The store that was added to the layer under `name`.
    pub fn store(&self, name: &str) -> Result<ClientStore> {
        self.with_store(name, |opened| ClientStore {
            carrier: opened.store.clone(),
            session: opened.session.clone().map(|session| session as _),
        })
    }

    /// The session, for code that does not use the extractor. See [`Sessions::load`] on `binding`.
    pub async fn session(&self, binding: Option<&str>) -> Result<Session> {
        self.open_session(binding, Look::Active)?.await
    }

    /// [`session`](Self::session) for a request that must not keep the session from going idle.
    pub async fn passive_session(&self, binding: Option<&str>) -> Result<Session> {
        self.open_session(binding, Look::Passive)?.await
    }

    /// The session under the layer's own binding.
    pub(super) fn session_of(
        &self,
        request: &Parts,
        look: Look,
    ) -> Result<impl Future<Output = Result<Session>> + use<>> {
        self.open_session(self.binding(request)?.as_deref(), look)
    }

    pub(super) fn open_session(
        &self,
        binding: Option<&str>,
        look: Look,
    ) -> Result<impl Future<Output = Result<Session>> + use<>> {
        let (level, sessions) = self.sessions()?;
        level.0.jar.note_read()?;
        Ok(sessions.open(level.current()?, binding, look))
    }

    /// The decisions of `user`.
    pub fn consent(&self, user: &str) -> Result<Consent> {
        let found =
            self.levels().find_map(|level| Some((level, level.0.config.consents.as_ref()?)));
        let (level, consents) = found.ok_or_else(|| missing("consents"))?;
        consents.of(level.store(CONSENT_STORE)?, user)
    }

    /// Adds the changes, and the caching rules that they call for, to a response's headers.
    ///
    /// The layer does this itself. Call it once, after [`ClientLayer::open`](super::ClientLayer::open).
    pub fn save(&self, response: &mut HeaderMap) {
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

    /// Adds the changes to a jar, after [`ClientLayer::open_jar`](super::ClientLayer::open_jar).
    pub fn save_to_jar(&self, jar: &Cookies) {
        let lines = self.finish().set_cookies.into_iter();
        for cookie in lines.flat_map(String::from_utf8).flat_map(tower_cookies::Cookie::parse) {
            jar.add(cookie);
        }
    }

    /// Nothing, if a layer further out writes the response.
    fn finish(&self) -> Outgoing {
        if self.joined().is_some() {
            return Outgoing::default();
        }
        self.0
            .opened
            .lock()
            .iter()
            .filter_map(|opened| opened.front.as_ref())
            .for_each(|f| f.finish());
        self.0.jar.finish()
    }

    /// A sign-in whose request then failed to write to the session would lack that write for good.
    pub(super) fn note_status(&self, status: StatusCode) {
        if !(status.is_client_error() || status.is_server_error()) {
            return;
        }
        for opened in self.root().0.opened.lock().iter() {
            if let (Some(session), Some(front)) = (&opened.session, &opened.front)
                && session.is_unfinished()
            {
                front.take_back_sign_in();
            }
        }
    }

    /// Whether a layer further out is yet to add a sign-in or a sign-out to the response.
    pub(super) fn signs_further_out(&self) -> bool {
        let signs = |it: &Opened| it.front.as_ref().is_some_and(|front| front.signs());
        self.joined().is_some() && self.root().0.opened.lock().iter().any(signs)
    }

    /// The level that writes this one's response.
    fn root(&self) -> &Self {
        self.joined().map_or(self, Self::root)
    }

    /// Makes any later use of the stores an error, since no response will come.
    pub(super) fn abandon(&self) {
        if self.joined().is_none() {
            self.0.jar.close();
        }
    }

    pub(super) fn config(&self) -> &Config {
        &self.0.config
    }

    /// This level and those around it. Another application's session must not pass for ours.
    fn levels(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |level| level.0.outer.as_ref())
            .filter(|level| level.0.config.sealer.app() == self.0.config.sealer.app())
    }

    /// The level around this one, if the two share their cookies.
    fn joined(&self) -> Option<&Self> {
        self.0.outer.as_ref().filter(|outer| Arc::ptr_eq(&outer.0.jar, &self.0.jar))
    }

    /// The nearest level that has sessions.
    fn sessions(&self) -> Result<(&Self, &Sessions)> {
        let found =
            self.levels().find_map(|level| Some((level, level.0.config.sessions.as_ref()?)));
        found.ok_or_else(|| missing("sessions"))
    }

    pub(super) fn current(&self) -> Result<Arc<Current>> {
        self.with_store(SESSION_STORE, |it| it.session.clone())?.ok_or_else(|| missing("sessions"))
    }

    /// What the layer binds this request's session to.
    pub(super) fn binding(&self, request: &Parts) -> Result<Option<String>> {
        let unbound =
            || Error::InvalidInput("this request lacks what its session is bound to".into());
        let binder = self.sessions()?.0.0.config.binder.as_ref();
        binder.map(|binder| binder.0(request).ok_or_else(unbound)).transpose()
    }

    #[cfg(feature = "actix-web")]
    pub(super) fn has_binder(&self) -> bool {
        self.levels().any(|level| level.0.config.binder.is_some())
    }

    /// Lets a store that is tied to its user find a session that is bound to the request.
    pub(super) fn note_binding(&self, request: &Parts) -> Result<()> {
        for level in self.levels() {
            let Config { binder: Some(binder), stores, .. } = &*level.0.config else { continue };
            if stores.iter().any(|store| store.is_tied) {
                Sessions::bind(&*level.current()?, binder.0(request).as_deref());
            }
        }
        Ok(())
    }

    /// The transport of a store in local storage.
    pub(super) fn local(&self, name: &str) -> Result<Arc<Local>> {
        self.with_store(name, |opened| opened.local.clone())?
            .ok_or_else(|| Error::Config(format!("store `{name}` is not in local storage")))
    }

    /// The store that `name` means here. Of layers that would share a cookie, the outermost has it.
    pub(super) fn settings(&self, name: &str) -> Result<(&Self, &Arc<StoreSettings>)> {
        fn in_level<'a>(
            level: &'a Browser,
            name: &str,
        ) -> Option<(&'a Browser, &'a Arc<StoreSettings>)> {
            Some((level, level.0.config.store(name)?))
        }
        let nearest = self.levels().find_map(|level| in_level(level, name)).ok_or_else(|| {
            Error::Config(format!("no store is named {name:?}; add it to the `ClientLayer`"))
        })?;
        let around = std::iter::successors(nearest.0.joined(), |level| level.joined());
        let same_name = around.filter_map(|level| in_level(level, name));
        // Sessions keep their promises only in a store that has been set up for them.
        let is_same = |(_, it): &(_, &Arc<StoreSettings>)| {
            it.spec.name == nearest.1.spec.name
                && (it.session.is_some() || nearest.1.session.is_none())
        };
        let chosen = same_name.filter(is_same).last().unwrap_or(nearest);
        if nearest.1.is_tied && !chosen.1.is_tied {
            return Err(Error::Config(format!(
                "two layers have a store `{name}`, and only the inner one ties it to the user"
            )));
        }
        let binds = |it: &StoreSettings| it.session.as_ref().is_some_and(|it| it.device.is_some());
        if binds(nearest.1) && !binds(chosen.1) {
            return Err(Error::Config(
                "two layers have sessions, and only the inner one has `bind_devices`".into(),
            ));
        }
        Ok(chosen)
    }

    fn with_store<T>(&self, name: &str, take: impl FnOnce(&Opened) -> T) -> Result<T> {
        let (level, settings) = self.settings(name)?;
        let tied_to = match (settings.is_tied, &level.0.config.sessions) {
            (true, Some(sessions)) => Some(TiedTo {
                sessions: sessions.clone(),
                current: level.current()?,
                is_bound: level.0.config.binder.is_some(),
            }),
            _ => None,
        };
        let mut opened = level.root().0.opened.lock();
        let at = opened.iter().position(|it| it.settings.spec.name == settings.spec.name);
        let at = at.unwrap_or_else(|| {
            opened.push(Opened::new(&level.0.jar, settings, tied_to));
            opened.len() - 1
        });
        Ok(take(&opened[at]))
    }
}

impl Opened {
    fn new(jar: &Arc<Jar>, settings: &Arc<StoreSettings>, tied_to: Option<TiedTo>) -> Self {
        let cookie = || Cookie::new(jar, Address::new(&settings.spec, None));
        let local = settings.is_local.then(|| Arc::new(Local::new(&settings.name, cookie())));
        let front = settings.session.as_ref().map(|specs| Arc::new(Front::new(jar, specs)));
        let transport: Arc<dyn Transport> = match (&local, &front) {
            (Some(local), _) => local.clone(),
            (_, Some(front)) => front.clone(),
            _ => Arc::new(Overflow::new(cookie())),
        };
        let store = Arc::new(Store::new(jar, &settings.spec, transport, tied_to));
        let session = (settings.name == SESSION_STORE).then(|| {
            let records = ClientStore { carrier: store.clone(), session: None };
            Arc::new(match &front {
                Some(front) => Current::new(SessionCookies::new(front.clone(), records)),
                None => Current::new(Together(Box::new(records))),
            })
        });
        Self { settings: settings.clone(), store, local, session, front }
    }
}

fn missing(setting: &str) -> Error {
    Error::Config(format!("this needs `{setting}` to be called on the `ClientLayer`'s builder"))
}

impl fmt::Debug for Browser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Browser").finish_non_exhaustive()
    }
}
