//! Throwaway servers on free loopback ports.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use sealstore::backend::ConnectOptions;
use sealstore::{Error, ServerStorage};

use crate::support::process::{Process, free_port, program, run, text};
use crate::support::{MINUTE, SECOND};

const NOBODY: u32 = 65534;

pub struct Server {
    pub url: String,
    pub processes: Vec<Process>,
    directory: tempfile::TempDir,
}

/// A long timeout, because a busy test machine is no outage.
pub fn options() -> ConnectOptions {
    ConnectOptions::new().create_table().timeout(SECOND * 20).connect_timeout(SECOND * 20)
}

/// Whether MySQL stands in for MariaDB, as it does under `scripts/test-other-servers`.
pub fn is_mysql() -> bool {
    std::env::var_os("SEALSTORE_TEST_MYSQL").is_some()
}

pub fn redis_cli(port: u16, line: &str) -> String {
    run(program("redis-cli").args(["-p", &port.to_string()]).args(line.split(' ')))
}

fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let deadline = Instant::now() + MINUTE;
    while !done() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

impl Server {
    pub fn empty() -> Self {
        let directory = tempfile::tempdir().unwrap();
        std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o777)).unwrap();
        Self { url: String::new(), processes: Vec::new(), directory }
    }

    pub fn path(&self, name: &str) -> String {
        text(&self.directory.path().join(name))
    }

    /// Databases refuse to run as root.
    pub fn command(&self, name: &str, arguments: &str) -> Command {
        let mut command = program(name);
        command.args(arguments.split_whitespace()).current_dir(&self.directory);
        if self.directory.path().metadata().unwrap().uid() == 0 {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// Starts a process, with a free port in place of each `PORT`.
    pub fn start(&mut self, name: &str, arguments: &str) -> u16 {
        let port = free_port();
        let command = self.command(name, &arguments.replace("PORT", &port.to_string()));
        self.processes.push(Process::start(command, port));
        port
    }

    pub fn sqlite() -> Self {
        let server = Self::empty();
        Self { url: format!("sqlite://{}", server.path("records.db")), ..server }
    }

    pub fn postgres() -> Self {
        Self::empty().postgres_with("")
    }

    pub fn postgres_with(mut self, flags: &str) -> Self {
        run(&mut self
            .command("initdb", "-D data -U test -A trust -E UTF8 --locale=C.UTF-8 --no-sync"));
        let fixed =
            "-D data -p PORT -h 127.0.0.1 -c unix_socket_directories= -c shared_buffers=32MB";
        let port = self.start("postgres", &format!("{fixed} -c max_connections=400 {flags}"));
        let ready = format!("-q -h 127.0.0.1 -p {port} -U test -d postgres");
        wait_until("PostgreSQL is ready", || {
            self.command("pg_isready", &ready).status().unwrap().success()
        });
        Self { url: format!("postgres://test@127.0.0.1:{port}/postgres"), ..self }
    }

    pub fn mariadb() -> Self {
        Self::empty().mariadb_with("")
    }

    /// It starts MySQL instead if [`is_mysql`] says so.
    pub fn mariadb_with(mut self, flags: &str) -> Self {
        // Its own temporary folder, since a starting server deletes any `#sql` files there.
        let (data, own) = (self.path("data"), self.path(""));
        let files = format!("--no-defaults --datadir={data} --tmpdir={own}");
        let network = "--socket=socket --port=PORT --bind-address=127.0.0.1";
        let port = if is_mysql() {
            let files = format!("{files} --innodb-redo-log-capacity=32M --skip-log-bin");
            let set_up = self.path("set-up.sql");
            std::fs::write(&set_up, "CREATE DATABASE test;").unwrap();
            run(&mut self
                .command("mysqld", &format!("{files} --initialize-insecure --init-file={set_up}")));
            self.start("mysqld", &format!("{files} {network} --mysqlx=off {flags}"))
        } else {
            let files = format!("{files} --innodb-log-file-size=32M");
            run(&mut self.command("mariadb-install-db", &files));
            self.start("mariadbd", &format!("{files} {network} --skip-grant-tables {flags}"))
        };
        Self { url: format!("mysql://root@127.0.0.1:{port}/test"), ..self }
    }

    pub fn memcached() -> Self {
        Self::memcached_with(1, "-M")
    }

    pub fn memcached_evicting_pair() -> Self {
        Self::memcached_with(2, "")
    }

    pub fn memcached_with(count: usize, flags: &str) -> Self {
        let (mut server, flags) = (Self::empty(), format!("-l 127.0.0.1 -p PORT -t 2 {flags}"));
        let hosts: Vec<_> = (0..count)
            .map(|_| format!("127.0.0.1:{}", server.start("memcached", &flags)))
            .collect();
        Self { url: format!("memcache://{}", hosts.join(",")), ..server }
    }

    pub fn redis() -> Self {
        let mut server = Self::empty();
        let port = server.start_redis("");
        Self { url: format!("redis://127.0.0.1:{port}"), ..server }
    }

    pub fn start_redis(&mut self, flags: &str) -> u16 {
        let fixed =
            "--bind 127.0.0.1 --port PORT --dbfilename PORT.rdb --repl-diskless-sync-delay 0";
        self.start("redis-server", &format!("{fixed} {flags}"))
    }

    /// Three primaries, which come first, and a replica for each.
    pub fn redis_cluster() -> Self {
        let mut server = Self::empty();
        let flags =
            "--cluster-enabled yes --cluster-config-file PORT.conf --cluster-node-timeout 3000";
        let mut start = |_| {
            server.start_redis(&format!(
                "{flags} --repl-ping-replica-period 1 --cluster-port {}",
                free_port()
            ))
        };
        let ports: Vec<u16> = (0..6).map(&mut start).collect();
        let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
        redis_cli(
            ports[0],
            &format!("--cluster create {} --cluster-replicas 1 --cluster-yes", hosts.join(" ")),
        );
        for port in ports {
            wait_until("the cluster has formed", || {
                redis_cli(port, "cluster info").contains("cluster_state:ok")
                    && redis_cli(port, "cluster nodes").matches("slave").count() == 3
                    && ["link_status:up", "state=online"]
                        .iter()
                        .any(|s| redis_cli(port, "info replication").contains(s))
            });
        }
        Self { url: format!("redis+cluster://{}", hosts[0]), ..server }
    }

    pub async fn connect(&self) -> Arc<dyn ServerStorage> {
        self.connect_with(options()).await
    }

    /// Waits for a server that is still starting.
    pub async fn connect_with(&self, options: ConnectOptions) -> Arc<dyn ServerStorage> {
        let deadline = Instant::now() + SECOND * 20;
        loop {
            match options.connect(&self.url).await {
                Err(Error::Unavailable(_)) if Instant::now() < deadline => {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
                outcome => return outcome.unwrap(),
            }
        }
    }
}
