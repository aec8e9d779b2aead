//! Tables that someone else made, and databases under pressure.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use sealstore::backend::{ConnectOptions, connect, sql};
use sealstore::{Error, ManualClock, StorageExt, StorageService};
use sqlx::{AssertSqlSafe, Connection, Row};

use super::launch::{Server, is_mysql, options};
use super::on;
use crate::support::jar::Jar;
use crate::support::process::{RingFile, example};
use crate::support::{DAY, HOUR, MINUTE, SECOND, assert_err, eventually};

impl Server {
    /// Runs plain SQL, and returns the first column of each row.
    pub async fn sql(&self, text: &str) -> Vec<i64> {
        macro_rules! on {
            ($connection:ty, $url:expr) => {{
                let mut connection = <$connection>::connect($url).await.unwrap();
                let rows =
                    sqlx::raw_sql(AssertSqlSafe(text)).fetch_all(&mut connection).await.unwrap();
                rows.iter().map(|row| row.get(0)).collect()
            }};
        }
        match &self.url[..5] {
            "sqlit" => on!(sqlx::SqliteConnection, &format!("{}?mode=rwc", self.url)),
            "postg" => on!(sqlx::PgConnection, &self.url),
            _ => on!(sqlx::MySqlConnection, &self.url),
        }
    }

    fn pick<T>(&self, sqlite: T, postgres: T, mariadb: T) -> T {
        match &self.url[..5] {
            "sqlit" => sqlite,
            "postg" => postgres,
            _ => mariadb,
        }
    }

    pub fn dialect(&self) -> sql::Dialect {
        let mysql = if is_mysql() { sql::Dialect::MySql } else { sql::Dialect::MariaDb };
        self.pick(sql::Dialect::Sqlite, sql::Dialect::Postgres, mysql)
    }

    async fn create_plain_table(&self, name: &str, name_type: &str, value_type: &str) {
        let columns = format!(
            "context {name_type}, id {name_type}, expires bigint NULL, value {value_type}, version bigint"
        );
        self.sql(&format!(
            "CREATE TABLE {name} ({columns}, PRIMARY KEY (context, id)){}",
            self.pick("", "", " CHARSET utf8mb4")
        ))
        .await;
    }
}

on!(shares_a_table_with_shibboleth: sqlite, postgres, mariadb);
async fn shares_a_table_with_shibboleth(server: Server) {
    let exact = if is_mysql() { "COLLATE utf8mb4_0900_bin" } else { "COLLATE utf8mb4_nopad_bin" };
    let name_type = format!("varchar(255) {}", server.pick("", "", exact));
    server.create_plain_table("StorageRecords", &name_type, "text").await;
    server.sql(include_str!("../../fixtures/rows.sql")).await;
    let jdbc = server
        .url
        .replace("postgres://test@", "postgresql://")
        .replace("mysql://root@", "mariadb://");
    let store = connect(&format!("jdbc:{jdbc}{}", server.pick("", "?user=test", "?user=root")))
        .await
        .unwrap();
    assert_eq!(store.capabilities().max_value_bytes, server.pick(8 << 20, 8 << 20, 65_535));

    assert_eq!(store.keys("cart", "").await.unwrap(), ["endless", "zoë"]);
    let record = store.read("cart", "zoë").await.unwrap().unwrap();
    assert_eq!(
        (&*record.value, record.expires),
        ("tea 🦀", Some(sealstore::Timestamp::from_millis(4_102_444_800_123)))
    );
    store.update("cart", "zoë", "new", record.expires, Some(record.version)).await.unwrap();
    assert!(
        store
            .touch("cart", "zoë", Some(sealstore::Timestamp::from_millis(4_102_444_800_456)))
            .await
            .unwrap()
    );
    let found = server
        .sql("SELECT version FROM StorageRecords WHERE value = 'new' AND expires = 4102444800456");
    assert_eq!(found.await, [8]);
    assert_eq!(store.reap().await.unwrap(), 1);
}

on!(refuses_a_loose_collation_with_the_statement_that_mends_it: sqlite, postgres, mariadb);
async fn refuses_a_loose_collation_with_the_statement_that_mends_it(server: Server) {
    if server.url.starts_with("postgres") {
        server.sql("CREATE COLLATION folds (provider = icu, locale = 'und-u-ks-level2', deterministic = false)").await;
    }
    let loose =
        server.pick(&["NOCASE", "RTRIM"][..], &["folds"], &["utf8mb4_general_ci", "utf8mb4_bin"]);
    for collation in loose {
        let table = format!("t_{}", collation.to_lowercase());
        server
            .create_plain_table(&table, &format!("varchar(255) COLLATE {collation}"), "text")
            .await;
        server.sql(&format!("INSERT INTO {table} VALUES ('c', 'key', NULL, 'kept', 1)")).await;
        let Err(Error::Config(why)) = options().table(&table).connect(&server.url).await else {
            panic!("{collation} was accepted");
        };
        server.sql(why.split_once(":\n").unwrap().1).await;
        let store = server.connect_with(options().table(table)).await;
        for key in ["Key", "key "] {
            store.create("c", key, "other", None).await.unwrap();
        }
        assert_eq!(store.read("c", "key").await.unwrap().unwrap().value, "kept");
    }
}

on!(judges_the_table: sqlite, postgres, mariadb);
async fn judges_the_table(server: Server) {
    assert_err!(options().table("t; DROP TABLE x").connect(&server.url).await, Error::Config(_));
    let dialect = server.dialect();
    let name = server.pick("by_dba", "public.by_dba", "test.by_dba");
    let ddl = dialect.ddl(name).unwrap();
    server.sql(&ddl).await;
    assert_err!(connect(&server.url).await, Error::Config(why) if why.contains("CREATE TABLE"));
    let store = server.connect_with(ConnectOptions::new().table(name)).await;
    assert_eq!(store.capabilities().max_value_bytes, 8 << 20);

    server
        .sql(&ddl.replace("by_dba", "keyless").replace("(context, id)", "(context, id, version)"))
        .await;
    assert_err!(options().table("keyless").connect(&server.url).await, Error::Config(why) if why.contains("PRIMARY KEY"));
    server
        .sql(
            &ddl.replace("by_dba", "narrow")
                .replace("mediumtext", "text")
                .replace("value text", "value varchar(300)"),
        )
        .await;
    let narrow = server.connect_with(options().table("narrow")).await;
    assert_eq!(narrow.capabilities().max_value_bytes, server.pick(8 << 20, 300, 300));
}

on!(nodes_create_the_table_together: sqlite, postgres, mariadb);
async fn nodes_create_the_table_together(server: Server) {
    let start = |url: String| {
        tokio::spawn(async move { options().connect(&url).await?.put("c", "k", "v", None).await })
    };
    for outcome in join_all(vec![server.url.clone(); 12].into_iter().map(start)).await {
        outcome.unwrap().unwrap();
    }
    let indexes = server.pick(
        "sqlite_master WHERE name",
        "pg_indexes WHERE indexname",
        "information_schema.statistics WHERE index_name",
    );
    assert_eq!(server.sql(&format!("SELECT count(*) FROM {indexes} LIKE '%_expires'")).await, [1]);
}

on!(works_in_batches_and_sweeps_by_itself: sqlite, postgres, mariadb);
async fn works_in_batches_and_sweeps_by_itself(server: Server) {
    let time = ManualClock::new();
    let store = server.connect_with(options().clock(time.clock())).await;
    let rows = |context| (0..1_200).map(move |n| format!("('{context}', 'k{n}', NULL, '', 1)"));
    let rows: Vec<_> = ["a", "b", "c"].into_iter().flat_map(rows).collect();
    server.sql(&format!("INSERT INTO StorageRecords VALUES {}", rows.join(","))).await;
    assert_eq!(store.keys("a", "").await.unwrap().len(), 1_200);
    assert_eq!(store.keys("a", "k9").await.unwrap().len(), 111);
    store.delete_context("a").await.unwrap();
    store.touch_context("b", Some(time.now() - HOUR)).await.unwrap();
    assert_eq!(store.reap().await.unwrap(), 1_200);
    store.touch_context("c", Some(time.now() - HOUR)).await.unwrap();
    let _sweeper = server.connect_with(options().sweep_every(Duration::from_millis(20))).await;
    eventually("it is swept", async || {
        server.sql("SELECT count(*) FROM StorageRecords").await == [0]
    })
    .await;
}

on!(no_deadlock_reaches_the_caller: sqlite, postgres, mariadb);
async fn no_deadlock_reaches_the_caller(server: Server) {
    let (store, done) = (server.connect().await, AtomicBool::new(false));
    let insert = async |_| {
        for round in 0..100 {
            let soon = store.expires_in(Duration::from_millis(round % 3));
            match store.create("c", &(round % 5).to_string(), "v", soon).await {
                Ok(_) | Err(Error::AlreadyExists) => {}
                Err(error) => panic!("{error}"),
            }
        }
    };
    let sweep = async {
        while !done.load(SeqCst) {
            store.reap().await.unwrap();
        }
    };
    let inserts = async {
        join_all((0..16).map(insert)).await;
        done.store(true, SeqCst);
    };
    tokio::join!(inserts, sweep);
}

#[tokio::test]
async fn it_accepts_the_applications_pool() {
    let server = Server::sqlite();
    let pool = sqlx::SqlitePool::connect(&format!("{}?mode=rwc", server.url)).await.unwrap();
    sql::open(pool.clone(), &options()).await.unwrap().put("c", "k", "v", None).await.unwrap();
    let value: String =
        sqlx::query_scalar("SELECT value FROM StorageRecords").fetch_one(&pool).await.unwrap();
    assert_eq!(value, "v");
}

#[tokio::test]
async fn a_locked_sqlite_file_gives_an_error_in_time_and_then_recovers() {
    let server = Server::sqlite();
    let store = server.connect_with(options().timeout(SECOND)).await;
    let mut other = sqlx::SqliteConnection::connect(&server.url).await.unwrap();
    sqlx::raw_sql("BEGIN IMMEDIATE").execute(&mut other).await.unwrap();
    assert_err!(store.create("c", "k", "v", None).await, Error::Unavailable(why) if why.contains("1s"));
    other.close().await.unwrap();
    store.put("c", "k", "v", None).await.unwrap();
}

#[tokio::test]
async fn two_processes_write_one_sqlite_file_and_a_kill_loses_nothing() {
    let (server, ring) = (Server::sqlite(), RingFile::new());
    let mut nodes =
        [(); 2].map(|()| example("kv", &["--keys", &ring.path, "--store", &server.url]));
    let write = |(task, port): (usize, u16)| {
        tokio::spawn(async move {
            let mut acknowledged = Vec::new();
            for key in (0..100_000).map(|n| format!("{task}-{n}")) {
                let Ok(reply) =
                    Jar::default().try_call(port, &format!("POST /server/c/{key}"), "v", &[]).await
                else {
                    break;
                };
                assert_eq!(reply.status, 201, "{}", reply.body);
                acknowledged.push(key);
            }
            acknowledged
        })
    };
    let tasks: Vec<_> = (0..16).map(|task| (task, nodes[task % 2].port)).map(write).collect();
    let store = server.connect().await;
    eventually("both have written", async || store.keys("c", "").await.unwrap().len() > 600).await;
    nodes.iter_mut().for_each(|node| node.kill());
    let stored = server.connect().await.keys("c", "").await.unwrap();
    for acknowledged in join_all(tasks).await.into_iter().map(Result::unwrap) {
        assert!(!acknowledged.is_empty() && acknowledged.iter().all(|key| stored.contains(key)));
    }
}

on!(a_sweep_goes_by_two_clocks_and_a_margin: sqlite, postgres, mariadb);
async fn a_sweep_goes_by_two_clocks_and_a_margin(server: Server) {
    let time = ManualClock::new();
    let store = server.connect_with(options().clock(time.clock())).await;
    for (key, expires) in
        [("old", time.now() - HOUR), ("recent", time.now() - MINUTE), ("live", time.now() + HOUR)]
    {
        store.create("c", key, "v", None).await.unwrap();
        store.touch("c", key, Some(expires)).await.unwrap();
    }
    let ahead = server.connect_with(options().clock(ManualClock::at(time.now() + DAY * 3).clock()));
    assert_eq!(ahead.await.reap().await.unwrap(), 1);
    assert_eq!(store.reap().await.unwrap(), 0);
    assert_eq!(server.sql("SELECT count(*) FROM StorageRecords").await, [2]);
}
