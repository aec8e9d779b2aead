//! An application's own work: jobs that the leader repeats, and steps that run once.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::{CONTEXT, Registry};
use crate::background::Outage;
use crate::clock::{MINUTE, SECOND};
use crate::encoding::{check_label, to_json};
use crate::error::BoxError;
use crate::storage::contexts::STEPS;
use crate::storage::{Record, replace};
use crate::{Error, Result, StorageExt, Timestamp};

pub(super) const MAX_NAME: usize = 128;
/// A run that kills its node must not go on to kill them all.
const MAX_STARTS: u8 = 2;
const LOOK_EVERY: Duration = Duration::from_millis(250);

pub(super) struct Job {
    pub(super) name: String,
    pub(super) every: Duration,
    pub(super) work: Box<Work>,
}

type Work = dyn Fn(u64) -> BoxFuture<'static, Result<(), BoxError>> + Send + Sync;

#[derive(Serialize, Deserialize)]
struct LastRun {
    due: Timestamp,
    token: u64,
    /// How many leaders have begun it, or 0 once it has ended.
    starts: u8,
}

impl Job {
    /// Runs it for as long as this future lives, under the lease whose token this is.
    pub(super) async fn repeat(&self, registry: &Registry, token: u64) {
        let mut outage = Outage::new("keep a job's schedule");
        loop {
            match outage.note(self.claim(registry, token).await) {
                Some(Ok(due)) => {
                    self.run(token).await;
                    while outage.note(self.finish(registry, token, due).await).is_none() {
                        sleep(SECOND).await;
                    }
                }
                // The timer stands still while a machine is suspended.
                Some(Err(wait)) => sleep(wait.min(MINUTE)).await,
                None => sleep(SECOND).await,
            }
        }
    }

    fn key(&self) -> String {
        format!("job.{}", self.name)
    }

    /// When the run that it has claimed was due, or else how long to wait.
    async fn claim(&self, registry: &Registry, token: u64) -> Result<Result<Timestamp, Duration>> {
        let (store, key) = (&registry.store, self.key());
        let old = store.read_json::<LastRun>(CONTEXT, &key).await?;
        let now = store.now();
        let (due, starts) = match old.as_ref().map(|old| &old.value) {
            Some(last) if last.token > token => return Ok(Err(SECOND)),
            // This leader's own claim, whose answer was lost.
            Some(last) if last.token == token && last.starts > 0 => (last.due, last.starts),
            // Only a clock that was wrong puts a run this far ahead.
            Some(last) if last.due > now + self.every.max(MINUTE) => (now, 1),
            // However many runs were missed, one makes up for them.
            Some(last) if now >= last.due + self.every => {
                let late = now.since(last.due).as_millis() % self.every.as_millis();
                (now - Duration::from_millis(late as u64), 1)
            }
            Some(last) if (1..MAX_STARTS).contains(&last.starts) => (last.due, last.starts + 1),
            Some(last) if last.starts > 0 => {
                self.finish(registry, token, last.due).await?;
                self.report(&"two leaders stopped during this run, so it waits for its next turn");
                return Ok(Err(Duration::ZERO));
            }
            Some(last) => return Ok(Err((last.due + self.every).since(now))),
            None => (now, 1),
        };
        let (text, seen) = (to_json(&LastRun { due, token, starts })?, old.map(|it| it.version));
        let won = replace(store, CONTEXT, &key, &text, None, seen).await?;
        Ok(won.map(|_| due).ok_or(LOOK_EVERY))
    }

    async fn run(&self, token: u64) {
        let outcome = AssertUnwindSafe(async { (self.work)(token).await }).catch_unwind().await;
        if let Err(error) = outcome.unwrap_or_else(|_| Err("it panicked".into())) {
            self.report(&error);
        }
    }

    fn report(&self, error: &dyn fmt::Display) {
        tracing::error!(job = self.name, %error, "a job failed");
        metrics::counter!("sealstore_job_failures_total", "job" => self.name.clone()).increment(1);
    }

    async fn finish(&self, registry: &Registry, token: u64, due: Timestamp) -> Result<()> {
        let end = |old: Option<Record<LastRun>>| match old {
            Some(old) if old.value.token > token => Err(Error::LeaseLost),
            _ => Ok((LastRun { due, token, starts: 0 }, None)),
        };
        registry.store.modify_json(CONTEXT, &self.key(), end).await.map(drop)
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").field("name", &self.name).field("every", &self.every).finish()
    }
}

/// Runs `work` unless some node has finished it, and says whether it ran here.
pub(super) async fn once<F: Future<Output = Result<(), BoxError>>>(
    registry: &Registry,
    holder: &str,
    lease: Duration,
    name: &str,
    work: impl FnOnce(u64) -> F,
) -> Result<bool> {
    check_label("a step's name", name, MAX_NAME)?;
    let (store, lock) = (&registry.store, format!("sealstore.step.{name}"));
    // The mark is never opened, so it outlasts any key that sealed it.
    let is_done = || store.touch(STEPS, name, None);
    let lease = loop {
        if is_done().await? {
            return Ok(false);
        }
        match registry.leases.acquire(&lock, holder, lease).await? {
            Some(lease) => break lease,
            None => sleep(LOOK_EVERY).await,
        }
    };
    let step = async {
        if is_done().await? {
            return Ok(false);
        }
        let failed = |error| Error::StepFailed(format!("`{name}`: {error}"));
        work(lease.token()).await.map_err(failed)?;
        loop {
            match store.create(STEPS, name, "", None).await {
                Ok(_) | Err(Error::AlreadyExists) => return Ok(true),
                // Until the lease runs out, since giving up would mean running it again.
                Err(Error::Unavailable(_)) => sleep(LOOK_EVERY).await,
                Err(error) => return Err(error),
            }
        }
    };
    let outcome = lease.hold(step).await;
    _ = lease.release().await;
    outcome?
}
