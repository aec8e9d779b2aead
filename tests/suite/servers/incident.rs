//! The binary against running services, and root secrets as people paste them.

use std::sync::Arc;

use sealstore::ServerStorage;
use sealstore::backend::SealedStore;
use sealstore::state::{Revocations, Sessions};
use sealstore::web::ClientLayer;

use super::cluster::keys;
use super::launch::Server;
use super::on;
use crate::cluster::{NEW_ROOT, ROOT, shared};
use crate::support::jar::Jar;
use crate::support::process::{built, listening};
use crate::support::{MINUTE, eventually};

on!(sign_out_ends_every_kind_of_session: sqlite, postgres, redis);
async fn sign_out_ends_every_kind_of_session(server: Server) {
    let plain = server.connect().await;
    let sealer = shared(plain.clone(), &[ROOT]).sealer().await.unwrap();
    let sealed = Arc::new(SealedStore::new(plain.clone(), sealer.clone()).unwrap());
    for (store, root) in [(plain.clone(), ""), (sealed as Arc<dyn ServerStorage>, ROOT)] {
        let list = Revocations::builder(store.clone()).start().await.unwrap();
        let layers = [
            Sessions::new().revocations(list),
            Sessions::new().on_server(store).cache(1 << 20, MINUTE * 5),
        ]
        .map(|it| ClientLayer::builder(sealer.clone()).sessions(it).build().unwrap());
        let mut browsers = Vec::new();
        for user in ["ann", "bob"] {
            for layer in &layers {
                let mut jar = Jar::default();
                let request = jar.open(layer);
                request.session(None).await.unwrap().sign_in(user).await.unwrap();
                jar.save(&request);
                browsers.push((jar, layer));
            }
        }
        let signed_in = async || {
            let mut users = String::new();
            for (jar, layer) in &browsers {
                users += jar.open(layer).session(None).await.unwrap().user().unwrap_or("-");
            }
            users
        };
        assert_eq!(keys(&server, "", "sign-out --everyone --dry-run").0, root.is_empty());
        assert!(!keys(&server, root, "sign-out").0 && signed_in().await == "annannbobbob");
        for (whom, left) in [("--user ann", "--bobbob"), ("--everyone", "----")] {
            let (ok, said) = keys(&server, root, &format!("sign-out {whom}"));
            assert!(ok, "{said}");
            eventually("they are signed out", async || signed_in().await == left).await;
        }
        drop(browsers);
        drop(layers);
        for context in ["revocation", "session.user", "feed"] {
            plain.delete_context(&format!("sealstore.{context}")).await.unwrap();
        }
    }
}

#[tokio::test]
async fn sign_out_begins_no_revocation_log_and_says_that_there_is_none() {
    let server = Server::sqlite();
    let plain = server.connect().await;
    plain.create("sealstore.tower", "id", "{}", None).await.unwrap();
    for whom in ["--everyone --dry-run", "--user ann", "--everyone"] {
        let (ok, said) = keys(&server, "", &format!("sign-out {whom}"));
        assert!(ok && said.contains("has no revocation list"), "{said}");
    }
    assert!(plain.read("sealstore.tower", "id").await.unwrap().is_none());
    let sealer = shared(plain.clone(), &[ROOT]).sealer().await.unwrap();
    Revocations::builder(SealedStore::new(plain, sealer).unwrap()).start().await.unwrap();
}

#[tokio::test]
async fn the_tool_and_the_demo_take_root_secrets_alike() {
    let server = Server::sqlite();
    assert!(keys(&server, ROOT, "init").0);
    let demo = |secrets: &str| {
        let mut command = built("sso");
        command.env("SEALSTORE_ROOT_SECRET", secrets).args(["--store", &server.url]);
        command.current_dir(server.path(""));
        command
    };
    for text in ["R,", ",R", "N\r\nR\r\n", "\u{feff}R", "\"N, R\"", "'R'"] {
        let text = text.replace('N', "1").replace('R', ROOT).replace('1', NEW_ROOT);
        let mut node = listening(demo(&text), &[]);
        assert_eq!(Jar::default().call(node.port, "GET /ready", "").await.status, 200);
        assert!(keys(&server, &text, "rotate").0 && keys(&server, &text, "check").0);
        node.terminate();
    }
    for (text, cause) in [("", "empty"), (" ,\r", "empty"), (&*format!("{ROOT},abc"), "secret 2")] {
        let done = demo(text).args(["--listen", "127.0.0.1:0"]).output().unwrap();
        assert!(!done.status.success() && String::from_utf8_lossy(&done.stderr).contains(cause));
    }
    let (file, text) = (server.path("root"), format!("\u{feff}{ROOT}\r\n"));
    std::fs::write(&file, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    assert!(keys(&server, "", &format!("list --root-secret-file {file}")).0);

    assert!(keys(&server, "", "nodes").1.contains("127.0.0.1:"));
    assert!(
        keys(&server, "", "nodes --remove node-0").0
            && !keys(&server, "", "nodes --remove node-0").0
    );
}
