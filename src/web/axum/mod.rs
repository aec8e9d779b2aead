//! The adapter for axum.

mod errors;
mod extract;
mod guard;
mod local;
mod settings;

pub use guard::GuardService;
pub use local::{LoadLayer, LoadService, LocalStorage};
