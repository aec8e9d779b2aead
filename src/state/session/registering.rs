//! What registering a device and refreshing its proof need from a session. Neither is activity.

use std::sync::Arc;
use std::time::Duration;

use super::bound::{MOVED, mark_key, origin};
use super::current::Current;
use super::fields::Found;
use super::home::{Held, Sight, Which};
use super::notes::Notes;
use super::rules::Rules;
use super::server::Server;
use super::sessions::Sessions;
use crate::clock::MINUTE;
use crate::encoding::digest_key;
use crate::state::revocation::Target;
use crate::state::{CLOCK_MARGIN, replay};
use crate::storage::Backoff;
use crate::storage::contexts::REPLAY_MARKS;
use crate::{Error, Result, StorageExt, Timestamp};

impl Sessions {
    /// Offers each browser that signs in to bind its session to a private key, by Device Bound
    /// Session Credentials. Copies of a bound session's cookies stop working within 10 minutes.
    ///
    /// It needs [`revocations`](Self::revocations) or [`on_server`](Self::on_server). The layer then
    /// answers `POST /_sealstore/register` and `/_sealstore/refresh`, so put it around the whole
    /// router. A browser without support works as before.
    pub fn bind_devices(self) -> Self {
        self.bind_devices_for(MINUTE * 10)
    }

    /// [`bind_devices`](Self::bind_devices), with another lifetime for the browser's proof of its
    /// key: from 1 second to 1 day. Chromium limits how often it signs, so stay above 3 minutes.
    pub fn bind_devices_for(mut self, lifetime: Duration) -> Self {
        self.rules_mut().proof_lifetime = Some(lifetime);
        self
    }
}

impl Rules {
    /// Whether the request may belong to the live session that began as `wanted`. It is an error
    /// if this node cannot tell, since a browser that is told "no" forgets its key.
    pub(crate) async fn may_hold(&self, current: &Current, wanted: &str) -> Result<bool> {
        let mut state = current.lock().await;
        let now = state.now();
        let held = state.home.read(Which::First, self, now).await?;
        let found = match (&held, &self.server) {
            (Some(Held::Whole(found)), None) => Some(found.clone()),
            (Some(Held::Handle { id, .. }), Some(server)) => server.read(id, now).await?,
            _ => None,
        };
        if let Some(found) = found
            && self.is_valid(&found.fields, found.activity, now).await?
        {
            return Ok(origin(&found.fields)? == wanted);
        }
        let key = mark_key(MOVED, wanted);
        let moved = self.marks()?.read_json::<Timestamp>(REPLAY_MARKS, &key).await?;
        let is_moving = moved.as_ref().is_some_and(|at| now < at.value + CLOCK_MARGIN * 2);
        match state.home.sight() {
            // Chromium leaves the cookies out after a link from another site, and does not say so.
            Sight::Nothing => Ok(moved.is_some() || self.may_be_alive(wanted, now).await?),
            Sight::Whole if !(is_moving && held.is_some()) => Ok(false),
            _ => {
                Err(Error::Unavailable("this node cannot tell whether a session has ended".into()))
            }
        }
    }

    /// As far as its id alone can tell.
    async fn may_be_alive(&self, id: &str, now: Timestamp) -> Result<bool> {
        match (&self.server, &self.revocations) {
            (Some(server), _) => match server.read(id, now).await? {
                Some(found) => self.is_valid(&found.fields, found.activity, now).await,
                None => Ok(false),
            },
            (None, Some(list)) => Ok(!list.has(Target::session(id)).await?),
            (None, None) => Ok(false),
        }
    }

    /// Uses up a challenge that `expires` then, and says whether it was unused.
    pub(crate) async fn spend(&self, challenge: &str, expires: Timestamp) -> Result<bool> {
        let key = mark_key("challenge", challenge);
        match replay::mark(&**self.marks()?, &key, expires + CLOCK_MARGIN).await {
            Err(Error::Replayed) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Records that the session `id` needs a proof from `from` on. `false` means that it has gone.
    pub(crate) async fn register(
        &self,
        id: &str,
        origin: &str,
        from: Timestamp,
        ends: Timestamp,
    ) -> Result<bool> {
        match (&self.server, &self.revocations) {
            (Some(server), _) => register_on(server, id, from).await,
            (None, Some(list)) => {
                // In this order no node sees a binding without its time of grace.
                list.add_exactly(Target::newly_bound(origin), from).await?;
                list.add(Target::bound(origin), ends).await.map(|()| true)
            }
            (None, None) => Ok(false),
        }
    }
}

async fn register_on(server: &Server, id: &str, from: Timestamp) -> Result<bool> {
    let (key, mut backoff) = (digest_key([id]), Backoff::default());
    let untold = server.endings.prepare(&key);
    while let Some(found) = server.read(id, server.store.clock().now()).await? {
        let (mut notes, mut contents) = (Notes::of(&found.fields)?, found.fields.contents.clone());
        notes.proof_from.get_or_insert(from);
        notes.put(&mut contents)?;
        let fields = Arc::new(found.fields.with(contents));
        if server.write(Found { fields, ..found }).await?.is_some() {
            // The browser must get its proof now, and a failure is told again later.
            _ = untold.tell().await;
            return Ok(true);
        }
        backoff.wait().await?;
    }
    Ok(false)
}
