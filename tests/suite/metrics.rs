//! The names that dashboards depend on.

use std::sync::Mutex;

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
use sealstore::cluster::SharedRing;
use sealstore::keyring::Secret;
use sealstore::state::{Revocations, Sessions};
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{ManualClock, StorageExt};

use crate::support::jar::{Jar, open};
use crate::support::{SECOND, memory, rotate, sealer};

#[derive(Default)]
struct Names(Mutex<Vec<String>>);

impl Names {
    fn note<T>(&self, key: &Key, handle: T) -> T {
        let labels: String =
            key.labels().map(|label| format!(" {}={}", label.key(), label.value())).collect();
        self.0.lock().unwrap().push(format!("{}{labels}", key.name()));
        handle
    }
}

impl metrics::Recorder for Names {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        self.note(key, Counter::noop())
    }
    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        self.note(key, Gauge::noop())
    }
    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        self.note(key, Histogram::noop())
    }
}

#[tokio::test]
async fn the_documented_metrics_are_recorded() {
    let (names, time) = (Names::default(), ManualClock::new());
    let _recording = metrics::set_default_local_recorder(&names);
    let sealer = sealer(&time);
    let layer =
        ClientLayer::builder(sealer.clone()).store(StoreConfig::session("s")).build().unwrap();
    open(&layer, &[b"__Host-s=junk"]).store("s").unwrap().put("c", "k", "v", None).await.unwrap();
    rotate(&sealer);
    let list = Revocations::builder(memory(&time)).start().await.unwrap();
    Sessions::new().revocations(list.clone()).revoke_user("ann").await.unwrap();
    tokio::time::sleep(SECOND).await;
    #[cfg(feature = "sqlite")]
    {
        let directory = tempfile::tempdir().unwrap();
        let url = format!("sqlite://{}/db", directory.path().display());
        let store =
            sealstore::backend::ConnectOptions::new().create_table().connect(&url).await.unwrap();
        sqlx::raw_sql("DROP TABLE StorageRecords")
            .execute(&sqlx::SqlitePool::connect(&url).await.unwrap())
            .await
            .unwrap();
        store.read("c", "k").await.unwrap_err();
    }
    let in_any_build = [
        "open_failures_total reason=malformed",
        "blob_bytes",
        "session_events_total event=ended reason=administrator",
        "key_age_seconds",
        "revocation_lag_seconds",
        "revocation_entries",
    ];
    let of_stores = [
        "store_seconds backend=sqlite operation=read",
        "store_errors_total backend=sqlite operation=read",
    ];
    for name in in_any_build.iter().chain(of_stores.iter().filter(|_| cfg!(feature = "sqlite"))) {
        assert!(names.0.lock().unwrap().contains(&format!("sealstore_{name}")), "{name}");
    }
}

#[tokio::test]
async fn an_unknown_key_counts_once_and_a_refused_write_not_at_all() {
    let (names, time, mut jar) = (Names::default(), ManualClock::new(), Jar::default());
    let [stranger, layer] = [(); 2].map(|()| {
        ClientLayer::builder(sealer(&time)).store(StoreConfig::session("s")).build().unwrap()
    });
    jar.visit(&stranger, async |store| store.put("c", "k", "v", None).await.unwrap()).await;

    let _recording = metrics::set_default_local_recorder(&names);
    let large = "x".repeat(4_000);
    jar.visit(&layer, async |store| store.put("c", "k", &large, None).await.unwrap_err()).await;
    assert_eq!(*names.0.lock().unwrap(), ["sealstore_open_failures_total reason=unknown_key"]);
}

#[tokio::test(start_paused = true)]
async fn with_a_shared_ring_an_unknown_key_is_tried_before_and_after_a_reload() {
    let (names, time, mut jar) = (Names::default(), ManualClock::new(), Jar::default());
    let ring = SharedRing::new(memory(&time), [Secret::generate().unwrap()]).unwrap();
    let [stranger, layer] = [sealer(&time), ring.sealer().await.unwrap()]
        .map(|sealer| ClientLayer::builder(sealer).sessions(Sessions::new()).build().unwrap());
    let browser = jar.open(&stranger);
    browser.session(None).await.unwrap().sign_in("alice").await.unwrap();
    jar.save(&browser);

    let _recording = metrics::set_default_local_recorder(&names);
    assert_eq!(jar.open(&layer).session(None).await.unwrap().user(), None);
    assert_eq!(*names.0.lock().unwrap(), ["sealstore_open_failures_total reason=unknown_key"; 2]);
}
