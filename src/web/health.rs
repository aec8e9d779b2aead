//! Whether a node should get requests.

use super::layer::ClientLayer;
use crate::Result;
use crate::storage::probe;

impl ClientLayer {
    /// For a readiness probe: `Ok` if this node can serve requests. It asks the shared ring, the
    /// revocation list, and the server stores of sessions, device lists, consent and overflow.
    ///
    /// An outage does not fail the ring, which stays in use. A root secret that this node lacks fails
    /// it at once. If the list [fails open](crate::state::RevocationsBuilder::fail_open), an outage
    /// counts only if the sessions themselves are on a server.
    ///
    /// ```
    /// # #[cfg(feature = "axum")] fn routes(layer: sealstore::ClientLayer) -> axum::Router {
    /// let probe = layer.clone();
    /// axum::Router::new()
    ///     .route("/ready", axum::routing::get(async move || probe.health().await))
    ///     .layer(layer)
    /// # }
    /// ```
    #[doc(alias("ready", "readiness"))]
    pub async fn health(&self) -> Result<()> {
        let config = &self.0;
        config.sealer.health().await?;
        if let Some(sessions) = &config.sessions {
            sessions.health().await?;
            if sessions.fails_open() {
                return Ok(());
            }
        }
        for store in &config.stores {
            if let Some(overflow) = &store.spec.overflow {
                probe(overflow).await?;
            }
        }
        match config.consents.as_ref().and_then(|consents| consents.server()) {
            Some(server) => probe(server).await,
            None => Ok(()),
        }
    }
}
