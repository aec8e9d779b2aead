//! A user's sessions, in one record. Its version decides races between nodes.
//!
//! The record only says which sessions there may be. Whether one is alive is judged as for a
//! request, so an entry that is left over does no harm.

mod admitting;
mod list;
mod page;
mod pruning;
mod queues;

pub(super) use list::DeviceList;
pub(super) use queues::{Admissions, Listing};
