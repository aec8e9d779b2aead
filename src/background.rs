//! Work that goes by elapsed time: periodic jobs, deadlines, and a check on the clock.

use std::pin::pin;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use futures_util::future::poll_immediate;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::Instant;

use crate::clock::{CLOCK_MARGIN, DAY};
use crate::{Error, Result, Timestamp};

/// How long a call that ends sessions or tokens may take, by default.
pub(crate) const ENDING_TIMEOUT: Duration = Duration::from_secs(30);

/// A thread that repeats a job until this handle is dropped. It needs no async runtime.
pub(crate) struct Ticker {
    _stop: mpsc::Sender<()>,
}

impl Ticker {
    pub(crate) fn start(
        name: &str,
        interval: Duration,
        mut job: impl FnMut() + Send + 'static,
    ) -> Result<Self> {
        check_interval(name, interval)?;
        let (stop, stopped) = mpsc::channel();
        std::thread::Builder::new()
            .name(format!("sealstore {name}"))
            .spawn(move || {
                while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                    job();
                }
            })
            .map_err(|error| Error::Unavailable(format!("no thread for the {name}: {error}")))?;
        Ok(Self { _stop: stop })
    }
}

pub(crate) fn check_interval(name: &str, interval: Duration) -> Result<()> {
    if (Duration::from_millis(1)..=crate::clock::LONGEST_COOKIE).contains(&interval) {
        return Ok(());
    }
    Err(Error::Config(format!("the {name} interval must be from 1 ms to 400 days")))
}

/// Warns once for each spell in which some background work fails.
pub(crate) struct Outage {
    work: &'static str,
    failing: bool,
}

impl Outage {
    pub(crate) fn new(work: &'static str) -> Self {
        Self { work, failing: false }
    }

    pub(crate) fn note<T>(&mut self, outcome: Result<T>) -> Option<T> {
        let work = self.work;
        match (&outcome, std::mem::replace(&mut self.failing, outcome.is_err())) {
            (Err(error), false) => tracing::warn!(%error, "cannot {work}"),
            (Ok(_), true) => tracing::info!("can {work} again"),
            _ => {}
        }
        if outcome.is_err() {
            metrics::counter!("sealstore_background_failures_total", "work" => work).increment(1);
        }
        outcome.ok()
    }
}

/// Gives `work` up after `limit`. Work that never waits needs no timer, and other runtimes have none.
pub(crate) async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let mut work = pin!(work);
    if let Some(outcome) = poll_immediate(&mut work).await {
        return outcome;
    }
    if Handle::try_current().is_err() {
        return work.await;
    }
    let late = |_| Error::Unavailable(format!("the store was too slow or too busy for {limit:?}"));
    tokio::time::timeout(limit, work).await.map_err(late)?
}

/// The time by which things may be deleted. A clock that jumps ahead is believed only once it has
/// stayed there for a day, since nothing brings back what a wrong clock has deleted.
pub(crate) struct SteadyTime(Mutex<Believed>);

struct Believed {
    time: Timestamp,
    at: Instant,
    doubted_since: Option<Instant>,
}

impl Believed {
    fn new(time: Timestamp) -> Self {
        Self { time, at: Instant::now(), doubted_since: None }
    }
}

impl SteadyTime {
    pub(crate) fn starting_at(time: Timestamp) -> Self {
        Self(Mutex::new(Believed::new(time)))
    }

    /// `now`, or what the time would be without a jump.
    pub(crate) fn believe(&self, now: Timestamp) -> Timestamp {
        let mut believed = self.0.lock();
        let expected = believed.time + believed.at.elapsed();
        if now > expected + CLOCK_MARGIN
            && believed.doubted_since.get_or_insert_with(Instant::now).elapsed() < DAY
        {
            return expected;
        }
        *believed = Believed::new(now);
        now
    }
}
