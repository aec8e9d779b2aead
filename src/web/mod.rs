//! Carrying sealed state over HTTP: the tower layer, its extractors and its transports.
//!
//! [`ClientLayer`] works with any tower service, and [`ClientLayer::open`] with any framework
//! that can hand over its headers. The `axum` and `actix-web` features add the extractors.

// Only the axum adapter can reach local storage.
#![cfg_attr(not(feature = "axum"), allow(dead_code, unused_imports))]

#[cfg(feature = "actix-web")]
mod actix;
#[cfg(feature = "axum")]
mod axum;
#[cfg(any(feature = "axum", feature = "actix-web"))]
mod binding;
mod browser;
mod builder;
mod caching;
mod config;
#[cfg(feature = "device-binding")]
mod device;
#[cfg(not(feature = "device-binding"))]
#[path = "no_device.rs"]
mod device;
mod errors;
mod fitting;
mod guard;
mod health;
mod layer;
mod level;
mod opened;
mod outages;
mod refusal;
mod return_to;
mod saving;
mod scope;
mod sign_in_page;
#[cfg(feature = "tower-sessions")]
mod tower_sessions;
mod views;
mod ways;

#[cfg(feature = "axum")]
pub use self::axum::{GuardService, LoadLayer, LoadService, LocalStorage};
pub use crate::cookies::request::SameSite;
#[cfg(feature = "actix-web")]
pub use actix::ActixMiddleware;
pub use browser::Browser;
pub use builder::ClientLayerBuilder;
pub use config::StoreConfig;
#[cfg(all(fuzzing, feature = "device-binding"))]
pub(crate) use device::fuzz_proof;
pub use guard::Guard;
pub use layer::{ClientLayer, ClientService, ResponseFuture};
pub use refusal::Refusal;
pub use return_to::ReturnTo;
#[cfg(feature = "tower-sessions")]
pub use tower_sessions::TowerSessionStore;
pub use views::{PassiveSession, PeekedSession, SignedIn};
