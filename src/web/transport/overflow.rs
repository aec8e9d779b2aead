//! A blob that moves to the server while it passes the budget, behind a sealed pointer.
//!
//! Every write makes a new record. Changing one in place would let a copy of the pointer from
//! before a sign-in see what came after it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;

use super::Transport;
use super::arrival::{Arrival, Blob, Copies, Rank, by_written};
use super::change::{Body, Change};
use super::cookie::Cookie;
use crate::backend::client::{Draft, Payload};
use crate::clock::DAY;
use crate::encoding::random_id;
use crate::seal::body_len;
use crate::web::budget::Reason;
use crate::{Error, OpenError, Result, ServerStorage, StorageExt, Timestamp};

const CONTEXT: &str = crate::storage::contexts::OVERFLOW;
const KIND: u8 = 2;
const ID_LEN: usize = 22;

/// With no server in its settings, it stays in its cookies.
pub(in crate::web) struct Overflow {
    pub(in crate::web) cookie: Cookie,
    records: Mutex<Records>,
}

/// The blob's records on the server during one request.
#[derive(Default)]
struct Records {
    arrived: Option<Pointer>,
    /// The one that this request wrote, which no browser knows of yet.
    written: Option<String>,
    /// The one that it wrote before that.
    superseded: Option<String>,
}

#[derive(Clone)]
struct Pointer {
    id: String,
    /// The record before. It stays until the browser has shown that it got this pointer.
    previous: Option<String>,
}

impl Pointer {
    fn decode(plaintext: &[u8]) -> Option<Self> {
        let (id, previous) =
            str::from_utf8(plaintext.strip_prefix(&[KIND])?).ok()?.split_at_checked(ID_LEN)?;
        Some(Self { id: id.into(), previous: (previous.len() == ID_LEN).then(|| previous.into()) })
    }

    fn encode(&self) -> Payload {
        let previous = self.previous.as_deref().unwrap_or_default();
        Arc::new([&[KIND], self.id.as_bytes(), previous.as_bytes()].concat())
    }
}

impl Overflow {
    pub(in crate::web) fn new(cookie: Cookie) -> Self {
        Self { cookie, records: Mutex::default() }
    }

    /// The same blob, to be written to `cookie` from now on.
    pub(in crate::web) fn moved_to(self, cookie: Cookie) -> Self {
        Self { cookie, ..self }
    }

    fn server(&self) -> Option<&Arc<dyn ServerStorage>> {
        self.cookie.spec().overflow.as_ref()
    }

    /// The newest copy.
    pub(in crate::web) async fn newest(&self, rank: Rank, now: Timestamp) -> Result<Arrival> {
        let mut copies = self.cookie.copies(false, now).await;
        let mut in_cookie = None;
        if copies.opened.iter().any(|blob| blob.plaintext.first() == Some(&KIND)) {
            let mut pointers = Box::pin(self.follow(&mut copies, now)).await?;
            in_cookie = copies.newest(rank).and_then(|at| pointers.swap_remove(at));
            self.records.lock().arrived =
                in_cookie.as_ref().and_then(|it| Pointer::decode(&it.plaintext));
        }
        let arrival = copies.choose(rank);
        if let Some(blob) = in_cookie.as_ref().or(arrival.blob.as_ref()) {
            self.cookie.reseal(blob, now)?;
        }
        Ok(arrival)
    }

    /// Every copy that opens, however long ago it expired.
    pub(in crate::web) async fn every_copy(&self) -> Result<Copies> {
        let ever = Timestamp::from_millis(0);
        let mut copies = self.cookie.copies(true, ever).await;
        self.follow(&mut copies, ever).await?;
        Ok(copies)
    }

    /// Puts what each pointer leads to in its place, and returns the pointers in the same order.
    async fn follow(&self, copies: &mut Copies, now: Timestamp) -> Result<Vec<Option<Blob>>> {
        let (spec, mut pointers) = (self.cookie.spec(), Vec::new());
        for blob in std::mem::take(&mut copies.opened) {
            let Some(Pointer { id, .. }) = Pointer::decode(&blob.plaintext) else {
                copies.opened.push(blob);
                pointers.push(None);
                continue;
            };
            let Some(server) = self.server() else {
                tracing::warn!(
                    cookie = spec.name,
                    "a store has overflowed, and this node has no `overflow`"
                );
                copies.fail(OpenError::Malformed);
                continue;
            };
            let Some(record) = server.read(CONTEXT, &id).await? else {
                copies.fail(OpenError::Expired);
                continue;
            };
            copies.add(spec, record.value.as_bytes(), id.as_bytes(), now);
            let Some(fetched) = copies.opened.get(pointers.len()) else { continue };
            if spec.reseal && fetched.key_replaced {
                let body = Body::new(spec, fetched.plaintext.clone())?;
                let again = body.to_blob(spec, id.as_bytes(), fetched.expires, now)?;
                // The old blob goes on opening, so a failure loses nothing.
                _ = server.update(CONTEXT, &id, &again, Some(fetched.expires), None).await;
            }
            pointers.push(Some(blob));
        }
        Ok(pointers)
    }

    /// Gives `place` the change that stores `plaintext`. If that finds it too large, it gets one
    /// that stores a pointer. Nothing is awaited after `place` has succeeded.
    pub(in crate::web) async fn write<T: Send>(
        &self,
        plaintext: Payload,
        expires: Timestamp,
        now: Timestamp,
        place: impl Fn(Change) -> Result<T> + Send + Sync,
    ) -> Result<T> {
        let body = Body::new(self.cookie.spec(), plaintext)?;
        let (placed, id) = match (place(self.cookie.set(body.clone(), expires, now)), self.server())
        {
            (Err(Error::TooLarge { .. }), Some(server)) => {
                let (placed, id) = Box::pin(self.spill(server, body, expires, now, place)).await?;
                (placed, Some(id))
            }
            (placed, _) => (placed?, None),
        };
        self.note_written(id);
        Ok(placed)
    }

    async fn spill<T: Send>(
        &self,
        server: &Arc<dyn ServerStorage>,
        body: Body,
        expires: Timestamp,
        now: Timestamp,
        place: impl Fn(Change) -> Result<T>,
    ) -> Result<(T, String)> {
        let (spec, id) = (self.cookie.spec(), random_id());
        let blob = body.to_blob(spec, id.as_bytes(), expires, now)?;
        server.create(CONTEXT, &id, &blob, Some(expires)).await?;
        let previous = self.records.lock().arrived.as_ref().map(|arrived| arrived.id.clone());
        let pointer = Pointer { id, previous };
        let body = Body::new(spec, pointer.encode());
        match body.and_then(|body| place(self.cookie.set(body, expires, now))) {
            Ok(placed) => Ok((placed, pointer.id)),
            Err(error) => {
                retire(server, Some(pointer.id), Duration::ZERO).await;
                Err(error)
            }
        }
    }

    fn note_written(&self, id: Option<String>) {
        let mut records = self.records.lock();
        records.superseded = std::mem::replace(&mut records.written, id);
    }

    /// [`Transport::stage`], where `has_older` is as for [`Cookie::expiry`].
    pub(in crate::web) async fn stage_over(
        &self,
        draft: &Draft,
        has_older: bool,
        now: Timestamp,
    ) -> Result<()> {
        match (self.cookie.expiry(draft, has_older, now), draft.needed_until) {
            (Some(expires), Some(_)) => {
                let stage = |change| self.cookie.jar.stage(vec![change], Reason::Write);
                self.write(draft.bytes.clone(), expires, now, stage).await
            }
            (expires, _) => {
                self.cookie.stage_until(draft, expires, now).map(|()| self.note_written(None))
            }
        }
    }

    /// Lets go of the records that the last write has replaced.
    pub(in crate::web) async fn settle(&self) {
        let Some(server) = self.server() else { return };
        let (superseded, arrived, has_moved_back) = {
            let mut records = self.records.lock();
            (records.superseded.take(), records.arrived.clone(), records.written.is_none())
        };
        retire(server, superseded, Duration::ZERO).await;
        if let Some(Pointer { id, previous }) = arrived {
            // Requests that are under way may still point at these, and this response may be lost.
            retire(server, previous, self.cookie.spec().grace).await;
            retire(server, has_moved_back.then_some(id), DAY).await;
        }
    }

    /// Lets go of all records, since the cookie is about to be removed.
    pub(in crate::web) async fn abandon(&self) {
        let Some(server) = self.server() else { return };
        let (written, arrived) = {
            let records = self.records.lock();
            (records.written.clone(), records.arrived.clone())
        };
        retire(server, written, DAY).await;
        if let Some(Pointer { id, previous }) = arrived {
            retire(server, previous, self.cookie.spec().grace).await;
            retire(server, Some(id), DAY).await;
        }
    }
}

#[async_trait]
impl Transport for Overflow {
    async fn load(&self, now: Timestamp) -> Result<Arrival> {
        self.newest(by_written, now).await
    }

    async fn stage(&self, draft: &Draft, now: Timestamp) -> Result<()> {
        self.stage_over(draft, false, now).await
    }

    async fn finish(&self) {
        self.settle().await;
    }

    fn room(&self) -> usize {
        match self.server() {
            Some(server) => body_len(server.capabilities().max_value_bytes),
            None => self.cookie.room(),
        }
    }
}

/// A failure only means that the record stays until its own expiry.
async fn retire(server: &Arc<dyn ServerStorage>, id: Option<String>, after: Duration) {
    if let Some(id) = id {
        _ = server.touch(CONTEXT, &id, server.expires_in(after)).await;
    }
}
