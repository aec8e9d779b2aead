//! What registering a device and refreshing its proof need from a session. Neither is activity.

use std::sync::Arc;
use std::time::Duration;

use super::{MOVED, mark_key};
use crate::clock::{CLOCK_MARGIN, MINUTE};
use crate::encoding::digest_key;
use crate::session::backing::{Backing, Refresh};
use crate::session::cookies::held::Sight;
use crate::session::current::Current;
use crate::session::model::Candidate;
use crate::session::moves;
use crate::session::notes::{Notes, origin};
use crate::session::server::Server;
use crate::session::sessions::Sessions;
use crate::session::settings::Settings;
use crate::state::replay;
use crate::state::revocation::Target;
use crate::storage::Backoff;
use crate::storage::contexts::REPLAY_MARKS;
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

/// Whether a device's request may belong to the live session that it names.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Holding {
    Yes,
    No,
    /// It has the cookies from before that session took a new id, and may get the new ones soon.
    Moving,
    /// Another node might see more of its cookies.
    Unsure,
}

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
    /// key: from 1 second to 1 day. Chromium limits how often it signs, so less than 5 minutes
    /// gets a warning.
    pub fn bind_devices_for(mut self, lifetime: Duration) -> Self {
        self.settings_mut().policy.proof_lifetime = Some(lifetime);
        self
    }
}

impl Settings {
    /// Whether the request may belong to the live session that began as `wanted`.
    pub(crate) async fn may_hold(&self, current: &Current, wanted: &str) -> Result<Holding> {
        let answer = |may_hold| if may_hold { Holding::Yes } else { Holding::No };
        let home = &current.home;
        let now = home.clock().now();
        let stored = home.read(&self.policy, Candidate::Main, self.backing.place(), now).await?;
        let has_session = stored.is_some();
        if let Some(stored) = stored
            && let Ok(session) =
                self.backing.load(home, &self.policy, stored, None, Refresh::FromStore, now).await?
            && self.is_alive(&session, now).await?
        {
            return Ok(answer(origin(&session)? == wanted));
        }
        let key = mark_key(MOVED, wanted);
        let moved = self.marks()?.read_json::<Timestamp>(REPLAY_MARKS, &key).await?;
        let is_moving = moved.as_ref().is_some_and(|at| now < at.value + CLOCK_MARGIN * 2);
        Ok(match home.cookies().and_then(|cookies| cookies.sight()) {
            // Chromium leaves the cookies out after a link from another site, and does not say so.
            None => answer(moved.is_some() || self.may_be_alive(wanted, now).await?),
            Some(Sight::Whole) if is_moving && has_session => Holding::Moving,
            Some(Sight::Whole) => Holding::No,
            Some(Sight::Partial | Sight::Withheld) => Holding::Unsure,
        })
    }

    /// As far as its id alone can tell.
    async fn may_be_alive(&self, id: &str, now: Timestamp) -> Result<bool> {
        match (&self.backing, self.lists.main()) {
            (Backing::Server(server), _) => match server.read(id, now).await? {
                Some(session) => self.is_alive(&session, now).await,
                None => Ok(false),
            },
            (Backing::Browser, Some(list)) => Ok(!list.has(Target::session(id)).await?),
            (Backing::Browser, None) => Ok(false),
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
        self.in_time(Box::pin(self.record_binding(id, origin, from, ends))).await
    }

    async fn record_binding(
        &self,
        id: &str,
        origin: &str,
        from: Timestamp,
        ends: Timestamp,
    ) -> Result<bool> {
        match (&self.backing, self.lists.main()) {
            (Backing::Server(server), _) => {
                if register_on(server, id, origin, from).await? {
                    return Ok(true);
                }
                // It may have taken a new id since it made the offer.
                for later in moves::later_ids(self, id).await? {
                    if register_on(server, &later, origin, from).await? {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
            (Backing::Browser, Some(list)) => {
                // In this order no node sees a binding without its time of grace.
                list.add_exactly(Target::newly_bound(origin), from).await?;
                list.add(Target::bound(origin), ends).await.map(|()| true)
            }
            (Backing::Browser, None) => Ok(false),
        }
    }

    /// Where registrations and used challenges are marked.
    fn marks(&self) -> Result<&Arc<dyn ServerStorage>> {
        let unsupported =
            || Error::Config("`bind_devices` needs `revocations` or `on_server`".into());
        self.shared_store().ok_or_else(unsupported)
    }
}

async fn register_on(server: &Server, id: &str, origin: &str, from: Timestamp) -> Result<bool> {
    let key = digest_key([id]);
    let mut backoff = Backoff::default();
    while let Some(session) = server.read(id, server.store.now()).await? {
        let mut notes = Notes::of(&session)?;
        // A session that was authenticated again has had an offer of its own.
        if notes.origin_of(id) != origin {
            break;
        }
        notes.proof_from.get_or_insert(from);
        let mut contents = session.contents.editable();
        notes.put(&mut contents)?;
        let untold = server.endings.prepare(key.clone());
        if server.write(session.with(contents)).await?.is_some() {
            // The browser must get its proof now, and a failure is told again later.
            untold.tell_soon().await;
            return Ok(true);
        }
        backoff.wait().await?;
    }
    Ok(false)
}
