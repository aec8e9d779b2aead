//! A release and today's library, as processes that serve the same browsers.
//!
//! `scripts/check-release` builds both and runs this. Nothing here knows the name or the form of a
//! cookie, so either may change as long as browsers notice nothing.

#[allow(dead_code, unused_imports, unused_macros)]
#[path = "../suite/support/mod.rs"]
mod support;

/// A program of its own, which the script builds. It is named here for Clippy and rustfmt.
#[allow(dead_code)]
mod probe;

mod browser;
mod examples;
mod fleet;
mod keys;
mod nodes;
mod revocation;
mod rolling;
mod sessions;
mod stores;
