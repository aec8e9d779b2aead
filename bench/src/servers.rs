//! `create` and `read` from 32 tasks, beside the bare driver's insert and get on the same server.

use std::sync::Arc;
use std::time::Duration;

use async_memcached::AsciiProtocol;
use futures_util::future::join_all;
use redis::AsyncCommands;
use sealstore::StorageExt;
use sealstore::state::Revocations;
use tokio::runtime::Runtime;
use tokio::sync::Mutex;

use crate::harness::{Rounds, SHORT, measure, report};
use crate::launch::{Server, options};

const TASKS: u32 = 32;
static VALUE: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

fn in_tasks<F>(
    runtime: &Runtime,
    count: u32,
    step: impl Fn(usize, String) -> F + Clone + Send + 'static,
) where
    F: Future<Output = ()> + Send,
{
    let task = |task| {
        let step = step.clone();
        runtime.spawn(async move {
            for _ in 0..count / TASKS {
                step(task as usize, format!("{:032x}", rand::random::<u128>())).await;
            }
        })
    };
    runtime.block_on(join_all((0..TASKS).map(task))).into_iter().for_each(Result::unwrap);
}

fn compare<F>(
    runtime: &Runtime,
    name: &str,
    server: &Server,
    bare: impl Fn(usize, String) -> F + Clone + Send + 'static,
) where
    F: Future<Output = ()> + Send,
{
    let store = runtime.block_on(server.connect_with(options().max_connections(TASKS)));
    let list = runtime.block_on(Revocations::builder(store.clone()).start()).unwrap();
    let until = store.now() + Duration::from_secs(600);
    let mut revoke = |count| {
        for _ in 0..count {
            runtime
                .block_on(list.revoke("bench", &rand::random::<u64>().to_string(), until))
                .unwrap();
        }
    };
    let [each] = measure(Rounds { count: 21, ..SHORT }, [&mut revoke]);
    println!("one revocation after another: {name}: {each:.0} ns each");
    drop(list);

    let ours = move |_, key: String| {
        let store = store.clone();
        async move {
            store
                .create("bench", &key, VALUE, store.expires_in(Duration::from_secs(600)))
                .await
                .unwrap();
            assert_eq!(store.read("bench", &key).await.unwrap().unwrap().value, VALUE);
        }
    };
    // Opens the connections and prepares the statements.
    in_tasks(runtime, TASKS * 20, ours.clone());
    in_tasks(runtime, TASKS * 20, bare.clone());
    let [ours, theirs] = measure(
        Rounds { millis: 50, count: 81 },
        [&mut |count| in_tasks(runtime, count, ours.clone()), &mut |count| {
            in_tasks(runtime, count, bare.clone())
        }],
    );
    report(&format!("create and read, 32 tasks: {name}"), ours, "bare driver", theirs, Some(0.8));
}

/// The bare driver gets the same table and pool size, and sends no ping before each use either.
macro_rules! sql {
    ($runtime:expr, $name:expr, $server:expr, $database:ty, $settings:expr, $insert:expr, $select:expr) => {{
        let (server, pool) = ($server, sqlx::pool::PoolOptions::<$database>::new());
        let pool = pool
            .max_connections(TASKS)
            .test_before_acquire(false)
            .connect_lazy_with($settings(&server.url));
        // SQLite's writers take turns, as ours do, and do not starve in its busy handler.
        let turns = Arc::new(tokio::sync::Semaphore::new(if $name == "SQLite" {
            1
        } else {
            TASKS as usize
        }));
        compare($runtime, $name, &server, move |_, key| {
            let (pool, turns) = (pool.clone(), turns.clone());
            async move {
                let insert = sqlx::query(concat!("INSERT INTO StorageRecords VALUES ", $insert));
                let turn = turns.acquire().await;
                insert
                    .bind(&key)
                    .bind(4_102_444_800_000_i64)
                    .bind(VALUE)
                    .execute(&pool)
                    .await
                    .unwrap();
                drop(turn);
                let select = sqlx::query_scalar(concat!(
                    "SELECT value FROM StorageRecords WHERE context = 'bare' AND id = ",
                    $select
                ));
                let value: String = select.bind(&key).fetch_one(&pool).await.unwrap();
                assert_eq!(value, VALUE);
            }
        });
    }};
}

pub fn databases() {
    let runtime = &Runtime::new().unwrap();
    let _pools_need_it = runtime.enter();
    let patient = |url: &str| {
        url.parse::<sqlx::sqlite::SqliteConnectOptions>()
            .unwrap()
            .busy_timeout(Duration::from_secs(60))
    };
    sql!(runtime, "SQLite", Server::sqlite(), sqlx::Sqlite, patient, "('bare', ?, ?, ?, 1)", "?");
    sql!(
        runtime,
        "PostgreSQL",
        Server::postgres(),
        sqlx::Postgres,
        |url: &str| url.parse().unwrap(),
        "('bare', $1, $2, $3, 1)",
        "$1"
    );
    sql!(
        runtime,
        "MariaDB",
        Server::mariadb(),
        sqlx::MySql,
        |url: &str| url.parse().unwrap(),
        "('bare', ?, ?, ?, 1)",
        "?"
    );
}

pub fn caches() {
    let runtime = &Runtime::new().unwrap();
    let server = Server::memcached_with(1, "-M -m 2048");
    let connect = async |_| {
        Mutex::new(
            async_memcached::Client::new(server.url.replace("memcache", "tcp")).await.unwrap(),
        )
    };
    let clients = Arc::new(runtime.block_on(join_all((0..TASKS).map(connect))));
    compare(runtime, "memcached", &server, move |task, key| {
        let clients = clients.clone();
        async move {
            let mut client = clients[task].lock().await;
            client.add(&key, VALUE, Some(600), None).await.unwrap();
            assert_eq!(client.get(&key).await.unwrap().unwrap().data.unwrap(), VALUE.as_bytes());
        }
    });

    let server = Server::redis();
    let client = redis::Client::open(&*server.url).unwrap();
    let connection = runtime.block_on(client.get_multiplexed_async_connection()).unwrap();
    compare(runtime, "Redis", &server, move |_, key| set_and_get(connection.clone(), key));

    let server = Server::redis_cluster();
    let client = redis::cluster::ClusterClient::new([server.url.replace("+cluster", "")]).unwrap();
    let connection = runtime.block_on(client.get_async_connection()).unwrap();
    compare(runtime, "Redis Cluster", &server, move |_, key| set_and_get(connection.clone(), key));
}

async fn set_and_get(mut connection: impl AsyncCommands, key: String) {
    connection.set_ex::<_, _, ()>(&key, VALUE, 600).await.unwrap();
    assert_eq!(connection.get::<_, String>(&key).await.unwrap(), VALUE);
}
