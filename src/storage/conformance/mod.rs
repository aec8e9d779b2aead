//! Checks a backend against every promise of [`StorageService`].
//!
//! ```
//! use sealstore::{ManualClock, backend::MemoryStore, storage::conformance};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let time = ManualClock::new();
//! let store = MemoryStore::builder().clock(time.clock()).build()?;
//! conformance::run(store, &time).await?;
//! # Ok(()) }
//! ```

mod contexts;
mod inputs;
mod races;
mod records;
mod subject;

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use self::subject::Subject;
use super::StorageService;
use crate::ManualClock;
use crate::encoding::random_id;

macro_rules! checks {
    ($($module:ident::{$($name:ident),* $(,)?}),* $(,)?) => {
        [$($((stringify!($name), (|s| Box::pin($module::$name(s))) as Check),)*)*]
    };
}

type Check = fn(Subject) -> BoxFuture<'static, ()>;

/// Runs every check on `store`, which must take its time from `time`.
///
/// Use a multi-threaded Tokio runtime, so that the races are real. Use a store that holds nothing
/// of value: the suite moves the clock forward, and reaps.
pub async fn run(store: impl StorageService + 'static, time: &ManualClock) -> Result<(), Report> {
    let checks = checks![
        records::{
            create_stores_once,
            expiry_is_exact,
            expired_records_are_absent,
            update_replaces_and_never_creates,
            versions_guard_writes,
            versions_are_not_reused,
            touch_changes_the_expiry_alone,
            take_removes,
        },
        contexts::{
            keys_are_live_sorted_and_literal,
            touch_context_spares_others_and_the_dead,
            delete_context_spares_others,
            reap_spares_the_living,
        },
        inputs::{
            names_are_compared_bytewise,
            long_names_work,
            bad_names_are_refused,
            values_come_back_whole,
            size_limit_is_honest,
        },
        races::{one_create_wins, one_take_wins, one_conditional_write_wins, no_increment_is_lost},
    ];
    let store: Arc<dyn StorageService> = Arc::new(store);
    let mut failures = Vec::new();
    for (name, check) in checks {
        let [context, other] = [(); 2].map(|()| random_id());
        let subject = Subject { store: store.clone(), time: time.clone(), context, other };
        if let Err(failure) = tokio::spawn(check(subject.clone())).await {
            failures.push((name, failure.to_string()));
        }
        for context in [&subject.context, &subject.other] {
            if let Err(error) = store.delete_context(context).await {
                failures.push((name, format!("cleaning up: {error}")));
            }
        }
    }
    if failures.is_empty() { Ok(()) } else { Err(Report(failures)) }
}

/// The checks that failed.
pub struct Report(Vec<(&'static str, String)>);

impl Report {
    /// Their names.
    pub fn failed(&self) -> impl Iterator<Item = &'static str> {
        self.0.iter().map(|(name, _)| *name)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, why)| writeln!(f, "{name}: {why}"))
    }
}

impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Report {}
