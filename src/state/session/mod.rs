//! Sessions.
//!
//! A session has three parts, which change at different times: who is signed in, the data, and
//! when the browser was last seen. A [`Home`] keeps them in the browser, and [`Current`] makes
//! every change to them during one request.

mod current;
mod data;
mod fields;
mod handle;
mod home;
mod info;
mod rules;
mod server;
mod sessions;
mod together;

pub(crate) use current::Current;
pub(crate) use fields::{Activity, CONTEXT, Contents, Fields};
pub use handle::Session;
pub(crate) use home::{Claim, Claims, Found, Held, Home, Which};
pub use info::{Authentication, ServiceSession, SessionData, SessionInfo};
pub(crate) use rules::Rules;
pub use sessions::Sessions;
pub(crate) use together::{Together, parse_record, record_key};
