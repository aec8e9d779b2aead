//! PostgreSQL behind PgBouncer.

use futures_util::future::{join_all, select};
use sealstore::backend::sql;
use sealstore::storage::conformance;
use sealstore::{Error, ManualClock, StorageExt};
use sqlx::Connection;
use sqlx::postgres::{PgConnectOptions, PgConnection};

use super::launch::{Server, options};
use super::sql_load::on_own_pool;
use crate::support::process::{Process, free_port, program, run};
use crate::support::{assert_err, eventually};

/// Starts a PgBouncer with stock settings but for `settings`, and returns its URL.
fn pgbouncer(server: &mut Server, settings: &str) -> String {
    let (upstream, port) = (server.processes[0].port, free_port());
    // With these three, the server's sessions start just as a direct client's would.
    let startup = "client_encoding=UTF8 datestyle=ISO timezone=UTC";
    let text = format!(
        "[databases]\npostgres = host=127.0.0.1 port={upstream} {startup}\n[pgbouncer]\n\
         listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = md5\n\
         auth_file = users\n{settings}\n"
    );
    std::fs::write(server.path("users"), "\"test\" \"secret\"\n").unwrap();
    std::fs::write(server.path(&format!("{port}.ini")), text).unwrap();
    let command = server.command("pgbouncer", &format!("{port}.ini"));
    server.processes.push(Process::start(command, port));
    format!("postgres://test:secret@127.0.0.1:{port}/postgres")
}

fn minor_version() -> u32 {
    run(program("pgbouncer").arg("--version")).split('.').nth(1).unwrap().parse().unwrap()
}

/// Other clients, who keep the pooler's sessions changing hands.
async fn crowd(url: &str) {
    let settings = url.parse::<PgConnectOptions>().unwrap().extra_float_digits(None);
    join_all((0..4).map(async |_| {
        let mut client = PgConnection::connect_with(&settings).await.unwrap();
        loop {
            sqlx::raw_sql("SELECT pg_sleep(random() / 1000)").execute(&mut client).await.unwrap();
        }
    }))
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs servers"]
async fn session_mode_works_and_the_others_are_refused() {
    let (mut server, time) =
        (Server::postgres_with(Server::empty(), "-c fsync=off"), ManualClock::new());
    let url = pgbouncer(&mut server, "");
    let store = options().clock(time.clock()).max_connections(8).connect(&url).await.unwrap();
    conformance::run(store, &time).await.unwrap();
    on_own_pool(&url, &options()).await.unwrap().put("c", "k", "v", None).await.unwrap();
    let url = pgbouncer(&mut server, "default_pool_size = 1") + "?statement-cache-capacity=0";
    let store = options().max_connections(1).connect(&url).await.unwrap();
    assert_eq!(store.read("c", "k").await.unwrap().unwrap().value, "v");

    // One client alone cannot tell the mode, so a full pooler is not assumed to be safe.
    let url = pgbouncer(&mut server, "pool_mode = transaction\nmax_client_conn = 1");
    eventually("the check meets the limit", async || {
        let outcome = options().connect(&url).await.map(drop);
        matches!(outcome.unwrap_err(), Error::Unavailable(why) if why.contains("max_client_conn"))
    })
    .await;
    server
        .sql("CREATE ROLE lone LOGIN CONNECTION LIMIT 1; GRANT ALL ON StorageRecords TO lone")
        .await;
    let lone = sqlx::postgres::PgPoolOptions::new().max_connections(1);
    let lone = lone.connect(&server.url.replace("test@", "lone@")).await.unwrap();
    sql::open(lone, &options()).await.unwrap().put("c", "k", "v", None).await.unwrap();

    for settings in [
        "pool_mode = transaction\nignore_startup_parameters = extra_float_digits",
        "pool_mode = transaction\nserver_round_robin = 1",
        "pool_mode = transaction\ndefault_pool_size = 1",
        "pool_mode = statement",
    ] {
        let tracking = if minor_version() < 21 { "" } else { "max_prepared_statements = 0" };
        let url = pgbouncer(&mut server, &format!("{settings}\n{tracking}"));
        let refused = async || {
            for url in [url.clone(), format!("{url}?statement-cache-capacity=0")] {
                for outcome in [options().connect(&url).await, on_own_pool(&url, &options()).await]
                {
                    assert_err!(outcome, Error::Config(why) if why.contains("pool_mode"));
                }
            }
        };
        refused().await;
        let repeatedly = async {
            for _ in 0..3 {
                refused().await;
            }
        };
        select(Box::pin(crowd(&url)), Box::pin(repeatedly)).await;
        refused().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs servers"]
async fn a_busy_pooler_is_not_taken_for_one_in_session_mode() {
    let mut server = Server::postgres();
    let tracking = if minor_version() < 21 { "" } else { "max_prepared_statements = 0" };
    let settings = format!("pool_mode = transaction\ndefault_pool_size = 1\n{tracking}");
    let url = pgbouncer(&mut server, &settings);
    let settings = url.parse::<PgConnectOptions>().unwrap().extra_float_digits(None);
    let mut other = PgConnection::connect_with(&settings).await.unwrap();
    // It takes the only session before each of our first three questions. The third is the second
    // client's.
    let busy = async {
        for _ in 0..3 {
            sqlx::raw_sql("SELECT pg_sleep(1.5)").execute(&mut other).await.unwrap();
        }
    };
    let ((), outcome) = tokio::join!(busy, async { options().connect(&url).await });
    assert_err!(outcome, Error::Config(why) if why.contains("pool_mode"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs servers"]
async fn transaction_mode_is_right_or_refused() {
    let mut server = Server::postgres();
    let url = pgbouncer(&mut server, "pool_mode = transaction\ndefault_pool_size = 3");
    let uncached = options().connect(&format!("{url}?statement-cache-capacity=0")).await;
    assert_err!(uncached, Error::Config(why) if why.contains("pool_mode"));
    let store = match options().connect(&url).await {
        Ok(store) => store,
        // That version began to keep each client's statements apart without being asked.
        Err(error) => return assert!(minor_version() < 24, "{error}"),
    };
    store.put("c", "there", "v", None).await.unwrap();
    join_all((0..8).map(async |_| {
        for _ in 0..50 {
            assert!(store.read("c", "absent").await.unwrap().is_none());
            store.put("c", "there", "v", None).await.unwrap();
        }
    }))
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs servers"]
async fn an_operator_can_vouch_for_a_pooler() {
    let mut server = Server::postgres();
    // With one session and one client, the promise holds.
    let url = pgbouncer(&mut server, "pool_mode = transaction\ndefault_pool_size = 1");
    let connect =
        async |settings| options().max_connections(1).connect(&format!("{url}?{settings}")).await;
    let refused = connect("statement-cache-capacity=0").await;
    assert_err!(refused, Error::Config(why) if why.contains("assume_safe_pooler=true"));
    let store = connect("statement-cache-capacity=0&assume_safe_pooler=true").await.unwrap();
    store.put("c", "k", "v", None).await.unwrap();
    assert_eq!(store.read("c", "k").await.unwrap().unwrap().value, "v");
}
