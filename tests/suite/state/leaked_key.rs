//! A service whose records are sealed at rest, after their key has been revoked.

use std::sync::Arc;

use sealstore::backend::{MemoryStore, SealedStore};
use sealstore::cluster::Node;
use sealstore::state::{Consents, Lockout, Pairwise, Revocations, Sessions, Tickets};
use sealstore::web::ClientLayer;
use sealstore::{Error, ManualClock, Sealer, ServerStorage, StorageExt, StorageService};

use super::Site;
use crate::support::{DAY, HOUR, MINUTE, SECOND, assert_err, memory, rotate, sealer};

struct World {
    time: ManualClock,
    plain: MemoryStore,
    sealer: Sealer,
    /// Another ring, so that it is the list which decides whether a cookie counts.
    cookies: Sealer,
    store: Arc<dyn ServerStorage>,
}

impl World {
    fn new() -> Self {
        let time = ManualClock::new();
        let (plain, sealer, cookies) = (memory(&time), sealer(&time), sealer(&time));
        let store = Arc::new(SealedStore::new(plain.clone(), sealer.clone()).unwrap());
        Self { time, plain, sealer, cookies, store }
    }

    fn revoke_first_key(&self) {
        self.time.advance(SECOND);
        let mut ring = (*self.sealer.ring()).clone();
        let first = ring.keys(self.time.now()).into_iter().min_by_key(|key| key.created).unwrap();
        ring.revoke(first.id, self.time.now()).unwrap();
        self.sealer.set_ring(ring);
    }

    async fn node(&self) -> (Revocations, Site) {
        let list =
            Revocations::builder(self.store.clone()).refresh_every(DAY).start().await.unwrap();
        let sessions = Sessions::new().revocations(list.clone());
        let layer = ClientLayer::builder(self.cookies.clone()).sessions(sessions.clone());
        (
            list,
            Site {
                time: self.time.clone(),
                layer: layer.build().unwrap(),
                sessions,
                on_server: false,
            },
        )
    }

    async fn revoke(&self, list: &Revocations, ids: std::ops::Range<usize>) {
        for id in ids {
            list.revoke("t", &id.to_string(), self.time.now() + HOUR).await.unwrap();
        }
    }

    /// Fills the log. With `only_pages`, its head is then under a newer key.
    async fn fill(&self, list: &Revocations, only_pages: bool) {
        self.revoke(list, 0..200).await;
        if only_pages {
            self.time.advance(SECOND);
            rotate(&self.sealer);
        }
        self.revoke(list, 200..210).await;
    }
}

async fn knows_all(list: &Revocations) {
    for id in 0..220 {
        assert_eq!(list.is_revoked("t", &id.to_string()).await.unwrap(), id < 210, "{id}");
    }
}

#[tokio::test]
async fn a_running_node_writes_the_log_back_and_nobody_is_signed_out() {
    for (only_pages, newcomer_first) in [(false, false), (false, true), (true, true)] {
        let world = World::new();
        let (list, site) = world.node().await;
        let mut jar = site.signed_in("ann").await;
        world.fill(&list, only_pages).await;
        world.revoke_first_key();
        let early = if newcomer_first { Some(world.node().await) } else { None };
        if let Some((early, _)) = &early {
            assert!(!matches!(early.is_revoked("t", "0").await, Ok(false)));
        }
        list.refresh().await.unwrap();
        for (list, site) in early.into_iter().chain([(list, site), world.node().await]) {
            list.refresh().await.unwrap();
            knows_all(&list).await;
            assert!(site.user(&mut jar).await.is_some(), "{only_pages} {newcomer_first}");
        }
    }
}

#[tokio::test]
async fn a_log_that_nobody_can_write_back_ends_earlier_sessions_and_vouches_for_no_token() {
    for (only_pages, has_stale_node) in [(false, false), (true, false), (false, true), (true, true)]
    {
        let world = World::new();
        let (stale, _) = world.node().await;
        let (list, site) = world.node().await;
        site.sessions.revoke_user("ann").await.unwrap();
        let mut jar = site.signed_in("ann").await;
        let mut copy = jar.clone();
        site.visit(&mut jar, async |s| s.sign_out().await).await;
        world.fill(&list, only_pages).await;
        drop((list, site));
        world.revoke_first_key();
        if has_stale_node {
            stale.refresh().await.unwrap();
        }

        let (list, site) = world.node().await;
        let mut newer = site.signed_in("ann").await;
        site.sessions.revoke_user("bob").await.unwrap();
        world.time.advance(MINUTE * 20);
        for (list, site) in [(list.clone(), site), world.node().await] {
            assert_eq!(site.user(&mut copy).await, None);
            assert!(site.user(&mut newer).await.is_some());
            assert_err!(list.is_revoked("t", "0").await, Error::Corrupt(why) if why.contains("accept_loss"));
        }
        list.accept_loss().await.unwrap();
        let (list, site) = world.node().await;
        assert!(!list.is_revoked("t", "a newer token").await.unwrap());
        assert_eq!(
            (site.user(&mut copy).await, site.user(&mut newer).await),
            (None, Some("ann".into()))
        );
    }
}

#[tokio::test]
async fn what_can_start_afresh_does_and_the_rest_says_that_it_is_lost() {
    let world = World::new();
    let store = || world.store.clone();
    let sessions = Sessions::new().on_server(store());
    let layer = ClientLayer::builder(world.cookies.clone()).sessions(sessions.clone());
    let site =
        Site { time: world.time.clone(), layer: layer.build().unwrap(), sessions, on_server: true };
    let (lockout, pairwise) =
        (Lockout::new(store()).unwrap(), Pairwise::on_server(store()).unwrap());
    let tickets = Tickets::on_server(store(), "code", HOUR).unwrap();
    let consent = Consents::new().on_server(store()).of(world.plain.clone(), "ann").unwrap();
    let mut jar = site.signed_in("ann").await;
    site.visit(&mut jar, async |s| s.add_service("wiki", "w-1").await).await;
    consent.accept("v1", "text").await.unwrap();
    lockout.attempt("ann").await.unwrap();
    let ticket = tickets.issue("wiki", "ann").await.unwrap();
    let id = pairwise.id("ann", "wiki").await.unwrap();
    world.store.put("own", "k", "v", None).await.unwrap();
    drop(Node::builder(store(), "n1").join().await.unwrap());

    world.revoke_first_key();
    assert_eq!(site.user(&mut jar).await, None);
    site.visit(&mut jar, async |s| s.sign_in("ann").await.and(s.add_service("wiki", "w-1").await))
        .await;
    assert_eq!(site.sessions.find_by_service("wiki", "w-1").await.unwrap().len(), 1);
    assert!(consent.list().await.unwrap().is_empty());
    consent.accept("v1", "text").await.unwrap();
    lockout.attempt("ann").await.unwrap();
    assert_err!(tickets.redeem::<String>("wiki", &ticket).await, Error::NotFound);
    Node::builder(store(), "n1").join().await.unwrap();

    assert_err!(world.store.read("own", "k").await, Error::Corrupt(_));
    assert_err!(pairwise.id("ann", "wiki").await, Error::Corrupt(_));
    let sealed = SealedStore::new(world.plain.clone(), world.sealer.clone()).unwrap();
    assert_eq!(
        (sealed.reseal("own").await.unwrap(), sealed.reseal_library().await.unwrap()),
        (0, 0)
    );
    assert_err!(pairwise.id("ann", "wiki").await, Error::Corrupt(_));
    assert_ne!(pairwise.replace("ann", "wiki").await.unwrap(), id);
}

#[tokio::test]
async fn a_value_that_does_not_open_fails_a_reseal_after_the_rest_has_moved() {
    let world = World::new();
    let pairwise = Pairwise::on_server(world.store.clone()).unwrap();
    let id = pairwise.id("ann", "wiki").await.unwrap();
    let key = &world.plain.keys("sealstore.pairwise", "").await.unwrap()[0];
    let blob = world.plain.read("sealstore.pairwise", key).await.unwrap().unwrap().value;
    for context in ["sealstore.revocation", "sealstore.pairwise"] {
        world.plain.put(context, "!moved", &blob, None).await.unwrap();
    }
    world.time.advance(SECOND);
    rotate(&world.sealer);
    let sealed = SealedStore::new(world.plain.clone(), world.sealer.clone()).unwrap();
    assert_err!(sealed.reseal_library().await, Error::Corrupt(_));
    world.revoke_first_key();
    assert_eq!(pairwise.id("ann", "wiki").await.unwrap(), id);
}

#[test]
fn a_sealed_store_that_could_not_be_saved_is_refused() {
    use sealstore::backend::for_app;
    let World { plain, sealer, store, .. } = World::new();
    assert_err!(
        SealedStore::new(plain.clone(), sealer.for_app("forum").unwrap()),
        Error::Config(_)
    );
    assert_err!(SealedStore::new(for_app(plain, "forum").unwrap(), sealer), Error::Config(_));
    assert_err!(for_app(store, "forum"), Error::Config(_));
}
