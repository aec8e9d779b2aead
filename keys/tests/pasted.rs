//! Cron, secret managers, and input as people paste it.
#![cfg(unix)]

use std::fs;

use sealstore::keyring::{KeyRing, KeyState};
use sealstore::{Clock, Timestamp};
use serde_json::Value;
use snapbox::cmd::Command;

const SECRET: &str = "q83vEjRWeJCrze8SNFZ4kKvN7xI0VniQq83vEjRWeJA=";

struct Folder(tempfile::TempDir);

struct Done {
    ok: bool,
    out: String,
    err: String,
}

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn with(&self, variable: (&str, &str), line: &str, input: &str) -> Done {
        let command = Command::new(env!("CARGO_BIN_EXE_sealstore-keys")).env_clear();
        let command = command.args(line.split(' ')).current_dir(self.0.path());
        let done = command.env(variable.0, variable.1).stdin(input).output().unwrap();
        let [out, err] = [done.stdout, done.stderr].map(|it| String::from_utf8(it).unwrap());
        Done { ok: done.status.success(), out, err }
    }

    fn run(&self, line: &str) -> Done {
        self.with(("SEALSTORE_KEYS", "keys.json"), line, "")
    }

    fn files(&self) -> usize {
        fs::read_dir(self.0.path()).unwrap().count()
    }
}

fn states(ring: &str) -> Vec<KeyState> {
    let keys = ring.parse::<KeyRing>().unwrap().keys(Clock::system().now());
    keys.iter().map(|key| key.state).collect()
}

#[test]
fn quiet_prints_only_failures_and_what_was_asked_for() {
    let folder = Folder::new();
    for line in ["init", "rotate", "rotate --if-older-than 1h", "prune", "check"] {
        let done = folder.run(&format!("{line} --quiet"));
        assert!(done.ok && done.out.is_empty() && done.err.is_empty(), "{line}");
    }
    assert!(folder.run("list --quiet").out.contains("staged"));
    assert!(folder.run("check --quiet --max-age 0s").out.starts_with("FAIL"));
}

#[test]
fn check_reports_in_json_whatever_is_wrong() {
    let folder = Folder::new();
    let check = || {
        let done = folder.run("check --json");
        let report: Value = serde_json::from_str(&done.out).unwrap();
        assert_eq!(report["ok"], done.ok);
        report["problems"].to_string()
    };
    assert!(check().contains("cannot read"));
    assert!(folder.run("init").ok && check() == "[]");
    assert!(folder.run("rotate --after 9000d").ok && check().contains("does not seal until"));

    let path = folder.0.path().join("keys.json");
    let mut ring: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    ring["keys"][1]["activates"] = (Clock::system().now().as_millis() * 1000).into();
    fs::write(path, ring.to_string()).unwrap();
    assert!(check().contains("microseconds"));
    ring["keys"][1]["activates"] = Timestamp::MAX.as_millis().into();
    assert_eq!(states(&ring.to_string()), [KeyState::Active, KeyState::Staged]);
}

#[test]
fn revoking_the_active_key_warns_of_staged_ones_and_all_leaves_one_new_key() {
    let folder = Folder::new();
    assert!(["init", "rotate --now", "rotate"].iter().all(|line| folder.run(line).ok));
    let keys = || serde_json::from_str::<Vec<Value>>(&folder.run("list --json").out).unwrap();
    let id = |at: usize| keys()[at]["id"].as_str().unwrap().to_owned();
    let (staged, done) = (id(2), folder.run(&format!("revoke {} --quiet", id(1))));
    assert!(done.ok && done.err.contains(&staged) && done.err.contains("revoke --all"));

    let before = keys();
    assert!(
        !folder.run("revoke").ok && folder.run("revoke --all --dry-run").ok && keys() == before
    );
    assert!(folder.run("revoke --all").ok);
    let mut left = keys();
    left.retain(|key| key["state"] != "revoked");
    assert!(left.len() == 1 && before.iter().all(|key| key["id"] != left[0]["id"]));
}

#[test]
fn a_ring_passes_through_a_pipe_and_leaves_no_file() {
    let folder = Folder::new();
    let pipe = |line, input| folder.with(("SEALSTORE_KEYS", "-"), line, input);
    let new = folder.run("init --keys -").out;
    let rotated = pipe("rotate", &new).out;
    assert_eq!(states(&rotated), [KeyState::Active, KeyState::Staged]);
    assert_eq!(pipe("rotate --quiet --if-older-than 1h", &rotated).out, rotated);
    assert!(pipe("check", &rotated).ok && !pipe("seal --purpose p", &rotated).ok);
    let failed = pipe("rotate", "");
    assert!(!failed.ok && failed.out.is_empty() && folder.files() == 0);

    assert!(folder.run("init --keys ./-").ok);
    let unclear = pipe("rotate", &new);
    assert!(!unclear.ok && unclear.out.is_empty() && unclear.err.contains("./-"));
}

#[test]
fn a_pasted_path_names_the_same_ring() {
    let folder = Folder::new();
    assert!(folder.with(("SEALSTORE_KEYS", "keys.json\r"), "init", "").ok);
    for path in ["keys.json", "keys.json\r\n", " keys.json", "\"keys.json\"", "\u{feff}keys.json"] {
        let run = |line| folder.with(("SEALSTORE_KEYS", path), line, "").ok;
        assert!(run("check") && !run("init") && folder.files() == 1, "{path:?}");
    }
}

#[test]
fn a_secret_in_place_of_a_path_is_never_repeated() {
    let folder = Folder::new();
    let (ring, slashed) = (folder.run("init --keys -").out, SECRET.replace('E', "/"));
    let in_ring = ring.split("\"secret\": \"").nth(1).unwrap()[..20].to_owned();
    for (given, secret) in [
        (SECRET, "q83vEj"),
        (&format!("\"{SECRET},{SECRET}\"\r"), "q83vEj"),
        (&format!("/{}", &slashed[1..]), "RWeJCrze8"),
        (&"eyJmb3JtYXQiOjEsImtleXMiOlt7".repeat(20), "eyJmb3Jt"),
        (&ring, &in_ring),
        ("postgres://app:hunter2@db/app", "hunter2"),
        ("host=db password=hunter2", "hunter2"),
    ] {
        for line in ["list", "init", "rotate", "check --json"] {
            let done = folder.with(("SEALSTORE_KEYS", given), line, "");
            let said = done.out + &done.err;
            assert!(!done.ok && said.contains("looks like") && !said.contains(secret), "{said}");
        }
        let error = sealstore::Sealer::from_file(given).unwrap_err();
        assert!(!format!("{error} {error:?}").contains(secret) && folder.files() == 0);
    }
}
