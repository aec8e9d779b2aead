//! News of sessions that other nodes have ended on the server, for those who do not read the
//! record again at each step.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::storage::feed::{Cursor, Feed};
use crate::{Result, ServerStorage};

const READ_EVERY: Duration = Duration::from_millis(400);
const MAX_KEYS: usize = 16_384;

pub(in crate::session) struct Endings {
    feed: Feed,
    /// With when a read last began.
    cursor: tokio::sync::Mutex<(Cursor, Option<Instant>)>,
    heard: Mutex<Heard>,
    /// After a gap every waiting connection reads its session, and they must not crowd out requests.
    pub(in crate::session) turns: Semaphore,
}

/// A point in this node's news.
pub(in crate::session) type Moment = u64;

#[derive(Default)]
struct Heard {
    latest: Moment,
    /// When each record's key was last named.
    keys: HashMap<String, Moment>,
    /// When anything might have been missed.
    gap: Moment,
    /// When the last successful read began.
    refreshed: Option<Instant>,
}

impl Heard {
    fn note(&mut self, key: Option<String>) {
        self.latest += 1;
        match key.filter(|_| self.keys.len() < MAX_KEYS) {
            Some(key) => _ = self.keys.insert(key, self.latest),
            None => (self.gap, self.keys) = (self.latest, HashMap::new()),
        }
    }
}

impl Endings {
    pub(in crate::session) fn new(store: Arc<dyn ServerStorage>) -> Self {
        Self {
            feed: Feed::new(store, "sessions"),
            cursor: Default::default(),
            heard: Mutex::default(),
            turns: Semaphore::new(4),
        }
    }

    /// Call it before a change to the record `key` that all nodes must hear of.
    pub(in crate::session) fn prepare<'a>(self: &'a Arc<Self>, key: &'a str) -> Untold<'a> {
        Untold(Some(self), key)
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
                    Some(keys) => keys.into_iter().for_each(|key| heard.note(Some(key))),
                    None => heard.note(None),
                }
                heard.refreshed = Some(began);
            }
        }
        age()
    }

    /// Take it before reading a record.
    pub(in crate::session) fn moment(&self) -> Moment {
        self.heard.lock().latest
    }

    /// Whether what was read of the record `key` after `moment` still stands, as far as is known.
    pub(in crate::session) fn is_quiet(&self, key: &str, moment: Moment) -> bool {
        let heard = self.heard.lock();
        heard.gap <= moment && heard.keys.get(key).is_none_or(|&named| named <= moment)
    }
}

/// Dropping it tells the nodes too, a little later. A change that failed or was cancelled may have
/// taken effect.
pub(in crate::session) struct Untold<'a>(Option<&'a Arc<Endings>>, &'a str);

impl Untold<'_> {
    pub(in crate::session) async fn tell(mut self) -> Result<()> {
        if let Some(endings) = self.0 {
            endings.heard.lock().note(Some(self.1.into()));
            endings.feed.publish(self.1.into()).await?;
        }
        self.0 = None;
        Ok(())
    }
}

impl Drop for Untold<'_> {
    fn drop(&mut self) {
        let Some(endings) = self.0.cloned() else { return };
        let key = self.1.to_owned();
        endings.heard.lock().note(Some(key.clone()));
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                // A change that was cancelled may still be on its way to the server.
                tokio::time::sleep(READ_EVERY).await;
                endings.feed.publish(key).await
            });
        }
    }
}
