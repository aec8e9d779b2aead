//! Clusters behind TLS and awkward networks, and with shards that differ.

use std::sync::atomic::Ordering::SeqCst;

use sealstore::state::ReplayCache;
use sealstore::{Error, ServerStorage, StorageExt, StorageService};

use super::super::launch::{Server, options, redis_cli};
use super::relay::Relay;
use super::setup::{certificate, documented_acl, shards};
use crate::support::process::free_port;
use crate::support::{SECOND, assert_err, eventually};

async fn writes_and_lists(store: &dyn ServerStorage) {
    for key in 0..30 {
        store.put("c", &key.to_string(), "v", None).await.unwrap();
    }
    assert_eq!(store.keys("c", "").await.unwrap().len(), 30);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn tls_reaches_every_shard_by_address_or_by_announced_name() {
    let mut server = Server::empty();
    certificate(&server, "ip", "IP:127.0.0.1");
    certificate(&server, "name", "DNS:localhost");
    let read = |name| std::fs::read_to_string(server.path(name)).unwrap();
    std::fs::write(server.path("both.crt"), read("ip.crt") + &read("name.crt")).unwrap();
    let secure = [free_port(), free_port()];
    let flags = secure.map(|port| {
        format!(
            "--tls-port {port} --tls-cluster yes --tls-auth-clients no --tls-cert-file ip.crt \
             --tls-key-file ip.key --tls-ca-cert-file both.crt --cluster-announce-hostname localhost"
        )
    });
    let ports = shards(&mut server, flags).await;
    let on_all = |line: &str| ports.map(|port| assert_eq!(redis_cli(port, line).trim(), "OK"));
    on_all(&documented_acl());
    let url = |host: &str, trusted: &str| {
        let (port, trusted) = (secure[0], server.path(trusted));
        format!("rediss+cluster://sealstore:hunter2@{host}:{port}?ssl_ca_certs={trusted}")
    };
    let works = async |url: String| {
        let store = options().connect(&url).await.unwrap();
        assert!(!store.capabilities().may_evict);
        writes_and_lists(&*store).await;
    };
    works(url("127.0.0.1", "ip.crt")).await;
    let stranger = options().connect(&url("127.0.0.1", "name.crt")).await;
    assert_err!(stranger, error if error.to_string().contains("certificate"));

    on_all("config set tls-cert-file name.crt tls-key-file name.key");
    works(url("localhost", "name.crt")).await;
    on_all("config set cluster-preferred-endpoint-type hostname");
    works(url("localhost", "name.crt")).await;
    redis_cli(ports[1], "config set maxmemory-policy allkeys-lru");
    assert!(
        options().connect(&url("localhost", "name.crt")).await.unwrap().capabilities().may_evict
    );
    // A redirect would hide a wrongly computed slot.
    assert!(ports.iter().all(|&port| !redis_cli(port, "info errorstats").contains("MOVED")));
    assert_eq!(ports.map(|port| redis_cli(port, "acl log").trim().len()), [0, 0]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn shards_may_be_slow_to_connect_and_lose_their_connections_in_silence() {
    let mut server = Server::empty();
    let relays = [Relay::start(0).await, Relay::start(0).await, Relay::start(0).await];
    let announce = "--cluster-announce-ip 127.0.0.1 --cluster-announce-port";
    let flags = relays.each_ref().map(|relay| format!("{announce} {}", relay.port));
    for (relay, port) in relays.iter().zip(shards(&mut server, flags).await) {
        relay.upstream.store(port, SeqCst);
        relay.setup_millis.store(700, SeqCst);
    }
    let url = format!("redis+cluster://127.0.0.1:{}", relays[0].port);
    let store = options().timeout(SECOND).connect(&url).await.unwrap();
    writes_and_lists(&*store).await;

    for relay in &relays {
        relay.setup_millis.store(0, SeqCst);
        relay.forget_connections();
    }
    let mut failed = 0;
    for key in 0..16 {
        failed += usize::from(store.read("c", &key.to_string()).await.is_err());
    }
    assert!(failed <= 1, "{failed} calls failed");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn a_shard_counts_as_evicting_until_it_has_said_otherwise() {
    let mut server = Server::empty();
    let ports = shards(&mut server, [(); 2].map(|()| String::new())).await;
    server.url = format!("redis+cluster://127.0.0.1:{}", ports[0]);
    let early = server.connect().await;
    for (policy, evicts) in [("volatile-ttl", true), ("noeviction", false)] {
        redis_cli(ports[1], &format!("config set maxmemory-policy {policy}"));
        eventually("it shows", async || early.capabilities().may_evict == evicts).await;
    }

    server.processes[1].kill();
    let late = server.connect_with(options().assume_no_eviction()).await;
    assert_err!(ReplayCache::new(late.clone()), Error::Config(why) if why.contains("shard"));
    let mut answered = 0;
    for key in 0..30 {
        answered += usize::from(early.read("c", &key.to_string()).await.is_ok());
    }
    assert!((1..30).contains(&answered) && !early.capabilities().may_evict);
    server.processes[1].restart();
    eventually("it has answered", async || !late.capabilities().may_evict).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn a_newly_promoted_primary_is_asked_before_its_first_answer_counts() {
    let mut server = Server::empty();
    let [old] = shards(&mut server, [String::new()]).await;
    server.url = format!("redis+cluster://127.0.0.1:{old}");
    let store = server.connect().await;
    // With equal epochs, the two could go on to claim the slots with equal right.
    redis_cli(old, "cluster bumpepoch");
    let bus = free_port();
    let new = server.start_redis(&format!(
        "--cluster-enabled yes --cluster-port {bus} --maxmemory-policy allkeys-lru"
    ));
    redis_cli(old, &format!("cluster meet 127.0.0.1 {new} {bus}"));
    let follow = format!("cluster replicate {}", redis_cli(old, "cluster myid").trim());
    eventually("it follows", async || redis_cli(new, &follow).contains("OK")).await;
    eventually("the old one knows", async || redis_cli(old, "cluster nodes").contains("slave"))
        .await;
    // Valkey steps down only for a node that it has already counted into its own shard.
    let is_in_shard = async || redis_cli(old, "cluster shards").matches("slots").count() == 1;
    eventually("they are one shard", is_in_shard).await;
    eventually("it is in step", async || redis_cli(new, "role").contains("connected")).await;
    redis_cli(new, "cluster failover takeover");
    eventually("the old one steps down", async || redis_cli(old, "role").starts_with("slave"))
        .await;
    eventually("it writes", async || store.put("c", "k", "v", None).await.is_ok()).await;
    assert!(store.capabilities().may_evict);
}
