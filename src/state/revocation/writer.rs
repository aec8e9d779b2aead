//! Adding entries. Those that wait for their turn go in one write.

use std::collections::VecDeque;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, select};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::entry::{Entry, Target};
use super::log::{Head, pause};
use super::reader::Reader;
use crate::{Result, Timestamp};

/// An entry that has no stamp yet.
#[derive(Clone, Copy)]
pub(super) struct Revocation {
    pub(super) target: Target,
    pub(super) until: Timestamp,
    /// How far its stamp must be ahead of the clock.
    pub(super) lead: Duration,
}

struct Waiting {
    revocation: Revocation,
    done: oneshot::Sender<Result<()>>,
}

/// Where the head stood after a write.
pub(super) struct Reached {
    pub(super) epoch: String,
    pub(super) next_page: u64,
    pub(super) has_turned: bool,
}

#[derive(Default)]
pub(super) struct Writer {
    queue: Mutex<VecDeque<Waiting>>,
    /// This node's writers take turns, so that only nodes compete for the head. It holds the most
    /// that the next one should wait, or a node that always has more to write would shut out the rest.
    pub(super) turn: tokio::sync::Mutex<Duration>,
}

impl Writer {
    /// It returns `Some` if this call did the writing.
    pub(super) async fn add(
        &self,
        reader: &Reader,
        revocation: Revocation,
    ) -> Result<Option<Reached>> {
        let mut reached = None;
        loop {
            let (done, mut outcome) = oneshot::channel();
            self.queue.lock().push_back(Waiting { revocation, done });
            let outcome = loop {
                match select(&mut outcome, pin!(self.turn.lock())).await {
                    Either::Left((outcome, _)) => break outcome,
                    Either::Right((mut turn, _)) => reached = self.write(reader, &mut turn).await,
                }
            };
            // Otherwise the call that was writing it has been cancelled. Twice does no harm.
            if let Ok(outcome) = outcome {
                return outcome.map(|()| reached);
            }
        }
    }

    async fn write(&self, reader: &Reader, rest: &mut Duration) -> Option<Reached> {
        pause(std::mem::take(rest)).await;
        let batch: Vec<_> = {
            let mut queue = self.queue.lock();
            // One whose caller has gone must not take effect at some later time.
            let waiting =
                std::iter::from_fn(|| queue.pop_front()).filter(|it| !it.done.is_closed());
            waiting.take(reader.log.batch_limit()).collect()
        };
        let mut own = Vec::new();
        let append = |head: &mut Head| {
            let now = reader.now();
            let stamp =
                |Waiting { revocation: Revocation { target, until, lead }, .. }: &Waiting| Entry {
                    target: *target,
                    stamp: head.next_stamp(now + *lead),
                    until: *until,
                };
            own = batch.iter().map(stamp).collect();
            head.entries.extend(&own);
            !own.is_empty()
        };
        match reader.log.change(reader.stamp(), append).await {
            Ok(written) => {
                let written = written?;
                reader.wrote(&own, &written, true);
                if !self.queue.lock().is_empty() {
                    *rest = written.took * 2;
                }
                batch.into_iter().for_each(|waiting| _ = waiting.done.send(Ok(())));
                let Head { epoch, next_page, .. } = written.head;
                Some(Reached { epoch, next_page, has_turned: written.page.is_some() })
            }
            Err(error) => {
                // The rest would only wait for the same outage, one batch after another.
                let rest = std::mem::take(&mut *self.queue.lock());
                batch.into_iter().chain(rest).for_each(|it| _ = it.done.send(Err(error.again())));
                None
            }
        }
    }
}
