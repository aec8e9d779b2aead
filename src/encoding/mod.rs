//! Text forms that several modules share: base64url, digests, random ids and JSON.

mod faithful;
mod json;

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::NO_PAD;
use rand::Rng;
use rand::rand_core::UnwrapErr;
use rand::rngs::SysRng;
use sha2::{Digest, Sha256};

pub(crate) use self::json::{check_reads_back, from_json, to_json};
use crate::{Error, Result};

#[cfg(any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon")))]
static BASE64: LazyLock<base64::engine::Simd> =
    LazyLock::new(|| base64::engine::Simd::url_safe(NO_PAD));

#[cfg(not(any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon"))))]
static BASE64: LazyLock<base64::engine::GeneralPurpose> =
    LazyLock::new(|| base64::engine::GeneralPurpose::new(&base64::alphabet::URL_SAFE, NO_PAD));

pub(crate) fn to_base64(bytes: &[u8]) -> String {
    let mut text = Vec::with_capacity(base64_len(bytes.len()));
    append_base64(bytes, &mut text);
    String::from_utf8(text).expect("base64 is ASCII")
}

pub(crate) const fn base64_len(bytes: usize) -> usize {
    (bytes * 4).div_ceil(3)
}

pub(crate) fn append_base64(bytes: &[u8], text: &mut Vec<u8>) {
    let start = text.len();
    text.resize(start + base64_len(bytes.len()), 0);
    fill_with_base64(bytes, &mut text[start..]);
}

/// `text` must have the room that [`base64_len`] gives.
pub(crate) fn fill_with_base64(bytes: &[u8], text: &mut [u8]) {
    BASE64.encode_slice(bytes, text).expect("the caller has made room");
}

/// Refuses padding and stray trailing bits, so each byte string has exactly one spelling.
pub(crate) fn from_base64(text: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(base64::decoded_len_estimate(text.len()));
    BASE64.decode_vec(text, &mut bytes).ok().map(|()| bytes)
}

/// SHA-256 of parts, each preceded by its length so that no two lists share an input.
pub(crate) fn digest<P: AsRef<[u8]>>(parts: impl IntoIterator<Item = P>) -> [u8; 32] {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.as_ref().len() as u64).to_be_bytes());
        hash.update(part);
    }
    hash.finalize().into()
}

/// A 32-character record key that stands for `parts`, whatever their length and content.
pub(crate) fn digest_key<P: AsRef<[u8]>>(parts: impl IntoIterator<Item = P>) -> String {
    to_base64(&digest(parts)[..24])
}

/// For ids and nonces. A generator in this process would give the same numbers in two forks of it, or
/// on two machines from one snapshot. Like any of those, it panics if the system has none to give.
pub(crate) fn system_rng() -> impl Rng {
    UnwrapErr(SysRng)
}

/// `N` bytes from one call to the system.
pub(crate) fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    system_rng().fill_bytes(&mut bytes);
    bytes
}

/// 128 random bits in 22 characters.
pub(crate) fn random_id() -> String {
    to_base64(&random_bytes::<16>())
}

/// Checks a name that goes into cookies, labels and pages unescaped.
pub(crate) fn check_label(what: &str, label: &str, limit: usize) -> Result<()> {
    if (1..=limit).contains(&label.len()) && label.bytes().all(is_label_byte) {
        return Ok(());
    }
    Err(Error::Config(format!("{what} must be 1 to {limit} ASCII letters, digits, `-` or `_`")))
}

/// Whether it is of the base64url alphabet, and so safe in a cookie's name or value.
pub(crate) fn is_label_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_'
}
