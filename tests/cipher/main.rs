//! The suite's tests of sealing and of the stored formats.
//!
//! The suite runs with all features, and so with `aws-lc-rs`. `scripts/test` runs these again on
//! the default cipher.

#[allow(dead_code, unused_imports, unused_macros)]
#[path = "../suite/support/mod.rs"]
mod support;

#[path = "../suite/format/mod.rs"]
mod format;
#[path = "../suite/seal.rs"]
mod seal;
