//! A blob that moves to the server while it passes the budget, behind a sealed pointer.
//!
//! Every write makes a new record. Changing one in place would let a copy of the pointer from
//! before a sign-in see what came after it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::change::Body;
use super::pointer::{ID_LEN, Pointer};
use super::read::Blob;
use super::spec::CookieSpec;
use super::spilled::{Member, Spilled, id_beside};
use crate::clock::DAY;
use crate::encoding::{digest_key, random_id};
use crate::storage::contexts::OVERFLOW;
use crate::{Error, Result, ServerStorage, Timestamp};

/// One blob's records on its overflow server, during one request.
pub(crate) struct Overflow {
    spec: Arc<CookieSpec>,
    server: Arc<dyn ServerStorage>,
    /// What ties its records together while it has no pointer, if it belongs to a session.
    session: Option<Arc<str>>,
    records: Mutex<Records>,
}

#[derive(Default)]
struct Records {
    arrived: Option<Pointer>,
    /// What arrived in the cookie itself.
    small: Option<Vec<u8>>,
    /// A record that the browser has shown to be out of use.
    previous: Option<String>,
    is_emptied: bool,
    /// The one that this request wrote, which no browser knows of yet.
    written: Option<String>,
    /// The one that it wrote before that.
    superseded: Option<String>,
}

impl Overflow {
    /// `None` if these cookies have no overflow server.
    pub(crate) fn new(spec: &Arc<CookieSpec>, session: Option<&Arc<str>>) -> Option<Self> {
        let server = spec.overflow.clone()?;
        Some(Self {
            spec: spec.clone(),
            server,
            session: session.cloned(),
            records: Mutex::default(),
        })
    }

    pub(crate) fn server(&self) -> &Arc<dyn ServerStorage> {
        &self.server
    }

    /// Notes the blob that the request brought, and keeps its record fit for further use.
    pub(crate) async fn carry_on_from(&self, blob: &Blob, now: Timestamp) -> Result<()> {
        let Some(way) = &blob.spilled else {
            self.records.lock().small = Some(blob.plaintext.clone());
            return Ok(());
        };
        let id = &way.pointer.id;
        if self.spec.reseal && blob.key_replaced {
            let body = Body::new(&self.spec, blob.plaintext.clone())?;
            let again = body.to_blob(&self.spec, id.as_bytes(), blob.expires, now)?;
            // The old blob goes on opening, so a failure loses nothing.
            _ = self.server.update(OVERFLOW, id, &again, way.stored_until, None).await;
        }
        Spilled(&self.server).revive(id, way.stored_until, blob.expires).await;
        let mut records = self.records.lock();
        records.previous.clone_from(&way.pointer.previous);
        records.arrived = Some(way.pointer.clone());
        Ok(())
    }

    /// The id of the record that the request's pointer names.
    pub(crate) fn arrived(&self) -> Option<String> {
        self.records.lock().arrived.as_ref().map(|pointer| pointer.id.clone())
    }

    /// Notes the last record of a blob that had moved back into its cookie.
    pub(crate) fn set_previous(&self, id: String) {
        self.records.lock().previous = Some(id);
    }

    /// Gives `place` what the cookie must hold, which is `body`. If that is too large and there is
    /// an `overflow`, it gets a pointer instead. Nothing is awaited after `place` has succeeded.
    pub(crate) async fn write<T>(
        overflow: Option<&Self>,
        body: Body,
        expires: Timestamp,
        now: Timestamp,
        place: impl Fn(Body) -> Result<T>,
    ) -> Result<T> {
        let Some(overflow) = overflow else { return place(body) };
        match place(body.clone()) {
            Err(Error::TooLarge { .. }) => {}
            placed => return placed.inspect(|_| overflow.note_written(None)),
        }
        Box::pin(overflow.spill(body, expires, now, place)).await
    }

    async fn spill<T>(
        &self,
        body: Body,
        expires: Timestamp,
        now: Timestamp,
        place: impl Fn(Body) -> Result<T>,
    ) -> Result<T> {
        let server = Spilled(&self.server);
        let (member, settled) = self.next_member();
        let pointer = Pointer { id: member.id.clone(), previous: self.arrived() };
        let blob = body.to_blob(&self.spec, pointer.id.as_bytes(), expires, now)?;
        server.add(member, &blob, expires, &settled).await?;
        let error = match Body::new(&self.spec, pointer.encode()).and_then(place) {
            Ok(placed) => {
                self.note_written(Some(pointer.id));
                return Ok(placed);
            }
            Err(error) => error,
        };
        server.shorten(&pointer.id, Duration::ZERO).await;
        Err(error)
    }

    /// The record that a write would add, and those that [`settle`](Self::settle) retires.
    fn next_member(&self) -> (Member, [Option<String>; 2]) {
        let records = self.records.lock();
        let parent = match (&records.arrived, &records.small) {
            (Some(arrived), _) => arrived.id.clone(),
            (None, Some(small)) => digest_key([&small[..]])[..ID_LEN].into(),
            (None, None) => random_id(),
        };
        let known = records.arrived.as_ref().map(|it| &it.id).or(records.previous.as_ref());
        let session = self.session.as_ref().map(|id| digest_key([OVERFLOW, id]));
        let id = id_beside(known.or(session.as_ref()).unwrap_or(&parent));
        (Member { id, parent }, [records.previous.clone(), records.written.clone()])
    }

    /// Notes a write, which went to the record `id` or stayed in the cookie.
    pub(crate) fn note_written(&self, id: Option<String>) {
        let mut records = self.records.lock();
        records.superseded = std::mem::replace(&mut records.written, id);
        records.is_emptied = false;
    }

    /// Notes a write after which the blob holds nothing.
    pub(crate) fn note_emptied(&self) {
        self.note_written(None);
        self.records.lock().is_emptied = true;
    }

    /// Lets go of the records that the last write has replaced.
    pub(crate) async fn settle(&self) {
        let superseded = self.records.lock().superseded.take();
        self.let_go(superseded, Duration::ZERO).await;
    }

    /// Lets go of all records, since the cookie is about to be removed.
    pub(crate) async fn abandon(&self) {
        self.records.lock().is_emptied = true;
        let written = self.records.lock().written.clone();
        self.let_go(written, DAY).await;
    }

    /// `own` is a record that this request wrote, which stays for `rest`.
    async fn let_go(&self, own: Option<String>, rest: Duration) {
        let server = Spilled(&self.server);
        let previous = self.records.lock().previous.clone();
        let unwanted = self.arrived().filter(|_| self.records.lock().is_emptied);
        let is_in_cookie = self.arrived().is_none() && self.records.lock().written.is_none();
        // The record through which the cookie knew its family, if it now ceases to.
        if let Some(last) = unwanted.as_ref().or(previous.as_ref().filter(|_| is_in_cookie)) {
            server.leave_family(last).await;
        }
        if let Some(id) = own {
            server.shorten(&id, rest).await;
        }
        // Requests that are under way may still point at these, and this response may be lost.
        if let Some(id) = previous {
            server.replace(&id, self.spec.grace).await;
        }
        if let Some(id) = unwanted {
            server.shorten(&id, DAY).await;
        }
    }
}
