//! What one layer gives a request, and how nested layers share their stores and their session.

use std::sync::{Arc, OnceLock};

use http::request::Parts;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::config::{Binder, Config, StoreSettings};
use super::opened::Opened;
use crate::backend::ClientStore;
use crate::cookies::{Incoming, Jar, SESSION_STORE};
use crate::encoding::digest_key;
use crate::session::{Current, Settings, TiedTo};
use crate::{Error, Result};

pub(super) struct Level {
    pub(super) config: Arc<Config>,
    pub(super) jar: Arc<Jar>,
    outer: Option<Arc<Level>>,
    /// Used only at the [root](Self::root).
    opened: Mutex<SmallVec<[Opened; 1]>>,
    /// Found on first use, if this layer has sessions.
    access: OnceLock<Access>,
}

/// The request's session, and the settings under which one layer sees it.
pub(super) struct Access {
    pub(super) current: Arc<Current>,
    pub(super) settings: Arc<Settings>,
}

/// How the layers are nested.
impl Level {
    /// A nested layer shares the response of the one around it, unless it sees other cookies.
    pub(super) fn new(config: &Arc<Config>, request: Incoming, outer: Option<&Arc<Self>>) -> Self {
        let jar = match outer.map(|outer| &outer.jar) {
            Some(jar) if jar.request.is_same(&request) && jar.join(&config.layout).is_ok() => {
                jar.clone()
            }
            _ => Arc::new(Jar::new(request, config.layout.clone(), config.sealer.now())),
        };
        Self {
            config: config.clone(),
            jar,
            outer: outer.cloned(),
            opened: Mutex::default(),
            access: OnceLock::new(),
        }
    }

    /// This level and those around it. Another application's session must not pass for ours.
    pub(super) fn and_outer(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |level| level.outer.as_deref())
            .filter(|level| level.config.sealer.app() == self.config.sealer.app())
    }

    /// The level around this one, if the two share their cookies.
    pub(super) fn joined(&self) -> Option<&Self> {
        self.outer.as_deref().filter(|outer| Arc::ptr_eq(&outer.jar, &self.jar))
    }

    /// The level that writes this one's response.
    fn root(&self) -> &Self {
        self.joined().map_or(self, Self::root)
    }
}

/// Stores.
impl Level {
    /// The store that `name` means here. Of layers that would share a cookie, the outermost has it.
    pub(super) fn settings(&self, name: &str) -> Result<(&Self, &Arc<StoreSettings>)> {
        let found = self.and_outer().find_map(|level| Some((level, level.config.store(name)?)));
        let (level, nearest) = found.ok_or_else(|| {
            Error::Config(format!("no store is named {name:?}; add it to the `ClientLayer`"))
        })?;
        let mut chosen = (level, nearest);
        for outer in std::iter::successors(level.joined(), |level| level.joined()) {
            // Sessions keep their promises only in a store that has been set up for them.
            if let Some(store) = outer.config.store(name)
                && store.spec.name == nearest.spec.name
                && (store.session.is_some() || nearest.session.is_none())
            {
                chosen = (outer, store);
            }
        }
        if nearest.is_tied && !chosen.1.is_tied {
            return Err(Error::Config(format!(
                "two layers have a store `{name}`, and only the inner one ties it to the user"
            )));
        }
        Ok(chosen)
    }

    /// Opens the store `name` if the request has not yet, and gives what `take` finds in it.
    pub(super) fn with_store<T>(&self, name: &str, take: impl FnOnce(&Opened) -> T) -> Result<T> {
        let (level, settings) = self.settings(name)?;
        let tied_to = settings.is_tied.then(|| level.tie()).transpose()?;
        let mut opened = level.root().opened.lock();
        if let Some(store) = opened.iter().find(|it| it.settings.spec.name == settings.spec.name) {
            return Ok(take(store));
        }
        let has_sessions = name == SESSION_STORE && level.config.sessions.is_some();
        let sessions = has_sessions.then(|| level.session_settings()).transpose()?;
        let store = Opened::new(&level.jar, settings, sessions, tied_to);
        let taken = take(&store);
        opened.push(store);
        Ok(taken)
    }

    pub(super) fn store(&self, name: &str) -> Result<ClientStore> {
        self.with_store(name, Opened::store)?
            .ok_or_else(|| Error::mistake("a store has no records"))
    }

    fn tie(&self) -> Result<TiedTo> {
        let Access { current, settings } = self.access()?;
        let needs_binding = self.binders().next().is_some();
        Ok(TiedTo { current: current.clone(), settings: settings.clone(), needs_binding })
    }
}

/// The session.
impl Level {
    pub(super) fn access(&self) -> Result<&Access> {
        let (nearest, _) = self.session_layers().next().ok_or_else(|| missing("sessions"))?;
        if let Some(access) = nearest.access.get() {
            return Ok(access);
        }
        let settings = nearest.session_settings()?;
        let current = nearest.with_store(SESSION_STORE, |opened| opened.session.clone())?;
        let current = current.ok_or_else(|| missing("sessions"))?;
        Ok(nearest.access.get_or_init(|| Access { current, settings }))
    }

    /// Those of every layer that serves the session, so an inner one can only be stricter.
    fn session_settings(&self) -> Result<Arc<Settings>> {
        let mut all = self.session_layers().map(|(_, settings)| settings);
        let nearest = all.next().ok_or_else(|| missing("sessions"))?;
        all.try_fold(nearest.clone(), |inner, outer| inner.within(outer))
    }

    /// The nearest layer that has sessions, and those around it that serve the same cookie.
    fn session_layers(&self) -> impl Iterator<Item = (&Self, &Arc<Settings>)> {
        let mut nearest = None;
        let all =
            self.and_outer().filter_map(|level| Some((level, level.config.sessions.as_ref()?)));
        all.filter(move |&(level, _)| {
            let nearest: &Self = nearest.get_or_insert(level);
            std::ptr::eq(nearest, level) || nearest.session_cookie() == level.session_cookie()
        })
    }

    fn session_cookie(&self) -> Option<&str> {
        self.config.store(SESSION_STORE).map(|store| &*store.spec.name)
    }

    fn binders(&self) -> impl Iterator<Item = &Binder> {
        self.session_layers().filter_map(|(level, _)| level.config.binder.as_ref())
    }

    /// What the layers bind this request's session to.
    pub(super) fn binding(&self, request: &Parts) -> Result<Option<String>> {
        let unbound =
            || Error::InvalidInput("this request lacks what its session is bound to".into());
        let mut values = Vec::new();
        for binder in self.binders() {
            values.push(binder.0(request).ok_or_else(unbound)?);
        }
        values.dedup();
        Ok(if values.len() > 1 { Some(digest_key(&values)) } else { values.pop() })
    }

    /// Calls `visit` with each session that has been opened for this level's response.
    pub(super) fn for_each_session(&self, visit: impl FnMut(&Current)) {
        self.root().opened.lock().iter().filter_map(|it| it.session.as_deref()).for_each(visit);
    }
}

pub(super) fn missing(setting: &str) -> Error {
    Error::Config(format!("this needs `{setting}` to be called on the `ClientLayer`'s builder"))
}
