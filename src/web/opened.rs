//! A store that a request has asked for.

use std::sync::Arc;

use super::config::StoreSettings;
use crate::backend::ClientStore;
use crate::backend::client::{Cookie, Local, Store, Transport, WhoIsSignedIn};
use crate::cookies::{Jar, SESSION_STORE};
use crate::session::cookies::CookieHome;
use crate::session::{Current, Home, RecordHome, Settings, TiedTo};

pub(super) struct Opened {
    pub(super) settings: Arc<StoreSettings>,
    /// For the `session` store.
    pub(super) session: Option<Arc<Current>>,
    /// A session with cookies of its own makes these itself, if they are ever asked for.
    records: Option<Arc<Store>>,
    pub(super) local: Option<Arc<Local>>,
}

impl Opened {
    /// `sessions` are those of the layer that has the store, within those around it.
    pub(super) fn new(
        jar: &Arc<Jar>,
        settings: &Arc<StoreSettings>,
        sessions: Option<Arc<Settings>>,
        tied_to: Option<TiedTo>,
    ) -> Self {
        let current = |home| Arc::new(Current::new(home, sessions));
        if let Some(names) = &settings.session {
            let session = Some(current(Home::Cookies(CookieHome::new(jar, names))));
            return Self { settings: settings.clone(), session, records: None, local: None };
        }

        let cookie = || Cookie::new(jar, &settings.spec);
        let local = settings.is_local.then(|| Arc::new(Local::new(&settings.name, cookie())));
        let transport: Arc<dyn Transport> = match &local {
            Some(local) => local.clone(),
            None => Arc::new(cookie()),
        };
        let tied_to = tied_to.map(|session| Box::new(session) as Box<dyn WhoIsSignedIn>);
        let records = Arc::new(Store::new(jar, &settings.spec, transport, tied_to));
        let session = (settings.name == SESSION_STORE).then(|| {
            let store = ClientStore { carrier: records.clone(), session: None };
            current(Home::Record(RecordHome::new(store)))
        });
        Self { settings: settings.clone(), session, records: Some(records), local }
    }

    pub(super) fn store(&self) -> Option<ClientStore> {
        let carrier = match &self.records {
            Some(records) => records.clone(),
            None => self.session.as_ref()?.home.cookies()?.store().carrier.clone(),
        };
        Some(ClientStore { carrier, session: self.session.clone().map(|session| session as _) })
    }
}
