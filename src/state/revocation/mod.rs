//! What has been revoked: a log in the store, and each node's copy of it.
//!
//! A node remembers where in the log it last saw each entry. Whatever is live and no longer there,
//! it writes back. That one rule mends a wiped, restored or unreadable log.

mod copy;
mod entry;
mod list;
mod log;
mod reader;
mod table;
mod upkeep;
mod writer;

pub(crate) use entry::Target;
pub(crate) use list::Verdict;
pub use list::{Revocations, RevocationsBuilder};
