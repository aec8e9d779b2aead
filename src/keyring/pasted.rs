//! Text as people paste it into files and variables.

use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use super::Secret;
use crate::{Error, Result};

const MAX_SECRETS_BYTES: usize = 4096;

/// What editors, shells and `.env` files leave around a value.
fn is_wrapping(character: char) -> bool {
    character.is_whitespace() || "\u{feff}\"'`“”‘’".contains(character)
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|it| is_wrapping(it) || it == ',').filter(|word| !word.is_empty())
}

impl Secret {
    /// The secrets in a variable or a file of up to 4 KiB, such as a shared ring's root secrets.
    ///
    /// Commas, spaces or lines separate them. Quotes, a byte-order mark and UTF-16 are accepted.
    /// Text with no secret in it is an error, since it is most likely a variable that was not filled.
    ///
    /// ```
    /// # let (new, old) = ("A".repeat(43), "Q".repeat(43));
    /// let secrets = sealstore::keyring::Secret::list(format!("\"{new}, {old}\"\r\n"))?;
    /// assert_eq!(secrets.len(), 2);
    /// # Ok::<(), sealstore::Error>(())
    /// ```
    pub fn list(text: impl AsRef<[u8]>) -> Result<Vec<Self>> {
        let refuse =
            |why: &str| Error::Config(format!("{why}; `openssl rand -base64 32` makes a secret"));
        if text.as_ref().len() > MAX_SECRETS_BYTES {
            return Err(refuse("the list of secrets is over 4 KiB"));
        }
        let text = decode(text.as_ref()).ok_or_else(|| refuse("the secrets are not text"))?;
        let parse = |(word, number): (&str, usize)| {
            word.parse().map_err(|_| refuse(&format!("secret {number} is not 32 bytes in base64")))
        };
        let secrets = words(&text).zip(1..).map(parse).collect::<Result<Vec<_>>>()?;
        if secrets.is_empty() { Err(refuse("the list of secrets is empty")) } else { Ok(secrets) }
    }
}

/// What it reads starts with an ASCII character, so a zero byte there tells UTF-16 without a mark.
pub(super) fn decode(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => return str::from_utf8(bytes).ok().map(|text| Zeroizing::new(text.to_owned())),
    };
    let (pairs, []) = bytes.as_chunks() else { return None };
    let units = Zeroizing::new(pairs.iter().copied().map(unit).collect::<Vec<u16>>());
    String::from_utf16(&units).ok().map(Zeroizing::new)
}

/// `path` without what was pasted around it, unless a file really has that name.
pub(super) fn unwrapped(path: PathBuf) -> PathBuf {
    match path.to_str().map(|text| Path::new(text.trim_matches(is_wrapping))) {
        Some(bare) if bare != path && path.symlink_metadata().is_err() => bare.into(),
        _ => path,
    }
}

/// What was given in place of a path, if it must not be printed.
pub(super) fn mistaken_for(path: &Path) -> Option<&'static str> {
    let text = path.to_string_lossy();
    let is_random = |word: &str| {
        let has = |class: fn(&u8) -> bool| word.as_bytes().iter().any(class);
        let is_base64 = word.bytes().all(|it| it.is_ascii_alphanumeric() || b"+/=-_".contains(&it));
        let is_mixed =
            has(u8::is_ascii_uppercase) && has(u8::is_ascii_lowercase) && has(u8::is_ascii_digit);
        let is_hex = word.bytes().all(|it| it.is_ascii_hexdigit());
        word.parse::<Secret>().is_ok() || (word.len() >= 32 && is_base64 && (is_mixed || is_hex))
    };
    let lower = text.to_lowercase();
    let has_password = text.split_once(':').is_some_and(|(_, rest)| rest.contains('@'))
        || ["://", "password=", "pwd="].iter().any(|sign| lower.contains(sign));
    let what = match () {
        () if lower.contains("secret") && text.contains('{') => "a ring's text",
        () if has_password => "a store's URL",
        () if words(&text).any(is_random) => "a secret, or a ring in base64",
        () => return None,
    };
    // A secret may begin with a slash, but hardly with two directories that exist.
    let is_directory = |it: &Path| it.components().count() > 2 && it.is_dir();
    let is_real = path.symlink_metadata().is_ok()
        || path.ancestors().any(is_directory)
        || path.parent().is_some_and(|it| it.as_os_str().len() > 3 && it.is_dir());
    (!is_real).then_some(what)
}
