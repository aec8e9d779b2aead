//! Writing one record for all of a node's callers at once.
//!
//! A versioned record takes at most one write for each round trip, however many want it. So callers
//! queue up, and whichever gets the turn writes for all who wait. No task is spawned: if that caller
//! is cancelled, another starts again.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, join, select};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{MutexGuard, oneshot};
use tokio::time::Instant;

use crate::clock::SECOND;
use crate::{Error, Result};

const MAX_LOST_RACES: u32 = 1000;
/// It leaves a call over half of the default deadline in which to compete.
const LONGEST_REST: Duration = Duration::from_secs(14);
/// A caller leaves the turn to one that came this much later. Those at the front of a long queue are
/// about to reach their deadlines, so each would be cancelled in the middle of its write.
const MUCH_LATER: Duration = SECOND;

pub(crate) struct Batcher<T, R> {
    waiting: Mutex<Vec<Arc<Call<T, R>>>>,
    turn: tokio::sync::Mutex<Pace>,
}

/// What one caller wants written.
pub(crate) struct Call<T, R> {
    pub(crate) item: T,
    made: Instant,
    answer: Mutex<Option<oneshot::Sender<Result<R>>>>,
}

/// The right to write. While it lasts, this node competes only with other nodes.
pub(crate) struct Turn<'a, T, R> {
    batcher: &'a Batcher<T, R>,
    pace: MutexGuard<'a, Pace>,
    lost_races: u32,
    /// The quickest write so far. One that has stalled says nothing of the store's distance.
    round_trip: Duration,
}

pub(crate) enum Race<Written, Read> {
    Won(Written),
    /// With the record as it now stands.
    Lost(Read),
}

/// A node that has had to compete rests before its next write. That makes its batches larger, and
/// leaves the record to the nodes that still wait.
#[derive(Default)]
struct Pace {
    rest: Duration,
    rests_until: Option<Instant>,
}

impl<T, R> Default for Batcher<T, R> {
    fn default() -> Self {
        Self { waiting: Mutex::default(), turn: Default::default() }
    }
}

impl<T, R> Batcher<T, R> {
    /// Waits for an answer to `item`. If this caller gets the turn first, it runs `write`, which
    /// answers the calls that it has written.
    pub(crate) async fn submit<'a, F>(
        &'a self,
        item: T,
        write: impl Fn(Turn<'a, T, R>) -> F,
    ) -> Result<R>
    where
        F: Future<Output = Result<()>>,
    {
        let (sender, mut answer) = oneshot::channel();
        let made = Instant::now();
        self.waiting.lock().push(Arc::new(Call { item, made, answer: Mutex::new(Some(sender)) }));
        loop {
            let turn = match select(&mut answer, pin!(self.turn())).await {
                Either::Left((answer, _)) => {
                    return answer.unwrap_or_else(|_| Err(Error::contended()));
                }
                Either::Right((turn, _)) => turn,
            };
            // On another thread, the answer can come between the two polls above.
            if let Ok(answer) = answer.try_recv() {
                return answer;
            }
            if self.latest_call() > Some(made + MUCH_LATER) {
                continue;
            }
            turn.pace.wait().await;
            if let Err(error) = Box::pin(write(turn)).await {
                // They would only wait for the same outage, one batch after another.
                for call in std::mem::take(&mut *self.waiting.lock()) {
                    call.answer(Err(error.again()));
                }
            }
        }
    }

    fn latest_call(&self) -> Option<Instant> {
        self.waiting.lock().iter().rfind(|call| call.is_waiting()).map(|call| call.made)
    }

    /// The turn, for work that is no caller's.
    pub(crate) async fn turn(&self) -> Turn<'_, T, R> {
        let pace = self.turn.lock().await;
        Turn { batcher: self, pace, lost_races: 0, round_trip: Duration::MAX }
    }
}

impl<T, R> Call<T, R> {
    /// Only the first answer counts.
    pub(crate) fn answer(&self, answer: Result<R>) {
        if let Some(sender) = self.answer.lock().take() {
            _ = sender.send(answer);
        }
    }

    fn is_waiting(&self) -> bool {
        self.answer.lock().as_ref().is_some_and(|sender| !sender.is_closed())
    }
}

impl<T, R> Turn<'_, T, R> {
    /// The first `most` calls that have no answer. Ask again for each attempt, so that newcomers
    /// join, and a call that was cancelled does not take effect at some later time.
    pub(crate) fn batch(&self, most: usize) -> Vec<Arc<Call<T, R>>> {
        let mut waiting = self.batcher.waiting.lock();
        waiting.retain(|call| call.is_waiting());
        waiting.iter().take(most).cloned().collect()
    }

    /// Runs `write`, which gives `None` if another node has got in between, and then `read`.
    ///
    /// After a first loss it runs both at once, which doubles the chances of a node that waits.
    pub(crate) async fn race<Written, Read>(
        &mut self,
        write: impl Future<Output = Result<Option<Written>>>,
        read: impl Future<Output = Result<Read>>,
    ) -> Result<Race<Written, Read>> {
        let mut read = pin!(futures_util::future::maybe_done(read));
        let began = Instant::now();
        let written = match self.lost_races {
            0 => write.await?,
            _ => join(write, read.as_mut()).await.0?,
        };
        self.round_trip = self.round_trip.min(began.elapsed());
        if let Some(written) = written {
            return Ok(Race::Won(written));
        }
        self.lost_races += 1;
        read.as_mut().await;
        let read = read.take_output().filter(|_| self.lost_races < MAX_LOST_RACES);
        read.ok_or_else(Error::contended)?.map(Race::Lost)
    }

    /// Call it after the last [`race`](Self::race), once its callers have their answers.
    pub(crate) fn rest(mut self) {
        let round_trip = self.round_trip.min(LONGEST_REST);
        // A node that always has more to write would shut out those that are further away.
        let courtesy = match self.batch(1).is_empty() {
            true => Duration::ZERO,
            false => (round_trip * 4).min(SECOND).mul_f64(rand::random()),
        };
        self.pace.note(round_trip * self.lost_races * 5 / 4, courtesy);
    }
}

impl Pace {
    /// The rest grows by the time that was `lost` to other nodes, and shrinks with each write.
    fn note(&mut self, lost: Duration, courtesy: Duration) {
        let unused =
            self.rests_until.map_or(Duration::ZERO, |end| end.elapsed().saturating_sub(lost));
        let kept = self.rest.saturating_sub(unused / 8) * 9 / 10;
        self.rest = (kept + lost).min(LONGEST_REST);
        let uneven = self.rest.mul_f64(rand::random_range(0.9..1.0));
        self.rests_until = Some(Instant::now() + uneven.max(courtesy));
    }

    async fn wait(&self) {
        let left = self.rests_until.map_or(Duration::ZERO, |end| end - Instant::now());
        // A timer would round a shorter wait up, and other runtimes have no Tokio timer.
        if left >= Duration::from_millis(1) && Handle::try_current().is_ok() {
            tokio::time::sleep(left).await;
        }
    }
}
