//! The runbooks, run as the docs print them.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use sealstore::backend::SealedStore;
use sealstore::cluster::Node;
use sealstore::keyring::{KeyFile, KeyRing};
use sealstore::state::{Lockout, Pairwise, Revocations, Sessions};
use sealstore::web::ClientLayer;
use sealstore::{Clock, Sealer, ServerStorage};

use super::cluster::keys;
use super::launch::Server;
use super::on;
use crate::cluster::{NEW_ROOT, ROOT, shared};
use crate::support::jar::Jar;
use crate::support::process::{built, program, run};
use crate::support::{HOUR, eventually};

const KEYS: &str = include_str!("../../../docs/keys.md");
const BACKUPS: &str = include_str!("../../../docs/backups.md");

/// The lines of the first block of code after `words`.
fn commands(page: &'static str, words: &str) -> Vec<&'static str> {
    let rest = page.split_once(words).unwrap().1;
    rest.split("```").nth(1).unwrap().lines().skip(1).collect()
}

fn paste(server: &Server, line: &str, variables: &[(&str, &str)]) -> String {
    let tools = [built("sealstore-keys"), program("pg_dump")];
    let places = tools.iter().filter_map(|tool| Path::new(tool.get_program()).parent());
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", line]).current_dir(server.path("")).env("URL", &server.url);
    run(shell.env("PATH", std::env::join_paths(places).unwrap()).envs(variables.iter().copied()))
}

on!(the_runbook_for_a_leaked_key_loses_no_record: sqlite, postgres, redis);
async fn the_runbook_for_a_leaked_key_loses_no_record(server: Server) {
    let plain = server.connect().await;
    let file = server.path("keys.json");
    KeyFile::new(&file).create(&KeyRing::generate(Clock::system().now()).unwrap()).unwrap();
    let from_file = Sealer::from_file(&file).unwrap();
    let lines = commands(KEYS, "With a ring file");
    follow(&server, plain.clone(), from_file, lines, ("SEALSTORE_KEYS", &file)).await;

    for context in ["revocation", "pairwise", "lockout"] {
        plain.delete_context(&format!("sealstore.{context}")).await.unwrap();
    }
    let sealer = shared(plain.clone(), &[ROOT]).sealer().await.unwrap();
    let lines = commands(KEYS, "## A leaked key");
    follow(&server, plain, sealer, lines, ("SEALSTORE_ROOT_SECRET", ROOT)).await;
}

async fn follow(
    server: &Server,
    plain: Arc<dyn ServerStorage>,
    sealer: Sealer,
    lines: Vec<&str>,
    ring: (&str, &str),
) {
    let node = Node::builder(plain.clone(), "web").sealer(sealer.clone()).join().await.unwrap();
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

    let leaked = sealer.ring().active_key(sealer.now());
    let mut said = String::new();
    for line in lines {
        let before = sealer.ring();
        said += &paste(server, line, &[ring, ("LEAKED", &leaked.to_string())]);
        if line.contains("keys rotate") {
            eventually("the node has the ring", async || !Arc::ptr_eq(&before, &sealer.ring()))
                .await;
        }
    }
    assert!(said.contains("No revoked key is on any node that was checked, 1 in all"), "{said}");
    let keys = sealer.ring().keys(sealer.now());
    assert!(keys.iter().any(|key| key.id == leaked && key.revoked.is_some()));
    node.shut_down().await.unwrap();

    let list = start().await;
    for token in 0..110 {
        assert_eq!(list.is_revoked("t", &token.to_string()).await.unwrap(), token < 100);
    }
    assert_eq!(pairwise.id("ann", "wiki").await.unwrap(), id);
    assert!(lockout.locked_until("bob").await.unwrap().is_some());
    let sessions = Sessions::new().revocations(list);
    let layer = ClientLayer::builder(sealer).sessions(sessions).build().unwrap();
    assert!(Jar::signed_in(&layer, "ann").await.is_signed_in(&layer).await.unwrap());
}

async fn start_node(server: &Server, roots: &[&str]) -> (ClientLayer, Sessions, Sealer) {
    let store = server.connect().await;
    let sealer = shared(store.clone(), roots).sealer().await.unwrap();
    let sessions = Sessions::new().revocations(Revocations::builder(store).start().await.unwrap());
    let layer = ClientLayer::builder(sealer.clone()).sessions(sessions.clone()).build().unwrap();
    (layer, sessions, sealer)
}

on!(a_backup_from_before_a_change_of_root_secret_is_restored: postgres);
async fn a_backup_from_before_a_change_of_root_secret_is_restored(server: Server) {
    let paste_all = |words, root, old| {
        for line in commands(BACKUPS, words) {
            paste(&server, line, &[("SEALSTORE_ROOT_SECRET", root), ("OLD", old)]);
        }
    };
    let store = server.connect().await;
    let (first, _, sealer) = start_node(&server, &[ROOT]).await;
    let leaked = sealer.ring().active_key(sealer.now());
    let thief = Jar::signed_in(&first, "eve").await;
    assert!(keys(&server, ROOT, "rotate --now").0);
    first.health().await.unwrap();
    let [ann, bob] = [Jar::signed_in(&first, "ann").await, Jar::signed_in(&first, "bob").await];
    store.create("shop", "order", "tea", None).await.unwrap();
    paste_all("## Back up", ROOT, "");
    let exported = KeyFile::new(server.path("keys.json")).load().unwrap();
    assert_eq!(exported.export_with_secrets(), sealer.ring().export_with_secrets());
    drop((first, sealer));

    assert!(keys(&server, &format!("{NEW_ROOT},{ROOT}"), "rewrap").0);
    assert!(keys(&server, NEW_ROOT, &format!("revoke {leaked}")).0);
    let (running, sessions, _) = start_node(&server, &[NEW_ROOT]).await;
    sessions.revoke_user("bob").await.unwrap();
    store.delete("shop", "order", None).await.unwrap();
    let who_is_in = async |layer: &ClientLayer| {
        let mut answers = Vec::new();
        for jar in [&ann, &bob, &thief] {
            answers.push(jar.is_signed_in(layer).await.ok());
        }
        answers
    };

    paste_all("## Restore", NEW_ROOT, ROOT);
    eventually("the node is ready", async || running.health().await.is_ok()).await;
    assert!(store.read("shop", "order").await.unwrap().is_some());
    let (fresh, ..) = start_node(&server, &[NEW_ROOT]).await;
    eventually("what came later is written back", async || {
        who_is_in(&fresh).await == [Some(true), Some(false), Some(false)]
    })
    .await;

    drop((running, sessions, fresh));
    paste_all("## Restore", NEW_ROOT, ROOT);
    paste_all("## Sign everyone out", NEW_ROOT, "");
    assert_eq!(who_is_in(&start_node(&server, &[NEW_ROOT]).await.0).await, [Some(false); 3]);
    // With no change of secret, `$OLD` is empty.
    paste_all("## Back up", NEW_ROOT, "");
    paste_all("## Restore", NEW_ROOT, "");
}
