//! Servers in the shapes that these tests need, and what the tests ask of them.

use std::os::unix::fs::PermissionsExt;

use sealstore::Error;

use super::super::launch::{Server, options, redis_cli};
use crate::support::eventually;
use crate::support::process::{free_port, run};

/// Why `url` does not connect, which must be a mistake in the set-up and show no password.
pub async fn refusal(url: &str) -> String {
    match options().connect(url).await.map(drop) {
        Err(Error::Config(why)) if !why.contains("hunter2") => why,
        other => panic!("{url} gave {other:?}"),
    }
}

/// The `ACL SETUSER` command that the manual gives, for a user `sealstore` with password `hunter2`.
pub fn documented_acl() -> String {
    let manual = std::fs::read_to_string("docs/redis.md").unwrap();
    let line = manual.lines().find(|line| line.starts_with("ACL SETUSER sealstore")).unwrap();
    line.replace("PASSWORD", "hunter2")
}

/// Starts a replica of `primary`, and waits until it has the data.
pub async fn replica(server: &mut Server, primary: u16) -> u16 {
    let port = server.start_redis(&format!("--replicaof 127.0.0.1 {primary}"));
    eventually("the replica is in step", async || {
        redis_cli(port, "info replication").contains("link_status:up")
    })
    .await;
    port
}

/// Starts a sentinel that knows `primary` as `main`.
pub fn sentinel(server: &mut Server, primary: u16, flags: &str) -> u16 {
    let file = server.path(&format!("sentinel{}.conf", server.processes.len()));
    let settings = format!(
        "sentinel monitor main 127.0.0.1 {primary} 1\nsentinel down-after-milliseconds main 2000\n\
         sentinel failover-timeout main 5000\n"
    );
    std::fs::write(&file, settings).unwrap();
    std::fs::set_permissions(&file, PermissionsExt::from_mode(0o666)).unwrap();
    server.start("redis-server", &format!("{file} --sentinel --bind 127.0.0.1 --port PORT {flags}"))
}

/// Makes `NAME.crt` and `NAME.key` for `subject`, such as `IP:127.0.0.1`.
pub fn certificate(server: &Server, name: &str, subject: &str) {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes";
    let extensions =
        format!("-addext subjectAltName={subject} -addext basicConstraints=critical,CA:FALSE");
    let files = format!("-subj /CN={name} -keyout {name}.key -out {name}.crt");
    run(&mut server.command("openssl", &format!("{request} {extensions} {files}")));
}

/// Forms a cluster with a primary for each set of flags, and returns their plain ports.
pub async fn shards<const N: usize>(server: &mut Server, flags: [String; N]) -> [u16; N] {
    let buses = [(); N].map(|()| free_port());
    let ports: [u16; N] = std::array::from_fn(|at| {
        let port = server.start_redis(&format!(
            "--cluster-enabled yes --cluster-config-file PORT.conf --cluster-port {} \
             --cluster-require-full-coverage no {}",
            buses[at], flags[at]
        ));
        let (first, last) = (16_384 * at / N, 16_384 * (at + 1) / N - 1);
        redis_cli(port, &format!("cluster addslotsrange {first} {last}"));
        port
    });
    for (at, port) in ports.iter().enumerate() {
        for earlier in 0..at {
            let other = format!("127.0.0.1 {} {}", ports[earlier], buses[earlier]);
            redis_cli(*port, &format!("cluster meet {other}"));
        }
    }
    for port in ports {
        eventually("the cluster has formed", async || {
            let info = redis_cli(port, "cluster info");
            info.contains("cluster_state:ok") && info.contains("cluster_slots_ok:16384")
        })
        .await;
    }
    ports
}
