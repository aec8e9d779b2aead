//! What one build stores besides its sessions, the other reads.

use super::Fleet;
use super::probe::{Keep, Setting};
use crate::nodes::Build;
use crate::support::jar::Jar;

const KINDS: [&str; 9] =
    ["ticket", "pairwise", "consent", "lockout", "token", "sealed", "lease", "step", "notice"];

async fn share_records(setting: Setting, writer: Build) {
    let mut fleet = Fleet::start(Keep::Cookies, setting, writer);
    let mut jar = Jar::default();
    for kind in KINDS {
        let [write, read] = ["POST", "PUT"].map(|method| format!("{method} /records/{kind}"));
        let name = fleet.ok(&mut jar, &write, "written").await;
        assert_eq!(fleet.ok(&mut jar, &read, &name).await, "true", "{kind}, {}", fleet.case);

        fleet.ok(&mut jar, &write, "another").await;
        assert_eq!(fleet.ok(&mut jar, &read, "absent").await, "false", "{kind}, {}", fleet.case);
    }
}

#[tokio::test]
async fn each_kind_of_record_is_shared() {
    tokio::join!(
        share_records(Setting::Plain, Build::Released),
        share_records(Setting::Plain, Build::Today),
        share_records(Setting::Named, Build::Released),
        share_records(Setting::Named, Build::Today),
    );
}

#[tokio::test]
async fn tower_sessions_are_shared_and_ended() {
    for writer in [Build::Released, Build::Today] {
        let mut fleet = Fleet::start(Keep::Cookies, Setting::Plain, writer);
        for place in ["browser", "server"] {
            let at = |method| format!("{method} /tower/{place}");
            let mut jar = Jar::default();
            fleet.ok(&mut jar, &at("PUT"), "zoë").await;
            assert_eq!(fleet.ok(&mut jar, &at("GET"), "").await, "zoë", "{place}, {writer:?}");
            fleet.ok(&mut jar.clone(), &at("DELETE"), "").await;
            assert_eq!(fleet.ok(&mut jar, &at("GET"), "").await, "", "{place}, {writer:?}");
        }
    }
}
