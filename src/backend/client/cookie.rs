//! A store in cookies, or behind a pointer on its overflow server.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;

use super::map::{Draft, RecordMap};
use super::transport::{Transport, by_written};
use crate::cookies::{Address, Arrival, Body, Change, CookieSpec, Jar, LoadStatus, Overflow};
use crate::cookies::{Payload, Rank, Reason, Stop};
use crate::seal::body_len;
use crate::storage::contexts::OVERFLOW;
use crate::{OpenError, Result, Timestamp};

/// The record by which a store that has moved back into its cookie remembers its last blob.
const FORMER: &str = "former";

pub(crate) struct Cookie {
    pub(crate) jar: Arc<Jar>,
    pub(crate) address: Address,
    overflow: Option<Box<Overflow>>,
    /// The store is being cleared, so it does not matter what became of its blob.
    is_disowned: AtomicBool,
}

/// Whether the browser may hold an older copy of a store, which a write cannot remove.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OlderCopy {
    Unlikely,
    Likely,
}

impl Cookie {
    pub(crate) fn new(jar: &Arc<Jar>, spec: &Arc<CookieSpec>) -> Self {
        Self {
            jar: jar.clone(),
            address: Address::new(spec, None),
            overflow: Overflow::new(spec, None).map(Box::new),
            is_disowned: false.into(),
        }
    }

    pub(crate) fn spec(&self) -> &CookieSpec {
        &self.address.spec
    }

    /// The newest copy, with nothing done about it.
    pub(crate) async fn peek(&self, rank: Rank, now: Timestamp) -> Result<Arrival> {
        let read =
            self.jar.read(now, |reader| match reader.newest(self.address.name(), b"", rank) {
                Err(Stop::Overtaken) if self.is_disowned.load(Relaxed) => {
                    Ok(Arrival::empty(LoadStatus::Rejected(OpenError::Expired)))
                }
                outcome => outcome,
            });
        read.await
    }

    /// The newest copy, from which later writes go on.
    pub(crate) async fn newest(&self, rank: Rank, now: Timestamp) -> Result<Arrival> {
        let mut arrival = self.peek(rank, now).await?;
        let Some(blob) = &mut arrival.blob else { return Ok(arrival) };
        let in_cookie = blob.spilled.as_ref().map_or(&*blob, |way| &way.in_cookie);
        if self.spec().reseal && in_cookie.key_replaced {
            let body = Body::new(self.spec(), in_cookie.plaintext.clone())?;
            self.jar.reseal_later(self.set(body, in_cookie.expires, now))?;
        }
        if let Some(overflow) = &self.overflow {
            Box::pin(overflow.carry_on_from(blob, now)).await?;
            if let Some(id) = take_former(&mut blob.plaintext).filter(|_| blob.spilled.is_none()) {
                overflow.set_previous(id);
            }
        }
        Ok(arrival)
    }

    pub(crate) fn set(&self, body: Body, expires: Timestamp, now: Timestamp) -> Change {
        Change::set(&self.jar.request, self.address.clone(), body, expires, now)
    }

    pub(crate) fn remove(&self) -> Change {
        Change::remove(&self.jar.request, self.address.clone())
    }

    /// Gives `place` the change that stores `plaintext`, or else one that stores a pointer to it.
    pub(crate) async fn write<T>(
        &self,
        plaintext: Payload,
        expires: Timestamp,
        now: Timestamp,
        place: impl Fn(Change) -> Result<T>,
    ) -> Result<T> {
        let body = Body::new(self.spec(), plaintext)?;
        let place = move |body| place(self.set(body, expires, now));
        Overflow::write(self.overflow.as_deref(), body, expires, now, place).await
    }

    /// [`Transport::stage`]. The new blob must outlast an older copy, even if it is empty.
    pub(crate) async fn stage_over(
        &self,
        draft: &Draft,
        older: OlderCopy,
        now: Timestamp,
    ) -> Result<()> {
        let must_outlast = older == OlderCopy::Likely
            || self.spec().domain.is_some()
            || self.address.name().is_doubled(&self.jar.request);
        let longest = now + self.spec().lifetime;
        let Some(needed_until) = draft.needed_until else {
            return self.stage_empty(draft, must_outlast.then_some(longest), now);
        };
        let expires = if must_outlast { longest } else { needed_until.min(longest) };
        let stage = |change| self.jar.stage(change, Reason::Write);
        if let Some(overflow) = &self.overflow
            && let Some(id) = overflow.arrived()
        {
            // The blob stays, since this response may be lost. The next write retires it.
            let body = Body::new(self.spec(), with_former(&draft.bytes, &id, now)?);
            if body.and_then(|body| stage(self.set(body, expires, now))).is_ok() {
                overflow.note_written(None);
                return Ok(());
            }
        }
        self.write(draft.bytes.clone(), expires, now, stage).await
    }

    /// Emptying a store always fits. If a blob that lasts `until` does not, its cookies are removed.
    fn stage_empty(&self, draft: &Draft, until: Option<Timestamp>, now: Timestamp) -> Result<()> {
        let body = Body::new(self.spec(), draft.bytes.clone())?;
        let empty = until.map(|until| self.set(body, until, now));
        if empty.is_none_or(|change| self.jar.stage(change, Reason::Write).is_err()) {
            let removal = Change::remove_unseen(&self.jar.request, self.address.clone());
            self.jar.stage(removal, Reason::Removal)?;
        }
        if let Some(overflow) = &self.overflow {
            overflow.note_emptied();
        }
        Ok(())
    }

    /// Lets go of all that it has on the overflow server, since its cookie is about to be replaced.
    pub(crate) async fn abandon(&self) {
        if let Some(overflow) = &self.overflow {
            overflow.abandon().await;
        }
    }
}

#[async_trait]
impl Transport for Cookie {
    async fn load(&self, now: Timestamp) -> Result<Arrival> {
        self.newest(by_written, now).await
    }

    async fn stage(&self, draft: &Draft, now: Timestamp) -> Result<()> {
        self.stage_over(draft, OlderCopy::Unlikely, now).await
    }

    async fn finish(&self) {
        if let Some(overflow) = &self.overflow {
            Box::pin(overflow.settle()).await;
        }
    }

    fn disown(&self) {
        self.is_disowned.store(true, Relaxed);
    }

    fn room(&self) -> usize {
        body_len(match &self.overflow {
            Some(overflow) => overflow.server().capabilities().max_value_bytes,
            None => self.address.room(self.jar.budget().room()),
        })
    }
}

fn with_former(records: &[u8], id: &str, now: Timestamp) -> Result<Payload> {
    let mut map = RecordMap::decode(records, now)?;
    map.put(OVERFLOW, FORMER, id, None);
    Ok(map.encode(now)?.bytes)
}

/// Undoes [`with_former`], so that the application never sees that record.
fn take_former(plaintext: &mut Vec<u8>) -> Option<String> {
    memchr::memmem::find(plaintext, OVERFLOW.as_bytes())?;
    let ever = Timestamp::from_millis(0);
    let mut map = RecordMap::decode(plaintext, ever).ok()?;
    let id = map.get(OVERFLOW, FORMER).ok()??.value.to_owned();
    map.remove(OVERFLOW, Some(FORMER));
    *plaintext = Arc::unwrap_or_clone(map.encode(ever).ok()?.bytes);
    Some(id)
}
