//! Sealing: authenticated encryption under the key ring, with a purpose and an expiry.

mod cipher;
mod development;
mod format;
mod keyed;
mod opened;
mod purpose;
mod sealer;
mod source;

pub use format::BlobHeader;
pub(crate) use format::{OVERHEAD, blob_len, body_len};
pub use opened::Opened;
pub(crate) use purpose::Prepared;
pub use purpose::Purpose;
pub(crate) use sealer::{EARLY_RELOAD_GAP, RELOAD_INTERVAL, WeakSealer};
pub use sealer::{Sealer, SealerBuilder};
pub(crate) use source::{Remote, Source, Standing, shut_out};

#[cfg(fuzzing)]
pub(crate) use format::inflate;
