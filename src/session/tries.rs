//! The tries that one browser has made at signing one user in.
//!
//! A sign-in changes the server before the browser has its cookies, and the response may never
//! arrive. The browser then tries again with the cookies that it had. So each try goes on record
//! under something in those cookies, and a later one takes its place.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::device_list::DeviceList;
use super::home::Home;
use super::judge::{Fact, Standing};
use super::model::{Claim, Place, Snapshot};
use super::settings::Settings;
use crate::clock::CLOCK_MARGIN;
use crate::encoding::{digest_key, random_id};
use crate::storage::Record;
use crate::storage::contexts::{SIGN_IN_CARRIED, SIGN_IN_IN_BROWSER, SIGN_IN_TRIES};
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

/// For how long a repeat inherits the data of the session that the first try has ended.
pub(super) const INHERITS_FOR: Duration = Duration::from_secs(30);
/// The key of the random name that a browser has until it signs in.
const BROWSER_NAME: &str = "b";
const MAX_TRIES: usize = 8;
const MAX_KEYS: usize = 4;

#[derive(Clone)]
pub(super) struct Tries {
    store: Arc<dyn ServerStorage>,
    user: String,
    /// Only this record is written. So of two tries at once, just one sees the other.
    key: String,
    /// Where the browser's tries went while it had fewer cookies.
    earlier_keys: Vec<String>,
}

#[derive(Default, Serialize, Deserialize)]
struct Page {
    /// The one that counts comes first.
    tries: Vec<Try>,
    inheritance: Option<Inheritance>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Try {
    pub(super) id: String,
    ends: Timestamp,
    stamp: u64,
    /// When its request arrived.
    arrived: Timestamp,
    /// Whether no response has carried it, so that it needs no ending.
    pub(super) withdrawn: bool,
}

/// The session that was valid when the first try replaced it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Inheritance {
    pub(super) from: String,
    pub(super) until: Timestamp,
}

/// Where a new try stands.
pub(super) enum Rank {
    /// It takes the place of these.
    After(Vec<Try>),
    /// The request that came after it has been quicker, and the browser waits for that response.
    Overtaken,
}

impl Default for Rank {
    fn default() -> Self {
        Self::After(Vec::new())
    }
}

/// Gives the browser something to be known by, in case it has no session.
pub(super) async fn name_browser(home: &Home) -> Result<()> {
    // A page that wrote it again could land late, and undo the start of a pending sign-in.
    if browser_name(home).await?.is_none() && !home.records().insight().withheld {
        home.records().put(SIGN_IN_IN_BROWSER, BROWSER_NAME, &random_id(), None).await?;
    }
    Ok(())
}

async fn browser_name(home: &Home) -> Result<Option<String>> {
    let record = home.records().read(SIGN_IN_IN_BROWSER, BROWSER_NAME).await?;
    Ok(record.map(|record| record.value))
}

impl Tries {
    /// `None` if the browser cannot be told from another, or if no try could be ended anyway.
    pub(super) async fn of(
        settings: &Settings,
        home: &Home,
        claims: &[Claim],
        user: &str,
    ) -> Result<Option<Self>> {
        let Some(store) = settings.shared_store() else { return Ok(None) };
        let name = browser_name(home).await?;
        let names = name.as_deref().into_iter().chain(claims.iter().map(|claim| &*claim.id));
        let mut keys = names.take(MAX_KEYS).map(|name| digest_key([name, user]));
        Ok(keys.next().map(|key| Self {
            store: store.clone(),
            user: user.into(),
            key,
            earlier_keys: keys.collect(),
        }))
    }

    /// Puts the try that makes `new` on record. If that is on a server, create it first.
    pub(super) async fn enter(
        &self,
        new: &Snapshot,
        arrived: Timestamp,
        inheritance: Option<Inheritance>,
    ) -> Result<Rank> {
        let own = Try {
            id: new.id().into(),
            ends: new.identity.ends,
            stamp: new.identity.stamp,
            arrived,
            withdrawn: false,
        };
        // A session that no browser has got is never renewed.
        let needed_until = Some(new.activity.until + CLOCK_MARGIN);
        let mut rank = Rank::default();
        let add = |old: Option<Record<Page>>| {
            let expires = old.as_ref().and_then(|old| old.expires).max(needed_until);
            let mut page = old.map(|old| old.value).unwrap_or_default();
            // A time after now shows only that another node's clock is ahead.
            let came_later = |it: &Try| arrived < it.arrived && it.arrived <= self.store.now();
            if page.tries.first().is_some_and(|last| came_later(last) && !last.withdrawn) {
                rank = Rank::Overtaken;
                page.tries.insert(1, own.clone());
            } else {
                rank = Rank::After(page.tries.clone());
                page.tries.insert(0, own.clone());
                page.inheritance.clone_from(&inheritance);
            }
            page.tries.truncate(MAX_TRIES);
            Ok((page, expires))
        };
        self.store.modify_json(SIGN_IN_TRIES, &self.key, add).await?;

        if let Rank::After(earlier) = &mut rank {
            for key in &self.earlier_keys {
                earlier.extend(self.read(key).await?.into_iter().flat_map(|page| page.value.tries));
            }
        }
        Ok(rank)
    }

    /// Notes that no browser gets the session `id`, and says whether that was the last try.
    /// Unless it has `replaced` a session, it leaves nothing to inherit.
    pub(super) async fn withdraw(&self, id: &str, replaced: Option<&Snapshot>) -> Result<bool> {
        let mark = |old: Option<Record<Page>>| {
            let Record { value: mut page, expires, .. } = old.ok_or(Error::NotFound)?;
            let at = page.tries.iter().position(|it| it.id == id).ok_or(Error::NotFound)?;
            page.tries[at].withdrawn = true;
            page.inheritance.take_if(|_| at == 0 && replaced.is_none());
            Ok((page, expires))
        };
        match self.store.modify_json(SIGN_IN_TRIES, &self.key, mark).await {
            Ok(page) => Ok(page.value.tries.first().is_some_and(|last| last.id == id)),
            Err(Error::NotFound) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// What a repeat may still inherit from the session `from`, which an earlier try has ended.
    pub(super) async fn inheritance(
        &self,
        settings: &Settings,
        from: &str,
    ) -> Result<Option<Inheritance>> {
        for key in [&self.key].into_iter().chain(&self.earlier_keys) {
            let mut seen = None;
            // A parallel try may end the last one between the two reads.
            while let Some(page) = self.read(key).await?.filter(|it| Some(it.version) != seen) {
                let Page { tries, inheritance } = page.value;
                let is_open = |it: &Inheritance| it.from == from && self.store.now() < it.until;
                let Some(inheritance) = inheritance.filter(is_open) else { break };
                // Once the user has signed out of the new session, its data is gone for good.
                let is_still_there = match tries.first() {
                    Some(last) if last.withdrawn => !self.is_cut(settings, &inheritance).await?,
                    Some(last) => self.is_alive(settings, last).await?,
                    None => false,
                };
                if is_still_there {
                    return Ok(Some(inheritance));
                }
                seen = Some(page.version);
            }
        }
        Ok(None)
    }

    /// Whether all of the user's sessions have been ended since `inheritance` was left.
    async fn is_cut(&self, settings: &Settings, inheritance: &Inheritance) -> Result<bool> {
        let Some(list) = DeviceList::of(settings, &self.user, None) else { return Ok(false) };
        Ok(list.last_cut().await?.is_some_and(|cut| cut + INHERITS_FOR >= inheritance.until))
    }

    pub(super) async fn is_alive(&self, settings: &Settings, earlier: &Try) -> Result<bool> {
        let targets = settings.lists.targets_of(&earlier.id, Some(&self.user), earlier.stamp);
        if settings.lists.standing(targets.as_ref()) == Fact::Known(Standing::Ended) {
            return Ok(false);
        }
        match settings.backing.server() {
            Some(server) => Ok(server.read(&earlier.id, self.store.now()).await?.is_some()),
            None => Ok(true),
        }
    }

    /// Keeps a session whose record is about to be deleted, where only a repeat looks for it.
    pub(super) async fn carry(&self, session: &Snapshot) -> Result<()> {
        let key = digest_key([session.id(), &self.user]);
        let text = session.to_object()?;
        let expires = self.store.expires_in(INHERITS_FOR);
        match self.store.create(SIGN_IN_CARRIED, &key, &text, expires).await {
            Err(Error::AlreadyExists) => {
                self.store.put(SIGN_IN_CARRIED, &key, &text, expires).await
            }
            outcome => outcome,
        }
        .map(drop)
    }

    /// The session that [`carry`](Self::carry) has kept. It was in use then, so it counts as active.
    pub(super) async fn carried(&self, settings: &Settings, id: &str) -> Result<Option<Snapshot>> {
        let key = digest_key([id, &self.user]);
        let Some(record) = self.store.read(SIGN_IN_CARRIED, &key).await? else { return Ok(None) };
        let now = self.store.now();
        let session = Snapshot::from_json(record.as_str(), Place::Server, now)?;
        Ok(Some(Snapshot { activity: settings.policy.activity(&session.identity, now), ..session }))
    }

    async fn read(&self, key: &str) -> Result<Option<Record<Page>>> {
        self.store.read_json(SIGN_IN_TRIES, key).await
    }
}

impl Try {
    pub(super) fn claim(&self, place: Place) -> Claim {
        Claim { id: self.id.as_str().into(), ends: self.ends, place, is_anonymous: false }
    }
}
