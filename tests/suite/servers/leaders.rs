//! A job on leaders that are real processes, which are paused and killed.

use std::process::Command;
use std::time::Duration;

use sealstore::cluster::{Node, Registry};

use super::launch::{Server, options};
use crate::support::process::{Process, free_port};
use crate::support::{SECOND, eventually};

const TEST: &str = "servers::leaders::a_job_moves_on_from_a_paused_leader_and_from_a_killed_one";

/// Its job notes its token for as long as it runs.
async fn be_a_node(url: &str, port: u16) {
    let store = options().connect(url).await.unwrap();
    let node = Node::builder(store, port.to_string()).leader_lease(SECOND * 3);
    let node = node.job("work", SECOND, async |token| {
        loop {
            println!("\ntoken {token}");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    });
    let node = node.join().await.unwrap();
    node.mark_up().await.unwrap();
    let _listener = std::net::TcpListener::bind(("127.0.0.1", port));
    std::future::pending().await
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_job_moves_on_from_a_paused_leader_and_from_a_killed_one() {
    if let Ok(setting) = std::env::var("NODE_UNDER_TEST") {
        let (url, port) = setting.split_once(' ').unwrap();
        return be_a_node(url, port.parse().unwrap()).await;
    }
    let server = Server::redis();
    let start = || {
        let (port, mut command) = (free_port(), Command::new(std::env::current_exe().unwrap()));
        command.args([TEST, "--exact", "--ignored", "--nocapture"]);
        command.env("NODE_UNDER_TEST", format!("{} {port}", server.url));
        Process::start(command, port)
    };
    let tokens = |node: &Process| -> Vec<u64> {
        node.log().lines().filter_map(|line| line.strip_prefix("token ")?.parse().ok()).collect()
    };
    let first = start();
    eventually("the job runs", async || !tokens(&first).is_empty()).await;
    let mut second = start();
    first.signal("STOP");
    eventually("the job moves", async || !tokens(&second).is_empty()).await;
    let before = tokens(&first).len();
    first.signal("CONT");
    tokio::time::sleep(SECOND).await;
    // The pause may have come in the middle of a step.
    assert!(tokens(&first).iter().filter(|&&it| it < tokens(&second)[0]).count() <= before + 1);

    second.kill();
    eventually("it moves back", async || tokens(&first).last() > tokens(&second).last()).await;
    let members = Registry::new(server.connect().await).unwrap().members().await.unwrap();
    assert!(members.iter().all(|it| it.is_leader == (it.id == first.port.to_string())));
}
