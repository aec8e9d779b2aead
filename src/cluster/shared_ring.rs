//! The key ring as one record in the shared store, sealed under a root secret.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;
use zeroize::Zeroizing;

use super::CONTEXT;
use crate::background::{Outage, check_interval};
use crate::clock::LONGEST_COOKIE;
use crate::encoding::random_id;
use crate::keyring::{KeyId, KeyRing, Secret};
use crate::seal::{BlobHeader, EARLY_RELOAD_GAP, Purpose, RELOAD_INTERVAL, Source, WeakSealer};
use crate::storage::eviction::refuse_eviction;
use crate::storage::{Backoff, replace};
use crate::{Error, Result, Sealer, ServerStorage, StorageExt, Timestamp};

const KEY: &str = crate::storage::contexts::SHARED_RING.1;
const MAX_ROOTS: usize = 8;

/// A key ring that all nodes load from their store, so that no file has to be copied.
///
/// Once it has seen a ring it never goes back. If the store shows an older one, or none, or one
/// that was made afresh, it writes back the union of the two, in which every revocation stands.
#[derive(Clone)]
pub struct SharedRing(Arc<Inner>);

struct Inner {
    store: Arc<dyn ServerStorage>,
    /// One for each root secret.
    roots: Vec<Sealer>,
    purpose: Purpose,
    known: Mutex<Known>,
    last_early_reload: Mutex<Option<(Instant, bool)>>,
    schedule: parking_lot::Mutex<Option<Schedule>>,
}

/// When a key is added, and how long it waits before it seals.
#[derive(Clone, Copy, Debug)]
pub(super) struct Schedule {
    pub(super) every: Duration,
    pub(super) stage: Duration,
}

impl Schedule {
    pub(super) fn check(self) -> Result<()> {
        check_interval("rotation", self.every)?;
        if self.stage > self.every {
            return Err(Error::Config(
                "a key must not be staged for longer than the time between rotations".into(),
            ));
        }
        Ok(())
    }
}

#[derive(Default)]
struct Known {
    /// The newest ring seen, and the record that holds it.
    latest: Option<(Stored, String)>,
    sealer: Option<WeakSealer>,
}

#[derive(Clone)]
struct Stored {
    /// Random when the ring was first made. Only within one lineage do generations compare.
    lineage: String,
    ring: KeyRing,
    /// Which root secret seals it.
    root: usize,
}

impl SharedRing {
    /// The ring in `store`, which must not evict.
    ///
    /// Any of up to 8 `root_secrets` may open it, and it stays under the one that does. The first
    /// seals a new ring, and is the one to which [`rewrap`](Self::rewrap) moves it.
    pub fn new(
        store: impl ServerStorage + 'static,
        root_secrets: impl IntoIterator<Item = Secret>,
    ) -> Result<Self> {
        let store = refuse_eviction(store, "a shared key ring", "")?;
        let app = store.capabilities().app;
        let root = |secret: Secret| {
            let id = secret.derive(b"sealstore/v1/root-id", &[]);
            let id = KeyId(u32::from_be_bytes(std::array::from_fn(|at| id.bytes()[at])));
            Sealer::new(KeyRing::of_one(id, secret, Timestamp::from_millis(0))).with_app(app)
        };
        let roots: Vec<_> = root_secrets.into_iter().take(MAX_ROOTS + 1).map(root).collect();
        if !(1..=MAX_ROOTS).contains(&roots.len()) {
            return Err(Error::Config(format!(
                "a shared ring needs 1 to {MAX_ROOTS} root secrets"
            )));
        }
        let purpose = Purpose::new("sealstore:ring", Duration::MAX)?;
        Ok(Self(Arc::new(Inner {
            store,
            roots,
            purpose,
            known: Mutex::default(),
            last_early_reload: Mutex::default(),
            schedule: Default::default(),
        })))
    }

    /// Adds a key once the newest is `every` old, to seal `stage` later, while this ring's
    /// [`sealer`](Self::sealer) is in use. Keys that were replaced over 400 days ago are pruned then.
    ///
    /// It needs no [`Node`](super::Node). Every process may ask for it, and one of them adds the key.
    pub fn rotate_every(self, every: Duration, stage: Duration) -> Result<Self> {
        let schedule = Schedule { every, stage };
        schedule.check()?;
        *self.0.schedule.lock() = Some(schedule);
        Ok(self)
    }

    pub(super) async fn rotate_if_due(&self, schedule: Schedule) -> Result<()> {
        let change = self.modify(|ring| {
            let now = self.0.store.now();
            if ring.age(now) < schedule.every {
                return Ok(None);
            }
            ring.prune(now, LONGEST_COOKIE);
            ring.rotate(now, schedule.stage).map(Some)
        });
        if let Some(key) = change.await? {
            tracing::info!(%key, "staged a new key");
        }
        Ok(())
    }

    /// A sealer that follows the ring, within a second, by a Tokio task. It is for the store's
    /// [application](crate::backend::ConnectOptions::for_app), if that has a name.
    ///
    /// A cookie, flow token, ticket or stored value under an unknown key waits up to 500 ms for an
    /// early reload, once for each such key and at each sign-in or sign-out. [`Sealer::open`] cannot wait, and fails until the next one.
    ///
    /// If the store answers that it has no ring, this makes one. If it does not answer, this fails.
    pub async fn sealer(&self) -> Result<Sealer> {
        let ring = match self.load().await? {
            Some(ring) => ring,
            None => {
                self.create(&KeyRing::generate(self.0.store.now())?).await?;
                self.load().await?.ok_or_else(missing)?
            }
        };
        let mut known = self.0.known.lock().await;
        if let Some(sealer) = known.sealer.as_ref().and_then(WeakSealer::upgrade) {
            return Ok(sealer);
        }
        let ring = known.latest.as_ref().map_or(ring, |(stored, _)| stored.ring.clone());
        let sealer = Sealer::builder().clock(self.0.store.clock().clone()).ring(ring);
        let sealer = sealer.with_app(self.0.store.capabilities().app);
        known.sealer = Some(sealer.downgrade());
        tokio::spawn(self.clone().follow(sealer.downgrade()));
        let this = self.clone();
        sealer.set_source(Source::Remote(Box::new(move || Box::pin(this.clone().reload_early()))));
        Ok(sealer)
    }

    /// The ring, if there is one.
    pub async fn load(&self) -> Result<Option<KeyRing>> {
        self.exchange(|stored| Ok((false, stored.ring.clone()))).await
    }

    /// Stores `ring`, such as one from a file. Returns `false`, and changes nothing, if there is one.
    pub async fn create(&self, ring: &KeyRing) -> Result<bool> {
        let blob = self.seal(&Stored { lineage: random_id(), ring: ring.clone(), root: 0 })?;
        Ok(replace(&self.0.store, CONTEXT, KEY, &blob, None, None).await?.is_some())
    }

    /// Applies `change` by a versioned write. It runs again if another writer gets in between.
    pub async fn modify<T: Send>(
        &self,
        mut change: impl FnMut(&mut KeyRing) -> Result<T> + Send,
    ) -> Result<T> {
        self.exchange(|stored| stored.ring.apply(&mut change)).await?.ok_or_else(missing)
    }

    /// Seals the ring under the first root secret, and says whether it was under another. Its keys
    /// stay the same, so nobody is signed out. Every node must have that secret first.
    pub async fn rewrap(&self) -> Result<bool> {
        let change = |stored: &mut Stored| {
            let moved = std::mem::take(&mut stored.root) != 0;
            if moved {
                stored.ring.changed();
            }
            Ok((moved, moved))
        };
        self.exchange(change).await?.ok_or_else(missing)
    }

    /// Returns after a read that began after this call, and says whether that succeeded. Callers
    /// that wait together share one.
    async fn reload_early(self) -> bool {
        let asked = Instant::now();
        let reload = async {
            let mut last = self.0.last_early_reload.lock().await;
            if last.is_none_or(|(began, _)| began <= asked) {
                let turn = last.map_or(asked, |(began, _)| began + EARLY_RELOAD_GAP);
                tokio::time::sleep_until(turn).await;
                let (_, succeeded) = last.insert((Instant::now(), false));
                *succeeded = self.exchange(|_| Ok((false, ()))).await.is_ok();
            }
            last.is_some_and(|(_, succeeded)| succeeded)
        };
        tokio::time::timeout(EARLY_RELOAD_GAP * 2, reload).await.unwrap_or(false)
    }

    async fn follow(self, sealer: WeakSealer) {
        let mut outage = Outage::new("reload the shared key ring");
        let mut rotation = Outage::new("rotate the keys");
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let Some(sealer) = sealer.upgrade() else { return };
            outage.note(self.exchange(|_| Ok((false, ()))).await);
            let schedule = *self.0.schedule.lock();
            if let Some(due) = schedule.filter(|it| sealer.ring().age(sealer.now()) >= it.every) {
                rotation.note(self.rotate_if_due(due).await);
            }
            sealer.report_key_age();
        }
    }

    /// Reads the ring, mends it from the known one, lets `change` say whether it has changed it,
    /// and writes it if need be. `None` if there is no ring anywhere.
    async fn exchange<T: Send>(
        &self,
        mut change: impl FnMut(&mut Stored) -> Result<(bool, T)> + Send,
    ) -> Result<Option<T>> {
        let (mut known, mut backoff) = (self.0.known.lock().await, Backoff::default());
        loop {
            let record = self.0.store.read(CONTEXT, KEY).await?;
            let (mut stored, mended) = match (&record, &known.latest) {
                (None, None) => return Ok(None),
                (None, Some((latest, _))) => (latest.clone(), true),
                (Some(record), Some((latest, blob))) if record.value == *blob => {
                    (latest.clone(), false)
                }
                (Some(record), latest) => {
                    let (mut stored, mut mended) = (self.open(&record.value)?, false);
                    if let Some((latest, _)) = latest {
                        mended = stored.ring.absorb(
                            &latest.ring,
                            stored.lineage == latest.lineage,
                            self.0.store.now(),
                        )?;
                        // A backup may be under a root secret that has been replaced since.
                        if mended {
                            stored.root = stored.root.min(latest.root);
                        }
                    }
                    (stored, mended)
                }
            };
            let (changed, outcome) = change(&mut stored)?;
            let blob = match record {
                Some(record) if !changed && !mended => record.value,
                record => {
                    let (blob, seen) = (self.seal(&stored)?, record.map(|record| record.version));
                    if replace(&self.0.store, CONTEXT, KEY, &blob, None, seen).await?.is_none() {
                        backoff.wait().await?;
                        continue;
                    }
                    blob
                }
            };
            if mended {
                tracing::warn!(
                    "the store had lost part of the key ring, which this node has restored"
                );
            }
            if known.latest.as_ref().is_none_or(|(_, old)| *old != blob)
                && let Some(sealer) = known.sealer.as_ref().and_then(WeakSealer::upgrade)
            {
                sealer.set_ring(stored.ring.clone());
            }
            known.latest = Some((stored, blob));
            return Ok(Some(outcome));
        }
    }

    fn seal(&self, stored: &Stored) -> Result<String> {
        let ring = Zeroizing::new(stored.ring.export_with_secrets());
        let plaintext = Zeroizing::new([&*stored.lineage, "\n", &ring].concat());
        self.0.roots[stored.root].seal(&self.0.purpose, plaintext.as_bytes(), b"", Timestamp::MAX)
    }

    fn open(&self, blob: &str) -> Result<Stored> {
        let damaged = || {
            Error::KeyRing(
                "the shared ring is damaged; delete its record while a node that holds it runs"
                    .into(),
            )
        };
        let id = BlobHeader::parse(blob).map_err(|_| damaged())?.key_id;
        let root = self.0.roots.iter().position(|root| root.ring().active_key(root.now()) == id);
        let root = root.ok_or_else(|| {
            Error::KeyRing("the shared ring is sealed under another root secret".into())
        })?;
        let plaintext = Zeroizing::new(
            self.0.roots[root].open(&self.0.purpose, blob, b"").map_err(|_| damaged())?.plaintext,
        );
        let (lineage, ring) = str::from_utf8(&plaintext)
            .ok()
            .and_then(|text| text.split_once('\n'))
            .ok_or_else(damaged)?;
        Ok(Stored { lineage: lineage.into(), ring: ring.parse()?, root })
    }
}

fn missing() -> Error {
    Error::KeyRing(
        "the store has no key ring; start a node, or run `sealstore-keys init`. \
         If the application has a name, give it with `--app`"
            .into(),
    )
}

impl fmt::Debug for SharedRing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedRing").finish_non_exhaustive()
    }
}
