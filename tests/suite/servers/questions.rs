//! The binary answers an operator's questions.

use std::sync::Arc;

use sealstore::backend::SealedStore;
use sealstore::cluster::Node;
use sealstore::state::{Revocations, Sessions, SignIn};
use sealstore::web::ClientLayer;
use sealstore::{Clock, Sealer, ServerStorage};
use serde_json::Value;

use super::cluster::keys;
use super::launch::Server;
use crate::cluster::{NEW_ROOT, ROOT, shared};
use crate::support::jar::Jar;
use crate::support::process::{RingFile, built, program};
use crate::support::{HOUR, SECOND, eventually};

/// Runs `check` on a new store for each way of keeping sessions that lists devices.
async fn in_each_keeping(check: impl AsyncFn(&Server, Sessions, Sealer)) {
    for keeping in
        ["cookies", "server", "server and list", "sealed server", "sealed server and list"]
    {
        let server = Server::sqlite();
        let mut store: Arc<dyn ServerStorage> = server.connect().await;
        let sealer = shared(store.clone(), &[ROOT]).sealer().await.unwrap();
        if keeping.contains("sealed") {
            store = Arc::new(SealedStore::new(store, sealer.clone()).unwrap());
        }
        let mut sessions = match keeping {
            "cookies" => Sessions::new().list_devices(store.clone()),
            _ => Sessions::new().on_server(store.clone()),
        };
        if keeping == "cookies" || keeping.contains("list") {
            sessions = sessions.revocations(Revocations::builder(store).start().await.unwrap());
        }
        println!("{keeping}");
        check(&server, sessions, sealer).await;
    }
}

fn layer(sessions: &Sessions, sealer: Sealer) -> ClientLayer {
    ClientLayer::builder(sealer).sessions(sessions.clone()).build().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_users_sessions_are_listed_counted_ended_and_erased() {
    in_each_keeping(async |server, sessions, sealer| {
        let layer = layer(&sessions, sealer);
        let run = |line: &str| keys(server, ROOT, line);
        let mut jars = [(); 3].map(|()| Jar::default());
        for (jar, label) in jars.iter_mut().zip(["phone", "laptop", "tablet"]) {
            let request = jar.open(&layer);
            let mut session = request.session(None).await.unwrap();
            session.sign_in_with(SignIn::new("ann").label(label)).await.unwrap();
            jar.save(&request);
        }
        let listed: Vec<Value> =
            serde_json::from_str(&run("sessions --user ann --json").1).unwrap();
        let labels: Vec<_> = listed.iter().map(|it| it["label"].as_str().unwrap()).collect();
        assert_eq!(labels, ["phone", "laptop", "tablet"]);
        assert!(run("sessions --user ann").1.contains("laptop"));
        assert_eq!(run("sessions --user anne --json").1.trim(), "[]");

        let (_, said) = run("sign-out --user anne");
        assert!(said.contains("Found no session") && !said.contains("Signed"), "{said}");
        assert!(run("sign-out --user anne --erase").0);
        tokio::time::sleep(SECOND).await;
        assert!(Jar::signed_in(&layer, "anne").await.is_signed_in(&layer).await.unwrap());
        sessions.erase_user("anne").await.unwrap();
        let laptop = listed[1]["id"].as_str().unwrap();
        assert!(!run(&format!("sign-out --user bob --session {laptop}")).0);
        assert!(run(&format!("sign-out --user ann --session {laptop}")).0);
        eventually("it has ended", async || !jars[1].is_signed_in(&layer).await.unwrap()).await;
        assert!(jars[0].is_signed_in(&layer).await.unwrap());

        assert!(run("sign-out --user ann --dry-run").1.contains("of 2 sessions"));
        assert!(run("sign-out --user ann --erase").1.contains("of 2 sessions"));
        eventually("all have ended", async || !jars[0].is_signed_in(&layer).await.unwrap()).await;
        let store = server.connect().await;
        assert_eq!(store.keys("sealstore.session", "").await.unwrap(), [""; 0]);
        for key in store.keys("sealstore.session.user", "").await.unwrap() {
            let record = store.read("sealstore.session.user", &key).await.unwrap().unwrap();
            assert!(!record.value.contains("phone"));
        }
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn inspect_says_whether_a_session_is_valid_and_why_not() {
    in_each_keeping(async |server, sessions, sealer| {
        let layer = layer(&sessions, sealer.clone());
        let expect = |jar: &Jar, reasons: &[&str]| {
            let (ok, said) =
                keys(server, ROOT, &format!("inspect {}", jar.header().replace(' ', "")));
            assert!(reasons.iter().any(|it| said.contains(it)), "{reasons:?} in {said}");
            assert_eq!(ok, reasons == ["is valid"], "{said}");
        };
        let [ann, bob] = [Jar::signed_in(&layer, "ann").await, Jar::signed_in(&layer, "bob").await];
        expect(&ann, &["is valid"]);
        let mut pending = Jar::default();
        let request = pending.open(&layer);
        request.session(None).await.unwrap().begin_sign_in(SignIn::new("eve")).await.unwrap();
        pending.save(&request);
        let line = format!("inspect {}", pending.header().replace(' ', ""));
        assert!(keys(server, ROOT, &line).1.contains("No session was judged"));
        ann.open(&layer).session(None).await.unwrap().sign_out().await.unwrap();
        expect(&ann, &["it was revoked", "record on the server is gone"]);
        sessions.revoke_user("bob").await.unwrap();
        expect(&bob, &["its user's sessions were revoked", "record on the server is gone"]);
    })
    .await;

    let server = Server::sqlite();
    let sealer = shared(server.connect().await, &[ROOT]).sealer().await.unwrap();
    let earlier = Clock::from_fn(|| Clock::system().now() - HOUR);
    let earlier = Sealer::builder().clock(earlier).ring((*sealer.ring()).clone());
    let idle = Jar::signed_in(&layer(&Sessions::new(), earlier), "ann").await;
    let (ok, said) = keys(&server, ROOT, &format!("inspect {}", idle.header().replace(' ', "")));
    assert!(!ok && said.contains("it went idle at"), "{said}");
}

#[tokio::test(flavor = "multi_thread")]
async fn check_names_a_node_that_a_revocation_in_a_file_has_missed() {
    let server = Server::sqlite();
    let store = server.connect().await;
    let file = RingFile::new();
    file.run(&["rotate", "--now"]);
    let current = Sealer::from_file(&file.path).unwrap();
    let behind = Sealer::new((*current.ring()).clone());
    let join = |id, sealer| Node::builder(store.clone(), id).sealer(sealer).join();
    let _nodes = [join("current", current).await, join("behind", behind.clone()).await];
    let leaked = behind.ring().keys(behind.now())[0].id.to_string();
    let older = std::fs::read(&file.path).unwrap();
    file.run(&["revoke", &leaked]);
    assert!(file.run(&["check"]).contains("No node was checked"));

    let check = || keys(&server, "", &format!("check --keys {}", file.path));
    let (ok, said) = check();
    assert!(!ok && !said.contains("\"current\""), "{said}");
    assert!(said.contains(&format!("\"behind\" still accepts revoked key {leaked}")), "{said}");

    // A rollback takes the file back too, and only the node that has gone on running remembers.
    let newer = std::fs::read_to_string(&file.path).unwrap();
    std::fs::write(&file.path, older).unwrap();
    let (ok, said) = check();
    assert!(
        !ok && said.contains("\"behind\" still accepts") && said.contains("an older one"),
        "{said}"
    );
    std::fs::write(&file.path, &newer).unwrap();
    let mistyped = keys(&server, "", &format!("check --quiet --app typo --keys {}", file.path));
    assert!(mistyped.1.contains("shows no node"), "{mistyped:?}");
    behind.set_ring(newer.parse().unwrap());
    assert!(check().0);
    assert!(!keys(&server, "", &format!("rotate --keys {}", file.path)).0);
}

#[tokio::test(flavor = "multi_thread")]
async fn rewrap_names_the_nodes_that_it_would_cut_off() {
    let server = Server::sqlite();
    let store = server.connect().await;
    let mut nodes = Vec::new();
    for (id, roots) in [("behind", &[ROOT][..]), ("restarted", &[NEW_ROOT, ROOT])] {
        let sealer = shared(store.clone(), roots).sealer().await.unwrap();
        nodes.push(Node::builder(store.clone(), id).sealer(sealer).join().await.unwrap());
        nodes.last().unwrap().mark_up().await.unwrap();
    }
    for line in ["rewrap --dry-run", "rewrap"] {
        nodes[0].health().await.unwrap();
        let (ok, said) = keys(&server, &format!("{NEW_ROOT},{ROOT}"), line);
        assert!(ok && said.contains("\"behind\"") && !said.contains("\"restarted\""), "{said}");
    }
    assert!(nodes[0].health().await.is_err() && nodes[1].health().await.is_ok());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a server"]
async fn check_passes_on_a_store_that_can_have_no_registry() {
    let file = RingFile::new();
    let line = format!("check --keys {}", file.path);
    assert!(keys(&Server::memcached_evicting_pair(), "", &line).0);
}

#[test]
#[ignore = "needs `script`, for a terminal"]
fn export_refuses_a_terminal_unless_forced() {
    let file = RingFile::new();
    let tool = built("sealstore-keys");
    for (flag, shows) in [("", false), ("--force", true)] {
        let line = format!("{} export --keys {} {flag}", tool.get_program().display(), file.path);
        let done = program("script").args(["-qec", &line, "/dev/null"]).output().unwrap();
        assert_eq!(done.status.success(), shows);
        assert_eq!(String::from_utf8_lossy(&done.stdout).contains("\"secret\""), shows);
    }
}
