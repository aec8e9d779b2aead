//! Named applications in one real store.

use sealstore::backend::{for_app, sql};
use sealstore::storage::conformance;
use sealstore::{Error, ManualClock, StorageExt};

use super::cluster::keys;
use super::launch::{Server, options};
use super::on;
use crate::apps::{share_no_record, share_no_sign_out_lockout_ring_or_lease};
use crate::cluster::{NEW_ROOT, ROOT, shared};
use crate::support::assert_err;

on!(share_nothing_and_conform: sqlite, postgres, mariadb, memcached, redis);
async fn share_nothing_and_conform(server: Server) {
    let time = ManualClock::new();
    let options = options().clock(time.clock()).index_all_contexts();
    let connect = async |name: &str| server.connect_with(options.clone().for_app(name)).await;
    let unnamed = server.connect_with(options.clone()).await;
    let stores = [connect("forum").await, for_app(unnamed.clone(), "admin").unwrap(), unnamed];
    share_no_record(&stores).await;
    share_no_sign_out_lockout_ring_or_lease(&stores).await;
    conformance::run(connect(&"n".repeat(32)).await, &time).await.unwrap();
}

#[tokio::test]
#[ignore = "needs a server"]
async fn memcached_indexes_the_contexts_that_the_application_names() {
    let (server, long) = (Server::memcached(), "c".repeat(255));
    let options = || options().index_context("a:b#c").index_context(&long);
    let forum = server.connect_with(options().for_app("forum")).await;
    for store in [forum, for_app(server.connect_with(options()).await, "admin").unwrap()] {
        for context in ["a:b#c", &long] {
            store.create(context, "k", "v", None).await.unwrap();
            assert_eq!(store.keys(context, "").await.unwrap(), ["k"]);
            assert_err!(store.keys(&context[1..], "").await, Error::Unsupported(_));
        }
    }
    let all = server.connect_with(options().index_all_contexts().for_app("forum")).await;
    assert_err!(all.keys("sealstore.replay", "").await, Error::Unsupported(_));
}

#[tokio::test]
async fn a_store_on_the_applications_pool_takes_the_name() {
    let server = Server::sqlite();
    let pool = sqlx::SqlitePool::connect(&format!("{}?mode=rwc", server.url)).await.unwrap();
    let store = sql::open(pool.clone(), &options().for_app("forum")).await.unwrap();
    store.put("c", "k", "v", None).await.unwrap();
    let stored = sqlx::query_scalar::<_, String>("SELECT context FROM StorageRecords");
    assert_eq!(stored.fetch_one(&pool).await.unwrap(), "sealstore.app:forum:c");
}

#[tokio::test]
async fn the_binary_manages_each_applications_ring() {
    let server = Server::sqlite();
    for (root, app) in [(ROOT, "forum"), (NEW_ROOT, "admin")] {
        for command in ["init", "rotate --now", "check", "nodes"] {
            let (succeeded, output) = keys(&server, root, &format!("{command} --app {app}"));
            assert!(succeeded, "{command}: {output}");
        }
    }
    let (succeeded, output) = keys(&server, ROOT, "list");
    assert!(!succeeded && output.contains("--app"), "{output}");
    let forum = server.connect_with(options().for_app("forum")).await;
    let ring = shared(forum.clone(), &[ROOT]).load().await.unwrap().unwrap();
    assert_eq!(ring.keys(forum.now()).len(), 2);
}
