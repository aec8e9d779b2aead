//! The ring and its rules. A key's state follows from timestamps alone.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use hashbrown::HashTable;
use rand::RngExt;

use super::Secret;
use crate::encoding::system_rng;
use crate::{Error, OpenError, Result, Timestamp};

/// Hourly rotation for 400 days needs 9,600.
pub(super) const MAX_KEYS: usize = 16_384;

/// A key from further in the future than this shows a wrong clock, and not mere drift.
const CLOCK_ERROR: Duration = crate::clock::HOUR;

/// A set of keys, of which one seals at any moment.
///
/// It parses from the text of a ring file, for rings kept in an environment variable or a secret
/// manager.
#[derive(Clone, Debug)]
pub struct KeyRing {
    /// Raised by every change, so that an older copy can be told from a newer one.
    pub(super) generation: u64,
    /// In order of activation. At least one has its secret.
    pub(super) keys: Vec<Key>,
    positions: HashTable<(KeyId, usize)>,
}

#[derive(Clone, Debug)]
pub(super) struct Key {
    pub(super) id: KeyId,
    pub(super) created: Timestamp,
    pub(super) activates: Timestamp,
    pub(super) material: Material,
    /// When its successor activates. Derived, not stored.
    pub(super) replaced: Option<Timestamp>,
}

#[derive(Clone, Debug)]
pub(super) enum Material {
    Usable(Secret),
    Revoked(Timestamp),
}

impl Key {
    fn secret(&self) -> Option<&Secret> {
        match &self.material {
            Material::Usable(secret) => Some(secret),
            Material::Revoked(_) => None,
        }
    }

    pub(super) fn revoked(&self) -> Option<Timestamp> {
        match self.material {
            Material::Usable(_) => None,
            Material::Revoked(at) => Some(at),
        }
    }

    /// Whether it was revoked while staged, and so never replaced another key.
    pub(super) fn cancelled(&self) -> bool {
        self.revoked().is_some_and(|at| at < self.activates)
    }
}

impl KeyRing {
    /// A new ring with one active key.
    pub fn generate(now: Timestamp) -> Result<Self> {
        Ok(Self::of_one(KeyId(system_rng().random()), Secret::generate()?, now))
    }

    pub(crate) fn of_one(id: KeyId, secret: Secret, now: Timestamp) -> Self {
        let material = Material::Usable(secret);
        Self::of(1, vec![Key { id, created: now, activates: now, material, replaced: None }])
    }

    pub(super) fn of(generation: u64, keys: Vec<Key>) -> Self {
        let mut ring = Self { generation, keys, positions: HashTable::new() };
        ring.arrange();
        ring
    }

    /// Adds a key that opens at once and starts to seal `after` from now.
    ///
    /// Leave every node time to load the ring before then. A key that was staged for later never
    /// seals.
    pub fn rotate(&mut self, now: Timestamp, after: Duration) -> Result<KeyId> {
        if let Some(key) = self.usable().find(|key| key.created > now + CLOCK_ERROR) {
            return Err(Error::KeyRing(format!(
                "key {} was made in the future; correct this clock, or revoke that key",
                key.id
            )));
        }
        let id = self.add(now, now + after)?;
        // A key that is staged for later would take over again from the new one.
        for key in &mut self.keys {
            key.activates = key.activates.min(now + after);
        }
        self.keys.sort_by_key(|key| key.id == id);
        self.arrange();
        Ok(id)
    }

    /// Erases a key's secret, so that nothing sealed under it opens. Revoking twice is harmless.
    ///
    /// If the key was active, a fresh one takes its place, and that key's id is returned.
    pub fn revoke(&mut self, id: KeyId, now: Timestamp) -> Result<Option<KeyId>> {
        let key = self.key(id).ok_or_else(|| Error::KeyRing(format!("there is no key {id}")))?;
        if key.revoked().is_some() {
            return Ok(None);
        }
        // The fresh key inherits the activation time. A node whose clock is behind then uses it
        // too, where it would otherwise fall back on a key that the others have retired.
        let activates = key.activates;
        let fresh = (self.active(now).id == id).then(|| self.add(now, activates)).transpose()?;
        for key in self.keys.iter_mut().filter(|key| key.id == id) {
            key.material = Material::Revoked(now);
        }
        self.changed();
        Ok(fresh)
    }

    /// Removes the keys that were replaced more than `retain` ago, and returns their ids.
    pub fn prune(&mut self, now: Timestamp, retain: Duration) -> Vec<KeyId> {
        let active = self.active(now).id;
        let is_old = |key: &mut Key| {
            let ended = if key.cancelled() { key.revoked() } else { key.replaced };
            let ended = ended.max(key.revoked());
            key.id != active && ended.is_some_and(|ended| ended + retain < now)
        };
        // A key marks when its predecessor was replaced, so it stays while that one can open.
        let mut older_key_stays = false;
        let removed = self.keys.extract_if(.., |key| {
            let goes = is_old(key) && (key.cancelled() || !older_key_stays);
            older_key_stays |= !goes && key.secret().is_some();
            goes
        });
        let removed: Vec<KeyId> = removed.map(|key| key.id).collect();
        if !removed.is_empty() {
            self.changed();
        }
        removed
    }

    /// Every key as it stands at `now`, in order of activation.
    pub fn keys(&self, now: Timestamp) -> Vec<KeyInfo> {
        let active = self.active(now).id;
        let describe = |key: &Key| KeyInfo {
            id: key.id,
            state: match key.material {
                Material::Revoked(_) => KeyState::Revoked,
                _ if key.id == active => KeyState::Active,
                _ if key.activates > now => KeyState::Staged,
                _ => KeyState::Replaced,
            },
            created: key.created,
            activates: key.activates,
            replaced: key.replaced.filter(|&at| at <= now && key.id != active),
            revoked: key.revoked(),
        };
        self.keys.iter().map(describe).collect()
    }

    /// The id of the key that seals at `now`.
    pub fn active_key(&self, now: Timestamp) -> KeyId {
        self.active(now).id
    }

    /// The age of the newest key that is not revoked, staged or not. Rotation is due by this.
    pub fn age(&self, now: Timestamp) -> Duration {
        let plausible = self.usable().map(|key| key.created).filter(|&at| at <= now + CLOCK_ERROR);
        now.since(plausible.max().unwrap_or(Timestamp::from_millis(0)))
    }

    /// Runs `change`, and says whether the ring is different afterwards. If so its generation has
    /// risen, even if `change` put another ring in its place.
    pub(crate) fn apply<T>(
        &mut self,
        change: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(bool, T)> {
        let text = |ring: &Self| zeroize::Zeroizing::new(ring.export_with_secrets());
        let (before, generation) = (text(self), self.generation);
        let outcome = change(self)?;
        let changed = text(self) != before;
        if changed {
            self.generation = self.generation.max(generation.saturating_add(1));
        }
        Ok((changed, outcome))
    }

    /// The secret of key `id`, if it may open a blob of a purpose that lasts `max_lifetime`.
    pub(crate) fn opening_secret(
        &self,
        id: KeyId,
        max_lifetime: Duration,
        now: Timestamp,
    ) -> Result<&Secret, OpenError> {
        let key = self.key(id).ok_or(OpenError::UnknownKey)?;
        let secret = key.secret().ok_or(OpenError::RevokedKey)?;
        match key.replaced {
            Some(replaced) if replaced + max_lifetime < now && self.active(now).id != id => {
                Err(OpenError::RetiredKey)
            }
            _ => Ok(secret),
        }
    }

    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    /// Whether it is an earlier version of `other`.
    pub(crate) fn precedes(&self, other: &Self) -> bool {
        self.generation < other.generation && self.keys.iter().any(|key| other.has(key.id))
    }

    pub(crate) fn has(&self, id: KeyId) -> bool {
        self.key(id).is_some()
    }

    pub(crate) fn is_replaced(&self, id: KeyId, now: Timestamp) -> bool {
        self.key(id).and_then(|key| key.replaced).is_some_and(|replaced| replaced <= now)
            && self.active(now).id != id
    }

    /// The usable key that activated last. A clock that precedes them all gets the first.
    fn active(&self, now: Timestamp) -> &Key {
        let latest = self.usable().rev().find(|key| key.activates <= now);
        latest.or_else(|| self.usable().next()).expect("every ring has a usable key")
    }

    fn usable(&self) -> impl DoubleEndedIterator<Item = &Key> {
        self.keys.iter().filter(|key| key.secret().is_some())
    }

    fn key(&self, id: KeyId) -> Option<&Key> {
        self.keys.get(self.position(id)?)
    }

    pub(super) fn position(&self, id: KeyId) -> Option<usize> {
        Some(self.positions.find(id.spread(), |&(other, _)| other == id)?.1)
    }

    fn add(&mut self, created: Timestamp, activates: Timestamp) -> Result<KeyId> {
        if self.keys.len() >= MAX_KEYS {
            return Err(Error::KeyRing(format!("a ring holds {MAX_KEYS} keys at most; prune it")));
        }
        let id = loop {
            let id = KeyId(system_rng().random());
            if self.key(id).is_none() {
                break id;
            }
        };
        let material = Material::Usable(Secret::generate()?);
        self.keys.push(Key { id, created, activates, material, replaced: None });
        self.changed();
        Ok(id)
    }

    pub(crate) fn changed(&mut self) {
        self.generation = self.generation.saturating_add(1);
        self.arrange();
    }

    fn arrange(&mut self) {
        self.keys.sort_by_key(|key| key.activates);
        let mut successor = None;
        for key in self.keys.iter_mut().rev() {
            key.replaced = successor;
            // A revoked key with nothing after it replaces nobody, or no key could open.
            if key.secret().is_some() || (successor.is_some() && !key.cancelled()) {
                successor = Some(key.activates);
            }
        }
        self.positions.clear();
        for (at, key) in self.keys.iter().enumerate() {
            self.positions.insert_unique(key.id.spread(), (key.id, at), |(id, _)| id.spread());
        }
    }
}

/// A key's public name: eight hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyId(pub(crate) u32);

impl KeyId {
    /// No keyed hash is needed: only the ring's owner chooses what goes into the table.
    fn spread(self) -> u64 {
        u64::from(self.0).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

impl fmt::Debug for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for KeyId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match u32::from_str_radix(text, 16) {
            Ok(id) if text.len() == 8 && !text.starts_with('+') => Ok(Self(id)),
            _ => Err(Error::InvalidInput("a key id is eight hexadecimal digits".into())),
        }
    }
}

/// What is public about a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyInfo {
    /// Its name.
    pub id: KeyId,
    /// Its state at the time asked about.
    pub state: KeyState,
    /// When it was made.
    pub created: Timestamp,
    /// When it starts to seal.
    pub activates: Timestamp,
    /// When its successor took over, if that has happened.
    pub replaced: Option<Timestamp>,
    /// When it was revoked, if it was.
    pub revoked: Option<Timestamp>,
}

/// Where a key is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyState {
    /// It opens, and will seal later.
    Staged,
    /// It seals and opens.
    Active,
    /// It only opens.
    Replaced,
    /// Its secret is erased.
    Revoked,
}

impl fmt::Display for KeyState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Staged => "staged",
            Self::Active => "active",
            Self::Replaced => "replaced",
            Self::Revoked => "revoked",
        })
    }
}
