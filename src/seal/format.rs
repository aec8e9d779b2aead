//! The bytes of a blob. `docs/format.md` specifies them.

use super::cipher::{Nonce, TAG_LEN};
use crate::encoding::{base64_len, from_base64};
use crate::keyring::KeyId;
use crate::{OpenError, Timestamp};

const VERSION: u8 = 1;
const FLAG_COMPRESSED: u8 = 1;
pub(super) const HEADER_LEN: usize = 36;
pub(crate) const OVERHEAD: usize = HEADER_LEN + TAG_LEN;

pub(super) type Salt = [u8; 12];

/// The readable start of a blob. Nothing in it can be trusted until the blob has opened.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BlobHeader {
    /// The key that it names.
    pub key_id: KeyId,
    /// The expiry that it states.
    pub expires: Timestamp,
    /// Whether its plaintext is compressed.
    pub compressed: bool,
    pub(super) salt: Salt,
    pub(super) nonce: Nonce,
}

impl BlobHeader {
    /// Reads the header of `blob`, which takes no key.
    pub fn parse(blob: &str) -> Result<Self, OpenError> {
        let start = blob.as_bytes().get(..HEADER_LEN / 3 * 4).and_then(from_base64);
        start.and_then(|bytes| Self::decode(bytes.first_chunk()?)).ok_or(OpenError::Malformed)
    }

    pub(super) fn decode(bytes: &[u8; HEADER_LEN]) -> Option<Self> {
        let (&[VERSION, flags @ (0 | FLAG_COMPRESSED)], rest) = bytes.split_first_chunk()? else {
            return None;
        };
        let (id, rest) = rest.split_first_chunk()?;
        let (&[a, b, c, d, e, f], rest) = rest.split_first_chunk()?;
        let (salt, nonce) = rest.split_first_chunk()?;
        Some(Self {
            key_id: KeyId(u32::from_be_bytes(*id)),
            expires: Timestamp::from_millis(u64::from_be_bytes([0, 0, a, b, c, d, e, f])),
            compressed: flags == FLAG_COMPRESSED,
            salt: *salt,
            nonce: nonce.try_into().ok()?,
        })
    }

    pub(super) fn encode(&self) -> [u8; HEADER_LEN] {
        let mut bytes = [0; HEADER_LEN];
        bytes[0] = VERSION;
        bytes[1] = if self.compressed { FLAG_COMPRESSED } else { 0 };
        bytes[2..6].copy_from_slice(&self.key_id.0.to_be_bytes());
        bytes[6..12].copy_from_slice(&self.expires.as_millis().to_be_bytes()[2..]);
        bytes[12..24].copy_from_slice(&self.salt);
        bytes[24..].copy_from_slice(&self.nonce);
        bytes
    }
}

/// Gives `work` the header followed by the binding. The usual binding fits on the stack.
pub(super) fn with_associated_data<T>(
    header: &[u8; HEADER_LEN],
    binding: &[u8],
    work: impl FnOnce(&[u8]) -> T,
) -> T {
    let mut short = [0; 64];
    let long;
    work(match short.get_mut(..HEADER_LEN + binding.len()) {
        Some(both) => {
            both[..HEADER_LEN].copy_from_slice(header);
            both[HEADER_LEN..].copy_from_slice(binding);
            both
        }
        None => {
            long = [header, binding].concat();
            &long
        }
    })
}

/// The length of the blob whose ciphertext has `body` bytes.
pub(crate) const fn blob_len(body: usize) -> usize {
    base64_len(body + OVERHEAD)
}

/// The most bytes of ciphertext in a blob of `blob` characters.
pub(crate) const fn body_len(blob: usize) -> usize {
    (blob * 3 / 4).saturating_sub(OVERHEAD)
}

/// The compressed form of `plaintext`, if that is shorter.
pub(super) fn deflate(plaintext: &[u8]) -> Option<Vec<u8>> {
    Some(miniz_oxide::deflate::compress_to_vec(plaintext, 6)).filter(|c| c.len() < plaintext.len())
}

pub(crate) fn inflate(body: &[u8], limit: usize) -> Result<Vec<u8>, OpenError> {
    miniz_oxide::inflate::decompress_to_vec_with_limit(body, limit)
        .map_err(|_| OpenError::Malformed)
}
