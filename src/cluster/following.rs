//! Keeping a sealer in step with the shared ring.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::shared_ring::{SharedRing, missing};
use crate::background::Outage;
use crate::keyring::{KeyId, KeyRing};
use crate::seal::{
    EARLY_RELOAD_GAP, RELOAD_INTERVAL, Remote, Source, Standing, WeakSealer, shut_out,
};
use crate::task::{Found, Task};
use crate::{Result, Sealer, StorageExt};

struct Following {
    ring: SharedRing,
    task: Task,
    last_early_reload: LastReload,
}

/// When it began, and whether it succeeded.
type LastReload = Arc<Mutex<Option<(Instant, bool)>>>;

impl SharedRing {
    /// A sealer that follows the ring, within a second, by a Tokio task. It is for the store's
    /// [application](crate::backend::ConnectOptions::for_app), if that has a name.
    ///
    /// A cookie, flow token, ticket or stored value under an unknown key waits up to 500 ms for an
    /// early reload, once for each such key and at each sign-in or sign-out. [`Sealer::open`] cannot
    /// wait, and fails until the next one.
    ///
    /// If the store answers that it has no ring, this makes one. If it does not answer, this fails.
    /// A later outage keeps the ring in use. But once the ring has been under a root secret that this
    /// node lacks for 10 seconds, the sealer fails until it can read the ring again.
    pub async fn sealer(&self) -> Result<Sealer> {
        let store = &self.0.store;
        let ring = match self.load().await? {
            Some(ring) => ring,
            None => {
                self.create(&KeyRing::generate(store.now())?).await?;
                self.load().await?.ok_or_else(missing)?
            }
        };
        let mut known = self.0.known.lock().await;
        if let Some(sealer) = known.sealer.as_ref().and_then(WeakSealer::upgrade) {
            return Ok(sealer);
        }
        let ring = known.ring().cloned().unwrap_or(ring);
        let sealer = Sealer::builder().clock(store.clock().clone()).ring(ring);
        let sealer = sealer.with_app(store.capabilities().app);
        known.sealer = Some(sealer.downgrade());

        let shared = self.clone();
        let weak = sealer.downgrade();
        let task = Task::spawn(move || follow(shared.clone(), weak.clone()));
        let following = Following { ring: self.clone(), task, last_early_reload: Arc::default() };
        sealer.set_source(Source::Remote(Box::new(following)));
        Ok(sealer)
    }
}

impl Remote for Following {
    fn reload(&self) -> BoxFuture<'static, bool> {
        Box::pin(reload_early(self.ring.clone(), self.last_early_reload.clone()))
    }

    fn standing(&self) -> Standing {
        if self.task.revive() == Found::Ended {
            self.ring.0.contact.note_stop();
        }
        self.ring.0.contact.standing()
    }

    fn health(&self) -> BoxFuture<'static, Result<()>> {
        self.task.revive();
        let reload = self.reload();
        let ring = self.ring.clone();
        Box::pin(async move {
            reload.await;
            if ring.0.contact.is_shut_out() { Err(shut_out()) } else { Ok(()) }
        })
    }

    fn root_ids(&self) -> Vec<KeyId> {
        self.ring.root_ids().collect()
    }
}

/// Returns after a read that began after this call, and says whether that succeeded. Callers that
/// wait together share one.
async fn reload_early(ring: SharedRing, last: LastReload) -> bool {
    let asked = Instant::now();
    let reload = async {
        let mut last = last.lock().await;
        if last.is_none_or(|(began, _)| began <= asked) {
            sleep_until(last.map_or(asked, |(began, _)| began + EARLY_RELOAD_GAP)).await;
            let (_, succeeded) = last.insert((Instant::now(), false));
            *succeeded = ring.refresh().await.is_ok();
        }
        last.is_some_and(|(_, succeeded)| succeeded)
    };
    let outcome = timeout(EARLY_RELOAD_GAP * 2, reload).await;
    ring.0.contact.note_attempt();
    outcome.unwrap_or(false)
}

async fn follow(ring: SharedRing, sealer: WeakSealer) {
    let mut outage = Outage::new("reload the shared key ring");
    let mut rotation = Outage::new("rotate the keys");
    loop {
        sleep(RELOAD_INTERVAL).await;
        let Some(sealer) = sealer.upgrade() else { return };
        outage.note(ring.refresh().await);
        let schedule = *ring.0.schedule.lock();
        if let Some(due) = schedule.filter(|it| sealer.ring().age(sealer.now()) >= it.every) {
            rotation.note(ring.rotate_if_due(due).await);
        }
        sealer.report();
    }
}
