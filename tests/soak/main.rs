//! Three `sso` nodes behind nginx on PostgreSQL, with browsers and faults. `scripts/soak` runs it.

#[allow(dead_code)]
#[path = "../suite/servers/launch.rs"]
mod launch;
#[allow(dead_code, unused_imports, unused_macros)]
#[path = "../suite/support/mod.rs"]
mod support;

mod browser;

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use browser::Tally;
use futures_util::future::join_all;
use launch::Server;
use sealstore::cluster::Registry;
use support::jar::Jar;
use support::nginx::Nginx;
use support::process::{Process, listening, run};
use support::{SECOND, eventually};
use tokio::time::sleep_until;

const BROWSERS: usize = 200;
const ROOT: &str = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";

fn resident_kib(node: &Process) -> u64 {
    let mut ps = Command::new("ps");
    run(ps.args(["-o", "rss=", "-p", &node.id().to_string()])).trim().parse().unwrap()
}

async fn wait_until_ready(node: &Process) {
    let is_ready = async || Jar::default().call(node.port, "GET /ready", "").await.status == 200;
    eventually("the node is ready", is_ready).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn in_cookies() {
    soak(&[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn cached_from_a_server() {
    soak(&["--on-server"]).await;
}

async fn soak(flags: &[&str]) {
    let program = std::env::var("SOAK_PROGRAM").expect("run this through scripts/soak");
    let seconds = std::env::var("SOAK_SECONDS").map_or(600, |text| text.parse().unwrap());
    let mut server = Server::postgres();
    let mut nodes = ["0", "1", "2"].map(|id| {
        let mut command = Command::new(&program);
        command.args(flags).args(["--max-sessions", "2"]);
        command.env("SEALSTORE_ROOT_SECRET", ROOT).args(["--store", &server.url]);
        listening(command, &["--node-id", id, "--rotate-every", "20", "--lease", "6"])
    });
    join_all(nodes.iter().map(wait_until_ready)).await;
    let nginx = Nginx::start(&nodes.each_ref().map(|node| node.port));
    let registry = Registry::new(server.connect().await).unwrap();

    let (tally, began) = (Arc::new(Tally::default()), Instant::now());
    let at = |percent: u32| began + Duration::from_secs(seconds) * percent / 100;
    let visit = |n| tokio::spawn(browser::browse(nginx.port, n, tally.clone(), at(100)));
    let browsers: Vec<_> = (0..BROWSERS).map(visit).collect();

    sleep_until(at(8).into()).await;
    let leader = registry.members().await.unwrap().iter().position(|it| it.is_leader).unwrap();
    nodes[leader].kill();
    sleep_until(at(14).into()).await;
    nodes[leader].restart();
    for (node, percent) in nodes.iter_mut().zip([18, 21, 24]) {
        sleep_until(at(percent).into()).await;
        node.terminate();
        node.restart();
        wait_until_ready(node).await;
    }
    sleep_until(at(30).into()).await;
    tally.outage.lock().0 = Some(Instant::now());
    server.processes[0].kill();
    tokio::time::sleep(SECOND * 10).await;
    server.processes[0].restart();
    join_all(nodes.iter().map(wait_until_ready)).await;
    tally.outage.lock().1 = Some(Instant::now());

    let mut memory = Vec::new();
    for percent in (40..=100).step_by(10) {
        sleep_until(at(percent).into()).await;
        memory.push(nodes.each_ref().map(resident_kib));
        println!("{flags:?}: at {percent}%, the nodes hold {:?} KiB", memory[memory.len() - 1]);
    }
    join_all(browsers).await.into_iter().for_each(Result::unwrap);
    let members = registry.members().await.unwrap();
    let keys = members[0].keys.as_ref().unwrap().len();
    println!("{flags:?}: {keys} keys; {tally}");

    assert!(keys > 2 && tally.probes.load(SeqCst) > BROWSERS && tally.retries.load(SeqCst) > 0);
    let faults = [&tally.wrongly_out, &tally.wrongly_in, &tally.closed_late];
    assert_eq!(faults.map(|count| count.load(SeqCst)), [0; 3]);
    for (earlier, last) in memory[3].into_iter().zip(memory[6]) {
        assert!(last * 100 <= earlier * 105, "memory grew by over 5% in the last 30% of the run");
    }
}
