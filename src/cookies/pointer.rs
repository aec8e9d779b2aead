//! What a cookie holds in place of a blob that has overflowed to a server.

pub(super) const ID_LEN: usize = 22;
const KIND: u8 = 2;

#[derive(Clone)]
pub(crate) struct Pointer {
    pub(super) id: String,
    /// The blob before. It stays until the browser has shown that it got this pointer.
    pub(super) previous: Option<String>,
}

impl Pointer {
    pub(crate) fn decode(plaintext: &[u8]) -> Option<Self> {
        let ids = str::from_utf8(plaintext.strip_prefix(&[KIND])?).ok()?;
        let (id, previous) = ids.split_at_checked(ID_LEN)?;
        Some(Self { id: id.into(), previous: (previous.len() == ID_LEN).then(|| previous.into()) })
    }

    pub(crate) fn is_its_kind(plaintext: &[u8]) -> bool {
        plaintext.first() == Some(&KIND)
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let previous = self.previous.as_deref().unwrap_or_default();
        [&[KIND], self.id.as_bytes(), previous.as_bytes()].concat()
    }
}
