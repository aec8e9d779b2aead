//! Key rings, and the `sealstore-keys` of both builds.

use std::io::{Seek, Write};
use std::process::Command;

use serde_json::Value;

use crate::browser::Browser;
use crate::nodes::Build::{Released, Today};
use crate::nodes::{Build, Site};
use crate::probe::{Place, View};
use crate::support::jar::Jar;
use crate::support::process::{listening, run};

/// 32 bytes in base64.
const ROOT_SECRET: &str = "cm9vdCBzZWNyZXQgb2YgdGhlIHJlbGVhc2UgdGVzdHM=";

fn with_input(command: &mut Command, input: &str) -> String {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input.as_bytes()).unwrap();
    file.rewind().unwrap();
    run(command.stdin(file))
}

/// Each key's id and state.
fn listed(mut keys: Command) -> Vec<[String; 2]> {
    let list: Vec<Value> = serde_json::from_str(&run(keys.args(["list", "--json"]))).unwrap();
    list.iter().map(|key| ["id", "state"].map(|name| key[name].as_str().unwrap().into())).collect()
}

/// The builds change one ring in turn. Both must list the same keys, and open each other's blobs.
fn take_turns_with_a_ring(keys: impl Fn(Build) -> Command) {
    for (writer, reader) in [(Released, Today), (Today, Released)] {
        let before = listed(keys(writer)).len();
        let blob = with_input(keys(writer).args(["seal", "--purpose", "test"]), "zoë");
        run(keys(writer).args(["rotate", "--now"]));
        let [leaked, _] = listed(keys(writer)).into_iter().find(|key| key[1] == "active").unwrap();
        run(keys(writer).args(["revoke", &leaked]));
        run(keys(writer).args(["rotate", "--after", "1h"]));

        let list = listed(keys(reader));
        assert_eq!(list, listed(keys(writer)));
        assert_eq!(list.len(), before + 3);
        assert!(list.contains(&[leaked, "revoked".into()]), "{list:?}");
        assert_eq!(with_input(keys(reader).args(["open", "--purpose", "test"]), &blob), "zoë");
    }
}

fn on_the_shared_ring(mut command: Command, site: &Site) -> Command {
    command.env("SEALSTORE_ROOT_SECRET", ROOT_SECRET).args(["--store", &site.store]);
    command
}

#[test]
fn the_builds_take_turns_with_a_ring_file() {
    let site = Site::new();
    take_turns_with_a_ring(|build| {
        let mut keys = build.keys();
        keys.args(["--keys", &site.ring]);
        keys
    });
}

#[test]
fn the_builds_take_turns_with_a_shared_ring() {
    let site = Site::new();
    run(on_the_shared_ring(Released.keys(), &site).arg("init"));
    take_turns_with_a_ring(|build| on_the_shared_ring(build.keys(), &site));
}

#[tokio::test]
async fn a_node_joins_the_cluster_of_a_release_and_takes_its_ring() {
    let site = Site::new();
    let start = |build: Build| listening(on_the_shared_ring(build.example("sso"), &site), &[]);
    let (old, mut jar) = (start(Released), Jar::default());
    assert_eq!(jar.call(old.port, "POST /api/login", "user=ann&password=demo").await.status, 204);
    let new = start(Today);
    assert_eq!(jar.call(new.port, "GET /api/whoami", "").await.body, r#"{"user":"ann"}"#);
    for build in [Released, Today] {
        let nodes = run(on_the_shared_ring(build.keys(), &site).args(["nodes", "--json"]));
        let nodes: Vec<Value> = serde_json::from_str(&nodes).unwrap();
        assert_eq!(nodes.iter().map(|node| &node["id"]).collect::<Vec<_>>(), ["node-0", "node-1"]);
    }
}

#[tokio::test]
async fn a_released_session_outlasts_a_rotation_but_not_its_key() {
    for place in Place::all() {
        let site = Site::new();
        let (old, mut browser, note) =
            (site.probe(Released, place), Browser::default(), place.text("first"));
        browser.sign_in(&old, "ann").await;
        browser.note(&old, &note).await;
        let list: Value = serde_json::from_str(&site.keys(Released, &["list", "--json"])).unwrap();

        site.keys(Released, &["rotate", "--now"]);
        let (new, mut upgraded) = (site.probe(Today, place), browser.clone());
        for _before_and_after_conversion in 0..2 {
            let view = View::default().signed_in("ann").noting(&note);
            assert_eq!(upgraded.view(&new).await, view, "{new:?}");
        }

        site.keys(Released, &["revoke", list[0]["id"].as_str().unwrap()]);
        let new = site.probe(Today, place);
        assert_eq!(browser.view(&new).await, View::default(), "{new:?}");
    }
}

#[tokio::test]
async fn inspect_opens_the_cookies_of_a_release() {
    for place in [Place::Cookie, Place::Chunks] {
        let site = Site::new();
        let (old, mut browser) = (site.probe(Released, place), Browser::default());
        browser.sign_in(&old, "ann").await;
        browser.note(&old, &place.text("first")).await;
        let verdict = site.keys(Today, &["inspect", &browser.jar.header()]);
        assert!(verdict.contains("It opens"), "{verdict}");
    }
}
