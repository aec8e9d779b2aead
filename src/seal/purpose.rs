use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use super::format::deflate;
use crate::{Error, Result};

const MAX_LABEL: usize = 255;
pub(crate) const MAX_PLAINTEXT: usize = 16 << 20;

/// What a blob is for. A blob opens only under the label with which it was sealed.
#[derive(Clone, Debug)]
pub struct Purpose {
    pub(super) label: Arc<str>,
    pub(crate) max_lifetime: Duration,
    pub(super) max_len: usize,
    compress: bool,
}

impl Purpose {
    /// A purpose whose blobs last `max_lifetime` at most. `label` is 1 to 255 bytes.
    ///
    /// A key that was replaced longer ago than `max_lifetime` no longer opens this purpose, so
    /// keep it short. Labels that start with `cookie:` or `sealstore:` are the library's own.
    pub fn new(label: &str, max_lifetime: Duration) -> Result<Self> {
        if !(1..=MAX_LABEL).contains(&label.len()) {
            return Err(Error::Config(format!("a purpose's label must be 1 to {MAX_LABEL} bytes")));
        }
        if max_lifetime < Duration::from_millis(1) {
            return Err(Error::Config("a lifetime must be at least 1 ms".into()));
        }
        Ok(Self { label: label.into(), max_lifetime, max_len: MAX_PLAINTEXT, compress: false })
    }

    /// Compresses plaintexts. Length then leaks content, so leave this off where a secret and
    /// text that an attacker chooses share a blob.
    #[must_use]
    pub fn compress(self) -> Self {
        self.compress_if(true)
    }

    /// Another purpose with the same compression and limit.
    pub(crate) fn like(&self, label: &str, max_lifetime: Duration) -> Result<Self> {
        Ok(Self::new(label, max_lifetime)?.compress_if(self.compress).max_len(self.max_len))
    }

    pub(crate) fn compress_if(mut self, compress: bool) -> Self {
        self.compress = compress;
        self
    }

    /// Lowers the limit on a plaintext, and so on inflation, from 16 MiB.
    #[must_use]
    pub fn max_len(mut self, bytes: usize) -> Self {
        self.max_len = bytes.min(MAX_PLAINTEXT);
        self
    }

    #[cfg(feature = "axum")]
    pub(crate) fn compresses(&self) -> bool {
        self.compress
    }

    /// Checks a plaintext, and compresses it if that is wanted and helps.
    pub(crate) fn prepare<'a>(&self, plaintext: &'a [u8]) -> Result<Prepared<'a>> {
        Error::check_size("the data to seal", plaintext.len(), self.max_len)?;
        Ok(match self.compress.then(|| deflate(plaintext)).flatten() {
            Some(body) => Prepared { body: body.into(), compressed: true },
            None => Prepared { body: plaintext.into(), compressed: false },
        })
    }
}

/// A plaintext as it will be encrypted, so that the size of its blob is known.
pub(crate) struct Prepared<'a> {
    pub(crate) body: Cow<'a, [u8]>,
    pub(crate) compressed: bool,
}
