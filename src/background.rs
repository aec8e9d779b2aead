//! Work that goes by elapsed time: periodic jobs, deadlines, and a check on the clock.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::Poll;
use std::time::Duration;

use futures_util::future::poll_immediate;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep, timeout};

use crate::clock::{CLOCK_MARGIN, DAY, SECOND};
use crate::{Error, Result, Timestamp};

/// How long a call that ends sessions or tokens may take, by default.
pub(crate) const ENDING_TIMEOUT: Duration = Duration::from_secs(30);

/// The waits between attempts at work that a request has left behind, while the store is away.
pub(crate) fn retry_pauses() -> impl Iterator<Item = Duration> {
    [100, 400, 1_500, 5_000, 15_000, 45_000].into_iter().map(Duration::from_millis)
}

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
    let mut timer = pin!(None);
    let late = || Error::Unavailable(format!("the store was too slow or too busy for {limit:?}"));
    poll_fn(|cx| {
        if let Poll::Ready(outcome) = work.as_mut().poll(cx) {
            return Poll::Ready(outcome);
        }
        if timer.is_none() && Handle::try_current().is_ok() {
            timer.set(Some(sleep(limit)));
        }
        timer.as_mut().as_pin_mut().map_or(Poll::Pending, |it| it.poll(cx).map(|()| Err(late())))
    })
    .await
}

/// Waits up to a second for `work`, which then goes on in the background. It is for what follows a
/// step that cannot be undone, where the caller's deadline would cost more than the wait is worth.
pub(crate) async fn wait_briefly(work: impl Future<Output = ()> + Send + 'static) {
    let Ok(runtime) = Handle::try_current() else { return work.await };
    let mut work = Box::pin(work);
    if poll_immediate(&mut work).await.is_none() {
        _ = timeout(SECOND, runtime.spawn(work)).await;
    }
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
