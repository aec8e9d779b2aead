//! A store that has outgrown its cookies, kept on the server behind a sealed pointer.
//!
//! Every write makes a new record. Changing one in place would let a copy of the pointer from
//! before a sign-in see what came after it.

use std::sync::Arc;
use std::time::Duration;

use super::config::Overflow;
use super::exchange::{Content, Exchange};
use crate::backend::LoadStatus;
use crate::backend::client::{Draft, Payload};
use crate::clock::{DAY, MINUTE};
use crate::encoding::random_id;
use crate::{Error, OpenError, Result, ServerStorage, StorageExt, Timestamp};

const CONTEXT: &str = "sealstore.overflow";
const KIND: u8 = 2;
const ID_LEN: usize = 22;

#[derive(Clone)]
pub(super) struct Pointer {
    id: String,
    /// The record before. It stays until the browser has shown that it got this pointer.
    previous: Option<String>,
}

impl Pointer {
    pub(super) fn decode(plaintext: &[u8]) -> Option<Self> {
        let (id, previous) =
            str::from_utf8(plaintext.strip_prefix(&[KIND])?).ok()?.split_at_checked(ID_LEN)?;
        Some(Self { id: id.into(), previous: (previous.len() == ID_LEN).then(|| previous.into()) })
    }

    fn encode(&self) -> Vec<u8> {
        [&[KIND], self.id.as_bytes(), self.previous.as_deref().unwrap_or_default().as_bytes()]
            .concat()
    }
}

/// A store's records on the server during one request.
#[derive(Default)]
pub(super) struct Spill {
    pub(super) arrived: Option<Pointer>,
    /// Whether `arrived` has yet to be followed.
    pub(super) unread: bool,
    /// The record that this request wrote, which no browser knows of yet.
    written: Option<String>,
    /// Held across the server calls of a write. All stores take the first one's, since they share
    /// the budgets.
    turns: Option<Arc<tokio::sync::Mutex<()>>>,
}

impl Exchange {
    pub(super) async fn load_overflow(&self, slot: usize, now: Timestamp) -> Result<Payload> {
        let (sealer, store) = (&self.config.sealer, &self.config.stores[slot]);
        let Overflow(server) = store.overflow.as_ref().ok_or_else(|| {
            Error::Config(format!(
                "store `{}` has overflowed, and this node has no `overflow`",
                store.name
            ))
        })?;
        let id =
            self.slots()?[slot].spill.arrived.as_ref().map(|p| p.id.clone()).unwrap_or_default();
        let record = server.read(CONTEXT, &id).await?.ok_or(OpenError::Expired);
        let fetched = record.and_then(|record| {
            Content::new(sealer.open_at(
                &store.purpose,
                record.value.as_bytes(),
                id.as_bytes(),
                now,
            )?)
        });
        if let Ok(Content { reseal: Some((plaintext, expires)), .. }) = &fetched {
            let blob = self.seal(slot, plaintext, id.as_bytes(), *expires, now)?;
            // The old blob goes on opening, so a failure loses nothing.
            _ = server.update(CONTEXT, &id, &blob, Some(*expires), None).await;
        }

        let slot = &mut self.slots()?[slot];
        let content = slot.content.get_or_insert_with(|| Content::empty(LoadStatus::Empty));
        if std::mem::take(&mut slot.spill.unread) {
            match fetched {
                Ok(fetched) => content.payload = fetched.payload,
                Err(error) => *content = Content::empty(LoadStatus::Rejected(error)),
            }
        }
        Ok(content.payload.clone())
    }

    pub(super) async fn commit_overflow(
        &self,
        server: &Arc<dyn ServerStorage>,
        slot: usize,
        base: &Payload,
        draft: Draft,
        now: Timestamp,
    ) -> Result<bool> {
        let turns = self.slots()?[0].spill.turns.get_or_insert_default().clone();
        let _turn = turns.lock().await;
        let (fits, arrived) = {
            let mut slots = self.slots()?;
            if !slots[slot].is_at(base) {
                return Ok(false);
            }
            (self.write_draft(&mut slots, slot, &draft, now), slots[slot].spill.arrived.clone())
        };
        let id = match fits {
            Ok(()) => None,
            Err(Error::TooLarge { .. }) => {
                let (id, expires) = (random_id(), self.expiry(slot, &draft, now));
                let blob = self.seal(slot, &draft.bytes, id.as_bytes(), expires, now)?;
                server.create(CONTEXT, &id, &blob, Some(expires)).await?;
                let pointer = Pointer { id, previous: arrived.as_ref().map(|p| p.id.clone()) };
                let pointed = self.slots().and_then(|mut s| {
                    self.write_cookies(&mut s, slot, &pointer.encode(), expires, now)
                });
                if pointed.is_err() {
                    retire(server, Some(&pointer.id), Duration::ZERO).await;
                }
                pointed.map(|()| Some(pointer.id))?
            }
            Err(error) => return Err(error),
        };
        let superseded = {
            let slot = &mut self.slots()?[slot];
            slot.set_payload(draft.bytes);
            std::mem::replace(&mut slot.spill.written, id.clone())
        };
        retire(server, superseded.as_ref(), Duration::ZERO).await;
        if let Some(arrived) = arrived {
            // Requests that are under way may still point at these, and this response may be lost.
            retire(server, arrived.previous.as_ref(), MINUTE).await;
            retire(server, id.is_none().then_some(&arrived.id), DAY).await;
        }
        Ok(true)
    }
}

/// A failure only means that the record stays until its own expiry.
async fn retire(server: &Arc<dyn ServerStorage>, id: Option<&String>, after: Duration) {
    if let Some(id) = id {
        _ = server.touch(CONTEXT, id, server.expires_in(after)).await;
    }
}
