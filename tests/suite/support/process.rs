//! Real processes on loopback, which end with their test.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// A port below the range from which outgoing connections take theirs, so that it is still free
/// when a killed server comes back.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU32> =
        LazyLock::new(|| AtomicU32::new(rand::random::<u16>().into()));
    let ports =
        (0..20_000).map(|_| 12_000 + (NEXT.fetch_add(1, Ordering::Relaxed) % 20_000) as u16);
    ports.into_iter().find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

pub struct Process {
    command: Command,
    child: Child,
    log: tempfile::NamedTempFile,
    pub port: u16,
}

impl Process {
    /// Starts `command`, and waits until it accepts connections on `port`.
    pub fn start(mut command: Command, port: u16) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let output = || File::options().append(true).open(log.path()).unwrap();
        command.stdin(Stdio::null()).stdout(output()).stderr(output());
        let child =
            command.spawn().unwrap_or_else(|e| panic!("{command:?}: {e}; run scripts/test"));
        let mut process = Self { command, child, log, port };
        process.wait_for_port();
        process
    }

    pub fn restart(&mut self) {
        self.kill();
        self.child = self.command.spawn().unwrap();
        self.wait_for_port();
    }

    /// `kill -9`, for it and its descendants.
    pub fn kill(&mut self) {
        if self.child.try_wait().unwrap().is_some() {
            return;
        }
        // Stopped first, so that it cannot start another child meanwhile.
        self.signal("STOP");
        let family = self.signal("KILL");
        self.child.wait().unwrap();
        let running = |pid: &String| {
            let state =
                Command::new("ps").args(["-o", "stat=", "-p", pid]).output().unwrap().stdout;
            !matches!(state.trim_ascii(), [] | [b'Z', ..])
        };
        while family.iter().any(running) {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Signals it and its descendants, which PostgreSQL puts in process groups of their own.
    pub fn signal(&self, name: &str) -> Vec<String> {
        let mut family = vec![self.id().to_string()];
        let mut parents = family.clone();
        while !parents.is_empty() {
            let found = Command::new("pgrep").args(["-P", &parents.join(",")]).output().unwrap();
            parents = String::from_utf8(found.stdout).unwrap().lines().map(Into::into).collect();
            family.extend(parents.clone());
        }
        Command::new("kill").args(["-s", name]).args(&family).output().unwrap();
        family
    }

    /// Asks it to stop, and waits until it has.
    pub fn terminate(&mut self) {
        self.signal("TERM");
        assert!(self.child.wait().unwrap().success());
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into()
    }

    fn wait_for_port(&mut self) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while TcpStream::connect(("127.0.0.1", self.port)).is_err() {
            let alive = self.child.try_wait().unwrap().is_none();
            assert!(
                alive && Instant::now() < deadline,
                "{:?} did not start:\n{}",
                self.command,
                self.log()
            );
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let tail: Vec<_> = log.lines().rev().take(15).collect();
            eprintln!(
                "{:?} ended with, last first:\n{}",
                self.command.get_program(),
                tail.join("\n")
            );
        }
    }
}

/// Runs a command to its end, and returns its output.
pub fn run(command: &mut Command) -> String {
    let done = command.output().unwrap_or_else(|e| panic!("{command:?}: {e}; run scripts/test"));
    assert!(done.status.success(), "{command:?}:\n{}", String::from_utf8_lossy(&done.stderr));
    String::from_utf8(done.stdout).unwrap()
}

/// A program from the path, or from where Debian keeps servers.
pub fn program(name: &str) -> Command {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let postgres = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let places = std::env::split_paths(&path).chain(["/usr/sbin".into()]);
    let mut places = places.chain(postgres.map(|version| version.path().join("bin")));
    Command::new(places.find(|place| place.join(name).exists()).unwrap_or_default().join(name))
}

/// The features of this build, so that the programs share its dependencies.
fn features() -> Vec<&'static str> {
    macro_rules! enabled {
        ($package:literal: $($feature:literal),*) => {
            [$(cfg!(feature = $feature).then_some(concat!($package, "/", $feature))),*]
        };
    }
    let drivers = enabled!("sealstore-keys": "sqlite", "postgres", "mysql", "memcache", "redis");
    let others = enabled!("sealstore": "default", "axum", "actix-web", "tower-sessions",
        "device-binding", "aws-lc-rs", "conformance");
    drivers.into_iter().chain(others).flatten().collect()
}

/// One of this workspace's programs, built from the current source.
pub fn built(name: &str) -> Command {
    static PROGRAMS: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--workspace", "--bins", "--examples", "--message-format=json"]);
        cargo.args(["--no-default-features", "--features", &features().join(",")]);
        // Build scripts watch these, and would run again on seeing the test's own.
        for (name, _) in std::env::vars()
            .filter(|(n, _)| n.starts_with("CARGO_PKG") || n.starts_with("CARGO_MANIFEST"))
        {
            cargo.env_remove(name);
        }
        let executable = |line| {
            Some(
                serde_json::from_str::<serde_json::Value>(line).ok()?["executable"]
                    .as_str()?
                    .into(),
            )
        };
        run(&mut cargo).lines().filter_map(executable).collect()
    });
    Command::new(PROGRAMS.iter().find(|path| path.ends_with(name)).unwrap())
}

pub fn example(name: &str, flags: &[&str]) -> Process {
    listening(built(name), flags)
}

pub fn listening(mut command: Command, flags: &[&str]) -> Process {
    let port = free_port();
    command.args(flags).args(["--listen", &format!("127.0.0.1:{port}")]);
    Process::start(command, port)
}

/// A ring file made by the real binary.
pub struct RingFile {
    pub path: String,
    _directory: TempDir,
}

impl RingFile {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let ring = Self { path: text(&directory.path().join("keys.json")), _directory: directory };
        ring.run(&["init"]);
        ring
    }

    pub fn run(&self, arguments: &[&str]) -> String {
        run(built("sealstore-keys").args(arguments).args(["--keys", &self.path]))
    }
}

pub fn text(path: &Path) -> String {
    path.to_str().unwrap().into()
}
