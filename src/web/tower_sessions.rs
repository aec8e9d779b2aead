//! A `SessionStore` for `tower-sessions`, and so for `axum-login`.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use serde_json::Value;
use tower_sessions_core::SessionStore;
use tower_sessions_core::session::{Id, Record};
use tower_sessions_core::session_store::{Error as StoreError, Result as StoreResult};

use super::browser::Browser;
use super::scope::BROWSER;
use crate::backend::LoadStatus;
use crate::encoding::digest_key;
use crate::state::Revocations;
use crate::{Error, Result, ServerStorage, StorageExt, StorageService, Timestamp, storage};

const CONTEXT: &str = "sealstore.tower";
/// The browser's one record. A new session replaces the old, so the cookie does not grow.
const ONLY: &str = "s";

/// The session's id, which is empty on a server, and its data.
type Stored = (String, HashMap<String, Value>);

/// Keeps `tower-sessions` sessions in a browser's store, or in any server-side one.
///
/// A save never brings back a session that has been deleted from a server, or revoked. It fails,
/// so that request gets a 500 and no cookie. In the browser with no [revocation
/// list](Self::revocations), a copy of the cookies or a slow response undoes a sign-out.
///
/// ```
/// use std::time::Duration;
/// use sealstore::web::{ClientLayer, StoreConfig, TowerSessionStore};
/// use tower_sessions::SessionManagerLayer;
///
/// # async fn set_up(sealer: sealstore::Sealer, list: sealstore::state::Revocations) -> sealstore::Result<()> {
/// // A session ends with its store. tower-sessions' default is two weeks.
/// let cookie = StoreConfig::persistent("data", Duration::from_secs(14 * 86_400));
/// let app: axum::Router = axum::Router::new()
///     .layer(SessionManagerLayer::new(TowerSessionStore::in_browser("data").revocations(list)))
///     .layer(ClientLayer::builder(sealer).store(cookie).build()?); // last, so that it is outermost
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct TowerSessionStore {
    place: Place,
    revocations: Option<Revocations>,
}

#[derive(Clone)]
enum Place {
    Browser(Arc<str>),
    Server(Arc<dyn ServerStorage>),
}

impl TowerSessionStore {
    /// Sessions in the browser's store `name`. The `ClientLayer` must wrap the session layer, and
    /// a session must not be loaded or saved from a spawned task.
    pub fn in_browser(name: &str) -> Self {
        Self { place: Place::Browser(name.into()), revocations: None }
    }

    /// Sessions in `store`, under digests of their ids.
    pub fn on_server(store: impl ServerStorage + 'static) -> Self {
        Self { place: Place::Server(Arc::new(store)), revocations: None }
    }

    /// Revokes a session in the browser when it is deleted, so that copies of its cookies end too.
    /// Sessions on a server need no list, and do not use it.
    pub fn revocations(mut self, list: Revocations) -> Self {
        self.revocations = Some(list);
        self
    }

    fn locate(&self, id: &Id) -> Result<Location<'_>> {
        Ok(match &self.place {
            Place::Browser(name) => {
                let browser = current()?;
                let (store, lifetime) =
                    (browser.store(name)?, browser.settings(name)?.1.spec.lifetime);
                let in_browser = Some(InBrowser { lifetime, list: self.revocations.as_ref() });
                Location {
                    store: Arc::new(store),
                    key: ONLY.into(),
                    id: id.to_string(),
                    in_browser,
                }
            }
            Place::Server(store) => {
                let key = digest_key([id.to_string()]);
                Location { store: store.clone(), key, id: String::new(), in_browser: None }
            }
        })
    }

    async fn find(&self, id: &Id) -> Result<Option<Record>> {
        let Some(found) = self.locate(id)?.find().await? else {
            return self.check_sent().await.map(|()| None);
        };
        let expiry_date = SystemTime::from(found.expires.unwrap_or(Timestamp::MAX)).into();
        Ok(Some(Record { id: *id, data: found.value.1, expiry_date }))
    }

    /// Fails if the id has come without its data. Read as absent, that would sign the user out.
    async fn check_sent(&self) -> Result<()> {
        let Place::Browser(name) = &self.place else { return Ok(()) };
        match current()?.store(name)?.usage().await?.status {
            LoadStatus::Withheld => {
                Err(Error::Config(format!("give store `{name}` the session cookie's `SameSite`")))
            }
            _ => Ok(()),
        }
    }

    async fn insert(&self, record: &Record) -> Result<()> {
        let at = self.locate(&record.id)?;
        let (value, expires) = ((&at.id, &record.data), at.expires(record));
        if at.in_browser.is_none() {
            return at.store.create_json(CONTEXT, &at.key, &value, expires).await.map(drop);
        }
        // tower-sessions is about to replace its own cookie, whether or not that was withheld.
        at.store.allow_overwrite();
        at.store.put_json(CONTEXT, &at.key, &value, expires).await.map(drop)
    }

    async fn update(&self, record: &Record) -> Result<()> {
        let at = self.locate(&record.id)?;
        if at.in_browser.is_some() && at.find().await?.is_none() {
            return Err(Error::NotFound);
        }
        let value = (&at.id, &record.data);
        at.store.update_json(CONTEXT, &at.key, &value, at.expires(record), None).await.map(drop)
    }

    async fn remove(&self, id: &Id) -> Result<()> {
        let at = self.locate(id)?;
        if let Some(InBrowser { lifetime, list }) = at.in_browser {
            if at.find().await?.is_none() {
                // Under a key that this node lacks, there may be a session that others accept.
                return list.map_or(Ok(()), |_| at.store.insight().doubt.check());
            }
            if let Some(list) = list {
                // A copy may have been renewed, but only for as long as the store lasts.
                list.revoke(CONTEXT, &at.id, at.store.now() + lifetime).await?;
            }
        }
        at.store.delete(CONTEXT, &at.key, None).await.map(drop)
    }
}

/// Where one session's record is.
struct Location<'a> {
    store: Arc<dyn StorageService>,
    key: String,
    /// The id to keep in the record.
    id: String,
    in_browser: Option<InBrowser<'a>>,
}

#[derive(Clone, Copy)]
struct InBrowser<'a> {
    lifetime: Duration,
    list: Option<&'a Revocations>,
}

impl Location<'_> {
    /// In the browser, no later than a revocation would last, even if other writes renew the store.
    fn expires(&self, record: &Record) -> Option<Timestamp> {
        let asked = Timestamp::from(SystemTime::from(record.expiry_date));
        Some(self.in_browser.map_or(asked, |it| asked.min(self.store.now() + it.lifetime)))
    }

    async fn find(&self) -> Result<Option<storage::Record<Stored>>> {
        let found = self.store.read_json::<Stored>(CONTEXT, &self.key).await?;
        let Some(found) = found.filter(|found| found.value.0 == self.id) else { return Ok(None) };
        match self.in_browser.and_then(|it| it.list) {
            Some(list) if list.is_revoked(CONTEXT, &self.id).await? => Ok(None),
            _ => Ok(Some(found)),
        }
    }
}

fn current() -> Result<Browser> {
    let outside = |_| {
        Error::Config(
            "a session in the browser needs a `ClientLayer` around the session layer".into(),
        )
    };
    BROWSER.try_with(Browser::clone).map_err(outside)
}

fn store_error(error: Error) -> StoreError {
    match error {
        Error::Corrupt(why) => StoreError::Decode(why),
        other => StoreError::Backend(other.to_string()),
    }
}

#[async_trait]
impl SessionStore for TowerSessionStore {
    async fn create(&self, record: &mut Record) -> StoreResult<()> {
        match self.insert(record).await {
            Err(Error::AlreadyExists) => {
                record.id = Id::default();
                self.insert(record).await
            }
            outcome => outcome,
        }
        .map_err(store_error)
    }

    async fn save(&self, record: &Record) -> StoreResult<()> {
        match self.update(record).await {
            // `Session::clear` saves without having loaded, and there is nothing to lose.
            Err(Error::NotFound) if record.data.is_empty() => Ok(()),
            outcome => outcome.map_err(store_error),
        }
    }

    async fn load(&self, id: &Id) -> StoreResult<Option<Record>> {
        self.find(id).await.map_err(store_error)
    }

    async fn delete(&self, id: &Id) -> StoreResult<()> {
        self.remove(id).await.map_err(store_error)
    }
}

impl fmt::Debug for TowerSessionStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TowerSessionStore").finish_non_exhaustive()
    }
}
