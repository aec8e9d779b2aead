//! The names that dashboards depend on.

use std::sync::Mutex;

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
use sealstore::cluster::SharedRing;
use sealstore::keyring::Secret;
use sealstore::state::{Revocations, Sessions};
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{ManualClock, StorageExt};

use crate::support::jar::{Jar, open};
use crate::support::process::run;
use crate::support::{SECOND, logs, memory, rotate, sealer};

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
async fn an_unknown_key_counts_once_and_a_refused_write_seals_no_blob() {
    let (names, time, mut jar) = (Names::default(), ManualClock::new(), Jar::default());
    let [stranger, layer] = [(); 2].map(|()| {
        ClientLayer::builder(sealer(&time)).store(StoreConfig::session("s")).build().unwrap()
    });
    jar.visit(&stranger, async |store| store.put("c", "k", "v", None).await.unwrap()).await;

    let _recording = metrics::set_default_local_recorder(&names);
    let large = "x".repeat(4_000);
    jar.visit(&layer, async |store| store.put("c", "k", &large, None).await.unwrap_err()).await;
    let counted = [
        "sealstore_open_failures_total reason=unknown_key",
        "sealstore_refused_writes_total reason=too_large",
    ];
    assert_eq!(*names.0.lock().unwrap(), counted);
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

#[test]
fn the_key_age_of_a_fixed_ring_moves_on_an_idle_node() {
    const ALONE: &str = "SEALSTORE_TEST_OWN_RECORDER";
    // Another thread reports it, and other tests' sealers would report to a global recorder too.
    if std::env::var_os(ALONE).is_none() {
        let mut alone = std::process::Command::new(std::env::current_exe().unwrap());
        let said = run(alone.arg("the_key_age_of_a_fixed_ring").env(ALONE, "1"));
        return assert!(said.contains("1 passed"), "{said}");
    }
    let recorder =
        metrics_exporter_prometheus::PrometheusBuilder::new().install_recorder().unwrap();
    let time = ManualClock::new();
    let sealer = sealer(&time);
    rotate(&sealer);
    time.advance(SECOND * 77);
    let has_moved = |_: &u32| {
        std::thread::sleep(SECOND / 10);
        recorder.render().contains("sealstore_key_age_seconds 77")
    };
    assert!((0..100).any(|attempt| has_moved(&attempt)), "{}", recorder.render());
}

#[cfg(feature = "device-binding")]
#[tokio::test]
async fn a_skipped_refresh_is_counted_and_a_short_proof_gets_a_warning() {
    let names = Names::default();
    let time = ManualClock::new();
    let warnings = logs::count("signs only 6 times");
    let sessions = Sessions::new().on_server(memory(&time)).bind_devices_for(SECOND * 299);
    let layer = ClientLayer::builder(sealer(&time)).sessions(sessions).build().unwrap();
    assert!(logs::count("signs only 6 times") > warnings);

    let _recording = metrics::set_default_local_recorder(&names);
    for list in [r#"quota_exceeded;session_identifier="a", unreachable"#, "<anything>"] {
        let header = ("secure-session-skipped".parse().unwrap(), list.parse().unwrap());
        layer.open(&http::Method::GET, &http::HeaderMap::from_iter([header]));
    }
    let name = |reason| format!("sealstore_device_refreshes_skipped_total reason={reason}");
    assert_eq!(*names.0.lock().unwrap(), ["quota_exceeded", "other"].map(name));
}

#[tokio::test(start_paused = true)]
async fn an_outage_logs_its_start_a_count_now_and_then_and_its_end() {
    let cause = "the outage that is counted";
    logs::count(cause);
    for _ in 0..700 {
        _ = axum::response::IntoResponse::into_response(sealstore::Error::Unavailable(
            cause.into(),
        ));
        tokio::time::sleep(SECOND / 10).await;
    }
    tokio::time::sleep(SECOND * 7).await;
    let lines = logs::lines(cause);
    assert!(lines.len() == 4 && lines[..3].iter().all(|it| it.contains("ERROR")), "{lines:#?}");
    assert!(lines[3].contains("stopped failing") && lines[3].contains("failed=700"), "{lines:#?}");
}
