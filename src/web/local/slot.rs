//! A local store within one request.

use std::time::Duration;

use super::wire::Save;
use crate::backend::LoadStatus;
use crate::backend::client::{Changes, Draft, Payload, RecordMap};
use crate::clock::HOUR;
use crate::encoding::random_id;
use crate::web::config::Store;
use crate::web::exchange::{Content, Exchange, Outgoing, Slot};
use crate::web::request::Incoming;
use crate::{Error, Result, Timestamp};

const SUFFIX: &str = ".b";
/// How much of a blob's end, which is its tag, tells it from others.
const FINGERPRINT: usize = 12;
const MAX_TIE: usize = 40;

/// The `HttpOnly` cookie that ties a store's blobs to one browser.
#[derive(Clone)]
pub(super) struct Tie {
    pub(super) id: String,
    /// Empty, the fingerprint of the last blob sent out, or `!` and the time in seconds until
    /// which local storage is not tried again.
    pub(super) revision: String,
}

impl Tie {
    pub(super) fn name(store: &Store) -> String {
        [&store.cookie.name, SUFFIX].concat()
    }

    pub(super) fn read(store: &Store, request: &Incoming) -> Option<Self> {
        let name = Self::name(store);
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.!".contains(byte);
        let mut values = request
            .cookies()
            .filter(|(other, _)| *other == name.as_bytes())
            .map(|(_, value)| value);
        let value = values.find(|value| {
            value.len() <= MAX_TIE && value.get(22) == Some(&b'.') && value.iter().all(is_plain)
        })?;
        let (id, revision) = str::from_utf8(value).ok()?.split_at(22);
        Some(Self { id: id.into(), revision: revision[1..].into() })
    }

    pub(super) fn is_off(&self, now: Timestamp) -> bool {
        let until = self.revision.strip_prefix('!').and_then(|seconds| seconds.parse().ok());
        until.is_some_and(|seconds| Timestamp::from_millis(0) + Duration::from_secs(seconds) > now)
    }

    /// Whether a newer blob than `blob` has been sent out.
    pub(super) fn is_past(&self, blob: &str) -> bool {
        self.revision.len() == FINGERPRINT && !self.names(blob)
    }

    /// Whether `blob` is the last one that was sent out.
    pub(super) fn names(&self, blob: &str) -> bool {
        self.revision == fingerprint(blob)
    }

    fn binding(&self) -> Vec<u8> {
        ["local:", &self.id].concat().into()
    }
}

/// The most that a store's tie takes from either budget.
pub(in crate::web) fn tie_bytes(store: &Store) -> usize {
    store.cookie.line_overhead() + "set-cookie: \r\n".len() + MAX_TIE
}

pub(super) enum Mode {
    /// In local storage, from which this blob came. It may be empty.
    Browser(String),
    /// In cookies, as a fallback.
    Cookies,
    /// Local storage may hold it, and this request cannot get at that.
    Hidden,
}

pub(in crate::web) struct LocalSlot {
    mode: Mode,
    tie: Tie,
    /// Whether the response must set `tie`.
    set_tie: bool,
    base: Payload,
    saved: Option<String>,
}

impl LocalSlot {
    pub(in crate::web) fn in_browser(&self) -> bool {
        matches!(self.mode, Mode::Browser(_))
    }
}

/// A blob that must reach local storage.
pub(super) struct Unsaved {
    pub(super) slot: usize,
    pub(super) tie: Tie,
    pub(super) save: Save,
    /// Empty if it has only been sealed again.
    pub(super) changes: Changes,
}

impl Exchange {
    pub(super) fn tie(&self, slot: usize) -> Option<Tie> {
        Tie::read(&self.config.stores[slot], &self.request)
    }

    /// Says where a local store is for this request. `revise` changes its tie, or makes one.
    pub(super) fn provide(&self, slot: usize, mode: Mode, revise: Option<String>) -> Result<Tie> {
        let known = self.tie(slot);
        let set_tie = revise.is_some() || (known.is_none() && matches!(mode, Mode::Browser(_)));
        let mut tie = known.unwrap_or_else(|| Tie { id: random_id(), revision: String::new() });
        tie.revision = revise.unwrap_or(tie.revision);
        let local =
            LocalSlot { mode, tie: tie.clone(), set_tie, base: Payload::default(), saved: None };
        self.slots()?[slot].local = Some(Box::new(local));
        Ok(tie)
    }

    /// Provides what the script sent. With no blob, local storage is left alone for an hour.
    pub(super) fn provide_blob(&self, slot: usize, blob: Option<&str>) -> Result<Tie> {
        let off = || format!("!{}", (self.config.sealer.now() + HOUR).as_millis() / 1000);
        match blob {
            Some(blob) => self.provide(slot, Mode::Browser(blob.into()), None),
            None => self.provide(slot, Mode::Cookies, Some(off())),
        }
    }

    pub(super) fn is_provided(&self, slot: usize) -> Result<bool> {
        Ok(self.slots()?[slot].local.is_some())
    }

    pub(in crate::web) fn is_in_local_storage(&self, slot: usize) -> bool {
        self.slots()
            .is_ok_and(|slots| slots[slot].local.as_ref().is_some_and(|local| local.in_browser()))
    }

    pub(super) fn open_blob(&self, slot: usize, tie: &Tie, blob: &str, now: Timestamp) -> Content {
        if blob.is_empty() {
            return Content::empty(LoadStatus::Empty);
        }
        let opened = self.config.sealer.open_at(
            &self.config.stores[slot].purpose,
            blob.as_bytes(),
            &tie.binding(),
            now,
        );
        let content = opened.and_then(Content::new);
        content.unwrap_or_else(|error| Content::empty(LoadStatus::Rejected(error)))
    }

    /// Opens the newer of the blob and any copy that an earlier fallback left in cookies.
    pub(in crate::web) fn open_local(
        &self,
        slot: usize,
        state: &mut Slot,
        now: Timestamp,
    ) -> Result<Content> {
        let store = &self.config.stores[slot];
        let local = state.local.as_mut().ok_or_else(|| {
            let name = &store.name;
            Error::Config(format!(
                "store `{name}` is in local storage; give this route `LocalStorage::load`"
            ))
        })?;
        let blob = match &local.mode {
            Mode::Hidden => return Ok(Content::empty(LoadStatus::Withheld)),
            Mode::Cookies => return Ok(self.open_cookies(slot, &mut state.spill, now)),
            Mode::Browser(blob) => self.open_blob(slot, &local.tie, blob, now),
        };
        let mut spill = Default::default();
        let copy = self.open_cookies(slot, &mut spill, now);
        let written = |content: &Content| {
            RecordMap::decode(&content.payload, now).map(|map| map.written()).ok()
        };
        let content = match (copy.status, written(&copy) > written(&blob)) {
            (LoadStatus::Loaded, true) => copy,
            (LoadStatus::Loaded, false) => {
                state.update = Some(store.cookie.remove(self.held(slot)));
                blob
            }
            _ => blob,
        };
        local.base = content.payload.clone();
        Ok(content)
    }

    pub(in crate::web) fn write_local(
        &self,
        slot: usize,
        local: &mut LocalSlot,
        draft: &Draft,
        now: Timestamp,
    ) -> Result<()> {
        let expires = self.expiry(slot, draft, now);
        local.saved = Some(self.seal(slot, &draft.bytes, &local.tie.binding(), expires, now)?);
        Ok(())
    }

    /// Ends the exchange. Blobs under a replaced key are sealed again only if `reseal`.
    pub(super) fn finish_local(&self, reseal: bool) -> Result<(Outgoing, Vec<Unsaved>)> {
        let (mut slots, now) = (self.close(), self.config.sealer.now());
        let (mut ties, mut unsaved) = (Vec::new(), Vec::new());
        for (slot, (state, store)) in slots.iter_mut().zip(&self.config.stores).enumerate() {
            let Some(mut local) = state.local.take() else { continue };
            if let (Mode::Browser(sent), Some(content)) = (&local.mode, &mut state.content) {
                if let Some((plaintext, expires)) = content.reseal.take().filter(|_| reseal) {
                    local.saved =
                        Some(self.seal(slot, &plaintext, &local.tie.binding(), expires, now)?);
                }
                if let Some(blob) = local.saved {
                    (local.tie.revision, local.set_tie) = (fingerprint(&blob), true);
                    let changes = RecordMap::decode(&content.payload, now)?
                        .changes(&RecordMap::decode(&local.base, now)?);
                    let save = Save {
                        store: store.name.clone(),
                        base: fingerprint(sent),
                        blob,
                        optional: changes.records.is_empty(),
                    };
                    unsaved.push(Unsaved { slot, tie: local.tie.clone(), save, changes });
                }
            }
            if local.set_tie {
                let value = format!("{}.{}", local.tie.id, local.tie.revision);
                let max_age = store.cookie.max_age(store.lifetime);
                ties.push(store.cookie.line(SUFFIX, &value, &[], max_age));
            }
        }
        let mut outgoing = self.finish(slots);
        outgoing.set_cookies.extend(ties);
        Ok((outgoing, unsaved))
    }
}

fn fingerprint(blob: &str) -> String {
    blob.chars().rev().take(FINGERPRINT).collect::<Vec<_>>().into_iter().rev().collect()
}
