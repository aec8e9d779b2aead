//! How a node's latest attempts to read the shared ring have gone.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::time::Instant;

use crate::seal::Standing;

/// A healthy node tries every second.
const OVERDUE: Duration = Duration::from_secs(3);
/// It leaves an operator time to undo a `rewrap` that came too early.
const GRACE: Duration = Duration::from_secs(10);
const NEVER: u64 = u64::MAX;

/// Every request looks at it, so it has no lock. Times are in milliseconds from `start`.
pub(super) struct Contact {
    start: Instant,
    tried: AtomicU64,
    shut_out: AtomicU64,
    /// Whether the regular reload has stopped since the last attempt.
    has_stopped: AtomicBool,
}

impl Contact {
    pub(super) fn new() -> Self {
        Self {
            start: Instant::now(),
            tried: 0.into(),
            shut_out: NEVER.into(),
            has_stopped: false.into(),
        }
    }

    /// Call it when an attempt is over, however it has ended.
    pub(super) fn note_attempt(&self) {
        self.tried.store(self.now(), SeqCst);
        self.has_stopped.store(false, SeqCst);
    }

    pub(super) fn note_read(&self) {
        self.shut_out.store(NEVER, SeqCst);
    }

    pub(super) fn note_other_root(&self) {
        self.shut_out.fetch_min(self.now(), SeqCst);
    }

    pub(super) fn note_stop(&self) {
        self.has_stopped.store(true, SeqCst);
    }

    /// Whether it has met another root secret since it last read the ring.
    pub(super) fn is_shut_out(&self) -> bool {
        self.shut_out.load(SeqCst) != NEVER
    }

    pub(super) fn standing(&self) -> Standing {
        let now = self.now();
        let since = |time: &AtomicU64| Duration::from_millis(now.saturating_sub(time.load(SeqCst)));
        let has_stopped = self.has_stopped.load(SeqCst);
        if has_stopped && since(&self.tried) >= GRACE {
            Standing::Abandoned
        } else if since(&self.shut_out) >= GRACE {
            Standing::ShutOut
        } else if has_stopped || since(&self.tried) >= OVERDUE {
            Standing::Unread
        } else {
            Standing::Good
        }
    }

    fn now(&self) -> u64 {
        self.start.elapsed().as_millis().try_into().unwrap_or(NEVER)
    }
}
