//! The `session` store's records, and the cookie that they shared with the session in the earlier
//! format.

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::closing::Closing;
use super::forms::{Mark, decode_identity, encode_signed_out, rank};
use super::specs::SessionSpecs;
use crate::backend::client::{Draft, RecordMap};
use crate::backend::{LoadStatus, Usage};
use crate::state::CLOCK_MARGIN;
use crate::state::session::{CONTEXT, Found};
use crate::web::budget::Reason;
use crate::web::transport::{Address, Arrival, Body, Change, Cookie, CookieSpec, Jar, Overflow};
use crate::web::transport::{Transport, by_written};
use crate::{Result, Timestamp};

/// What the store and the session of one request have in common.
pub(in crate::web) struct Front {
    pub(super) jar: Arc<Jar>,
    pub(super) specs: Arc<SessionSpecs>,
    /// The cookie that has the store's own name, and what it brought.
    pub(super) main: Overflow,
    arrival: OnceCell<Arrival>,
    records: Overflow,
    pub(super) closing: Mutex<Closing>,
}

impl Front {
    pub(in crate::web) fn new(jar: &Arc<Jar>, specs: &Arc<SessionSpecs>) -> Self {
        let cookie = |spec| Overflow::new(Cookie::new(jar, Address::new(spec, None)));
        Self {
            jar: jar.clone(),
            specs: specs.clone(),
            main: cookie(&specs.identity),
            arrival: OnceCell::new(),
            records: cookie(&specs.records),
            closing: Mutex::default(),
        }
    }

    /// Call it just before the response.
    pub(in crate::web) fn finish(&self) {
        let closing = std::mem::take(&mut *self.closing.lock());
        if !closing.is_empty() {
            closing.finish(&self.jar, self.specs.identity.sealer.now());
        }
    }

    pub(in crate::web) fn signs(&self) -> bool {
        self.closing.lock().signs
    }

    /// Leaves the browser as if this request had not signed in.
    pub(in crate::web) fn take_back_sign_in(&self) {
        let mut closing = self.closing.lock();
        if !closing.sign_in.is_empty() {
            self.jar.withdraw(&std::mem::take(&mut *closing).sign_in);
        }
    }

    /// The removal of a cookie of the earlier format that holds no session.
    pub(super) fn vacate(&self) -> Change {
        self.closing.lock().vacated = Some(self.main.cookie.address.clone());
        self.main.cookie.remove()
    }

    /// What a sign-out leaves in place of the identity.
    pub(super) fn marker(&self, mark: &Mark, until: Timestamp, now: Timestamp) -> Result<Change> {
        let body = Body::new(&self.specs.identity, encode_signed_out(mark)?)?;
        Ok(self.main.cookie.set(body, until + CLOCK_MARGIN, now))
    }

    pub(super) fn cookie(
        &self,
        spec: &Arc<CookieSpec>,
        tag: Option<u8>,
        domain: Option<&str>,
    ) -> Cookie {
        Cookie::new(&self.jar, Address::new(spec, tag).at(domain))
    }

    /// That of today's settings.
    pub(super) fn domain(&self) -> Option<&str> {
        self.specs.identity.domain.as_deref()
    }

    /// Refuses data that would leave no room for the sign-in that carries it on.
    pub(super) fn check_room(&self, data: &Change, session: &Found) -> Result<()> {
        let bytes = self.specs.with_sign_in(data, &session.fields, session.activity.seen);
        self.jar.budget().check_alone(bytes)
    }

    /// Stages changes of which the last is the session's data.
    pub(super) fn stage(
        &self,
        changes: Vec<Change>,
        session: &Found,
        reason: Reason,
    ) -> Result<()> {
        changes.last().map_or(Ok(()), |data| self.check_room(data, session))?;
        self.jar.stage(changes, reason)
    }

    async fn has_earlier_records(&self, now: Timestamp) -> Result<bool> {
        Ok(self.earlier_records(now).await?.is_some())
    }

    pub(super) async fn arrival(&self, now: Timestamp) -> Result<&Arrival> {
        self.arrival.get_or_try_init(|| self.main.newest(rank, now)).await
    }

    /// The records other than the session in a cookie of the earlier format, if there are any.
    async fn earlier_records(&self, now: Timestamp) -> Result<Option<(Arrival, Timestamp)>> {
        let mut arrival = self.arrival(now).await?.clone();
        let Some(written) = RecordMap::written_at(arrival.plaintext()) else { return Ok(None) };
        let mut map = RecordMap::decode(arrival.plaintext(), now)?;
        map.remove(CONTEXT, None);
        let Draft { bytes, needed_until: Some(needed_until) } = map.encode(written)? else {
            return Ok(None);
        };
        if let Some(blob) = &mut arrival.blob {
            (blob.plaintext, blob.expires) = (bytes, blob.expires.min(needed_until));
        }
        Ok(Some((arrival, written)))
    }

    /// The records' own cookie, and the earlier records if those are newer.
    async fn both(&self, now: Timestamp) -> Result<(Arrival, Option<Arrival>)> {
        let own = self.records.newest(by_written, now).await?;
        let is_newer =
            |(_, written): &(_, _)| Some(*written) > RecordMap::written_at(own.plaintext());
        let earlier = self.earlier_records(now).await?.filter(is_newer);
        Ok((own, earlier.map(|(arrival, _)| arrival)))
    }

    /// The change that keeps the earlier records when their cookie is replaced, if one is needed.
    pub(super) async fn rescue(&self, now: Timestamp) -> Result<Option<Change>> {
        if self.jar.is_staged(&self.records.cookie.address)
            || !self.has_earlier_records(now).await?
        {
            return Ok(None);
        }
        let Some(blob) = self.both(now).await?.1.and_then(|earlier| earlier.blob) else {
            return Ok(None);
        };
        let budget = self.jar.budget();
        let fits = |change: Change| budget.check_alone(change.own_bytes(now)).map(|()| change);
        // Not through `self.records`, which would take this for a write that is sure to be sent.
        let records = Overflow::new(Cookie::new(&self.jar, self.records.cookie.address.clone()));
        records.write(blob.plaintext, blob.expires, now, fits).await.map(Some)
    }
}

#[async_trait]
impl Transport for Front {
    async fn load(&self, now: Timestamp) -> Result<Arrival> {
        let (own, earlier) = self.both(now).await?;
        Ok(earlier.unwrap_or(own))
    }

    async fn stage(&self, draft: &Draft, now: Timestamp) -> Result<()> {
        let has_older = self.has_earlier_records(now).await?;
        let main = &self.main.cookie.address;
        // With no session beside them, nothing else would convert the earlier records.
        let vacates = has_older
            && !self.jar.is_staged(main)
            && RecordMap::decode(self.arrival(now).await?.plaintext(), now)?
                .keys(CONTEXT)
                .next()
                .is_none();
        if !vacates {
            return self.records.stage_over(draft, has_older, now).await;
        }
        let stage = |records| self.jar.stage(vec![self.vacate(), records], Reason::Conversion);
        let expires = now + self.specs.records.lifetime;
        self.records.write(draft.bytes.clone(), expires, now, stage).await
    }

    async fn finish(&self) {
        self.records.settle().await;
    }

    fn room(&self) -> usize {
        self.records.room()
    }

    /// The store has loaded if its session or its records have.
    async fn usage(&self, records: Usage, now: Timestamp) -> Result<Usage> {
        let anonymous = Cookie::new(&self.jar, Address::new(&self.specs.anonymous, None));
        let anonymous = Overflow::new(anonymous).newest(rank, now).await?;
        let is_signed_out =
            |it: &&Arrival| matches!(decode_identity(it.plaintext()), Some((_, None)));
        let sessions =
            [self.arrival(now).await?, &anonymous].into_iter().filter(|it| !is_signed_out(it));
        let sessions =
            sessions.map(|it| Usage { status: it.status, key_id: it.key_id(), ..records });
        let telling = |usage: &Usage| match usage.status {
            LoadStatus::Loaded => 0,
            LoadStatus::Empty => 2,
            _ => 1,
        };
        Ok(sessions.chain([records]).min_by_key(telling).unwrap_or(records))
    }
}
