//! Sessions on a server, and the index by which a service finds them.

mod cache;
mod endings;

use std::sync::Arc;

use tokio::sync::Semaphore;

pub(super) use self::cache::CacheLimits;
use self::cache::{Before, Cache};
use self::endings::{Endings, Untold};
pub(super) use self::endings::{Moment, News};
use super::model::{Activity, Place, Snapshot};
use crate::encoding::digest_key;
use crate::storage::Record;
use crate::storage::contexts::SESSIONS as CONTEXT;
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

const BY_SERVICE: &str = crate::storage::contexts::SESSIONS_BY_SERVICE;
/// The most sessions that one service's id leads to. Beyond that, the oldest is not found by it.
const MAX_BY_SERVICE: usize = 100;
const PARALLEL_DELETES: usize = 32;

/// The record keys of sessions, each with the session's end.
type Index = Vec<(String, Timestamp)>;

#[derive(Clone)]
pub(super) struct Server {
    pub(super) store: Arc<dyn ServerStorage>,
    pub(super) endings: Arc<Endings>,
    cache: Option<Arc<Cache>>,
    /// One call may end hundreds of sessions, and must leave connections to other requests.
    deletes: Arc<Semaphore>,
}

impl Server {
    pub(super) fn new(store: Arc<dyn ServerStorage>, cache: Option<CacheLimits>) -> Self {
        let cache = cache.map(|limits| Arc::new(Cache::new(limits)));
        let deletes = Arc::new(Semaphore::new(PARALLEL_DELETES));
        Self { endings: Arc::new(Endings::new(store.clone())), store, cache, deletes }
    }

    /// The revision that follows `last`. They are counted once any node has a cache.
    pub(super) fn next_revision(&self, last: u64) -> u64 {
        last.saturating_add((self.cache.is_some() || last > 0).into())
    }

    /// This node's copy of a session, if that is good for a browser which has seen `revision`.
    pub(super) async fn cached(
        &self,
        id: &str,
        revision: impl FnOnce() -> Option<u64>,
        now: Timestamp,
    ) -> Option<Snapshot> {
        self.cache.as_ref()?.get(id, revision()?, &self.endings, now).await
    }

    /// Drops the copy of a session that is about to be read or changed. What this returns keeps a
    /// new one.
    fn recopy(&self, id: &str, now: Timestamp) -> impl FnOnce(String, &Snapshot, usize) + use<'_> {
        let cache = self.cache.as_ref().map(|it| (it, Before(self.endings.moment(), now)));
        cache.inspect(|(cache, _)| cache.remove(id));
        move |key, found, bytes| {
            if let Some((cache, before)) = cache {
                cache.put(key, found, bytes, before);
            }
        }
    }

    pub(super) async fn read(&self, id: &str, now: Timestamp) -> Result<Option<Snapshot>> {
        Ok(self.read_key(&digest_key([id]), now).await?.map(|(found, _)| found))
    }

    /// Only for a browser that holds the session. Any other reader may catch it halfway through the
    /// request that signs in, and the browser could then ask for that revision.
    pub(super) async fn read_and_keep(&self, id: &str, now: Timestamp) -> Result<Option<Snapshot>> {
        let key = digest_key([id]);
        let keep = self.recopy(id, now);
        let Some((found, bytes)) = self.read_key(&key, now).await? else { return Ok(None) };
        keep(key, &found, bytes);
        Ok(Some(found))
    }

    /// With the length of the record.
    async fn read_key(&self, key: &str, now: Timestamp) -> Result<Option<(Snapshot, usize)>> {
        let Some(record) = self.store.read(CONTEXT, key).await? else { return Ok(None) };
        let found = Snapshot::from_json(record.as_str(), Place::Server, now)?;
        Ok(Some((found, record.value.len())))
    }

    pub(super) async fn create(&self, new: Snapshot) -> Result<Snapshot> {
        let key = digest_key([new.id()]);
        let text = new.to_object()?;
        let version = self.store.create(CONTEXT, &key, &text, Some(new.activity.until)).await?;
        Ok(Snapshot { version: Some(version), ..new })
    }

    /// Replaces the record if it is still at the version in `new`. `None` means that it is not.
    pub(super) async fn write(&self, new: Snapshot) -> Result<Option<Snapshot>> {
        let key = digest_key([new.id()]);
        let text = new.to_object()?;
        let keep = self.recopy(new.id(), self.store.now());
        match self.store.update(CONTEXT, &key, &text, Some(new.activity.until), new.version).await {
            Ok(version) => {
                let written = Snapshot { version: Some(version), ..new };
                keep(key, &written, text.len());
                Ok(Some(written))
            }
            Err(Error::VersionMismatch | Error::NotFound) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// [`write`](Self::write), for a change to the contents.
    pub(super) async fn write_next(&self, mut new: Snapshot) -> Result<Option<Snapshot>> {
        if let Some(record) = &mut new.on_server {
            record.revision = self.next_revision(record.revision);
        }
        self.write(new).await
    }

    /// Records `activity`. `None` means that the session has gone.
    pub(super) async fn renew(
        &self,
        found: &Snapshot,
        activity: Activity,
    ) -> Result<Option<Snapshot>> {
        let renewed = Snapshot { activity, ..found.clone() };
        if activity.span() == found.activity.span() {
            let key = digest_key([found.id()]);
            let is_there = self.store.touch(CONTEXT, &key, Some(activity.until)).await?;
            // A copy would go on showing the earlier deadline.
            self.cache.as_ref().inspect(|cache| cache.remove(found.id()));
            return Ok(is_there.then_some(renewed));
        }
        match self.write(renewed).await? {
            // Whoever got in between has renewed it, or ended it.
            None => self.read(found.id(), activity.seen).await,
            written => Ok(written),
        }
    }

    pub(super) async fn delete(&self, id: &str) -> Result<()> {
        self.delete_untold(id).await?.tell().await
    }

    /// For a session that has ended on every node already.
    pub(super) async fn clear_away(&self, id: &str) -> Result<()> {
        self.delete_untold(id).await?.tell_soon().await;
        Ok(())
    }

    async fn delete_untold(&self, id: &str) -> Result<Untold> {
        let key = digest_key([id]);
        let _turn = self.deletes.acquire().await;
        let untold = self.endings.prepare(key.clone());
        self.store.delete(CONTEXT, &key, None).await?;
        Ok(untold)
    }

    /// The key under which the news tells that all of a user's sessions have ended.
    pub(super) fn cut_key(user: &str) -> String {
        digest_key(["user", user])
    }

    pub(super) fn prepare_cut(&self, user: &str) -> Untold {
        self.endings.prepare(Self::cut_key(user))
    }

    /// Deletes the session unless it has changed or gone since it was read, and says whether it did.
    pub(super) async fn delete_unchanged(&self, found: &Snapshot) -> Result<bool> {
        let key = digest_key([found.id()]);
        let untold = self.endings.prepare(key.clone());
        match self.store.delete(CONTEXT, &key, found.version).await {
            Ok(false) | Err(Error::VersionMismatch) => return Ok(false),
            outcome => outcome?,
        };
        // Its successor must not be lost for this.
        untold.tell_soon().await;
        Ok(true)
    }

    /// Makes `session` findable by a service's id. An entry that leads nowhere is harmless.
    pub(super) async fn index(
        &self,
        session: &Snapshot,
        service: &str,
        its_id: &str,
    ) -> Result<()> {
        let key = digest_key([session.id()]);
        let now = self.store.now();
        let add = |old: Option<Record<Index>>| {
            let mut index = old.map(|old| old.value).unwrap_or_default();
            index.retain(|(listed, ends)| *listed != key && *ends > now);
            index.push((key.clone(), session.identity.ends));
            index.drain(..index.len().saturating_sub(MAX_BY_SERVICE));
            let ends = index.iter().map(|(_, ends)| *ends).max();
            Ok((index, ends))
        };
        self.store.modify_json(BY_SERVICE, &digest_key([service, its_id]), add).await.map(drop)
    }

    pub(super) async fn index_all(&self, session: &Snapshot) -> Result<()> {
        for (service, its_id) in &session.contents.services {
            self.index(session, service, its_id).await?;
        }
        Ok(())
    }

    /// The sessions that `service` knows by `its_id`, valid or not.
    pub(super) async fn by_service(&self, service: &str, its_id: &str) -> Result<Vec<Snapshot>> {
        let index =
            self.store.read_json::<Index>(BY_SERVICE, &digest_key([service, its_id])).await?;
        let has_visited = |found: &Snapshot| {
            found.contents.services.iter().any(|(name, id)| name == service && id == its_id)
        };
        let mut sessions = Vec::new();
        for (key, _) in index.into_iter().flat_map(|index| index.value) {
            let found = self.read_key(&key, self.store.now()).await?;
            sessions.extend(found.map(|(found, _)| found).filter(has_visited));
        }
        Ok(sessions)
    }
}
