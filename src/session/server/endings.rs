//! News of sessions that other nodes have ended on the server, for those who do not read the
//! record again at each step.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

use crate::background::{Outage, wait_briefly};
use crate::clock::HOUR;
use crate::storage::feed::{Cursor, Feed};
use crate::{Result, ServerStorage};

const READ_EVERY: Duration = Duration::from_millis(400);
/// A node remembers between this many of the latest endings and twice as many.
const KEYS_PER_GENERATION: usize = 16_384;
/// This is more than the feed holds. So a write of them all tells every node that it has missed
/// some, and further keys would add nothing.
const MAX_UNTOLD: usize = 2_048;

pub(in crate::session) struct Endings {
    feed: Feed,
    /// With when a read last began.
    cursor: tokio::sync::Mutex<(Cursor, Option<Instant>)>,
    heard: Mutex<Heard>,
    /// Keys that the other nodes have yet to hear of. It is `Some` while a task is telling them.
    untold: Mutex<Option<HashSet<String>>>,
}

/// A point in this node's news.
pub(in crate::session) type Moment = u64;

/// What has been heard of one record since it was read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::session) enum News {
    Quiet,
    /// Anything may have happened to any record.
    Missed,
    /// It has most likely ended.
    Named,
}

#[derive(Default)]
struct Heard {
    latest: Moment,
    /// When each record's key was last named, in this generation and the one before.
    keys: [HashMap<String, Moment>; 2],
    /// When this generation began.
    generation: Moment,
    /// Nothing is known of the time before this.
    known_from: Moment,
    /// When the last successful read began.
    refreshed: Option<Instant>,
}

impl Heard {
    fn note(&mut self, key: String) {
        if self.keys[0].len() >= KEYS_PER_GENERATION {
            self.keys[1] = std::mem::take(&mut self.keys[0]);
            self.known_from = self.known_from.max(self.generation);
            self.generation = self.latest;
        }
        self.latest += 1;
        self.keys[0].insert(key, self.latest);
    }

    fn note_gap(&mut self) {
        self.latest += 1;
        self.known_from = self.latest;
    }
}

impl Endings {
    pub(in crate::session) fn new(store: Arc<dyn ServerStorage>) -> Self {
        Self {
            feed: Feed::new(store, "sessions"),
            cursor: Default::default(),
            heard: Mutex::default(),
            untold: Mutex::default(),
        }
    }

    /// Call it before a change to the record `key` that all nodes must hear of.
    pub(in crate::session) fn prepare(self: &Arc<Self>, key: String) -> Untold {
        Untold { endings: self.clone(), key: Some(key) }
    }

    /// Reads the news if that is due and nobody else is at it. Returns the age of what is known.
    pub(in crate::session) async fn refresh(&self) -> Duration {
        let age = || self.heard.lock().refreshed.map_or(Duration::MAX, |at| at.elapsed());
        if age() >= READ_EVERY
            && let Ok(mut cursor) = self.cursor.try_lock()
            && cursor.1.is_none_or(|tried| tried.elapsed() >= READ_EVERY)
        {
            let began = *cursor.1.insert(Instant::now());
            if let Ok(news) = Box::pin(self.feed.read(&mut cursor.0)).await {
                let mut heard = self.heard.lock();
                match news {
                    Some(keys) => keys.into_iter().for_each(|key| heard.note(key)),
                    None => heard.note_gap(),
                }
                heard.refreshed = Some(began);
            }
        }
        age()
    }

    /// Makes every node read each cached or waiting session again.
    pub(in crate::session) async fn announce_a_gap(&self) -> Result<()> {
        self.feed.wipe().await
    }

    /// Take it before reading a record.
    pub(in crate::session) fn moment(&self) -> Moment {
        self.heard.lock().latest
    }

    /// The news of the record `key` since `moment`.
    pub(in crate::session) fn since(&self, key: &str, moment: Moment) -> News {
        let heard = self.heard.lock();
        if heard.keys.iter().any(|keys| keys.get(key) > Some(&moment)) {
            News::Named
        } else if heard.known_from > moment {
            News::Missed
        } else {
            News::Quiet
        }
    }

    fn tell_later(self: &Arc<Self>, key: String) {
        let Ok(runtime) = Handle::try_current() else { return };
        let mut untold = self.untold.lock();
        let needs_task = untold.is_none();
        let keys = untold.get_or_insert_default();
        if keys.len() < MAX_UNTOLD {
            keys.insert(key);
        }
        drop(untold);
        if needs_task {
            runtime.spawn(Teller(Some(self.clone())).run());
        }
    }
}

/// The task that publishes untold keys, for as long as that takes.
struct Teller(Option<Arc<Endings>>);

impl Teller {
    async fn run(mut self) {
        let mut outage = Outage::new("tell the other nodes that a session has ended");
        let began = Instant::now();
        while let Some(endings) = &self.0 {
            let keys = endings.untold.lock().as_mut().map(std::mem::take).unwrap_or_default();
            // A change that was cancelled may still be on its way to the server.
            sleep(READ_EVERY).await;
            let outcome = outage.note(endings.feed.publish(keys.iter().cloned().collect()).await);

            let mut untold = endings.untold.lock();
            let later = untold.get_or_insert_default();
            let is_abandoned = Arc::strong_count(endings) == 1 && began.elapsed() > HOUR;
            if outcome.is_none() && !is_abandoned {
                later.extend(keys.into_iter().take(MAX_UNTOLD.saturating_sub(later.len())));
            }
            if later.is_empty() {
                *untold = None;
                drop(untold);
                self.0 = None;
            }
        }
    }
}

/// Its runtime has gone. The next untold key starts another task.
impl Drop for Teller {
    fn drop(&mut self) {
        if let Some(endings) = &self.0 {
            *endings.untold.lock() = None;
        }
    }
}

/// Dropping it tells the nodes too, a little later. A change that failed or was cancelled may have
/// taken effect.
pub(in crate::session) struct Untold {
    endings: Arc<Endings>,
    key: Option<String>,
}

impl Untold {
    /// After an error, the node goes on trying in the background.
    pub(in crate::session) async fn tell(mut self) -> Result<()> {
        if let Some(key) = &self.key {
            self.endings.heard.lock().note(key.clone());
            self.endings.feed.publish(vec![key.clone()]).await?;
        }
        self.key = None;
        Ok(())
    }

    /// For a caller that must not fail or be late for this.
    pub(in crate::session) async fn tell_soon(self) {
        wait_briefly(async { _ = self.tell().await }).await;
    }
}

impl Drop for Untold {
    fn drop(&mut self) {
        if let Some(key) = self.key.take() {
            self.endings.heard.lock().note(key.clone());
            self.endings.tell_later(key);
        }
    }
}
