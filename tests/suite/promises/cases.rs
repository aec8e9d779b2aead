//! Short histories that are too rare for a quick run of the model to meet.

use sealstore::state::Session;
use sealstore::web::Browser;
use sealstore::{Result, StorageExt};

use super::site::{Setup, Site};
use crate::support::MINUTE;
use crate::support::jar::Jar;

/// A value of this length all but fills a response.
const FULL: usize = 2_250;
/// What stock nginx takes in one header.
const PROXY_LIMIT: usize = 8_192;

struct Tabs {
    site: Site,
    jar: Jar,
}

impl Tabs {
    async fn new(setup: Setup) -> Self {
        Self { site: Site::new(setup).await, jar: Jar::default() }
    }

    fn open(&self) -> Browser {
        self.jar.open(&self.site.nodes[0].layer)
    }

    /// Runs a handler, and leaves its response for later.
    async fn begin(&self, handler: impl AsyncFnOnce(&mut Session) -> Result<()>) -> Browser {
        let request = self.open();
        handler(&mut request.session(None).await.unwrap()).await.unwrap();
        request
    }

    async fn visit(&mut self, handler: impl AsyncFnOnce(&mut Session) -> Result<()>) {
        let request = self.begin(handler).await;
        self.jar.save(&request);
    }

    async fn begin_put(&self, store: &str, length: usize) -> Browser {
        let request = self.open();
        request.store(store).unwrap().put("c", "k", &"x".repeat(length), None).await.unwrap();
        request
    }

    async fn put(&mut self, store: &str, length: usize) {
        let request = self.begin_put(store, length).await;
        self.jar.save(&request);
    }

    async fn sign_in(&mut self, user: &str) {
        self.visit(async |session| session.sign_in(user).await).await;
    }

    async fn read(&mut self) -> Session {
        let request = self.open();
        let session = request.session(None).await.unwrap();
        self.jar.save(&request);
        session
    }
}

fn write(length: usize) -> impl AsyncFnOnce(&mut Session) -> Result<()> {
    async move |session| session.insert("bulk", &"x".repeat(length)).await
}

#[tokio::test]
async fn a_sign_out_that_lands_last_holds_although_it_saw_no_session() {
    for on_server in [false, true] {
        let mut tabs = Tabs::new(Setup { on_server, ..Setup::default() }).await;
        let slow = tabs.begin(async |session| session.sign_out().await).await;
        tabs.sign_in("ann").await;
        tabs.jar.save(&slow);
        assert_eq!(tabs.read().await.user(), None);
    }
}

#[tokio::test]
async fn a_sign_in_leaves_data_on_the_server_if_the_browser_has_no_room() {
    let mut tabs = Tabs::new(Setup { overflow: true, ..Setup::default() }).await;
    tabs.sign_in("ann").await;
    tabs.put("session", FULL).await;
    tabs.put("prefs", FULL).await;
    tabs.visit(write(FULL)).await;
    tabs.sign_in("ann").await;
    assert!(tabs.jar.header().len() < PROXY_LIMIT, "{} bytes", tabs.jar.header().len());
}

#[tokio::test]
async fn a_slow_request_finds_data_that_has_overflowed() {
    let mut tabs = Tabs::new(Setup { overflow: true, ..Setup::default() }).await;
    tabs.sign_in("ann").await;
    tabs.visit(write(5_000)).await;
    let slow = tabs.open();
    tabs.visit(write(5_001)).await;
    tabs.visit(write(5_002)).await;
    tabs.site.time.advance(MINUTE * 2);
    assert_eq!(slow.session(None).await.unwrap().user(), Some("ann"));
}

#[tokio::test]
async fn a_slow_write_that_needs_room_spares_a_session_that_other_tabs_kept_active() {
    let mut tabs = Tabs::new(Setup::default()).await;
    tabs.sign_in("ann").await;
    tabs.visit(write(FULL)).await;
    tabs.put("prefs", FULL).await;
    let slow = tabs.open();
    for _ in 0..2 {
        tabs.site.time.advance(MINUTE * 16);
        tabs.read().await;
    }
    // Whether it fits does not matter here.
    _ = write(1_000)(&mut slow.session(None).await.unwrap()).await;
    tabs.jar.save(&slow);
    assert_eq!(tabs.read().await.user(), Some("ann"));
}

#[tokio::test]
async fn a_request_that_loads_its_session_late_removes_no_newer_one() {
    let mut tabs = Tabs::new(Setup::default()).await;
    tabs.sign_in("ann").await;
    let late_write = tabs.begin(write(20)).await;
    tabs.sign_in("bob").await;
    tabs.jar.save(&late_write);
    let slow = tabs.open();
    for _ in 0..7 {
        tabs.site.time.advance(MINUTE);
        tabs.sign_in("bob").await;
    }
    slow.session(None).await.unwrap();
    tabs.jar.save(&slow);
    assert_eq!(tabs.read().await.user(), Some("bob"));
}

#[tokio::test]
async fn a_slow_read_does_not_remove_newer_anonymous_data() {
    let mut tabs = Tabs::new(Setup::default()).await;
    let late_write = tabs.begin(write(20)).await;
    tabs.sign_in("ann").await;
    tabs.jar.save(&late_write);
    let slow = tabs.begin(async |_| Ok(())).await;
    tabs.visit(async |session| session.sign_out().await).await;
    tabs.visit(write(1)).await;
    tabs.jar.save(&slow);
    assert_eq!(tabs.read().await.get("bulk").unwrap(), Some("x".to_owned()));
}
