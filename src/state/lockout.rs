//! Locking an account after failed attempts.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::check_lifetime;
use crate::clock::MINUTE;
use crate::encoding::{check_label, digest_key};
use crate::storage::Record;
use crate::storage::eviction::refuse_eviction;
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

const CONTEXT: &str = crate::storage::contexts::LOCKOUTS;

/// Counts attempts across nodes, and locks a subject after too many have failed.
///
/// An attempt counts as failed from before the password is checked until [`unlock`](Self::unlock)
/// says otherwise. So guesses that arrive in parallel cannot pass the limit.
///
/// Give each kind of secret a lockout with its own [name](Self::named).
///
/// ```
/// use sealstore::{backend::MemoryStore, state::Lockout};
///
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// # let password_is_right = || true;
/// let store = MemoryStore::new()?;
/// let passwords = Lockout::new(store.clone())?.named("password")?;
/// let codes = Lockout::new(store)?.named("one-time-code")?;
///
/// passwords.attempt("alice").await?; // `Error::Locked` after five failures
/// if password_is_right() {
///     passwords.unlock("alice").await?; // her wrong codes still count
///     codes.attempt("alice").await?;
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Lockout {
    store: Arc<dyn ServerStorage>,
    name: Option<Arc<str>>,
    attempts: u32,
    window: Duration,
    lock_time: Duration,
}

impl Lockout {
    /// Five failures within 15 minutes lock for 15 minutes. `store` must not evict.
    pub fn new(store: impl ServerStorage + 'static) -> Result<Self> {
        let store = refuse_eviction(store, "a lockout", ", or use `Lockout::allow_eviction`")?;
        Ok(Self::allow_eviction(store))
    }

    /// The same in a store that may evict, and so end a lock early.
    pub fn allow_eviction(store: impl ServerStorage + 'static) -> Self {
        let (window, lock_time) = (MINUTE * 15, MINUTE * 15);
        Self { store: Arc::new(store), name: None, attempts: 5, window, lock_time }
    }

    /// Counts apart from the store's other lockouts. `name` is 1 to 64 ASCII letters, digits, `-`
    /// or `_`.
    ///
    /// Lockouts with the same name, or with none, share their counts, so a success at one resets
    /// the other. A new name starts with no failures.
    pub fn named(self, name: &str) -> Result<Self> {
        check_label("a lockout's name", name, 64)?;
        Ok(Self { name: Some(name.into()), ..self })
    }

    /// Locks for `lock_time` after `attempts` failures within `window` of the first.
    pub fn limits(self, attempts: u32, window: Duration, lock_time: Duration) -> Result<Self> {
        if attempts == 0 {
            return Err(Error::Config("a lockout must permit one attempt".into()));
        }
        let window = check_lifetime("a lockout's window", window)?;
        Ok(Self { attempts, window, lock_time: check_lifetime("a lock time", lock_time)?, ..self })
    }

    /// Counts an attempt by `subject`, which may be of any length. Go on only if this is `Ok`.
    ///
    /// Subjects are compared byte for byte, so fold case first if your sign-in does. Attempts
    /// during a lock fail with [`Error::Locked`], and do not lengthen it.
    pub async fn attempt(&self, subject: &str) -> Result<()> {
        let count = |old: Option<Record<u32>>| {
            if let Some(until) = old.as_ref().and_then(|old| self.lock(old)) {
                return Err(Error::Locked { until, wait: until.since(self.store.now()) });
            }
            let (count, window) = match old {
                Some(old) => (old.value + 1, old.expires),
                None => (1, self.store.expires_in(self.window)),
            };
            Ok((
                count,
                if count >= self.attempts { self.store.expires_in(self.lock_time) } else { window },
            ))
        };
        let counted = self.store.modify_json(CONTEXT, &self.key(subject), count).await?;
        if counted.value == self.attempts {
            let name = self.name.as_deref().unwrap_or_default().to_owned();
            metrics::counter!("sealstore_lockouts_total", "lockout" => name).increment(1);
        }
        Ok(())
    }

    /// Forgets the subject's failures: after a success, or on an administrator's word.
    pub async fn unlock(&self, subject: &str) -> Result<()> {
        self.store.delete(CONTEXT, &self.key(subject), None).await.map(drop)
    }

    /// When the subject's lock ends, if it is locked.
    pub async fn locked_until(&self, subject: &str) -> Result<Option<Timestamp>> {
        let record = self.store.read_json(CONTEXT, &self.key(subject)).await?;
        Ok(record.and_then(|record| self.lock(&record)))
    }

    fn key(&self, subject: &str) -> String {
        digest_key(self.name.as_deref().into_iter().chain([subject]))
    }

    fn lock(&self, record: &Record<u32>) -> Option<Timestamp> {
        (record.value >= self.attempts).then(|| record.expires.unwrap_or(Timestamp::MAX))
    }
}

impl fmt::Debug for Lockout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lockout")
            .field("name", &self.name)
            .field("attempts", &self.attempts)
            .finish_non_exhaustive()
    }
}
