//! The latest messages for all nodes, in one record. It exists only while some node listens, so
//! with no listener a message costs one read.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::batch::{Batcher, Race, Turn};
use super::contexts::FEEDS;
use super::{Backoff, ServerStorage, StorageExt, replace};
use crate::clock::MINUTE;
use crate::encoding::{from_json, system_rng, to_json};
use crate::{Result, Timestamp};

/// How long a message stays, unless newer ones need its room.
const KEEP: Duration = Duration::from_secs(10);
/// This many stay whatever their age, which a node with another clock would misjudge.
const KEEP_LAST: usize = 32;
const MAX_BYTES: usize = 64 << 10;
/// What is left of the record's life stays above the most that clocks may differ.
const LIFETIME: Duration = MINUTE.saturating_mul(10);
const RENEW_AT: Duration = MINUTE.saturating_mul(8);
/// What a message takes besides its text.
const FRAMING: usize = 40;

pub(crate) struct Feed {
    store: Arc<dyn ServerStorage>,
    key: &'static str,
    batcher: Batcher<Vec<String>, ()>,
}

/// Ids are random, so a reader also notices a store that was wiped or restored.
#[derive(Serialize, Deserialize)]
struct Page {
    /// The id of the last message that has been dropped.
    before: u64,
    items: Vec<(u64, Timestamp, String)>,
}

/// The id of the last message that a reader has had. A new one has missed everything.
#[derive(Default)]
pub(crate) struct Cursor(Option<u64>);

impl Page {
    fn trim(&mut self, limit: usize, now: Timestamp) -> Result<()> {
        let (mut bytes, mut first) = (FRAMING, self.items.len());
        for (kept, (_, sent, text)) in self.items.iter().rev().enumerate() {
            bytes += FRAMING + to_json(text)?.len();
            if bytes > limit || (kept >= KEEP_LAST && *sent + KEEP < now) {
                break;
            }
            first -= 1;
        }
        if let Some((id, ..)) = self.items.drain(..first).next_back() {
            self.before = id;
        }
        Ok(())
    }

    fn after(&self, id: u64) -> Option<usize> {
        let ids = [self.before].into_iter().chain(self.items.iter().map(|item| item.0));
        ids.into_iter().position(|other| other == id)
    }
}

impl Feed {
    pub(crate) fn new(store: Arc<dyn ServerStorage>, key: &'static str) -> Self {
        Self { store, key, batcher: Batcher::default() }
    }

    /// The messages go in one write. If they do not fit, every reader learns that it has missed some.
    pub(crate) async fn publish(&self, messages: Vec<String>) -> Result<()> {
        self.batcher.submit(messages, |turn| self.append(turn)).await
    }

    /// Every reader learns that it has missed some messages.
    pub(crate) async fn wipe(&self) -> Result<()> {
        self.store.delete(FEEDS, self.key, None).await.map(drop)
    }

    async fn append(&self, mut turn: Turn<'_, Vec<String>, ()>) -> Result<()> {
        // If the read finds no listener, that holds only for those who called before it.
        let early = turn.batch(usize::MAX);
        let read = || self.store.read_json::<Page>(FEEDS, self.key);
        let mut found = read().await?;
        while let Some(record) = found {
            let batch = turn.batch(usize::MAX);
            let now = self.store.now();
            let messages = batch.iter().flat_map(|call| &call.item);
            let mut page = record.value;
            page.items.extend(messages.map(|text| (system_rng().random(), now, text.clone())));
            // Only a listener extends its life.
            let write = self.write(&mut page, record.expires, Some(record.version));
            match turn.race(write, read()).await? {
                Race::Won(_) => {
                    batch.iter().for_each(|call| call.answer(Ok(())));
                    turn.rest();
                    return Ok(());
                }
                Race::Lost(fresh) => found = fresh,
            }
        }
        early.iter().for_each(|call| call.answer(Ok(())));
        Ok(())
    }

    async fn write(
        &self,
        page: &mut Page,
        expires: Option<Timestamp>,
        seen: Option<super::Version>,
    ) -> Result<Option<super::Version>> {
        let now = self.store.now();
        page.trim(MAX_BYTES.min(self.store.capabilities().max_value_bytes), now)?;
        let text = to_json(page)?;
        replace(&self.store, FEEDS, self.key, &text, expires, seen).await
    }

    /// The messages since `cursor`, or `None` if some have been missed.
    pub(crate) async fn read(&self, cursor: &mut Cursor) -> Result<Option<Vec<String>>> {
        let mut backoff = Backoff::default();
        let record = loop {
            if let Some(record) = self.store.read(FEEDS, self.key).await? {
                break record;
            }
            let mut page = Page { before: system_rng().random(), items: Vec::new() };
            if self.write(&mut page, Some(self.store.now() + LIFETIME), None).await?.is_some() {
                cursor.0 = Some(page.before);
                return Ok(None);
            }
            backoff.wait().await?;
        };
        let (mut page, now) = (from_json::<Page>(&record.value)?, self.store.now());
        let news = cursor.0.and_then(|id| page.after(id));
        let news = news.map(|at| page.items[at..].iter().map(|item| item.2.clone()).collect());
        // Every node reads it twice a second, so a burst must not stay in it.
        let is_over =
            page.items.iter().nth_back(KEEP_LAST).is_some_and(|(_, sent, _)| *sent + KEEP < now);
        if is_over || record.expires < Some(now + RENEW_AT) {
            _ = self.write(&mut page, Some(now + LIFETIME), Some(record.version)).await;
        }
        cursor.0 = Some(page.items.last().map_or(page.before, |item| item.0));
        Ok(news)
    }
}
