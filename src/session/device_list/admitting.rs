//! How new sessions join the list. A node admits all of one user's waiting sign-ins in one write.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::list::DeviceList;
use super::page::{Entry, Page};
use super::queues::{Admission, Answer, Listing};
use crate::session::events::{Cause, EventKind};
use crate::session::model::Snapshot;
use crate::session::policy::WhenFull;
use crate::storage::Backoff;
use crate::storage::batch::{Call, Turn};
use crate::{Error, Result};

/// It keeps one write's share of the work well within the deadline.
const MAX_BATCH: usize = 512;

type Batch = [Arc<Call<Admission, Answer>>];

impl DeviceList<'_> {
    /// Lists a new session, if there is room and it has not ended meanwhile. The sessions that it
    /// `replaces` take no room, but stay listed until they have ended. With no `label`, it takes theirs.
    pub(in crate::session) async fn admit(
        &self,
        new: &Snapshot,
        label: Option<&str>,
        replaces: &[&str],
    ) -> Result<Listing> {
        let admission = Admission {
            new: new.clone(),
            label: label.map(Into::into),
            replaces: replaces.iter().map(|&id| id.into()).collect(),
            credential: self.credential.map(Into::into),
        };
        let queue = self.settings.admissions.of(self.user);
        let cause = match queue.submit(admission, |turn| self.admit_all(turn)).await? {
            Answer::Admitted(listing) => return Ok(listing),
            Answer::Refused(cause) => cause,
        };
        self.report(EventKind::SignInRefused(cause), None);
        Err(if cause == Cause::Limit { Error::TooManySessions } else { Error::NotSignedIn })
    }

    /// Ends all of the user's sessions for `asker`, which goes on as `new`.
    pub(in crate::session) async fn admit_alone(
        &self,
        asker: &Snapshot,
        new: &Snapshot,
    ) -> Result<()> {
        let mut backoff = Backoff::default();
        loop {
            let (mut page, seen) = self.read().await?;
            // With a revocation list, that has decided between two who ask at once.
            if self.settings.lists.main().is_none() && page.has_cut(asker) {
                return Err(Error::NotSignedIn);
            }
            let own = page.sessions.extract_if(.., |entry| entry.id == asker.id()).last();
            let entry = Entry::new(new, own.as_ref().map_or("", |own| &own.label))?;
            if self.cut(page, Some(entry), seen).await? {
                return Ok(());
            }
            backoff.wait().await?;
        }
    }

    async fn admit_all(&self, turn: Turn<'_, Admission, Answer>) -> Result<()> {
        let mut backoff = Backoff::default();
        loop {
            let (mut page, seen) = self.read().await?;
            let mut batch = turn.batch(usize::MAX);
            // The page is judged by one credential, so the others wait for a turn of their own.
            batch.retain(|call| call.item.credential.as_deref() == self.credential);
            batch.truncate(MAX_BATCH);
            let Some(answers) = self.fill(&mut page, &batch).await? else { return Ok(()) };

            let written = match page.has_changed {
                true => self.write(&page, seen).await,
                false => Ok(true),
            };
            match written {
                Ok(true) => {
                    batch.iter().zip(answers).for_each(|(call, answer)| call.answer(Ok(answer)));
                    return Ok(());
                }
                Ok(false) => backoff.wait().await?,
                Err(Error::TooLarge { .. }) if self.settings.policy.limit.is_none() => {
                    let unlisted = Answer::Admitted(Listing::Unlisted);
                    batch.iter().for_each(|call| call.answer(Ok(unlisted)));
                    return Ok(());
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Puts the batch on the page, and returns the answers that hold once the page is written.
    /// `None` means that all have their answers.
    async fn fill(&self, page: &mut Page, batch: &Batch) -> Result<Option<Vec<Answer>>> {
        let labels: Vec<_> = batch.iter().map(|call| label_for(&call.item, page)).collect();
        match self.prune(page, places_needed(batch, page)).await {
            Err(Error::NotSignedIn) => {
                let refused = Answer::Refused(Cause::CredentialChanged);
                batch.iter().for_each(|call| call.answer(Ok(refused)));
                return Ok(None);
            }
            outcome => outcome?,
        }

        let entries = batch.iter().zip(&labels).map(|(call, it)| Entry::new(&call.item.new, it));
        let entries = entries.collect::<Result<Vec<_>>>()?;
        let length = page.sessions.len() + places_needed(batch, page);
        let ended = self.ended_among(&entries, length).await?;
        let mut evicted = Vec::new();
        let mut answers = Vec::new();
        for (call, entry) in batch.iter().zip(entries) {
            answers.push(match ended.contains(&entry.id) {
                true => Answer::Admitted(Listing::Ended),
                false => self.seat(page, entry, &call.item.replaces, &mut evicted),
            });
        }

        self.evict(&evicted).await?;
        // Those that a later one has pushed out need no page.
        for call in batch.iter().filter(|call| evicted.iter().any(|it| it.id == call.item.new.id()))
        {
            call.answer(Ok(Answer::Admitted(Listing::Listed)));
        }
        Ok(Some(answers))
    }

    /// If the page would pass the limit, the ids of those `entries` that a later try has ended.
    /// That try has taken the place which they would now ask for.
    async fn ended_among(&self, entries: &[Entry], length: usize) -> Result<HashSet<String>> {
        if self.settings.policy.limit.is_none_or(|(limit, _)| length <= limit) {
            return Ok(HashSet::new());
        }
        let mut ended: HashSet<_> = entries.iter().map(|entry| entry.id.clone()).collect();
        for entry in self.living(entries.to_vec()).await? {
            ended.remove(&entry.id);
        }
        Ok(ended)
    }

    fn seat(
        &self,
        page: &mut Page,
        new: Entry,
        replaces: &[String],
        evicted: &mut Vec<Entry>,
    ) -> Answer {
        // A write that was cancelled has taken effect.
        if page.has(&new.id) {
            return Answer::Admitted(Listing::Listed);
        }
        let before = page.sessions.clone();
        let replaced: Vec<_> =
            page.sessions.extract_if(.., |it| replaces.contains(&it.id)).collect();
        match self.place(page, new, page.sessions.len(), evicted) {
            Listing::Listed => {
                page.sessions.splice(..0, replaced);
                Answer::Admitted(Listing::Listed)
            }
            Listing::Unlisted => {
                page.sessions = before;
                Answer::Admitted(Listing::Unlisted)
            }
            Listing::Ended => {
                page.sessions = before;
                Answer::Refused(Cause::Limit)
            }
        }
    }

    /// Puts `new` at `at`, and moves the sessions that must make room to `evicted`.
    pub(super) fn place(
        &self,
        page: &mut Page,
        new: Entry,
        at: usize,
        evicted: &mut Vec<Entry>,
    ) -> Listing {
        let excess = (page.sessions.len() + 1).saturating_sub(self.room());
        match self.settings.policy.limit {
            _ if excess == 0 => {}
            None => return Listing::Unlisted,
            Some((_, WhenFull::EndOldest)) if at >= excess => {}
            Some(_) => return Listing::Ended,
        }
        page.sessions.insert(at, new);
        page.has_changed = true;
        evicted.extend(page.sessions.drain(..excess));
        Listing::Listed
    }

    /// Sessions end before they leave the page, so the limit holds even if it is never written.
    pub(super) async fn evict(&self, entries: &[Entry]) -> Result<()> {
        let end = |entry| self.end_for_limit(entry);
        let endings: Vec<_> = entries.iter().map(end).collect();
        stream::iter(endings).buffer_unordered(MAX_BATCH).try_collect().await
    }

    async fn end_for_limit(&self, entry: &Entry) -> Result<()> {
        self.end(entry).await?;
        self.report(EventKind::Ended(Cause::Limit), Some(&entry.id));
        Ok(())
    }
}

/// At most. A lone sign-in needs none if it takes the place of a listed session.
fn places_needed(batch: &Batch, page: &Page) -> usize {
    match batch {
        [lone] if lone.item.replaces.iter().any(|id| page.has(id)) => 0,
        _ => batch.len(),
    }
}

/// Its own, or else that of the session which it replaces.
fn label_for(admission: &Admission, page: &Page) -> String {
    let replaced = page.sessions.iter().rfind(|entry| admission.replaces.contains(&entry.id));
    admission.label.as_ref().or(replaced.map(|it| &it.label)).cloned().unwrap_or_default()
}
