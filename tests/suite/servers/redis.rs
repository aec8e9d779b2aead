mod connecting;
mod failover;
mod relay;
mod setup;
mod shards;

use std::sync::atomic::Ordering::SeqCst;

use sealstore::backend::ConnectOptions;
use sealstore::state::ReplayCache;
use sealstore::{Error, StorageExt, StorageService};

use super::common::Load;
use super::launch::{Server, options, redis_cli};
use super::proxy::Proxy;
use crate::support::process::{program, run};
use crate::support::{SECOND, assert_err, eventually};

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_stored_value_still_opens() {
    let server = Server::redis();
    let port = server.processes[0].port.to_string();
    run(program("redis-cli")
        .args(["-p", &port, "set"])
        .args(include_str!("../../fixtures/redis.txt").lines()));
    let store = server.connect().await;
    let record = store.read("cart", "zoë").await.unwrap().unwrap();
    assert_eq!(
        (&*record.value, record.expires, record.version.to_raw()),
        ("tea 🦀", Some(sealstore::Timestamp::from_millis(4_102_444_800_123)), 7)
    );
    assert_eq!(store.take("cart", "zoë").await.unwrap(), Some(record));
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn the_servers_settings_show_in_its_capabilities() {
    let server = Server::redis();
    ReplayCache::new(server.connect().await).unwrap();
    redis_cli(
        server.processes[0].port,
        "config set maxmemory-policy volatile-lru appendonly yes appendfsync always",
    );
    let store = server.connect().await;
    assert!(store.capabilities().durable);
    assert_err!(ReplayCache::new(store), Error::Config(_));
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_write_is_not_acknowledged_without_its_replicas() {
    let mut server = Server::redis();
    let store = server.connect_with(ConnectOptions::new().wait_for_replicas(1)).await;
    assert_err!(store.create("c", "k", "v", None).await, Error::Unavailable(_));
    server.start_redis(&format!("--replicaof 127.0.0.1 {}", server.processes[0].port));
    eventually("the replica acknowledges", async || store.put("c", "k", "v", None).await.is_ok())
        .await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn the_cluster_client_never_repeats_a_write() {
    let mut server = Server::empty();
    let bus = crate::support::process::free_port();
    let port = server.start_redis(&format!("--cluster-enabled yes --cluster-port {bus}"));
    let (proxy, relay) = Proxy::start(port).await;
    redis_cli(
        port,
        &format!("config set cluster-announce-ip 127.0.0.1 cluster-announce-port {relay}"),
    );
    redis_cli(port, "cluster addslotsrange 0 16383");
    server.url = format!("redis+cluster://127.0.0.1:{relay}");
    eventually("the slots are served", async || {
        redis_cli(port, "cluster info").contains("state:ok")
    })
    .await;
    let store = server.connect().await;
    store.create("c", "ticket", "v", None).await.unwrap();
    proxy.lose_reply.store(true, SeqCst);
    assert_err!(store.take("c", "ticket").await, Error::Unavailable(_));
    eventually("it reconnects", async || matches!(store.read("c", "ticket").await, Ok(None))).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn a_context_spreads_over_the_shards_and_stays_readable_through_a_reshard() {
    let server = Server::redis_cluster();
    let store = server.connect_with(options().timeout(SECOND * 2)).await;
    for key in 0..3_000 {
        store.create("{tag}", &key.to_string(), "v", None).await.unwrap();
    }
    let ports = [0, 1, 2].map(|at| server.processes[at].port);
    let sizes = || ports.map(|port| redis_cli(port, "dbsize").trim().parse::<usize>().unwrap());
    assert!(sizes().iter().all(|size| (800..1_200).contains(size)), "{:?}", sizes());

    let [from, to, _] = ports.map(|port| redis_cli(port, "cluster myid").trim().to_owned());
    let reshard = format!(
        "--cluster reshard 127.0.0.1:{} --cluster-from {from} --cluster-to {to} --cluster-slots 2000 --cluster-yes",
        ports[0]
    );
    let (load, moving) =
        (Load::start(&store, true), std::thread::spawn(move || redis_cli(ports[0], &reshard)));
    while !moving.is_finished() {
        for key in (0..3_000).step_by(7) {
            assert!(store.read("{tag}", &key.to_string()).await.unwrap().is_some());
        }
        match store.keys("{tag}", "").await {
            Ok(keys) => assert_eq!(keys.len(), 3_000),
            outcome => assert_err!(outcome, Error::Unavailable(_)),
        }
    }
    moving.join().unwrap();
    assert_eq!((load.errors.load(SeqCst), load.finish(&*store).await.1), (0, 0));
    assert_eq!(store.keys("{tag}", "").await.unwrap().len(), 3_000);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn with_replica_acknowledgement_a_killed_primary_loses_no_mark() {
    let mut server = Server::redis_cluster();
    let store = server.connect_with(ConnectOptions::new().wait_for_replicas(1)).await;
    let load = Load::start(&store, true);
    for _ in 0..10 {
        load.until_healthy().await;
    }
    // It is also the only host in the URL.
    server.processes[0].kill();
    load.until_failing().await;
    // The promoted replica has none of its own, so its shard takes writes again once it gets one.
    let survivor = server.processes[1].port;
    let serving = |line: &&str| line.contains("master") && !line.contains("fail");
    eventually("a replica is promoted", async || {
        redis_cli(survivor, "cluster nodes").lines().filter(serving).count() == 3
            && redis_cli(survivor, "cluster nodes").matches("slave").count() == 2
    })
    .await;
    server.processes[0].restart();
    load.until_healthy().await;
    let (acknowledged, lost) = load.finish(&*store).await;
    println!("{lost} of {acknowledged} acknowledged marks were lost");
    assert_eq!(lost, 0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn a_stalled_primary_leaves_the_other_shards_working_and_is_replaced() {
    let server = Server::redis_cluster();
    let store = server.connect_with(ConnectOptions::new()).await;
    server.processes[0].signal("STOP");
    let mut answered = Vec::new();
    for _ in 0..4 {
        let reads = (0..90).map(async |key: u8| store.read("c", &key.to_string()).await.is_ok());
        answered.push(futures_util::future::join_all(reads).await.iter().filter(|ok| **ok).count());
    }
    println!("of 90 reads, these were answered: {answered:?}");
    assert!(answered[0] < 90 && answered.iter().all(|&count| count > 30), "{answered:?}");
    Load::start(&store, true).until_healthy().await;
}
