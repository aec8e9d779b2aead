//! Sessions: their settings, and what can be done to them from outside a request.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::backing::Backing;
use super::current::{Current, Viewer};
use super::device_list::DeviceList;
use super::events::{Cause, EventKind, SessionEvent};
use super::handle::Session;
use super::home::Home;
use super::info::{Device, SessionInfo};
use super::lists::Lists;
use super::loading::Account;
use super::model::Claim;
use super::moves;
use super::policy::WhenFull;
use super::record_home::RecordHome;
use super::server::{CacheLimits, Server};
use super::settings::Settings;
use super::turn::Renewal;
use crate::clock::LONGEST_COOKIE;
use crate::error::BoxError;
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
pub struct Sessions(Arc<Settings>);

impl Sessions {
    /// Sessions in the browser that end after 30 idle minutes, or 12 hours in all.
    pub fn new() -> Self {
        Self(Arc::new(Settings::new()))
    }

    /// Keeps sessions in `store`. The browser then holds only a sealed id.
    pub fn on_server(mut self, store: impl ServerStorage + 'static) -> Self {
        let settings = self.settings_mut();
        settings.backing = Backing::Server(Server::new(Arc::new(store), settings.cache));
        settings.policy.lists_devices = true;
        self
    }

    /// Keeps copies of [sessions on a server](Self::on_server) in this process, so that most reads
    /// make no round trip. It holds 64 KiB to 2 GiB, and each copy for up to 5 minutes.
    ///
    /// A browser reads its own writes on any node, and a sign-out holds everywhere within 2 seconds.
    /// A write whose response never reached the browser may take `max_age` to show on other nodes.
    pub fn cache(mut self, max_bytes: usize, max_age: Duration) -> Self {
        let settings = self.settings_mut();
        settings.cache = Some(CacheLimits { bytes: max_bytes, age: max_age });
        if let Backing::Server(server) = &mut settings.backing {
            *server = Server::new(server.store.clone(), settings.cache);
        }
        self
    }

    /// Checks every session against `list`, and records sign-outs there.
    pub fn revocations(mut self, list: Revocations) -> Self {
        self.settings_mut().lists = Lists::of(list);
        self
    }

    /// How long a session lasts without a request. It is renewed once a tenth of this has passed,
    /// so it may end that much earlier.
    ///
    /// A lower timeout applies at once to sessions that began under a higher one.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.settings_mut().policy.idle = timeout;
        self
    }

    /// How long a session lasts from its start or last sign-in, however active it is.
    pub fn absolute_timeout(mut self, timeout: Duration) -> Self {
        self.settings_mut().policy.absolute = timeout;
        self
    }

    /// Lets a sign-in [be remembered](super::SignIn::remember). Such a session has cookies that
    /// outlast the browser's closing, and `lifetime` takes the place of both of its timeouts.
    pub fn remember_for(mut self, lifetime: Duration) -> Self {
        self.settings_mut().policy.remember_for = Some(lifetime);
        self
    }

    /// Ends a remembered session sooner if it has no request for this long.
    pub fn remembered_idle_timeout(mut self, timeout: Duration) -> Self {
        self.settings_mut().policy.remembered_idle = Some(timeout);
        self
    }

    /// How long a sign-in [waits for its second step](Session::begin_sign_in): from 1 second to
    /// 1 hour. The default is 5 minutes. Of nested layers, the outermost decides.
    pub fn pending_timeout(mut self, timeout: Duration) -> Self {
        self.settings_mut().policy.pending = timeout;
        self
    }

    /// Keeps a list of each user's sessions in `store`, for [`Session::devices`]. It needs
    /// [`revocations`](Self::revocations). Sessions on a server have such a list anyway.
    ///
    /// Only signing in, signing out and renewal touch the store. A user's list has up to 100
    /// sessions. Further ones work, and join it when there is room.
    pub fn list_devices(mut self, store: impl ServerStorage + 'static) -> Self {
        let settings = self.settings_mut();
        settings.devices = Some(Arc::new(store));
        settings.policy.lists_devices = true;
        self
    }

    /// Allows each user 1 to 100 sessions at a time, on all nodes together. Sessions in cookies need
    /// [`list_devices`](Self::list_devices).
    pub fn limit(mut self, sessions: usize, when_full: WhenFull) -> Self {
        self.settings_mut().policy.limit = Some((sessions, when_full));
        self
    }

    /// Lets each user sign in `most` times within `period`, on all nodes together. Further sign-ins
    /// and reauthentications fail with [`Error::Locked`], which is a 429, until `period` has passed.
    ///
    /// Every node keeps an entry for each session that is ended early, so set this to keep one client
    /// from filling the [revocation list](Self::revocations). A sign-out is never refused. It costs a
    /// sign-in two round trips.
    ///
    /// [`Session::sign_out_others`] has an allowance of the same size, since it makes a new id. Past
    /// that it ends all of the user's sessions, its own too, and fails with the same error.
    pub fn limit_sign_ins(mut self, most: u32, period: Duration) -> Self {
        self.settings_mut().policy.sign_ins = Some((most, period));
        self
    }

    /// How long a call that ends sessions may take, a sign-in included. The default is 30 seconds.
    ///
    /// It then fails with [`Error::Unavailable`]. It may have taken effect, and can be repeated.
    pub fn ending_timeout(mut self, timeout: Duration) -> Self {
        self.settings_mut().policy.ending_timeout = timeout;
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
    pub fn check_account<F>(self, credential: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Option<String>, BoxError>>,
        F: Send + 'static,
    {
        self.ask_with(credential, |credential| Account { credential, values: Vec::new() })
    }

    /// [`check_account`](Self::check_account) that also keeps what it has read. `load` returns the
    /// application's own form of the account beside the credential, and handlers and guards get that
    /// from [`Session::account`]. Of the two settings, the later counts.
    ///
    /// ```
    /// struct User { password_hash: String, is_admin: bool }
    ///
    /// # async fn find_user(_: &str) -> std::io::Result<Option<User>> { Ok(None) }
    /// let sessions = sealstore::state::Sessions::new().load_account(|id| async move {
    ///     Ok(find_user(&id).await?.map(|user| (user.password_hash.clone(), user)))
    /// });
    /// ```
    pub fn load_account<T, F>(self, load: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        T: Send + Sync + 'static,
        F: Future<Output = Result<Option<(String, T)>, BoxError>> + Send + 'static,
    {
        self.ask_with(load, |(credential, own)| Account { credential, values: vec![Arc::new(own)] })
    }

    fn ask_with<T: 'static, F>(
        mut self,
        ask: impl Fn(String) -> F + Send + Sync + 'static,
        to_account: fn(T) -> Account,
    ) -> Self
    where
        F: Future<Output = Result<Option<T>, BoxError>> + Send + 'static,
    {
        self.settings_mut().account = Some(Arc::new(move |user| {
            let answer = ask(user);
            let failed = |error| Error::Unavailable(format!("cannot check an account: {error}"));
            Box::pin(async move { Ok(answer.await.map_err(failed)?.map(to_account)) })
        }));
        self
    }

    /// Calls `callback` on this node for each sign-in, sign-out, ending and refusal that it makes.
    ///
    /// The request waits for it, so hand slow work to a channel or a task. It cannot stop what has
    /// happened, and a panic in it is only logged. With or without it, each event also goes to the
    /// `tracing` target `sealstore::events` and the counter `sealstore_session_events_total`.
    ///
    /// ```
    /// use sealstore::state::{EventKind, Sessions};
    ///
    /// let (to_mailer, _mails) = tokio::sync::mpsc::channel(1024);
    /// let sessions = Sessions::new().on_event(move |event| {
    ///     if event.kind == EventKind::SignedIn {
    ///         _ = to_mailer.try_send(event.clone());
    ///     }
    /// });
    /// ```
    pub fn on_event(mut self, callback: impl Fn(&SessionEvent) + Send + Sync + 'static) -> Self {
        self.settings_mut().events.set_callback(Arc::new(callback));
        self
    }

    /// The session of the browser whose store this is. The axum extractor calls this.
    ///
    /// A session that began with one `binding`, such as a client address, is absent under another.
    ///
    /// The `session` store of a layer that has sessions gives the same session as the extractor,
    /// and these settings can only add to that layer's checks.
    /// Any other store, also a wrapper around that one, keeps a session of its own as one record.
    /// A late response can undo a sign-in or a sign-out there.
    pub async fn load(
        &self,
        browser: impl StorageService + 'static,
        binding: Option<&str>,
    ) -> Result<Session> {
        self.0.check()?;
        let shared = browser.insight().session.and_then(|session| session.downcast().ok());
        let current: Arc<Current> = shared.unwrap_or_else(|| {
            Arc::new(Current::new(Home::Record(RecordHome::new(browser)), None))
        });
        let settings = match &current.layer {
            Some(layer) => self.0.within(layer)?,
            None => self.0.clone(),
        };
        let viewer = Viewer { settings, binding: current.bind(binding) };
        Session::load(current, viewer, Renewal::IfDue).await
    }

    /// The live sessions of any user, for an administrator. See [`Session::devices`].
    ///
    /// For an account that [is disabled](Self::check_account), these are the sessions that may come
    /// back if it is enabled again.
    pub async fn devices(&self, user: &str) -> Result<Vec<Device>> {
        let credential = match self.0.credential(user).await {
            Err(Error::NotSignedIn) => None,
            credential => credential?,
        };
        DeviceList::required(&self.0, user, credential.as_deref())?.devices(None).await
    }

    /// Ends the session with this id.
    ///
    /// If the session has taken a new id within the last minute, that ends too.
    pub async fn revoke_session(&self, id: &str) -> Result<()> {
        let revoking = async {
            self.revoke_id(id).await?;
            for successor in moves::recent_ids(&self.0, id).await? {
                self.revoke_id(&successor).await?;
            }
            Ok(())
        };
        self.0.in_time(revoking).await?;
        self.report_ended(None, Some(id));
        Ok(())
    }

    async fn revoke_id(&self, id: &str) -> Result<()> {
        let Settings { backing, lists, .. } = &*self.0;
        let Some(store) = self.0.shared_store() else { return self.list().map(drop) };
        let now = store.now();
        // No timeout may be longer than a browser keeps a cookie.
        let ends = now + LONGEST_COOKIE;
        let claim = Claim { id: id.into(), ends, place: backing.place(), is_anonymous: false };
        backing.end(lists, &claim, now).await
    }

    /// Ends all of a user's sessions and pending sign-ins so far, whatever timeouts they have.
    ///
    /// It needs a revocation list, or sessions on a server whose store does not evict.
    pub async fn revoke_user(&self, user: &str) -> Result<()> {
        self.0.check_can_end_all()?;
        match self.0.lists.main() {
            Some(list) => self.0.in_time(list.add_sweeping(Target::user(user))).await?,
            None => self.0.in_time(DeviceList::required(&self.0, user, None)?.clear()).await?,
        }
        self.report_ended(Some(user), None);
        Ok(())
    }

    /// [`revoke_user`](Self::revoke_user), and also deletes the user's sessions and the labels of
    /// their devices from the server store. After an error, call it again.
    ///
    /// A session on a server that their list of devices does not hold has ended too, but its record
    /// stays until its idle timeout.
    pub async fn erase_user(&self, user: &str) -> Result<()> {
        let erasing = async {
            self.revoke_user(user).await?;
            match DeviceList::of(&self.0, user, None) {
                // With no list, revoking has done this.
                Some(devices) if self.0.lists.main().is_some() => devices.clear().await,
                _ => Ok(()),
            }
        };
        self.0.in_time(erasing).await
    }

    /// Ends everyone's sessions so far. It needs a revocation list.
    pub async fn revoke_all(&self) -> Result<()> {
        self.0.in_time(self.list()?.add_sweeping(Target::everyone())).await?;
        self.report_ended(None, None);
        Ok(())
    }

    fn report_ended(&self, user: Option<&str>, session: Option<&str>) {
        let kind = EventKind::Ended(Cause::Administrator);
        self.0.events.report(SessionEvent::new(kind, user, session));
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
        let server = self.0.backing.server().ok_or_else(unsupported)?;
        let mut valid = Vec::new();
        for found in server.by_service(service, session_id).await? {
            if self.0.is_alive(&found, server.store.now()).await? {
                valid.push(SessionInfo(found));
            }
        }
        Ok(valid)
    }

    pub(crate) fn settings(&self) -> &Arc<Settings> {
        &self.0
    }

    pub(super) fn settings_mut(&mut self) -> &mut Settings {
        let settings = Arc::make_mut(&mut self.0);
        settings.admissions = Arc::default();
        settings
    }

    fn list(&self) -> Result<&Revocations> {
        let unsupported = || Error::Unsupported("this needs `Sessions::revocations`".into());
        self.0.lists.main().ok_or_else(unsupported)
    }
}

impl Default for Sessions {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Sessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
