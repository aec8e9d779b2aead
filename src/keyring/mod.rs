//! Keys, their life cycle, and the file that holds them.
//!
//! A service needs none of this directly: it gives a path or a string to a
//! [`Sealer`](crate::Sealer). These types are for tools that manage keys.

mod file;
mod json;
mod merge;
mod pasted;
mod revoked;
mod ring;
mod secret;
mod watch;

pub use file::KeyFile;
pub(crate) use revoked::{RevokedKeys, Vetted};
pub use ring::{KeyId, KeyInfo, KeyRing, KeyState};
pub use secret::Secret;
pub(crate) use watch::{FileNews, FileWatch};
