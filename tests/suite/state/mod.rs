//! Sessions, consent and the rest.

pub mod consent;
mod eviction;
mod healing;
mod leaked_key;
mod rare_losses;
mod revocation;
pub mod session;
mod simulation;
mod tokens;

use std::sync::Arc;

use sealstore::state::{Consents, Revocations, Session, Sessions};
use sealstore::web::ClientLayer;
use sealstore::{ManualClock, Result, ServerStorage};

use crate::support::jar::Jar;
use crate::support::{DAY, memory, sealer};

/// One node, with its state in the browser or on a server.
#[derive(Clone)]
pub struct Site {
    pub time: ManualClock,
    pub layer: ClientLayer,
    pub sessions: Sessions,
    pub on_server: bool,
}

impl Site {
    pub async fn new(time: &ManualClock, server: Option<Arc<dyn ServerStorage>>) -> Self {
        let shared = server.clone().unwrap_or_else(|| Arc::new(memory(time)));
        let list =
            Revocations::builder(shared).allow_eviction().refresh_every(DAY).start().await.unwrap();
        let (mut sessions, mut consents) =
            (Sessions::new().revocations(list), Consents::new().compare_values());
        if let Some(server) = &server {
            (sessions, consents) =
                (sessions.on_server(server.clone()), consents.on_server(server.clone()));
        }
        let layer =
            ClientLayer::builder(sealer(time)).sessions(sessions.clone()).consents(consents);
        Self {
            time: time.clone(),
            layer: layer.build().unwrap(),
            sessions,
            on_server: server.is_some(),
        }
    }

    /// One whole request.
    pub async fn visit<T>(
        &self,
        jar: &mut Jar,
        handler: impl AsyncFnOnce(&mut Session) -> Result<T>,
    ) -> T {
        let browser = jar.open(&self.layer);
        let outcome = handler(&mut browser.session(None).await.unwrap()).await.unwrap();
        jar.save(&browser);
        outcome
    }

    pub async fn signed_in(&self, user: &str) -> Jar {
        let mut jar = Jar::default();
        self.visit(&mut jar, async |session| session.sign_in(user).await).await;
        jar
    }

    pub async fn user(&self, jar: &mut Jar) -> Option<String> {
        self.visit(jar, async |session| Ok(session.user().map(Into::into))).await
    }
}

/// Defines each check as a test in the browser and in memory, and `all` for the other backends.
macro_rules! everywhere {
    ($($check:ident),* $(,)?) => {
        $(#[tokio::test]
        async fn $check() {
            let time = sealstore::ManualClock::new();
            checks::$check(super::Site::new(&time, None).await).await;
            let server = std::sync::Arc::new(crate::support::memory(&time));
            checks::$check(super::Site::new(&time, Some(server)).await).await;
        })*

        #[allow(dead_code, reason = "only the server tests call it, and they need every feature")]
        pub async fn all(site: &super::Site) {
            $(checks::$check(site.clone()).await;)*
        }
    };
}
use everywhere;
