//! Clusters on real servers.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use sealstore::cluster::{Node, Registry};
use serde_json::Value;

use super::launch::{Server, options};
use super::on;
use crate::cluster::{NEW_ROOT, ROOT, shared};
use crate::support::http::Reply;
use crate::support::jar::Jar;
use crate::support::nginx::Nginx;
use crate::support::process::{Process, built, listening};
use crate::support::{SECOND, eventually};

on!(twenty_nodes_get_twenty_names_and_one_ring: postgres, redis);
async fn twenty_nodes_get_twenty_names_and_one_ring(server: Server) {
    let start = |url: String| {
        tokio::spawn(async move {
            let store = options().max_connections(4).connect(&url).await.unwrap();
            let sealer = shared(store.clone(), &[ROOT]).sealer().await.unwrap();
            (
                Node::builder(store, "n${sequence:0:19:%02d}").join().await.unwrap(),
                sealer.ring().export_with_secrets(),
            )
        })
    };
    let started = join_all(vec![server.url.clone(); 20].into_iter().map(start)).await;
    let (nodes, rings): (Vec<_>, HashSet<_>) = started.into_iter().map(Result::unwrap).unzip();
    assert_eq!((nodes.iter().map(Node::id).collect::<HashSet<_>>().len(), rings.len()), (20, 1));
    assert_eq!(nodes[0].registry().members().await.unwrap().len(), 20);
    eventually("one leads", async || nodes.iter().filter(|node| node.is_leader()).count() == 1)
        .await;
}

fn sso(server: &Server, flags: &[&str]) -> Process {
    let mut command = built("sso");
    command.env("SEALSTORE_ROOT_SECRET", ROOT).args(["--store", &server.url]);
    listening(command, flags)
}

pub fn keys(server: &Server, root: &str, line: &str) -> (bool, String) {
    let mut command = built("sealstore-keys");
    let done = command
        .env("SEALSTORE_ROOT_SECRET", root)
        .args(line.split(' '))
        .args(["--store", &server.url])
        .output()
        .unwrap();
    (done.status.success(), String::from_utf8([done.stdout, done.stderr].concat()).unwrap())
}

#[tokio::test]
async fn the_binary_manages_the_shared_ring_and_shows_who_lacks_a_key() {
    let server = Server::sqlite();
    let run = |line| keys(&server, ROOT, line);
    assert!(
        run("init --from tests/fixtures/ring.json").0 && !run("init").0 && run("rotate --now").0
    );
    assert!(run("list").1.contains("000000c3  replaced") && !keys(&server, "", "list").0);
    let mut node = sso(&server, &["--node-id", "web-${sequence:7}"]);
    assert_eq!(Jar::default().call(node.port, "GET /ready", "").await.status, 200);
    eventually("it leads", async || run("nodes").1.contains("yes")).await;
    assert!(run("check").0);

    // Stopped between its writes, so that it holds no lock on the file.
    while node.signal("STOP").len() == 1 && !run("rotate").0 {
        node.signal("CONT");
    }
    let (ok, said) = run("check");
    assert!(!ok && said.contains("node \"web-7\" lacks key"), "{said}");
    let listed: Value = serde_json::from_str(&run("nodes --json").1).unwrap();
    assert!(
        listed[0]["state"] == "up" && said.contains(listed[0]["missing_keys"][0].as_str().unwrap())
    );
    node.signal("CONT");
    eventually("it has the key", async || run("check").0).await;
    node.terminate();
    assert!(keys(&server, "", "nodes").1.contains("web-7  down"));

    assert!(keys(&server, &format!("{NEW_ROOT},{ROOT}"), "rewrap").0);
    assert!(keys(&server, NEW_ROOT, "revoke 000000c3").0 && !run("list").0);
}

impl Jar {
    /// As a user would, tries again when a node dies under the request.
    async fn persist(&mut self, port: u16, request: &str, body: &str) -> Reply {
        for _ in 0..20 {
            match self.try_call(port, request, body, &[]).await {
                Ok(reply) if ![502, 503].contains(&reply.status) => return reply,
                _ => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
        panic!("{request} kept failing");
    }
}

/// One user, who goes round signing in again, using a ticket, and now and then signing out.
/// Returns how many tickets worked, and the cookies that were signed out.
async fn user(port: u16, name: String, stop: Arc<AtomicBool>) -> (usize, Vec<Jar>) {
    let (mut jar, mut redeemed, mut dead) = (Jar::default(), 0, Vec::new());
    let pause = || tokio::time::sleep(Duration::from_millis(rand::random_range(500..2_500)));
    let mut signed_in = false;
    while !stop.load(SeqCst) {
        let mut tab = if signed_in { Jar::default() } else { jar.clone() };
        let page = tab.persist(port, "POST /login", &format!("user={name}")).await.body;
        let flow = page.split("name=\"flow\" value=\"").nth(1).unwrap().split('"').next().unwrap();
        pause().await;
        let finished =
            tab.persist(port, "POST /login/password", &format!("flow={flow}&password=demo")).await;
        assert_eq!(finished.status, 303, "a sign-in that was under way was lost");
        if std::mem::replace(&mut signed_in, true) {
            let copy = tab.clone();
            assert_eq!(tab.persist(port, "POST /api/logout", "").await.status, 204);
            dead.push(copy);
        } else {
            jar = tab;
            jar.persist(port, "POST /services/wiki", &format!("shown-to={name}&name=on")).await;
        }

        let issued = jar.persist(port, "GET /services/wiki", "").await;
        let enter = format!("GET {}", issued.headers["location"].to_str().unwrap());
        let [mut one, mut other] = [(); 2].map(|()| Jar::default());
        let (one, other) =
            tokio::join!(one.persist(port, &enter, ""), other.persist(port, &enter, ""));
        assert!(
            enter.contains("ticket=") && (one.status, other.status) != (200, 200),
            "a ticket was redeemed twice"
        );
        redeemed += usize::from(one.status == 200 || other.status == 200);

        pause().await;
        assert!(
            jar.persist(port, "GET /api/whoami", "").await.body.contains(&name),
            "{name} was signed out"
        );
        if let [.., earlier, _] = &dead[..] {
            tokio::time::sleep(SECOND).await;
            assert_eq!(earlier.clone().persist(port, "GET /api/whoami", "").await.status, 401);
        }
    }
    (redeemed, dead)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and nginx"]
async fn three_nodes_serve_200_users_through_rotations_a_dead_leader_and_restarts() {
    let server = Server::postgres();
    let flags = |id| ["--node-id", id, "--rotate-every", "4", "--lease", "3"];
    let mut nodes = ["0", "1", "2"].map(|id| sso(&server, &flags(id)));
    let (nginx, store) =
        (Nginx::start(&nodes.each_ref().map(|node| node.port)), server.connect().await);
    let (ring, registry) = (shared(store.clone(), &[ROOT]), Registry::new(store).unwrap());
    let stop = Arc::new(AtomicBool::new(false));
    let users: Vec<_> = (0..200)
        .map(|n| tokio::spawn(user(nginx.port, format!("user{n}x"), stop.clone())))
        .collect();

    let key_count = async || {
        ring.load()
            .await
            .unwrap()
            .map_or(0, |ring| ring.keys(sealstore::Timestamp::from_millis(0)).len())
    };
    let next_rotation = async || {
        let before = key_count().await.max(1);
        eventually("the ring rotates", async || key_count().await > before).await;
    };
    next_rotation().await;
    next_rotation().await;
    let leader: usize =
        registry.members().await.unwrap().iter().position(|member| member.is_leader).unwrap();
    nodes[leader].kill();
    next_rotation().await;
    nodes[leader].restart();
    for node in &mut nodes {
        assert_eq!(Jar::default().call(node.port, "GET /ready", "").await.status, 200);
        node.terminate();
        node.restart();
        next_rotation().await;
    }
    stop.store(true, SeqCst);

    let (redeemed, dead): (Vec<_>, Vec<_>) =
        join_all(users).await.into_iter().map(Result::unwrap).unzip();
    let (redeemed, dead) = (redeemed.iter().sum::<usize>(), dead.concat());
    println!("{} keys, {redeemed} tickets, {} sign-outs", key_count().await, dead.len());
    assert!(redeemed > 400 && dead.len() > 200);
    tokio::time::sleep(SECOND * 2).await;
    for (jar, node) in dead.iter().zip(nodes.iter().cycle()) {
        assert_eq!(crate::sso::whoami(jar, node.port).await, 401);
    }
}
