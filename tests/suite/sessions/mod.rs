//! The session's promises when responses land late, calls fail and settings change.

mod converting;
mod data;
mod late;
mod moving;
mod nested;
mod one_request;
mod settings;
mod signing;
mod taking_back;
mod tied;

use sealstore::backend::MemoryStore;
use sealstore::state::{Revocations, Session, Sessions};
use sealstore::web::{Browser, ClientLayer, ClientLayerBuilder, StoreConfig};
use sealstore::{ManualClock, Result, Sealer};

use crate::support::jar::Jar;
use crate::support::wrap::{Link, Wrapped, link};
use crate::support::{DAY, memory, sealer};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Bare,
    Listed,
    OnServer,
}

const KINDS: [Kind; 3] = [Kind::Bare, Kind::Listed, Kind::OnServer];
const IN_COOKIES: [Kind; 2] = [Kind::Bare, Kind::Listed];

/// A node with sessions, and a second store named `s`.
#[derive(Clone)]
struct Node {
    time: ManualClock,
    sealer: Sealer,
    store: MemoryStore,
    link: Wrapped<Link>,
    sessions: Sessions,
    layer: ClientLayer,
}

impl Node {
    async fn new(kind: Kind) -> Self {
        let time = ManualClock::new();
        let (sealer, store) = (sealer(&time), memory(&time));
        let link = link(&store);
        let sessions = match kind {
            Kind::Bare => Sessions::new(),
            Kind::Listed => {
                let list = Revocations::builder(link.clone()).refresh_every(DAY).start();
                Sessions::new().revocations(list.await.unwrap())
            }
            Kind::OnServer => Sessions::new().on_server(link.clone()),
        };
        let layer = ClientLayer::builder(sealer.clone()).store(StoreConfig::session("s"));
        let layer = layer.sessions(sessions.clone()).build().unwrap();
        Self { time, sealer, store, link, sessions, layer }
    }

    /// The same service after a deploy. It has only the stores that `set_up` adds.
    fn with(
        &self,
        set_up: impl FnOnce(ClientLayerBuilder, Sessions) -> ClientLayerBuilder,
    ) -> Self {
        let builder = ClientLayer::builder(self.sealer.clone()).sessions(self.sessions.clone());
        Self { layer: set_up(builder, self.sessions.clone()).build().unwrap(), ..self.clone() }
    }

    /// Runs a handler, and leaves its response for the caller to land.
    async fn start(
        &self,
        jar: &Jar,
        handler: impl AsyncFnOnce(&mut Session) -> Result<()>,
    ) -> Browser {
        let browser = jar.open(&self.layer);
        handler(&mut browser.session(None).await.unwrap()).await.unwrap();
        browser
    }

    async fn visit<T>(&self, jar: &mut Jar, handler: impl AsyncFnOnce(&mut Session) -> T) -> T {
        let browser = jar.open(&self.layer);
        let outcome = handler(&mut browser.session(None).await.unwrap()).await;
        jar.save(&browser);
        outcome
    }

    async fn sign_in(&self, jar: &mut Jar, user: &str) {
        self.visit(jar, async |s| s.sign_in(user).await.unwrap()).await;
    }

    async fn sign_out(&self, jar: &mut Jar) {
        self.visit(jar, async |s| s.sign_out().await.unwrap()).await;
    }

    async fn insert(&self, jar: &mut Jar, value: &str) {
        self.visit(jar, async |s| s.insert("k", value).await.unwrap()).await;
    }

    async fn signed_in(&self, user: &str, value: &str) -> Jar {
        let mut jar = Jar::default();
        self.sign_in(&mut jar, user).await;
        self.insert(&mut jar, value).await;
        jar
    }

    /// `USER:VALUE`, where either may be empty.
    async fn sees(&self, jar: &mut Jar) -> String {
        self.visit(jar, async |session| describe(session)).await
    }
}

fn describe(session: &Session) -> String {
    let value: String = session.get("k").unwrap().unwrap_or_default();
    format!("{}:{value}", session.user().unwrap_or_default())
}

/// What a response's cookies take of a proxy's buffer.
fn response_bytes(response: &http::HeaderMap) -> usize {
    response.get_all("set-cookie").iter().map(|line| "set-cookie: \r\n".len() + line.len()).sum()
}
