//! A store whose values are small, as in a `varchar` column.

use std::sync::Arc;

use async_trait::async_trait;
use sealstore::backend::SealedStore;
use sealstore::storage::Capabilities;
use sealstore::{Clock, ServerStorage, StorageService};

use super::*;
use crate::support::HOUR;
use crate::support::wrap::{Around, Call};

/// The `SealedStore` around it enforces the limit.
struct Narrow(MemoryStore);

#[async_trait]
impl Around for Narrow {
    async fn around<'a, T: Send>(&'a self, call: Call<'a, T>) -> Result<T> {
        call(Arc::new(self.0.clone())).await
    }
    fn capabilities(&self) -> Capabilities {
        let mut capabilities = self.0.capabilities();
        capabilities.max_value_bytes = 3000;
        capabilities
    }
    fn clock(&self) -> &Clock {
        self.0.clock()
    }
}

impl ServerStorage for Wrapped<Narrow> {}

#[tokio::test]
async fn a_list_that_does_not_fit_stops_no_sign_in() {
    for label in [String::new(), "\u{1}".repeat(200)] {
        let blank = TestBrowser::new().unwrap();
        let store = Wrapped(Narrow(memory(blank.time())));
        let store = SealedStore::new(store, blank.sealer().clone()).unwrap();
        let sessions = Sessions::new().on_server(store);
        let layer = ClientLayer::builder(blank.sealer().clone()).sessions(sessions.clone());
        let layer = layer.build().unwrap();
        let sign_in =
            async |s: &mut Session| s.sign_in_with(SignIn::new("ann").label(&label)).await;
        let mut all = vec![blank.another(); 20];
        for browser in &mut all {
            browser.with_session(&layer, sign_in).await.unwrap();
        }
        all[19].with_session(&layer, async |s| s.sign_out_others().await).await.unwrap();
        for (at, browser) in all.iter_mut().enumerate() {
            let is_in = browser.with_session(&layer, async |s| Ok(s.user().is_some())).await;
            assert_eq!(is_in.unwrap(), at == 19);
        }
        // Idle sessions give their room up.
        for browser in &mut all {
            blank.time().advance(HOUR / 2);
            browser.another().sign_in(&layer, "ann").await.unwrap();
            assert_eq!(sessions.devices("ann").await.unwrap().len(), 1);
        }
    }
}
