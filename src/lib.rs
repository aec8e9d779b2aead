//! Per-browser state kept in the browser, sealed under rotating keys, so that any node can serve
//! any request. State that spans clients stays in a server-side store. One trait,
//! [`StorageService`], covers both.
//!
//! **The promise.** A browser cannot read, forge or alter what is sealed, move it to another
//! purpose, or use it past its expiry. It can discard it, or bring back an older copy: the
//! revocation list and the replay cache in [`state`] are the remedies. An outage is always an
//! error, never an empty answer.
//!
//! | To do this | Start at |
//! |---|---|
//! | Sign users in | [`Sessions`], [`Session`], [`Guard`] |
//! | Keep anything else in the browser | [`ClientLayer`] |
//! | Keep records on a server | [`backend::connect`] |
//! | Accept an id or a ticket only once | [`state::ReplayCache`], [`state::Tickets`] |
//! | Seal a token of your own | [`Sealer`] |
//! | Run many nodes with no key file | [`cluster`] |
//! | Share a ring, host or store with other applications | [`Sealer::for_app`] |
//! | Test your handlers | [`testing::TestBrowser`] |
//!
//! The names that most applications need are also at the root, as in `sealstore::Session`.
//!
//! It does not authenticate users, speak SAML or OpenID Connect, or replicate a store.

#![warn(missing_docs, unreachable_pub, missing_debug_implementations)]
#![cfg_attr(docsrs, feature(doc_cfg))]

pub mod backend;
pub mod cluster;
pub mod keyring;
pub mod seal;
pub mod state;
pub mod storage;
pub mod testing;
pub mod web;

mod app;
mod background;
mod clock;
mod cookies;
mod encoding;
mod error;
mod session;
mod task;
mod telemetry;

#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzzing;

#[doc(hidden)]
pub use session::{cookies::inspect, operator};

#[doc(no_inline)]
pub use backend::{ClientStore, ConnectOptions, MemoryStore};
#[doc(no_inline)]
pub use state::{Device, Field, Reason, Revocations, Session, Sessions, SignIn, WhenFull};
#[doc(no_inline)]
pub use web::{
    Browser, ClientLayer, Guard, PassiveSession, PeekedSession, Refusal, ReturnTo, SameSite,
    SignedIn, StoreConfig,
};

pub use clock::{Clock, ManualClock, Timestamp};
pub use error::{Error, OpenError, Result};
pub use seal::Sealer;
pub use storage::{ServerStorage, StorageExt, StorageService};

#[cfg(all(doctest, feature = "axum"))]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(all(doctest, feature = "axum", feature = "tower-sessions"))]
#[doc = concat!(include_str!("../docs/guide.md"), include_str!("../docs/guards.md"), include_str!("../docs/sessions.md"), include_str!("../docs/state.md"), include_str!("../docs/cluster.md"), include_str!("../docs/migrating.md"))]
struct Manual;

#[cfg(all(doctest, feature = "device-binding"))]
#[doc = include_str!("../docs/device-binding.md")]
struct DeviceBinding;

#[cfg(all(doctest, feature = "actix-web"))]
#[doc = include_str!("../docs/actix-web.md")]
struct ActixWeb;
