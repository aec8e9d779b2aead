//! A session from before its sign-in until after its sign-out.

use super::Fleet;
use super::probe::{Setting, View};
use crate::support::jar::Jar;

async fn take_turns(setting: Setting) {
    for mut fleet in Fleet::each(setting) {
        let mut laptop = Jar::default();
        let view = sign_in_and_write(&mut fleet, &mut laptop).await;
        outlast_the_idle_timeout(&mut fleet, &mut laptop, &view).await;
        manage_devices(&mut fleet, &mut laptop, &view).await;
        sign_out_and_in(&mut fleet, &mut laptop).await;
    }
}

async fn sign_in_and_write(fleet: &mut Fleet, laptop: &mut Jar) -> View {
    let mut view = View::default();
    for note in ["a visitor's note", "the same, changed"] {
        fleet.ok(laptop, "PUT /note", note).await;
        view.note = Some(note.into());
        fleet.assert_seen(laptop, &view, note).await;
    }

    fleet.ok(laptop, "POST /sign-in/laptop", "ann").await;
    view = View { note: view.note, ..fleet.signed_in("ann") };
    fleet.assert_seen(laptop, &view, "a sign-in").await;

    // A cache's revisions take four cookie names in turn.
    for note in (1..=6).map(|number| format!("note {number}")) {
        fleet.ok(laptop, "PUT /note", &note).await;
        view.note = Some(note.clone());
        fleet.assert_seen(laptop, &view, &note).await;
    }
    fleet.ok(laptop, "PUT /draft", "zoë").await;
    view.draft = Some("zoë".into());
    fleet.assert_seen(laptop, &view, "a draft").await;

    let copy = laptop.clone();
    fleet.ok(laptop, "POST /reauthenticate", "").await;
    view.methods.push("code".into());
    fleet.assert_seen(laptop, &view, "reauthenticating").await;
    fleet.assert_ended(&copy, "reauthenticating").await;
    view
}

/// Each visit finds the session only if the other build's renewal counts.
async fn outlast_the_idle_timeout(fleet: &mut Fleet, laptop: &mut Jar, view: &View) {
    let mut idle = Jar::default();
    fleet.ok(&mut idle, "POST /sign-in/idle", "bob").await;
    for minutes in [20, 40, 60, 80] {
        fleet.set_minutes_ahead(minutes).await;
        let seen: View = serde_json::from_str(&fleet.ok(laptop, "GET /session", "").await).unwrap();
        assert_eq!(seen, *view, "after {minutes} minutes, with {}", fleet.case);
    }
    let expected = if view.is_remembered { fleet.signed_in("bob") } else { View::default() };
    fleet.assert_seen(&idle, &expected, "80 idle minutes").await;
}

async fn manage_devices(fleet: &mut Fleet, laptop: &mut Jar, view: &View) {
    let [mut phone, mut tablet] = [Jar::default(), Jar::default()];
    fleet.ok(&mut phone, "POST /sign-in/phone", "ann").await;
    fleet.ok(&mut tablet, "POST /sign-in/tablet", "ann").await;
    assert_devices(fleet, laptop, "laptop* phone tablet").await;
    for device in [&phone, &tablet] {
        fleet.assert_seen(device, &fleet.signed_in("ann"), "a further sign-in").await;
    }

    fleet.ok(laptop, "DELETE /devices", "phone").await;
    fleet.assert_ended(&phone, "signing a device out").await;
    assert_devices(fleet, &mut tablet, "laptop tablet*").await;

    let copy = laptop.clone();
    fleet.ok(laptop, "POST /sign-out-others", "").await;
    fleet.assert_seen(laptop, view, "signing the others out").await;
    for ended in [&tablet, &copy] {
        fleet.assert_ended(ended, "signing the others out").await;
    }
    assert_devices(fleet, laptop, "laptop*").await;
}

async fn assert_devices(fleet: &mut Fleet, jar: &mut Jar, expected: &str) {
    for _each_build in 0..2 {
        assert_eq!(fleet.ok(jar, "GET /devices", "").await, expected, "with {}", fleet.case);
    }
}

async fn sign_out_and_in(fleet: &mut Fleet, laptop: &mut Jar) {
    let copy = laptop.clone();
    fleet.ok(laptop, "POST /sign-out", "").await;
    fleet.assert_seen(laptop, &View::default(), "a sign-out").await;
    fleet.assert_ended(&copy, "a sign-out").await;

    fleet.ok(laptop, "POST /sign-in/shared", "cat").await;
    fleet.assert_seen(laptop, &fleet.signed_in("cat"), "another user's sign-in").await;
    let mut phone = Jar::default();
    fleet.ok(&mut phone, "POST /sign-in/phone", "ann").await;
    assert_devices(fleet, &mut phone, "phone*").await;
}

#[tokio::test]
async fn a_browser_never_notices() {
    take_turns(Setting::Plain).await;
}

#[tokio::test]
async fn in_a_named_application() {
    take_turns(Setting::Named).await;
}

#[tokio::test]
async fn with_partitioned_cookies() {
    take_turns(Setting::Partitioned).await;
}

#[tokio::test]
async fn when_it_is_remembered() {
    take_turns(Setting::Remembered).await;
}

#[tokio::test]
async fn when_accounts_are_checked() {
    take_turns(Setting::CheckedAccount).await;
}

#[tokio::test]
async fn when_shared_with_subdomains() {
    take_turns(Setting::Subdomains).await;
}

#[tokio::test]
async fn a_limit_counts_the_sessions_of_both_builds() {
    for mut fleet in Fleet::each(Setting::Limited) {
        let mut jars = Vec::new();
        for label in ["a", "b", "c", "d", "e"] {
            let mut jar = Jar::default();
            fleet.ok(&mut jar, &format!("POST /sign-in/{label}"), "ann").await;
            jars.push(jar);
        }
        for oldest in &jars[..2] {
            fleet.assert_ended(oldest, "passing the limit").await;
        }
        assert_devices(&mut fleet, &mut jars[4], "c d e*").await;
    }
}
