//! Adding entries. Those that wait for their turn go in one write.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join;

use super::copy::Cursor;
use super::entry::{Entry, Target};
use super::log::{Draft, Head, Written};
use super::proviso::{Proviso, SeenPages, Unread};
use super::reader::Reader;
use crate::storage::batch::{Batcher, Call, Race, Turn};
use crate::{Result, Timestamp};

/// How many attempts leave a page to the node that has begun to write it.
const YIELDS: u32 = 3;

/// An entry that has no stamp yet.
#[derive(Clone)]
pub(super) struct Revocation {
    pub(super) target: Target,
    pub(super) until: Timestamp,
    /// How far its stamp must be ahead of the clock.
    pub(super) lead: Duration,
    pub(super) proviso: Option<Arc<Proviso>>,
}

#[derive(Clone, Copy)]
pub(super) enum Answer {
    Added {
        stamp: u64,
        head: Reached,
    },
    /// The log has an entry that its proviso rules out.
    Refused,
    /// Its proviso can be checked only once this node has read the log.
    ReadFirst,
}

/// Where the head stood after a write.
#[derive(Clone, Copy)]
pub(super) enum Reached {
    SamePage,
    NewPage(u64),
    /// It is behind what this node has read, or belongs to another log.
    Fork,
}

#[derive(Default)]
pub(super) struct Writer(Batcher<Revocation, Answer>);

type Batch = Vec<Arc<Call<Revocation, Answer>>>;

impl Writer {
    pub(super) async fn add(&self, reader: &Reader, revocation: Revocation) -> Result<Answer> {
        self.0.submit(revocation, |turn| write(reader, turn)).await
    }

    /// Makes one attempt at an `edit` that adds `entries`, so callers wait no longer than that.
    /// It returns `None` if another node has got in between, or if `edit` gave up.
    pub(super) async fn attempt(
        &self,
        reader: &Reader,
        entries: &[Entry],
        edit: impl FnOnce(&mut Head) -> bool,
    ) -> Result<Option<Written>> {
        let _turn = self.0.turn().await;
        let mut draft = reader.log.draft(reader.stamp()).await?;
        let page = draft.head.next_page;
        draft.head.entries.extend(entries);
        if !edit(&mut draft.head) || !reader.log.write_page(&draft).await? {
            return Ok(None);
        }
        let written = reader.log.write_head(draft).await?;
        Ok(written.inspect(|it| reader.wrote(entries, it, it.head.next_page == page)))
    }
}

async fn write(reader: &Reader, mut turn: Turn<'_, Revocation, Answer>) -> Result<()> {
    let mut next = read(reader).await?;
    let mut yielded = (None, 0);
    let mut seen = SeenPages::default();
    loop {
        let (cursor, mut draft) = next;
        seen.note(&draft);
        let batch = turn.batch(reader.log.batch_limit());
        if yielded.0 != Some(draft.seen) {
            yielded = (Some(draft.seen), 0);
        }
        let preparing = prepare(reader, &cursor, &draft, &seen, &batch, yielded.1);
        let prepared = match draft.page.is_some() {
            true => turn.race(preparing, read(reader)).await?,
            false => Race::Won(preparing.await?.unwrap_or(Unread::Unknown)),
        };
        let unread = match prepared {
            Race::Won(unread) => unread,
            Race::Lost(fresh) => {
                yielded.1 += 1;
                next = fresh;
                continue;
            }
        };

        let (calls, entries) = append(reader, &mut draft, batch, &unread);
        if calls.is_empty() {
            return Ok(());
        }
        let provisos = || calls.iter().map(|call| call.item.proviso.as_ref()).zip(&entries);
        provisos().for_each(|(proviso, entry)| _ = proviso.map(|it| it.note_sent(*entry)));
        match turn.race(reader.log.write_head(draft), read(reader)).await? {
            Race::Won(written) => {
                let head = reached(&cursor, &written);
                reader.wrote(&entries, &written, true);
                for (call, entry) in calls.iter().zip(&entries) {
                    call.answer(Ok(Answer::Added { stamp: entry.stamp, head }));
                }
                turn.rest();
                return Ok(());
            }
            Race::Lost(fresh) => next = fresh,
        }
        provisos().for_each(|(proviso, _)| _ = proviso.map(|it| it.note_lost_race()));
    }
}

/// The head, and how far the copy had got before it.
async fn read(reader: &Reader) -> Result<(Cursor, Draft)> {
    let cursor = reader.copy.read().cursor.clone();
    Ok((cursor, reader.log.draft(reader.stamp()).await?))
}

/// Writes the page of a full head, and meanwhile reads what the batch's provisos need. So a batch
/// with a proviso is seldom slower than one without. `None` means that another node is ahead.
async fn prepare(
    reader: &Reader,
    cursor: &Cursor,
    draft: &Draft,
    seen: &SeenPages,
    batch: &Batch,
    yields: u32,
) -> Result<Option<Unread>> {
    let page = async {
        match yields < YIELDS {
            true => reader.log.create_page(draft).await,
            false => reader.log.write_page(draft).await,
        }
    };
    let unread = async {
        match batch.iter().any(|call| call.item.proviso.is_some()) {
            true => seen.unread(reader, cursor, draft).await,
            false => Ok(Unread::Unknown),
        }
    };
    let (has_page, unread) = try_join(page, unread).await?;
    Ok(has_page.then_some(unread))
}

/// Adds an entry for each call that may have one, and answers the others.
fn append(
    reader: &Reader,
    draft: &mut Draft,
    batch: Batch,
    unread: &Unread,
) -> (Batch, Vec<Entry>) {
    let now = reader.now();
    let mut calls = Vec::new();
    let mut entries = Vec::new();
    for call in batch {
        let Revocation { target, until, lead, proviso } = &call.item;
        match (proviso, unread) {
            (Some(_), Unread::Unknown) => call.answer(Ok(Answer::ReadFirst)),
            (Some(proviso), Unread::Known(unread))
                if proviso.is_broken_by(unread, now)
                    || proviso.is_broken(&reader.copy.read(), now) =>
            {
                call.answer(Ok(Answer::Refused));
            }
            // The entry in its way may yet lose the race, so it waits for the next write.
            (Some(proviso), _) if proviso.is_broken_by(&entries, now) => {}
            _ => {
                let stamp = draft.head.next_stamp(now + *lead);
                entries.push(Entry { target: *target, stamp, until: *until });
                calls.push(call);
            }
        }
    }
    draft.head.entries.extend(&entries);
    (calls, entries)
}

fn reached(cursor: &Cursor, written: &Written) -> Reached {
    let head = &written.head;
    if head.epoch != cursor.epoch || head.next_page < cursor.page {
        Reached::Fork
    } else if written.page.is_some() {
        Reached::NewPage(head.next_page)
    } else {
        Reached::SamePage
    }
}
