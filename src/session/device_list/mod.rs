//! A user's sessions, in one record. Its version decides races between nodes.
//!
//! The record only says which sessions there may be. Whether one is alive is judged as for a
//! request, so an entry that is left over does no harm.

mod page;

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

use self::page::{Entry, Page};
use super::events::{Cause, EventKind, SessionEvent};
use super::info::Device;
use super::judge::{Fact, Standing, Verdict, judge};
use super::model::{Activity, Claim, Snapshot};
use super::policy::WhenFull;
use super::settings::{MAX_LISTED, Settings};
use crate::clock::{CLOCK_MARGIN, MINUTE};
use crate::encoding::{digest_key, to_json};
use crate::storage::contexts::SESSIONS_BY_USER as CONTEXT;
use crate::storage::{Backoff, Version, replace};
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

/// What an entry takes with a long label, unless much of that must be escaped.
const ENTRY_BYTES: usize = 512;
/// The requests of one page all renew at once, and one write will do for them.
const SAME_MOMENT: Duration = Duration::from_secs(1);

pub(super) struct DeviceList<'a> {
    settings: &'a Settings,
    store: &'a Arc<dyn ServerStorage>,
    user: &'a str,
    /// The account's credential, if it is known. Sessions from before it changed are over.
    credential: Option<&'a str>,
}

/// What has become of a session that was to be listed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Listing {
    Listed,
    /// The list is full, and there is no limit.
    Unlisted,
    Ended,
}

/// How a new session joins the list.
pub(super) struct Admission<'a> {
    pub(super) new: &'a Snapshot,
    /// With `None`, it takes that of the session which it replaces.
    pub(super) label: Option<&'a str>,
    /// The ids of the browser's earlier sessions. They take no room, but stay listed until they
    /// have ended.
    pub(super) replaces: &'a [&'a str],
    /// The session that has asked for all others to end.
    pub(super) ends_all_others: Option<&'a Snapshot>,
}

impl Listing {
    pub(super) fn standing(self) -> Standing {
        if self == Self::Ended { Standing::Ended } else { Standing::Good }
    }
}

impl<'a> DeviceList<'a> {
    /// `None` if sessions are not listed.
    pub(super) fn of(
        settings: &'a Settings,
        user: &'a str,
        credential: Option<&'a str>,
    ) -> Option<Self> {
        settings.device_store().map(|store| Self { settings, store, user, credential })
    }

    /// [`of`](Self::of), for a call that cannot do without.
    pub(super) fn required(
        settings: &'a Settings,
        user: &'a str,
        credential: Option<&'a str>,
    ) -> Result<Self> {
        Self::of(settings, user, credential).ok_or_else(|| {
            Error::Unsupported(
                "this needs `Sessions::list_devices` or `Sessions::on_server`".into(),
            )
        })
    }

    async fn read(&self) -> Result<(Page, Option<Version>)> {
        let record = self.store.read_json(CONTEXT, &digest_key([self.user])).await?;
        Ok(record.map_or_else(Default::default, |record| (record.value, Some(record.version))))
    }

    /// `false` means that the record has changed since it was `seen`.
    async fn write(&self, page: &Page, seen: Option<Version>) -> Result<bool> {
        let longest = self.settings.policy.longest();
        let ends = page.sessions.iter().map(|entry| entry.ends);
        let last = ends.chain(page.cut.map(|cut| cut + longest)).max();
        let expires = Some(last.unwrap_or(self.store.now()) + CLOCK_MARGIN);
        let key = digest_key([self.user]);
        let text = to_json(page)?;
        Ok(replace(self.store, CONTEXT, &key, &text, expires, seen).await?.is_some())
    }

    /// The entry as its session now stands, and the verdict on that. `None` if its record is gone.
    async fn judge(&self, entry: Entry) -> Result<Option<(Entry, Verdict)>> {
        let now = self.store.now();
        let entry = match self.settings.backing.server() {
            None => entry,
            Some(server) => match server.read(&entry.id, now).await? {
                Some(found) => Entry::new(&found, &entry.label)?,
                None => return Ok(None),
            },
        };
        let session = entry.session(self.user)?;
        let targets = self.settings.lists.targets(&session.identity);
        let mut facts = self.settings.facts_at_hand(targets.as_ref(), Some(entry.activity), now);
        if let Some(credential) = self.credential {
            facts.account = Fact::Known(Some(credential.into()));
        }
        Ok(Some((entry, judge(&self.settings.policy, &session, &facts))))
    }

    async fn judge_all(&self, entries: Vec<Entry>) -> Result<Vec<(Entry, Verdict)>> {
        let checks: Vec<_> = entries.into_iter().map(|entry| self.judge(entry)).collect();
        let checked: Vec<_> = stream::iter(checks).buffered(8).try_collect().await?;
        Ok(checked.into_iter().flatten().collect())
    }

    async fn living(&self, entries: Vec<Entry>) -> Result<Vec<Entry>> {
        let judged = self.judge_all(entries).await?.into_iter();
        Ok(judged.filter(|(_, verdict)| *verdict == Verdict::Valid).map(|(it, _)| it).collect())
    }

    /// Drops the entries of sessions that are over, and says whether the page is worth writing.
    async fn prune(&self, page: &mut Page) -> Result<bool> {
        let now = self.store.now();
        let room = self.room().min(self.capacity());
        page.sessions.retain(|entry| entry.ends + CLOCK_MARGIN > now);
        // On a server each entry costs a read.
        let is_due = self.settings.policy.limit.is_some() || page.checked < Some(now - MINUTE);
        if self.is_on_server() && (page.sessions.len() < room || !is_due) {
            return Ok(false);
        }
        if self.settings.policy.limit.is_some() {
            self.settings.lists.catch_up().await?;
        }
        // A credential from before the page was read would take newer sessions for ended.
        if let (Some(credential), Some(ask)) = (self.credential, &self.settings.account)
            && page.sessions.iter().any(|entry| !entry.notes.is_for(&entry.id, credential))
            && ask(self.user.into()).await?.is_none_or(|account| account.credential != credential)
        {
            self.report(EventKind::SignInRefused(Cause::CredentialChanged), None);
            return Err(Error::NotSignedIn);
        }
        for (entry, verdict) in self.judge_all(std::mem::take(&mut page.sessions)).await? {
            match verdict {
                Verdict::Valid => page.sessions.push(entry),
                // Once it is off the list, nothing could find its record to end or erase it.
                Verdict::Ended(_) if self.is_on_server() => self.end(&entry).await?,
                _ => {}
            }
        }
        page.checked = Some(now);
        Ok(self.is_on_server())
    }

    /// How many entries the store's largest value is taken to hold.
    fn capacity(&self) -> usize {
        (self.store.capabilities().max_value_bytes / ENTRY_BYTES).clamp(1, MAX_LISTED)
    }

    fn room(&self) -> usize {
        self.settings.policy.limit.map_or(self.capacity(), |(limit, _)| limit)
    }

    fn is_on_server(&self) -> bool {
        self.settings.backing.server().is_some()
    }

    async fn end(&self, entry: &Entry) -> Result<()> {
        let Settings { backing, lists, .. } = self.settings;
        let id = entry.id.as_str().into();
        let claim = Claim { id, ends: entry.ends, place: backing.place(), is_anonymous: false };
        backing.end(lists, &claim, self.store.now()).await
    }

    fn report(&self, kind: EventKind, session: Option<&str>) {
        self.settings.events.report(SessionEvent::new(kind, Some(self.user), session));
    }

    /// Ends all sessions that are on a server, and takes every session off the page.
    async fn empty(&self, page: &mut Page) -> Result<()> {
        for entry in std::mem::take(&mut page.sessions) {
            if self.is_on_server() {
                self.end(&entry).await?;
            }
        }
        page.cut_at(self.store.now());
        Ok(())
    }

    /// Puts `new` at `at`. Sessions are ended before they leave the page, so the limit holds even
    /// if the page is never written.
    async fn place(&self, page: &mut Page, new: Entry, at: usize) -> Result<Listing> {
        let excess = (page.sessions.len() + 1).saturating_sub(self.room());
        match self.settings.policy.limit {
            _ if excess == 0 => page.sessions.insert(at, new),
            None => return Ok(Listing::Unlisted),
            Some((_, WhenFull::EndOldest)) if at >= excess => {
                page.sessions.insert(at, new);
                for oldest in page.sessions.drain(..excess).collect::<Vec<_>>() {
                    self.end(&oldest).await?;
                    self.report(EventKind::Ended(Cause::Limit), Some(&oldest.id));
                }
            }
            Some(_) => return Ok(Listing::Ended),
        }
        Ok(Listing::Listed)
    }

    /// Lists a new session, if there is room and it has not ended meanwhile.
    pub(super) async fn admit(&self, admission: Admission<'_>) -> Result<Listing> {
        let Admission { new, label, replaces, ends_all_others } = admission;
        let mut backoff = Backoff::default();
        loop {
            let (mut page, seen) = self.read().await?;
            // With a revocation list, that has decided between two who ask at once.
            if self.settings.lists.main().is_none()
                && ends_all_others.is_some_and(|it| page.has_cut(it))
            {
                return Err(Error::NotSignedIn);
            }
            let is_replaced = |entry: &mut Entry| replaces.contains(&&*entry.id);
            let replaced = page.sessions.extract_if(.., is_replaced).collect::<Vec<_>>();
            let label = label.or(replaced.last().map(|it| &*it.label)).unwrap_or_default();
            if ends_all_others.is_some() {
                self.empty(&mut page).await?;
            }
            let has_changed = self.prune(&mut page).await?;
            let last = page.sessions.len();
            let entry = Entry::new(new, label)?;
            // A later try may have ended it, and taken the place that it would now ask for.
            if self.settings.policy.limit.is_some_and(|(limit, _)| last >= limit)
                && self.living(vec![entry.clone()]).await?.is_empty()
            {
                return Ok(Listing::Ended);
            }
            let listing = self.place(&mut page, entry, last).await?;
            if listing == Listing::Ended {
                self.report(EventKind::SignInRefused(Cause::Limit), None);
                return Err(Error::TooManySessions);
            }
            if ends_all_others.is_none() {
                page.sessions.splice(..0, replaced);
            }
            if listing == Listing::Unlisted && !has_changed {
                return Ok(listing);
            }
            let may_stay_out = self.settings.policy.limit.is_none() && ends_all_others.is_none();
            match self.write(&page, seen).await {
                Ok(true) => return Ok(listing),
                Ok(false) => backoff.wait().await?,
                Err(Error::TooLarge { .. }) if may_stay_out => return Ok(Listing::Unlisted),
                Err(error) => return Err(error),
            }
        }
    }

    /// Records a session's activity. One that the list lacks joins it, as far as the limit allows.
    pub(super) async fn visit(&self, session: &Snapshot) -> Result<Listing> {
        let mut backoff = Backoff::default();
        loop {
            let (mut page, seen) = self.read().await?;
            if let Some(entry) = page.sessions.iter_mut().find(|entry| entry.id == session.id()) {
                let old = entry.activity;
                let new = session.activity;
                if self.is_on_server()
                    || (new.seen < old.seen + SAME_MOMENT && new.until < old.until + SAME_MOMENT)
                {
                    return Ok(Listing::Listed);
                }
                entry.activity = new;
            } else {
                let entry = Entry::new(session, "")?;
                let mut listing = Listing::Ended;
                let has_changed = self.prune(&mut page).await?;
                // The limit may have ended it a moment ago, on another node.
                if self.settings.has_ended(session, None, self.store.now()) {
                    return Ok(Listing::Ended);
                }
                let is_cut = self.is_on_server() && page.has_cut(session);
                if !is_cut {
                    let at = page.sessions.partition_point(|other| other.created <= entry.created);
                    listing = self.place(&mut page, entry.clone(), at).await?;
                }
                match listing {
                    Listing::Listed => {}
                    Listing::Ended => {
                        self.end(&entry).await?;
                        if !is_cut {
                            self.report(EventKind::Ended(Cause::Limit), Some(&entry.id));
                        }
                        return Ok(listing);
                    }
                    Listing::Unlisted if has_changed => {
                        _ = self.write(&page, seen).await;
                        return Ok(listing);
                    }
                    Listing::Unlisted => return Ok(listing),
                }
            }
            match self.write(&page, seen).await {
                Ok(true) => return Ok(Listing::Listed),
                Ok(false) => backoff.wait().await?,
                // A full store must not stop requests that only read.
                Err(error) => {
                    tracing::warn!(%error, "could not list a session");
                    return Ok(Listing::Unlisted);
                }
            }
        }
    }

    /// Takes sessions that have ended off the list. It gives up if another node gets in between.
    pub(super) async fn unlist(&self, ids: &[&str]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let (mut page, seen) = self.read().await?;
        if !ids.iter().any(|id| page.has(id)) {
            return Ok(());
        }
        page.sessions.retain(|entry| !ids.contains(&&*entry.id));
        self.write(&page, seen).await?.then_some(()).ok_or_else(Error::contended)
    }

    /// Ends one of the user's sessions.
    pub(super) async fn sign_out(&self, id: &str) -> Result<()> {
        let mut entries = self.read().await?.0.sessions;
        entries.retain(|entry| entry.id == id);
        let entry = self.living(entries).await?.pop().ok_or(Error::NotFound)?;
        self.end(&entry).await?;
        self.report(EventKind::Ended(Cause::User), Some(id));
        _ = self.unlist(&[id]).await;
        Ok(())
    }

    /// Ends the user's sessions on a server, and leaves only the time of that on record.
    pub(super) async fn clear(&self) -> Result<()> {
        let mut backoff = Backoff::default();
        loop {
            let (mut page, seen) = self.read().await?;
            self.empty(&mut page).await?;
            if self.write(&page, seen).await? {
                return Ok(());
            }
            backoff.wait().await?;
        }
    }

    /// The live sessions, the oldest first. They include `current`, even if it is not listed.
    pub(super) async fn devices(&self, current: Option<&Snapshot>) -> Result<Vec<Device>> {
        self.settings.lists.catch_up().await?;
        let mut entries = self.living(self.read().await?.0.sessions).await?;
        if let Some(own) = current.filter(|own| entries.iter().all(|it| it.id != own.id())) {
            entries.push(Entry::new(own, "")?);
        }
        let current = current.map(Snapshot::id);
        Ok(entries.into_iter().map(|entry| entry.show(current, self.settings)).collect())
    }

    /// When all of the user's sessions were last ended.
    pub(super) async fn cut(&self) -> Result<Option<Timestamp>> {
        Ok(self.read().await?.0.cut)
    }

    /// The activity on record for a session in cookies.
    pub(super) async fn activity(&self, id: &str) -> Result<Option<Activity>> {
        Ok(self.read().await?.0.sessions.iter().find(|it| it.id == id).map(|it| it.activity))
    }
}
