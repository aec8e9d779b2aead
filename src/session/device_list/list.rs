//! Reading the list, and keeping it in step with sessions that go on or end.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;

use super::page::{Entry, Page};
use super::queues::Listing;
use crate::clock::CLOCK_MARGIN;
use crate::encoding::{digest_key, to_json};
use crate::session::events::{Cause, EventKind, SessionEvent};
use crate::session::info::Device;
use crate::session::judge::{Standing, Verdict};
use crate::session::model::{Activity, Claim, Snapshot};
use crate::session::settings::{MAX_LISTED, Settings};
use crate::storage::contexts::SESSIONS_BY_USER as CONTEXT;
use crate::storage::{Backoff, Version, replace};
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

/// What an entry takes with a long label, unless much of that must be escaped.
const ENTRY_BYTES: usize = 512;
/// The requests of one page all renew at once, and one write will do for them.
const SAME_MOMENT: Duration = Duration::from_secs(1);

pub(in crate::session) struct DeviceList<'a> {
    pub(super) settings: &'a Settings,
    pub(super) store: &'a Arc<dyn ServerStorage>,
    pub(super) user: &'a str,
    /// The account's credential, if it is known. Sessions from before it changed are over.
    pub(super) credential: Option<&'a str>,
}

impl Listing {
    pub(in crate::session) fn standing(self) -> Standing {
        if self == Self::Ended { Standing::Ended } else { Standing::Good }
    }
}

impl<'a> DeviceList<'a> {
    /// `None` if sessions are not listed.
    pub(in crate::session) fn of(
        settings: &'a Settings,
        user: &'a str,
        credential: Option<&'a str>,
    ) -> Option<Self> {
        settings.device_store().map(|store| Self { settings, store, user, credential })
    }

    /// [`of`](Self::of), for a call that cannot do without.
    pub(in crate::session) fn required(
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

    pub(super) async fn read(&self) -> Result<(Page, Option<Version>)> {
        let record = self.store.read_json(CONTEXT, &digest_key([self.user])).await?;
        Ok(record.map_or_else(Default::default, |record| (record.value, Some(record.version))))
    }

    /// `false` means that the record has changed since it was `seen`.
    pub(super) async fn write(&self, page: &Page, seen: Option<Version>) -> Result<bool> {
        let longest = self.settings.policy.longest();
        let ends = page.sessions.iter().map(|entry| entry.ends);
        let last = ends.chain(page.cut.map(|cut| cut + longest)).max();
        let expires = Some(last.unwrap_or(self.store.now()) + CLOCK_MARGIN);
        let key = digest_key([self.user]);
        let text = to_json(page)?;
        Ok(replace(self.store, CONTEXT, &key, &text, expires, seen).await?.is_some())
    }

    /// How many entries the store's largest value is taken to hold.
    pub(super) fn capacity(&self) -> usize {
        (self.store.capabilities().max_value_bytes / ENTRY_BYTES).clamp(1, MAX_LISTED)
    }

    pub(super) fn room(&self) -> usize {
        self.settings.policy.limit.map_or(self.capacity(), |(limit, _)| limit)
    }

    pub(super) fn is_on_server(&self) -> bool {
        self.settings.backing.server().is_some()
    }

    pub(super) async fn end(&self, entry: &Entry) -> Result<()> {
        let Settings { backing, lists, .. } = self.settings;
        let id = entry.id.as_str().into();
        let claim = Claim { id, ends: entry.ends, place: backing.place(), is_anonymous: false };
        backing.end(lists, &claim, self.store.now()).await
    }

    pub(super) fn report(&self, kind: EventKind, session: Option<&str>) {
        self.settings.events.report(SessionEvent::new(kind, Some(self.user), session));
    }

    /// Ends every session on the page and those that it lacks, and writes it with the `survivor`
    /// alone. `false` means that the record has changed since it was `seen`.
    pub(super) async fn cut(
        &self,
        mut page: Page,
        survivor: Option<Entry>,
        seen: Option<Version>,
    ) -> Result<bool> {
        let listed = std::mem::replace(&mut page.sessions, survivor.into_iter().collect());
        page.cut_at(self.store.now());
        let Some(server) = self.settings.backing.server() else {
            return self.write(&page, seen).await;
        };
        let others = listed.iter().filter(|entry| !page.has(&entry.id));
        if self.settings.lists.main().is_some() {
            try_join_all(others.map(|entry| server.clear_away(&entry.id))).await?;
            return self.write(&page, seen).await;
        }
        try_join_all(others.map(|entry| server.delete(&entry.id))).await?;
        // Only the cut ends a session that is not listed, so its connections must hear of that.
        let untold = server.prepare_cut(self.user);
        let is_written = self.write(&page, seen).await?;
        untold.tell_soon().await;
        Ok(is_written)
    }

    /// Records a session's activity. One that the list lacks joins it, as far as the limit allows.
    pub(in crate::session) async fn visit(&self, session: &Snapshot) -> Result<Listing> {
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
                self.prune(&mut page, 1).await?;
                // The limit may have ended it a moment ago, on another node.
                if self.settings.has_ended(session, None, self.store.now()) {
                    return Ok(Listing::Ended);
                }
                let is_cut = self.is_on_server() && page.has_cut(session);
                if !is_cut {
                    let at = page.sessions.partition_point(|other| other.created <= entry.created);
                    let mut evicted = Vec::new();
                    listing = self.place(&mut page, entry.clone(), at, &mut evicted);
                    self.evict(&evicted).await?;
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
                    Listing::Unlisted if page.has_changed => {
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
    pub(in crate::session) async fn unlist(&self, ids: &[&str]) -> Result<()> {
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
    pub(in crate::session) async fn sign_out(&self, id: &str) -> Result<()> {
        let entries = self.read().await?.0.sessions;
        let entry = entries.into_iter().find(|entry| entry.id == id).ok_or(Error::NotFound)?;
        let seems_alive = self.verdict(&entry)? == Verdict::Valid;
        if !seems_alive && self.living(vec![entry.clone()]).await?.is_empty() {
            // An earlier call may have deleted its record, and failed before the other nodes heard.
            if let Some(server) = self.settings.backing.server() {
                server.delete(id).await?;
            }
            return Err(Error::NotFound);
        }
        self.end(&entry).await?;
        self.report(EventKind::Ended(Cause::User), Some(id));
        _ = self.unlist(&[id]).await;
        Ok(())
    }

    /// Ends the user's sessions on a server, and leaves only the time of that on record.
    pub(in crate::session) async fn clear(&self) -> Result<()> {
        let mut backoff = Backoff::default();
        loop {
            let (page, seen) = self.read().await?;
            if self.cut(page, None, seen).await? {
                return Ok(());
            }
            backoff.wait().await?;
        }
    }

    /// The live sessions, the oldest first. They include `current`, even if it is not listed.
    pub(in crate::session) async fn devices(
        &self,
        current: Option<&Snapshot>,
    ) -> Result<Vec<Device>> {
        self.settings.lists.catch_up().await?;
        let mut entries = self.living(self.read().await?.0.sessions).await?;
        if let Some(own) = current.filter(|own| entries.iter().all(|it| it.id != own.id())) {
            entries.push(Entry::new(own, "")?);
        }
        let current = current.map(Snapshot::id);
        Ok(entries.into_iter().map(|entry| entry.show(current, self.settings)).collect())
    }

    pub(in crate::session) async fn exists(&self) -> Result<bool> {
        Ok(self.read().await?.1.is_some())
    }

    /// When all of the user's sessions were last ended.
    pub(in crate::session) async fn last_cut(&self) -> Result<Option<Timestamp>> {
        Ok(self.read().await?.0.cut)
    }

    /// Whether a session on a server has ended with all of the user's, although its record is there.
    pub(in crate::session) async fn has_cut(&self, session: &Snapshot) -> Result<bool> {
        Ok(self.read().await?.0.has_cut(session))
    }

    /// The activity on record for a session in cookies.
    pub(in crate::session) async fn activity(&self, id: &str) -> Result<Option<Activity>> {
        Ok(self.read().await?.0.sessions.iter().find(|it| it.id == id).map(|it| it.activity))
    }
}
