//! The revocations that a running process has seen, which no later ring can take back.

use std::collections::HashMap;

use super::ring::{KeyId, KeyRing, Material};
use crate::Timestamp;

#[derive(Default)]
pub(crate) struct RevokedKeys(HashMap<KeyId, Timestamp>);

/// A ring after [`RevokedKeys::apply_to`].
pub(crate) struct Vetted {
    /// `None` if no usable key would be left.
    pub(crate) ring: Option<KeyRing>,
    /// The revoked keys that it would have brought back.
    pub(crate) brought_back: Vec<KeyId>,
}

impl RevokedKeys {
    pub(crate) fn learn_from(&mut self, ring: &KeyRing) {
        self.0.extend(ring.keys.iter().filter_map(|key| Some((key.id, key.revoked()?))));
    }

    /// Up to `most` of them, the latest first.
    pub(crate) fn latest(&self, most: usize) -> Vec<KeyId> {
        let mut all: Vec<_> = self.0.iter().map(|(&id, &at)| (at, id)).collect();
        all.sort_unstable();
        all.into_iter().rev().take(most).map(|(_, id)| id).collect()
    }

    pub(crate) fn apply_to(&self, ring: KeyRing) -> Vetted {
        let KeyRing { generation, mut keys, .. } = ring;
        let mut brought_back = Vec::new();
        for key in keys.iter_mut().filter(|key| key.revoked().is_none()) {
            if let Some(&at) = self.0.get(&key.id) {
                key.material = Material::Revoked(at);
                brought_back.push(key.id);
            }
        }
        let is_usable = keys.iter().any(|key| key.revoked().is_none());
        Vetted { ring: is_usable.then(|| KeyRing::of(generation, keys)), brought_back }
    }
}
