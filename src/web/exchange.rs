//! The stores of one request: what arrived, what changed, and whether that fits the budget.

use std::sync::Arc;

use futures_util::future::{BoxFuture, Either, ready};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::config::{Config, MAX_PAYLOAD, Overflow};
use super::cookies::{Held, Update};
use super::overflow::{Pointer, Spill};
use super::request::Incoming;
use crate::backend::client::{Carrier, Draft, MAP_OVERHEAD, Payload, RecordMap};
use crate::backend::{LoadStatus, Usage};
use crate::encoding::{base64_len, to_base64};
use crate::keyring::KeyId;
use crate::seal::{Opened, body_len};
use crate::storage::{Capabilities, Soon};
use crate::{Clock, Error, OpenError, Result, Timestamp};

pub(super) struct Exchange {
    pub(super) config: Arc<Config>,
    pub(super) request: Incoming,
    /// One for each store from the first use of any. `None` once the response has gone.
    slots: Mutex<Option<Vec<Slot>>>,
}

#[derive(Default)]
pub(super) struct Slot {
    pub(super) content: Option<Content>,
    pub(super) update: Option<Update>,
    overwrite: bool,
    /// Its blob is under an unknown key, and gets a last try once the ring has been reloaded.
    awaits_key: bool,
    pub(super) spill: Spill,
    #[cfg(feature = "axum")]
    pub(super) local: Option<Box<super::local::LocalSlot>>,
}

impl Slot {
    pub(super) fn is_at(&self, base: &Payload) -> bool {
        self.content.as_ref().is_some_and(|content| Arc::ptr_eq(&content.payload, base))
    }

    pub(super) fn set_payload(&mut self, bytes: Vec<u8>) {
        if let Some(content) = &mut self.content {
            (content.payload, content.reseal) = (Arc::new(bytes), None);
        }
    }

    fn browser_bytes(&self, held: Held) -> usize {
        self.update.as_ref().map_or(held.bytes, |update| update.browser_bytes)
    }
}

/// A store that has been opened.
pub(super) struct Content {
    pub(super) status: LoadStatus,
    pub(super) key_id: Option<KeyId>,
    pub(super) payload: Payload,
    /// Its cookies, if opening it has counted them.
    held: Option<Held>,
    /// The plaintext and expiry of a blob that arrived under a replaced key.
    pub(super) reseal: Option<(Payload, Timestamp)>,
}

impl Content {
    pub(super) fn empty(status: LoadStatus) -> Self {
        Self { status, key_id: None, payload: Payload::default(), held: None, reseal: None }
    }

    /// Only the kind is checked here. The rest is authentic, and is decoded at each use anyway.
    pub(super) fn new(opened: Opened) -> Result<Self, OpenError> {
        if RecordMap::is_one(&opened.plaintext) {
            Ok(Self::unchecked(opened))
        } else {
            Err(OpenError::Malformed)
        }
    }

    fn unchecked(opened: Opened) -> Self {
        let payload = Arc::new(opened.plaintext);
        let reseal = opened.key_replaced.then(|| (payload.clone(), opened.expires));
        Self {
            status: LoadStatus::Loaded,
            key_id: Some(opened.key_id),
            payload,
            held: None,
            reseal,
        }
    }
}

/// What a response must carry.
#[derive(Default)]
pub(super) struct Outgoing {
    pub(super) read: bool,
    pub(super) set_cookies: Vec<Vec<u8>>,
}

impl Exchange {
    #[inline]
    pub(super) fn new(config: Arc<Config>, request: Incoming) -> Self {
        Self { config, request, slots: Mutex::new(Some(Vec::new())) }
    }

    /// Ends the exchange. Any later use of its stores is an error.
    #[inline]
    pub(super) fn close(&self) -> Vec<Slot> {
        self.slots.lock().take().unwrap_or_default()
    }

    #[inline]
    pub(super) fn close_alone(&mut self) -> Vec<Slot> {
        self.slots.get_mut().take().unwrap_or_default()
    }

    /// What the slots that [`close`](Self::close) returned ask of the response.
    pub(super) fn finish(&self, mut slots: Vec<Slot>) -> Outgoing {
        // Left until now, so that it takes no room from a write. Without room it waits for
        // another request.
        for slot in 0..slots.len() {
            if let Some((plaintext, expires)) =
                slots[slot].content.as_mut().and_then(|c| c.reseal.take())
            {
                _ = self.write_cookies(
                    &mut slots,
                    slot,
                    &plaintext,
                    expires,
                    self.config.sealer.now(),
                );
            }
        }
        let mut outgoing = Outgoing::default();
        for slot in &mut slots {
            outgoing.read |= slot.content.is_some();
            match slot.update.take() {
                Some(update) if outgoing.set_cookies.is_empty() => {
                    outgoing.set_cookies = update.lines
                }
                Some(update) => outgoing.set_cookies.extend(update.lines),
                None => {}
            }
        }
        outgoing
    }

    pub(super) fn slots(&self) -> Result<MappedMutexGuard<'_, Vec<Slot>>> {
        let slots = MutexGuard::try_map(self.slots.lock(), Option::as_mut);
        let mut slots = slots.map_err(|_| Error::ResponseSent)?;
        if slots.is_empty() {
            *slots = self.config.stores.iter().map(|_| Slot::default()).collect();
        }
        Ok(slots)
    }

    /// `None` if the records are on the server, or are under an unknown key and this is not the
    /// `last_try`.
    fn open(&self, slot: usize, now: Timestamp, last_try: bool) -> Result<Option<Payload>> {
        let state = &mut self.slots()?[slot];
        if state.content.is_none() && (last_try || !state.awaits_key) {
            let content = match self.config.stores[slot].local {
                #[cfg(feature = "axum")]
                true => self.open_local(slot, state, now)?,
                _ => self.open_cookies(slot, &mut state.spill, now),
            };
            state.awaits_key =
                !last_try && content.status == LoadStatus::Rejected(OpenError::UnknownKey);
            state.content = Some(content).filter(|_| !state.awaits_key);
        }
        Ok(state
            .content
            .as_ref()
            .filter(|_| !state.spill.unread)
            .map(|content| content.payload.clone()))
    }

    pub(super) fn open_cookies(&self, slot: usize, spill: &mut Spill, now: Timestamp) -> Content {
        let store = &self.config.stores[slot];
        let open = |blob: &[u8]| {
            let opened = self.config.sealer.open_at(&store.purpose, blob, b"", now)?;
            spill.arrived = Pointer::decode(&opened.plaintext);
            spill.unread = spill.arrived.is_some();
            if spill.unread { Ok(Content::unchecked(opened)) } else { Content::new(opened) }
        };
        let (held, found) = store.cookie.read(&self.request, open);
        let content = match found {
            Some(Ok(content)) => content,
            _ if self.request.withholds(store.same_site) => Content::empty(LoadStatus::Withheld),
            Some(Err(error)) => Content::empty(LoadStatus::Rejected(error)),
            None => Content::empty(LoadStatus::Empty),
        };
        Content { held: Some(held), ..content }
    }

    pub(super) fn held(&self, slot: usize) -> Held {
        self.config.stores[slot].cookie.held(&self.request)
    }

    pub(super) fn expiry(&self, slot: usize, draft: &Draft, now: Timestamp) -> Timestamp {
        let store = &self.config.stores[slot];
        // A local store may have an older copy elsewhere, which this one must outlast.
        let needed_until = draft.needed_until.filter(|_| !store.local);
        needed_until.unwrap_or(Timestamp::MAX).min(now + store.lifetime)
    }

    pub(super) fn seal(
        &self,
        slot: usize,
        plaintext: &[u8],
        binding: &[u8],
        expires: Timestamp,
        now: Timestamp,
    ) -> Result<String> {
        let purpose = &self.config.stores[slot].purpose;
        let blob =
            self.config.sealer.seal_at(purpose, plaintext, binding, expires, now, to_base64)?;
        report_size(blob.len());
        Ok(blob)
    }

    pub(super) fn write_draft(
        &self,
        slots: &mut [Slot],
        slot: usize,
        draft: &Draft,
        now: Timestamp,
    ) -> Result<()> {
        let store = &self.config.stores[slot];
        if draft.needed_until.is_some() || store.local {
            return self.write_cookies(
                slots,
                slot,
                &draft.bytes,
                self.expiry(slot, draft, now),
                now,
            );
        }
        slots[slot].update = Some(store.cookie.remove(self.held(slot).or_withheld()));
        Ok(())
    }

    /// Seals `plaintext` into the store's cookies, if all stores together then fit the budgets.
    pub(super) fn write_cookies(
        &self,
        slots: &mut [Slot],
        slot: usize,
        plaintext: &[u8],
        expires: Timestamp,
        now: Timestamp,
    ) -> Result<()> {
        let (config, store) = (&self.config, &self.config.stores[slot]);
        let held_by = |at: usize| {
            slots[at].content.as_ref().and_then(|c| c.held).unwrap_or_else(|| self.held(at))
        };
        let held = held_by(slot);
        let write = |sealed: &[u8]| {
            (store.cookie.write(sealed, expires.since(now), held), base64_len(sealed.len()))
        };
        let (update, size) =
            config.sealer.seal_at(&store.purpose, plaintext, b"", expires, now, write)?;

        let (mut response, mut browser) = (update.response_bytes(), update.browser_bytes);
        for (at, (other, store)) in slots.iter().zip(&config.stores).enumerate() {
            if at != slot {
                // Room is kept for removing a store, so that a sign-out always fits.
                let held = held_by(at);
                let removal = || store.cookie.remove(held).response_bytes();
                response += other.update.as_ref().map_or_else(removal, Update::response_bytes);
                browser += other.browser_bytes(held);
            }
        }
        Error::check_size("the cookies of this response", response, config.response_budget)?;
        // A browser that is over the budget already must be able to shrink.
        if update.browser_bytes > slots[slot].browser_bytes(held) {
            Error::check_size("the cookies in this browser", browser, config.browser_budget)?;
        }
        slots[slot].update = Some(update);
        report_size(size);
        Ok(())
    }

    fn commit_now(
        &self,
        slot: usize,
        base: &Payload,
        draft: Draft,
        now: Timestamp,
    ) -> Result<bool> {
        let mut slots = self.slots()?;
        if !slots[slot].is_at(base) {
            return Ok(false);
        }
        match &mut slots[slot] {
            #[cfg(feature = "axum")]
            Slot { local: Some(local), .. } if local.in_browser() => {
                self.write_local(slot, local, &draft, now)?
            }
            _ => self.write_draft(&mut slots, slot, &draft, now)?,
        }
        slots[slot].set_payload(draft.bytes);
        Ok(true)
    }
}

fn report_size(blob: usize) {
    metrics::histogram!("sealstore_blob_bytes").record(blob as f64);
}

impl Carrier for Exchange {
    fn load_now(&self, slot: usize, now: Timestamp) -> Result<Option<Payload>> {
        self.open(slot, now, !self.config.sealer.can_catch_up())
    }

    fn load(&self, slot: usize, now: Timestamp) -> BoxFuture<'_, Result<Payload>> {
        Box::pin(async move {
            if self.slots()?[slot].content.is_none() {
                self.config.sealer.catch_up().await;
            }
            match self.open(slot, now, true)? {
                Some(payload) => Ok(payload),
                None => self.load_overflow(slot, now).await,
            }
        })
    }

    fn commit<'a>(
        &'a self,
        slot: usize,
        base: &'a Payload,
        draft: Draft,
        now: Timestamp,
    ) -> Soon<'a, bool> {
        match &self.config.stores[slot].overflow {
            Some(Overflow(server)) => {
                Either::Right(Box::pin(self.commit_overflow(server, slot, base, draft, now)))
            }
            None => Either::Left(ready(self.commit_now(slot, base, draft, now))),
        }
    }

    fn check_writable(&self, slot: usize) -> Result<bool> {
        let Slot { overwrite, content, .. } = &self.slots()?[slot];
        match content.as_ref().map(|content| content.status) {
            Some(LoadStatus::Withheld) if !overwrite => Err(Error::Withheld),
            Some(LoadStatus::Withheld | LoadStatus::Rejected(_)) => Ok(*overwrite),
            _ => Ok(false),
        }
    }

    fn allow_overwrite(&self, slot: usize) {
        if let Ok(mut slots) = self.slots() {
            slots[slot].overwrite = true;
        }
    }

    fn usage(&self, slot: usize) -> Result<Usage> {
        let (held, slot) = (self.held(slot), &self.slots()?[slot]);
        let content = slot.content.as_ref();
        Ok(Usage {
            status: content.map_or(LoadStatus::Empty, |content| content.status),
            key_id: content.and_then(|content| content.key_id),
            cookie_bytes: slot.browser_bytes(held),
            record_bytes: content.map_or(0, |content| content.payload.len()),
        })
    }

    fn capabilities(&self, slot: usize) -> Capabilities {
        let (config, store) = (&self.config, &self.config.stores[slot]);
        let room = match &store.overflow {
            Some(Overflow(server)) => body_len(server.capabilities().max_value_bytes),
            #[cfg(feature = "axum")]
            None if store.local && self.is_in_local_storage(slot) => MAX_PAYLOAD,
            None => body_len(store.cookie.room(config.response_budget.min(config.browser_budget))),
        };
        Capabilities {
            shared: true,
            ..Capabilities::new(room.min(MAX_PAYLOAD).saturating_sub(MAP_OVERHEAD))
        }
    }

    fn clock(&self) -> &Clock {
        self.config.sealer.clock()
    }
}
