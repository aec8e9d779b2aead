//! Sessions: their settings, and what can be done to them from outside a request.

mod current;
mod info;

use std::fmt;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arrayvec::ArrayVec;

pub use current::Session;
pub use info::{Authentication, ServiceSession, SessionInfo};

use self::info::{Fields, Stored};
use super::revocation::{Revocations, Target};
use super::{CLOCK_MARGIN, check_lifetime};
use crate::clock::{HOUR, MINUTE};
use crate::encoding::digest_key;
use crate::storage::Soon;
use crate::{Clock, Error, Result, ServerStorage, StorageExt, StorageService, Timestamp};

const CONTEXT: &str = "sealstore.session";
const BY_SERVICE: &str = "sealstore.session.service";
/// The most sessions that one service's id leads to. Beyond that, the oldest is not found by it.
const MAX_BY_SERVICE: usize = 100;

static EVERYONE: LazyLock<Target> = LazyLock::new(|| Target::new(["everyone"]));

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

#[derive(Clone)]
struct Settings {
    server: Option<Arc<dyn ServerStorage>>,
    revocations: Option<Revocations>,
    idle: Duration,
    absolute: Duration,
}

impl Sessions {
    /// Sessions in the browser that end after 30 idle minutes, or 12 hours in all.
    pub fn new() -> Self {
        Self(Arc::new(Settings {
            server: None,
            revocations: None,
            idle: MINUTE * 30,
            absolute: HOUR * 12,
        }))
    }

    /// Keeps sessions in `store`. The browser then holds only a sealed id.
    pub fn on_server(mut self, store: impl ServerStorage + 'static) -> Self {
        Arc::make_mut(&mut self.0).server = Some(Arc::new(store));
        self
    }

    /// Checks every session against `list`, and records sign-outs there.
    pub fn revocations(mut self, list: Revocations) -> Self {
        Arc::make_mut(&mut self.0).revocations = Some(list);
        self
    }

    /// How long a session lasts without a request. It is renewed once a tenth of this has passed,
    /// so it may end that much earlier.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        Arc::make_mut(&mut self.0).idle = timeout;
        self
    }

    /// How long a session lasts from its start or last sign-in, however active it is.
    pub fn absolute_timeout(mut self, timeout: Duration) -> Self {
        Arc::make_mut(&mut self.0).absolute = timeout;
        self
    }

    /// The session of the browser whose store this is. The axum extractor calls this.
    ///
    /// A session that began with one `binding`, such as a client address, is absent under another.
    pub async fn load(
        &self,
        browser: impl StorageService + 'static,
        binding: Option<&str>,
    ) -> Result<Session> {
        self.lifetime()?;
        self.open(Box::new(browser), binding)?.await
    }

    /// [`load`](Self::load), with timeouts that have been checked.
    pub(crate) fn open(
        &self,
        browser: Box<dyn StorageService>,
        binding: Option<&str>,
    ) -> Result<Soon<'static, Session>> {
        Session::load(self.clone(), browser, binding.map(|binding| digest_key([binding])))
    }

    /// Ends the session with this id.
    pub async fn revoke_session(&self, id: &str) -> Result<()> {
        match &self.0.server {
            Some(server) => server.delete(CONTEXT, &digest_key([id]), None).await.map(drop),
            None => self.revoke(Target::session(id)).await,
        }
    }

    /// Ends all of a user's sessions so far. It needs a revocation list.
    pub async fn revoke_user(&self, user: &str) -> Result<()> {
        self.revoke(Target::user(user)).await
    }

    /// Ends everyone's sessions so far. It needs a revocation list.
    pub async fn revoke_all(&self) -> Result<()> {
        self.revoke(*EVERYONE).await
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
        let index =
            server.read_json::<Index>(BY_SERVICE, &digest_key([service, session_id])).await?;
        let mut found = Vec::new();
        for (key, _) in index.into_iter().flat_map(|index| index.value) {
            if let Some(stored) = server.read_json::<Stored>(CONTEXT, &key).await?
                && stored
                    .value
                    .services
                    .iter()
                    .any(|(name, id)| name == service && id == session_id)
                && self.is_valid(&stored.value, server.now()).await?
            {
                found.push(SessionInfo(stored.value));
            }
        }
        Ok(found)
    }

    /// Checks the timeouts, and returns the longest that a session lasts.
    pub(crate) fn lifetime(&self) -> Result<Duration> {
        check_lifetime("the idle timeout", self.0.idle)?;
        check_lifetime("the absolute timeout", self.0.absolute)
    }

    async fn revoke(&self, target: Target) -> Result<()> {
        let unsupported = || Error::Unsupported("this needs `Sessions::revocations`".into());
        let list = self.0.revocations.as_ref().ok_or_else(unsupported)?;
        list.add(target, list.now() + self.0.absolute).await
    }

    async fn is_valid(&self, session: &Fields, now: Timestamp) -> Result<bool> {
        match &self.0.revocations {
            _ if !self.is_timely(session, now) => Ok(false),
            Some(list) => Ok(!list.any(&targets(session)).await?),
            None => Ok(true),
        }
    }

    /// Whether [`is_valid`](Self::is_valid) would say yes without asking a store.
    fn is_surely_valid(&self, session: &Fields, clock: &Clock, now: Timestamp) -> bool {
        self.is_timely(session, now)
            && self.0.revocations.as_ref().is_none_or(|list| {
                list.any_at_once(&targets(session), list.clock().now_after(clock, now))
                    == Some(false)
            })
    }

    fn is_timely(&self, session: &Fields, now: Timestamp) -> bool {
        // Only a stolen key makes a session from the future, which would outlast every revocation.
        let horizon = now + CLOCK_MARGIN;
        let is_known = |list: &Revocations| session.stamp <= list.stamp();
        now < session.ends.min(session.created + self.0.absolute)
            && session.created <= horizon
            && (session.stamp <= horizon.as_millis()
                || self.0.revocations.as_ref().is_none_or(is_known))
    }

    /// Makes `session` findable by a service's id. An entry that leads nowhere is harmless.
    async fn index(&self, session: &Fields, service: &str, session_id: &str) -> Result<()> {
        let Some(server) = &self.0.server else { return Ok(()) };
        let (key, now) = (digest_key([&session.id]), server.now());
        let add = |old: Option<crate::storage::Record<Index>>| {
            let mut index = old.map(|old| old.value).unwrap_or_default();
            index.retain(|(listed, ends)| *listed != key && *ends > now);
            index.push((key.clone(), session.ends));
            index.drain(..index.len().saturating_sub(MAX_BY_SERVICE));
            let ends = index.iter().map(|(_, ends)| *ends).max();
            Ok((index, ends))
        };
        server.modify_json(BY_SERVICE, &digest_key([service, session_id]), add).await.map(drop)
    }
}

/// What would end `session` if it was revoked after the stamp beside it.
fn targets(session: &Fields) -> ArrayVec<(Target, u64), 3> {
    let mut targets = ArrayVec::new();
    targets.push((*EVERYONE, session.stamp));
    targets.push((Target::session(&session.id), 0));
    if let Some(user) = &session.user {
        targets.push((Target::user(user), session.stamp));
    }
    targets
}

/// The record keys of sessions, each with the session's end.
type Index = Vec<(String, Timestamp)>;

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
