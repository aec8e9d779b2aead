//! A node's copy of the log, and how far it has read. Nothing here waits.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::time::Duration;

use hashbrown::HashSet;

use super::entry::{ACCEPTED, Entry, LOST, MENDED, Target};
use super::log::{Head, LONGEST_LEAD, Page, SLACK, Written};
use super::table::{PARTS, Position, Table};
use crate::Timestamp;
use crate::background::SteadyTime;
use crate::clock::CLOCK_MARGIN;
use crate::storage::Version;

pub(super) struct LocalCopy {
    pub(super) table: Table,
    /// The highest stamp known.
    pub(super) stamp: u64,
    /// When the last complete read began.
    pub(super) refreshed: Timestamp,
    /// The latest time by which anything was taken for expired since the whole log was read.
    expired_by: Timestamp,
    pub(super) steady: SteadyTime,
    pub(super) cursor: Cursor,
    /// The pages that have been read, from the log's first.
    pub(super) pages: BTreeMap<u64, PageInfo>,
    /// The pages before a rewind that have yet to be read again.
    pub(super) unchecked: Range<u64>,
    /// Whether entries may be missing from the log.
    pub(super) needs_survey: bool,
    /// Whether pages may have been replaced since this node read them.
    pub(super) needs_rereading: bool,
    /// Whether it has yet to reach the head since it started over.
    is_rereading: bool,
    /// After a rollback, the page number that the head had reached before.
    pub(super) lowest_next_page: u64,
    /// The stamp of a loss that this node can make good.
    pub(super) can_mend: Option<u64>,
    /// The stamp of a loss that nobody has made good.
    open_loss: Option<u64>,
    /// The targets whose position is `WRITTEN`.
    unconfirmed: Vec<Target>,
    /// Recent entries that a higher stamp has replaced in `table`.
    superseded: HashSet<(Target, u64)>,
    fork: Option<Fork>,
    /// The highest stamps up to the page before the newest, and up to the newest.
    page_stamps: [u64; 2],
}

/// The last page or head that was read.
#[derive(Clone, Default)]
pub(super) struct Cursor {
    pub(super) epoch: String,
    pub(super) first_page: u64,
    pub(super) page: u64,
    /// How many entries it had, and their hash. Unless the log is rolled back, they stay there.
    pub(super) count: usize,
    hash: u64,
    /// When the last of them expires.
    pub(super) until: Option<Timestamp>,
    /// The head's version and stamp, if everything up to it has been read.
    pub(super) head: Option<(Version, u64)>,
}

#[derive(Clone, Copy)]
pub(super) struct PageInfo {
    pub(super) entries: usize,
    pub(super) until: Timestamp,
    hash: u64,
}

impl PageInfo {
    fn of(entries: &[Entry]) -> Self {
        let until = entries.iter().map(|entry| entry.until).max();
        let until = until.unwrap_or(Timestamp::from_millis(0));
        Self { entries: entries.len(), until, hash: hash(entries) }
    }
}

/// The log has gone back to an earlier state, and may since have given out stamps again.
#[derive(Clone, Copy)]
struct Fork {
    /// No entry that was made after the fork has a lower stamp.
    since: u64,
    /// The highest stamp before it, and the lowest that any new session was given.
    stamp: u64,
    everyone: u64,
    /// Whether the epoch has stayed, so that a node of an earlier release has not noticed.
    is_rollback: bool,
}

fn hash(entries: &[Entry]) -> u64 {
    let mut hasher = DefaultHasher::new();
    entries.hash(&mut hasher);
    hasher.finish()
}

impl Cursor {
    fn move_to(&mut self, number: u64, page: PageInfo) {
        self.page = number;
        self.count = page.entries;
        self.hash = page.hash;
        self.until = Some(page.until);
        self.head = None;
    }

    /// Whether `entries`, which are now at the cursor's page, go on from what was read there.
    pub(super) fn is_continued_by(&self, entries: &[Entry]) -> bool {
        self.count == 0 || entries.get(..self.count).is_some_and(|seen| hash(seen) == self.hash)
    }
}

impl LocalCopy {
    pub(super) fn new(now: Timestamp) -> Self {
        Self {
            table: Table::new(),
            stamp: 0,
            refreshed: now,
            expired_by: now,
            steady: SteadyTime::starting_at(now),
            unchecked: 0..0,
            cursor: Cursor::default(),
            pages: BTreeMap::new(),
            needs_survey: false,
            needs_rereading: false,
            is_rereading: false,
            lowest_next_page: 0,
            can_mend: None,
            open_loss: None,
            unconfirmed: Vec::new(),
            superseded: HashSet::new(),
            fork: None,
            page_stamps: [0; 2],
        }
    }

    /// A clock that has jumped back makes the copy stale too.
    pub(super) fn age(&self, now: Timestamp) -> Duration {
        now.since(self.refreshed).max(self.refreshed.since(now))
    }

    /// Whether any of the targets was revoked after the stamp that comes with it, or the log has
    /// lost entries since the stamp of `session`.
    pub(super) fn ends(
        &self,
        targets: &[(Target, u64)],
        session: Option<u64>,
        now: Timestamp,
    ) -> bool {
        let is_revoked = |&it: &(Target, u64)| {
            self.table.get(it.0).is_some_and(|(entry, _)| entry.ends(it, now))
        };
        targets.iter().any(is_revoked) || session.is_some_and(|stamp| self.loss() > Some(stamp))
    }

    /// The stamp below which this node may lack entries.
    pub(super) fn loss(&self) -> Option<u64> {
        self.open_loss.filter(|_| self.open_loss != self.can_mend)
    }

    /// The time by which entries may be dropped. It takes a page of writes to move it, and a clock
    /// that has not just jumped. So one node whose clock is ahead drops nothing that is live.
    pub(super) fn trusted_time(&self, now: Timestamp) -> Timestamp {
        let now = self.steady.believe(now);
        (Timestamp::from_millis(self.page_stamps[0]) - LONGEST_LEAD).clamp(now - SLACK, now)
    }

    /// Call it once the log is loaded. A clock that is far beyond the log's last write may be wrong.
    pub(super) fn doubt_a_late_start(&mut self, now: Timestamp) {
        let latest = Timestamp::from_millis(self.stamp) + SLACK / 2;
        self.steady = SteadyTime::starting_at(now.min(latest));
    }

    pub(super) fn note_expiry_by(&mut self, now: Timestamp) {
        self.expired_by = self.expired_by.max(now);
    }

    /// Whether the clock has been ahead, and may have taken live entries for expired.
    pub(super) fn was_ahead(&self, now: Timestamp) -> bool {
        self.refreshed.max(self.expired_by) > now + CLOCK_MARGIN && self.cursor.head.is_some()
    }

    /// Whether `pages` can be relied on. To a clock that is days ahead, live pages seem to be gone.
    pub(super) fn is_sure_of_pages(&self, now: Timestamp) -> bool {
        let latest = now.max(self.refreshed).max(self.expired_by);
        latest <= self.steady.believe(now) + SLACK / 2 && self.unchecked.is_empty()
    }

    /// Notes whether this node had read what `head` says is lost. Call it before reading on.
    pub(super) fn consider_loss(&mut self, head: &Head) -> bool {
        let Some(loss) = head.loss.filter(|loss| loss.stamp > self.table.stamp(*LOST)) else {
            return false;
        };
        let cursor = &self.cursor;
        let had_read = match (loss.head, cursor.head) {
            (Some(lost), Some((read, _))) => read.to_raw() == lost,
            (None, Some(_)) => cursor.epoch == head.epoch && cursor.page >= loss.before_page,
            (_, None) => false,
        };
        if had_read && self.loss().is_none() {
            self.can_mend = Some(loss.stamp);
            self.learn(
                Entry { target: *LOST, stamp: loss.stamp, until: Timestamp::MAX },
                Position::MISSING,
            );
        }
        true
    }

    /// The log is not as this node left it. Call it before going back.
    pub(super) fn note_fork(&mut self, head: &Head) {
        tracing::warn!(
            "the store has lost part of the revocation log, which this node will restore"
        );
        let is_rollback = head.epoch == self.cursor.epoch;
        self.lowest_next_page = if is_rollback { self.cursor.page + 1 } else { 0 };
        let since = (self.refreshed - CLOCK_MARGIN).as_millis();
        let since = self.fork.map_or(since, |earlier| earlier.since.min(since));
        let everyone = self.table.stamp(Target::everyone()).max(self.table.stamp(*LOST));
        self.fork = Some(Fork { since, stamp: self.stamp, everyone, is_rollback });
    }

    /// Forgets where entries were seen, to read the whole log again.
    pub(super) fn start_over(&mut self, head: &Head) {
        self.forget_pages_from(0);
        self.cursor =
            Cursor { epoch: head.epoch.clone(), page: head.first_page, ..Cursor::default() };
        self.unchecked = 0..0;
        (self.needs_rereading, self.is_rereading) = (false, true);
        self.expired_by = Timestamp::from_millis(0);
    }

    /// Goes back to the page `number`, which still has these `entries`.
    pub(super) fn rewind(&mut self, head: &Head, number: u64, entries: &[Entry]) {
        self.forget_pages_from(number + 1);
        self.cursor.move_to(number, PageInfo::of(entries));
        self.unchecked = head.first_page..number;
    }

    fn forget_pages_from(&mut self, number: u64) {
        let forgotten = Position::page(number)..Position::WRITTEN;
        // Those of pages that were let go would count again if the log's first page went back.
        let first = Position::page(self.cursor.first_page);
        for part in 0..PARTS {
            self.table.sweep(part, |_, position| {
                if forgotten.contains(position) || *position < first {
                    *position = Position::MISSING;
                }
                true
            });
        }
        self.pages.split_off(&number);
        self.page_stamps = [0; 2];
        self.needs_survey = true;
    }

    pub(super) fn remembers(&self, number: u64, entries: &[Entry]) -> bool {
        self.pages.get(&number).is_some_and(|page| page.hash == hash(entries))
    }

    /// Takes in the first of the unchecked pages. If it has changed, the whole log is in doubt.
    pub(super) fn check_page(&mut self, page: Page, now: Timestamp) {
        let Some(number) = self.unchecked.next() else { return };
        let is_as_expected = match (self.pages.get(&number), page) {
            (_, Page::Unreadable(_)) => false,
            (Some(_), Page::Found(entries)) => self.remembers(number, &entries),
            (Some(known), Page::Absent) => known.until <= now,
            // The write that let it go was lost. Its live entries were in that write.
            (None, page) => {
                let entries = if let Page::Found(entries) = page { entries } else { Vec::new() };
                self.pages.insert(number, PageInfo::of(&entries));
                let is_known =
                    |it: &Entry| it.until <= now || self.table.stamp(it.target) >= it.stamp;
                entries.iter().all(is_known)
            }
        };
        self.needs_rereading |= !is_as_expected;
    }

    /// Takes in the page `number`, which is the cursor's or the next that is left to read.
    pub(super) fn read_page(&mut self, number: u64, entries: &[Entry], now: Timestamp) {
        let page = PageInfo::of(entries);
        // The cursor stays where there are entries to know the log by.
        if !entries.is_empty() {
            self.read(number, entries, now);
            self.cursor.move_to(number, page);
        }
        if self.pages.insert(number, page).is_none() {
            let highest =
                entries.iter().map(|entry| entry.stamp).fold(self.page_stamps[1], u64::max);
            self.page_stamps = [self.page_stamps[1], highest];
        }
    }

    /// Takes in the head, after all of its pages.
    pub(super) fn read_head(&mut self, head: &Head, version: Version, now: Timestamp) {
        self.read(head.next_page, &head.entries, now);
        self.cursor.move_to(head.next_page, PageInfo::of(&head.entries));
        self.steady.believe(now);
        (self.cursor.first_page, self.cursor.head) = (head.first_page, Some((version, head.stamp)));
        self.pages = self.pages.split_off(&head.first_page);
        self.unchecked.start = self.unchecked.start.max(head.first_page);
        self.stamp = self.stamp.max(head.stamp);
        if head.next_page >= self.lowest_next_page {
            self.lowest_next_page = 0;
        }
        self.fork = self.fork.filter(|fork| head.stamp < fork.stamp);
    }

    fn read(&mut self, number: u64, entries: &[Entry], now: Timestamp) {
        self.note_expiry_by(now);
        let known = if number == self.cursor.page { self.cursor.count } else { 0 };
        for &entry in entries.iter().skip(known).filter(|entry| entry.until + SLACK > now) {
            match self.fork.filter(|_| self.is_news(entry, now)) {
                Some(fork) => self.learn_after_fork(entry, Position::page(number), fork),
                None => self.learn(entry, Position::page(number)),
            }
        }
    }

    fn is_news(&self, entry: Entry, now: Timestamp) -> bool {
        entry.until > now
            && ![*LOST, *MENDED, *ACCEPTED].contains(&entry.target)
            && self.table.stamp(entry.target) != entry.stamp
            && !self.superseded.contains(&(entry.target, entry.stamp))
    }

    /// A session's stamp can come from an entry that the log has lost. A later entry with a lower
    /// stamp would miss that session, so it is raised.
    fn learn_after_fork(&mut self, entry: Entry, position: Position, fork: Fork) {
        let is_recent = entry.stamp >= fork.since;
        let passed = match entry.target == Target::everyone() {
            true => fork.stamp,
            false => self.table.stamp(entry.target).min(fork.stamp).max(fork.everyone),
        };
        if is_recent && entry.stamp <= passed {
            self.superseded.insert((entry.target, entry.stamp));
            self.learn(Entry { stamp: passed + 1, ..entry }, Position::MISSING);
        } else if is_recent && fork.is_rollback {
            // A node of an earlier release believes that it has read this page.
            self.learn(entry, Position::MISSING);
        } else {
            self.learn(entry, position);
        }
    }

    pub(super) fn learn(&mut self, entry: Entry, position: Position) {
        let (known, known_at) = self.table.get(entry.target).unwrap_or((entry, position));
        let merged = Entry {
            stamp: known.stamp.max(entry.stamp),
            until: known.until.max(entry.until),
            ..entry
        };
        let position = match (merged == entry, merged == known) {
            (true, _) => position,
            (false, true) => known_at,
            // Neither alone says all of it.
            (false, false) => Position::MISSING,
        };
        // The head tells of a loss only until that is mended or accepted.
        self.needs_rereading |=
            entry.target == *LOST && entry.stamp > self.table.stamp(*LOST) && !self.is_rereading;
        self.table.set(merged, position);
        if known.stamp != entry.stamp {
            self.superseded.insert((entry.target, known.stamp.min(entry.stamp)));
        }
        self.needs_survey |= position == Position::MISSING;
        self.stamp = self.stamp.max(entry.stamp);
        if [*LOST, *MENDED].contains(&entry.target) {
            self.open_loss =
                Some(self.table.stamp(*LOST)).filter(|&lost| lost > self.table.stamp(*MENDED));
        }
    }

    /// Takes in what this node has written. If `may_advance`, and it had read all that went before,
    /// it need not read that back.
    pub(super) fn wrote(
        &mut self,
        own: &[Entry],
        written: &Written,
        may_advance: bool,
        now: Timestamp,
    ) {
        let Written { page, head, version, .. } = written;
        let number = head.next_page - u64::from(page.is_some());
        let is_next = may_advance
            && self.cursor.head.is_some()
            && (&self.cursor.epoch, self.cursor.page) == (&head.epoch, number)
            && self.cursor.is_continued_by(page.as_ref().unwrap_or(&head.entries))
            && head.loss.is_none_or(|loss| loss.stamp <= self.table.stamp(*LOST))
            && self.fork.is_none();
        if is_next {
            if let Some(page) = page {
                self.read_page(number, page, now);
            }
            return self.read_head(head, *version, now);
        }
        for &entry in own {
            // A read may have found it already, and would not look there again.
            let has_read = |(known, at): (Entry, Position)| {
                known == entry && at == Position::page(head.next_page)
            };
            if !(self.cursor.epoch == head.epoch
                && self.table.get(entry.target).is_some_and(has_read))
            {
                self.learn(entry, Position::WRITTEN);
                self.unconfirmed.push(entry.target);
            }
        }
    }

    /// How many writes a read that begins now must find.
    pub(super) fn unconfirmed(&self) -> usize {
        self.unconfirmed.len()
    }

    /// A read that began at `began` is complete. Any of the first `expected` writes that it has not
    /// found is lost.
    pub(super) fn finish_read(&mut self, began: Timestamp, expected: usize) {
        let later = self.unconfirmed.split_off(expected);
        for target in std::mem::replace(&mut self.unconfirmed, later) {
            if let Some((entry, Position::WRITTEN)) = self.table.get(target) {
                self.learn(entry, Position::MISSING);
            }
        }
        (self.refreshed, self.is_rereading) = (began, false);
    }

    pub(super) fn forget_superseded(&mut self) {
        let since =
            self.fork.map_or((self.refreshed - CLOCK_MARGIN).as_millis(), |fork| fork.since);
        self.superseded.retain(|&(_, stamp)| stamp >= since);
        self.superseded.shrink_to_fit();
    }
}
