//! The names of items, and the hashes that choose their server.

use crate::encoding::{digest, fill_with_base64};

/// Digests, so that no user's text reaches a protocol line.
pub(super) struct Address {
    pub(super) marker: Name,
    pub(super) item: Name,
    pub(super) hash: u64,
}

impl Address {
    pub(super) fn new(context: &str, key: &str) -> Self {
        let digest = digest([context, key]);
        Self { marker: marker(context), item: name(b'r', &digest), hash: first_u64(&digest) }
    }
}

pub(super) type Name = [u8; 44];

/// `sealstore:`, the kind of item, a colon, and 24 bytes of the digest in base64.
pub(super) fn name(kind: u8, digest: &[u8; 32]) -> Name {
    let mut name = [0; _];
    name[..12].copy_from_slice(b"sealstore:?:");
    name[10] = kind;
    fill_with_base64(&digest[..24], &mut name[12..]);
    name
}

pub(super) fn marker(context: &str) -> Name {
    name(b'm', &digest([context]))
}

pub(super) fn first_u64(digest: &[u8; 32]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| digest[at]))
}
