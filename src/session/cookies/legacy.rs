//! The cookie of the first release, in which a session is one record among the store's others.
//!
//! It is only read. The first response that can do so replaces it with the session's own cookies.

use crate::backend::client::{Draft, RecordMap};
use crate::cookies::Arrival;
use crate::session::model::{Handle, Place, Snapshot, Stored};
use crate::storage::Record;
use crate::storage::contexts::SESSIONS as CONTEXT;
use crate::{Result, Timestamp};

pub(super) fn is_legacy(plaintext: &[u8]) -> bool {
    RecordMap::written_at(plaintext).is_some()
}

/// Its session, whose browser was last seen no later than when the cookie was written.
pub(super) fn session(plaintext: &[u8], place: Place, now: Timestamp) -> Result<Option<Stored>> {
    let Some(written) = RecordMap::written_at(plaintext) else { return Ok(None) };
    let record = RecordMap::find(plaintext, CONTEXT, record_key(place), now)?;
    record.map(|record| parse_record(place, record, written)).transpose()
}

pub(super) fn has_session(plaintext: &[u8], now: Timestamp) -> Result<bool> {
    Ok(RecordMap::decode(plaintext, now)?.keys(CONTEXT).next().is_some())
}

/// The same cookie without its session, if any record is left.
pub(super) fn other_records(cookie: &Arrival, now: Timestamp) -> Result<Option<Arrival>> {
    let Some(written) = RecordMap::written_at(cookie.plaintext()) else { return Ok(None) };
    let mut map = RecordMap::decode(cookie.plaintext(), now)?;
    map.remove(CONTEXT, None);
    let Draft { bytes, needed_until: Some(needed_until) } = map.encode(written)? else {
        return Ok(None);
    };
    let mut records = cookie.clone();
    if let Some(blob) = &mut records.blob {
        blob.plaintext = bytes.to_vec();
        blob.expires = blob.expires.min(needed_until);
    }
    Ok(Some(records))
}

/// The key of the record that holds a session, or the id of one on a server.
pub(in crate::session) fn record_key(place: Place) -> &'static str {
    match place {
        Place::Browser => "s",
        Place::Server => "i",
    }
}

/// What the record under [`record_key`] holds. The browser is taken to have been `seen` then.
pub(in crate::session) fn parse_record(
    place: Place,
    record: Record<&str>,
    seen: Timestamp,
) -> Result<Stored> {
    match place {
        Place::Browser => Snapshot::from_json(record, place, seen).map(Stored::Whole),
        Place::Server => {
            let ends = record.expires.unwrap_or(Timestamp::MAX);
            Ok(Stored::Handle(Handle { id: record.value.into(), ends, is_remembered: false }))
        }
    }
}
