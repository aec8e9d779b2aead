//! Sessions. `docs/architecture.md` follows a request through these files.
//!
//! Three pure functions make every decision. [`cookies::held::decode`] says what the browser holds,
//! [`judge::judge`] whether that is valid, and [`cookies::plan::plan`] which cookies the response
//! sets. The rest is the shell around them, which fetches what they ask for.

// What an application sees.
mod account;
mod events;
mod field;
mod handle;
mod info;
mod reason;
mod sessions;
mod sign_in;

// Values and decisions, with no waiting, lock or clock. So is most of `cookies`.
mod data;
mod json;
mod judge;
mod loading;
mod model;
mod notes;
mod policy;

// The shell.
mod backing;
pub(crate) mod cookies;
mod current;
mod device_list;
mod finding;
mod hand_over;
mod home;
mod inheriting;
mod lists;
mod moves;
pub mod operator;
mod pending;
mod progress;
mod proof;
mod record_home;
mod replacement;
mod replacing;
mod server;
mod settings;
mod signing;
mod tie;
mod tries;
mod turn;
mod two_steps;
mod using;
mod watch;
mod withdrawal;

pub(crate) use current::Current;
pub use events::{Cause, EventKind, SessionEvent};
pub use field::Field;
pub use handle::Session;
pub(crate) use home::Home;
pub use info::{Authentication, Device, ServiceSession, SessionData, SessionInfo};
pub use policy::WhenFull;
pub(crate) use progress::Ending;
#[cfg(feature = "device-binding")]
pub(crate) use proof::Holding;
pub use reason::Reason;
pub(crate) use record_home::RecordHome;
pub use sessions::Sessions;
pub(crate) use settings::Settings;
pub use sign_in::SignIn;
pub(crate) use tie::TiedTo;
pub(crate) use turn::Renewal;
