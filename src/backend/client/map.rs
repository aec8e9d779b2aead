//! A browser store's records as the plaintext of one blob. `docs/format.md` specifies it.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};

use crate::cookies::Payload;
use crate::storage::{Record, Version, is_live};
use crate::{Error, Result, Timestamp};

const KIND: u8 = 1;
/// A map that belongs to one user: this byte, the [`Owner`], and then the map.
const OWNED: u8 = 3;
/// What an owner adds to a map.
pub(crate) const OWNER_OVERHEAD: usize = 1 + size_of::<Owner>();
/// The most that a map of one record adds to that record's context, key and value.
pub(crate) const MAP_OVERHEAD: usize = 36;

/// A digest of the user to whom a store is tied.
pub(crate) type Owner = [u8; 16];

/// The records of one store, borrowed from their encoding.
pub(crate) struct RecordMap<'a> {
    pub(crate) owner: Option<Owner>,
    /// Orders two copies of a store. It rises with every write, even if the clock does not.
    written: Timestamp,
    /// The last version given out.
    counter: u64,
    /// Sorted by context and key.
    entries: Vec<Entry<'a>>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Entry<'a> {
    /// Encoded as empty when it repeats that of the entry before.
    context: &'a str,
    key: &'a str,
    /// Text, but checked as such only when it is asked for.
    #[serde(serialize_with = "in_one_piece")]
    value: &'a [u8],
    expires: Option<Timestamp>,
    /// Encoded as its distance below the counter, which is shorter.
    version: u64,
}

fn in_one_piece<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

impl<'a> Entry<'a> {
    fn address(&self) -> (&'a str, &'a str) {
        (self.context, self.key)
    }

    fn record(&self) -> Result<Record<&'a str>> {
        let value = str::from_utf8(self.value).map_err(|_| corrupt())?;
        Ok(Record::new(value, self.expires, Version(self.version)))
    }
}

fn corrupt() -> Error {
    Error::Corrupt("the browser's store is not a record map".into())
}

fn split_owner(bytes: &[u8]) -> (Option<Owner>, &[u8]) {
    match bytes.strip_prefix(&[OWNED]).and_then(<[u8]>::split_first_chunk) {
        Some((owner, map)) => (Some(*owner), map),
        None => (None, bytes),
    }
}

/// Shows `visit` each entry that is live at `now`, and returns the map without its entries.
#[inline]
fn scan<'a>(
    bytes: &'a [u8],
    now: Timestamp,
    mut visit: impl FnMut(Entry<'a>),
) -> Result<RecordMap<'a>> {
    let (owner, bytes) = split_owner(bytes);
    let Ok(((KIND, written, counter, count), mut rest)) =
        postcard::take_from_bytes::<(u8, Timestamp, u64, usize)>(bytes)
    else {
        return Err(corrupt());
    };
    // An `Option`, since comparing with an empty string is oddly slow on some processors.
    let mut previous: Option<(&str, &str)> = None;
    for _ in 0..count {
        let mut entry: Entry<'_>;
        (entry, rest) = postcard::take_from_bytes(rest).map_err(|_| corrupt())?;
        if entry.context.is_empty() {
            entry.context = previous.ok_or_else(corrupt)?.0;
        }
        if previous.replace(entry.address()) >= Some(entry.address()) {
            return Err(corrupt());
        }
        entry.version = counter.wrapping_sub(entry.version);
        if is_live(entry.expires, now) {
            visit(entry);
        }
    }
    if rest.is_empty() {
        Ok(RecordMap { owner, written, counter, entries: Vec::new() })
    } else {
        Err(corrupt())
    }
}

/// A changed map, ready to be sealed.
pub(crate) struct Draft {
    pub(crate) bytes: Payload,
    /// When its last record expires. `None` if it has no record.
    pub(crate) needed_until: Option<Timestamp>,
}

impl<'a> RecordMap<'a> {
    /// When a map was written, or `None` if `bytes` are of another kind.
    pub(crate) fn written_at(bytes: &[u8]) -> Option<Timestamp> {
        match split_owner(bytes).1 {
            // The rest is authentic, and is decoded at each use anyway.
            [KIND, rest @ ..] => Some(postcard::from_bytes(rest).unwrap_or(Timestamp::MAX)),
            _ => None,
        }
    }

    /// Makes this map count as newer than `other` once it is written, whatever the clocks say.
    pub(crate) fn supersede(&mut self, other: &[u8]) {
        self.written = self.written.max(Self::written_at(other).unwrap_or(self.written));
    }

    pub(crate) fn owner_of(bytes: &[u8]) -> Option<Owner> {
        split_owner(bytes).0
    }

    /// The records that are live at `now`. No bytes at all stand for a store never written.
    pub(crate) fn decode(bytes: &'a [u8], now: Timestamp) -> Result<Self> {
        if bytes.is_empty() {
            let (written, counter) = (Timestamp::from_millis(0), Version::first().0);
            return Ok(Self { owner: None, written, counter, entries: Vec::new() });
        }
        let mut entries = Vec::new();
        let map = scan(bytes, now, |entry| entries.push(entry))?;
        Ok(Self { entries, ..map })
    }

    /// One live record, without the cost of decoding the map.
    pub(crate) fn find(
        bytes: &'a [u8],
        context: &str,
        key: &str,
        now: Timestamp,
    ) -> Result<Option<Record<&'a str>>> {
        let mut found = None;
        if !bytes.is_empty() {
            scan(bytes, now, |entry| {
                if entry.address() == (context, key) {
                    found = Some(entry);
                }
            })?;
        }
        found.as_ref().map(Entry::record).transpose()
    }

    pub(crate) fn encode(mut self, now: Timestamp) -> Result<Draft> {
        self.written = now.max(self.written + Duration::from_millis(1));
        self.entries.retain(|entry| is_live(entry.expires, now));
        let needed_until = self.entries.iter().map(|e| e.expires.unwrap_or(Timestamp::MAX)).max();
        let (mut previous, mut size) = (None, 0);
        for entry in &mut self.entries {
            if previous.replace(entry.context) == Some(entry.context) {
                entry.context = "";
            }
            entry.version = self.counter.wrapping_sub(entry.version);
            size += MAP_OVERHEAD + entry.context.len() + entry.key.len() + entry.value.len();
        }
        let mut bytes = Vec::with_capacity(OWNER_OVERHEAD + size);
        if let Some(owner) = self.owner {
            bytes.push(OWNED);
            bytes.extend(owner);
        }
        let bytes = postcard::to_io(&(KIND, self.written, self.counter, self.entries), bytes);
        let bytes = bytes.map_err(|_| Error::mistake("the records do not encode"))?;
        Ok(Draft { bytes: Arc::new(bytes), needed_until })
    }

    pub(crate) fn get(&self, context: &str, key: &str) -> Result<Option<Record<&'a str>>> {
        self.entry(context, key).map(Entry::record).transpose()
    }

    pub(crate) fn version(&self, context: &str, key: &str) -> Option<Version> {
        Some(Version(self.entry(context, key)?.version))
    }

    pub(crate) fn keys(&self, context: &str) -> impl Iterator<Item = &'a str> {
        self.entries.iter().filter(move |entry| entry.context == context).map(|entry| entry.key)
    }

    pub(crate) fn put(
        &mut self,
        context: &'a str,
        key: &'a str,
        value: &'a str,
        expires: Option<Timestamp>,
    ) -> Version {
        self.insert(Entry { context, key, value: value.as_bytes(), expires, version: 0 })
    }

    /// Gives `entry` the next version.
    fn insert(&mut self, mut entry: Entry<'a>) -> Version {
        self.counter = self.counter.wrapping_add(1);
        entry.version = self.counter;
        match self.position(entry.context, entry.key) {
            Ok(at) => self.entries[at] = entry,
            Err(at) => self.entries.insert(at, entry),
        }
        Version(self.counter)
    }

    /// Removes one record, or without `key` a whole context, and says whether there was any.
    pub(crate) fn remove(&mut self, context: &str, key: Option<&str>) -> bool {
        let before = self.entries.len();
        self.entries.retain(|e| e.context != context || key.is_some_and(|key| key != e.key));
        self.entries.len() < before
    }

    /// Sets the expiry of one record, or without `key` of a context, and says whether any changed.
    pub(crate) fn touch(
        &mut self,
        context: &str,
        key: Option<&str>,
        expires: Option<Timestamp>,
    ) -> bool {
        let mut changed = false;
        for entry in &mut self.entries {
            if entry.context == context && key.is_none_or(|key| key == entry.key) {
                changed |= std::mem::replace(&mut entry.expires, expires) != expires;
            }
        }
        changed
    }

    pub(crate) fn clear(&mut self) {
        self.entries.clear();
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    fn entry(&self, context: &str, key: &str) -> Option<&Entry<'a>> {
        self.entries.get(self.position(context, key).ok()?)
    }

    fn position(&self, context: &str, key: &str) -> Result<usize, usize> {
        self.entries.binary_search_by(|entry| entry.address().cmp(&(context, key)))
    }
}

/// How one map differs from the one that it was made from.
#[derive(Serialize, Deserialize)]
pub(crate) struct Changes {
    pub(crate) base_written: Timestamp,
    /// Contexts and keys.
    pub(crate) records: Vec<(String, String)>,
}

/// Merging the writes of two tabs.
impl<'a> RecordMap<'a> {
    pub(crate) fn written(&self) -> Timestamp {
        self.written
    }

    pub(crate) fn changes(&self, base: &Self) -> Changes {
        let changed = self.entries.iter().filter(|e| base.entry(e.context, e.key) != Some(e));
        let removed = base.entries.iter().filter(|e| self.entry(e.context, e.key).is_none());
        let records = changed.chain(removed).map(|entry| (entry.context.into(), entry.key.into()));
        Changes { base_written: base.written, records: records.collect() }
    }

    /// Makes the named records as they are in `other`.
    pub(crate) fn adopt(&mut self, other: &Self, changes: &Changes) {
        for (context, key) in &changes.records {
            match other.entry(context, key) {
                Some(new) => _ = self.insert(*new),
                None => _ = self.remove(context, Some(key)),
            }
        }
    }
}
