//! Sessions: their settings, and what can be done to them from outside a request.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::current::{Current, Viewer};
use super::handle::Session;
use super::info::SessionInfo;
use super::rules::Rules;
use super::server::Server;
use super::together::Together;
use crate::clock::{HOUR, MINUTE};
use crate::encoding::digest_key;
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
    ///
    /// A lower timeout applies at once to sessions that began under a higher one.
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
        self.open(current, binding).await
    }

    /// [`load`](Self::load), with timeouts that have been checked.
    pub(crate) fn open(
        &self,
        current: Arc<Current>,
        binding: Option<&str>,
    ) -> impl Future<Output = Result<Session>> + use<> {
        let binding = binding.map(|binding| Arc::from(digest_key([binding])));
        current.set_binding(binding.clone());
        Session::load(current, Viewer { rules: self.0.clone(), binding })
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

    /// Ends the session with this id.
    pub async fn revoke_session(&self, id: &str) -> Result<()> {
        match &self.0.server {
            Some(server) => Server(&**server).delete(id).await,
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
        for found in Server(&**server).by_service(service, session_id).await? {
            if self.0.is_valid(&found.fields, found.activity, server.now()).await? {
                valid.push(SessionInfo(found.fields));
            }
        }
        Ok(valid)
    }

    /// Checks the timeouts, and returns the longest that a session lasts.
    pub(crate) fn lifetime(&self) -> Result<Duration> {
        check_lifetime("the idle timeout", self.0.idle)?;
        check_lifetime("the absolute timeout", self.0.absolute)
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
