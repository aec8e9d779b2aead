//! Tests through the public API. They share one binary, since linking is what takes the time.
//!
//! Those that need a server or a browser are ignored unless `scripts/test` runs them.

// Some of it serves only the tests that need every feature.
#[cfg_attr(
    not(all(
        feature = "sqlite",
        feature = "postgres",
        feature = "mysql",
        feature = "memcache",
        feature = "redis",
        feature = "conformance"
    )),
    allow(dead_code)
)]
mod support;

mod accounts;
mod apps;
mod architecture;
#[cfg(feature = "tower-sessions")]
mod axum_login;
mod cluster;
#[cfg(feature = "conformance")]
mod conformance;
mod cookies;
#[cfg(feature = "device-binding")]
mod device;
mod errors;
#[cfg(unix)]
mod forks;
mod format;
#[cfg(feature = "actix-web")]
mod frameworks;
mod keys;
mod kv;
mod layer;
mod local;
mod memory;
mod metrics;
mod model;
mod overflow;
mod promises;
mod seal;
#[cfg(all(
    feature = "sqlite",
    feature = "postgres",
    feature = "mysql",
    feature = "memcache",
    feature = "redis",
    feature = "conformance"
))]
mod servers;
mod sessions;
mod sso;
mod state;
mod values;
mod weather;
