//! What every server-side backend must do.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use proptest::strategy::{Strategy, ValueTree};
use sealstore::backend::{ConnectOptions, SealedStore};
use sealstore::state::ReplayCache;
use sealstore::storage::conformance;
use sealstore::{Error, ManualClock, ServerStorage, StorageExt, StorageService};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use super::launch::{Server, options};
use super::{on, proxy::Proxy};
use crate::support::process::{RingFile, example};
use crate::support::{HOUR, SECOND, assert_err, eventually, sealer};

on!(conforms: all);
async fn conforms(server: Server) {
    let time = ManualClock::new();
    let store = server.connect_with(options().clock(time.clock()).index_all_contexts()).await;
    conformance::run(store.clone(), &time).await.unwrap();
    conformance::run(SealedStore::new(store.clone(), sealer(&time)).unwrap(), &time).await.unwrap();

    let mut seeded = proptest::test_runner::TestRunner::deterministic();
    for _ in 0..20 {
        let steps = crate::model::steps().new_tree(&mut seeded).unwrap().current();
        crate::model::compare(&store, &time, &steps).await;
        for step in ["a", "A", "ab"] {
            store.delete_context(step).await.unwrap();
        }
    }
}

on!(serves_kv: all);
async fn serves_kv(server: Server) {
    let (ring, evicts) = (RingFile::new(), server.connect().await.capabilities().may_evict);
    let node = example("kv", &["--keys", &ring.path, "--store", &server.url]);
    crate::kv::check_routes(node.port, "server").await;
    assert_eq!(node.log().contains("may evict"), evicts);
}

/// Runs `racer` as 64 tasks on two connections, and adds up what they return.
async fn race<F>(
    stores: &[Arc<dyn ServerStorage>; 2],
    racer: impl Fn(Arc<dyn ServerStorage>, usize) -> F,
) -> Vec<usize>
where
    F: Future<Output = Vec<usize>> + Send + 'static,
{
    let tasks = (0..64).map(|task| tokio::spawn(racer(stores[task % 2].clone(), task)));
    let mut all: Vec<usize> = join_all(tasks).await.into_iter().flat_map(Result::unwrap).collect();
    all.sort_unstable();
    all
}

on!(has_one_winner_for_each_of_1000_ids: all);
async fn has_one_winner_for_each_of_1000_ids(server: Server) {
    // Tests overlap since most of them wait. These keep every core busy, and would starve each other.
    static TURNS: Semaphore = Semaphore::const_new(2);
    let _turn = TURNS.acquire().await.unwrap();
    let stores = [server.connect().await, server.connect().await];
    // Sixteen tasks, on both connections, race for each id.
    let ids = |task: usize| (task / 16..1_000).step_by(4);
    let created = race(&stores, |store, task| async move {
        let mut won = Vec::new();
        for id in ids(task) {
            match store.create("race", &id.to_string(), "v", None).await {
                Err(Error::AlreadyExists) => {}
                outcome => won.push(outcome.map(|_| id).unwrap()),
            }
        }
        won
    });
    assert_eq!(created.await, Vec::from_iter(0..1_000));
    let taken = race(&stores, |store, task| async move {
        let mut won = Vec::new();
        for id in ids(task) {
            won.extend(store.take("race", &id.to_string()).await.unwrap().map(|_| id));
        }
        won
    });
    assert_eq!(taken.await, Vec::from_iter(0..1_000));
    let counted = race(&stores, |store, _| async move {
        let mut seen = Vec::new();
        for _ in 0..5 {
            let next = store
                .modify_json("race", "n", |old| Ok((old.map_or(0, |old| old.value + 1), None)));
            seen.push(next.await.unwrap().value);
        }
        seen
    });
    assert_eq!(counted.await, Vec::from_iter(0..320));

    let until = stores[0].now() + HOUR;
    let accepted = race(&stores, |store, task| async move {
        match ReplayCache::allow_eviction(store).check("idp", "message", until).await {
            Err(Error::Replayed) => Vec::new(),
            outcome => vec![outcome.map(|()| task).unwrap()],
        }
    });
    assert_eq!(accepted.await.len(), 1);
}

/// Tasks that create records and read them back, and panic on a wrong answer.
pub struct Load {
    stop: Arc<AtomicBool>,
    pub errors: Arc<AtomicUsize>,
    successes: Arc<AtomicUsize>,
    tasks: Vec<JoinHandle<Vec<String>>>,
}

impl Load {
    pub fn start(store: &Arc<dyn ServerStorage>, keeps_records: bool) -> Self {
        let mut load = Self {
            stop: Arc::default(),
            errors: Arc::default(),
            successes: Arc::default(),
            tasks: Vec::new(),
        };
        for _ in 0..8 {
            let (store, stop) = (store.clone(), load.stop.clone());
            let (errors, successes) = (load.errors.clone(), load.successes.clone());
            load.tasks.push(tokio::spawn(async move {
                let mut acknowledged = Vec::new();
                for _ in (0..200_000).take_while(|_| !stop.load(SeqCst)) {
                    let (key, start) = (crate::support::noise(12), Instant::now());
                    let both = async {
                        store.create("load", &key, &key, None).await?;
                        acknowledged.push(key.clone());
                        store.read("load", &key).await
                    };
                    match both.await {
                        Ok(Some(record)) => {
                            assert_eq!(record.value, key);
                            successes.fetch_add(1, SeqCst);
                        }
                        Ok(None) => assert!(!keeps_records, "an outage was read as absence"),
                        Err(Error::Unavailable(_)) => _ = errors.fetch_add(1, SeqCst),
                        Err(other) => panic!("{other:?}"),
                    }
                    // Two timeouts of 500 ms, with room for a busy machine.
                    assert!(start.elapsed() < SECOND * 4);
                    tokio::time::sleep(Duration::from_millis(2)).await;
                }
                acknowledged
            }));
        }
        load
    }

    pub async fn until_failing(&self) {
        let wanted = self.errors.load(SeqCst) + 16;
        eventually("calls fail", async || self.errors.load(SeqCst) >= wanted).await;
    }

    /// Waits for 200 successes with no error among them.
    pub async fn until_healthy(&self) {
        let counts = || (self.errors.load(SeqCst), self.successes.load(SeqCst));
        let mut since = counts();
        eventually("calls succeed", async || {
            let now = counts();
            if now.0 != since.0 {
                since = now;
            }
            now.1 >= since.1 + 200
        })
        .await;
    }

    /// Stops, and returns how many creates were acknowledged and how many of those are gone.
    pub async fn finish(self, store: &dyn ServerStorage) -> (usize, usize) {
        self.stop.store(true, SeqCst);
        let keys: Vec<_> =
            join_all(self.tasks).await.into_iter().flat_map(Result::unwrap).collect();
        let mut lost = 0;
        for key in &keys {
            lost += usize::from(store.read("load", key).await.unwrap().is_none());
        }
        (keys.len(), lost)
    }
}

on!(fails_in_time_and_recovers: postgres, mariadb, memcached, redis, redis_cluster);
async fn fails_in_time_and_recovers(mut server: Server) {
    let store = server.connect_with(ConnectOptions::new().create_table()).await;
    let load = Load::start(&store, true);
    load.until_healthy().await;
    server.processes[0].signal("STOP");
    load.until_failing().await;
    server.processes[0].signal("CONT");
    load.until_healthy().await;
    assert_eq!(load.finish(&*server.connect().await).await.1, 0);

    let durable = store.capabilities().durable;
    assert_eq!(durable, server.url.starts_with("postgres") || server.url.starts_with("mysql"));
    let load = Load::start(&store, durable);
    load.until_healthy().await;
    server.processes[0].kill();
    load.until_failing().await;
    server.processes[0].restart();
    load.until_healthy().await;
    let (_, lost) = load.finish(&*server.connect().await).await;
    assert!(!durable || lost == 0, "kill -9 lost {lost} acknowledged writes");
}

on!(survives_dropped_calls: all);
async fn survives_dropped_calls(server: Server) {
    let store = server.connect_with(options().max_connections(1)).await;
    for key in ["dropped", "kept"] {
        store.create("c", key, &key.repeat(5_000), None).await.unwrap();
    }
    for polls in 0..40 {
        let mut call = store.read("c", "dropped");
        for _ in 0..polls % 8 {
            if futures_util::FutureExt::now_or_never(&mut call).is_some() {
                break;
            }
            tokio::task::yield_now().await;
        }
        drop(call);
        assert!(store.read("c", "kept").await.unwrap().unwrap().value.starts_with("kept"));
    }
}

on!(counts_round_trips_and_never_repeats_a_write: postgres, mariadb, memcached, redis);
async fn counts_round_trips_and_never_repeats_a_write(mut server: Server) {
    let proxy = Proxy::insert(&mut server).await;
    let store = server.connect_with(options().max_connections(1)).await;
    let (mut trips, key) = ([0; 4], "long enough to tell a read from a ping");
    // The first pass prepares the statements.
    for _ in 0..2 {
        let since = || proxy.requests.swap(0, SeqCst);
        since();
        trips[0] = store.create("c", key, "v", None).await.map(|_| since()).unwrap();
        let version = store.read("c", key).await.unwrap().map(|record| record.version);
        trips[1] = since();
        trips[2] = store.update("c", key, "w", None, version).await.map(|_| since()).unwrap();
        trips[3] = store.delete("c", key, None).await.map(|_| since()).unwrap();
    }
    assert_eq!(trips, if server.url.starts_with("memcache") { [1, 1, 2, 2] } else { [1; 4] });

    // A second send would meet its own record, and report a replay.
    proxy.lose_reply.store(true, SeqCst);
    assert_err!(store.create("c", key, "v", None).await, Error::Unavailable(_));
    eventually("it reconnects", async || matches!(store.read("c", key).await, Ok(Some(_)))).await;
}

on!(keeps_sessions_and_consent: all);
async fn keeps_sessions_and_consent(server: Server) {
    let time = ManualClock::new();
    let store = server.connect_with(options().clock(time.clock())).await;
    let site = crate::state::Site::new(&time, Some(store)).await;
    crate::state::session::all(&site).await;
    crate::state::consent::all(&site).await;
}
