//! Background work that outlives the Tokio runtime on which it began.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

/// It runs until this is dropped. A runtime takes its tasks with it, and an application may well set
/// up on one and serve on another. So the owner calls [`revive`](Self::revive) at each use.
pub(crate) struct Task {
    work: Box<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>,
    state: Mutex<State>,
    has_ended: Arc<AtomicBool>,
}

enum State {
    New,
    Spawned(AbortHandle),
    Stopped,
}

/// What [`Task::revive`] has found.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Found {
    Running,
    /// It has been started again, if the caller is on a runtime.
    Ended,
}

/// It goes with the task's future, whether or not that was ever polled.
struct EndNotice(Arc<AtomicBool>);

impl Task {
    /// `work` is called again for each start.
    pub(crate) fn spawn<F>(work: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let task = Self {
            work: Box::new(move || Box::pin(work())),
            state: Mutex::new(State::New),
            has_ended: Arc::new(AtomicBool::new(true)),
        };
        task.revive();
        task
    }

    /// Starts it again on the caller's runtime, if it has ended.
    pub(crate) fn revive(&self) -> Found {
        if !self.has_ended.load(SeqCst) {
            return Found::Running;
        }
        let mut state = self.state.lock();
        if let Ok(runtime) = Handle::try_current()
            && !matches!(*state, State::Stopped)
            && self.has_ended.swap(false, SeqCst)
        {
            let notice = EndNotice(self.has_ended.clone());
            let work = (self.work)();
            let task = runtime.spawn(async move {
                let _notice = notice;
                work.await;
            });
            *state = State::Spawned(task.abort_handle());
        }
        Found::Ended
    }

    /// Ends it for good.
    pub(crate) fn stop(&self) {
        let before = std::mem::replace(&mut *self.state.lock(), State::Stopped);
        if let State::Spawned(task) = before {
            task.abort();
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Drop for EndNotice {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

impl fmt::Debug for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Task").field("has_ended", &self.has_ended).finish_non_exhaustive()
    }
}
