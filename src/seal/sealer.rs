//! The public face of sealing, which follows the ring as it changes.

use std::collections::VecDeque;
use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::keyed::{Keyed, Usage};
use super::source::{Remote, Source, Standing, abandoned, shut_out};
use super::{BlobHeader, Opened, Prepared, Purpose};
use crate::app::App;
use crate::background::Ticker;
use crate::encoding::to_base64;
use crate::keyring::{FileNews, FileWatch, KeyFile, KeyId, KeyRing, RevokedKeys, Vetted};
use crate::telemetry::{self, Gauges};
use crate::{Clock, Error, OpenError, Result, Timestamp};

pub(crate) const RELOAD_INTERVAL: Duration = Duration::from_secs(1);
pub(crate) const EARLY_RELOAD_GAP: Duration = Duration::from_millis(250);
const MAX_BINDING: usize = 4096;
const MAX_STRANGERS: usize = 1024;

/// Seals and opens blobs. Clones are cheap and share one ring.
///
/// ```
/// use std::time::Duration;
/// use sealstore::{Clock, Sealer, keyring::KeyRing, seal::Purpose};
///
/// let sealer = Sealer::new(KeyRing::generate(Clock::system().now())?);
/// let hour = Duration::from_secs(3600);
/// let reset = Purpose::new("password-reset", hour)?;
///
/// let blob = sealer.seal(&reset, b"alice", b"", sealer.now() + hour)?;
/// assert_eq!(sealer.open(&reset, &blob, b"")?.plaintext, b"alice");
/// # Ok::<(), sealstore::Error>(())
/// ```
#[derive(Clone)]
pub struct Sealer(Arc<Inner>, Option<App>);

struct Inner {
    keyed: ArcSwap<Keyed>,
    clock: Clock,
    source: OnceLock<Source>,
    last_early_reload: Mutex<Option<Instant>>,
    /// Keys that the ring's source has said it lacks, the oldest first.
    strangers: Mutex<VecDeque<KeyId>>,
    /// Held while the ring changes.
    revoked: Mutex<RevokedKeys>,
    /// When the source last gave a ring that could be used.
    last_read: Mutex<Timestamp>,
    /// Whether the source's ring has lost a revocation. The ring then counts as unread.
    is_rolled_back: AtomicBool,
}

impl Gauges for Inner {
    fn report(&self) {
        let ring = &self.keyed.load().ring;
        metrics::gauge!("sealstore_key_age_seconds").set(ring.age(self.clock.now()));
        metrics::gauge!("sealstore_key_ring_generation").set(ring.generation() as f64);
        if self.source.get().is_some() {
            let staleness = self.clock.now().since(*self.last_read.lock());
            metrics::gauge!("sealstore_key_ring_staleness_seconds").set(staleness);
        }
    }
}

impl Sealer {
    /// A sealer on a ring that changes only through [`Sealer::set_ring`].
    pub fn new(ring: KeyRing) -> Self {
        Self::builder().ring(ring)
    }

    /// A sealer that follows a ring file, and keeps the last good ring if the file goes bad.
    pub fn from_file(path: impl Into<PathBuf>) -> Result<Self> {
        Self::builder().file(path)
    }

    /// Starts a sealer with another clock or reload interval.
    pub fn builder() -> SealerBuilder {
        SealerBuilder { clock: Clock::system(), reload_every: RELOAD_INTERVAL }
    }

    /// A sealer on the same ring for the application `name`, whose blobs no other can open.
    ///
    /// A layer that is built on it puts the name in its cookies' names and local-storage keys. Give
    /// a shared store the same name with
    /// [`ConnectOptions::for_app`](crate::backend::ConnectOptions::for_app).
    ///
    /// `name` is 1 to 32 ASCII letters, digits, `-` or `_`, and does not start with `__`. This
    /// fails if the sealer has another name. What was sealed with no name does not open, so naming
    /// a running application signs everyone out.
    ///
    /// ```
    /// use sealstore::{state::Sessions, web::ClientLayer};
    ///
    /// # let sealer = sealstore::testing::TestBrowser::new()?.sealer().clone();
    /// let layer = ClientLayer::builder(sealer.for_app("forum")?).sessions(Sessions::new()).build()?;
    /// # Ok::<(), sealstore::Error>(())
    /// ```
    pub fn for_app(&self, name: &str) -> Result<Self> {
        let app = App::new(name)?;
        app.check_against("sealer", self.1)?;
        Ok(self.clone().with_app(Some(app)))
    }

    pub(crate) fn with_app(self, app: Option<App>) -> Self {
        Self(self.0, app)
    }

    pub(crate) fn app(&self) -> Option<App> {
        self.1
    }

    /// Seals `plaintext` into a base64url blob that opens until `expires`.
    ///
    /// `binding` (4 KiB at most) is not stored in the blob, and the opener must give the same.
    /// `expires` must lie within the purpose's maximum lifetime.
    pub fn seal(
        &self,
        purpose: &Purpose,
        plaintext: &[u8],
        binding: &[u8],
        expires: Timestamp,
    ) -> Result<String> {
        self.check_ring()?;
        let now = self.now();
        if expires > now + purpose.max_lifetime {
            let limit = purpose.max_lifetime;
            return Err(Error::mistake(format_args!("this purpose lasts {limit:?} at most")));
        }
        self.seal_at(purpose, &purpose.prepare(plaintext)?, binding, expires, now, to_base64)
    }

    /// For callers whose `expires` comes from the purpose's lifetime or from a genuine blob.
    /// `encode` gets the blob before base64, so that it can write that in its final place.
    pub(crate) fn seal_at<T>(
        &self,
        purpose: &Purpose,
        data: &Prepared<'_>,
        binding: &[u8],
        expires: Timestamp,
        now: Timestamp,
        encode: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        Error::check_size("the binding", binding.len(), MAX_BINDING)?;
        let usage = Usage { app: &self.1, purpose };
        self.0.keyed.load().seal(usage, data, binding, expires, now, encode)
    }

    /// Opens a blob. It may be any bytes from anyone.
    pub fn open(
        &self,
        purpose: &Purpose,
        blob: impl AsRef<[u8]>,
        binding: &[u8],
    ) -> Result<Opened, OpenError> {
        self.check_ring().map_err(|_| OpenError::StaleRing)?;
        self.open_at(purpose, blob.as_ref(), binding, self.now())
    }

    /// For callers that have looked at the ring's [`standing`](Self::standing).
    pub(crate) fn open_at(
        &self,
        purpose: &Purpose,
        blob: &[u8],
        binding: &[u8],
        now: Timestamp,
    ) -> Result<Opened, OpenError> {
        let usage = Usage { app: &self.1, purpose };
        let attempt = || self.0.keyed.load().open(usage, blob, binding, now);
        let outcome = match attempt() {
            Err(OpenError::UnknownKey) => {
                self.reload_early();
                attempt()
            }
            outcome => outcome,
        };
        if let Err(error) = &outcome {
            let reason = error.name();
            tracing::debug!(purpose = &*purpose.label, reason, "a blob did not open");
            metrics::counter!("sealstore_open_failures_total", "reason" => reason).increment(1);
        }
        outcome
    }

    /// The ring in use.
    pub fn ring(&self) -> Arc<KeyRing> {
        self.0.keyed.load().ring.clone()
    }

    /// Switches to `ring`, such as a new version from a secret manager.
    ///
    /// A key that this sealer has once seen revoked stays revoked, with a warning. A ring that would
    /// then have no usable key is ignored.
    pub fn set_ring(&self, ring: KeyRing) {
        let mut revoked = self.0.revoked.lock();
        revoked.learn_from(&ring);
        let is_older = ring.precedes(&self.ring());
        let Vetted { ring, brought_back } = revoked.apply_to(ring);
        self.0.is_rolled_back.store(!brought_back.is_empty(), SeqCst);
        let Some(ring) = ring else {
            return tracing::warn!(
                revoked_keys = ?brought_back,
                "ignored a rollback of the key ring, since all of its keys have been revoked; put \
                 the newer ring back before this node restarts"
            );
        };
        let active_key = ring.active_key(self.now());
        if !brought_back.is_empty() {
            tracing::warn!(
                %active_key,
                revoked_keys = ?brought_back,
                "loaded a rollback of the key ring, whose revoked keys stay revoked only until this \
                 node restarts; put the newer ring back"
            );
        } else if is_older {
            tracing::warn!(%active_key, "loaded a rollback of the key ring");
        } else {
            tracing::info!(%active_key, "loaded a changed key ring");
        }
        self.0.keyed.store(Arc::new(Keyed::new(ring)));
        drop(revoked);
        self.report();
    }

    /// The clock by which blobs expire and keys activate.
    pub fn clock(&self) -> &Clock {
        &self.0.clock
    }

    /// The time on that clock.
    pub fn now(&self) -> Timestamp {
        self.0.clock.now()
    }

    pub(crate) fn report(&self) {
        self.0.report();
    }

    /// Call it when the source has given a ring, once that is set.
    pub(crate) fn note_read(&self) {
        if !self.0.is_rolled_back.load(SeqCst) {
            *self.0.last_read.lock() = self.now();
        }
    }

    /// The latest revocations that this sealer has seen, whether or not its ring still shows them.
    pub(crate) fn revoked_keys(&self, most: usize) -> Vec<KeyId> {
        self.0.revoked.lock().latest(most)
    }

    pub(crate) fn downgrade(&self) -> WeakSealer {
        WeakSealer(Arc::downgrade(&self.0), self.1)
    }

    pub(crate) fn set_source(&self, source: Source) {
        self.0.source.get_or_init(|| source);
    }

    fn remote(&self) -> Option<&dyn Remote> {
        match self.0.source.get() {
            Some(Source::Remote(remote)) => Some(&**remote),
            _ => None,
        }
    }

    pub(crate) fn standing(&self) -> Standing {
        self.remote().map_or(Standing::Good, Remote::standing)
    }

    /// Reads the ring first if that is overdue, and fails if it must not be used.
    pub(crate) async fn ensure_ring(&self) -> Result<()> {
        let Some(remote) = self.remote() else { return Ok(()) };
        if matches!(remote.standing(), Standing::Unread | Standing::Abandoned) {
            remote.reload().await;
        }
        if remote.standing() == Standing::ShutOut { Err(shut_out()) } else { Ok(()) }
    }

    /// The same for a caller that cannot wait.
    fn check_ring(&self) -> Result<()> {
        let Some(remote) = self.remote() else { return Ok(()) };
        let standing = remote.standing();
        if matches!(standing, Standing::Unread | Standing::Abandoned)
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(remote.reload());
        }
        match standing {
            Standing::Good | Standing::Unread => Ok(()),
            Standing::Abandoned => Err(abandoned()),
            Standing::ShutOut => Err(shut_out()),
        }
    }

    /// Fails if this node would not hear of a key's revocation although its store answers.
    pub(crate) async fn health(&self) -> Result<()> {
        match self.remote() {
            Some(remote) => remote.health().await,
            None => Ok(()),
        }
    }

    /// `None` unless the ring is a shared one.
    pub(crate) fn root_ids(&self) -> Option<Vec<KeyId>> {
        self.remote().map(Remote::root_ids)
    }

    /// Whether [`catch_up`](Self::catch_up) could bring a key.
    pub(crate) fn can_catch_up(&self) -> bool {
        self.remote().is_some()
    }

    /// Waits for news of `key` from a source that `open` cannot ask, and says whether that answered.
    pub(crate) async fn catch_up(&self, key: KeyId) -> bool {
        let Some(remote) = self.remote() else { return false };
        let answered = remote.reload().await;
        if answered && !self.ring().has(key) && !self.is_stranger(key) {
            let mut strangers = self.0.strangers.lock();
            if strangers.len() == MAX_STRANGERS {
                strangers.pop_front();
            }
            strangers.push_back(key);
        }
        answered
    }

    /// Whether the source has been asked for `key` in vain, so that waiting again is of no use.
    /// Should it turn up after all, the regular reload brings it.
    pub(crate) fn is_stranger(&self, key: KeyId) -> bool {
        self.0.strangers.lock().contains(&key)
    }

    /// [`open`](Self::open), for a caller that can wait for an unknown key.
    pub(crate) async fn open_patiently(
        &self,
        purpose: &Purpose,
        blob: &str,
        binding: &[u8],
    ) -> Result<Opened, OpenError> {
        self.ensure_ring().await.map_err(|_| OpenError::StaleRing)?;
        match self.open(purpose, blob, binding) {
            Err(OpenError::UnknownKey) if self.can_catch_up() => {
                let key = BlobHeader::parse(blob)?.key_id;
                if self.is_stranger(key) {
                    return Err(OpenError::UnknownKey);
                }
                self.catch_up(key).await;
                self.open(purpose, blob, binding)
            }
            outcome => outcome,
        }
    }

    /// Requests that meet an unknown key together wait here for the one reload, so that all of
    /// them see its result. Requests under a known key never come this way.
    fn reload_early(&self) {
        let Some(Source::File { reload, .. }) = self.0.source.get() else { return };
        let Some(mut last) = self.0.last_early_reload.try_lock_for(EARLY_RELOAD_GAP) else {
            return;
        };
        if last.is_none_or(|last| last.elapsed() >= EARLY_RELOAD_GAP) {
            reload();
            *last = Some(Instant::now());
        }
    }
}

impl fmt::Debug for Sealer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let active_key = self.ring().active_key(self.now());
        f.debug_struct("Sealer")
            .field("app", &self.1)
            .field("active_key", &active_key)
            .finish_non_exhaustive()
    }
}

#[derive(Clone)]
pub(crate) struct WeakSealer(Weak<Inner>, Option<App>);

impl WeakSealer {
    pub(crate) fn upgrade(&self) -> Option<Sealer> {
        self.0.upgrade().map(|inner| Sealer(inner, self.1))
    }
}

/// Sets up a [`Sealer`].
#[derive(Clone, Debug)]
#[must_use]
pub struct SealerBuilder {
    clock: Clock,
    reload_every: Duration,
}

impl SealerBuilder {
    /// Uses `clock` in place of the system's.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.clock = clock;
        self
    }

    /// How often a ring file is read. The default is every second.
    pub fn reload_every(mut self, interval: Duration) -> Self {
        self.reload_every = interval;
        self
    }

    /// Finishes as [`Sealer::new`] does.
    pub fn ring(self, ring: KeyRing) -> Sealer {
        let sealer = self.without_gauges(ring);
        telemetry::describe();
        telemetry::keep_reporting(Arc::<Inner>::downgrade(&sealer.0));
        sealer.report();
        sealer
    }

    /// For a ring that is not the application's.
    pub(crate) fn without_gauges(self, ring: KeyRing) -> Sealer {
        let mut revoked = RevokedKeys::default();
        revoked.learn_from(&ring);
        let inner = Inner {
            keyed: ArcSwap::from_pointee(Keyed::new(ring)),
            last_read: Mutex::new(self.clock.now()),
            is_rolled_back: false.into(),
            clock: self.clock,
            source: OnceLock::new(),
            last_early_reload: Mutex::new(None),
            strangers: Mutex::default(),
            revoked: Mutex::new(revoked),
        };
        Sealer(Arc::new(inner), None)
    }

    /// Finishes as [`Sealer::from_file`] does.
    pub fn file(self, path: impl Into<PathBuf>) -> Result<Sealer> {
        let (watch, ring) = FileWatch::open(KeyFile::new(path).absolute()?)?;
        let interval = self.reload_every;
        let sealer = self.ring(ring);

        let (watch, weak) = (Arc::new(Mutex::new(watch)), sealer.downgrade());
        let reload = move || {
            let Some(sealer) = weak.upgrade() else { return };
            // Held until the ring is in use, so that an older read cannot land after a newer one.
            let Some(mut watch) = watch.try_lock_for(EARLY_RELOAD_GAP) else { return };
            let Some(news) = watch.poll() else { return };
            if let FileNews::Changed(ring) = news {
                sealer.set_ring(ring);
            }
            sealer.note_read();
        };
        let _ticker = Ticker::start("key reload", interval, reload.clone())?;
        sealer.set_source(Source::File { reload: Box::new(reload), _ticker });
        Ok(sealer)
    }
}
