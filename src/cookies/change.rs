//! A change to the browser's cookies. Its size is known at once, and it is sealed with the response.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use super::budget::Cost;
use super::chunks::{Footprint, RESPONSE_FRAMING};
use super::request::Incoming;
use super::spec::{Address, CookieSpec};
use crate::encoding::to_base64;
use crate::seal::{OVERHEAD, Prepared, blob_len};
use crate::{Result, Timestamp};

/// The plaintext of a blob.
pub(crate) type Payload = Arc<Vec<u8>>;

/// A plaintext that has been checked, and compressed if its store wants that.
#[derive(Clone)]
pub(crate) struct Body {
    bytes: Payload,
    compressed: bool,
}

/// Sets or removes all the cookies of one blob.
#[derive(Clone)]
pub(crate) struct Change {
    pub(crate) address: Address,
    pub(crate) cost: Cost,
    sent: Footprint,
    value: Value,
}

#[derive(Clone)]
enum Value {
    Removed,
    Sealed { body: Body, binding: Option<Arc<str>>, expires: Timestamp },
    Plain { character: u8, max_age: Option<u64> },
}

impl Body {
    pub(crate) fn new(spec: &CookieSpec, plaintext: impl Into<Payload>) -> Result<Self> {
        let plaintext = plaintext.into();
        let Prepared { body, compressed } = spec.purpose.prepare(&plaintext)?;
        let bytes = match body {
            Cow::Owned(shorter) => Arc::new(shorter),
            Cow::Borrowed(_) => plaintext,
        };
        Ok(Self { bytes, compressed })
    }

    /// The length of its blob before base64.
    pub(crate) fn sealed_len(&self) -> usize {
        OVERHEAD + self.bytes.len()
    }

    /// The blob as text, for a place other than cookies.
    pub(crate) fn to_blob(
        &self,
        spec: &CookieSpec,
        binding: &[u8],
        expires: Timestamp,
        now: Timestamp,
    ) -> Result<String> {
        self.report_size();
        self.seal(spec, binding, expires, now, to_base64)
    }

    fn report_size(&self) {
        metrics::histogram!("sealstore_blob_bytes").record(blob_len(self.bytes.len()) as f64);
    }

    fn seal<T>(
        &self,
        spec: &CookieSpec,
        binding: &[u8],
        expires: Timestamp,
        now: Timestamp,
        encode: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        let prepared = Prepared { body: Cow::Borrowed(&self.bytes), compressed: self.compressed };
        spec.sealer.seal_at(&spec.purpose, &prepared, binding, expires, now, encode)
    }
}

impl Change {
    /// Call it once the change has been accepted.
    pub(crate) fn report_size(&self) {
        if let Value::Sealed { body, .. } = &self.value {
            body.report_size();
        }
    }

    pub(crate) fn set(
        request: &Incoming,
        address: Address,
        body: Body,
        expires: Timestamp,
        now: Timestamp,
    ) -> Self {
        let sent = address.name().footprint(request);
        let max_age = address.spec.max_age(expires.since(now));
        let cost = address.cost(body.sealed_len(), max_age, sent);
        Self { address, cost, sent, value: Value::Sealed { body, binding: None, expires } }
    }

    /// Sets a cookie of one character, which is not sealed.
    pub(crate) fn plain(address: Address, character: u8, lifetime: Duration) -> Self {
        let max_age = address.spec.max_age(lifetime);
        let line = address.name_len() + "=0".len() + address.attributes_len(max_age);
        let cost = Cost { response: line + RESPONSE_FRAMING, ..Cost::default() };
        Self {
            address,
            cost,
            sent: Footprint::default(),
            value: Value::Plain { character, max_age },
        }
    }

    /// Removes the cookies that the request brought.
    pub(crate) fn remove(request: &Incoming, address: Address) -> Self {
        let sent = address.name().footprint(request);
        Self::removal(address, sent)
    }

    /// Also removes a cookie that the browser may hold without having sent it.
    pub(crate) fn remove_unseen(request: &Incoming, address: Address) -> Self {
        let sent = address.name().footprint(request).or_withheld();
        Self::removal(address, sent)
    }

    fn removal(address: Address, sent: Footprint) -> Self {
        Self { cost: address.cost(0, None, sent), address, sent, value: Value::Removed }
    }

    /// Makes its blob open only for the same binding.
    pub(crate) fn bound_to(mut self, id: &Arc<str>) -> Self {
        if let Value::Sealed { binding, .. } = &mut self.value {
            *binding = Some(id.clone());
        }
        self
    }

    /// Leaves the removal of earlier chunks out of its cost. Only a raised budget has chunks, and a
    /// session that has filled one must still be able to leave the earlier format.
    pub(crate) fn with_free_removals(mut self) -> Self {
        let later_chunks = self.address.cost(0, None, self.sent.after_first()).response;
        self.cost.response = self.cost.response.saturating_sub(later_chunks);
        self
    }

    pub(crate) fn is_removal(&self) -> bool {
        matches!(self.value, Value::Removed)
    }

    /// What the blob itself takes of a response, without the removal of earlier chunks.
    pub(crate) fn own_bytes(&self, now: Timestamp) -> usize {
        let Value::Sealed { body, expires, .. } = &self.value else { return 0 };
        self.address.own_bytes(body.sealed_len(), expires.since(now))
    }

    /// Whether one of `others` is for the same cookies.
    pub(crate) fn is_among(&self, others: &[Self]) -> bool {
        others.iter().any(|other| other.address.is(&self.address))
    }

    /// Adds the removals that its cost leaves out, as far as `room` allows.
    pub(super) fn remove_strays(&self, room: &mut usize, lines: &mut Vec<Vec<u8>>) {
        let sealed = match &self.value {
            Value::Sealed { body, .. } => body.sealed_len(),
            Value::Removed | Value::Plain { .. } => 0,
        };
        self.address.remove_strays(sealed, self.sent, room, lines);
    }

    /// Adds its `Set-Cookie` values to `lines`.
    pub(crate) fn write(&self, now: Timestamp, lines: &mut Vec<Vec<u8>>) -> Result<()> {
        let spec = &self.address.spec;
        match &self.value {
            Value::Removed => self.address.write(&[], None, self.sent, lines),
            Value::Plain { character, max_age } => {
                let text = char::from(*character).to_string();
                lines.push(self.address.line("", &text, &[], *max_age));
            }
            Value::Sealed { body, binding, expires } => {
                let binding = binding.as_deref().unwrap_or_default().as_bytes();
                let max_age = spec.max_age(expires.since(now));
                let write = |sealed: &[u8]| self.address.write(sealed, max_age, self.sent, lines);
                body.seal(spec, binding, *expires, now, write)?;
            }
        }
        Ok(())
    }
}
