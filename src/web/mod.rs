//! Carrying sealed state over HTTP: the tower layer, its extractors and its transports.
//!
//! [`ClientLayer`] works with any tower service, and [`ClientLayer::open`] with any framework
//! that can hand over its headers. The `axum` feature adds the extractors.

mod browser;
mod caching;
mod config;
mod cookies;
#[cfg(feature = "axum")]
mod errors;
mod exchange;
#[cfg(feature = "axum")]
mod extract;
mod layer;
#[cfg(feature = "axum")]
mod local;
mod overflow;
mod request;
#[cfg(feature = "tower-sessions")]
mod tower_sessions;

pub use browser::Browser;
pub use config::{ClientLayerBuilder, SameSite, StoreConfig};
pub use layer::{ClientLayer, ClientService, ResponseFuture};
#[cfg(feature = "axum")]
pub use local::{LoadLayer, LoadService, LocalStorage};
#[cfg(feature = "tower-sessions")]
pub use tower_sessions::TowerSessionStore;
