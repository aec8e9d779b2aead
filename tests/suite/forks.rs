//! Two processes that are forked from one share no id and no nonce.

use std::process::Command;

use fork::Fork;
use futures_util::FutureExt;
use sealstore::ManualClock;
use sealstore::seal::Purpose;
use sealstore::state::Sessions;
use sealstore::web::ClientLayer;

use crate::support::jar::Jar;
use crate::support::process::run;
use crate::support::{HOUR, sealer};

const FOLDER: &str = "SEALSTORE_TEST_FORK_INTO";

#[test]
fn forks_seal_and_name_sessions_differently() {
    if let Some(folder) = std::env::var_os(FOLDER) {
        return fork_twice(folder.as_ref());
    }
    // A fork copies the locks of other tests' threads, so this runs in a process of its own.
    let folder = tempfile::tempdir().unwrap();
    let mut alone = Command::new(std::env::current_exe().unwrap());
    run(alone.arg("forks_seal_and_name").env(FOLDER, folder.path()));
    let [one, two] =
        ["one", "two"].map(|it| std::fs::read_to_string(folder.path().join(it)).unwrap());
    assert_eq!(one.lines().zip(two.lines()).filter(|(one, two)| one != two).count(), 2);
}

fn fork_twice(folder: &std::path::Path) {
    let sealer = sealer(&ManualClock::new());
    let layer = ClientLayer::builder(sealer.clone()).sessions(Sessions::new()).build().unwrap();
    let purpose = Purpose::new("test", HOUR).unwrap();
    let blob_and_id = || {
        let blob = sealer.seal(&purpose, b"", b"", sealer.now() + HOUR).unwrap();
        let browser = Jar::default().open(&layer);
        let mut session = browser.session(None).now_or_never().unwrap().unwrap();
        session.sign_in("ann").now_or_never().unwrap().unwrap();
        format!("{blob}\n{}", session.id().unwrap())
    };
    blob_and_id();
    for name in ["one", "two"] {
        match fork::fork().unwrap() {
            Fork::Parent(child) => _ = fork::waitpid(child).unwrap(),
            Fork::Child => {
                std::fs::write(folder.join(name), blob_and_id()).unwrap();
                std::process::exit(0);
            }
        }
    }
}
