//! The setting that only this adapter can serve.

use crate::web::config::StoreConfig;

impl StoreConfig {
    /// Keeps the store, up to 1 MiB, in the browser's local storage, and falls back on cookies
    /// where that cannot be used. Serve it with [`LocalStorage`](crate::web::LocalStorage).
    pub fn local_storage(mut self) -> Self {
        self.local = true;
        self
    }
}
