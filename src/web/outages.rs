//! Logging an outage by its start, a count now and then, and its end. It may fail every request.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};
use tracing::instrument::WithSubscriber;

use crate::Error;
use crate::clock::SECOND;

const COUNT_EVERY: Duration = Duration::from_secs(30);
/// An outage is over once it has failed no request for this long.
const QUIET: Duration = Duration::from_secs(5);
/// Further causes count together.
const MAX_CAUSES: usize = 16;
const OTHER_CAUSES: &str = "further causes";

/// The failed requests of each outage that is going on, by its message.
static FAILED: Mutex<BTreeMap<String, u64>> = Mutex::new(BTreeMap::new());

/// An entry of [`FAILED`], which goes with this even if its runtime is dropped.
struct Outage(String);

pub(super) fn note(error: &Error) {
    let Ok(runtime) = Handle::try_current() else {
        return tracing::error!(%error, "a request failed");
    };
    let mut cause = error.to_string();
    let mut all = FAILED.lock();
    if all.len() >= MAX_CAUSES && !all.contains_key(&cause) {
        cause = OTHER_CAUSES.into();
    }
    let failed = all.entry(cause.clone()).or_default();
    *failed += 1;
    let is_first = *failed == 1;
    drop(all);
    if is_first {
        tracing::error!(%error, "a request failed; more with this cause are only counted");
        runtime.spawn(Outage(cause).follow().with_current_subscriber());
    }
}

impl Outage {
    async fn follow(self) {
        let mut failed = 1;
        let mut last_failure = Instant::now();
        let mut logged = Instant::now();
        while last_failure.elapsed() < QUIET {
            sleep(SECOND).await;
            let latest = FAILED.lock().get(&self.0).copied().unwrap_or(failed);
            if latest == failed {
                continue;
            }
            failed = latest;
            last_failure = Instant::now();
            if logged.elapsed() >= COUNT_EVERY {
                tracing::error!(error = %self.0, failed, "requests are still failing");
                logged = Instant::now();
            }
        }
        tracing::info!(error = %self.0, failed, "requests have stopped failing");
    }
}

impl Drop for Outage {
    fn drop(&mut self) {
        FAILED.lock().remove(&self.0);
    }
}
