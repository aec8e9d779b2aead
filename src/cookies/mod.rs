//! Sealed bytes in cookies. Nothing here knows what the bytes mean.
//!
//! A [`Reader`] opens the blobs that a request brought. A [`Change`] sets or removes one blob, and
//! waits in the request's [`Jar`], which keeps the response within its [`Budget`].

pub(crate) mod budget;
mod change;
mod chunks;
mod fetch;
mod jar;
mod ledger;
pub(crate) mod metadata;
mod overflow;
mod pointer;
mod read;
pub(crate) mod request;
mod spec;
mod spilled;

pub(crate) use budget::{Budget, Reason};
pub(crate) use change::{Body, Change, Payload};
pub(crate) use chunks::{RESPONSE_FRAMING, chunk_name, join_chunks};
pub(crate) use jar::{Dependence, Jar, Outgoing, RECENT, Reservation};
pub(crate) use ledger::{Demand, Layout};
pub(crate) use overflow::Overflow;
pub(crate) use pointer::Pointer;
#[cfg(test)]
pub(crate) use read::Fetched;
pub use read::LoadStatus;
pub(crate) use read::{Arrival, Blob, Rank, Reader, Stop};
pub(crate) use request::Incoming;
pub(crate) use spec::{Address, CookieSpec, Name, PREFIXES, SESSION_STORE, Scope, is_domain};
