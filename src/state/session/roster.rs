//! A user's sessions, in one record. Its version decides races between nodes.
//!
//! The record only says which sessions there may be. Whether one is alive is judged as for a
//! request, so an entry that is left over does no harm.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::bound::Registration;
use super::fields::{Activity, Contents, Fields, Found, OnServer};
use super::info::Device;
use super::notes::Notes;
use super::rules::{Rules, WhenFull};
use crate::clock::MINUTE;
use crate::encoding::{digest_key, to_json};
use crate::state::CLOCK_MARGIN;
use crate::state::revocation::{Target, Verdict};
use crate::storage::contexts::SESSIONS_BY_USER as CONTEXT;
use crate::storage::{Backoff, Version, replace};
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

pub(super) const MAX_LISTED: usize = 100;
/// What an entry takes with a long label, unless much of that must be escaped.
const ENTRY_BYTES: usize = 512;
/// The requests of one page all renew at once, and one write will do for them.
const SAME_MOMENT: Duration = Duration::from_secs(1);

pub(super) struct Roster<'a> {
    rules: &'a Rules,
    store: &'a Arc<dyn ServerStorage>,
    user: &'a str,
    /// The account's credential, if it is known. Sessions from before it changed are over.
    credential: Option<&'a str>,
}

#[derive(Default, Serialize, Deserialize)]
struct Page {
    /// The oldest first.
    sessions: Vec<Entry>,
    /// A session that began by then and is not listed has been ended.
    cut: Option<Timestamp>,
    /// When the sessions' own records were last read.
    checked: Option<Timestamp>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    id: String,
    created: Timestamp,
    ends: Timestamp,
    stamp: u64,
    remembered: bool,
    /// For a session on a server, its own record has the latest.
    activity: Activity,
    label: String,
    notes: Notes,
}

/// What has become of a session that was to be listed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    Listed,
    /// The list is full, and there is no limit.
    Unlisted,
    Ended,
}

/// How a new session joins the list.
pub(super) struct Admission<'a> {
    pub(super) new: &'a Found,
    /// With `None`, it takes that of the session which it replaces.
    pub(super) label: Option<&'a str>,
    /// The ids of the browser's earlier sessions. They take no room, but stay listed until they
    /// have ended.
    pub(super) replaces: &'a [&'a str],
    /// The session that has asked for all others to end.
    pub(super) sole_heir_of: Option<&'a Fields>,
}

impl Entry {
    fn new(session: &Found, label: &str) -> Result<Self> {
        let Fields { id, created, ends, stamp, is_remembered, .. } = &*session.fields;
        Ok(Self {
            id: id.to_string(),
            created: *created,
            ends: *ends,
            stamp: *stamp,
            remembered: *is_remembered,
            activity: session.activity,
            label: label.into(),
            notes: Notes::of(&session.fields)?,
        })
    }

    fn show(self, current: Option<&str>, rules: &Rules) -> Device {
        let bound = rules.registration(&self.id, &self.notes, self.created) != Registration::None;
        let Self { id, label, created, remembered, activity, .. } = self;
        let current = Some(&*id) == current;
        Device { id, label, created, last_seen: activity.seen, current, remembered, bound }
    }
}

impl Page {
    fn has(&self, id: &str) -> bool {
        self.sessions.iter().any(|entry| entry.id == id)
    }

    fn has_cut(&self, session: &Fields) -> bool {
        !self.has(&session.id) && (session.on_server.is_listed || self.cut >= Some(session.created))
    }
}

impl<'a> Roster<'a> {
    /// `None` if sessions are not listed.
    pub(super) fn of(rules: &'a Rules, user: &'a str, credential: Option<&'a str>) -> Option<Self> {
        rules.roster().map(|store| Self { rules, store, user, credential })
    }

    async fn read(&self) -> Result<(Page, Option<Version>)> {
        let record = self.store.read_json(CONTEXT, &digest_key([self.user])).await?;
        Ok(record.map_or_else(Default::default, |record| (record.value, Some(record.version))))
    }

    /// `false` means that the record has changed since it was `seen`.
    async fn write(&self, page: &Page, seen: Option<Version>) -> Result<bool> {
        let longest = self.rules.absolute.max(self.rules.absolute_of(true));
        let ends = page.sessions.iter().map(|entry| entry.ends);
        let last = ends.chain(page.cut.map(|cut| cut + longest)).max();
        let expires = Some(last.unwrap_or(self.store.now()) + CLOCK_MARGIN);
        let (key, text) = (digest_key([self.user]), to_json(page)?);
        Ok(replace(self.store, CONTEXT, &key, &text, expires, seen).await?.is_some())
    }

    /// The entry as its session now stands, unless that is over.
    async fn alive(&self, entry: Entry) -> Result<Option<Entry>> {
        let now = self.store.now();
        let entry = match &self.rules.server {
            None => entry,
            Some(server) => match server.read(&entry.id, now).await? {
                Some(found) => Entry::new(&found, &entry.label)?,
                None => return Ok(None),
            },
        };
        let session = Fields {
            id: entry.id.as_str().into(),
            created: entry.created,
            ends: entry.ends,
            stamp: entry.stamp,
            user: Some(self.user.into()),
            binding: None,
            is_remembered: entry.remembered,
            contents: Contents::default(),
            on_server: OnServer::default(),
        };
        let is_alive = self.rules.judge(&session, Some(entry.activity), now) != Verdict::Ended
            && self.credential.is_none_or(|it| entry.notes.is_for(&entry.id, it));
        Ok(is_alive.then_some(entry))
    }

    async fn living(&self, entries: Vec<Entry>) -> Result<Vec<Entry>> {
        let checks: Vec<_> = entries.into_iter().map(|entry| self.alive(entry)).collect();
        let checked: Vec<_> = stream::iter(checks).buffered(8).try_collect().await?;
        Ok(checked.into_iter().flatten().collect())
    }

    /// Drops the entries of sessions that are over, and says whether the page is worth writing.
    async fn prune(&self, page: &mut Page) -> Result<bool> {
        let (now, room) = (self.store.now(), self.room().min(self.capacity()));
        page.sessions.retain(|entry| entry.ends + CLOCK_MARGIN > now);
        // On a server each entry costs a read.
        let is_due = self.rules.limit.is_some() || page.checked < Some(now - MINUTE);
        if self.rules.is_on_server() && (page.sessions.len() < room || !is_due) {
            return Ok(false);
        }
        if self.rules.limit.is_some() {
            self.rules.catch_up().await?;
        }
        // A credential from before the page was read would take newer sessions for ended.
        if let (Some(credential), Some(ask)) = (self.credential, &self.rules.account)
            && page.sessions.iter().any(|entry| !entry.notes.is_for(&entry.id, credential))
            && ask(self.user.into()).await?.as_deref() != Some(credential)
        {
            return Err(Error::NotSignedIn);
        }
        page.sessions = self.living(std::mem::take(&mut page.sessions)).await?;
        page.checked = Some(now);
        Ok(self.rules.is_on_server())
    }

    /// How many entries the store's largest value is taken to hold.
    fn capacity(&self) -> usize {
        (self.store.capabilities().max_value_bytes / ENTRY_BYTES).clamp(1, MAX_LISTED)
    }

    fn room(&self) -> usize {
        self.rules.limit.map_or(self.capacity(), |(limit, _)| limit)
    }

    async fn end(&self, entry: &Entry) -> Result<()> {
        match (&self.rules.server, &self.rules.revocations) {
            (Some(server), _) => server.delete(&entry.id).await,
            (None, Some(list)) => list.add(Target::session(&entry.id), entry.ends).await,
            (None, None) => Err(Error::Unsupported("this needs `Sessions::revocations`".into())),
        }
    }

    /// Puts `new` at `at`. Sessions are ended before they leave the page, so the limit holds even
    /// if the page is never written.
    async fn place(&self, page: &mut Page, new: Entry, at: usize) -> Result<Standing> {
        let excess = (page.sessions.len() + 1).saturating_sub(self.room());
        match self.rules.limit {
            _ if excess == 0 => page.sessions.insert(at, new),
            None => return Ok(Standing::Unlisted),
            Some((_, WhenFull::EndOldest)) if at >= excess => {
                page.sessions.insert(at, new);
                for oldest in page.sessions.drain(..excess).collect::<Vec<_>>() {
                    self.end(&oldest).await?;
                }
            }
            Some(_) => return Ok(Standing::Ended),
        }
        Ok(Standing::Listed)
    }

    /// Lists a new session, and says whether there was room.
    pub(super) async fn admit(&self, admission: Admission<'_>) -> Result<bool> {
        let Admission { new, label, replaces, sole_heir_of } = admission;
        let mut backoff = Backoff::default();
        loop {
            let (mut page, seen) = self.read().await?;
            // With a revocation list, that has decided between two who ask at once.
            if self.rules.revocations.is_none() && sole_heir_of.is_some_and(|it| page.has_cut(it)) {
                return Err(Error::NotSignedIn);
            }
            let is_replaced = |entry: &mut Entry| replaces.contains(&&*entry.id);
            let replaced = page.sessions.extract_if(.., is_replaced).collect::<Vec<_>>();
            let label = label.or(replaced.last().map(|it| &*it.label)).unwrap_or_default();
            if sole_heir_of.is_some() {
                for other in std::mem::take(&mut page.sessions) {
                    if self.rules.is_on_server() {
                        self.end(&other).await?;
                    }
                }
                page.cut = page.cut.max(Some(self.store.now()));
            }
            let has_changed = self.prune(&mut page).await?;
            let last = page.sessions.len();
            let is_listed = match self.place(&mut page, Entry::new(new, label)?, last).await? {
                Standing::Ended => return Err(Error::TooManySessions),
                standing => standing == Standing::Listed,
            };
            if sole_heir_of.is_none() {
                page.sessions.splice(..0, replaced);
            }
            if !(is_listed || has_changed) {
                return Ok(false);
            }
            let may_stay_out = self.rules.limit.is_none() && sole_heir_of.is_none();
            match self.write(&page, seen).await {
                Ok(true) => return Ok(is_listed),
                Ok(false) => backoff.wait().await?,
                Err(Error::TooLarge { .. }) if may_stay_out => return Ok(false),
                Err(error) => return Err(error),
            }
        }
    }

    /// Records a session's activity. One that the list lacks joins it, as far as the limit allows.
    pub(super) async fn visit(&self, session: &Found) -> Result<Standing> {
        let (fields, mut backoff) = (&*session.fields, Backoff::default());
        loop {
            let (mut page, seen) = self.read().await?;
            if let Some(entry) = page.sessions.iter_mut().find(|entry| entry.id == *fields.id) {
                let (old, new) = (entry.activity, session.activity);
                if self.rules.is_on_server()
                    || (new.seen < old.seen + SAME_MOMENT && new.until < old.until + SAME_MOMENT)
                {
                    return Ok(Standing::Listed);
                }
                entry.activity = new;
            } else {
                let (entry, mut standing) = (Entry::new(session, "")?, Standing::Ended);
                let has_changed = self.prune(&mut page).await?;
                // The limit may have ended it a moment ago, on another node.
                if self.rules.has_ended(fields, self.store.now()) {
                    return Ok(Standing::Ended);
                }
                if !(self.rules.is_on_server() && page.has_cut(fields)) {
                    let at = page.sessions.partition_point(|other| other.created <= entry.created);
                    standing = self.place(&mut page, entry.clone(), at).await?;
                }
                match standing {
                    Standing::Listed => {}
                    Standing::Ended => return self.end(&entry).await.map(|()| standing),
                    Standing::Unlisted if has_changed => {
                        _ = self.write(&page, seen).await;
                        return Ok(standing);
                    }
                    Standing::Unlisted => return Ok(standing),
                }
            }
            match self.write(&page, seen).await {
                Ok(true) => return Ok(Standing::Listed),
                Ok(false) => backoff.wait().await?,
                // A full store must not stop requests that only read.
                Err(error) => {
                    tracing::warn!(%error, "could not list a session");
                    return Ok(Standing::Unlisted);
                }
            }
        }
    }

    /// Takes sessions that have ended off the list.
    pub(super) async fn remove(&self, ids: &[&str]) {
        if !ids.is_empty()
            && let Ok((mut page, seen)) = self.read().await
            && ids.iter().any(|id| page.has(id))
        {
            page.sessions.retain(|entry| !ids.contains(&&*entry.id));
            _ = self.write(&page, seen).await;
        }
    }

    /// Ends one of the user's sessions.
    pub(super) async fn sign_out(&self, id: &str) -> Result<()> {
        let mut entries = self.read().await?.0.sessions;
        entries.retain(|entry| entry.id == id);
        let entry = self.living(entries).await?.pop().ok_or(Error::NotFound)?;
        self.end(&entry).await?;
        self.remove(&[id]).await;
        Ok(())
    }

    /// The live sessions, the oldest first. They include `current`, even if it is not listed.
    pub(super) async fn devices(&self, current: Option<&Found>) -> Result<Vec<Device>> {
        self.rules.catch_up().await?;
        let mut entries = self.living(self.read().await?.0.sessions).await?;
        if let Some(own) = current.filter(|own| entries.iter().all(|it| it.id != *own.fields.id)) {
            entries.push(Entry::new(own, "")?);
        }
        let current = current.map(|own| &*own.fields.id);
        Ok(entries.into_iter().map(|entry| entry.show(current, self.rules)).collect())
    }

    /// The activity on record for a session in cookies.
    pub(super) async fn activity(&self, id: &str) -> Result<Option<Activity>> {
        Ok(self.read().await?.0.sessions.iter().find(|it| it.id == id).map(|it| it.activity))
    }
}
