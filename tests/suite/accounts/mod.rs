//! What an application's sign-in needs, for sessions in cookies and on a server alike.

mod administering;
mod cache;
mod devices;
mod double_click;
mod events;
mod front_ends;
mod guard;
mod narrow;
mod pending;
mod races;
mod reasons;
mod refusals;
mod remember;
mod repeating;
mod waiting;

use std::pin::Pin;

use futures_util::FutureExt;
use sealstore::backend::MemoryStore;
use sealstore::state::{Revocations, Session, Sessions, SignIn};
use sealstore::testing::TestBrowser;
use sealstore::web::ClientLayer;
use sealstore::{ManualClock, Result, StorageService};

use crate::support::wrap::{Link, Wrapped, link};
use crate::support::{DAY, memory};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Cookies,
    Server,
    ServerWithList,
}

pub const KINDS: [Kind; 3] = [Kind::Cookies, Kind::Server, Kind::ServerWithList];

/// One node of a service.
#[derive(Clone)]
pub struct Node {
    kind: Kind,
    pub blank: TestBrowser,
    pub time: ManualClock,
    pub store: MemoryStore,
    pub link: Wrapped<Link>,
    list: Option<Revocations>,
    pub sessions: Sessions,
    pub layer: ClientLayer,
}

impl Node {
    pub async fn new(kind: Kind, set_up: impl FnOnce(Sessions) -> Sessions) -> Self {
        let blank = TestBrowser::new().unwrap();
        Self::start(kind, memory(blank.time()), blank, set_up).await
    }

    /// Another node of the same service.
    pub async fn beside(&self, set_up: impl FnOnce(Sessions) -> Sessions) -> Self {
        Self::start(self.kind, self.store.clone(), self.blank.clone(), set_up).await
    }

    async fn start(
        kind: Kind,
        store: MemoryStore,
        blank: TestBrowser,
        set_up: impl FnOnce(Sessions) -> Sessions,
    ) -> Self {
        let (link, mut list) = (link(&store), None);
        let mut sessions = match kind {
            Kind::Cookies => Sessions::new().list_devices(link.clone()),
            _ => Sessions::new().on_server(link.clone()),
        };
        if kind != Kind::Server {
            let started = Revocations::builder(link.clone()).start().await.unwrap();
            sessions = sessions.revocations(list.insert(started).clone());
        }
        let sessions = set_up(sessions.remember_for(DAY * 30));
        let layer = ClientLayer::builder(blank.sealer().clone()).sessions(sessions.clone());
        let (time, layer) = (blank.time().clone(), layer.build().unwrap());
        Self { kind, blank, time, store, link, list, sessions, layer }
    }

    pub async fn refresh(&self) {
        if let Some(list) = &self.list {
            list.refresh().await.unwrap();
        }
    }

    pub async fn visit<T>(
        &self,
        browser: &mut TestBrowser,
        handler: impl AsyncFnOnce(&mut Session) -> Result<T>,
    ) -> T {
        browser.with_session(&self.layer, handler).await.unwrap()
    }

    pub async fn signed_in(&self, sign_in: SignIn<'_>) -> TestBrowser {
        let mut browser = self.blank.another();
        self.visit(&mut browser, async |session| session.sign_in_with(sign_in).await).await;
        browser
    }

    pub async fn ann(&self) -> TestBrowser {
        self.signed_in(SignIn::new("ann")).await
    }

    pub async fn is_in(&self, browser: &mut TestBrowser) -> bool {
        self.visit(browser, async |session| Ok(session.user().is_some())).await
    }

    /// Every record of the library's in the store, as text.
    pub async fn records(&self) -> String {
        let mut all = String::new();
        for suffix in ["", ".user", ".service", ".moved", ".tries", ".carried", ".pending"] {
            let context = format!("sealstore.session{suffix}");
            for key in self.store.keys(&context, "").await.unwrap() {
                all += &self.store.read(&context, &key).await.unwrap().unwrap().value;
            }
        }
        all
    }

    /// A request that is under way.
    pub async fn session(&self, browser: &TestBrowser) -> Session {
        let pairs = browser.cookies().iter().map(|(name, value)| format!("{name}={value}"));
        let header = pairs.collect::<Vec<_>>().join("; ");
        crate::support::jar::open(&self.layer, &[header.as_bytes()]).session(None).await.unwrap()
    }
}

/// Polls `call` at most `steps` times. Each call to a node's store takes one.
pub fn run_for<F: Future>(steps: usize, mut call: Pin<&mut F>) -> Option<F::Output> {
    (0..steps).find_map(|_| call.as_mut().now_or_never())
}

pub fn as_is(sessions: Sessions) -> Sessions {
    sessions
}
