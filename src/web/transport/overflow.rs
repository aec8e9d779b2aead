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
use super::spilled::{ID_LEN, Member, Spilled, id_beside};
use crate::backend::client::{Draft, Payload, RecordMap};
use crate::clock::DAY;
use crate::encoding::{digest_key, random_id};
use crate::seal::body_len;
use crate::web::budget::Reason;
use crate::{Error, OpenError, Result, ServerStorage, Timestamp};

const CONTEXT: &str = crate::storage::contexts::OVERFLOW;
const KIND: u8 = 2;
/// The record by which a store that has moved back into its cookie remembers its last blob.
const FORMER: &str = "former";

/// With no server in its settings, it stays in its cookies.
pub(in crate::web) struct Overflow {
    pub(in crate::web) cookie: Cookie,
    /// What ties its blobs together while it has no pointer, if it belongs to a session.
    session: Option<Arc<str>>,
    records: Mutex<Records>,
}

/// The blob's records on the server during one request.
#[derive(Default)]
struct Records {
    arrived: Option<Pointer>,
    /// What arrived in the cookie itself.
    small: Option<Payload>,
    /// A blob that the browser has shown to be out of use.
    previous: Option<String>,
    is_emptied: bool,
    /// The store is being cleared, so it does not matter what became of its blob.
    is_disowned: bool,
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
        Self { cookie, session: None, records: Mutex::default() }
    }

    pub(in crate::web) fn of_session(cookie: Cookie, id: Arc<str>) -> Self {
        Self { session: Some(id), ..Self::new(cookie) }
    }

    /// Carries on with the blob that `reader` has read.
    pub(in crate::web) fn take_over(&mut self, reader: Self) {
        self.records = reader.records;
    }

    fn server(&self) -> Option<&Arc<dyn ServerStorage>> {
        self.cookie.spec().overflow.as_ref()
    }

    /// The newest copy.
    pub(in crate::web) async fn newest(&self, rank: Rank, now: Timestamp) -> Result<Arrival> {
        let mut copies = self.cookie.copies(false, now).await;
        let mut in_cookie = None;
        if copies.opened.iter().any(|blob| blob.plaintext.first() == Some(&KIND)) {
            let mut pointers = Box::pin(self.follow(&mut copies, now, true)).await?;
            in_cookie = copies.newest(rank).and_then(|at| pointers.swap_remove(at));
            let mut records = self.records.lock();
            records.arrived = in_cookie.as_ref().and_then(|it| Pointer::decode(&it.plaintext));
            records.previous = records.arrived.as_ref().and_then(|it| it.previous.clone());
        }
        let mut arrival = copies.choose(rank);
        if let Some(blob) = in_cookie.as_ref().or(arrival.blob.as_ref()) {
            self.cookie.reseal(blob, now)?;
        }
        if let (Some(blob), None, Some(_)) = (&mut arrival.blob, in_cookie, self.server()) {
            let mut records = self.records.lock();
            records.small = Some(blob.plaintext.clone());
            records.previous = take_former(&mut blob.plaintext);
        }
        Ok(arrival)
    }

    /// Every copy that opens, however long ago it expired.
    pub(in crate::web) async fn every_copy(&self) -> Result<Copies> {
        let ever = Timestamp::from_millis(0);
        let mut copies = self.cookie.copies(true, ever).await;
        self.follow(&mut copies, ever, false).await?;
        Ok(copies)
    }

    /// Puts what each pointer leads to in its place, and returns the pointers in the same order.
    /// `to_use` is false if the caller only wants to end what it finds.
    async fn follow(
        &self,
        copies: &mut Copies,
        now: Timestamp,
        to_use: bool,
    ) -> Result<Vec<Option<Blob>>> {
        let (spec, mut pointers, mut is_overtaken) = (self.cookie.spec(), Vec::new(), false);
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
                // Without its data a signed-in session is merely not found, which loses nothing.
                if to_use && !self.cookie.is_bound() {
                    is_overtaken |= now > self.cookie.jar.arrived + spec.grace
                        || Spilled(server).was_replaced(&id).await?;
                }
                copies.fail(OpenError::Expired);
                continue;
            };
            copies.add(spec, record.value.as_bytes(), id.as_bytes(), now);
            let Some(fetched) = copies.opened.get(pointers.len()) else { continue };
            if spec.reseal && fetched.key_replaced {
                let body = Body::new(spec, fetched.plaintext.clone())?;
                let again = body.to_blob(spec, id.as_bytes(), fetched.expires, now)?;
                // The old blob goes on opening, so a failure loses nothing.
                _ = server.update(CONTEXT, &id, &again, record.expires, None).await;
            }
            if to_use {
                Spilled(server).revive(&id, record.expires, fetched.expires).await;
            }
            pointers.push(Some(blob));
        }
        if is_overtaken && copies.opened.is_empty() && !self.records.lock().is_disowned {
            return Err(Error::Unavailable(
                "later writes from this browser have replaced the state that this request names"
                    .into(),
            ));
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
        let (spec, (member, settled)) = (self.cookie.spec(), self.next_member());
        let (id, blob) =
            (member.id.clone(), body.to_blob(spec, member.id.as_bytes(), expires, now)?);
        Spilled(server).add(member, &blob, expires, &settled).await?;
        let previous = self.records.lock().arrived.as_ref().map(|arrived| arrived.id.clone());
        let pointer = Pointer { id, previous };
        let body = Body::new(spec, pointer.encode());
        match body.and_then(|body| place(self.cookie.set(body, expires, now))) {
            Ok(placed) => Ok((placed, pointer.id)),
            Err(error) => {
                Spilled(server).shorten(&pointer.id, Duration::ZERO).await;
                Err(error)
            }
        }
    }

    /// The blob that a write would add, and those that [`settle`](Self::settle) retires.
    fn next_member(&self) -> (Member, [Option<String>; 2]) {
        let records = self.records.lock();
        let parent = match (&records.arrived, &records.small) {
            (Some(arrived), _) => arrived.id.clone(),
            (None, Some(small)) => digest_key([&small[..]])[..ID_LEN].into(),
            (None, None) => random_id(),
        };
        let known = records.arrived.as_ref().map(|it| &it.id).or(records.previous.as_ref());
        let session = self.session.as_ref().map(|id| digest_key([CONTEXT, id]));
        let id = id_beside(known.or(session.as_ref()).unwrap_or(&parent));
        (Member { id, parent }, [records.previous.clone(), records.written.clone()])
    }

    fn note_written(&self, id: Option<String>) {
        let mut records = self.records.lock();
        records.superseded = std::mem::replace(&mut records.written, id);
        records.is_emptied = false;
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
                let arrived = self.records.lock().arrived.clone();
                if let Some(Pointer { id, .. }) = arrived {
                    // The blob stays, since this response may be lost. The next write retires it.
                    let body = Body::new(self.cookie.spec(), with_former(&draft.bytes, &id, now)?);
                    if body.and_then(|it| stage(self.cookie.set(it, expires, now))).is_ok() {
                        self.note_written(None);
                        return Ok(());
                    }
                }
                self.write(draft.bytes.clone(), expires, now, stage).await
            }
            (expires, _) => {
                self.cookie.stage_until(draft, expires, now)?;
                self.note_written(None);
                self.records.lock().is_emptied = true;
                Ok(())
            }
        }
    }

    /// Lets go of the records that the last write has replaced.
    pub(in crate::web) async fn settle(&self) {
        let (superseded, is_emptied) = {
            let mut records = self.records.lock();
            (records.superseded.take(), records.is_emptied)
        };
        self.let_go(superseded, Duration::ZERO, is_emptied).await;
    }

    /// Lets go of all records, since the cookie is about to be removed.
    pub(in crate::web) async fn abandon(&self) {
        let written = self.records.lock().written.clone();
        self.let_go(written, DAY, true).await;
    }

    /// `own` is a blob that this request wrote, which stays for `rest`.
    async fn let_go(&self, own: Option<String>, rest: Duration, is_unwanted: bool) {
        let Some(server) = self.server().map(Spilled) else { return };
        let (previous, arrived, last) = {
            let records = self.records.lock();
            // The blob through which the cookie knew its family, if it now ceases to.
            let last = match &records.arrived {
                Some(arrived) => is_unwanted.then(|| arrived.id.clone()),
                None => records.previous.clone().filter(|_| records.written.is_none()),
            };
            (records.previous.clone(), records.arrived.clone().filter(|_| is_unwanted), last)
        };
        if let Some(id) = last {
            Box::pin(server.leave_family(&id)).await;
        }
        if let Some(id) = own {
            server.shorten(&id, rest).await;
        }
        // Requests that are under way may still point at these, and this response may be lost.
        if let Some(id) = previous {
            server.replace(&id, self.cookie.spec().grace).await;
        }
        if let Some(Pointer { id, .. }) = arrived {
            server.shorten(&id, DAY).await;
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

    fn disown(&self) {
        self.records.lock().is_disowned = true;
    }

    fn room(&self) -> usize {
        match self.server() {
            Some(server) => body_len(server.capabilities().max_value_bytes),
            None => self.cookie.room(),
        }
    }
}

fn with_former(records: &[u8], id: &str, now: Timestamp) -> Result<Payload> {
    let mut map = RecordMap::decode(records, now)?;
    map.put(CONTEXT, FORMER, id, None);
    Ok(map.encode(now)?.bytes)
}

/// Undoes [`with_former`], so that the application never sees that record.
fn take_former(plaintext: &mut Payload) -> Option<String> {
    memchr::memmem::find(plaintext, CONTEXT.as_bytes())?;
    let ever = Timestamp::from_millis(0);
    let mut map = RecordMap::decode(plaintext, ever).ok()?;
    let id = map.get(CONTEXT, FORMER).ok()??.value.to_owned();
    map.remove(CONTEXT, Some(FORMER));
    *plaintext = map.encode(ever).ok()?.bytes;
    Some(id)
}
