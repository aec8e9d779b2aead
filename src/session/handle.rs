//! The session as a handler uses it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::backing::Refresh;
use super::current::{Current, ProofState, Viewer};
use super::info::{Authentication, SessionData, SessionInfo};
use super::model::{Contents, Snapshot};
use super::notes::origin;
use super::settings::Settings;
use super::turn::{Renewal, Turn};
use crate::encoding::{check_reads_back, to_json};
use crate::state::check_name;
use crate::telemetry::count_refused_write;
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
    pub(super) current: Arc<Current>,
    pub(super) viewer: Viewer,
    pub(super) info: Option<SessionInfo>,
    /// The origin of the session whose device has proved itself.
    proven: Option<Arc<str>>,
}

/// Reading and writing.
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

    /// Keeps the response out of shared caches, whatever its handler says.
    pub(crate) fn make_personal(&self) {
        self.current.home.make_personal();
    }

    pub(super) fn turn(&self) -> impl Future<Output = Turn<'_>> {
        Turn::take(&self.current, &self.viewer)
    }

    pub(super) fn show(&mut self, session: Option<Snapshot>) {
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

    /// The signed-in user's account, as [`load_account`](super::Sessions::load_account) has given it
    /// for this request.
    ///
    /// It fails with [`Error::NotSignedIn`] if nobody is, and with [`Error::Config`] if no `T` is loaded.
    pub fn account<T: Send + Sync + 'static>(&self) -> Result<Arc<T>> {
        self.current.accounts.get(self.user().ok_or(Error::NotSignedIn)?).ok_or_else(|| {
            let wanted = std::any::type_name::<T>();
            Error::Config(format!("this needs `Sessions::load_account` to return a `{wanted}`"))
        })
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
        let found = self.turn().await.change(&mut change).await.inspect_err(count_refused_write)?;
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
