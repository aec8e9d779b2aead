//! Sessions: their settings, and what can be done to them from outside a request.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::cache::Limits;
use super::current::{Current, Look, Viewer};
use super::handle::{Session, roster};
use super::info::{Device, SessionInfo};
use super::roster::MAX_LISTED;
use super::rules::{Rules, WhenFull};
use super::server::Server;
use super::together::Together;
use crate::clock::{DAY, HOUR, MINUTE, SECOND};
use crate::encoding::digest_key;
use crate::error::BoxError;
use crate::state::check_lifetime;
use crate::state::revocation::{Revocations, Target};
use crate::{Error, Result, ServerStorage, StorageExt, StorageService};

/// How sessions are kept: in the browser, unless [`on_server`](Self::on_server) says otherwise.
///
/// Give this to [`ClientLayerBuilder::sessions`](crate::web::ClientLayerBuilder::sessions), and
/// handlers can extract a [`Session`]. A copy of a session's cookie goes on working after a
/// sign-out unless there is a [revocation list](Self::revocations) or the session is on the server.
///
/// ```
/// use std::time::Duration;
/// use sealstore::backend::MemoryStore;
/// use sealstore::state::{Revocations, Sessions};
///
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// # let browser = sealstore::testing::TestBrowser::new()?.store("session")?;
/// let revocations = Revocations::builder(MemoryStore::new()?).start().await?;
/// let sessions = Sessions::new().revocations(revocations);
///
/// let mut session = sessions.load(browser, None).await?; // or the axum extractor
/// session.sign_in("alice").await?;
/// session.add_authentication("password", Duration::from_secs(3600)).await?;
/// session.insert("cart", &["tea"]).await?;
/// assert_eq!(session.user(), Some("alice"));
/// session.sign_out().await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Sessions(Arc<Rules>);

impl Sessions {
    /// Sessions in the browser that end after 30 idle minutes, or 12 hours in all.
    pub fn new() -> Self {
        Self(Arc::new(Rules {
            server: None,
            cache: None,
            revocations: None,
            idle: MINUTE * 30,
            absolute: HOUR * 12,
            remember_for: None,
            remembered_idle: None,
            devices: None,
            limit: None,
            account: None,
            proof_lifetime: None,
        }))
    }

    /// Keeps sessions in `store`. The browser then holds only a sealed id.
    pub fn on_server(mut self, store: impl ServerStorage + 'static) -> Self {
        let rules = self.rules_mut();
        rules.server = Some(Server::new(Arc::new(store), rules.cache));
        self
    }

    /// Keeps copies of [sessions on a server](Self::on_server) in this process, so that most reads
    /// make no round trip. It holds 64 KiB to 2 GiB, and each copy for up to 5 minutes.
    ///
    /// A browser reads its own writes on any node, and a sign-out holds everywhere within 2 seconds.
    /// A write whose response never reached the browser may take `max_age` to show on other nodes.
    pub fn cache(mut self, max_bytes: usize, max_age: Duration) -> Self {
        let rules = self.rules_mut();
        rules.cache = Some(Limits { bytes: max_bytes, age: max_age });
        rules.server = rules.server.take().map(|old| Server::new(old.store, rules.cache));
        self
    }

    /// Checks every session against `list`, and records sign-outs there.
    pub fn revocations(mut self, list: Revocations) -> Self {
        self.rules_mut().revocations = Some(list);
        self
    }

    /// How long a session lasts without a request. It is renewed once a tenth of this has passed,
    /// so it may end that much earlier.
    ///
    /// A lower timeout applies at once to sessions that began under a higher one.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.rules_mut().idle = timeout;
        self
    }

    /// How long a session lasts from its start or last sign-in, however active it is.
    pub fn absolute_timeout(mut self, timeout: Duration) -> Self {
        self.rules_mut().absolute = timeout;
        self
    }

    /// Lets a sign-in [be remembered](super::SignIn::remember). Such a session has cookies that
    /// outlast the browser's closing, and `lifetime` takes the place of both of its timeouts.
    pub fn remember_for(mut self, lifetime: Duration) -> Self {
        self.rules_mut().remember_for = Some(lifetime);
        self
    }

    /// Ends a remembered session sooner if it has no request for this long.
    pub fn remembered_idle_timeout(mut self, timeout: Duration) -> Self {
        self.rules_mut().remembered_idle = Some(timeout);
        self
    }

    /// Keeps a list of each user's sessions in `store`, for [`Session::devices`]. It needs
    /// [`revocations`](Self::revocations). Sessions on a server have such a list anyway.
    ///
    /// Only signing in, signing out and renewal touch the store. A user's list has up to 100
    /// sessions. Further ones work, and join it when there is room.
    pub fn list_devices(mut self, store: impl ServerStorage + 'static) -> Self {
        self.rules_mut().devices = Some(Arc::new(store));
        self
    }

    /// Allows each user 1 to 100 sessions at a time, on all nodes together. Sessions in cookies need
    /// [`list_devices`](Self::list_devices).
    pub fn limit(mut self, sessions: usize, when_full: WhenFull) -> Self {
        self.rules_mut().limit = Some((sessions, when_full));
        self
    }

    /// Asks the application about the signed-in user, once in each request that reads the session.
    ///
    /// `credential` returns `None` for an account that is disabled or gone. Otherwise it returns
    /// text that changes with the password, such as its hash. A session that began with other text
    /// is not signed in, nor is one from before this setting. An error counts as an outage.
    ///
    /// ```
    /// # async fn password_hash(_: &str) -> std::io::Result<Option<String>> { Ok(None) }
    /// let sessions = sealstore::state::Sessions::new()
    ///     .check_account(|user| async move { Ok(password_hash(&user).await?) });
    /// ```
    pub fn check_account<F>(
        mut self,
        credential: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Option<String>, BoxError>>,
        F: Send + 'static,
    {
        self.rules_mut().account = Some(Arc::new(move |user| {
            let answer = credential(user);
            let failed = |error| Error::Unavailable(format!("cannot check an account: {error}"));
            Box::pin(async move { answer.await.map_err(failed) })
        }));
        self
    }

    /// The session of the browser whose store this is. The axum extractor calls this.
    ///
    /// A session that began with one `binding`, such as a client address, is absent under another.
    ///
    /// The `session` store of a layer that has sessions gives the same session as the extractor.
    /// Any other store, also a wrapper around that one, keeps a session of its own as one record.
    /// A late response can undo a sign-in or a sign-out there.
    pub async fn load(
        &self,
        browser: impl StorageService + 'static,
        binding: Option<&str>,
    ) -> Result<Session> {
        self.lifetime()?;
        let shared = browser.insight().session.and_then(|session| session.downcast().ok());
        let current = shared.unwrap_or_else(|| Arc::new(Current::new(Together(Box::new(browser)))));
        self.open(current, binding, Look::Active).await
    }

    /// [`load`](Self::load), with timeouts that have been checked.
    pub(crate) fn open(
        &self,
        current: Arc<Current>,
        binding: Option<&str>,
        look: Look,
    ) -> impl Future<Output = Result<Session>> + use<> {
        let binding = binding.map(|binding| Arc::from(digest_key([binding])));
        current.set_binding(binding.clone());
        Session::load(current, Viewer { rules: self.0.clone(), binding }, look)
    }

    /// Says what the request is bound to, for [`user`](Self::user).
    pub(crate) fn bind(current: &Current, binding: Option<&str>) {
        current.set_binding(binding.map(|binding| Arc::from(digest_key([binding]))));
    }

    /// Who is signed in at this moment of a request. It fails if the browser withheld that.
    pub(crate) async fn user(&self, current: &Current) -> Result<Option<Arc<str>>> {
        let viewer = Viewer { rules: self.0.clone(), binding: current.binding().flatten() };
        current.lock().await.user(&viewer).await
    }

    /// The live sessions of any user, for an administrator. See [`Session::devices`].
    pub async fn devices(&self, user: &str) -> Result<Vec<Device>> {
        let credential = match &self.0.account {
            Some(ask) => match ask(user.into()).await? {
                None => return Ok(Vec::new()),
                credential => credential,
            },
            None => None,
        };
        roster(&self.0, user, credential.as_deref())?.devices(None).await
    }

    /// Ends the session with this id.
    pub async fn revoke_session(&self, id: &str) -> Result<()> {
        match &self.0.server {
            Some(server) => server.delete(id).await,
            None => {
                let list = self.list()?;
                list.add(Target::session(id), list.end_of_any_session()).await
            }
        }
    }

    /// Ends all of a user's sessions so far, whatever timeouts they have. It needs a revocation list.
    pub async fn revoke_user(&self, user: &str) -> Result<()> {
        self.list()?.add_sweeping(Target::user(user)).await
    }

    /// Ends everyone's sessions so far. It needs a revocation list.
    pub async fn revoke_all(&self) -> Result<()> {
        self.list()?.add_sweeping(Target::everyone()).await
    }

    /// The live sessions that `service` knows by `session_id`, for a logout that it starts.
    ///
    /// It needs sessions on the server.
    pub async fn find_by_service(
        &self,
        service: &str,
        session_id: &str,
    ) -> Result<Vec<SessionInfo>> {
        let unsupported =
            || Error::Unsupported("finding a session needs `Sessions::on_server`".into());
        let server = self.0.server.as_ref().ok_or_else(unsupported)?;
        let mut valid = Vec::new();
        for found in server.by_service(service, session_id).await? {
            if self.0.is_valid(&found.fields, found.activity, server.store.now()).await? {
                valid.push(SessionInfo(found.fields));
            }
        }
        Ok(valid)
    }

    /// Checks the settings, and returns the longest that an ordinary session lasts.
    pub(crate) fn lifetime(&self) -> Result<Duration> {
        let rules = &*self.0;
        let refuse = |why: &str| Err(Error::Config(why.into()));
        for timeout in [rules.remember_for, rules.remembered_idle].into_iter().flatten() {
            check_lifetime("a remembered session's timeout", timeout)?;
        }
        if rules.remembered_idle.is_some() && rules.remember_for.is_none() {
            return refuse("`remembered_idle_timeout` needs `remember_for`");
        }
        if let Some(lifetime) = rules.proof_lifetime {
            rules.marks()?;
            if !(SECOND..=DAY).contains(&lifetime) {
                return refuse("a device's proof must last from 1 second to 1 day");
            }
        }
        rules.cache.map_or(Ok(()), Limits::check)?;
        if rules.cache.is_some() && !rules.is_on_server() {
            return refuse(
                "`cache` needs `on_server`; sessions in cookies make no round trip anyway",
            );
        }
        if rules.devices.is_some() && !rules.can_end() {
            return refuse("`list_devices` needs `revocations`, or no device could be signed out");
        }
        if let Some((limit, _)) = rules.limit {
            if !(1..=MAX_LISTED).contains(&limit) {
                return refuse("the limit on a user's sessions must be from 1 to 100");
            }
            if rules.roster().is_none() {
                return refuse("a limit on a user's sessions needs `list_devices` or `on_server`");
            }
        }
        check_lifetime("the idle timeout", rules.idle)?;
        check_lifetime("the absolute timeout", rules.absolute)
    }

    /// Warns of settings that defeat each other. `persistent` is the lifetime of a `session` store
    /// that outlasts the browser's closing.
    pub(crate) fn warn(&self, persistent: Option<Duration>) {
        let Rules { idle, absolute, remember_for, remembered_idle, .. } = *self.0;
        if idle > absolute {
            tracing::warn!(
                ?idle,
                ?absolute,
                "the absolute timeout ends sessions before the idle timeout can; raise `absolute_timeout`, or use `remember_for`"
            );
        }
        if remember_for.is_some_and(|it| it < absolute)
            || remembered_idle.is_some_and(|it| it < idle)
        {
            tracing::warn!(
                "remembered sessions end sooner than ordinary ones; raise their timeouts"
            );
        }
        if persistent.is_some() && remember_for.is_some() {
            tracing::warn!(
                "the `session` store is persistent, so sessions outlast the browser even without `remember`; use `StoreConfig::session`"
            );
        } else if persistent.is_some_and(|it| it > absolute || (it > DAY && idle < DAY)) {
            tracing::warn!(
                ?idle,
                ?absolute,
                "the timeouts end sessions long before their persistent `session` store does; to keep users signed in, use `remember_for`"
            );
        }
        if self.0.limit.is_some() && self.0.roster().is_some_and(|it| it.capabilities().may_evict) {
            tracing::warn!(
                "the store may evict a user's list of sessions, and the limit then starts afresh"
            );
        }
    }

    pub(crate) fn rules(&self) -> &Rules {
        &self.0
    }

    pub(super) fn rules_mut(&mut self) -> &mut Rules {
        Arc::make_mut(&mut self.0)
    }

    fn list(&self) -> Result<&Revocations> {
        let unsupported = || Error::Unsupported("this needs `Sessions::revocations`".into());
        self.0.revocations.as_ref().ok_or_else(unsupported)
    }
}

impl Default for Sessions {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Sessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sessions")
            .field("on_server", &self.0.server.is_some())
            .field("idle", &self.0.idle)
            .field("absolute", &self.0.absolute)
            .finish_non_exhaustive()
    }
}
