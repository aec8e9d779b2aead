//! Records as items on one server.
//!
//! A server gives every write a higher CAS number than the last. So deleting a context only has to
//! rewrite that context's *marker* item: records born before the marker's CAS number are dead. A
//! read fetches the marker and the record in one round trip.
//!
//! A server that evicts could lose a marker and so revive records. There, every `create` adds the
//! marker, and a record without one is dead. Adding a marker ends the records that were written
//! without one, so only a server's own word turns this on, and never a guess.

use std::time::Duration;

use async_memcached::{
    AsciiProtocol, Client, Error as DriverError, MetaProtocol, MetaValue, Status,
};

use super::address::{Address, Name, marker};
use super::settings::{Eviction, Settings};
use crate::backend::envelope::{self, expiry_from_number, expiry_to_number, retention};
use crate::clock::DAY;
use crate::storage::{Backoff, Record, Version, is_live};
use crate::{Clock, Error, Result, Timestamp};

/// Long enough that counting up never lengthens it, which would need memory.
const MARKER_VALUE: &str = "1000000000000000000";
/// In place of a CAS number, for a record that has not been rewritten: the item's own.
const BORN_HERE: u64 = 0;

pub(super) struct Connection {
    pub(super) client: Client,
    /// As they were when it was made.
    pub(super) settings: Settings,
    /// How often its pool had been emptied by then.
    pub(super) generation: u64,
    pub(super) clock: Clock,
}

struct Item {
    cas: u64,
    born: u64,
    /// `None` if it has expired, or its context has been deleted.
    record: Option<Record>,
}

impl Connection {
    pub(super) async fn create(
        &mut self,
        at: &Address,
        value: &str,
        expires: Option<Timestamp>,
    ) -> Result<Version> {
        let (version, mut backoff) = (Version::first(), Backoff::default());
        let data = envelope::encode(&[version.0, expiry_to_number(expires), BORN_HERE], value);
        while !self.add(at, &data, self.ttl(expires)).await? {
            match self.fetch(at).await? {
                Some(Item { record: Some(_), .. }) => return Err(Error::AlreadyExists),
                // Not swapped in place: see `add`.
                Some(dead) => _ = self.delete(&at.item, dead.cas).await?,
                None => {}
            }
            backoff.wait().await?;
        }
        Ok(version)
    }

    pub(super) async fn read(&mut self, at: &Address) -> Result<Option<Record>> {
        Ok(self.fetch(at).await?.and_then(|item| item.record))
    }

    /// An update, or without `value` a touch. `None` if there is no live record.
    pub(super) async fn rewrite(
        &mut self,
        at: &Address,
        value: Option<&str>,
        expires: Option<Timestamp>,
        expected: Option<Version>,
    ) -> Result<Option<Version>> {
        let mut backoff = Backoff::default();
        while let Some(Item { cas, born, record: Some(old) }) = self.fetch(at).await? {
            old.version.check(expected)?;
            let version = if value.is_some() { old.version.next() } else { old.version };
            let numbers = [version.0, expiry_to_number(expires), born];
            let data = envelope::encode(&numbers, value.unwrap_or(&old.value));
            if self.swap(&at.item, &data, expires, cas).await? {
                return Ok(Some(version));
            }
            backoff.wait().await?;
        }
        Ok(None)
    }

    pub(super) async fn remove(
        &mut self,
        at: &Address,
        expected: Option<Version>,
    ) -> Result<Option<Record>> {
        let mut backoff = Backoff::default();
        while let Some(Item { cas, record: Some(record), .. }) = self.fetch(at).await? {
            record.version.check(expected)?;
            if self.delete(&at.item, cas).await? {
                return Ok(Some(record));
            }
            backoff.wait().await?;
        }
        Ok(None)
    }

    pub(super) async fn clear(&mut self, context: &str) -> Result<()> {
        let flags = ["N0", &format!("J{MARKER_VALUE}")];
        let counted = self.client.meta_increment(marker(context), false, None, None, Some(&flags));
        counted.await.map(drop).map_err(failed)
    }

    /// Which of these records, all of one context, are live.
    pub(super) async fn are_live(&mut self, all: &[Address]) -> Result<Vec<bool>> {
        let marker = all.first().map(|at| &at.marker);
        let names: Vec<_> = marker.into_iter().chain(all.iter().map(|at| &at.item)).collect();
        let mut found = self.get(&names).await?;
        all.iter()
            .map(|at| Ok(self.item(&mut found, at)?.and_then(|item| item.record).is_some()))
            .collect()
    }

    pub(super) async fn swap(
        &mut self,
        key: &Name,
        data: &str,
        expires: Option<Timestamp>,
        cas: u64,
    ) -> Result<bool> {
        let flags = [&format!("T{}", self.ttl(expires)), &*format!("C{cas}")];
        applied(self.client.meta_set(key, data, false, None, Some(&flags)).await)
    }

    async fn delete(&mut self, key: &Name, cas: u64) -> Result<bool> {
        applied(self.client.meta_delete(key, false, None, Some(&[&format!("C{cas}")])).await)
    }

    async fn add(&mut self, at: &Address, data: &str, ttl: i64) -> Result<bool> {
        if self.settings.eviction != Eviction::On {
            // Not the meta command: when that fails for lack of memory, it deletes the item that
            // is there, and a replayed id would erase its own mark.
            return applied(self.client.add(at.item, data, Some(ttl), None).await);
        }
        let items = [(&at.marker, MARKER_VALUE), (&at.item, data)];
        let refused = self.client.meta_set_multi(&items, Some(&["ME", &format!("T{ttl}")])).await;
        let refused = refused.map_err(failed)?;
        let added = |key| position(&refused, key).is_none();
        if added(&at.marker) {
            // The batch gave it the record's lifetime.
            self.client.meta_get(at.marker, false, None, Some(&["T0"])).await.map_err(failed)?;
        }
        Ok(added(&at.item))
    }

    async fn fetch(&mut self, at: &Address) -> Result<Option<Item>> {
        let mut found = self.get(&[&at.marker, &at.item]).await?;
        self.item(&mut found, at)
    }

    async fn get(&mut self, names: &[&Name]) -> Result<Vec<MetaValue>> {
        self.client.meta_get_multi(names, Some(&["v", "c"])).await.map_err(failed)
    }

    /// Takes the record at `at` from items that were fetched together with its marker.
    fn item(&self, found: &mut [MetaValue], at: &Address) -> Result<Option<Item>> {
        let cleared = match position(found, &at.marker) {
            Some(at) => cas(&found[at])?,
            None if self.settings.eviction == Eviction::On => u64::MAX,
            None => 0,
        };
        let Some(at) = position(found, &at.item) else { return Ok(None) };
        let (cas, data) = (cas(&found[at])?, found[at].data.take().unwrap_or_default());
        let ([version, expires, born], value) = envelope::decode(data)?;
        let (expires, born) =
            (expiry_from_number(expires), if born == BORN_HERE { cas } else { born });
        let live = born > cleared && is_live(expires, self.clock.now());
        let record = live.then(|| Record::new(value, expires, Version(version)));
        Ok(Some(Item { cas, born, record }))
    }

    /// memcached reads more than 30 days as a date, which it keeps in 31 bits. 0 is for ever.
    fn ttl(&self, expires: Option<Timestamp>) -> i64 {
        let seconds = match retention(expires, self.clock.now()) {
            None => 0,
            Some(keep) if keep <= DAY * 30 => keep.as_secs(),
            // The date is by the server's clock, so it gets a day to spare.
            Some(keep) => {
                Duration::from_millis((Clock::system().now() + keep + DAY).as_millis()).as_secs()
            }
        };
        i32::try_from(seconds).map_or(0, i64::from)
    }
}

fn position(items: &[MetaValue], key: &Name) -> Option<usize> {
    items.iter().position(|item| item.key.as_deref() == Some(key))
}

pub(super) fn cas(item: &MetaValue) -> Result<u64> {
    item.cas
        .ok_or_else(|| Error::Unavailable("memcache: an item came without its CAS number".into()))
}

/// Whether a conditional write took effect.
pub(super) fn applied<T>(outcome: Result<T, DriverError>) -> Result<bool> {
    match outcome {
        Ok(_) => Ok(true),
        Err(DriverError::Protocol(Status::NotStored | Status::Exists | Status::NotFound)) => {
            Ok(false)
        }
        Err(error) => Err(failed(error)),
    }
}

pub(super) fn failed(error: DriverError) -> Error {
    Error::Unavailable(format!("memcache: {error}"))
}
