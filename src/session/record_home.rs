//! A session as one record in any store, with its three parts together.
//!
//! Any write puts the whole record back, so here a late response can undo a sign-in or a sign-out.
//! The layer's `session` store has cookies of its own for that reason.

use futures_util::FutureExt;
use parking_lot::Mutex;

use super::cookies::legacy::{parse_record, record_key};
use super::model::{Activity, Claim, Place, Snapshot, Stored};
use super::policy::Policy;
use crate::storage::contexts::SESSIONS as CONTEXT;
use crate::storage::{Record, UnknownKey, replace};
use crate::{Error, Result, StorageExt, StorageService, Timestamp};

/// The key of the [span](Activity::span) of the session's record.
const SPAN: &str = "t";

pub(crate) struct RecordHome {
    store: Box<dyn StorageService>,
    /// What the request's first sign-in has replaced.
    replaced: Mutex<Option<Replaced>>,
}

struct Replaced {
    key: &'static str,
    record: Option<Record>,
}

impl RecordHome {
    pub(crate) fn new(store: impl StorageService + 'static) -> Self {
        Self { store: Box::new(store), replaced: Mutex::default() }
    }

    pub(super) fn store(&self) -> &dyn StorageService {
        &*self.store
    }

    pub(super) fn is_withheld(&self) -> bool {
        self.store.insight().withheld
    }

    pub(super) fn unknown_key(&self) -> Option<UnknownKey> {
        self.store.insight().unknown_key
    }

    pub(super) async fn read(&self, place: Place, now: Timestamp) -> Result<Option<Stored>> {
        let Some(record) = self.store.read(CONTEXT, record_key(place)).await? else {
            return Ok(None);
        };
        let seen = Activity::of_record(record.expires, self.span().await?, now).seen;
        parse_record(place, record.as_str(), seen).map(Some)
    }

    pub(super) async fn renew(
        &self,
        policy: &Policy,
        session: &Snapshot,
        now: Timestamp,
    ) -> Result<bool> {
        let is_due = session.place() == Place::Browser
            && policy.is_due(&session.identity, session.activity, now);
        if is_due {
            let activity = policy.activity(&session.identity, now);
            self.store.touch(CONTEXT, record_key(Place::Browser), Some(activity.until)).await?;
            self.note_span(session, activity).await;
        }
        Ok(is_due)
    }

    pub(super) async fn write(&self, base: &Snapshot, new: Snapshot) -> Result<Option<Snapshot>> {
        if base.activity.until <= self.store.now() {
            return Err(Error::NotFound);
        }
        let key = record_key(Place::Browser);
        let text = new.to_array()?;
        let until = Some(new.activity.until);
        let write = || replace(&*self.store, CONTEXT, key, &text, until, base.version);
        let version = match write().await {
            Err(Error::TooLarge { .. }) if self.store.delete(CONTEXT, SPAN, None).await? => {
                write().await
            }
            outcome => outcome,
        }?;
        if version.is_some() {
            self.note_span(&new, new.activity).await;
        }
        Ok(version.map(|_| Snapshot { version, ..new }))
    }

    /// Stores a new session in place of any other.
    pub(super) async fn put(&self, new: Snapshot) -> Result<Snapshot> {
        if new.place() == Place::Server {
            self.store.delete(CONTEXT, record_key(Place::Browser), None).await?;
            let ends = Some(new.identity.ends);
            self.store.put(CONTEXT, record_key(Place::Server), new.id(), ends).await?;
            return Ok(new);
        }
        self.store.delete(CONTEXT, record_key(Place::Server), None).await?;
        let text = new.to_array()?;
        let until = Some(new.activity.until);
        let version = self.store.put(CONTEXT, record_key(Place::Browser), &text, until).await?;
        self.note_span(&new, new.activity).await;
        Ok(Snapshot { version: Some(version), ..new })
    }

    pub(super) async fn claims(&self) -> Result<Vec<Claim>> {
        let mut claims = Vec::new();
        for place in [Place::Browser, Place::Server] {
            claims.extend(self.read(place, self.store.now()).await?.as_ref().map(Stored::claim));
        }
        Ok(claims)
    }

    /// The earlier session, padded to the size of the new one, shows whether that will fit.
    pub(super) async fn prepare(&self, new: &Snapshot) -> Result<()> {
        self.store.allow_overwrite();
        let key = record_key(Place::Browser);
        if new.place() == Place::Browser
            && let Some(old) = self.store.read(CONTEXT, key).await?
            && let Some(missing @ 1..) = new.to_array()?.len().checked_sub(old.value.len())
        {
            self.store.put(CONTEXT, key, &(old.value + &" ".repeat(missing)), old.expires).await?;
        }
        Ok(())
    }

    pub(super) async fn sign_in(&self, new: Snapshot) -> Result<Snapshot> {
        let key = record_key(new.place());
        let record = self.store.read(CONTEXT, key).await?;
        self.replaced.lock().get_or_insert(Replaced { key, record });
        self.put(new).await
    }

    /// Only a layer asks for this, of a store in the browser, and that seldom has to wait. Where it
    /// would, the session is removed and the earlier one is not put back.
    pub(super) fn take_back_sign_in(&self) {
        let Some(Replaced { key, record }) = self.replaced.lock().take() else { return };
        let restored = record.and_then(|old| {
            self.store.put(CONTEXT, key, old.value.trim_end(), old.expires).now_or_never()?.ok()
        });
        if restored.is_none() {
            _ = self.store.delete_context(CONTEXT).now_or_never();
        }
    }

    pub(super) fn has_outgrown(&self, session: &Snapshot) -> bool {
        session.to_array().is_ok_and(|text| text.len() > self.store.capabilities().max_value_bytes)
    }

    pub(super) async fn sign_out(&self) -> Result<()> {
        // The first is refused on a cross-site request. The second removes a cookie that this
        // node cannot open, and that another could.
        self.store.delete_context(CONTEXT).await?;
        self.store.allow_overwrite();
        self.store.delete_context(CONTEXT).await?;
        *self.replaced.lock() = None;
        Ok(())
    }

    async fn span(&self) -> Result<Option<u64>> {
        Ok(self.store.read(CONTEXT, SPAN).await?.and_then(|record| record.value.parse().ok()))
    }

    /// Without room for this, a lowered idle timeout only applies from the next request.
    async fn note_span(&self, session: &Snapshot, activity: Activity) {
        let span = activity.span();
        let ends = Some(session.identity.ends);
        if self.span().await.is_ok_and(|known| known != Some(span))
            && self.store.put(CONTEXT, SPAN, &span.to_string(), ends).await.is_err()
        {
            _ = self.store.delete(CONTEXT, SPAN, None).await;
        }
    }
}
