//! One store during one request: opened on first use, and changed through its transport.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use parking_lot::Mutex;

use super::map::{Draft, MAP_OVERHEAD, OWNER_OVERHEAD, Owner, RecordMap};
use super::transport::Transport;
use super::{Carrier, Usage, View};
use crate::cookies::budget::MAX_PAYLOAD;
use crate::cookies::{Arrival, CookieSpec, Jar, LoadStatus, Payload};
use crate::encoding::digest;
use crate::keyring::KeyId;
use crate::storage::{Capabilities, Insight, UnknownKey};
use crate::{Clock, Error, OpenError, Result, Timestamp};

pub(crate) struct Store {
    jar: Arc<Jar>,
    spec: Arc<CookieSpec>,
    transport: Arc<dyn Transport>,
    tied_to: Option<Box<dyn WhoIsSignedIn>>,
    overwrite: AtomicBool,
    /// Held across each call to the transport.
    turn: tokio::sync::Mutex<()>,
    content: Mutex<Option<Content>>,
}

/// Says whose records a tied store may show.
#[async_trait]
pub(crate) trait WhoIsSignedIn: Send + Sync {
    /// It fails with [`Error::Withheld`] if the browser did not send that.
    async fn user(&self) -> Result<Option<String>>;
}

#[derive(Clone)]
struct Content {
    status: LoadStatus,
    unknown_key: Option<UnknownKey>,
    key_id: Option<KeyId>,
    payload: Payload,
}

impl Store {
    pub(crate) fn new(
        jar: &Arc<Jar>,
        spec: &Arc<CookieSpec>,
        transport: Arc<dyn Transport>,
        tied_to: Option<Box<dyn WhoIsSignedIn>>,
    ) -> Self {
        Self {
            jar: jar.clone(),
            spec: spec.clone(),
            transport,
            tied_to,
            overwrite: false.into(),
            turn: tokio::sync::Mutex::default(),
            content: Mutex::default(),
        }
    }

    async fn content(&self, now: Timestamp) -> Result<Content> {
        self.jar.note_read_of(&self.spec.store)?;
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
        let content = Content {
            status: arrival.status,
            unknown_key: arrival.unknown_key,
            key_id: arrival.key_id(),
            payload: Arc::new(arrival.blob.map(|blob| blob.plaintext).unwrap_or_default()),
        };
        Ok(self.content.lock().insert(content).clone())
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
        if let Some(session) = &self.tied_to {
            match session.user().await {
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
            return Err(Error::withheld());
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
            jar: Some(self.jar.clone()),
            withheld: content.status == LoadStatus::Withheld && !self.may_overwrite(),
            unknown_key: content.unknown_key,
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
