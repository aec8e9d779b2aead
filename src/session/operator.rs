//! A store's sessions as `sealstore-keys` sees them, with none of the nodes' settings. This is not
//! part of the API: that binary asks for exactly this version.

use std::sync::Arc;

use super::cookies::inspect::Pasted;
use super::device_list::DeviceList;
use super::info::Device;
use super::judge::{Fact, Facts, Standing, Verdict, Why, judge};
use super::model::{Snapshot, Stored};
use super::server::Server;
use super::sessions::Sessions;
use crate::clock::LONGEST_COOKIE;
use crate::seal::BlobHeader;
use crate::state::revocation::{Revocations, Target, raw_head};
use crate::storage::contexts::{SESSIONS, SESSIONS_BY_USER, TOWER_SESSIONS};
use crate::{Result, ServerStorage, StorageExt, Timestamp};

type Store = Arc<dyn ServerStorage>;

/// How the nodes write a store's values.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Wrapping {
    Plain,
    Sealed,
}

/// Why a session is valid or not.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Finding {
    /// With when it ends if no further request comes.
    Valid(Timestamp),
    SignedOut,
    NoData,
    Expired(Timestamp),
    Idle(Timestamp),
    FromTheFuture,
    Revoked,
    UserRevoked,
    EveryoneRevoked,
    NoRecord,
}

/// The sessions in one store, wherever the nodes keep them.
#[derive(Debug)]
pub struct Operator {
    /// With no list, as a store may have one that its sessions do not use.
    on_server: Sessions,
    on_server_with_list: Sessions,
    /// `None` if there is no list, without which nothing of them is on record.
    in_cookies: Option<Sessions>,
}

/// That of the revocation list, if a node has ever started one in `store`.
pub async fn list_wrapping(store: &Store) -> Result<Option<Wrapping>> {
    Ok(raw_head(store).await?.map(|head| match BlobHeader::parse(&head) {
        Ok(_) => Wrapping::Sealed,
        Err(_) => Wrapping::Plain,
    }))
}

/// Whether any user has a device list. `false` if the store will not say.
pub async fn has_device_lists(store: &Store) -> bool {
    store.keys(SESSIONS_BY_USER, "").await.is_ok_and(|keys| !keys.is_empty())
}

/// Deletes every session on a server, those of `tower-sessions` too.
pub async fn delete_all_sessions(store: &Store) -> Result<()> {
    store.delete_context(SESSIONS).await?;
    store.delete_context(TOWER_SESSIONS).await?;
    Server::new(store.clone(), None).endings.announce_a_gap().await
}

impl Operator {
    /// Only the timeouts that a session carries itself apply.
    pub fn new(store: Store, list: Option<Revocations>) -> Self {
        let base = Sessions::new().idle_timeout(LONGEST_COOKIE).absolute_timeout(LONGEST_COOKIE);
        let with_list = list.map(|list| base.clone().revocations(list));
        Self {
            on_server: base.clone().on_server(store.clone()),
            on_server_with_list: with_list.clone().unwrap_or(base).on_server(store.clone()),
            in_cookies: with_list.map(|sessions| sessions.list_devices(store)),
        }
    }

    /// The live sessions on the user's device list, the oldest first.
    pub async fn devices(&self, user: &str) -> Result<Vec<Device>> {
        let mut devices = self.on_server_with_list.devices(user).await?;
        if let Some(sessions) = &self.in_cookies {
            let mut others = sessions.devices(user).await?;
            others.retain(|other| devices.iter().all(|device| device.id != other.id));
            devices.extend(others);
        }
        devices.sort_by_key(|device| device.created);
        Ok(devices)
    }

    /// Ends one session.
    pub async fn sign_out_session(&self, id: &str) -> Result<()> {
        self.on_server_with_list.revoke_session(id).await
    }

    /// Ends all of the user's sessions.
    pub async fn sign_out(&self, user: &str) -> Result<()> {
        let Some(in_cookies) = &self.in_cookies else { return self.clear(user).await };
        in_cookies.revoke_user(user).await?;
        if self.on_server.devices(user).await?.is_empty() {
            return Ok(());
        }
        self.clear(user).await
    }

    /// The same, and deletes what is on record of them.
    pub async fn erase(&self, user: &str) -> Result<()> {
        self.sign_out(user).await?;
        self.clear(user).await
    }

    async fn clear(&self, user: &str) -> Result<()> {
        let settings = self.on_server.settings();
        let list = DeviceList::required(settings, user, None)?;
        // Only a record shows how the nodes wrap theirs. One in the wrong form would lock the user out.
        if !list.exists().await? {
            return Ok(());
        }
        settings.in_time(list.clear()).await
    }

    /// `None` if the cookies hold no session.
    pub async fn examine(&self, cookies: Pasted<'_>) -> Result<Option<Finding>> {
        let settings = self.on_server_with_list.settings();
        let Some(server) = settings.backing.server() else { return Ok(None) };
        let now = server.store.now();
        if cookies.is_marker() {
            return Ok(Some(Finding::SignedOut));
        }
        let session = match cookies.session(&settings.policy, now)? {
            None => return Ok(cookies.is_identity().then_some(Finding::NoData)),
            Some(Stored::Whole(session)) => session,
            Some(Stored::Handle(handle)) => match server.read(&handle.id, now).await? {
                Some(session) => session,
                None if now >= handle.ends => return Ok(Some(Finding::Expired(handle.ends))),
                None if settings.lists.has(Target::session(&handle.id)) => {
                    return Ok(Some(Finding::Revoked));
                }
                None => return Ok(Some(Finding::NoRecord)),
            },
        };
        self.judge(&session, now).await.map(Some)
    }

    async fn judge(&self, session: &Snapshot, now: Timestamp) -> Result<Finding> {
        let settings = self.on_server_with_list.settings();
        let identity = &session.identity;
        let targets = settings.lists.targets(identity);
        let mut facts = Facts::at(now, Some(session.activity));
        facts.revocation = settings.lists.ask(targets.as_ref()).await?;
        if let (Some(user), Some(record)) = (session.user(), &session.on_server)
            && !record.is_listed
            && DeviceList::required(settings, user, None)?.has_cut(session).await?
        {
            facts.device_list = Fact::Known(Standing::Ended);
        }
        let is_swept = |target| settings.lists.has_since(target, identity.stamp);
        Ok(match judge(&settings.policy, session, &facts) {
            Verdict::Valid => Finding::Valid(settings.end(session)),
            Verdict::Ended(Why::Expired) => Finding::Expired(identity.ends),
            Verdict::Ended(Why::Idle) => Finding::Idle(session.activity.until),
            Verdict::Ended(Why::FromTheFuture) => Finding::FromTheFuture,
            Verdict::Ended(Why::OffTheDeviceList) => Finding::UserRevoked,
            _ if settings.lists.has(Target::session(session.id())) => Finding::Revoked,
            _ if session.user().map(Target::user).is_some_and(is_swept) => Finding::UserRevoked,
            _ => Finding::EveryoneRevoked,
        })
    }
}
