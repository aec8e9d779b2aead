//! A store whose records travel with the browser.

mod cookie;
mod local;
mod map;
mod store;
mod transport;

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;

pub(crate) use cookie::{Cookie, OlderCopy};
#[cfg_attr(not(feature = "axum"), allow(unused_imports))]
pub(crate) use local::{Local, Mode, Tie, Unsaved};
#[cfg(feature = "axum")]
pub(crate) use map::Changes;
pub(crate) use map::{Draft, Owner, RecordMap};
pub(crate) use store::{Store, WhoIsSignedIn};
pub(crate) use transport::{Transport, by_written};

pub use crate::cookies::LoadStatus;
use crate::cookies::Payload;
use crate::keyring::KeyId;
use crate::storage::{Backoff, Capabilities, Insight, Record, Version};
use crate::storage::{check_context, check_prefix, check_record};
use crate::telemetry::count_refused_write;
use crate::{Clock, Error, Result, StorageService, Timestamp};

/// Takes one store of one request from the browser and back.
#[async_trait]
pub(crate) trait Carrier: Send + Sync {
    async fn load(&self, now: Timestamp) -> Result<View>;
    /// Replaces what `base` showed with `draft` if that fits. `false` means that `base` is out of
    /// date.
    async fn commit(&self, base: &View, draft: Draft, now: Timestamp) -> Result<bool>;
    async fn usage(&self, now: Timestamp) -> Result<Usage>;
    fn allow_overwrite(&self);
    /// Prepares for a write that replaces all records, whether or not they can be read.
    fn give_up(&self) -> Result<()>;
    fn may_overwrite(&self) -> bool;
    fn insight(&self) -> Insight;
    fn capabilities(&self) -> Capabilities;
    fn clock(&self) -> &Clock;
}

/// A store as it stands at one moment of a request.
pub(crate) struct View {
    pub(crate) payload: Payload,
    pub(crate) status: LoadStatus,
    /// Who is signed in, if the store is tied to its user.
    pub(crate) reader: Option<Owner>,
}

impl View {
    /// Nothing, if the records are someone else's.
    pub(crate) fn visible(&self) -> &[u8] {
        let is_hidden = self.reader.is_some() && self.reader != RecordMap::owner_of(&self.payload);
        if is_hidden { &[] } else { &self.payload }
    }

    fn map(&self, now: Timestamp) -> Result<RecordMap<'_>> {
        let mut map = RecordMap::decode(self.visible(), now)?;
        map.owner = self.reader;
        map.supersede(&self.payload);
        Ok(map)
    }
}

/// One named store in the browser that made the current request.
///
/// It opens on first use, and goes back to the browser only if it changed. A write that cannot
/// fit fails at the call with [`Error::TooLarge`]. No record outlasts the store's own lifetime,
/// counted from the store's last write.
///
/// Its records belong to the browser and not to a user. They outlive a sign-out, and the next
/// user of that browser reads them, unless the store is
/// [tied to the user](crate::web::StoreConfig::tied_to_user).
///
/// Within a request it keeps every promise of [`StorageService`]. Across requests a browser
/// cannot: of two parallel writes the later one wins, and a user can restore an older cookie.
#[derive(Clone)]
pub struct ClientStore {
    pub(crate) carrier: Arc<dyn Carrier>,
    /// The request's session, if the layer keeps that in this store.
    pub(crate) session: Option<Arc<dyn Any + Send + Sync>>,
}

/// How a store arrived, and the room that it takes.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Usage {
    /// What the request brought.
    pub status: LoadStatus,
    /// The key under which it arrived.
    pub key_id: Option<KeyId>,
    /// Its share of the browser budget, with this request's writes.
    pub cookie_bytes: usize,
    /// The size of its records before sealing.
    pub record_bytes: usize,
}

/// Whether an operation changed the map, and what it returns.
type Outcome<T> = Result<(bool, T)>;

impl ClientStore {
    /// Opens the store, and reports how it arrived and the room that it takes.
    pub async fn usage(&self) -> Result<Usage> {
        let now = self.clock().now();
        self.carrier.load(now).await?.map(now)?;
        self.carrier.usage(now).await
    }

    /// Removes every record, whoever wrote it.
    ///
    /// It also works for a store in local storage on a route that does not load it, such as the
    /// one that signs out. It fails with [`Error::Withheld`] if another site made the request and
    /// the browser left the store out. It does not end a session.
    pub async fn clear(&self) -> Result<()> {
        self.carrier.give_up()?;
        self.change([""; 3], |map, _| {
            map.clear();
            Ok((true, ()))
        })
        .await
    }

    /// Runs `edit` on a copy, so that a write which does not fit changes nothing. `texts` is
    /// handed through to it with a lifetime that the map can hold.
    async fn change<T: Send>(
        &self,
        texts: [&str; 3],
        edit: impl for<'m> Fn(&mut RecordMap<'m>, [&'m str; 3]) -> Outcome<T>,
    ) -> Result<T> {
        self.try_change(texts, edit).await.inspect_err(count_refused_write)
    }

    async fn try_change<T: Send>(
        &self,
        texts: [&str; 3],
        edit: impl for<'m> Fn(&mut RecordMap<'m>, [&'m str; 3]) -> Outcome<T>,
    ) -> Result<T> {
        let mut backoff = Backoff::default();
        loop {
            let now = self.clock().now();
            let base = self.carrier.load(now).await?;
            // State that could not be read is replaced on purpose or not at all. Then even a
            // delete that finds nothing must reach the browser.
            let replace = match (base.status, self.carrier.may_overwrite()) {
                (LoadStatus::Withheld, false) => return Err(Error::withheld()),
                (LoadStatus::Withheld | LoadStatus::Rejected(_), on_purpose) => on_purpose,
                _ => false,
            };
            let mut map = base.map(now)?;
            let (changed, outcome) = edit(&mut map, texts)?;
            if !(changed || replace) || self.carrier.commit(&base, map.encode(now)?, now).await? {
                return Ok(outcome);
            }
            backoff.wait().await?;
        }
    }

    async fn remove(
        &self,
        context: &str,
        key: &str,
        expected: Option<Version>,
    ) -> Result<Option<Record>> {
        check_record(context, key)?;
        self.change([context, key, ""], |map, _| {
            let Some(record) = map.get(context, key)? else { return Ok((false, None)) };
            record.version.check(expected)?;
            Ok((map.remove(context, Some(key)), Some(owned(record))))
        })
        .await
    }
}

/// The size of a value is judged when the whole store is committed.
const ANY_SIZE: Capabilities = Capabilities::new(usize::MAX);

fn owned(record: Record<&str>) -> Record {
    Record::new(record.value.to_owned(), record.expires, record.version)
}

#[async_trait]
impl StorageService for ClientStore {
    async fn create(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
    ) -> Result<Version> {
        ANY_SIZE.check(context, key, value)?;
        self.change([context, key, value], |map, [context, key, value]| {
            match map.version(context, key) {
                Some(_) => Err(Error::AlreadyExists),
                None => Ok((true, map.put(context, key, value, expires))),
            }
        })
        .await
    }

    async fn read(&self, context: &str, key: &str) -> Result<Option<Record>> {
        check_record(context, key)?;
        let now = self.clock().now();
        let view = self.carrier.load(now).await?;
        Ok(RecordMap::find(view.visible(), context, key, now)?.map(owned))
    }

    async fn update(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
        expected: Option<Version>,
    ) -> Result<Version> {
        ANY_SIZE.check(context, key, value)?;
        self.change([context, key, value], |map, [context, key, value]| {
            map.version(context, key).ok_or(Error::NotFound)?.check(expected)?;
            Ok((true, map.put(context, key, value, expires)))
        })
        .await
    }

    async fn delete(&self, context: &str, key: &str, expected: Option<Version>) -> Result<bool> {
        Ok(self.remove(context, key, expected).await?.is_some())
    }

    async fn touch(&self, context: &str, key: &str, expires: Option<Timestamp>) -> Result<bool> {
        check_record(context, key)?;
        self.change([""; 3], |map, _| {
            Ok((map.touch(context, Some(key), expires), map.version(context, key).is_some()))
        })
        .await
    }

    async fn take(&self, context: &str, key: &str) -> Result<Option<Record>> {
        self.remove(context, key, None).await
    }

    async fn keys(&self, context: &str, prefix: &str) -> Result<Vec<String>> {
        check_prefix(context, prefix)?;
        let now = self.clock().now();
        let view = self.carrier.load(now).await?;
        let map = view.map(now)?;
        Ok(map.keys(context).filter(|key| key.starts_with(prefix)).map(Into::into).collect())
    }

    async fn touch_context(&self, context: &str, expires: Option<Timestamp>) -> Result<()> {
        check_context(context)?;
        self.change([""; 3], |map, _| Ok((map.touch(context, None, expires), ()))).await
    }

    async fn delete_context(&self, context: &str) -> Result<()> {
        check_context(context)?;
        self.change([""; 3], |map, _| Ok((map.remove(context, None), ()))).await
    }

    async fn reap(&self) -> Result<u64> {
        let now = self.clock().now();
        let base = self.carrier.load(now).await?;
        let (stored, live) = (base.map(Timestamp::from_millis(0))?.len(), base.map(now)?);
        let expired = stored - live.len();
        // Whoever gets in between has dropped the expired records as well.
        if expired > 0 {
            self.carrier.commit(&base, live.encode(now)?, now).await?;
        }
        Ok(expired as u64)
    }

    fn capabilities(&self) -> Capabilities {
        self.carrier.capabilities()
    }

    fn clock(&self) -> &Clock {
        self.carrier.clock()
    }

    fn allow_overwrite(&self) {
        self.carrier.allow_overwrite();
    }

    fn insight(&self) -> Insight {
        Insight { session: self.session.clone(), ..self.carrier.insight() }
    }
}

impl fmt::Debug for ClientStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientStore").finish_non_exhaustive()
    }
}
