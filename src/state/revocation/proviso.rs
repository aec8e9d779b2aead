//! Adding an entry only if the session that asks for it has not been revoked.
//!
//! The check covers the whole log up to the head that the entry is added to: the node's copy, and
//! what the node has yet to read. Entries of other users make no difference to it.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use parking_lot::Mutex;

use super::copy::{Cursor, LocalCopy};
use super::entry::{Entry, LOST, Target};
use super::log::{Draft, Page};
use super::reader::Reader;
use crate::{Result, Timestamp};

/// A node that is further behind reads the log in the ordinary way first.
const MAX_UNREAD_PAGES: u64 = 32;

pub(super) struct Proviso {
    /// Each with the stamp after which an entry for it counts.
    targets: Vec<(Target, u64)>,
    session_stamp: u64,
    /// Entries that went to the store, and whose fate is unknown.
    sent: Mutex<Vec<Entry>>,
}

/// What the log has beyond a cursor.
pub(super) enum Unread {
    Known(Vec<Entry>),
    Unknown,
}

/// The pages that a writer has seen while it competes. A round trip to read one would lose it the race.
#[derive(Default)]
pub(super) struct SeenPages {
    epoch: String,
    next_page: u64,
    pages: BTreeMap<u64, Vec<Entry>>,
}

impl Proviso {
    pub(super) fn new(targets: Vec<(Target, u64)>, session_stamp: u64) -> Self {
        Self { targets, session_stamp, sent: Mutex::default() }
    }

    pub(super) fn is_broken(&self, copy: &LocalCopy, now: Timestamp) -> bool {
        copy.ends(&self.targets, Some(self.session_stamp), now)
    }

    pub(super) fn is_broken_by(&self, entries: &[Entry], now: Timestamp) -> bool {
        let counts = |entry: &Entry| self.targets.iter().any(|&it| entry.ends(it, now));
        entries.iter().any(counts)
    }

    pub(super) fn note_sent(&self, entry: Entry) {
        self.sent.lock().push(entry);
    }

    pub(super) fn note_lost_race(&self) {
        self.sent.lock().pop();
    }

    /// The stamp of its own entry, if a write that was cancelled has taken effect after all.
    pub(super) async fn find_own(&self, reader: &Reader) -> Result<Option<u64>> {
        let sent = self.sent.lock().clone();
        if !sent.is_empty() {
            reader.read().await?;
        }
        let copy = reader.copy.read();
        let is_there = |own: &Entry| copy.table.get(own.target).is_some_and(|it| it.0 == *own);
        Ok(sent.into_iter().find(is_there).map(|own| own.stamp))
    }
}

impl SeenPages {
    /// A full head takes no more entries, so it shows its page before that is written.
    pub(super) fn note(&mut self, draft: &Draft) {
        let head = &draft.head;
        if head.epoch != self.epoch || head.next_page < self.next_page {
            self.pages.clear();
        }
        self.epoch.clone_from(&head.epoch);
        self.next_page = head.next_page;
        self.pages.extend(draft.page.clone().map(|page| (head.next_page - 1, page)));
        self.pages = self.pages.split_off(&head.next_page.saturating_sub(MAX_UNREAD_PAGES));
    }

    async fn page(&self, reader: &Reader, number: u64) -> Result<Page> {
        match self.pages.get(&number) {
            Some(entries) => Ok(Page::Found(entries.clone())),
            None => reader.log.page(&self.epoch, number).await,
        }
    }

    /// Call it with the draft that was noted last.
    pub(super) async fn unread(
        &self,
        reader: &Reader,
        cursor: &Cursor,
        draft: &Draft,
    ) -> Result<Unread> {
        let head = &draft.head;
        let head_page = head.next_page - u64::from(draft.page.is_some());
        let is_near = head.epoch == cursor.epoch
            && (head.first_page..=head_page).contains(&cursor.page)
            && head_page - cursor.page <= MAX_UNREAD_PAGES;
        if !is_near {
            return Ok(Unread::Unknown);
        }
        let reads = (cursor.page..head_page).map(|number| self.page(reader, number));
        let mut pages = Vec::new();
        for page in try_join_all(reads).await? {
            let Page::Found(entries) = page else { return Ok(Unread::Unknown) };
            pages.push(entries);
        }
        pages.push(draft.page.as_ref().unwrap_or(&head.entries).clone());

        let is_continued = cursor.is_continued_by(&pages[0]);
        let entries: Vec<_> = pages.into_iter().flatten().skip(cursor.count).collect();
        let tells_of_loss = entries.iter().any(|entry| entry.target == *LOST);
        Ok(if is_continued && !tells_of_loss { Unread::Known(entries) } else { Unread::Unknown })
    }
}
