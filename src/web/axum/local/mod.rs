//! Stores in HTML local storage. `docs/client-storage.md` describes the protocol.

mod foreign;
mod load;
mod page;
mod redirect;
mod save;
mod serve;
mod storage;
mod ticket;
mod token;
mod visit;
mod wire;

pub use load::{LoadLayer, LoadService};
pub use storage::LocalStorage;
