//! What the metrics mean, and the thread that keeps gauges moving on an idle node.

use std::sync::Weak;

use metrics::{describe_counter, describe_gauge, describe_histogram};
use parking_lot::Mutex;

use crate::Error;
use crate::clock::SECOND;

const COUNTERS: [(&str, &str); 9] = [
    ("sealstore_open_failures_total", "Blobs that did not open, by reason"),
    ("sealstore_session_events_total", "Sign-ins, sign-outs, endings and refusals"),
    ("sealstore_store_errors_total", "Calls that a server store did not answer"),
    ("sealstore_background_failures_total", "Failed attempts at background work"),
    ("sealstore_job_failures_total", "Runs of the application's jobs that failed"),
    (
        "sealstore_local_save_failures_total",
        "Saves to local storage that a browser reported failed",
    ),
    ("sealstore_lockouts_total", "Locks that began after too many attempts"),
    ("sealstore_refused_writes_total", "Writes to a session or a browser store that were refused"),
    ("sealstore_device_refreshes_skipped_total", "Requests sent without a due device refresh"),
];

const GAUGES: [(&str, &str); 7] = [
    ("sealstore_key_age_seconds", "The age of the newest key that is not revoked"),
    ("sealstore_key_ring_generation", "The version of this node's key ring"),
    ("sealstore_key_ring_staleness_seconds", "The time since this node last read its key ring"),
    ("sealstore_revocation_lag_seconds", "The age of this node's copy of the revocation list"),
    ("sealstore_revocation_entries", "The size of this node's copy of the revocation list"),
    ("sealstore_leader", "1 on the node that leads, and 0 on the others"),
    ("sealstore_nodes_stuck_starting", "Nodes that the leader has found starting for too long"),
];

const HISTOGRAMS: [(&str, &str); 2] = [
    ("sealstore_blob_bytes", "The size of each browser store as sealed"),
    ("sealstore_store_seconds", "How long calls to a server store take"),
];

/// A recorder may have been installed since the last call, so whatever sets up makes one.
pub(crate) fn describe() {
    for (name, meaning) in COUNTERS {
        describe_counter!(name, meaning);
    }
    for (name, meaning) in GAUGES {
        describe_gauge!(name, meaning);
    }
    for (name, meaning) in HISTOGRAMS {
        describe_histogram!(name, meaning);
    }
}

/// Counts a failed write, if the browser's state was why.
pub(crate) fn count_refused_write(error: &Error) {
    let reason = match error {
        Error::TooLarge { .. } => "too_large",
        Error::Withheld => "withheld",
        _ => return,
    };
    metrics::counter!("sealstore_refused_writes_total", "reason" => reason).increment(1);
}

/// Something whose gauges change with time alone.
pub(crate) trait Gauges: Send + Sync {
    fn report(&self);
}

/// It is empty whenever no thread reports.
static REPORTED: Mutex<Vec<Weak<dyn Gauges>>> = Mutex::new(Vec::new());

/// Reports `gauges` each second for as long as they exist. One thread serves the whole process.
pub(crate) fn keep_reporting(gauges: Weak<dyn Gauges>) {
    let mut all = REPORTED.lock();
    let thread = std::thread::Builder::new().name("sealstore gauges".into());
    if !all.is_empty() || thread.spawn(report_each_second).is_ok() {
        all.push(gauges);
    }
}

fn report_each_second() {
    loop {
        std::thread::sleep(SECOND);
        let mut all = REPORTED.lock();
        all.retain(|gauges| gauges.strong_count() > 0);
        if all.is_empty() {
            return;
        }
        let round = all.clone();
        drop(all);
        for gauges in round.iter().filter_map(Weak::upgrade) {
            // An application's clock or recorder must not end the reports of all others.
            _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| gauges.report()));
        }
    }
}
