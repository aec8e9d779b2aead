//! The ring as text. `docs/format.md` specifies it.

use std::collections::HashSet;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::pasted::decode;
use super::ring::{Key, KeyRing, MAX_KEYS, Material};
use crate::{Error, Result, Timestamp};

const FORMAT: u32 = 1;
/// The years 2001 to 2286 in seconds, which as milliseconds would fall in early 1970.
const SECONDS: std::ops::Range<u64> = 1_000_000_000..10_000_000_000;
/// Room for the most keys, in UTF-16.
pub(super) const MAX_BYTES: usize = 8 << 20;

#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    format: u32,
    generation: u64,
    keys: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    id: String,
    created: u64,
    activates: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    revoked: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<Zeroizing<String>>,
}

impl KeyRing {
    /// Reads a ring from the bytes of a file: UTF-8 or UTF-16, with or without a byte-order mark.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        parse(bytes).map_err(|why| Error::KeyRing(format!("not a usable key ring: {why}")))
    }

    /// The text of the ring's file, **secrets included**, for a secret manager.
    pub fn export_with_secrets(&self) -> String {
        let entry = |key: &Key| {
            let (revoked, secret) = match &key.material {
                Material::Usable(secret) => (None, Some(secret.to_base64())),
                Material::Revoked(at) => (Some(at.as_millis()), None),
            };
            let [created, activates] = [key.created, key.activates].map(Timestamp::as_millis);
            Entry { id: key.id.to_string(), created, activates, revoked, secret }
        };
        let keys: Vec<Entry> = self.keys.iter().map(entry).collect();
        // Sized ahead, since growing would leave copies of the secrets behind.
        let mut text = Vec::with_capacity(128 + 256 * keys.len());
        let document = Document { format: FORMAT, generation: self.generation, keys };
        serde_json::to_writer_pretty(&mut text, &document).expect("numbers and strings serialize");
        text.push(b'\n');
        String::from_utf8(text).expect("JSON is UTF-8")
    }
}

impl FromStr for KeyRing {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::from_bytes(text.as_bytes())
    }
}

fn parse(bytes: &[u8]) -> Result<KeyRing, String> {
    if bytes.len() > MAX_BYTES {
        return Err(format!("it is larger than {MAX_BYTES} bytes"));
    }
    let text = decode(bytes).ok_or("it is neither UTF-8 nor UTF-16")?;
    let text = text.trim_start_matches('\u{feff}').trim_end();
    if text.is_empty() {
        return Err("it is empty".into());
    }
    let Versioned { format } = serde_json::from_str(text).map_err(describe)?;
    if format != FORMAT {
        return Err(format!("it has format {format}, and this release reads {FORMAT}; upgrade"));
    }
    let document: Document = serde_json::from_str(text).map_err(describe)?;
    if document.keys.len() > MAX_KEYS {
        return Err(format!("it has more than {MAX_KEYS} keys"));
    }
    let mut seen = HashSet::new();
    let mut keys = Vec::new();
    for (entry, number) in document.keys.into_iter().zip(1..) {
        let id = entry.id.parse().map_err(|_| format!("key {number} has a malformed id"))?;
        if !seen.insert(id) {
            return Err(format!("key {id} is listed twice"));
        }
        let times = [Some(entry.created), Some(entry.activates), entry.revoked];
        if times.into_iter().flatten().any(|at| SECONDS.contains(&at)) {
            return Err(format!("key {id} has a time in seconds, where milliseconds belong"));
        }
        if times.into_iter().max() > Some(Some(Timestamp::MAX.as_millis())) {
            return Err(format!(
                "key {id} has a time in microseconds or nanoseconds, where milliseconds belong"
            ));
        }
        let material = match (entry.revoked, entry.secret) {
            (Some(at), _) => Material::Revoked(Timestamp::from_millis(at)),
            (None, secret) => Material::Usable(
                secret
                    .and_then(|secret| secret.parse().ok())
                    .ok_or_else(|| format!("the secret of key {id} is not 32 bytes in base64"))?,
            ),
        };
        let [created, activates] = [entry.created, entry.activates].map(Timestamp::from_millis);
        keys.push(Key { id, created, activates, material, replaced: None });
    }
    if !keys.iter().any(|key| matches!(key.material, Material::Usable(_))) {
        return Err("it has no usable key".into());
    }
    Ok(KeyRing::of(document.generation, keys))
}

/// serde's own message could quote a secret.
fn describe(error: serde_json::Error) -> String {
    let what = match error.classify() {
        serde_json::error::Category::Eof => "it is cut short",
        serde_json::error::Category::Data => "a field is missing, unknown or of the wrong type",
        _ => "it is not JSON",
    };
    format!("{what} (line {}, column {})", error.line(), error.column())
}
