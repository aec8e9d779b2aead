//! The session as a store that is tied to its user asks it.

use std::sync::Arc;

use async_trait::async_trait;

use super::current::{Current, Viewer};
use super::settings::Settings;
use super::turn::Turn;
use crate::backend::client::WhoIsSignedIn;
use crate::{Error, Result};

pub(crate) struct TiedTo {
    pub(crate) current: Arc<Current>,
    pub(crate) settings: Arc<Settings>,
    /// Whether the session can be found only with the request's binding.
    pub(crate) needs_binding: bool,
}

#[async_trait]
impl WhoIsSignedIn for TiedTo {
    async fn user(&self) -> Result<Option<String>> {
        if self.needs_binding && !self.current.has_binding() {
            return Err(Error::Config(
                "with `bind_sessions`, get a tied store from an extractor, or load the session first".into(),
            ));
        }
        let viewer = Viewer { settings: self.settings.clone(), binding: self.current.binding() };
        Turn::take(&self.current, &viewer).await.user().await
    }
}
