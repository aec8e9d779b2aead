//! The cookies of the `session` store. `docs/format.md` specifies them.
//!
//! Any response may land late, so each part of a session has a cookie of its own. Only signing in
//! and out write the identity. Data and activity have names that each sign-in changes, so a late
//! response writes only the cookies of its own session, and a later request removes those.

mod closing;
pub(super) mod device;
mod forms;
mod front;
mod home;
mod inventory;
mod kinds;
mod place;
mod revision;
mod specs;
mod tags;

#[cfg(fuzzing)]
pub(crate) use forms::fuzz_forms;
pub(super) use front::Front;
pub(super) use home::SessionCookies;
pub(super) use specs::SessionSpecs;
