//! Setting up a layer.

use std::sync::Arc;

use super::config::{Binder, CONSENT_STORE, Config, StoreConfig, StoreSettings};
use super::layer::ClientLayer;
use super::ways::Ways;
use crate::backend::client::Tie;
use crate::cookies::{Address, Budget, Layout, SESSION_STORE, Scope};
use crate::state::{Consents, Sessions};
use crate::{Error, Result, Sealer};

const MAX_STORES: usize = 16;

/// Sets up a [`ClientLayer`].
#[derive(Debug)]
#[must_use]
pub struct ClientLayerBuilder {
    sealer: Sealer,
    stores: Vec<StoreConfig>,
    scope: Scope,
    budget: Budget,
    sessions: Option<Sessions>,
    consents: Option<Consents>,
    pub(super) binder: Option<Binder>,
    ways: Ways,
}

impl ClientLayer {
    /// Starts a layer whose stores `sealer` seals.
    pub fn builder(sealer: Sealer) -> ClientLayerBuilder {
        ClientLayerBuilder {
            sealer,
            stores: Vec::new(),
            scope: Scope { secure: true, domain: None, partitioned: false },
            budget: Budget::default(),
            sessions: None,
            consents: None,
            binder: None,
            ways: Ways::default(),
        }
    }
}

impl ClientLayerBuilder {
    /// Adds a store, up to 16. The first is the one that the `ClientStore` extractor gives.
    pub fn store(mut self, store: StoreConfig) -> Self {
        self.stores.push(store);
        self
    }

    /// Serves sessions from the store named `session`.
    ///
    /// Unless you add that store yourself, it ends with the browser session.
    pub fn sessions(mut self, sessions: Sessions) -> Self {
        self.sessions = Some(sessions);
        self
    }

    /// Serves consent from the store named `consent`.
    ///
    /// Unless you add that store yourself, it is a persistent cookie.
    pub fn consents(mut self, consents: Consents) -> Self {
        self.consents = Some(consents);
        self
    }

    /// For development without TLS: drops `Secure` and the name's prefix.
    pub fn insecure_plain_http(mut self) -> Self {
        self.scope.secure = false;
        self
    }

    /// Shares the cookies with every host under `domain`, all of which can then overwrite them.
    /// The prefix becomes `__Secure-`, so adding or removing this setting signs everyone out.
    pub fn share_with_subdomains(mut self, domain: impl Into<String>) -> Self {
        self.scope.domain = Some(domain.into());
        self
    }

    /// For pages that other sites show in a frame. The cookies become `Partitioned`, so they work
    /// where third-party cookies are blocked, and each embedding site has its own.
    ///
    /// `SameSite` then defaults to `None`, so defend against request forgery yourself. The names
    /// change, so adding or removing this setting signs everyone out.
    ///
    /// Chromium keeps 10,240 bytes for each partition, so the browser budget is then 9,600 at most.
    pub fn partitioned(mut self) -> Self {
        self.scope.partitioned = true;
        self.budget = self.budget.partitioned();
        self
    }

    /// The most bytes of `Set-Cookie` that all stores together add to one response.
    ///
    /// A response that signs in or out, or converts a session, may take 300 more. The default, 3,500, suits stock nginx.
    /// Raise the proxy's limit before you raise this.
    pub fn response_budget(mut self, bytes: usize) -> Self {
        self.budget.response = bytes;
        self
    }

    /// The most bytes that all stores together add to the browser's `Cookie` header.
    ///
    /// A session's smallest cookies come on top, by about 300 bytes. The default, 7,000, suits
    /// stock nginx. Raise the proxy's limit before you raise this.
    pub fn browser_budget(mut self, bytes: usize) -> Self {
        self.budget.browser = bytes;
        self
    }

    /// Says where browsers see this application, so that [the way back](super::ReturnTo) leads there.
    ///
    /// Give a path such as `/shop` if a proxy strips that prefix. Give a URL such as
    /// `https://shop.example.org` if the sign-in page is on another host.
    pub fn served_at(mut self, address: &str) -> Self {
        self.ways.served_at = address.trim_end_matches('/').into();
        self
    }

    /// Where a [`ReturnTo`](super::ReturnTo) leads if there is no way back, or none that is safe. It is a path as
    /// browsers see it, or a URL. The default is the application's root.
    pub fn return_by_default(mut self, address: &str) -> Self {
        self.ways.home = Some(address.into());
        self
    }

    /// Lets a [`ReturnTo`](super::ReturnTo) lead to `origin`, such as `https://app.example.org`. Call it for each
    /// origin, up to 64 times.
    pub fn allow_return_to(mut self, origin: &str) -> Self {
        self.ways.origins.push(origin.trim_end_matches('/').into());
        self
    }

    /// Checks the settings, and refuses any that would make a browser drop the cookies.
    pub fn build(mut self) -> Result<ClientLayer> {
        if let Some(sessions) = &self.sessions {
            let sessions = sessions.settings().clone();
            self.require(StoreConfig::session(SESSION_STORE).lifetime(sessions.check()?))?;
            let store = self.stores.iter().find(|it| it.name == SESSION_STORE && it.persistent);
            sessions.warn(store.map(|store| store.lifetime));
        }
        if let Some(consents) = &self.consents {
            self.require(StoreConfig::persistent(CONSENT_STORE, consents.checked_lifetime()?))?;
        }
        let Self { sealer, stores, scope, budget, sessions, consents, binder, ways } = self;
        let sessions = sessions.map(|sessions| sessions.settings().clone());
        scope.check()?;
        ways.check()?;
        if !(1..=MAX_STORES).contains(&stores.len()) {
            return Err(Error::Config(format!("a layer needs 1 to {MAX_STORES} stores")));
        }
        let mut checked: Vec<Arc<StoreSettings>> = Vec::new();
        for store in stores {
            if checked.iter().any(|earlier| earlier.name == store.name) {
                return Err(Error::Config(format!("store `{}` is added twice", store.name)));
            }
            checked.push(Arc::new(store.check(&sealer, &scope, sessions.as_deref())?));
        }
        let local = checked.iter().filter(|store| store.is_local);
        let ties = local.map(|store| Tie::bytes(&Address::new(&store.spec, None)));
        let reserved = checked.iter().filter_map(|store| Some(store.session.as_ref()?.reserved));
        let budget = budget.less_ties(ties.sum(), reserved.sum())?;
        let cookies: Vec<_> = checked.iter().flat_map(|store| store.cookies()).collect();
        let host_only = cookies.iter().filter_map(|cookie| cookie.spec.host_only()).collect();
        let layout = Arc::new(Layout { budget, cookies, host_only });
        Ok(ClientLayer(Arc::new(Config {
            sealer,
            stores: checked,
            layout,
            sessions,
            consents,
            binder,
            ways,
            next_hint: Default::default(),
        })))
    }

    /// Adds `needed`, unless a store of that name is there and lasts as long.
    fn require(&mut self, needed: StoreConfig) -> Result<()> {
        match self.stores.iter().find(|store| store.name == needed.name) {
            None => self.stores.push(needed),
            Some(store) if store.lifetime >= needed.lifetime => {}
            Some(StoreConfig { name, .. }) => {
                return Err(Error::Config(format!(
                    "store `{name}` would end before what it holds; give it a lifetime of {:?}",
                    needed.lifetime
                )));
            }
        }
        Ok(())
    }
}
