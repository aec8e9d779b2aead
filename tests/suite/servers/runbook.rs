//! The commands for a leaked key, run as `docs/keys.md` prints them.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use sealstore::backend::SealedStore;
use sealstore::cluster::SharedRing;
use sealstore::keyring::{KeyFile, KeyRing, Secret};
use sealstore::state::{Lockout, Pairwise, Revocations, Sessions};
use sealstore::web::ClientLayer;
use sealstore::{Clock, Sealer, ServerStorage};

use super::launch::Server;
use super::on;
use crate::cluster::ROOT;
use crate::support::jar::Jar;
use crate::support::process::{built, run};
use crate::support::{HOUR, eventually};

fn commands() -> Vec<&'static str> {
    let section = include_str!("../../../docs/keys.md").split("## A leaked key").nth(1).unwrap();
    section.split("```").nth(1).unwrap().lines().skip(1).collect()
}

on!(the_runbook_for_a_leaked_key_loses_no_record: sqlite, postgres, redis);
async fn the_runbook_for_a_leaked_key_loses_no_record(server: Server) {
    let (plain, file) = (server.connect().await, server.path("keys.json"));
    KeyFile::new(&file).create(&KeyRing::generate(Clock::system().now()).unwrap()).unwrap();
    let from_file = Sealer::from_file(&file).unwrap();
    follow(&server, plain.clone(), from_file, &[("SEALSTORE_KEYS", &file)]).await;

    for context in ["revocation", "pairwise", "lockout"] {
        plain.delete_context(&format!("sealstore.{context}")).await.unwrap();
    }
    let ring = SharedRing::new(plain.clone(), [ROOT.parse::<Secret>().unwrap()]).unwrap();
    let shared = [("SEALSTORE_STORE", &*server.url), ("SEALSTORE_ROOT_SECRET", ROOT)];
    follow(&server, plain, ring.sealer().await.unwrap(), &shared).await;
}

async fn follow(
    server: &Server,
    plain: Arc<dyn ServerStorage>,
    sealer: Sealer,
    ring: &[(&str, &str)],
) {
    let store = Arc::new(SealedStore::new(plain, sealer.clone()).unwrap());
    let start = async || Revocations::builder(store.clone()).start().await.unwrap();
    let pairwise = Pairwise::on_server(store.clone()).unwrap();
    let lockout = Lockout::new(store.clone()).unwrap().limits(1, HOUR, HOUR).unwrap();
    let (id, list) = (pairwise.id("ann", "wiki").await.unwrap(), start().await);
    lockout.attempt("bob").await.unwrap();
    for token in 0..100 {
        list.revoke("t", &token.to_string(), sealer.now() + HOUR).await.unwrap();
    }
    // So that no running node can make up for what the commands miss.
    drop(list);

    let (leaked, tool) = (sealer.ring().active_key(sealer.now()), built("sealstore-keys"));
    let directory = Path::new(tool.get_program()).parent().unwrap();
    assert_eq!(commands().len(), 4);
    for line in commands() {
        let (before, mut shell) = (sealer.ring(), Command::new("/bin/sh"));
        shell.args(["-c", line]).env("PATH", directory).envs(ring.iter().copied());
        run(shell.env("URL", &server.url).env("LEAKED", leaked.to_string()));
        if line.contains("distribute") {
            eventually("the node has the ring", async || !Arc::ptr_eq(&before, &sealer.ring()))
                .await;
        }
    }
    assert!(
        sealer
            .ring()
            .keys(sealer.now())
            .iter()
            .any(|key| key.id == leaked && key.revoked.is_some())
    );

    let list = start().await;
    for token in 0..110 {
        assert_eq!(list.is_revoked("t", &token.to_string()).await.unwrap(), token < 100);
    }
    assert_eq!(pairwise.id("ann", "wiki").await.unwrap(), id);
    assert!(lockout.locked_until("bob").await.unwrap().is_some());
    let sessions = Sessions::new().revocations(list);
    let (layer, mut jar) =
        (ClientLayer::builder(sealer).sessions(sessions).build().unwrap(), Jar::default());
    let browser = jar.open(&layer);
    browser.session(None).await.unwrap().sign_in("ann").await.unwrap();
    jar.save(&browser);
    assert_eq!(jar.open(&layer).session(None).await.unwrap().user(), Some("ann"));
}
