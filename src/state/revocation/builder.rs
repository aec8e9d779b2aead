//! Setting a revocation list up, and loading it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::list::{Inner, Revocations, Settings};
use super::log::Log;
use super::reader::Reader;
use super::tasks;
use crate::background::{check_interval, within};
use crate::clock::{MINUTE, SECOND};
use crate::storage::eviction::refuse_eviction;
use crate::{Error, Result, ServerStorage};

/// For how long a node that starts waits for a store which has not answered yet.
const FIRST_ANSWER: Duration = Duration::from_secs(30);

/// Sets up [`Revocations`].
#[must_use]
pub struct RevocationsBuilder {
    store: Arc<dyn ServerStorage>,
    settings: Settings,
}

impl Revocations {
    /// Starts a list that is kept in `store`.
    pub fn builder(store: impl ServerStorage + 'static) -> RevocationsBuilder {
        let settings = Settings {
            refresh_every: Duration::from_millis(500),
            max_staleness: Duration::from_secs(5),
            start_timeout: MINUTE * 10,
            ask_every_time: false,
            fail_open: false,
            allow_eviction: false,
        };
        RevocationsBuilder { store: Arc::new(store), settings }
    }
}

impl RevocationsBuilder {
    /// How often the copy is refreshed. The default is every 500 ms.
    pub fn refresh_every(mut self, interval: Duration) -> Self {
        self.settings.refresh_every = interval;
        self
    }

    /// The age at which the copy is no longer trusted. A check then asks the store, and fails
    /// with [`Error::Unavailable`] if that does. The default is 5 seconds.
    pub fn max_staleness(mut self, limit: Duration) -> Self {
        self.settings.max_staleness = limit;
        self
    }

    /// Asks the store at every check, so that a revocation holds everywhere at once.
    pub fn ask_every_time(mut self) -> Self {
        self.settings.ask_every_time = true;
        self
    }

    /// Goes on with a stale copy while the store is down, and so misses newer revocations.
    pub fn fail_open(mut self) -> Self {
        self.settings.fail_open = true;
        self
    }

    /// Accepts a store that may evict. A node that has not seen an evicted entry never will.
    pub fn allow_eviction(mut self) -> Self {
        self.settings.allow_eviction = true;
        self
    }

    /// How long [`start`](Self::start) may take in all. The default is 10 minutes.
    pub fn start_timeout(mut self, limit: Duration) -> Self {
        self.settings.start_timeout = limit;
        self
    }

    /// Loads the list, and starts a Tokio task that refreshes it until the last clone is dropped.
    ///
    /// After a failed read it goes on from where it was. It fails with [`Error::Unavailable`] if the
    /// store gives no answer in the first 30 seconds, or at the [timeout](Self::start_timeout).
    pub async fn start(self) -> Result<Revocations> {
        let Self { mut store, settings } = self;
        check_interval("refresh", settings.refresh_every)?;
        check_interval("start timeout", settings.start_timeout)?;
        if !settings.allow_eviction {
            store = refuse_eviction(store, "a revocation list", ", or use `allow_eviction`")?;
        }
        let reader = Reader::new(Log(store));
        within(settings.start_timeout, load(&reader)).await?;
        let list = Arc::new(Inner::new(reader, settings));
        crate::telemetry::describe();
        list.task.get_or_init(|| tasks::spawn(&list));
        Ok(Revocations(list))
    }
}

async fn load(reader: &Reader) -> Result<()> {
    let began = tokio::time::Instant::now();
    let mut pause = Duration::from_millis(20);
    loop {
        let has_begun = || !reader.copy.read().cursor.epoch.is_empty();
        let why = match timeout(FIRST_ANSWER, reader.load()).await {
            Ok(Err(Error::Unavailable(why))) => why,
            Ok(outcome) => return outcome,
            Err(_) => "the store has not answered for 30 seconds".into(),
        };
        if !has_begun() && began.elapsed() >= FIRST_ANSWER {
            return Err(Error::Unavailable(why));
        }
        tracing::debug!(why, "the revocation list is still loading");
        sleep(pause).await;
        pause = (pause * 2).min(SECOND);
    }
}

impl fmt::Debug for RevocationsBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.fmt(f)
    }
}
