//! Writing back what the log has lost, and keeping the log about as long as what is live in it.

use futures_util::{StreamExt, stream};
use hashbrown::HashMap;

use super::copy::{Cursor, LocalCopy};
use super::entry::{Entry, MENDED, Target};
use super::log::{FULL, Head};
use super::reader::{PARALLEL_READS, Reader};
use super::table::{PARTS, Position};
use super::writer::Writer;
use crate::clock::MINUTE;
use crate::{Result, Timestamp};

/// The most pages that one step lets go.
const MAX_STEP: usize = 4096;

#[derive(Default)]
pub(super) struct Upkeep {
    /// What the last survey found to be nowhere in the log, and has not been written since.
    missing: Vec<Target>,
    /// The first page and the head's page at that survey, and the time by which it went.
    surveyed: Option<(u64, u64, Timestamp)>,
    /// How many live entries it found on each page.
    live: HashMap<Position, usize>,
    /// Whether the log may be longer than what that survey found needs.
    may_shorten: bool,
}

impl Upkeep {
    /// Whether there may be work, now that the head has reached `next_page`.
    pub(super) fn is_due(&self, copy: &LocalCopy, next_page: u64, now: Timestamp) -> bool {
        let Some((first, last, time)) = self.surveyed else { return true };
        let trusted = copy.trusted_time(now);
        // A survey visits every entry, so a long log has one only after it has grown by an eighth.
        copy.needs_survey
            || copy.cursor.first_page != first
            || next_page.abs_diff(last) > (last - first) / 8
            || trusted.since(time).max(time.since(trusted)) >= MINUTE
    }

    /// Drops the expired entries, and counts the rest.
    pub(super) fn survey(&mut self, reader: &Reader) {
        let now = reader.now();
        let (cursor, trusted) = {
            let mut copy = reader.copy.write();
            copy.needs_survey = false;
            copy.note_expiry_by(now);
            copy.forget_superseded();
            (copy.cursor.clone(), copy.trusted_time(now))
        };
        self.may_shorten = true;
        (self.missing, self.live) = Default::default();
        self.surveyed = Some((cursor.first_page, cursor.page, trusted));
        for part in 0..PARTS {
            reader.copy.write().table.sweep(part, |entry, &mut position| {
                if position >= Position::page(cursor.first_page) {
                    *self.live.entry(position).or_default() += usize::from(entry.until > trusted);
                } else if entry.until > now {
                    self.missing.push(entry.target);
                }
                entry.until > trusted
            });
        }
    }

    /// Tries to write back what is missing, and says whether anything was. The log must be read
    /// between two such calls.
    pub(super) async fn mend(&mut self, reader: &Reader, writer: &Writer) -> Result<bool> {
        let is_due = {
            let copy = reader.copy.read();
            if copy.cursor.head.is_none() {
                return Ok(false);
            }
            self.is_due(&copy, copy.cursor.page, reader.now())
        };
        if is_due {
            self.survey(reader);
        }
        self.restore(reader, writer).await
    }

    /// Says whether it has made the log shorter. Call it once nothing is missing.
    pub(super) async fn shorten(&mut self, reader: &Reader, writer: &Writer) -> bool {
        if !self.may_shorten || !reader.copy.read().is_sure_of_pages(reader.now()) {
            return false;
        }
        // A longer log is no fault, so after an error this can wait for the next survey.
        self.may_shorten = false;
        let outcome = self.let_pages_go(reader, writer).await;
        outcome
            .inspect_err(|error| tracing::debug!(%error, "cannot shorten the revocation log"))
            .unwrap_or(false)
    }

    /// Writes back a batch of missing entries. After the last, it says that a loss is made good.
    async fn restore(&mut self, reader: &Reader, writer: &Writer) -> Result<bool> {
        let (mut entries, mut rest) = (Vec::new(), self.missing.len());
        let (mends, lowest, epoch) = {
            let copy = reader.copy.read();
            let Cursor { first_page, head: Some((_, head_stamp)), .. } = copy.cursor else {
                return Ok(false);
            };
            // Another node may have written it meanwhile.
            let is_missing =
                |&(_, position): &(Entry, Position)| position < Position::page(first_page);
            while rest > 0 && entries.len() < reader.log.batch_limit() {
                rest -= 1;
                entries
                    .extend(copy.table.get(self.missing[rest]).filter(is_missing).map(|it| it.0));
            }
            let is_open = |&stamp: &u64| stamp > copy.table.stamp(*MENDED);
            let mends = copy.can_mend.filter(|_| rest == 0 && !copy.needs_survey).filter(is_open);
            let is_behind = head_stamp < copy.stamp && copy.unconfirmed() == 0;
            if entries.is_empty() && mends.is_none() && !is_behind && copy.lowest_next_page == 0 {
                self.missing = Vec::new();
                return Ok(false);
            }
            (mends, copy.lowest_next_page, copy.cursor.epoch.clone())
        };
        entries.extend(mends.map(|stamp| Entry { target: *MENDED, stamp, until: Timestamp::MAX }));
        let append = |head: &mut Head| {
            // A node of an earlier release skips the numbers that it had read before a rollback.
            if head.epoch == epoch {
                head.next_page = head.next_page.max(lowest);
            }
            head.loss = head.loss.filter(|loss| Some(loss.stamp) != mends);
            head.epoch == epoch
        };
        if writer.attempt(reader, &entries, append).await?.is_some() {
            self.missing.truncate(rest);
        }
        Ok(true)
    }

    /// Lets the oldest pages go once they are mostly dead, and writes their live entries again.
    async fn let_pages_go(&mut self, reader: &Reader, writer: &Writer) -> Result<bool> {
        let (cursor, pages) = {
            let copy = reader.copy.read();
            (copy.cursor.clone(), copy.pages.clone())
        };
        let Some((surveyed_first, surveyed_last, _)) = self.surveyed else { return Ok(false) };
        // Each entry that is written again must save a starting node at least twice its cost.
        let (mut gain, mut best, mut moved) = (0, (0, cursor.first_page), 0);
        let mut reachable = cursor.first_page;
        for (count, (&number, page)) in pages.range(..surveyed_last).enumerate() {
            let live = self.live.get(&Position::page(number)).copied().unwrap_or(0);
            gain += page.entries.max(FULL) as i64 - 2 * live as i64;
            if gain > best.0 {
                best = (gain, number + 1);
            }
            moved += live;
            if count == 0 || (moved <= reader.log.batch_limit() && count < MAX_STEP) {
                reachable = number + 1;
            }
        }
        let first_page = best.1.min(reachable);
        if first_page == cursor.first_page || surveyed_first != cursor.first_page {
            return Ok(false);
        }
        let mut entries = Vec::new();
        for part in 0..PARTS {
            reader.copy.write().table.sweep(part, |entry, &mut position| {
                if (Position::page(cursor.first_page)..Position::page(first_page))
                    .contains(&position)
                {
                    entries.push(entry);
                }
                true
            });
        }
        {
            // A read that has started over meanwhile has forgotten positions.
            let copy = reader.copy.read();
            if copy.needs_survey || copy.cursor.first_page != cursor.first_page {
                return Ok(false);
            }
        }
        let advance = |head: &mut Head| {
            let is_unchanged = (&head.epoch, head.first_page) == (&cursor.epoch, cursor.first_page);
            head.first_page = first_page;
            is_unchanged && head.next_page >= cursor.page
        };
        if writer.attempt(reader, &entries, advance).await?.is_none() {
            // Users' writes come first. The next read brings another chance.
            self.may_shorten = true;
            return Ok(false);
        }
        let soon = reader.now() + MINUTE * 60;
        let lasting = pages.range(..first_page).filter(|(_, page)| page.until > soon);
        let numbers: Vec<_> = lasting.map(|(&number, _)| number).collect();
        let retire = |number| reader.log.retire_page(&cursor.epoch, number);
        stream::iter(numbers).for_each_concurrent(PARALLEL_READS, retire).await;
        Ok(true)
    }
}
