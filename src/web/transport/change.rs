//! A change to the browser's cookies. Its size is known at once, and it is sealed with the response.

use std::borrow::Cow;
use std::sync::Arc;

use super::chunks::Held;
use super::spec::{Address, CookieSpec};
use crate::backend::client::Payload;
use crate::encoding::to_base64;
use crate::seal::{OVERHEAD, Prepared, blob_len};
use crate::web::budget::Cost;
use crate::{Result, Timestamp};

/// A plaintext that has been checked, and compressed if its store wants that.
#[derive(Clone)]
pub(in crate::web) struct Body {
    bytes: Payload,
    compressed: bool,
}

impl Body {
    pub(in crate::web) fn new(spec: &CookieSpec, plaintext: Payload) -> Result<Self> {
        let Prepared { body, compressed } = spec.purpose.prepare(&plaintext)?;
        let bytes = match body {
            Cow::Owned(shorter) => Arc::new(shorter),
            Cow::Borrowed(_) => plaintext,
        };
        Ok(Self { bytes, compressed })
    }

    /// The blob as text, for a place other than cookies.
    pub(super) fn to_blob(
        &self,
        spec: &CookieSpec,
        binding: &[u8],
        expires: Timestamp,
        now: Timestamp,
    ) -> Result<String> {
        self.report_size();
        spec.sealer.seal_at(&spec.purpose, &self.prepared(), binding, expires, now, to_base64)
    }

    fn prepared(&self) -> Prepared<'_> {
        Prepared { body: Cow::Borrowed(&self.bytes), compressed: self.compressed }
    }

    fn report_size(&self) {
        metrics::histogram!("sealstore_blob_bytes").record(blob_len(self.bytes.len()) as f64);
    }
}

#[derive(Clone)]
pub(in crate::web) struct Change {
    pub(in crate::web) address: Address,
    pub(in crate::web) cost: Cost,
    held: Held,
    /// `None` for a removal.
    blob: Option<Blob>,
}

#[derive(Clone)]
struct Blob {
    body: Body,
    binding: Option<Arc<str>>,
    expires: Timestamp,
}

impl Change {
    pub(super) fn set(
        address: Address,
        held: Held,
        body: Body,
        binding: Option<Arc<str>>,
        expires: Timestamp,
        now: Timestamp,
    ) -> Self {
        let max_age = address.spec.max_age(expires.since(now));
        let cost = cost(&address, OVERHEAD + body.bytes.len(), max_age, held);
        Self { address, cost, held, blob: Some(Blob { body, binding, expires }) }
    }

    pub(super) fn remove(address: Address, held: Held) -> Self {
        Self { cost: cost(&address, 0, None, held), address, held, blob: None }
    }

    /// Leaves the removal of earlier chunks out of its cost. Only a raised budget has chunks, and a
    /// session that has filled one must still be able to leave the earlier format.
    pub(in crate::web) fn with_free_removals(mut self) -> Self {
        let later_chunks = self.address.size(0, None, self.held.after_first()).0;
        self.cost.response = self.cost.response.saturating_sub(later_chunks);
        self
    }

    pub(in crate::web) fn is_removal(&self) -> bool {
        self.blob.is_none()
    }

    pub(in crate::web) fn chunk_count(&self) -> usize {
        self.blob
            .as_ref()
            .map_or(0, |blob| self.address.chunk_count(OVERHEAD + blob.body.bytes.len()))
    }

    /// What the blob itself takes of a response, without the removal of earlier chunks.
    pub(in crate::web) fn own_bytes(&self, now: Timestamp) -> usize {
        let Some(Blob { body, expires, .. }) = &self.blob else { return 0 };
        let max_age = self.address.spec.max_age(expires.since(now));
        self.address.size(OVERHEAD + body.bytes.len(), max_age, Held::default()).0
    }

    pub(super) fn report_size(&self) {
        if let Some(blob) = &self.blob {
            blob.body.report_size();
        }
    }

    /// Adds its `Set-Cookie` values to `lines`.
    pub(super) fn write(&self, lines: &mut Vec<Vec<u8>>) -> Result<()> {
        let Some(Blob { body, binding, expires }) = &self.blob else {
            self.address.write(&[], None, self.held, lines);
            return Ok(());
        };
        let (spec, binding) = (&self.address.spec, binding.as_deref().unwrap_or_default());
        let now = spec.sealer.now();
        let write = |sealed: &[u8]| {
            self.address.write(sealed, spec.max_age(expires.since(now)), self.held, lines);
        };
        spec.sealer.seal_at(
            &spec.purpose,
            &body.prepared(),
            binding.as_bytes(),
            *expires,
            now,
            write,
        )
    }
}

fn cost(address: &Address, sealed: usize, max_age: Option<u64>, held: Held) -> Cost {
    let (response, after) = address.size(sealed, max_age, held);
    Cost { response, before: held.bytes, after }
}
