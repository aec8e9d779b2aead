//! Finding out which of the listed sessions are alive, and dropping the others.

use futures_util::{StreamExt, TryStreamExt, stream};

use super::list::DeviceList;
use super::page::{Entry, Page};
use crate::clock::CLOCK_MARGIN;
use crate::session::judge::{Fact, Verdict, judge};
use crate::{Error, Result, StorageExt};

const PARALLEL_READS: usize = 16;

impl DeviceList<'_> {
    /// The verdict on what the entry says of its session.
    pub(super) fn verdict(&self, entry: &Entry) -> Result<Verdict> {
        let session = entry.session(self.user)?;
        let targets = self.settings.lists.targets(&session.identity);
        let now = self.store.now();
        let mut facts = self.settings.facts_at_hand(targets.as_ref(), Some(entry.activity), now);
        if let Some(credential) = self.credential {
            facts.account = Fact::Known(Some(credential.into()));
        }
        Ok(judge(&self.settings.policy, &session, &facts))
    }

    /// The entry as its session now stands, and the verdict on that. `None` if its record is gone.
    async fn judge(&self, entry: Entry) -> Result<Option<(Entry, Verdict)>> {
        let entry = match self.settings.backing.server() {
            None => entry,
            Some(server) => match server.read(&entry.id, self.store.now()).await? {
                Some(found) => Entry::new(&found, &entry.label)?,
                None => return Ok(None),
            },
        };
        let verdict = self.verdict(&entry)?;
        Ok(Some((entry, verdict)))
    }

    async fn judge_all(&self, entries: Vec<Entry>) -> Result<Vec<(Entry, Verdict)>> {
        let checks: Vec<_> = entries.into_iter().map(|entry| self.judge(entry)).collect();
        let checked: Vec<_> = stream::iter(checks).buffered(PARALLEL_READS).try_collect().await?;
        Ok(checked.into_iter().flatten().collect())
    }

    pub(super) async fn living(&self, entries: Vec<Entry>) -> Result<Vec<Entry>> {
        let judged = self.judge_all(entries).await?.into_iter();
        Ok(judged.filter(|(_, verdict)| *verdict == Verdict::Valid).map(|(it, _)| it).collect())
    }

    /// Drops the entries of sessions that are over, as far as so many `newcomers` need that.
    ///
    /// It fails with [`Error::NotSignedIn`] if the account's credential is no longer this list's.
    pub(super) async fn prune(&self, page: &mut Page, newcomers: usize) -> Result<()> {
        let now = self.store.now();
        page.sessions.retain(|entry| entry.ends + CLOCK_MARGIN > now);
        let doubtful = self.doubtful(page, newcomers)?;
        if doubtful.is_empty() && self.is_on_server() {
            return Ok(());
        }
        if self.settings.policy.limit.is_some() {
            self.settings.lists.catch_up().await?;
        }
        // A credential from before the page was read would take newer sessions for ended.
        if let (Some(credential), Some(ask)) = (self.credential, &self.settings.account)
            && doubtful.iter().any(|entry| !entry.notes.is_for(&entry.id, credential))
            && ask(self.user.into()).await?.is_none_or(|account| account.credential != credential)
        {
            return Err(Error::NotSignedIn);
        }

        let mut gone: Vec<_> = doubtful.iter().map(|entry| entry.id.clone()).collect();
        for (entry, verdict) in self.judge_all(doubtful).await? {
            if verdict == Verdict::Valid {
                gone.retain(|id| *id != entry.id);
                page.update(entry);
            } else if let Some(server) = self.settings.backing.server() {
                // Once it is off the list, nothing could find its record to end or erase it.
                server.delete(&entry.id).await?;
            }
        }
        page.sessions.retain(|entry| !gone.contains(&entry.id));
        // In cookies the next reader finds the same at no cost.
        page.has_changed |= self.is_on_server();
        Ok(())
    }

    /// The entries that are worth judging. On a server each costs a read.
    fn doubtful(&self, page: &Page, newcomers: usize) -> Result<Vec<Entry>> {
        let room = self.room().min(self.capacity());
        let excess = (page.sessions.len() + newcomers).saturating_sub(room);
        if !self.is_on_server() || (excess > 0 && self.settings.policy.limit.is_some()) {
            return Ok(page.sessions.clone());
        }
        // With no limit a newcomer can wait. It asks after one session that seems to be over.
        let mut doubtful = Vec::new();
        for entry in &page.sessions {
            if doubtful.len() < excess.min(newcomers) && self.verdict(entry)? != Verdict::Valid {
                doubtful.push(entry.clone());
            }
        }
        Ok(doubtful)
    }
}
