//! The adapter for axum.

mod extract;
mod guard;
mod local;
mod settings;

pub use guard::GuardService;
pub use local::{LoadLayer, LoadService, LocalStorage};
