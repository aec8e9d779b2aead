//! A cookie store that moves to the server when it grows.

use sealstore::backend::{ClientStore, MemoryStore};
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{Error, ManualClock, Sealer, StorageExt, StorageService};

use crate::support::jar::Jar;
use crate::support::process::{RingFile, example};
use crate::support::wrap::{Link, Wrapped, link};
use crate::support::{DAY, MINUTE, assert_err, memory, noise, rotate, sealer};

struct Site {
    time: ManualClock,
    sealer: Sealer,
    server: MemoryStore,
    link: Wrapped<Link>,
    layer: ClientLayer,
}

impl Site {
    fn new() -> Self {
        let time = ManualClock::new();
        let (sealer, server) = (sealer(&time), memory(&time));
        let link = link(&server);
        let store = StoreConfig::persistent("s", DAY * 7).overflow(link.clone()).reseal_on_read();
        let layer = ClientLayer::builder(sealer.clone()).store(store).build().unwrap();
        Self { time, sealer, server, link, layer }
    }

    async fn put(&self, jar: &mut Jar, value: &str) {
        jar.visit(&self.layer, async |s| s.put("c", "k", value, None).await.unwrap()).await;
    }

    async fn get(&self, jar: &mut Jar) -> Option<String> {
        jar.visit(&self.layer, async |s| s.read("c", "k").await.unwrap().map(|r| r.value)).await
    }

    async fn blobs(&self) -> Vec<String> {
        self.server.keys("sealstore.overflow", "").await.unwrap()
    }
}

#[cfg(feature = "conformance")]
#[tokio::test(flavor = "multi_thread")]
async fn it_conforms_also_when_everything_overflows() {
    use sealstore::storage::conformance;
    let Site { time, sealer, link, layer, .. } = Site::new();
    conformance::run(crate::support::wrap::round_trip(layer), &time).await.unwrap();
    // A long name leaves this budget room for a pointer and little else.
    let store = StoreConfig::session("s").overflow(link);
    let tight = ClientLayer::builder(sealer).store(store).response_budget(512);
    let tight =
        tight.share_with_subdomains(format!("{}example.org", "abc.".repeat(60))).build().unwrap();
    conformance::run(Jar::default().open(&tight).store("s").unwrap(), &time).await.unwrap();
    conformance::run(crate::support::wrap::round_trip(tight), &time).await.unwrap();
}

#[tokio::test]
async fn it_moves_out_and_back_and_the_server_sees_only_ciphertext() {
    let (site, mut jar, big) = (Site::new(), Jar::default(), "hunter2".repeat(9_000));
    site.put(&mut jar, "small").await;
    assert_eq!((site.get(&mut jar).await.unwrap(), site.link.calls()), ("small".into(), 0));
    site.put(&mut jar, &big).await;
    assert!(jar.header().len() < 200 && site.get(&mut jar).await.unwrap() == big);
    let stored =
        site.server.read("sealstore.overflow", &site.blobs().await[0]).await.unwrap().unwrap();
    assert!(stored.value.len() > big.len() && !stored.value.contains("hunter2"));

    site.put(&mut jar, "small again").await;
    site.link.calls();
    assert_eq!((site.get(&mut jar).await.unwrap(), site.link.calls()), ("small again".into(), 0));
    assert!(
        jar.visit(&site.layer, async |s| s.keys("sealstore.overflow", "").await)
            .await
            .unwrap()
            .is_empty()
    );
    site.put(&mut jar, "and again").await;
    site.time.advance(MINUTE);
    assert!(site.blobs().await.is_empty());
}

#[tokio::test]
async fn a_lost_move_back_to_the_cookie_loses_nothing() {
    let (site, mut jar, big) = (Site::new(), Jar::default(), noise(9_000));
    site.put(&mut jar, &big).await;
    site.put(&mut jar.clone(), "small").await;
    site.time.advance(DAY * 3);
    assert_eq!(site.get(&mut jar).await.unwrap(), big);

    jar.clone().visit(&site.layer, async |s| s.clear().await.unwrap()).await;
    for _ in 0..2 {
        assert_eq!(site.get(&mut jar).await.unwrap(), big);
        site.time.advance(DAY * 3);
    }
}

#[tokio::test]
async fn a_slow_request_fails_rather_than_start_from_empty() {
    let (site, mut jar, big) = (Site::new(), Jar::default(), noise(9_000));
    site.put(&mut jar, &big).await;
    let (mut buffered, under_way) = (jar.clone(), jar.open(&site.layer));
    site.put(&mut jar, &big).await;
    site.put(&mut jar, &big).await;
    site.time.advance(MINUTE * 2);
    // A proxy has held this one back, so it does not look slow to us.
    let put = async |s: ClientStore| s.put("c", "other", "v", None).await;
    assert_err!(buffered.visit(&site.layer, put).await, Error::Unavailable(_));
    site.time.advance(DAY * 2);
    assert_err!(put(under_way.store("s").unwrap()).await, Error::Unavailable(_));

    // What the server has lost must not lock the browser out.
    site.server.delete_context("sealstore.overflow").await.unwrap();
    assert_eq!(site.get(&mut jar).await, None);
    site.put(&mut jar, &big).await;
}

#[tokio::test]
async fn one_browser_leaves_a_bounded_number_of_blobs() {
    let (site, mut jar) = (Site::new(), Jar::default());
    site.put(&mut jar, "small").await;
    let mut late = (Jar::default(), String::new());
    for round in 0..10 {
        let (mut rivals, values) = (vec![jar.clone(); 6], [(); 6].map(|()| noise(9_000)));
        for (rival, value) in rivals.iter_mut().zip(&values) {
            site.put(rival, value).await;
        }
        jar = rivals[round % 5].clone();
        if round == 8 {
            late = (rivals[5].clone(), values[5].clone());
        }
    }
    site.time.advance(DAY);
    assert_eq!(site.blobs().await.len(), 6 + 1 + 3);
    assert_eq!(site.get(&mut late.0).await.unwrap(), late.1);

    // None of these responses arrives.
    for _ in 0..60 {
        site.put(&mut jar.clone(), &noise(9_000)).await;
    }
    site.time.advance(DAY);
    assert_eq!(site.blobs().await.len(), 32 + 1 + 3);
    for _ in 0..10 {
        site.put(&mut jar, "small").await;
        site.put(&mut jar, &noise(9_000)).await;
    }
    site.time.advance(DAY);
    assert_eq!(site.blobs().await.len(), 1 + 3);
}

#[tokio::test]
async fn a_store_that_shrinks_between_parallel_writes_leaves_no_blobs() {
    let (site, mut jar) = (Site::new(), Jar::default());
    let clear = async |s: ClientStore| s.clear().await.unwrap();
    for round in 0..4 {
        site.put(&mut jar, "small").await;
        let mut rivals = vec![jar.clone(); 6];
        for rival in &mut rivals {
            site.put(rival, &noise(9_000)).await;
        }
        jar = rivals[round].clone();
        match round % 2 {
            0 => site.put(&mut jar, "small").await,
            _ => jar.visit(&site.layer, clear).await,
        }
    }
    site.time.advance(DAY);
    assert_eq!(site.blobs().await.len(), 0);

    // The browser may keep the answer to a write that ran beside the clearing.
    site.put(&mut jar, &noise(9_000)).await;
    let (mut other, big) = (jar.clone(), noise(9_000));
    site.put(&mut jar, &big).await;
    other.visit(&site.layer, clear).await;
    site.time.advance(DAY * 3);
    assert_eq!(site.get(&mut jar).await.unwrap(), big);
}

#[tokio::test]
async fn a_browser_with_an_overtaken_cookie_can_clear_the_store() {
    let (site, mut jar) = (Site::new(), Jar::default());
    site.put(&mut jar, &noise(9_000)).await;
    let mut restored = jar.clone();
    site.put(&mut jar, &noise(9_000)).await;
    site.put(&mut jar, &noise(9_000)).await;
    site.time.advance(MINUTE * 2);
    restored.visit(&site.layer, async |s| s.clear().await.unwrap()).await;
    assert_eq!(site.get(&mut restored).await, None);
}

#[tokio::test]
async fn superseded_and_abandoned_blobs_expire_and_a_lost_response_loses_nothing() {
    let (site, mut jar, big) = (Site::new(), Jar::default(), noise(9_000));
    for _ in 0..20 {
        site.put(&mut jar, &big).await;
    }
    site.time.advance(MINUTE);
    assert_eq!(site.blobs().await.len(), 2);
    site.put(&mut jar.clone(), &noise(9_000)).await;
    site.time.advance(DAY * 6);
    assert_eq!(site.get(&mut jar).await.unwrap(), big);
    site.time.advance(DAY);
    assert!(site.blobs().await.is_empty());
}

#[tokio::test]
async fn an_outage_is_an_error_and_leaves_the_cookie() {
    let (site, mut jar, big) = (Site::new(), Jar::default(), noise(9_000));
    let put = async |s: ClientStore| s.put("c", "k", &noise(9_000), None).await;
    site.put(&mut jar, &big).await;
    site.link.set_down(true);
    assert_err!(
        jar.visit(&site.layer, async |s| s.read("c", "k").await).await,
        Error::Unavailable(_)
    );
    assert_err!(jar.visit(&site.layer, put).await, Error::Unavailable(_));
    assert_err!(Jar::default().visit(&site.layer, put).await, Error::Unavailable(_));
    site.link.set_down(false);
    assert_eq!(site.get(&mut jar).await.unwrap(), big);
}

#[tokio::test]
async fn pointer_and_blob_both_move_to_a_new_key() {
    let (site, mut jar, big) = (Site::new(), Jar::default(), noise(9_000));
    site.put(&mut jar, &big).await;
    let old = site.sealer.ring().active_key(site.time.now());
    rotate(&site.sealer);
    site.get(&mut jar).await;
    let mut ring = (*site.sealer.ring()).clone();
    ring.revoke(old, site.time.now()).unwrap();
    site.sealer.set_ring(ring);
    assert_eq!(site.get(&mut jar).await.unwrap(), big);
}

#[tokio::test]
async fn kv_overflows_to_its_store() {
    let (ring, mut jar, big) = (RingFile::new(), Jar::default(), noise(300_000));
    let store = format!("sqlite://{}.db", ring.path);
    let nodes =
        [(); 2].map(|()| example("kv", &["--keys", &ring.path, "--store", &store, "--overflow"]));
    assert_eq!(jar.call(nodes[0].port, "PUT /client/c/k", &big).await.status, 204);
    assert!(jar.call(nodes[1].port, "GET /client/c/k", "").await.body == big);
    crate::kv::check_routes(nodes[0].port, "client").await;
}
