//! What a pool's calls know of their server, and how they ask for a closer look at it.

#[cfg(any(feature = "postgres", feature = "mysql"))]
use std::sync::Arc;
use std::sync::{OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use crate::task::Task;

/// How long calls fail without asking again, so that a demoted server is not flooded with logins.
const REST: Duration = Duration::from_millis(250);
/// How long MySQL's word that it takes writes holds.
#[cfg(feature = "mysql")]
const TRUST: Duration = Duration::from_secs(1);
/// How long after a demotion the pool may still hold a connection to the old server.
#[cfg(feature = "mysql")]
const WARY: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) struct Watch {
    /// How long a healthy connection may take over a ping.
    pub(super) grace: Duration,
    alarm: mpsc::Sender<()>,
    /// The server is running no statement on our table that began before this.
    idle_before: watch::Receiver<Option<Instant>>,
    role: Mutex<Role>,
    /// The one that has the [`Lookout`].
    task: OnceLock<Task>,
}

#[derive(Debug, Default)]
struct Role {
    seen_primary: Option<Instant>,
    seen_demoted: Option<Instant>,
}

/// The other end of a [`Watch`], for the task that looks at the server.
#[cfg_attr(not(any(feature = "postgres", feature = "mysql")), allow(dead_code))]
pub(super) struct Lookout {
    pub(super) alarms: mpsc::Receiver<()>,
    pub(super) idle_before: watch::Sender<Option<Instant>>,
}

fn is_within(then: Option<Instant>, limit: Duration) -> bool {
    then.is_some_and(|then| then.elapsed() < limit)
}

impl Watch {
    #[cfg(any(feature = "postgres", feature = "mysql"))]
    pub(super) fn new(timeout: Duration) -> (Arc<Self>, Lookout) {
        let ((alarm, alarms), (findings, idle_before)) = (mpsc::channel(1), watch::channel(None));
        let role = Mutex::default();
        let watch = Self { grace: timeout / 4, alarm, idle_before, role, task: OnceLock::new() };
        (Arc::new(watch), Lookout { alarms, idle_before: findings })
    }

    #[cfg(any(feature = "postgres", feature = "mysql"))]
    pub(super) fn looked_after_by(&self, task: Task) {
        self.task.get_or_init(|| task);
    }

    pub(super) fn raise_alarm(&self) {
        self.task.get().map(Task::revive);
        _ = self.alarm.try_send(());
    }

    pub(super) fn saw_primary(&self) {
        self.role.lock().seen_primary = Some(Instant::now());
    }

    pub(super) fn saw_demoted(&self) {
        self.role.lock().seen_demoted = Some(Instant::now());
        self.raise_alarm();
    }

    pub(super) fn was_just_demoted(&self) -> bool {
        is_within(self.role.lock().seen_demoted, REST)
    }

    #[cfg(feature = "mysql")]
    pub(super) fn doubts_role(&self) -> bool {
        let role = self.role.lock();
        !is_within(role.seen_primary, TRUST) || is_within(role.seen_demoted, WARY)
    }

    /// Ends once the server says that it is not working on a statement as old as one that was
    /// given up just now, or once the store is gone.
    pub(super) async fn until_lost(watch: Weak<Self>, grace: Duration) {
        let latest_start = Instant::now() + grace / 2;
        tokio::time::sleep(grace).await;
        while let Some(watch) = watch.upgrade() {
            let mut idle_before = watch.idle_before.clone();
            if idle_before.borrow_and_update().is_some_and(|time| time > latest_start) {
                return;
            }
            watch.raise_alarm();
            drop(watch);
            if idle_before.changed().await.is_err() {
                return;
            }
        }
    }
}
