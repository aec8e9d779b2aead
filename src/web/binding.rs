//! Binding sessions to a value of the request, which only an adapter's extractors can see.

use super::builder::ClientLayerBuilder;
use super::config::Binder;

impl ClientLayerBuilder {
    /// Binds each session that the extractor gives to a value of the request, such as the client's
    /// address. A request for which `binding` gives `None` is refused. Under actix-web, the
    /// request's extensions hold only the peer's `SocketAddr`.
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
