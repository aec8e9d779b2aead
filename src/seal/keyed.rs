//! Sealing and opening under one version of the ring.
//!
//! Derived ciphers are cached here, so a new ring, such as one with a revocation, starts with none.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::{ArcSwap, ArcSwapOption};
use arrayvec::ArrayVec;
use zeroize::Zeroize;

use super::cipher::{Cipher, TAG_LEN};
use super::format::{self, BlobHeader, HEADER_LEN, OVERHEAD, Salt, with_associated_data};
use super::{Opened, Prepared, Purpose};
use crate::app::App;
use crate::encoding::from_base64;
use crate::encoding::random_bytes;
use crate::keyring::{KeyId, KeyRing, Secret};
use crate::{Error, OpenError, Result, Timestamp};

/// Far below the 2^32 random nonces that GCM permits under one key.
const SEALS_PER_SALT: u64 = 1 << 24;
const SEALING_CIPHERS: usize = 64;
const OPENING_CIPHERS: usize = 4096;

pub(super) struct Keyed {
    pub(super) ring: Arc<KeyRing>,
    sealing: ArcSwap<Vec<Arc<Derived>>>,
    /// Each salt has two places here. Only a blob that has authenticated gets a place.
    opening: Box<[ArcSwapOption<Derived>]>,
}

/// Whose blob it is, and what for. Each has a cipher key of its own.
#[derive(Clone, Copy)]
pub(super) struct Usage<'a> {
    pub(super) app: &'a Option<App>,
    pub(super) purpose: &'a Purpose,
}

struct Derived {
    key_id: KeyId,
    salt: Salt,
    app: Option<App>,
    label: Arc<str>,
    cipher: Cipher,
    seals: AtomicU64,
}

impl Derived {
    fn new(key_id: KeyId, secret: &Secret, salt: Salt, usage: Usage<'_>) -> Arc<Self> {
        let (app, label) = (*usage.app, usage.purpose.label.clone());
        // The name goes before the slash, where no label can imitate it.
        let start = app.map_or("sealstore/v1/".into(), |app| format!("sealstore/v1~{app}/"));
        let cipher = Cipher::new(&secret.derive(&salt, &[start.as_bytes(), label.as_bytes()]));
        Arc::new(Self { key_id, salt, app, label, cipher, seals: AtomicU64::new(1) })
    }

    fn serves(&self, key_id: KeyId, usage: Usage<'_>) -> bool {
        self.key_id == key_id && self.is_for(usage)
    }

    fn is_for(&self, usage: Usage<'_>) -> bool {
        self.label == usage.purpose.label && self.app == *usage.app
    }

    fn seal<T>(
        &self,
        data: &Prepared<'_>,
        binding: &[u8],
        expires: Timestamp,
        encode: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        let (key_id, salt, compressed) = (self.key_id, self.salt, data.compressed);
        let nonce = random_bytes();
        let header = BlobHeader { key_id, expires, compressed, salt, nonce }.encode();
        // What fits a cookie is put together on the stack.
        let (parts, mut small, mut large) =
            ([&header[..], &data.body, &[0; TAG_LEN]], ArrayVec::<u8, 4096>::new(), Vec::new());
        let bytes = match parts.iter().try_for_each(|part| small.try_extend_from_slice(part)) {
            Ok(()) => &mut small[..],
            Err(_) => {
                small.zeroize();
                large.reserve_exact(OVERHEAD + data.body.len());
                parts.iter().for_each(|part| large.extend_from_slice(part));
                &mut large[..]
            }
        };
        let (body, tag) = bytes[HEADER_LEN..].split_at_mut(data.body.len());
        let made =
            with_associated_data(&header, binding, |it| self.cipher.encrypt(&nonce, it, body));
        tag.copy_from_slice(&made.ok_or_else(|| Error::Unavailable("the cipher failed".into()))?);
        Ok(encode(bytes))
    }
}

impl Keyed {
    pub(super) fn new(ring: KeyRing) -> Self {
        let opening = (0..OPENING_CIPHERS).map(|_| ArcSwapOption::empty()).collect();
        Self { ring: Arc::new(ring), sealing: ArcSwap::default(), opening }
    }

    pub(super) fn seal<T>(
        &self,
        usage: Usage<'_>,
        data: &Prepared<'_>,
        binding: &[u8],
        expires: Timestamp,
        now: Timestamp,
        encode: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        let key_id = self.ring.active_key(now);
        let cached = self.sealing.load();
        if let Some(derived) = cached.iter().find(|derived| derived.serves(key_id, usage))
            && derived.seals.fetch_add(1, Ordering::Relaxed) < SEALS_PER_SALT
        {
            return derived.seal(data, binding, expires, encode);
        }
        let secret = self.ring.opening_secret(key_id, std::time::Duration::MAX, now)?;
        let fresh = Derived::new(key_id, secret, random_bytes(), usage);
        self.sealing.rcu(|all| {
            let others = all.iter().filter(|derived| !derived.is_for(usage));
            [&fresh].into_iter().chain(others).take(SEALING_CIPHERS).cloned().collect::<Vec<_>>()
        });
        fresh.seal(data, binding, expires, encode)
    }

    pub(super) fn open(
        &self,
        usage: Usage<'_>,
        blob: &[u8],
        binding: &[u8],
        now: Timestamp,
    ) -> Result<Opened, OpenError> {
        let purpose = usage.purpose;
        if blob.len() > format::blob_len(purpose.max_len) {
            return Err(OpenError::Malformed);
        }
        let mut bytes = from_base64(blob).ok_or(OpenError::Malformed)?;
        let (raw_header, rest) = bytes.split_first_chunk_mut().ok_or(OpenError::Malformed)?;
        let (body, tag) = rest.split_last_chunk_mut().ok_or(OpenError::Malformed)?;
        let header = BlobHeader::decode(raw_header).ok_or(OpenError::Malformed)?;
        let BlobHeader { key_id, expires, compressed, salt, nonce } = header;
        let secret = self.ring.opening_secret(key_id, purpose.max_lifetime, now)?;

        let mut decrypt = |Derived { cipher, .. }: &Derived| {
            with_associated_data(raw_header, binding, |it| cipher.decrypt(&nonce, it, body, tag))
        };
        let place = |at: usize| {
            &self.opening
                [usize::from(u16::from_le_bytes([salt[at], salt[at + 1]])) % OPENING_CIPHERS]
        };
        let mut with_cached = |at| {
            let known = place(at).load();
            Some(decrypt(
                known.as_ref().filter(|known| known.salt == salt && known.serves(key_id, usage))?,
            ))
        };
        let genuine = with_cached(0).or_else(|| with_cached(2)).unwrap_or_else(|| {
            let fresh = Derived::new(key_id, secret, salt, usage);
            let genuine = decrypt(&fresh);
            if genuine {
                place(if place(0).load().is_none() { 0 } else { 2 }).store(Some(fresh));
            }
            genuine
        });
        if !genuine {
            return Err(OpenError::Authentication);
        }
        if expires <= now {
            return Err(OpenError::Expired);
        }
        let plaintext = if compressed {
            format::inflate(body, purpose.max_len)?
        } else {
            let end = HEADER_LEN + body.len();
            bytes.truncate(end);
            bytes.drain(..HEADER_LEN);
            bytes
        };
        Ok(Opened { plaintext, key_id, expires, key_replaced: self.ring.is_replaced(key_id, now) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::HOUR;
    use crate::encoding::to_base64;

    const NOW: Timestamp = Timestamp::from_millis(1_000);

    fn fixture() -> (Keyed, Purpose) {
        (Keyed::new(KeyRing::generate(NOW).unwrap()), Purpose::new("p", HOUR).unwrap())
    }

    fn unnamed(purpose: &Purpose) -> Usage<'_> {
        Usage { app: &None, purpose }
    }

    fn seal(keyed: &Keyed, purpose: &Purpose) -> String {
        let data = purpose.prepare(b"x").unwrap();
        keyed.seal(unnamed(purpose), &data, b"", NOW + HOUR, NOW, to_base64).unwrap()
    }

    #[test]
    fn a_salt_is_replaced_after_its_last_seal() {
        let (keyed, purpose) = fixture();
        let salt = || BlobHeader::parse(&seal(&keyed, &purpose)).unwrap().salt;
        let first = salt();
        keyed.sealing.load()[0].seals.store(SEALS_PER_SALT - 1, Ordering::Relaxed);
        assert_eq!(salt(), first);
        assert_ne!(salt(), first);
    }

    #[test]
    fn only_a_genuine_blob_fills_the_cache() {
        let (keyed, purpose) = fixture();
        let blob = seal(&keyed, &purpose);
        let cached = || keyed.opening.iter().filter(|slot| slot.load().is_some()).count();
        assert!(keyed.open(unnamed(&purpose), blob.as_bytes(), b"other", NOW).is_err());
        assert_eq!(cached(), 0);
        assert!(keyed.open(unnamed(&purpose), blob.as_bytes(), b"", NOW).is_ok());
        assert_eq!(cached(), 1);
    }
}
