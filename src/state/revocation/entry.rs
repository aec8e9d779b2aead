//! One entry of the log.

use std::borrow::Cow;
use std::sync::LazyLock;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Timestamp;
use crate::encoding::{digest, from_base64, to_base64};

/// Stamps keep near the clock's milliseconds, so they never pass this.
pub(super) const MAX_STAMP: u64 = (1 << 48) - 1;

static EVERYONE: LazyLock<Target> = LazyLock::new(|| Target::new(["everyone"]));
/// Entries below this one's stamp may have been lost, since part of the log was unreadable.
pub(super) static LOST: LazyLock<Target> = LazyLock::new(|| Target::new(["lost"]));
/// Nothing up to this one's stamp is lost any more.
pub(super) static MENDED: LazyLock<Target> = LazyLock::new(|| Target::new(["mended"]));
/// A loss with this one's stamp was given up, and not made good.
pub(super) static ACCEPTED: LazyLock<Target> = LazyLock::new(|| Target::new(["accepted"]));

/// The digest of something that can be revoked.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Target(pub(super) [u8; 16]);

impl Target {
    fn new<const N: usize>(parts: [&str; N]) -> Self {
        let digest = digest(parts);
        Self(std::array::from_fn(|at| digest[at]))
    }

    pub(crate) fn session(id: &str) -> Self {
        Self::new(["session", id])
    }

    pub(crate) fn user(name: &str) -> Self {
        Self::new(["principal", name])
    }

    pub(crate) fn everyone() -> Self {
        *EVERYONE
    }

    /// It ends nothing. The session that began with this id has registered a device.
    pub(crate) fn bound(origin: &str) -> Self {
        Self::new(["bound", origin])
    }

    /// While this lasts, that session needs no proof yet.
    pub(crate) fn newly_bound(origin: &str) -> Self {
        Self::new(["newly bound", origin])
    }

    pub(crate) fn token(scope: &str, id: &str) -> Self {
        Self::new(["token", scope, id])
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Entry {
    pub(super) target: Target,
    /// It ends the sessions of its target whose stamps are lower.
    pub(super) stamp: u64,
    /// When it can be forgotten.
    pub(super) until: Timestamp,
}

impl Entry {
    /// Whether it revokes `target` for a session that has the stamp `since`.
    pub(super) fn ends(&self, (target, since): (Target, u64), now: Timestamp) -> bool {
        self.target == target && self.stamp > since && self.until > now
    }
}

impl Serialize for Entry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (to_base64(&self.target.0), self.stamp, self.until).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Fields<'a>(#[serde(borrow)] Cow<'a, str>, u64, Timestamp);
        let Fields(digest, stamp, until) = Fields::deserialize(deserializer)?;
        let target = from_base64(digest.as_bytes()).and_then(|bytes| bytes.try_into().ok());
        match target {
            Some(target) if stamp <= MAX_STAMP => Ok(Self { target: Target(target), stamp, until }),
            _ => Err(D::Error::custom("a revocation entry is malformed")),
        }
    }
}
