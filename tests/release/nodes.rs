//! The programs of both builds, on one key ring and one database.

use std::path::PathBuf;
use std::process::Command;

use clap::ValueEnum;
use tempfile::TempDir;

use crate::probe::Place;
use crate::support::jar::Jar;
use crate::support::process::{Process, built, listening, run, text};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Build {
    Released,
    Today,
}

impl Build {
    pub fn keys(self) -> Command {
        match self {
            Self::Released => Command::new(self.programs().join("sealstore-keys")),
            Self::Today => built("sealstore-keys"),
        }
    }

    /// The source is the release's in both builds, and only the library differs.
    pub fn example(self, name: &str) -> Command {
        Command::new(self.programs().join("examples").join(name))
    }

    fn programs(self) -> PathBuf {
        let variable = match self {
            Self::Released => "RELEASED_PROGRAMS",
            Self::Today => "UPGRADED_PROGRAMS",
        };
        std::env::var_os(variable).expect("run these tests with scripts/check-release").into()
    }
}

/// Whether the release is f91b180, whose nodes cannot read a session that a later one has served.
pub fn is_first_release() -> bool {
    std::env::var("RELEASE").expect("run these tests with scripts/check-release") == "f91b180"
}

/// How a value is written on a probe's command line.
pub fn flag(value: impl ValueEnum) -> String {
    value.to_possible_value().unwrap().get_name().into()
}

/// What a deployment keeps through an upgrade. The release makes it.
pub struct Site {
    pub ring: String,
    pub store: String,
    _directory: TempDir,
}

impl Site {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = |name| text(&directory.path().join(name));
        let (ring, store) = (path("keys.json"), format!("sqlite://{}", path("records.db")));
        let site = Self { ring, store, _directory: directory };
        site.keys(Build::Released, &["init"]);
        site
    }

    pub fn keys(&self, build: Build, arguments: &[&str]) -> String {
        run(build.keys().args(arguments).args(["--keys", &self.ring]))
    }

    pub fn start(&self, build: Build, example: &str, flags: &[&str]) -> Process {
        let shared = ["--keys", &self.ring, "--store", &self.store];
        listening(build.example(example), &[&shared, flags].concat())
    }

    pub fn probe(&self, build: Build, place: Place) -> Node {
        Node { build, place, process: self.start(build, "probe", &["--place", &flag(place)]) }
    }

    /// The release's probe, and then today's.
    pub fn probes(&self, place: Place) -> [Node; 2] {
        [Build::Released, Build::Today].map(|build| self.probe(build, place))
    }
}

/// A running probe.
pub struct Node {
    pub build: Build,
    pub place: Place,
    pub process: Process,
}

impl Node {
    pub async fn set_minutes_ahead(&self, minutes: u64) {
        let request = format!("PUT /clock/{minutes}");
        assert_eq!(Jar::default().call(self.process.port, &request, "").await.status, 200);
    }
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?} ({:?})", self.build, self.place)
    }
}

impl Place {
    pub fn all() -> impl Iterator<Item = Self> {
        Self::value_variants().iter().copied()
    }

    /// Text that starts with `label`. Where this place holds more than one cookie can, so does it.
    pub fn text(self, label: &str) -> String {
        let size = match self {
            Self::Cookie | Self::Unlisted | Self::Server => 20,
            Self::Chunks | Self::Overflow | Self::Local => 6_000,
        };
        format!("{label} {}", crate::support::noise(size))
    }
}
