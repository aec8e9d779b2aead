//! The binary, as an operator and cron use it.
#![cfg(unix)]

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use sealstore::keyring::{KeyFile, KeyInfo, KeyRing, KeyState};
use sealstore::{Clock, Timestamp};
use snapbox::cmd::{Command, OutputAssert};
use snapbox::str;

const BINARY: &str = env!("CARGO_BIN_EXE_sealstore-keys");
const DAY: Duration = Duration::from_secs(86_400);

struct Ring(tempfile::TempDir);

fn now() -> Timestamp {
    Clock::system().now()
}

impl Ring {
    fn missing() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn new() -> Self {
        let ring = Self::missing();
        ring.run("init").success().stdout_eq("Created keys.json with active key [..].\n");
        ring
    }

    /// A key made on each of these days ago.
    fn aged(days: &[u32]) -> Self {
        let mut keys = KeyRing::generate(now() - DAY * days[0]).unwrap();
        for &ago in &days[1..] {
            keys.rotate(now() - DAY * ago, Duration::ZERO).unwrap();
        }
        let ring = Self::missing();
        KeyFile::new(ring.path()).create(&keys).unwrap();
        ring
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("keys.json")
    }

    fn process(&self, line: &str) -> std::process::Command {
        let mut command = std::process::Command::new(BINARY);
        command.args(line.split(' ')).current_dir(self.0.path()).env("SEALSTORE_KEYS", "keys.json");
        command
    }

    fn run(&self, line: &str) -> OutputAssert {
        self.pipe(line, "")
    }

    fn pipe(&self, line: &str, input: impl AsRef<[u8]>) -> OutputAssert {
        Command::from_std(self.process(line)).stdin(snapbox::Data::binary(input.as_ref())).assert()
    }

    fn seal(&self, purpose: &str, input: impl AsRef<[u8]>) -> String {
        let done = self.pipe(&format!("seal --purpose {purpose}"), input).success();
        String::from_utf8(done.get_output().stdout.clone()).unwrap().trim().into()
    }

    fn keys(&self) -> Vec<KeyInfo> {
        KeyFile::new(self.path()).load().unwrap().keys(now())
    }

    fn states(&self) -> Vec<KeyState> {
        self.keys().iter().map(|key| key.state).collect()
    }

    fn race(&self, line: &str) {
        let start = |_| self.process(line).stdout(Stdio::null()).spawn().unwrap();
        for mut child in (0..12).map(start).collect::<Vec<_>>() {
            assert!(child.wait().unwrap().success());
        }
    }
}

#[test]
fn init_makes_a_private_file_and_never_overwrites() {
    let ring = Ring::new();
    assert_eq!(ring.path().metadata().unwrap().mode() & 0o777, 0o600);
    let before = fs::read(ring.path()).unwrap();
    ring.run("init").code(1).stderr_eq(str![[r#"
sealstore-keys: keys.json exists, and was left alone; `rotate` adds a key to it

"#]]);
    assert_eq!(fs::read(ring.path()).unwrap(), before);
}

#[test]
fn errors_name_the_file_and_the_remedy() {
    let ring = Ring::missing();
    ring.run("rotate").code(1).stderr_eq("[..]cannot read keys.json: [..]`sealstore-keys init`\n");
    ring.run("list --keys other.json").code(1).stderr_eq("[..]cannot read other.json[..]\n");
    assert!(!ring.path().exists());
    fs::write(ring.path(), "{\"format\":").unwrap();
    ring.run("check").code(1).stderr_eq("[..]keys.json: [..]cut short[..]backup\n");
    ring.run("rotate --after soon").code(2).stderr_eq("[..]such as 90s[..]\n...\n");
    ring.run("rotate --after 1h --now").code(2);
    Command::new(BINARY)
        .arg("list")
        .env_remove("SEALSTORE_KEYS")
        .assert()
        .code(1)
        .stderr_eq("[..]--keys FILE[..]\n");
}

#[test]
fn a_key_goes_from_staged_to_revoked() {
    use KeyState::*;
    let ring = Ring::new();
    ring.run("rotate --now").success();
    ring.run("rotate").success().stdout_eq("Added key [..], which seals from 2[..]Z.\n");
    assert_eq!(ring.states(), [Replaced, Active, Staged]);
    let blob = ring.seal("p", "x");
    ring.run(&format!("revoke {}", ring.keys()[1].id))
        .success()
        .stdout_eq("Revoked [..] is active.\n");
    assert_eq!(ring.states(), [Replaced, Revoked, Active, Staged]);
    assert_eq!(fs::read_to_string(ring.path()).unwrap().matches("secret").count(), 3);
    ring.pipe("open --purpose p", blob).code(1).stderr_eq("[..]its key was revoked\n");
}

#[test]
fn a_dry_run_changes_nothing() {
    let ring = Ring::aged(&[900, 800]);
    let before = fs::read(ring.path()).unwrap();
    for line in ["rotate", "prune", &format!("revoke {}", ring.keys()[1].id), "init --keys new"] {
        ring.run(&format!("{line} --dry-run")).success().stdout_eq("Would [..]\n");
    }
    assert_eq!(fs::read(ring.path()).unwrap(), before);
    assert_eq!(fs::read_dir(ring.0.path()).unwrap().count(), 1);
}

#[test]
fn prune_counts_from_replacement() {
    let ring = Ring::aged(&[900, 401, 399]);
    let keys = ring.keys();
    ring.run("prune").success().stdout_eq(format!("Removed {}.\n", keys[0].id));
    ring.run("prune --retain 0s").success();
    assert_eq!(ring.keys(), keys[2..]);
}

#[test]
fn list_is_aligned_and_has_no_secret() {
    let ring = Ring::missing();
    fs::copy("../tests/fixtures/ring.json", ring.path()).unwrap();
    ring.run("list").success().stdout_eq(str![[r#"
ID        STATE     CREATED               ACTIVATES             REPLACED              REVOKED
000000a1  replaced  2020-09-13T12:26:40Z  2020-09-13T12:26:40Z  2023-11-14T22:13:20Z  -
000000b2  revoked   2023-11-14T22:13:20Z  2023-11-14T22:13:20Z  2025-06-15T15:06:40Z  2025-06-15T15:06:41Z
000000c3  active    2025-06-15T15:06:40Z  2025-06-15T15:06:40Z  -                     -

"#]]);
    let json = ring.run("list --json").success().get_output().stdout.clone();
    let json: serde_json::Value = serde_json::from_slice(&json).unwrap();
    assert_eq!(json[2]["state"], "active");
    let fields: Vec<_> = json[2].as_object().unwrap().keys().collect();
    assert_eq!(fields, ["activates", "created", "id", "replaced", "revoked", "state"]);
}

#[test]
fn check_fails_on_age_and_on_loose_permissions() {
    let ring = Ring::aged(&[8]);
    ring.run("check").code(1).stdout_eq("FAIL: keys.json: rotation is overdue[..]\n");
    ring.run("check --max-age 9d").success();
    ring.run("rotate").success();
    fs::set_permissions(ring.path(), fs::Permissions::from_mode(0o640)).unwrap();
    ring.run("check").code(1).stdout_eq("FAIL: [..]0640[..]chmod 600[..]\n");
    ring.run("check --allow-group-read").success().stdout_eq("OK: [..]\n");
}

#[test]
fn any_bytes_survive_seal_and_open() {
    let (ring, input) = (Ring::new(), (0..=255).collect::<Vec<u8>>());
    let blob = ring.seal("p", &input);
    assert_eq!(
        ring.pipe("open --purpose p", format!("{blob}\r\n")).success().get_output().stdout,
        input
    );
    ring.pipe("open --purpose q", blob)
        .code(1)
        .stdout_eq("")
        .stderr_eq("[..]another purpose[..]\n");
}

#[test]
fn inspect_explains_what_was_pasted() {
    let ring = Ring::new();
    let blob = ring.seal("cookie:__Host-s", "x".repeat(99));
    let (start, end) = blob.split_at(100);
    for pasted in [
        format!("Set-Cookie: __Host-s={blob}; HttpOnly; Path=/\r\n"),
        format!("Cookie: a=b; __Host-s.1={end}; __Host-s=2.{start}"),
    ] {
        ring.pipe("inspect", pasted).success().stdout_eq(str![[r#"
__Host-s:
  key      [..] (active)
  expires  [..]
  It opens, and holds 99 bytes.

"#]]);
    }
    for (pasted, why) in [
        (format!("other={blob}"), "another purpose"),
        (format!("__Host-s=2.{start}"), "incomplete"),
        (format!("__Host-s={}", Ring::new().seal("p", "x")), "not in this ring"),
        (blob, "--purpose"),
        ("é=ü".into(), "malformed"),
    ] {
        ring.run(&format!("inspect {pasted}")).code(1).stdout_eq(format!("...\n[..]{why}[..]\n"));
    }
}

#[test]
fn a_blob_opens_only_for_its_application() {
    let ring = Ring::new();
    let blob = ring.seal("p --app forum", "hello");
    ring.pipe("open --purpose p --app forum", &blob).success().stdout_eq("hello");
    for other in ["open --purpose p", "open --purpose p --app admin"] {
        ring.pipe(other, &blob).code(1).stderr_eq("[..]--app[..]\n");
    }
    ring.pipe("seal --purpose p --app a.b", "").code(1).stderr_eq("[..]application's name[..]\n");
}

#[test]
fn inspect_checks_one_applications_cookies_and_points_to_the_others() {
    let ring = Ring::new();
    let named = format!("__Host-forum~s={}", ring.seal("cookie:__Host-forum~s --app forum", "x"));
    let both = format!("{named}; __Host-s={}", ring.seal("cookie:__Host-s", "xy"));
    ring.pipe("inspect --app forum", &both)
        .success()
        .stdout_eq("...\n[..]holds 1 bytes.\n__Host-s:\n[..]without --app.\n");
    ring.pipe("inspect", &both).success().stdout_eq("...\n[..]holds 2 bytes.\n...\n");
    ring.pipe("inspect", &named).code(1).stdout_eq("__Host-forum~s:\n[..]with --app forum.\n");
}

#[test]
fn rotations_at_once_lose_no_key() {
    let ring = Ring::new();
    ring.race("rotate");
    assert_eq!(ring.keys().len(), 13);
}

#[test]
fn cron_jobs_at_once_add_one_key() {
    let ring = Ring::aged(&[2]);
    ring.race("rotate --if-older-than 24h");
    assert_eq!(ring.states(), [KeyState::Active, KeyState::Staged]);
}

#[test]
fn a_rotation_killed_mid_write_leaves_the_file_whole() {
    let ring = Ring::aged(&[1; 30]);
    let before = ring.keys();
    // The kernel kills the process when its write passes the first kilobyte or so.
    let mut limited = std::process::Command::new("sh");
    limited.args(["-c", "ulimit -c 0; ulimit -f 2; exec \"$0\" rotate --keys keys.json", BINARY]);
    assert_eq!(limited.current_dir(ring.0.path()).status().unwrap().code(), None);
    assert_eq!(ring.keys(), before);
    assert_eq!(fs::read_dir(ring.0.path()).unwrap().count(), 2, "it left a draft");
    ring.run("rotate").success();
    assert_eq!(ring.keys().len(), 31);
    assert_eq!(fs::read_dir(ring.0.path()).unwrap().count(), 1);
}

#[test]
fn rotation_keeps_the_mode_and_follows_a_link() {
    let ring = Ring::new();
    fs::set_permissions(ring.path(), fs::Permissions::from_mode(0o440)).unwrap();
    std::os::unix::fs::symlink("keys.json", ring.0.path().join("link")).unwrap();
    ring.run("rotate --keys link").success();
    assert_eq!((ring.keys().len(), ring.path().metadata().unwrap().mode() & 0o777), (2, 0o440));
}

#[test]
#[ignore = "needs root"]
fn rotation_by_root_keeps_the_owner() {
    let ring = Ring::new();
    std::os::unix::fs::chown(ring.path(), Some(65534), Some(65533)).unwrap();
    ring.run("rotate").success();
    let metadata = ring.path().metadata().unwrap();
    assert_eq!((metadata.uid(), metadata.gid(), ring.keys().len()), (65534, 65533, 2));
}

#[test]
fn a_closed_pipe_is_no_panic() {
    let ring = Ring::new();
    for line in ["list", "completions bash", "--help"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let done = ring.process(line).stdout(writer).output().unwrap();
        assert!(done.status.success() && done.stderr.is_empty(), "{line}: {done:?}");
    }
    ring.run("completions zsh").success().stdout_eq("#compdef sealstore-keys\n...\n");
}
