//! Only a primary is believed, and the pool follows it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use futures_util::future::join_all;
use sealstore::{Error, ServerStorage, StorageExt};

use super::launch::{Server, options};
use super::proxy::Proxy;
use super::sql_load::on_own_pool;
use crate::support::jar::Jar;
use crate::support::process::{RingFile, example, free_port, run};
use crate::support::{SECOND, assert_err, eventually, noise};

async fn within(seconds: u32, what: &str, mut done: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + SECOND * seconds;
    eventually(what, async || {
        assert!(Instant::now() < deadline, "over {seconds} seconds passed until {what}");
        done().await
    })
    .await;
}

async fn reads(store: &Arc<dyn ServerStorage>, value: &str) -> bool {
    matches!(store.read("c", "k").await, Ok(Some(record)) if record.value == value)
}

impl Server {
    fn port(&self) -> u16 {
        self.processes[0].port
    }

    async fn standby(&self) -> Self {
        let mut standby = Self::empty();
        let from = format!("-h 127.0.0.1 -p {} -U test", self.port());
        run(&mut standby.command("pg_basebackup", &format!("{from} -D data -R -c fast --no-sync")));
        let flags = "-D data -p PORT -h 127.0.0.1 -c unix_socket_directories= -c fsync=off";
        let port = standby.start("postgres", &format!("{flags} -c max_connections=400"));
        let ready = format!("-q -h 127.0.0.1 -p {port} -U test -d postgres");
        eventually("the standby is ready", async || {
            standby.command("pg_isready", &ready).status().unwrap().success()
        })
        .await;
        standby.url = format!("postgres://test@127.0.0.1:{port}/postgres");
        standby
    }

    async fn promote(&self) {
        assert_eq!(self.sql("SELECT pg_promote()::int::bigint").await, [1]);
    }
}

/// Demotes `old` behind a name, and then moves the name to `new`.
async fn follows_the_name(old: &Server, new: &Server, demote: impl AsyncFnOnce()) {
    old.connect().await.put("c", "k", "old", None).await.unwrap();
    new.connect().await.put("c", "k", "new", None).await.unwrap();
    let (name, port) = Proxy::start(old.port()).await;
    let url = old.url.replace(&old.port().to_string(), &port.to_string());
    let mut stores = vec![on_own_pool(&url, &options()).await.unwrap()];
    for _ in 0..4 {
        stores.push(options().max_connections(4).connect(&url).await.unwrap());
    }
    for store in &stores {
        assert!(join_all((0..4).map(|_| reads(store, "old"))).await.into_iter().all(|ok| ok));
    }

    demote().await;
    for outcome in [
        stores[0].read("c", "k").await.map(drop),
        stores[1].read("c", "k").await.map(drop),
        stores[2].read("c", "absent").await.map(drop),
        stores[3].keys("empty", "").await.map(drop),
        options().connect(&url).await.map(drop),
        on_own_pool(&url, &options()).await.map(drop),
    ] {
        assert_err!(outcome, Error::Unavailable(why) if why.contains("read-only"));
    }
    // MariaDB lets this user write in spite of `read_only`.
    let writes = async || stores[4].create("c", &noise(12), "v", None).await.is_ok();
    within(5, "a node that only writes notices", async || !writes().await).await;
    assert!(!writes().await);

    name.upstream.store(new.port(), SeqCst);
    within(10, "all follow the name", async || {
        join_all(stores.iter().map(|store| reads(store, "new"))).await.into_iter().all(|ok| ok)
    })
    .await;
    eventually("the old server is left alone", async || old.clients().await == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs servers"]
async fn a_read_only_mariadb_is_not_believed() {
    let (old, new) = (Server::mariadb(), Server::mariadb());
    follows_the_name(&old, &new, async || _ = old.sql("SET GLOBAL read_only = 1").await).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs servers"]
async fn a_read_only_postgres_is_not_believed() {
    let old = Server::postgres();
    let new = old.standby().await;
    new.promote().await;
    let demote = async || {
        old.sql("ALTER SYSTEM SET default_transaction_read_only = on").await;
        old.sql("SELECT pg_reload_conf()::int::bigint").await;
        let setting = "SELECT current_setting('transaction_read_only')::bool::int::bigint";
        eventually("it has reloaded", async || old.sql(setting).await == [1]).await;
    };
    follows_the_name(&old, &new, demote).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs servers"]
async fn several_hosts_are_followed_through_failovers() {
    let first = Server::postgres();
    first.connect().await.put("c", "k", "first", None).await.unwrap();
    let (mut second, third) = (first.standby().await, first.standby().await);
    assert_err!(options().connect(&second.url).await, Error::Unavailable(why) if why.contains("standby"));

    let hosts = [free_port(), third.port(), first.port(), second.port()];
    let hosts = hosts.map(|port| format!("127.0.0.1:{port}")).join(",");
    let url = format!("postgres://test@{hosts}/postgres");
    let store = options().timeout(SECOND).max_connections(2).connect(&url).await.unwrap();
    eventually("it reads", async || reads(&store, "first").await).await;
    let ring = RingFile::new();
    let node = example("sso", &["--keys", &ring.path, "--store", &url]);
    let ready = async || Jar::default().call(node.port, "GET /ready", "").await.status;
    eventually("it is ready", async || ready().await == 200).await;

    first.processes[0].signal("STOP");
    assert_err!(store.read("c", "k").await, Error::Unavailable(_));
    assert_eq!(ready().await, 503);
    second.promote().await;
    second.connect().await.put("c", "k", "second", None).await.unwrap();
    within(10, "it leaves the silent host", async || {
        reads(&store, "second").await && ready().await == 200
    })
    .await;
    let late = tokio::time::timeout(SECOND * 10, options().connect(&url)).await;
    assert!(reads(&late.unwrap().unwrap(), "second").await);

    second.processes[0].kill();
    assert_err!(store.read("c", "k").await, Error::Unavailable(_));
    third.promote().await;
    within(10, "it leaves the dead host", async || {
        store.put("c", "k", "third", None).await.is_ok()
    })
    .await;
    assert!(reads(&third.connect().await, "third").await);
}
