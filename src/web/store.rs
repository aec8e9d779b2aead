//! One store during one request: opened on first use, and changed through its transport.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use parking_lot::Mutex;

use super::budget::MAX_PAYLOAD;
use super::transport::{Arrival, CookieSpec, Jar, Transport};
use crate::backend::client::{Carrier, Draft, MAP_OVERHEAD, OWNER_OVERHEAD, Owner, Payload};
use crate::backend::client::{RecordMap, View};
use crate::backend::{LoadStatus, Usage};
use crate::encoding::digest;
use crate::keyring::KeyId;
use crate::state::Sessions;
use crate::state::session::Current;
use crate::storage::{Capabilities, Doubt, Insight};
use crate::{Clock, Error, OpenError, Result, Timestamp};

pub(super) struct Store {
    jar: Arc<Jar>,
    spec: Arc<CookieSpec>,
    transport: Arc<dyn Transport>,
    tied_to: Option<TiedTo>,
    overwrite: AtomicBool,
    /// Held across each call to the transport.
    turn: tokio::sync::Mutex<()>,
    content: Mutex<Option<Content>>,
}

/// The session that says whose records a store holds.
pub(super) struct TiedTo {
    pub(super) sessions: Sessions,
    pub(super) current: Arc<Current>,
    /// Whether it can be found only with the request's binding.
    pub(super) is_bound: bool,
}

#[derive(Clone)]
struct Content {
    status: LoadStatus,
    doubt: Doubt,
    key_id: Option<KeyId>,
    payload: Payload,
}

impl Store {
    pub(super) fn new(
        jar: &Arc<Jar>,
        spec: &Arc<CookieSpec>,
        transport: Arc<dyn Transport>,
        tied_to: Option<TiedTo>,
    ) -> Self {
        let (jar, spec, (overwrite, turn, content)) =
            (jar.clone(), spec.clone(), Default::default());
        Self { jar, spec, transport, tied_to, overwrite, turn, content }
    }

    async fn content(&self, now: Timestamp) -> Result<Content> {
        self.jar.note_read()?;
        if let Some(content) = self.content.lock().clone() {
            return Ok(content);
        }
        let _turn = self.turn.lock().await;
        if let Some(content) = self.content.lock().clone() {
            return Ok(content);
        }
        let mut arrival = self.transport.load(now).await?;
        // The blob's own expiry may come from a longer lifetime than today's.
        if RecordMap::written_at(arrival.plaintext())
            .is_some_and(|at| at + self.spec.lifetime <= now)
        {
            arrival = Arrival::empty(LoadStatus::Rejected(OpenError::Expired));
        }
        let (status, doubt, key_id) = (arrival.status, arrival.doubt, arrival.key_id());
        let payload = arrival.blob.map(|blob| blob.plaintext).unwrap_or_default();
        Ok(self.content.lock().insert(Content { status, doubt, key_id, payload }).clone())
    }
}

fn owner(user: Option<&str>) -> Owner {
    let digest = digest(["owner"].into_iter().chain(user));
    std::array::from_fn(|at| digest[at])
}

#[async_trait]
impl Carrier for Store {
    async fn load(&self, now: Timestamp) -> Result<View> {
        let Content { mut status, payload, .. } = self.content(now).await?;
        let mut reader = None;
        if let Some(TiedTo { sessions, current, is_bound }) = &self.tied_to {
            if *is_bound && current.binding().is_none() {
                return Err(Error::Config(
                    "with `bind_sessions`, get a tied store from an extractor, or load the session first".into(),
                ));
            }
            match Box::pin(sessions.user(current)).await {
                Ok(user) => reader = Some(owner(user.as_deref())),
                Err(Error::Withheld) => {
                    (reader, status) = (Some(owner(None)), LoadStatus::Withheld)
                }
                Err(error) => return Err(error),
            }
        }
        Ok(View { payload, status, reader })
    }

    async fn commit(&self, base: &View, draft: Draft, now: Timestamp) -> Result<bool> {
        let _turn = self.turn.lock().await;
        if !self.content.lock().as_ref().is_some_and(|it| Arc::ptr_eq(&it.payload, &base.payload)) {
            return Ok(false);
        }
        self.transport.stage(&draft, now).await?;
        if let Some(content) = &mut *self.content.lock() {
            content.payload = draft.bytes;
        }
        self.transport.finish().await;
        Ok(true)
    }

    async fn usage(&self, now: Timestamp) -> Result<Usage> {
        let (view, key_id) = (self.load(now).await?, self.content(now).await?.key_id);
        let (cookie_bytes, record_bytes) =
            (self.jar.bytes_of(&self.spec.store)?, view.visible().len());
        self.transport
            .usage(Usage { status: view.status, key_id, cookie_bytes, record_bytes }, now)
            .await
    }

    fn allow_overwrite(&self) {
        self.overwrite.store(true, Relaxed);
    }

    fn give_up(&self) -> Result<()> {
        if self.jar.request.withholds(self.spec.same_site) && !self.may_overwrite() {
            return Err(Error::Withheld);
        }
        self.allow_overwrite();
        self.transport.do_without();
        self.transport.disown();
        Ok(())
    }

    fn may_overwrite(&self) -> bool {
        self.overwrite.load(Relaxed)
    }

    fn insight(&self) -> Insight {
        self.content.lock().as_ref().map_or_else(Insight::default, |content| Insight {
            session: None,
            withheld: content.status == LoadStatus::Withheld && !self.may_overwrite(),
            doubt: content.doubt,
        })
    }

    fn capabilities(&self) -> Capabilities {
        let overhead = MAP_OVERHEAD + if self.tied_to.is_some() { OWNER_OVERHEAD } else { 0 };
        let room = self.transport.room().min(MAX_PAYLOAD).saturating_sub(overhead);
        Capabilities { shared: true, ..Capabilities::new(room) }
    }

    fn clock(&self) -> &Clock {
        self.spec.sealer.clock()
    }
}
