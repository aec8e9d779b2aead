//! One primary that changes under a connected node.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use sealstore::backend::ConnectOptions;
use sealstore::state::Revocations;
use sealstore::{Error, ServerStorage, StorageExt, StorageService};

use super::super::launch::{Server, options, redis_cli};
use super::relay::Relay;
use super::setup::{replica, sentinel};
use crate::support::process::free_port;
use crate::support::{HOUR, SECOND, assert_err, eventually};

async fn until_it_reads(store: &dyn ServerStorage, value: &str) {
    let start = Instant::now();
    eventually(
        "the node follows",
        async || matches!(store.read("c", "k").await, Ok(Some(record)) if record.value == value),
    )
    .await;
    assert!(start.elapsed() < SECOND * 10);
}

async fn put_on(port: u16, value: &str) {
    let store = options().connect(&format!("redis://127.0.0.1:{port}")).await.unwrap();
    store.put("c", "k", value, None).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn a_demoted_primary_is_not_believed_and_the_name_is_followed() {
    for hidden in ["", "--rename-command INFO x"] {
        let mut server = Server::empty();
        let (old, nowhere) = (server.start_redis(hidden), free_port());
        let name = Relay::start(old).await;
        server.url = format!("redis://127.0.0.1:{}", name.port);
        let connect = || server.connect_with(options().assume_no_eviction());
        let (reader, taker) = (connect().await, connect().await);
        let list = Revocations::builder(connect().await).ask_every_time().start().await.unwrap();
        reader.create("c", "k", "old", None).await.unwrap();
        let new = replica(&mut server, old).await;
        redis_cli(new, "replicaof no one");
        put_on(new, "new").await;
        let promoted = options().connect(&format!("redis://127.0.0.1:{new}")).await.unwrap();
        let other = Revocations::builder(promoted).start().await.unwrap();
        other.revoke("s", "id", reader.now() + HOUR).await.unwrap();

        redis_cli(old, &format!("replicaof 127.0.0.1 {nowhere}"));
        assert_err!(reader.read("c", "k").await, Error::Unavailable(_));
        assert_err!(taker.take("c", "absent").await, Error::Unavailable(_));
        assert_err!(list.is_revoked("s", "id").await, Error::Unavailable(_));
        assert_err!(reader.keys("empty", "").await, Error::Unavailable(_));
        assert_err!(options().connect(&server.url).await, Error::Unavailable(why) if why.contains("replica"));

        name.upstream.store(new, SeqCst);
        until_it_reads(&*reader, "new").await;
        eventually("the list follows", async || {
            matches!(list.is_revoked("s", "id").await, Ok(true))
        })
        .await;

        // A replica that takes writes refuses nothing, so only its role gives it away.
        redis_cli(new, "config set replica-read-only no");
        redis_cli(new, &format!("replicaof 127.0.0.1 {nowhere}"));
        eventually("it is noticed", async || reader.read("c", "k").await.is_err()).await;
        assert_err!(reader.create("c", "other", "v", None).await, Error::Unavailable(_));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn sentinels_are_followed_past_a_live_old_primary_and_a_stalled_one() {
    let mut server = Server::empty();
    let first = server.start_redis("");
    let second = replica(&mut server, first).await;
    let leader = sentinel(&mut server, first, "");
    // This one is cut off with the old primary: it watches through a relay that carries nothing.
    let cut = Relay::start(first).await;
    cut.setup_millis.store(3_600_000, SeqCst);
    let behind = sentinel(&mut server, cut.port, "");
    eventually("the sentinel has asked the replica", async || {
        redis_cli(leader, "sentinel replicas main").contains("master-link-status\nok")
    })
    .await;
    let hosts = [free_port(), leader].map(|port| format!("127.0.0.1:{port}")).join(",");
    server.url = format!("redis+sentinel://{hosts}/main");
    let store = server.connect_with(ConnectOptions::new()).await;
    eventually("it writes", async || store.put("c", "k", "old", None).await.is_ok()).await;

    eventually("a failover starts", async || {
        redis_cli(leader, "sentinel failover main").contains("OK")
    })
    .await;
    let names = |port: u16| {
        redis_cli(leader, "sentinel get-master-addr-by-name main").contains(&port.to_string())
    };
    eventually("the replica is promoted", async || names(second)).await;
    put_on(second, "new").await;
    until_it_reads(&*store, "new").await;
    assert!(redis_cli(first, "role").starts_with("master"));

    let both = format!("redis+sentinel://127.0.0.1:{behind},127.0.0.1:{leader}/main");
    let patient = options().connect(&both).await.unwrap();
    assert_eq!(patient.read("c", "k").await.unwrap().unwrap().value, "new");

    redis_cli(first, &format!("replicaof 127.0.0.1 {second}"));
    eventually("the old primary can be promoted", async || {
        redis_cli(leader, "sentinel replicas main").contains("master-link-status\nok")
            && redis_cli(leader, "sentinel master main").contains(&format!("port\n{second}"))
    })
    .await;
    server.processes[1].signal("STOP");
    eventually("the sentinel fails over by itself", async || names(first)).await;
    put_on(first, "newest").await;
    until_it_reads(&*store, "newest").await;
    until_it_reads(&*patient, "newest").await;

    // With no sentinel to ask, a primary that lacks a replica may have been replaced by it.
    server.processes[2].kill();
    eventually("it is in doubt", async || store.read("c", "k").await.is_err()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn without_sentinels_a_primary_serves_while_it_has_all_its_replicas() {
    let mut server = Server::empty();
    let primary = server.start_redis("");
    let second = replica(&mut server, primary).await;
    let watcher = sentinel(&mut server, primary, "");
    eventually("the sentinel knows the replica", async || {
        redis_cli(watcher, "sentinel master main").contains("num-slaves\n1")
    })
    .await;
    server.url = format!("redis+sentinel://127.0.0.1:{watcher}/main");
    let store = server.connect().await;
    server.processes[2].kill();
    let start = Instant::now();
    while start.elapsed() < SECOND * 2 {
        store.put("c", "k", "v", None).await.unwrap();
        tokio::time::sleep(SECOND / 20).await;
    }
    redis_cli(second, "replicaof no one");
    eventually("it is in doubt", async || store.read("c", "k").await.is_err()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn a_replica_that_is_cut_off_in_silence_does_not_vouch_for_its_primary() {
    let mut server = Server::empty();
    let primary = server.start_redis("");
    let path = Relay::start(primary).await;
    let second = replica(&mut server, path.port).await;
    let watcher = sentinel(&mut server, primary, "");
    eventually("the sentinel knows the replica", async || {
        redis_cli(watcher, "sentinel master main").contains("num-slaves\n1")
    })
    .await;
    server.url = format!("redis+sentinel://127.0.0.1:{watcher}/main");
    let store = server.connect().await;
    server.processes[2].kill();
    store.put("c", "k", "old", None).await.unwrap();

    path.forget_connections();
    redis_cli(second, "replicaof no one");
    put_on(second, "new").await;
    // A revocation list's default limit on staleness.
    tokio::time::sleep(SECOND * 5).await;
    assert!(redis_cli(primary, "info replication").contains("connected_slaves:1"));
    assert_err!(store.read("c", "k").await, Error::Unavailable(why) if why.contains("Sentinel"));
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn eviction_that_is_turned_on_or_off_later_shows_by_the_next_call() {
    let server = Server::redis();
    let store = server.connect().await;
    for (policy, evicts) in [("allkeys-lru", true), ("noeviction", false)] {
        redis_cli(server.processes[0].port, &format!("config set maxmemory-policy {policy}"));
        // It blocks the runtime, so nothing in the background has had a turn.
        std::thread::sleep(SECOND * 11 / 10);
        store.read("c", "k").await.unwrap();
        assert_eq!(store.capabilities().may_evict, evicts);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn a_connection_that_is_dropped_in_silence_fails_at_most_one_call() {
    let mut server = Server::redis();
    let nat = Relay::start(server.processes[0].port).await;
    server.url = format!("redis://127.0.0.1:{}", nat.port);
    let store = server.connect_with(options().timeout(SECOND)).await;
    nat.forget_connections();
    let mut failed = 0;
    for key in 0..16 {
        failed += usize::from(store.create("c", &key.to_string(), "v", None).await.is_err());
    }
    assert!(failed <= 1, "{failed} calls failed");
}
