//! The revocation log in the store. It needs neither key listing nor agreed clocks.
//!
//! One *head* record holds the newest entries, and changes by versioned writes. Once it is full,
//! the next writer copies its entries to a numbered *page*. So a reader that is up to date needs one
//! read, and one that is behind needs only the pages it missed.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::entry::{Entry, LOST, MAX_STAMP};
use crate::clock::CLOCK_MARGIN;
use crate::clock::{DAY, SECOND};
use crate::encoding::{from_json, random_id};
use crate::storage::{Version, replace};
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

const CONTEXT: &str = crate::storage::contexts::REVOCATIONS;
const HEAD: &str = "head";
/// A head with this many entries takes no more. Earlier releases rely on the same number.
pub(super) const FULL: usize = 64;
const MAX_BATCH: usize = 2048;
const ENTRY_BYTES: usize = 64;
const MAX_PAGE_NUMBER: u64 = u32::MAX as u64 - 1024;
const ATTEMPTS: usize = 200;
/// A page outlasts its entries by this, so that a node whose clock is a day ahead still finds it.
pub(super) const SLACK: Duration = DAY.saturating_mul(2);
/// The furthest that a node sets a stamp ahead of its clock.
pub(super) const LONGEST_LEAD: Duration = CLOCK_MARGIN.saturating_mul(2).saturating_add(SECOND);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Head {
    /// Random. It changes if the store loses the log.
    pub(super) epoch: String,
    pub(super) first_page: u64,
    pub(super) next_page: u64,
    /// Orders entries and sign-ins. It rises with each entry. It also keeps up with the clock, but
    /// only so that a log which starts again does not start far below the old one.
    pub(super) stamp: u64,
    pub(super) entries: Vec<Entry>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) loss: Option<Loss>,
}

/// What was unreadable, so that a node which had read it can tell that it lacks nothing.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Loss {
    /// That of the entry which says so.
    pub(super) stamp: u64,
    /// The version of the earlier head, if the whole log was lost.
    pub(super) head: Option<u64>,
    /// Otherwise, pages below this number.
    pub(super) before_page: u64,
}

pub(super) enum Page {
    Found(Vec<Entry>),
    Absent,
    /// Its key was revoked.
    Unreadable(Version),
}

/// A change that took effect.
pub(super) struct Written {
    /// The entries of the head as it was, if they have become a page.
    pub(super) page: Option<Vec<Entry>>,
    pub(super) head: Head,
    pub(super) version: Version,
}

/// A head that has room, and is yet to be written.
pub(super) struct Draft {
    /// The entries of the head as it was read, if they must become a page first.
    pub(super) page: Option<Vec<Entry>>,
    pub(super) head: Head,
    /// The version that was read.
    pub(super) seen: Version,
    /// That page's number.
    number: u64,
}

pub(super) struct Log(pub(super) Arc<dyn ServerStorage>);

impl Head {
    /// Gives out a stamp that is at least `floor`.
    pub(super) fn next_stamp(&mut self, floor: Timestamp) -> u64 {
        self.stamp = self.stamp.saturating_add(1).max(floor.as_millis()).min(MAX_STAMP);
        self.stamp
    }

    /// Records that entries have been lost. Its stamp passes that of any session so far, even one
    /// that follows a revocation from a node whose clock is ahead.
    pub(super) fn declare_loss(&mut self, head: Option<Version>, now: Timestamp) {
        let stamp = self.next_stamp(now + LONGEST_LEAD);
        self.entries.push(Entry { target: *LOST, stamp, until: Timestamp::MAX });
        self.loss =
            Some(Loss { stamp, head: head.map(Version::to_raw), before_page: self.next_page });
        tracing::error!(
            "the revocation log is sealed under a revoked key; unless a running node can write it \
             back, earlier sessions are over and tokens cannot be checked"
        );
    }
}

impl Log {
    /// The most entries that one write may add.
    pub(super) fn batch_limit(&self) -> usize {
        (self.0.capabilities().max_value_bytes / ENTRY_BYTES)
            .saturating_sub(2 * FULL)
            .clamp(1, MAX_BATCH)
    }

    /// The head. If there is none that can be read, a new log starts at `known_stamp` or above.
    pub(super) async fn head(&self, known_stamp: u64) -> Result<(Head, Version)> {
        for _ in 0..ATTEMPTS {
            let unreadable = match self.0.read(CONTEXT, HEAD).await {
                Ok(Some(record)) => return Ok((parse_head(&record.value)?, record.version)),
                Ok(None) => None,
                Err(error) => Some(Version::from_raw(error.lost_version().ok_or(error)?)),
            };
            let now = self.0.now();
            let (epoch, stamp) = (random_id(), now.as_millis().max(known_stamp));
            let mut head =
                Head { epoch, first_page: 0, next_page: 0, stamp, entries: Vec::new(), loss: None };
            if unreadable.is_some() {
                head.declare_loss(unreadable, now);
            }
            if let Some(version) =
                replace(&self.0, CONTEXT, HEAD, &json(&head)?, None, unreadable).await?
            {
                return Ok((head, version));
            }
        }
        Err(Error::contended())
    }

    pub(super) async fn page(&self, epoch: &str, number: u64) -> Result<Page> {
        match self.0.read(CONTEXT, &page_key(epoch, number)).await {
            Ok(Some(record)) => from_json(&record.value).map(Page::Found),
            Ok(None) => Ok(Page::Absent),
            Err(error) => {
                Ok(Page::Unreadable(Version::from_raw(error.lost_version().ok_or(error)?)))
            }
        }
    }

    /// Applies `edit` to a head that has room. It runs again if another node gets in between, and
    /// returns `false` to give up.
    pub(super) async fn change(
        &self,
        known_stamp: u64,
        mut edit: impl FnMut(&mut Head) -> bool + Send,
    ) -> Result<Option<Written>> {
        for _ in 0..ATTEMPTS {
            let began = Instant::now();
            let mut draft = self.draft(known_stamp).await?;
            if !edit(&mut draft.head) {
                return Ok(None);
            }
            if self.write_page(&draft).await?
                && let Some(written) = self.write_head(draft).await?
            {
                return Ok(Some(written));
            }
            pause(began.elapsed()).await;
        }
        Err(Error::contended())
    }

    /// Reads the head in order to change it. Write the draft's page, and then its head.
    pub(super) async fn draft(&self, known_stamp: u64) -> Result<Draft> {
        let (mut head, seen) = self.head(known_stamp).await?;
        let number = head.next_page;
        let page = (head.entries.len() >= FULL).then(|| std::mem::take(&mut head.entries));
        head.next_page += u64::from(page.is_some());
        head.stamp = head.stamp.max(known_stamp);
        Ok(Draft { page, head, seen, number })
    }

    /// `None` means that the head has changed since the draft was read.
    pub(super) async fn write_head(&self, draft: Draft) -> Result<Option<Written>> {
        let Draft { page, mut head, seen, .. } = draft;
        // A reader knows by the head's entries that the log has not been rolled back.
        if head.entries.is_empty() {
            head.entries.extend(page.iter().flatten().last());
        }
        let version = replace(&self.0, CONTEXT, HEAD, &json(&head)?, None, Some(seen)).await?;
        Ok(version.map(|version| Written { page, head, version }))
    }

    /// Writes the draft's page, if it has one. `false` means that a page is there already.
    pub(super) async fn create_page(&self, draft: &Draft) -> Result<bool> {
        self.put_page(draft, None).await
    }

    /// Makes sure that the draft's page is there. `false` means that the head has changed.
    ///
    /// Writers that race here all saw the same head, so they write the same page. Only after a
    /// rollback can another be there. It stays if it is part of the log, as nodes have read past it.
    pub(super) async fn write_page(&self, draft: &Draft) -> Result<bool> {
        let mut seen = None;
        for _ in 0..ATTEMPTS {
            if self.put_page(draft, seen).await? {
                return Ok(true);
            }
            seen = match self.0.read(CONTEXT, &page_key(&draft.head.epoch, draft.number)).await {
                Ok(Some(record)) if record.value == json(&draft.page)? => return Ok(true),
                Ok(record) => record.map(|record| record.version),
                Err(error) => Some(Version::from_raw(error.lost_version().ok_or(error)?)),
            };
            if self.head(draft.head.stamp).await?.1 != draft.seen {
                return Ok(false);
            }
        }
        Err(Error::contended())
    }

    async fn put_page(&self, draft: &Draft, seen: Option<Version>) -> Result<bool> {
        let Some(entries) = &draft.page else { return Ok(true) };
        let key = page_key(&draft.head.epoch, draft.number);
        let expires = entries.iter().map(|entry| entry.until + SLACK).max();
        Ok(replace(&self.0, CONTEXT, &key, &json(entries)?, expires, seen).await?.is_some())
    }

    /// Puts the entry that tells of the loss in place of an unreadable page.
    pub(super) async fn replace_page(
        &self,
        epoch: &str,
        number: u64,
        seen: Version,
        lost: Entry,
    ) -> Result<()> {
        let (key, text) = (page_key(epoch, number), json(&[lost])?);
        replace(&self.0, CONTEXT, &key, &text, Some(lost.until), Some(seen)).await.map(drop)
    }

    /// Lets a page go whose live entries have been written again. A failure only costs space.
    pub(super) async fn retire_page(&self, epoch: &str, number: u64) {
        _ = self.0.touch(CONTEXT, &page_key(epoch, number), self.0.expires_in(SLACK)).await;
    }
}

/// The head as `store` has it, with no log begun if there is none.
pub(crate) async fn raw_head(store: &Arc<dyn ServerStorage>) -> Result<Option<String>> {
    Ok(store.read(CONTEXT, HEAD).await?.map(|record| record.value))
}

/// Waits for a random part of `longest`, so that nodes which compete for the head fall out of step.
async fn pause(longest: Duration) {
    let pause = longest.min(SECOND).mul_f64(rand::rng().random());
    // A timer would round a shorter one up.
    if pause >= Duration::from_millis(1) {
        tokio::time::sleep(pause).await;
    }
}

fn parse_head(text: &str) -> Result<Head> {
    let head: Head = from_json(text)?;
    if head.first_page <= head.next_page
        && head.next_page <= MAX_PAGE_NUMBER
        && head.stamp <= MAX_STAMP
    {
        return Ok(head);
    }
    Err(Error::Corrupt("the head of the revocation log is out of range".into()))
}

fn json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|_| Error::mistake("the revocation log does not encode"))
}

fn page_key(epoch: &str, number: u64) -> String {
    format!("{epoch}.{number}")
}
