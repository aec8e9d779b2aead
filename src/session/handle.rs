//! The session as a handler uses it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::backing::Refresh;
use super::current::{Current, ProofState, Viewer};
use super::device_list::DeviceList;
use super::info::{Authentication, Device, SessionData, SessionInfo};
use super::model::{Contents, Snapshot};
use super::notes::origin;
use super::settings::Settings;
use super::sign_in::SignIn;
use super::turn::{Renewal, Turn};
use super::watch::Watch;
use crate::encoding::{check_reads_back, to_json};
use crate::state::check_name;
use crate::{Error, Result, Timestamp};

/// The session of the current request. There may be none yet: the first write starts one.
///
/// A request has one session, however often it is extracted. A write applies to that session as it
/// then stands, also after other code in the request has signed in or out. Reads show it as this
/// handle last saw it, until [`reload`](Self::reload).
///
/// Each change is stored at the call. On a server it is merged with what parallel requests have
/// stored, and fails with [`Error::NotFound`] if one of them has ended the session. In the browser,
/// the later of two parallel responses wins. Names of users, fields, methods and services are 1 to
/// 1,024 bytes.
pub struct Session {
    current: Arc<Current>,
    viewer: Viewer,
    info: Option<SessionInfo>,
    /// The origin of the session whose device has proved itself.
    proven: Option<Arc<str>>,
}

impl Session {
    /// The session of a layer's request, under settings that have been checked.
    pub(crate) fn open(
        current: Arc<Current>,
        settings: Arc<Settings>,
        binding: Option<&str>,
        renewal: Renewal,
    ) -> impl Future<Output = Result<Self>> + use<> {
        let viewer = Viewer { settings, binding: current.bind(binding) };
        Self::load(current, viewer, renewal)
    }

    pub(super) async fn load(
        current: Arc<Current>,
        viewer: Viewer,
        renewal: Renewal,
    ) -> Result<Self> {
        let mut turn = Turn::take(&current, &viewer).await;
        let info = turn.load(Refresh::Nothing, renewal).await?.map(SessionInfo);
        let proven = match &turn.state.proof {
            ProofState::Shown(origin) => Some(origin.clone()),
            ProofState::NotSeen | ProofState::Awaited(_) => None,
        };
        drop(turn);
        Ok(Self { current, viewer, info, proven })
    }

    /// Counts the request as activity after a look that did not, unless it has become passive.
    pub(crate) async fn renew_if_due(&self) -> Result<()> {
        self.turn().await.renew_if_due().await
    }

    fn turn(&self) -> impl Future<Output = Turn<'_>> {
        Turn::take(&self.current, &self.viewer)
    }

    fn show(&mut self, session: Option<Snapshot>) {
        self.info = session.map(SessionInfo);
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.current.home.clock().now()
    }

    /// Reads the session again, as middleware does to see what the handler has changed. For a
    /// session on a server, that is a round trip.
    pub async fn reload(&mut self) -> Result<()> {
        let found = self.turn().await.load(Refresh::FromStoreAndAccount, Renewal::IfDue).await?;
        self.show(found);
        Ok(())
    }

    /// The session's id, services and so on, if there is one.
    pub fn info(&self) -> Option<&SessionInfo> {
        self.info.as_ref()
    }

    /// The session's id, if there is one. It alone does not let anyone use the session.
    pub fn id(&self) -> Option<&str> {
        self.info.as_ref().map(SessionInfo::id)
    }

    /// How long the session lasts if no further request comes. To ask without extending it, take
    /// a [`PassiveSession`](crate::web::PassiveSession).
    pub fn time_left(&self) -> Option<Duration> {
        let SessionInfo(session) = self.info.as_ref()?;
        Some(self.viewer.settings.end(session).since(self.now()))
    }

    /// Whether this request has proved that it comes from the device that signed in. That needs
    /// `Sessions::bind_devices`, of the `device-binding` feature, and a browser that supports it.
    pub fn is_device_bound(&self) -> bool {
        let both = self.proven.as_ref().zip(self.info.as_ref());
        both.is_some_and(|(proven, info)| origin(&info.0).is_ok_and(|origin| *origin == **proven))
    }

    /// Who is signed in.
    pub fn user(&self) -> Option<&str> {
        self.info.as_ref()?.user()
    }

    /// Whether anyone is signed in.
    pub fn is_signed_in(&self) -> bool {
        self.user().is_some()
    }

    /// The application's value under `field`.
    ///
    /// It fails with [`Error::Corrupt`] if the value is not a `T`, as after `T` has gained a member
    /// that lacks `#[serde(default)]`.
    pub fn get<T: DeserializeOwned>(&self, field: &str) -> Result<Option<T>> {
        self.info.as_ref().map_or(Ok(None), |info| info.get(field))
    }

    /// The value under `field`, or the default if there is none or it is no longer a `T`.
    ///
    /// Use it for values that can start afresh, such as a cart, and not for those that guard
    /// something.
    pub fn get_or_default<T: DeserializeOwned + Default>(&self, field: &str) -> T {
        or_default(self.get(field))
    }

    /// Stores `value` under `field`. A value that would not read back the same, such as an infinite
    /// float, is refused.
    pub async fn insert<T: Serialize + ?Sized>(&mut self, field: &str, value: &T) -> Result<()> {
        let json =
            to_json(value).inspect_err(|_| self.current.progress.note_failed_write(field))?;
        self.edit(Some(field), |data| data.insert_json(field, &json)).await
    }

    /// Stores and returns what `change` makes of the value under `field`. It runs again if a
    /// parallel request gets in between.
    pub async fn modify<T>(
        &mut self,
        field: &str,
        mut change: impl FnMut(Option<T>) -> T + Send,
    ) -> Result<T>
    where
        T: Serialize + DeserializeOwned,
    {
        self.edit(Some(field), |data| insert_checked(data, field, &change(data.get(field)?)))
            .await?;
        self.get(field)?.ok_or(Error::NotFound)
    }

    /// [`modify`](Self::modify), starting from what [`get_or_default`](Self::get_or_default) gives.
    pub async fn modify_or_default<T>(
        &mut self,
        field: &str,
        mut change: impl FnMut(T) -> T + Send,
    ) -> Result<T>
    where
        T: Serialize + DeserializeOwned + Default,
    {
        self.edit(Some(field), |data| {
            insert_checked(data, field, &change(or_default(data.get(field))))
        })
        .await?;
        self.get(field)?.ok_or(Error::NotFound)
    }

    /// Removes the value under `field`.
    pub async fn remove(&mut self, field: &str) -> Result<()> {
        self.edit(Some(field), |data| {
            data.remove(field);
            Ok(())
        })
        .await
    }

    /// Removes and returns the value under `field`, as for a message that is shown once. If there
    /// is none, nothing is written. On a server, only one of two parallel requests gets it.
    /// A value that is no longer a `T` is removed too, and gives `None`.
    pub async fn take<T: DeserializeOwned + Send>(&mut self, field: &str) -> Result<Option<T>> {
        let has_field = |session: &Snapshot| session.contents.data.get(field).is_some();
        let latest = self.turn().await.known().map(|known| has_field(&known.session));
        if !latest.unwrap_or_else(|| self.info.as_ref().is_some_and(|info| has_field(&info.0))) {
            return Ok(None);
        }
        self.update(|data| {
            let value = or_default(data.get::<T>(field).map(Some));
            data.remove(field);
            Ok(value)
        })
        .await
    }

    /// Changes several fields together, in one round trip to a server. After an error nothing has
    /// changed. `change` runs again if a parallel request gets in between.
    ///
    /// ```
    /// # async fn pay(mut session: sealstore::state::Session) -> sealstore::Result<()> {
    /// let orders = session.update(|data| {
    ///     let orders = data.get("orders")?.unwrap_or(0) + 1;
    ///     data.insert("orders", &orders)?;
    ///     data.remove("cart");
    ///     Ok(orders)
    /// });
    /// println!("order number {}", orders.await?);
    /// # Ok(()) }
    /// ```
    pub async fn update<T: Send>(
        &mut self,
        mut change: impl FnMut(&mut SessionData) -> Result<T> + Send,
    ) -> Result<T> {
        let mut last = None;
        self.edit(None, |data| change(data).map(|outcome| last = Some(outcome))).await?;
        last.ok_or(Error::NotFound)
    }

    /// Signs `user` in, under a new id and with fresh timeouts.
    ///
    /// The same user keeps everything, an anonymous session keeps its data, and another
    /// user's keeps nothing. The earlier session is ended as by a sign-out. One that the
    /// browser withheld from a cross-site request is replaced, but copies of it live on.
    ///
    /// If the call fails or is cancelled, nobody new is signed in. The browser keeps its earlier
    /// session, which may have ended. If any write to the session fails after this call, a response
    /// with an error status takes the sign-in back. So nobody gets a session that lacks a field
    /// such as "second factor pending".
    #[doc(alias("login", "cycle_id", "renew"))]
    pub async fn sign_in(&mut self, user: &str) -> Result<()> {
        self.sign_in_with(SignIn::new(user)).await
    }

    /// [`sign_in`](Self::sign_in) with options.
    ///
    /// ```
    /// # use sealstore::state::{Session, SignIn};
    /// # async fn log_in(mut session: Session, ticked: bool) -> sealstore::Result<()> {
    /// session.sign_in_with(SignIn::new("alice").method("password").remember(ticked)).await
    /// # }
    /// ```
    pub async fn sign_in_with(&mut self, sign_in: SignIn<'_>) -> Result<()> {
        let found = Box::pin(self.turn().await.sign_in(sign_in)).await?;
        self.show(Some(found));
        Ok(())
    }

    /// Records that the signed-in user has just authenticated by `method` again. It signs them in
    /// anew, and keeps the data, the label and whether they are remembered.
    ///
    /// It fails with [`Error::NotSignedIn`] if the session has ended or the account's credential
    /// has changed since the request began, and with [`Error::TooLarge`] if the session is too full
    /// for another method. As after [`sign_in`](Self::sign_in), a failed write and an error
    /// response take it back, which leaves the user signed out.
    pub async fn reauthenticate(&mut self, method: &str) -> Result<()> {
        let found = Box::pin(self.turn().await.reauthenticate(method)).await?;
        self.show(Some(found));
        Ok(())
    }

    /// Ends the user's other sessions. This one keeps its data and its end under a new id, so
    /// copies of its cookies end too, and so does whatever waits on [`ended`](Self::ended).
    ///
    /// It needs a revocation list or sessions on a server. Of two sessions that call it at once,
    /// one gets [`Error::NotSignedIn`]. After an error this session may have ended.
    pub async fn sign_out_others(&mut self) -> Result<()> {
        self.end_others(None).await
    }

    /// [`sign_out_others`](Self::sign_out_others), once you have stored a new password. Give it
    /// what [`check_account`](super::Sessions::check_account) now returns, such as the new hash.
    pub async fn credential_changed(&mut self, credential: &str) -> Result<()> {
        self.end_others(Some(credential)).await
    }

    async fn end_others(&mut self, changed_to: Option<&str>) -> Result<()> {
        let found = Box::pin(self.turn().await.end_others(changed_to)).await?;
        self.show(Some(found));
        Ok(())
    }

    /// The user's live sessions, the oldest first. Sessions in cookies need
    /// [`list_devices`](super::Sessions::list_devices).
    pub async fn devices(&self) -> Result<Vec<Device>> {
        let (own, user) = Box::pin(self.turn().await.signed_in()).await?;
        let settings = &self.viewer.settings;
        let credential = settings.credential(&user).await?;
        let list = DeviceList::required(settings, &user, credential.as_deref())?;
        Box::pin(list.devices(Some(&own))).await
    }

    /// Ends one of the user's [`devices`](Self::devices), which may be this one. Any other id gets
    /// [`Error::NotFound`].
    pub async fn sign_out_device(&mut self, id: &str) -> Result<()> {
        let (own, user) = Box::pin(self.turn().await.signed_in()).await?;
        if own.id() == id {
            return self.sign_out().await;
        }
        Box::pin(DeviceList::required(&self.viewer.settings, &user, None)?.sign_out(id)).await
    }

    /// A future for a WebSocket or an event stream, which ends when this session does. With nobody
    /// signed in, it ends at once. It needs a Tokio runtime, and does not count as activity.
    ///
    /// | It ends | If there is |
    /// |---|---|
    /// | At the absolute timeout | |
    /// | Within 2 seconds of a sign-out, a new sign-in or a revocation | A revocation list or a server |
    /// | At the idle timeout | A server, or a [list of devices](super::Sessions::list_devices) |
    /// | Once the store has been away for 5 seconds, or the list's `max_staleness` | A revocation list or a server |
    ///
    /// It does not ask [`check_account`](super::Sessions::check_account), so revoke a user whom you
    /// disable. All of a node's connections share one poll of the store. With a list, the 2 seconds
    /// assume the default [`refresh_every`](crate::state::RevocationsBuilder::refresh_every).
    pub fn ended(&self) -> impl Future<Output = ()> + Send + use<> {
        let session = self.info.as_ref().filter(|info| info.user().is_some());
        let clock = self.current.home.clock().clone();
        let watch =
            session.map(|info| Watch::new(self.viewer.settings.clone(), clock, info.0.clone()));
        async {
            if let Some(watch) = watch {
                watch.until_ended().await;
            }
        }
    }

    /// Ends the session. After an error it may still be there, and the call can be repeated.
    ///
    /// With a revocation list or a server, it ends whatever another node might accept. If this node
    /// lacks the key of the browser's cookie, it cannot, and fails with [`Error::Unavailable`].
    /// It also ends the session under a new id that another request gave it within the last minute.
    #[doc(alias("logout", "flush", "purge", "clear"))]
    pub async fn sign_out(&mut self) -> Result<()> {
        Box::pin(self.turn().await.sign_out()).await?;
        self.show(None);
        Ok(())
    }

    /// Records that the user has just authenticated by `method`, which counts for `lifetime`.
    /// Call it after [`sign_in`](Self::sign_in).
    pub async fn add_authentication(&mut self, method: &str, lifetime: Duration) -> Result<()> {
        let now = self.now();
        self.edit(None, |SessionData(Contents { authentications, .. })| {
            check_name("a method's name", method)?;
            authentications.retain(|(other, _, expires)| other != method && *expires > now);
            authentications.push((method.into(), now, now + lifetime));
            Ok(())
        })
        .await
    }

    /// The authentication by `method`, if it still counts.
    pub fn authentication(&self, method: &str) -> Option<Authentication> {
        let all = &self.info.as_ref()?.0.contents.authentications;
        let (method, at, expires) = all.iter().find(|(other, ..)| other == method)?.clone();
        (expires > self.now()).then_some(Authentication { method, at, expires })
    }

    /// Records a visit to `service`, which knows the session by `session_id`. It replaces an
    /// earlier visit to that service.
    pub async fn add_service(&mut self, service: &str, session_id: &str) -> Result<()> {
        self.edit(None, |SessionData(Contents { services, .. })| {
            check_name("a service's name", service)?;
            check_name("a service's session id", session_id)?;
            services.retain(|(other, _)| other != service);
            services.push((service.into(), session_id.into()));
            Ok(())
        })
        .await?;
        if let (Some(server), Some(info)) = (self.viewer.settings.backing.server(), &self.info) {
            let write = self.current.progress.begin_write(None);
            server.index(&info.0, service, session_id).await?;
            write.succeeded();
        }
        Ok(())
    }

    async fn edit(
        &mut self,
        field: Option<&str>,
        mut change: impl FnMut(&mut SessionData) -> Result<()> + Send,
    ) -> Result<()> {
        let write = self.current.progress.begin_write(field);
        let found = self.turn().await.change(&mut change).await?;
        write.succeeded();
        self.show(found);
        Ok(())
    }
}

/// Refuses a value that its own type would not read.
fn insert_checked<T>(data: &mut SessionData, field: &str, value: &T) -> Result<()>
where
    T: Serialize + DeserializeOwned,
{
    let json = to_json(value)?;
    check_reads_back::<T>(&json)?;
    data.insert_json(field, &json)
}

fn or_default<T: Default>(read: Result<Option<T>>) -> T {
    let read = read.inspect_err(|error| tracing::debug!(%error, "a field starts afresh"));
    read.ok().flatten().unwrap_or_default()
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("info", &self.info).finish_non_exhaustive()
    }
}
