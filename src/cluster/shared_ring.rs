//! The key ring as one record in the shared store, sealed under a root secret.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use zeroize::Zeroizing;

use super::contact::Contact;
use super::{CONTEXT, Member};
use crate::background::check_interval;
use crate::clock::LONGEST_COOKIE;
use crate::encoding::random_id;
use crate::keyring::{KeyId, KeyRing, Secret};
use crate::seal::{BlobHeader, Purpose, WeakSealer};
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
pub struct SharedRing(pub(super) Arc<Inner>);

pub(super) struct Inner {
    pub(super) store: Arc<dyn ServerStorage>,
    /// One for each root secret.
    roots: Vec<Sealer>,
    purpose: Purpose,
    pub(super) known: Mutex<Known>,
    pub(super) contact: Contact,
    pub(super) schedule: parking_lot::Mutex<Option<Schedule>>,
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
pub(super) struct Known {
    /// The newest ring seen, and the record that holds it.
    latest: Option<(Stored, String)>,
    pub(super) sealer: Option<WeakSealer>,
}

impl Known {
    pub(super) fn ring(&self) -> Option<&KeyRing> {
        self.latest.as_ref().map(|(stored, _)| &stored.ring)
    }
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
            let ring = KeyRing::of_one(id, secret, Timestamp::from_millis(0));
            Sealer::builder().without_gauges(ring).with_app(app)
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
            contact: Contact::new(),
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

    /// Whether `node` has the first root secret, and so could still read the ring after a
    /// [`rewrap`](Self::rewrap). `None` if it has not said which secrets it has.
    pub fn is_first_secret_on(&self, node: &Member) -> Option<bool> {
        Some(node.root_ids.as_ref()?.contains(&self.root_ids().next()?))
    }

    /// They are public, as the ring's record shows which one seals it.
    pub(super) fn root_ids(&self) -> impl Iterator<Item = KeyId> {
        self.0.roots.iter().map(|root| root.ring().active_key(root.now()))
    }

    pub(super) async fn refresh(&self) -> Result<()> {
        self.exchange(|_| Ok((false, ()))).await.map(drop)
    }

    /// Reads the ring, mends it from the known one, lets `change` say whether it has changed it,
    /// and writes it if need be. `None` if there is no ring anywhere.
    async fn exchange<T: Send>(
        &self,
        change: impl FnMut(&mut Stored) -> Result<(bool, T)> + Send,
    ) -> Result<Option<T>> {
        let outcome = self.try_exchange(change).await;
        self.0.contact.note_attempt();
        outcome
    }

    async fn try_exchange<T: Send>(
        &self,
        mut change: impl FnMut(&mut Stored) -> Result<(bool, T)> + Send,
    ) -> Result<Option<T>> {
        let (mut known, mut backoff) = (self.0.known.lock().await, Backoff::default());
        loop {
            let record = self.0.store.read(CONTEXT, KEY).await?;
            let (mut stored, mended) = match (&record, &known.latest) {
                (None, None) => return Ok(None),
                // Its copy may have keys that were revoked while it could not read the ring.
                (None, Some(_)) if self.0.contact.is_shut_out() => return Err(other_root()),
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
            if let Some(sealer) = known.sealer.as_ref().and_then(WeakSealer::upgrade) {
                if known.latest.as_ref().is_none_or(|(_, old)| *old != blob) {
                    sealer.set_ring(stored.ring.clone());
                }
                sealer.note_read();
            }
            self.0.contact.note_read();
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
        let Some(root) = self.root_ids().position(|own| own == id) else {
            self.0.contact.note_other_root();
            return Err(other_root());
        };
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

fn other_root() -> Error {
    Error::KeyRing("the shared ring is sealed under another root secret".into())
}

pub(super) fn missing() -> Error {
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
