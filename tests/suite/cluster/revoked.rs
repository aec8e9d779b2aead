//! A revoked key stays revoked on every node, or something says that it is not.

use std::time::Duration;

use sealstore::backend::MemoryStore;
use sealstore::cluster::Node;
use sealstore::keyring::KeyRing;
use sealstore::seal::Purpose;
use sealstore::state::{Consents, ReplayCache, Revocations, Sessions, Tickets};
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{Clock, Error, OpenError, Sealer, StorageExt, StorageService};
use tokio::time::sleep;

use super::{NEW_ROOT, ROOT, shared, store};
use crate::support::jar::Jar;
use crate::support::wrap::link;
use crate::support::{HOUR, MINUTE, SECOND, assert_err, logs};

fn purpose() -> Purpose {
    Purpose::new("test", HOUR).unwrap()
}

fn seal(sealer: &Sealer) -> sealstore::Result<String> {
    sealer.seal(&purpose(), b"", b"", sealer.now() + HOUR)
}

fn open(sealer: &Sealer, blob: &str) -> Result<(), OpenError> {
    sealer.open(&purpose(), blob, b"").map(drop)
}

fn layer(sealer: &Sealer, sessions: Sessions) -> ClientLayer {
    ClientLayer::builder(sealer.clone()).sessions(sessions).build().unwrap()
}

#[test]
fn no_ring_brings_a_revoked_key_back() {
    let now = Clock::system().now();
    let only_leaked = KeyRing::generate(now).unwrap();
    let leaked = only_leaked.active_key(now);
    let blob = seal(&Sealer::new(only_leaked.clone())).unwrap();
    let mut with_another = only_leaked.clone();
    let other = with_another.rotate(now, Duration::ZERO).unwrap();
    let mut revoked = with_another.clone();
    revoked.revoke(leaked, now).unwrap();
    let mut pruned = revoked.clone();
    assert_eq!(pruned.prune(now + HOUR, Duration::ZERO), [leaked]);

    logs::count("");
    let told_later = Sealer::new(with_another.clone());
    told_later.set_ring(revoked.clone());
    for sealer in [Sealer::new(revoked), told_later] {
        for ring in [&only_leaked, &with_another, &pruned, &with_another, &only_leaked] {
            sealer.set_ring(ring.clone());
            assert!(open(&sealer, &blob).is_err());
            assert_eq!(sealer.ring().active_key(now), other, "it makes no key of its own");
            assert_eq!(open(&sealer, &seal(&sealer).unwrap()), Ok(()));
        }
    }
    let warnings = logs::lines(&format!("revoked_keys=[{leaked}]"));
    assert!(warnings.len() == 8 && warnings.iter().all(|it| it.contains("WARN")), "{warnings:?}");
}

#[tokio::test(start_paused = true)]
async fn a_node_that_lacks_the_root_secret_fails_closed_until_it_can_read_the_ring() {
    let store = store();
    let sealer = shared(store.clone(), &[ROOT]).sealer().await.unwrap();
    let layer = layer(&sealer, Sessions::new());
    let replay = ReplayCache::new(store.clone()).unwrap();
    let tickets = Tickets::sealed(sealer.clone(), replay, "t", HOUR).unwrap();
    let ticket = tickets.issue("wiki", &1).await.unwrap();
    let ann = Jar::signed_in(&layer, "ann").await;
    let blob = seal(&sealer).unwrap();

    shared(store.clone(), &[NEW_ROOT, ROOT]).rewrap().await.unwrap();
    assert_err!(layer.health().await, Error::Unavailable(why) if why.contains("root secret"));
    sleep(SECOND * 9).await;
    assert!(ann.is_signed_in(&layer).await.unwrap());
    sleep(SECOND * 2).await;
    for jar in [&ann, &Jar::default()] {
        assert_err!(jar.is_signed_in(&layer).await, Error::Unavailable(why) if why.contains("root secret"));
    }
    assert_err!(seal(&sealer), Error::Unavailable(_));
    assert_eq!(open(&sealer, &blob), Err(OpenError::StaleRing));
    assert_err!(tickets.redeem::<u8>("wiki", &ticket).await, Error::Unavailable(_));

    shared(store, &[ROOT, NEW_ROOT]).rewrap().await.unwrap();
    sleep(SECOND * 2).await;
    assert!(ann.is_signed_in(&layer).await.unwrap() && layer.health().await.is_ok());
    assert_eq!(tickets.redeem::<u8>("wiki", &ticket).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_outage_or_a_damaged_record_keeps_the_ring() {
    let store = store();
    let link = link(&store);
    let layer = layer(&shared(link.clone(), &[ROOT]).sealer().await.unwrap(), Sessions::new());
    let ann = Jar::signed_in(&layer, "ann").await;
    store.put("sealstore.cluster", "ring", "damaged", None).await.unwrap();
    for is_down in [true, false] {
        link.set_down(is_down);
        sleep(MINUTE).await;
        assert!(ann.is_signed_in(&layer).await.unwrap() && layer.health().await.is_ok());
    }
}

#[tokio::test(start_paused = true)]
async fn readiness_covers_each_store_and_honours_fail_open() {
    let link = link(&store());
    let sealer = shared(link.clone(), &[ROOT]).sealer().await.unwrap();
    let closed = Revocations::builder(link.clone()).start().await.unwrap();
    let open = Revocations::builder(link.clone()).fail_open().start().await.unwrap();
    let builder = || ClientLayer::builder(sealer.clone());
    let with_list = |list: &Revocations| Sessions::new().revocations(list.clone());
    let cases = [
        (builder().sessions(Sessions::new()), true),
        (builder().sessions(with_list(&closed)), false),
        (builder().sessions(with_list(&open).list_devices(link.clone())), true),
        (builder().sessions(with_list(&open).on_server(link.clone())), false),
        (builder().store(StoreConfig::session("s").overflow(link.clone())), false),
        (builder().consents(Consents::new().on_server(link.clone())), false),
    ];
    for (number, (builder, survives)) in cases.into_iter().enumerate() {
        let layer = builder.build().unwrap();
        link.set_down(false);
        layer.health().await.unwrap();
        link.set_down(true);
        sleep(SECOND * 10).await;
        assert_eq!(layer.health().await.is_ok(), survives, "case {number}");
    }
}

#[test]
fn after_its_runtime_has_gone_a_layer_reads_the_ring_before_it_serves() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let store = MemoryStore::new().unwrap();
    let (layer, ann, node) = runtime().block_on(async {
        let layer = layer(&shared(store.clone(), &[ROOT]).sealer().await.unwrap(), Sessions::new());
        let ann = Jar::signed_in(&layer, "ann").await;
        (layer, ann, Node::builder(store.clone(), "web").join().await.unwrap())
    });
    runtime().block_on(async {
        let now = store.now();
        let operator = shared(store.clone(), &[ROOT]);
        operator.modify(|ring| ring.revoke(ring.active_key(now), now)).await.unwrap();
        assert!(!ann.is_signed_in(&layer).await.unwrap());
        assert_err!(node.health().await, Error::Unavailable(why) if why.contains("runtime"));
    });
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_shut_out_does_not_write_its_old_ring_back() {
    let store = store();
    let behind = shared(store.clone(), &[ROOT]).sealer().await.unwrap();
    let blob = seal(&behind).unwrap();
    shared(store.clone(), &[NEW_ROOT, ROOT]).rewrap().await.unwrap();
    sleep(SECOND * 12).await;
    store.delete_context("sealstore.cluster").await.unwrap();
    sleep(SECOND * 3).await;
    assert!(store.read("sealstore.cluster", "ring").await.unwrap().is_none());
    assert_eq!(open(&behind, &blob), Err(OpenError::StaleRing));
}
