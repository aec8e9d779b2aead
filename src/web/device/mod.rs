//! Device Bound Session Credentials: the two endpoints that a browser calls by itself.

mod endpoints;
mod proof;
mod service;

#[cfg(fuzzing)]
pub(crate) use proof::fuzz_proof;
pub(super) use service::{Answer, Answerable};
