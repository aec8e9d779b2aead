//! The cookies that name the revision of a session on a server which the browser last wrote.
//!
//! They are not sealed. Changing one gets a read from the store, or a state that the session had
//! within the cache's age.

use std::sync::Arc;

use crate::Timestamp;
use crate::cookies::{Address, CookieSpec, Incoming};
use crate::encoding::is_label_byte;
use crate::session::model::Snapshot;

/// Revisions take these names in turn, so that a response which lands late does not hide a newer one.
const NAMES: u64 = 4;
/// How much of the session's id a cookie repeats.
const OF_ID: usize = 6;
const MAX_VALUE: usize = OF_ID + 20;

#[derive(Debug)]
pub(in crate::session) struct Revisions(Arc<CookieSpec>);

impl Revisions {
    pub(super) fn new(store: &CookieSpec) -> Self {
        Self(Arc::new(CookieSpec {
            name: [&store.name, ".v"].concat(),
            tagged: true,
            ..store.clone()
        }))
    }

    /// The most that they take of a request or a response.
    pub(super) fn bytes(&self) -> usize {
        let line = Address::new(&self.0, Some(b'0')).removal_len(0) + MAX_VALUE + 8;
        line.max(NAMES as usize * (self.0.name.len() + 4 + MAX_VALUE))
    }

    pub(in crate::session) fn read(&self, request: &Incoming, id: &str) -> Option<u64> {
        let own = id.as_bytes().get(..OF_ID)?;
        let ours =
            request.cookies().filter(|(name, _)| matches!(self.0.split(name), Some((_, []))));
        ours.filter_map(|(_, value)| str::from_utf8(value.strip_prefix(own)?).ok()?.parse().ok())
            .max()
    }

    /// The `Set-Cookie` value for the session's revision, if it has one.
    pub(super) fn line(&self, session: &Snapshot, now: Timestamp) -> Option<Vec<u8>> {
        let revision = Some(session.revision()).filter(|&revision| revision > 0)?;
        let own = session.id().get(..OF_ID)?;
        let address = Address::new(&self.0, Some(b'0' + (revision % NAMES) as u8));
        let lasts = self.0.persistent || session.identity.is_remembered;
        let max_age = lasts.then(|| session.identity.ends.since(now).as_secs());
        let is_plain = own.bytes().all(is_label_byte);
        is_plain.then(|| address.line("", &format!("{own}{revision}"), &[], max_age))
    }
}
