//! A database that is shared with others: locks, forgetful networks and errors.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use sealstore::backend::{ConnectOptions, sql};
use sealstore::cluster::Node;
use sealstore::{Error, ServerStorage, StorageExt};
use sqlx::pool::PoolOptions;
use sqlx::{Connection, MySql, MySqlConnection, PgConnection, Postgres};

use super::launch::{Server, options};
use super::on;
use super::proxy::Proxy;
use crate::support::{SECOND, assert_err, eventually};

const POOL: u32 = 8;

/// A store on a pool that the application made, with sqlx's defaults.
pub async fn on_own_pool(
    url: &str,
    options: &ConnectOptions,
) -> sealstore::Result<Arc<dyn ServerStorage>> {
    if url.starts_with("postgres") {
        let settings = url.parse::<sqlx::postgres::PgConnectOptions>().unwrap();
        let pool = PoolOptions::<Postgres>::new().max_connections(POOL);
        sql::open(pool.connect_lazy_with(settings.extra_float_digits(None)), options).await
    } else {
        let pool = PoolOptions::<MySql>::new().max_connections(POOL);
        sql::open(pool.connect_lazy(url).unwrap(), options).await
    }
}

impl Server {
    fn is_postgres(&self) -> bool {
        self.url.starts_with("postgres")
    }

    /// How many clients are connected, besides the one that asks.
    pub async fn clients(&self) -> i64 {
        let sessions = match self.is_postgres() {
            true => "pg_stat_activity WHERE backend_type = 'client backend'",
            // MySQL lists its event scheduler too.
            false => "information_schema.processlist WHERE command <> 'Daemon'",
        };
        self.sql(&format!("SELECT count(*) - 1 FROM {sessions}")).await[0]
    }

    /// Runs `statements` in a session that lasts until the result is dropped.
    async fn hold(&self, statements: &'static str) -> Box<dyn Send> {
        if self.is_postgres() {
            let mut session = PgConnection::connect(&self.url).await.unwrap();
            sqlx::raw_sql(statements).execute(&mut session).await.unwrap();
            Box::new(session)
        } else {
            let mut session = MySqlConnection::connect(&self.url).await.unwrap();
            sqlx::raw_sql(statements).execute(&mut session).await.unwrap();
            Box::new(session)
        }
    }
}

const ROW_LOCK: &str =
    "BEGIN; SELECT 1 FROM StorageRecords WHERE context = 'c' AND id = 'k' FOR UPDATE";

on!(locks_do_not_multiply_connections: postgres, mariadb);
async fn locks_do_not_multiply_connections(server: Server) {
    server.connect().await.put("c", "k", "v", None).await.unwrap();
    let hasty = options().timeout(SECOND / 4).max_connections(POOL);
    let table_lock = match server.is_postgres() {
        true => "BEGIN; LOCK TABLE StorageRecords IN SHARE MODE",
        false => "LOCK TABLES StorageRecords WRITE",
    };
    for (lock, ours) in [(table_lock, true), (ROW_LOCK, true), (ROW_LOCK, false)] {
        eventually("earlier clients have left", async || server.clients().await == 0).await;
        let store = match ours {
            true => server.connect_with(hasty.clone()).await,
            false => on_own_pool(&server.url, &hasty).await.unwrap(),
        };
        let lock = server.hold(lock).await;
        let write = async |_| {
            for _ in 0..8 {
                assert_err!(store.update("c", "k", "w", None, None).await, Error::Unavailable(_));
            }
        };
        join_all((0..POOL).map(write)).await;
        let clients = server.clients().await;
        assert!(clients <= i64::from(POOL) + 4, "{clients} connections, from our pool: {ours}");
        if ours && server.is_postgres() {
            eventually("reads get by", async || store.read("c", "k").await.is_ok()).await;
        }
        drop(lock);
        eventually("it writes", async || store.put("c", "k", "v", None).await.is_ok()).await;
    }
}

on!(forgotten_connections_fail_one_call_at_most: postgres, mariadb);
async fn forgotten_connections_fail_one_call_at_most(mut server: Server) {
    let proxy = Proxy::insert(&mut server).await;
    // A pool of one gets its place back after two looks at the server, which takes a second or more
    // on a busy machine.
    let brisk = options().timeout(SECOND * 4);
    let stores = [
        server.connect_with(brisk.clone()).await,
        server.connect_with(brisk.clone().max_connections(1)).await,
        on_own_pool(&server.url, &brisk).await.unwrap(),
    ];
    // Only a connection that has been idle for a second is tried before it is used.
    for idle in [Duration::from_millis(100), Duration::from_millis(1_100)] {
        join_all(stores.iter().flat_map(|store| (0..16).map(|_| store.read("c", "k")))).await;
        tokio::time::sleep(idle).await;
        proxy.era.fetch_add(1, SeqCst);
        let failures = join_all(stores.iter().map(async |store| {
            let mut failures = 0;
            for _ in 0..16 {
                failures += usize::from(failures < 3 && store.read("c", "k").await.is_err());
            }
            failures
        }));
        let failures = failures.await;
        assert!(failures.iter().all(|&count| count <= 1), "{failures:?} after {idle:?}");
    }
}

on!(the_leader_sweeps_only_a_table_with_an_expiry_index: sqlite);
async fn the_leader_sweeps_only_a_table_with_an_expiry_index(server: Server) {
    server.connect().await.create("c", "k", "v", None).await.unwrap();
    server.sql("DROP INDEX StorageRecords_expires; UPDATE StorageRecords SET expires = 1").await;
    let rows = async || server.sql("SELECT count(*) FROM StorageRecords WHERE id = 'k'").await;
    for (options, left) in [(ConnectOptions::new(), 1), (options(), 0)] {
        let node = Node::builder(server.connect_with(options).await, "n").join().await.unwrap();
        eventually("it leads", async || node.is_leader()).await;
        tokio::time::sleep(SECOND / 2).await;
        eventually("the sweep is over", async || rows().await == [left]).await;
        node.shut_down().await.unwrap();
    }
}

on!(a_trigger_does_not_hide_the_new_version: mariadb);
async fn a_trigger_does_not_hide_the_new_version(server: Server) {
    let store = server.connect().await;
    let mut version = store.create("c", "k", "v", None).await.unwrap();
    server.sql("CREATE TABLE audit (n serial)").await;
    for (name, when, work) in [
        ("a", "BEFORE", "SET @seen = 1"),
        ("b", "AFTER", "INSERT INTO audit VALUES ()"),
        ("c", "BEFORE", "INSERT INTO audit VALUES ()"),
    ] {
        let on = "UPDATE ON StorageRecords FOR EACH ROW";
        server.sql(&format!("CREATE TRIGGER {name} {when} {on} {work}")).await;
        for expected in [Some(version), None] {
            version = store.update("c", "k", "w", None, expected).await.unwrap();
            assert_eq!(version, store.read("c", "k").await.unwrap().unwrap().version);
        }
    }
}

on!(an_error_is_named_and_never_taken_for_an_answer: postgres, mariadb);
async fn an_error_is_named_and_never_taken_for_an_answer(server: Server) {
    let [no_database, duplicate, no_table] =
        if server.is_postgres() { ["3D000", "23505", "42P01"] } else { ["1049", "1062", "1146"] };
    let started = Instant::now();
    let outcome = options().connect(&format!("{}_missing", server.url)).await;
    assert_err!(outcome, Error::Unavailable(why) if why.contains(no_database));
    assert!(started.elapsed() < SECOND * 10);

    let store = server.connect().await;
    store.create("c", "k", "v", None).await.unwrap();
    store.create("c", "other", "v", Some(store.now() + SECOND * 600)).await.unwrap();
    server.sql("CREATE UNIQUE INDEX odd ON StorageRecords (expires)").await;
    let taken = store.read("c", "other").await.unwrap().unwrap().expires;
    let outcome = store.update("c", "k", "w", taken, None).await;
    assert_err!(outcome, Error::Unavailable(why) if why.contains(duplicate));

    server.sql("DROP TABLE StorageRecords").await;
    assert_err!(store.read("c", "k").await, Error::Unavailable(why) if why.contains(no_table));
}
