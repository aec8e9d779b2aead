//! What opening a blob gives.

use std::fmt;

use crate::Timestamp;
use crate::keyring::KeyId;

/// A blob that has opened.
#[non_exhaustive]
pub struct Opened {
    /// What was sealed.
    pub plaintext: Vec<u8>,
    /// The key that sealed it.
    pub key_id: KeyId,
    /// When it stops opening.
    pub expires: Timestamp,
    /// Whether its key has been replaced, so that it is worth sealing again.
    pub key_replaced: bool,
}

impl fmt::Debug for Opened {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Opened")
            .field("key_id", &self.key_id)
            .field("expires", &self.expires)
            .finish_non_exhaustive()
    }
}
