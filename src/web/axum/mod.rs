//! The adapter for axum.

mod errors;
mod extract;
mod local;
mod settings;

pub use local::{LoadLayer, LoadService, LocalStorage};
