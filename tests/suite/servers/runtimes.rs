//! A service that sets up on one Tokio runtime, drops that, and serves on another.

use sealstore::state::{Revocations, Sessions};
use sealstore::web::ClientLayer;
use tokio::runtime::Runtime;

use super::launch::Server;
use super::on;
use crate::cluster::{ROOT, shared};
use crate::support::eventually;
use crate::support::jar::Jar;

on!(all_that_a_layer_needs_starts_again: sqlite, postgres, mariadb, memcached, redis, redis_cluster);
async fn all_that_a_layer_needs_starts_again(server: Server) {
    let set_up = async {
        let store = server.connect().await;
        let sealer = shared(store.clone(), &[ROOT]).sealer().await.unwrap();
        let list = Revocations::builder(store).start().await.unwrap();
        let sessions = Sessions::new().revocations(list);
        let layer = ClientLayer::builder(sealer).sessions(sessions).build().unwrap();
        let jars = [Jar::signed_in(&layer, "ann").await, Jar::signed_in(&layer, "bob").await];
        (layer, jars)
    };
    let (layer, [ann, bob]) = std::thread::scope(|threads| {
        threads.spawn(|| Runtime::new().unwrap().block_on(set_up)).join().unwrap()
    });

    let store = server.connect().await;
    let list = Revocations::builder(store.clone()).start().await.unwrap();
    Sessions::new().revocations(list).revoke_user("ann").await.unwrap();
    eventually("the list is read", async || ann.is_signed_in(&layer).await.is_ok_and(|it| !it))
        .await;
    assert!(bob.is_signed_in(&layer).await.unwrap());

    let now = sealstore::Clock::system().now();
    shared(store, &[ROOT]).modify(|ring| ring.revoke(ring.active_key(now), now)).await.unwrap();
    eventually("the ring is read", async || bob.is_signed_in(&layer).await.is_ok_and(|it| !it))
        .await;
    layer.health().await.unwrap();
}
