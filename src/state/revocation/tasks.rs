//! A list's background work. Reading has a loop of its own, so that long upkeep leaves no copy stale.

use std::pin::pin;
use std::sync::{Arc, Weak};

use futures_util::future::select;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::list::Inner;
use super::log::FULL;
use crate::Result;
use crate::background::Outage;
use crate::task::Task;

/// The first size that gets a warning. Each later one is twice as large.
const LARGE: usize = 1_000_000;

pub(super) fn spawn(list: &Arc<Inner>) -> Task {
    let list = Arc::downgrade(list);
    Task::spawn(move || run(list.clone()))
}

async fn run(list: Weak<Inner>) {
    let has_read = Notify::new();
    select(pin!(keep_fresh(&list, &has_read)), pin!(keep_up(&list, &has_read))).await;
}

async fn keep_fresh(list: &Weak<Inner>, has_read: &Notify) -> Option<()> {
    let (interval, wake) = list.upgrade().map(|it| (it.settings.refresh_every, it.wake.clone()))?;
    let mut outage = Outage::new("refresh the revocation list");
    let mut large = LARGE;
    loop {
        _ = timeout(interval, wake.notified()).await;
        let reader = &list.upgrade()?.reader;
        if outage.note(reader.read().await).is_some() {
            has_read.notify_one();
        }
        let refreshed = reader.copy.read().refreshed;
        let entries = reader.copy.read().table.len();
        metrics::gauge!("sealstore_revocation_lag_seconds").set(reader.now().since(refreshed));
        metrics::gauge!("sealstore_revocation_entries").set(entries as f64);
        if entries >= large {
            tracing::warn!(
                entries,
                "the revocation list has grown large, and every node holds all of it; shorten \
                 sessions, set `Sessions::limit_sign_ins`, or keep sessions on a server"
            );
            large = entries * 2;
        }
    }
}

async fn keep_up(list: &Weak<Inner>, has_read: &Notify) -> Option<()> {
    let mut outage = Outage::new("mend the revocation list");
    let mut last_head = None;
    loop {
        has_read.notified().await;
        let list = list.upgrade()?;
        if outage.note(look_after(&list).await) == Some(true) {
            has_read.notify_one();
            tokio::task::yield_now().await;
        }
        // Every node reads the head twice a second, so one large batch must not stay in it.
        let cursor = list.reader.copy.read().cursor.clone();
        if std::mem::replace(&mut last_head, cursor.head) == cursor.head && cursor.count > 4 * FULL
        {
            _ = list.writer.attempt(&list.reader, &[], |head| head.entries.is_empty()).await;
        }
    }
}

/// Says whether more is left to do.
async fn look_after(list: &Inner) -> Result<bool> {
    list.keep_up().await?;
    list.reader.check_earlier_pages().await
}
