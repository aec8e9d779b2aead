//! Settings, checked once at start-up.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use super::ways::Ways;
use crate::app::in_browser;
use crate::clock::{DAY, LONGEST_COOKIE, MINUTE};
use crate::cookies::budget::MAX_PAYLOAD;
use crate::cookies::request::SameSite;
use crate::cookies::{Address, CookieSpec, Layout, SESSION_STORE, Scope};
use crate::encoding::check_label;
use crate::seal::Purpose;
use crate::session::Settings;
use crate::session::cookies::{Names, label};
use crate::state::Consents;
use crate::{Error, Result, Sealer, ServerStorage};

pub(super) const CONSENT_STORE: &str = "consent";

/// One named store in the browser.
#[derive(Clone, Debug)]
#[must_use]
pub struct StoreConfig {
    pub(super) name: String,
    pub(super) persistent: bool,
    pub(super) lifetime: Duration,
    compress: bool,
    same_site: Option<SameSite>,
    pub(super) local: bool,
    reseal: bool,
    tied: bool,
    overflow: Option<Overflow>,
}

/// The server to which a store overflows.
#[derive(Clone)]
struct Overflow(Arc<dyn ServerStorage>);

impl fmt::Debug for Overflow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.capabilities().fmt(f)
    }
}

impl StoreConfig {
    /// A store that ends with the browser session, or a day after its last write.
    ///
    /// `name` is 1 to 128 ASCII letters, digits, `-` or `_`, and becomes the cookie's name.
    pub fn session(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            persistent: false,
            lifetime: DAY,
            compress: false,
            same_site: None,
            local: false,
            reseal: false,
            tied: false,
            overflow: None,
        }
    }

    /// A store that outlasts the browser session, and ends `lifetime` after its last write.
    pub fn persistent(name: impl Into<String>, lifetime: Duration) -> Self {
        Self { persistent: true, lifetime, ..Self::session(name) }
    }

    /// How long the store lasts after its last write: from 1 second to 400 days.
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = lifetime;
        self
    }

    /// Compresses the store. Length then leaks content, so leave this off where a secret and text
    /// that an attacker chooses share the store.
    pub fn compress(mut self) -> Self {
        self.compress = true;
        self
    }

    /// Sets the cookie's `SameSite` attribute.
    pub fn same_site(mut self, same_site: SameSite) -> Self {
        self.same_site = Some(same_site);
        self
    }

    /// Moves the sealed store to `server` while it passes the cookie budget, up to 1 MiB. The
    /// cookie then holds a sealed pointer.
    pub fn overflow(mut self, server: impl ServerStorage + 'static) -> Self {
        self.overflow = Some(Overflow(Arc::new(server)));
        self
    }

    /// Makes the store read as empty for anyone but the user who was signed in when it was written.
    /// It needs [sessions](super::ClientLayerBuilder::sessions).
    ///
    /// A browser holds one user's records at a time, so another user's write replaces them. Visitors
    /// who are not signed in count as one user. What was written before the store was tied reads
    /// as empty. Removing this setting shows the last user's records to anyone at that browser.
    pub fn tied_to_user(mut self) -> Self {
        self.tied = true;
        self
    }

    /// Seals the store under the active key when it is read under a replaced one, so that the old
    /// key can be revoked sooner. Otherwise that happens at its next write.
    ///
    /// A slow read can then undo a parallel write. The `session` store refuses it for that reason.
    pub fn reseal_on_read(mut self) -> Self {
        self.reseal = true;
        self
    }

    pub(super) fn check(
        self,
        sealer: &Sealer,
        scope: &Scope,
        sessions: Option<&Settings>,
    ) -> Result<StoreSettings> {
        let has_sessions = sessions.is_some();
        let usual = if scope.partitioned { SameSite::None } else { SameSite::Lax };
        let same_site = self.same_site.unwrap_or(usual);
        check_label("a store's name", &self.name, 128)?;
        let refuse = |why: &str| Err(Error::Config(format!("store `{}`: {why}", self.name)));
        if self.name.starts_with("__") {
            return refuse("browsers give `__` prefixes a meaning; the right one is added for you");
        }
        if !(Duration::from_secs(1)..=LONGEST_COOKIE).contains(&self.lifetime) {
            return refuse("its lifetime must be from 1 second to 400 days");
        }
        if same_site == SameSite::None && !scope.secure {
            return refuse("browsers drop a `SameSite=None` cookie over plain HTTP");
        }
        if self.local && self.overflow.is_some() {
            return refuse("it can be in local storage or overflow to a server, but not both");
        }
        let holds_sessions = has_sessions && self.name == SESSION_STORE;
        if self.tied && (!has_sessions || holds_sessions) {
            return refuse("`tied_to_user` is for the other stores of a layer that has `sessions`");
        }
        if self.reseal && holds_sessions {
            return refuse("with `reseal_on_read`, a slow read could bring back an earlier user");
        }
        let sessions = sessions.filter(|_| holds_sessions);
        if self.local && sessions.is_some_and(Settings::remembers) {
            return refuse("`remember_for` needs sessions in cookies, and not in local storage");
        }
        if sessions.is_some_and(Settings::binds_devices)
            && (self.local || scope.partitioned || scope.domain.is_some())
        {
            return refuse(
                "`bind_devices` does not go with local storage, `partitioned` or `share_with_subdomains`",
            );
        }
        let name = [scope.prefix(), &in_browser(sealer.app(), &self.name)].concat();
        let purpose = Purpose::new(&label(&name), self.lifetime)?;
        let spec = CookieSpec {
            purpose: purpose.compress_if(self.compress).max_len(MAX_PAYLOAD),
            lasting: None,
            store: name.clone(),
            name,
            tagged: false,
            uncounted: 0,
            attributes: scope.attributes(same_site),
            domain: scope.bare_domain().map(Into::into),
            same_site,
            persistent: self.persistent,
            lifetime: self.lifetime,
            sealer: sealer.clone(),
            reseal: self.reseal,
            grace: MINUTE,
            overflow: self.overflow.map(|Overflow(server)| server),
        };
        let names = |sessions: &Settings| sessions.names(&spec, scope.attributes(SameSite::None));
        let session = sessions.filter(|_| !self.local).map(names);
        Ok(StoreSettings {
            name: self.name,
            session: session.transpose()?.map(Arc::new),
            spec: Arc::new(spec),
            is_local: self.local,
            is_tied: self.tied,
        })
    }
}

/// A layer's settings.
#[derive(Debug)]
pub(super) struct Config {
    pub(super) sealer: Sealer,
    pub(super) stores: Vec<Arc<StoreSettings>>,
    pub(super) layout: Arc<Layout>,
    pub(super) sessions: Option<Arc<Settings>>,
    pub(super) consents: Option<Consents>,
    pub(super) binder: Option<Binder>,
    pub(super) ways: Ways,
    /// When the log may next be told of a cross-site request, in milliseconds.
    pub(super) next_hint: AtomicU64,
}

impl Config {
    pub(super) fn store(&self, name: &str) -> Option<&Arc<StoreSettings>> {
        self.stores.iter().find(|store| store.name == name)
    }
}

#[derive(Debug)]
pub(super) struct StoreSettings {
    pub(super) name: String,
    pub(super) spec: Arc<CookieSpec>,
    /// For the store in which sessions have cookies of their own.
    pub(super) session: Option<Arc<Names>>,
    pub(super) is_local: bool,
    pub(super) is_tied: bool,
}

impl StoreSettings {
    /// One for each kind of cookie that it may write.
    pub(super) fn cookies(&self) -> Vec<Address> {
        let specs = self.session.as_ref().map_or_else(|| vec![&self.spec], |it| it.all().to_vec());
        specs.into_iter().map(|spec| Address::new(spec, None)).collect()
    }
}

/// Gives the value of a request to which its session is bound.
pub(super) struct Binder(pub(super) Box<BindingOf>);

type BindingOf = dyn Fn(&http::request::Parts) -> Option<String> + Send + Sync;

impl fmt::Debug for Binder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Binder")
    }
}
