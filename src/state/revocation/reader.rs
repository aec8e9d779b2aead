//! Bringing the copy up to date. Callers share one read, and it keeps its progress.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use futures_util::{StreamExt, stream};
use parking_lot::RwLock;

use super::copy::LocalCopy;
use super::entry::{Entry, LOST};
use super::log::{Head, Log, Loss, Page, SLACK, Written};
use super::table::Position;
use crate::clock::{CLOCK_MARGIN, SECOND};
use crate::storage::Version;
use crate::{Error, Result, StorageExt, Timestamp};

pub(super) const PARALLEL_READS: usize = 8;

/// How hard one read of the log tries.
#[derive(Clone, Copy)]
struct Effort {
    parallel_reads: usize,
    tries_per_page: usize,
}

impl Effort {
    /// It leaves most of a store's connections to requests, and reports a failure at once.
    const WHILE_SERVING: Self = Self { parallel_reads: PARALLEL_READS, tries_per_page: 1 };
    const AT_START: Self = Self { parallel_reads: 32, tries_per_page: 5 };
}

pub(super) struct Reader {
    pub(super) log: Log,
    pub(super) copy: RwLock<LocalCopy>,
    /// How many reads have begun.
    begun: AtomicU64,
    /// Held during a read. It has the number of the last one that ended, and its error.
    last: tokio::sync::Mutex<(u64, Option<Error>)>,
}

impl Reader {
    pub(super) fn new(log: Log) -> Self {
        let copy = RwLock::new(LocalCopy::new(log.0.now()));
        Self { log, copy, begun: AtomicU64::new(0), last: Default::default() }
    }

    pub(super) fn now(&self) -> Timestamp {
        self.log.0.now()
    }

    pub(super) fn stamp(&self) -> u64 {
        self.copy.read().stamp
    }

    /// Returns the outcome of a read that began after this call.
    pub(super) async fn read(&self) -> Result<()> {
        let earlier = self.begun.load(SeqCst);
        let mut last = self.last.lock().await;
        if last.0 <= earlier {
            let number = self.begun.fetch_add(1, SeqCst) + 1;
            *last = (number, self.read_alone(Effort::WHILE_SERVING).await.err());
        }
        last.1.as_ref().map_or(Ok(()), |error| Err(error.again()))
    }

    /// The first read, before anyone else has the reader. After an error it can go on.
    pub(super) async fn load(&self) -> Result<()> {
        self.read_alone(Effort::AT_START).await?;
        // What was written during a long read must not keep the first requests waiting.
        if self.copy.read().age(self.now()) > SECOND * 2 {
            self.read_alone(Effort::AT_START).await?;
        }
        self.copy.write().doubt_a_late_start(self.now());
        Ok(())
    }

    /// `is_in_sequence` is `false` if the write has skipped page numbers.
    pub(super) fn wrote(&self, own: &[Entry], written: &Written, is_in_sequence: bool) {
        let is_idle = self.last.try_lock();
        self.copy.write().wrote(own, written, is_in_sequence && is_idle.is_ok(), self.now());
    }

    async fn read_alone(&self, effort: Effort) -> Result<()> {
        let (began, expected) = (self.now(), self.copy.read().unconfirmed());
        let (head, version) = self.log.head(self.stamp()).await?;
        let first = self.resume(&head, began).await?;
        let (mut loss, numbers) = (head.loss, first..head.next_page);
        let pages = numbers.clone().map(|number| self.page(&head, number, effort));
        let pages = stream::iter(pages).buffered(effort.parallel_reads);
        let mut pages = pages.zip(stream::iter(numbers));
        while let Some((page, number)) = pages.next().await {
            let entries = match page? {
                Page::Found(entries) => entries,
                Page::Absent => {
                    self.copy.write().note_expiry_by(self.now());
                    Vec::new()
                }
                Page::Unreadable(seen) => vec![self.give_up(&head, &mut loss, number, seen).await?],
            };
            self.copy.write().read_page(number, &entries, began);
        }
        let mut copy = self.copy.write();
        copy.read_head(&head, version, began);
        copy.finish_read(began, expected);
        Ok(())
    }

    async fn page(&self, head: &Head, number: u64, effort: Effort) -> Result<Page> {
        for _ in 1..effort.tries_per_page {
            match self.log.page(&head.epoch, number).await {
                Err(Error::Unavailable(_)) => {}
                outcome => return outcome,
            }
        }
        self.log.page(&head.epoch, number).await
    }

    /// Checks that the log goes on from the cursor, and returns the first page that is left to read.
    async fn resume(&self, head: &Head, now: Timestamp) -> Result<u64> {
        let (cursor, must_reread) = {
            let mut copy = self.copy.write();
            let must_reread =
                copy.consider_loss(head) || copy.was_ahead(now) || copy.needs_rereading;
            (copy.cursor.clone(), must_reread)
        };
        let (mut page, is_recent) = (None, now < self.copy.read().refreshed + SLACK / 2);
        let has_forked = if cursor.epoch.is_empty() {
            None
        } else if head.epoch != cursor.epoch || head.next_page < cursor.page {
            Some(true)
        } else if head.next_page == cursor.page {
            Some(!cursor.is_continued_by(&head.entries))
        } else if cursor.count == 0 {
            Some(false)
        } else {
            match self.log.page(&head.epoch, cursor.page).await? {
                Page::Found(entries) => Some(!cursor.is_continued_by(page.insert(entries))),
                // A page stays while its entries are live, or for a while after it is let go.
                Page::Absent if is_recent && cursor.until > Some(now + CLOCK_MARGIN) => Some(true),
                Page::Absent | Page::Unreadable(_) => None,
            }
        };
        let may_rewind = has_forked == Some(true) && head.epoch == cursor.epoch && !must_reread;
        let common = if may_rewind { self.common_page(head).await? } else { None };
        let mut copy = self.copy.write();
        if has_forked == Some(true) {
            copy.note_fork(head);
        }
        if let Some((number, entries)) = common {
            copy.rewind(head, number, &entries);
            return Ok(number + 1);
        }
        if has_forked != Some(false) || must_reread || cursor.page < head.first_page {
            copy.start_over(head);
            return Ok(head.first_page);
        }
        let Some(entries) = page else { return Ok(cursor.page) };
        copy.read_page(cursor.page, &entries, now);
        Ok(cursor.page + 1)
    }

    /// Tells all nodes that a page is lost, and returns the entry that takes its place.
    async fn give_up(
        &self,
        head: &Head,
        known: &mut Option<Loss>,
        number: u64,
        seen: Version,
    ) -> Result<Entry> {
        let covers = |loss: &Loss| number < loss.before_page;
        if !known.as_ref().is_some_and(covers) {
            let declare = |latest: &mut Head| {
                let is_new =
                    !latest.loss.as_ref().is_some_and(covers) || latest.epoch != head.epoch;
                if is_new {
                    latest.declare_loss(None, self.now());
                }
                *known = latest.loss;
                is_new
            };
            self.log.change(self.stamp(), declare).await?;
        }
        let lost = Entry {
            target: *LOST,
            stamp: known.map_or(0, |loss| loss.stamp),
            until: Timestamp::MAX,
        };
        self.copy.write().learn(lost, Position::page(number));
        self.log.replace_page(&head.epoch, number, seen, lost).await?;
        Ok(lost)
    }
}
