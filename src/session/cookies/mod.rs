//! The cookies of the `session` store. `docs/format.md` specifies them.
//!
//! A slow response overwrites any cookie that it names. So who is signed in, the data and the last
//! activity have a cookie each, and a response sets only those that its request changed. Data and
//! activity have names that each sign-in changes, so a late response cannot touch a later session.

// Pure.
pub(crate) mod device;
mod format;
pub(super) mod held;
pub mod inspect;
pub(super) mod legacy;
mod names;
mod outcome;
pub(super) mod plan;
mod revision;
mod survey;
mod tags;

// The shell around them.
mod home;
mod records;
mod replacing;
mod writing;

#[cfg(fuzzing)]
pub(crate) mod fuzzing;
#[cfg(test)]
mod promises;

pub(crate) use home::CookieHome;
pub(super) use names::Extras;
pub(crate) use names::{Names, label};
pub(super) use replacing::PreparedCookies;
pub(super) use survey::Survey;
