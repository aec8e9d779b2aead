//! A `SessionStore` for `tower-sessions`, and so for `axum-login`.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tower_sessions_core::SessionStore;
use tower_sessions_core::session::{Id, Record};
use tower_sessions_core::session_store::{Error as StoreError, Result as StoreResult};

use super::browser::Browser;
use super::scope::BROWSER;
use crate::backend::LoadStatus;
use crate::encoding::digest_key;
use crate::state::Revocations;
use crate::state::revocation::Target;
use crate::{Error, Result, ServerStorage, StorageExt, StorageService, Timestamp, storage};

const CONTEXT: &str = crate::storage::contexts::TOWER_SESSIONS;
/// The browser's one record. A new session replaces the old, so the cookie does not grow.
const ONLY: &str = "s";
/// A [`Note`], which is there only if it has something to say.
const NOTE: &str = "n";

/// The session's id, which is empty on a server, and its data.
type Stored = (String, Data);
type Data = HashMap<String, Value>;
type IsAnonymous = dyn Fn(&Data) -> bool + Send + Sync;

/// What decides how a session in the browser is revoked, beyond its data.
#[derive(Default, Serialize, Deserialize)]
struct Note {
    id: String,
    /// That of a loss of the revocation log which the session began after.
    stamp: u64,
    /// Whether it has been signed in, and so may have copies that still are.
    was_signed_in: bool,
}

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
    is_anonymous: Option<Arc<IsAnonymous>>,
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
        Self { place: Place::Browser(name.into()), revocations: None, is_anonymous: None }
    }

    /// Sessions in `store`, under digests of their ids.
    pub fn on_server(store: impl ServerStorage + 'static) -> Self {
        Self { place: Place::Server(Arc::new(store)), revocations: None, is_anonymous: None }
    }

    /// Revokes a session in the browser when it is deleted, so that copies of its cookies end too.
    /// Sessions on a server need no list, and do not use it.
    pub fn revocations(mut self, list: Revocations) -> Self {
        self.revocations = Some(list);
        self
    }

    /// Says by its data whether a session has nobody signed in. Such a session is not revoked when
    /// it is deleted, since anyone can make them and they would fill the list.
    ///
    /// ```
    /// # let store = sealstore::web::TowerSessionStore::in_browser("data");
    /// // axum-login keeps its user under this key.
    /// let store = store.anonymous_if(|data| !data.contains_key("axum-login.data"));
    /// ```
    pub fn anonymous_if(
        mut self,
        is_anonymous: impl Fn(&HashMap<String, Value>) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.is_anonymous = Some(Arc::new(is_anonymous));
        self
    }

    fn is_anonymous(&self, data: &Data) -> bool {
        self.is_anonymous.as_ref().is_some_and(|is_anonymous| is_anonymous(data))
    }

    fn locate(&self, id: &Id) -> Result<Location<'_>> {
        Ok(match &self.place {
            Place::Browser(name) => {
                let browser = current()?;
                let (store, lifetime) =
                    (browser.store(name)?, browser.settings(name)?.spec.lifetime);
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
        if let Some(list) = &self.revocations
            && list.lasting_loss().is_some()
        {
            at.put_note(Note { stamp: list.stamp_for(None), ..Note::default() }).await?;
        }
        at.store.put_json(CONTEXT, &at.key, &value, expires).await.map(drop)
    }

    async fn update(&self, record: &Record) -> Result<()> {
        let at = self.locate(&record.id)?;
        if at.in_browser.is_some() {
            let old = at.find().await?.ok_or(Error::NotFound)?;
            if self.is_anonymous(&record.data) && !self.is_anonymous(&old.value.1) {
                at.put_note(Note { was_signed_in: true, ..at.note().await? }).await?;
            }
        }
        let value = (&at.id, &record.data);
        at.store.update_json(CONTEXT, &at.key, &value, at.expires(record), None).await.map(drop)
    }

    async fn remove(&self, id: &Id) -> Result<()> {
        let at = self.locate(id)?;
        let Some(InBrowser { lifetime, list }) = at.in_browser else {
            return at.store.delete(CONTEXT, &at.key, None).await.map(drop);
        };
        let Some(stored) = at.stored().await? else {
            // Under a key that this node lacks, there may be a session that others accept.
            return list
                .map_or(Ok(()), |_| storage::UnknownKey::refuse(at.store.insight().unknown_key));
        };
        if let Some(list) = list
            && (!self.is_anonymous(&stored.value.1) || at.note().await?.was_signed_in)
            && !list.has(Target::token(CONTEXT, &at.id)).await?
        {
            // A copy may have been renewed, but only for as long as the store lasts. The record
            // shows whether it once lasted longer.
            let until = stored.expires.unwrap_or(Timestamp::MAX).max(at.store.now() + lifetime);
            list.revoke(CONTEXT, &at.id, until).await?;
        }
        at.store.delete_context(CONTEXT).await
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

    /// The session's record, revoked or not.
    async fn stored(&self) -> Result<Option<storage::Record<Stored>>> {
        let found = self.store.read_json::<Stored>(CONTEXT, &self.key).await?;
        Ok(found.filter(|found| found.value.0 == self.id))
    }

    async fn find(&self) -> Result<Option<storage::Record<Stored>>> {
        let Some(found) = self.stored().await? else { return Ok(None) };
        let Some(list) = self.in_browser.and_then(|it| it.list) else { return Ok(Some(found)) };
        let is_revoked = list.has(Target::token(CONTEXT, &self.id)).await?;
        let may_be_revoked = match list.lasting_loss() {
            Some(loss) => self.note().await?.stamp < loss,
            None => false,
        };
        Ok(Some(found).filter(|_| !is_revoked && !may_be_revoked))
    }

    async fn note(&self) -> Result<Note> {
        let note = self.store.read_json::<Note>(CONTEXT, NOTE).await?.map(|note| note.value);
        Ok(note.filter(|note| note.id == self.id).unwrap_or_default())
    }

    async fn put_note(&self, note: Note) -> Result<()> {
        self.store
            .put_json(CONTEXT, NOTE, &Note { id: self.id.clone(), ..note }, None)
            .await
            .map(drop)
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
