//! `inspect` on the cookies of a session.

use std::time::Duration;

use sealstore::keyring::{KeyFile, KeyRing};
use sealstore::seal::Purpose;
use sealstore::{ClientLayer, Clock, Sealer, Sessions, SignIn};
use serde_json::Value;
use snapbox::cmd::{Command, OutputAssert};
use snapbox::str;

/// A ring, and the plaintexts that the library's test vectors expect it to write.
struct Site {
    directory: tempfile::TempDir,
    sealer: Sealer,
    vectors: Value,
}

impl Site {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let ring = KeyRing::generate(Clock::system().now()).unwrap();
        KeyFile::new(directory.path().join("keys.json")).create(&ring).unwrap();
        let vectors = std::fs::read("../tests/fixtures/sessions.json").unwrap();
        let vectors = serde_json::from_slice(&vectors).unwrap();
        Self { directory, sealer: Sealer::new(ring), vectors }
    }

    fn seal(&self, label: &str, plaintext: &[u8], binding: &str) -> String {
        let hour = Duration::from_secs(3600);
        let (purpose, expires) = (Purpose::new(label, hour).unwrap(), self.sealer.now() + hour);
        self.sealer.seal(&purpose, plaintext, binding.as_bytes(), expires).unwrap()
    }

    /// The blob of one cookie in a vector's response.
    fn blob(&self, vector: &str, suffix: &str) -> String {
        let mut cases = self.vectors["sessions"].as_array().unwrap().iter();
        let response = &cases.find(|case| case["name"] == vector).unwrap()["response"];
        let field = |name| response[format!("__Host-session{suffix}")][name].as_str().unwrap();
        let hex = field("plaintext");
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let plaintext: Vec<_> = (0..hex.len()).step_by(2).map(byte).collect();
        self.seal(field("purpose"), &plaintext, field("binding"))
    }

    fn inspect(&self, cookies: &[(&str, &str)]) -> OutputAssert {
        let pairs =
            cookies.iter().map(|(suffix, value)| format!("; __Host-session{suffix}={value}"));
        self.inspect_header(&pairs.collect::<String>())
    }

    fn inspect_header(&self, pairs: &str) -> OutputAssert {
        Command::new(env!("CARGO_BIN_EXE_sealstore-keys"))
            .args(["inspect", "--keys", "keys.json"])
            .current_dir(self.directory.path())
            .stdin(format!("Cookie: other.d0=1{pairs}"))
            .assert()
    }
}

#[test]
fn data_and_activity_are_checked_against_their_identity() {
    let site = Site::new();
    let [identity, data] = ["", ".d0"].map(|suffix| site.blob("single cookie", suffix));
    let activity = site.blob("signed in, kept alive by activity", ".t0");
    let records = site.seal("cookie:__Host-session.r", &[2; 23], "");
    let (start, end) = (format!("2.{}", &data[..100]), &data[100..]);
    let cookies =
        [(".d0.1", end), (".d0", &start), ("", &identity), (".t0", &activity), (".r", &records)];
    site.inspect(&cookies).success().stdout_eq(str![[r#"
__Host-session.d0:
  key      [..] (active)
  expires  [..]
  It opens, and holds [..] bytes.
__Host-session:
  key      [..] (active)
  expires  [..]
  It opens, and holds [..] bytes.
  It is a signed-in identity, whose data is __Host-session.d0.
__Host-session.t0:
  key      [..] (active)
  expires  [..]
  It opens, and holds 13 bytes.
__Host-session.r:
  key      [..] (active)
  expires  [..]
  It opens, and holds 23 bytes.
  It points to a record on a server, which is not checked.

"#]]);
    let others = site.seal("cookie:__Host-session.d", b"x", "another id");
    site.inspect(&[("", &identity), (".d0", &others)])
        .code(1)
        .stdout_eq("...\n[..]belongs to another session.\n");
    site.inspect(&[("", &identity)])
        .success()
        .stdout_eq("...\n[..]is no session without __Host-session.d0.\n");
}

#[test]
fn an_anonymous_sessions_activity_is_checked_against_it() {
    let site = Site::new();
    let session = site.blob("single cookie, anonymous", ".a");
    let activity = site.blob("anonymous, kept alive by activity", ".ta");
    site.inspect(&[(".a", &session), (".ta", &activity)])
        .success()
        .stdout_eq("...\n  It is an anonymous session.\n...\n  It opens, and holds 13 bytes.\n");
    site.inspect(&[(".ta", &activity)])
        .code(1)
        .stdout_eq("...\n  It cannot be checked[..]add a __Host-session.a that opens.\n");
}

#[test]
fn data_without_its_identity_is_not_called_altered() {
    let site = Site::new();
    let data = site.blob("single cookie", ".d0");
    let unknown = Site::new().blob("single cookie", "");
    for cookies in [&[(".d0", &*data)][..], &[("", &unknown), (".d0", &data)]] {
        site.inspect(cookies)
            .code(1)
            .stdout_eq("...\n  It cannot be checked[..]add a __Host-session that opens.\n");
    }
    for (vector, suffix, what) in [
        ("single cookie", ".d1", "is a signed-in identity"),
        ("signing out", ".d0", "marks a sign-out"),
        ("on a server, single cookie", ".d0", "names a session on a server"),
    ] {
        site.inspect(&[("", &site.blob(vector, "")), (suffix, &data)])
            .success()
            .stdout_eq(format!("...\n  It {what}[..]\n...\n  It is left over[..]\n"));
    }
}

#[test]
fn an_identity_with_a_domain_gives_its_id_and_tag() {
    let site = Site::new();
    let identity = b"\x04\x81\x01\x09\x01\x0bexample.org\x02id\x05\x01\x01\x00\x03ann\x00";
    let identity = site.seal("cookie:__Host-session", identity, "");
    let data = site.seal("cookie:__Host-session.d", b"x", "id");
    site.inspect(&[("", &identity), (".d9", &data)])
        .success()
        .stdout_eq("...\n[..]is __Host-session.d9.\n...\n  It opens, and holds 1 bytes.\n");
}

#[tokio::test]
async fn every_kind_of_session_that_the_library_writes_is_healthy() {
    let site = Site::new();
    let layer = |sealer: &Sealer| {
        let sessions = Sessions::new().remember_for(Duration::from_secs(400 * 86_400));
        ClientLayer::builder(sealer.clone()).sessions(sessions)
    };
    for (layer, name) in [
        (layer(&site.sealer), "__Host-session"),
        (layer(&site.sealer).insecure_plain_http(), "session"),
        (layer(&site.sealer).partitioned(), "__Host-embed+session"),
        (
            layer(&site.sealer).partitioned().share_with_subdomains("a.org"),
            "__Secure-embed+session",
        ),
    ] {
        let layer = layer.build().unwrap();
        for sign_in in [SignIn::new("ann"), SignIn::new("ann").remember(true)] {
            let mut headers = Default::default();
            let browser = layer.open(&Default::default(), &headers);
            browser.session(None).await.unwrap().sign_in_with(sign_in).await.unwrap();
            browser.save(&mut headers);
            let lines = headers.get_all("set-cookie").iter().map(|line| line.to_str().unwrap());
            let pairs = lines.map(|line| format!("; {}", line.split(';').next().unwrap()));
            site.inspect_header(&pairs.collect::<String>()).success().stdout_eq(format!(
                "...\n[..]whose data is {name}.d0.\n{name}.d0:\n...\n  It opens, and holds [..]\n"
            ));
        }
    }
}
