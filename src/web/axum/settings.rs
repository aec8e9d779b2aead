//! The settings that only this adapter can serve.

use crate::web::builder::ClientLayerBuilder;
use crate::web::config::{Binder, StoreConfig};

impl StoreConfig {
    /// Keeps the store, up to 1 MiB, in the browser's local storage, and falls back on cookies
    /// where that cannot be used. Serve it with [`LocalStorage`](crate::web::LocalStorage).
    pub fn local_storage(mut self) -> Self {
        self.local = true;
        self
    }
}

impl ClientLayerBuilder {
    /// Binds each session that the extractor gives to a value of the request, such as the client's
    /// address. A request for which `binding` gives `None` is refused.
    ///
    /// ```
    /// use std::net::SocketAddr;
    /// use axum::extract::ConnectInfo;
    ///
    /// # fn set_up(layer: sealstore::web::ClientLayerBuilder) {
    /// // Behind a proxy, read the header that your proxy sets instead.
    /// let layer = layer.bind_sessions(|request| {
    ///     Some(request.extensions.get::<ConnectInfo<SocketAddr>>()?.ip().to_string())
    /// });
    /// # }
    /// ```
    pub fn bind_sessions(
        mut self,
        binding: impl Fn(&http::request::Parts) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.binder = Some(Binder(Box::new(binding)));
        self
    }
}
