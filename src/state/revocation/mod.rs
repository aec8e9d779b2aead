//! What has been revoked: a log in the store, and each node's copy of it.
//!
//! A node remembers where in the log it last saw each entry. Whatever is live and no longer there,
//! it writes back. That one rule mends a wiped, restored or unreadable log.

mod builder;
mod copy;
mod entry;
mod list;
mod log;
mod proviso;
mod reader;
mod rewind;
mod table;
mod tasks;
mod upkeep;
mod writer;

pub use builder::RevocationsBuilder;
pub(crate) use entry::Target;
pub use list::Revocations;
pub(crate) use list::Verdict;
pub(crate) use log::raw_head;
