//! Sessions.
//!
//! A session has three parts, which change at different times: who is signed in, the data, and
//! when the browser was last seen. A [`Home`] keeps them in the browser, and [`Current`] makes
//! every change to them during one request.

mod bound;
mod cache;
mod current;
mod data;
mod endings;
mod field;
mod fields;
mod handle;
mod home;
mod info;
mod notes;
#[cfg(feature = "device-binding")]
mod registering;
mod roster;
mod rules;
mod server;
mod sessions;
mod signing;
mod together;
mod watch;

pub(crate) use bound::origin;
pub(crate) use current::{Current, Look};
pub use field::Field;
pub(crate) use fields::{Activity, CONTEXT, Contents, Fields, Found};
pub use handle::Session;
#[cfg(feature = "device-binding")]
pub(crate) use home::Sight;
pub(crate) use home::{Claim, Claims, Held, Home, Which};
pub use info::{Authentication, Device, ServiceSession, SessionData, SessionInfo};
pub(crate) use rules::Rules;
pub use rules::WhenFull;
pub use sessions::Sessions;
pub use signing::SignIn;
pub(crate) use together::{Together, parse_record, record_key};
