//! Sessions that the release began, on today's nodes.

use crate::browser::Browser;
use crate::nodes::{Node, Site};
use crate::probe::{Place, View};
use crate::support::noise;

async fn ann_with_a_note(node: &Node) -> (Browser, View) {
    let (mut browser, note) = (Browser::default(), node.place.text("first"));
    browser.sign_in(node, "ann").await;
    browser.note(node, &note).await;
    let view = View::default().signed_in("ann").noting(&note);
    assert_eq!(browser.peek(node).await, view, "{node:?}");
    (browser, view)
}

/// Reads twice, as the first response may convert what the browser holds, and then writes.
async fn assert_carries_on(browser: &mut Browser, node: &Node, view: View) {
    for visit in ["first", "second"] {
        assert_eq!(browser.view(node).await, view, "the {visit} visit to {node:?}");
    }
    let note = noise(view.note.as_ref().unwrap().len());
    browser.note(node, &note).await;
    assert_eq!(browser.view(node).await, view.noting(&note), "after a write on {node:?}");
}

#[tokio::test]
async fn a_signed_in_browser_keeps_its_user_data_authentications_and_services() {
    for place in Place::all() {
        let site = Site::new();
        let [old, new] = &site.probes(place);
        let (mut browser, view) = ann_with_a_note(old).await;
        assert_eq!(browser.peek(new).await, view, "a visit to {new:?} whose response is lost");
        assert_carries_on(&mut browser, new, view).await;
        browser.sign_out(new).await;
        assert_eq!(browser.view(new).await, View::default(), "{new:?}");
    }
}

#[tokio::test]
async fn a_first_visit_that_uses_only_another_record_keeps_the_session() {
    for place in Place::all() {
        let site = Site::new();
        let [old, new] = &site.probes(place);
        for request in ["POST /flow", "PUT /stores/session/theme", "PUT /stores/plain/theme"] {
            let (mut browser, view) = ann_with_a_note(old).await;
            browser.ok(new, request, "dark").await;
            assert_eq!(browser.view(new).await, view, "after {request} on {new:?}");
        }
    }
}

#[tokio::test]
async fn an_anonymous_session_keeps_its_data_and_brings_it_to_a_sign_in() {
    for place in Place::all() {
        let site = Site::new();
        let [old, new] = &site.probes(place);
        let (mut browser, note) = (Browser::default(), place.text("first"));
        browser.note(old, &note).await;
        assert_carries_on(&mut browser, new, View::default().noting(&note)).await;
        let view = browser.view(new).await.signed_in("ann");
        browser.sign_in(new, "ann").await;
        assert_eq!(browser.view(new).await, view, "{new:?}");
    }
}

/// Gives the session the longest note that `node` accepts.
async fn fill(browser: &mut Browser, node: &Node) -> View {
    // A new store starts at a random version, whose length would differ from trial to trial.
    browser.note(node, "").await;
    let (mut fits, mut too_long) = (1_000, 4_000);
    while too_long - fits > 1 {
        let length = usize::midpoint(fits, too_long);
        match browser.clone().call(node, "PUT /note", &noise(length)).await.status {
            200 => fits = length,
            413 => too_long = length,
            status => panic!("a note of {length} bytes gave {status}"),
        }
    }
    assert_eq!(browser.call(node, "PUT /note", &noise(too_long)).await.status, 413);
    let note = noise(fits);
    browser.note(node, &note).await;
    let view = browser.peek(node).await;
    assert_eq!(view.note, Some(note));
    view
}

#[tokio::test]
async fn an_anonymous_session_that_fills_the_default_budget_still_fits() {
    let site = Site::new();
    let [old, new] = &site.probes(Place::Cookie);
    let mut browser = Browser::default();
    let view = fill(&mut browser, old).await;
    assert_carries_on(&mut browser, new, view).await;
}

#[tokio::test]
async fn a_signed_in_session_that_fills_the_default_budget_still_fits() {
    let site = Site::new();
    let [old, new] = &site.probes(Place::Cookie);
    let (mut browser, _) = ann_with_a_note(old).await;
    let view = fill(&mut browser, old).await;
    assert_carries_on(&mut browser, new, view).await;
}

#[tokio::test]
async fn the_idle_timeout_counts_from_the_last_visit_to_either_build() {
    for place in Place::all() {
        let site = Site::new();
        let [old, new] = &site.probes(place);
        let (mut active, view) = ann_with_a_note(old).await;
        let (idle, _) = ann_with_a_note(old).await;
        old.set_minutes_ahead(20).await;
        assert_eq!(active.view(old).await, view, "{old:?}");

        new.set_minutes_ahead(40).await;
        assert_eq!(idle.peek(new).await, View::default(), "40 idle minutes on {new:?}");
        assert_eq!(active.view(new).await, view, "20 idle minutes on {new:?}");
        new.set_minutes_ahead(60).await;
        assert_eq!(active.view(new).await, view, "20 more on {new:?}");
        new.set_minutes_ahead(100).await;
        assert_eq!(active.view(new).await, View::default(), "40 more on {new:?}");
    }
}

#[tokio::test]
async fn an_upgrade_does_not_put_off_the_absolute_timeout() {
    for place in Place::all() {
        let site = Site::new();
        let [old, new] = &site.probes(place);
        let (mut browser, view) = ann_with_a_note(old).await;
        for minutes in (25..12 * 60).step_by(25) {
            let node = if minutes < 6 * 60 { old } else { new };
            node.set_minutes_ahead(minutes).await;
            assert_eq!(browser.view(node).await, view, "after {minutes} minutes on {node:?}");
        }
        new.set_minutes_ahead(12 * 60 + 1).await;
        assert_eq!(browser.view(new).await, View::default(), "{new:?}");
    }
}

#[tokio::test]
async fn a_service_still_finds_a_session_on_the_server() {
    let site = Site::new();
    let [old, new] = &site.probes(Place::Server);
    let (mut browser, mut service) = (Browser::default(), Browser::default());
    let id = browser.sign_in(old, "ann").await;
    assert_eq!(service.ok(new, "POST /find", "ann").await, id);
    browser.note(new, "changed").await;
    assert_eq!(service.ok(new, "POST /find", "ann").await, id);
    browser.sign_out(new).await;
    assert_eq!(service.ok(new, "POST /find", "ann").await, "");
}

#[tokio::test]
async fn a_flow_that_the_release_began_goes_on() {
    for place in Place::all() {
        let site = Site::new();
        let [old, new] = &site.probes(place);
        for mut browser in [Browser::default(), ann_with_a_note(old).await.0] {
            let token = browser.ok(old, "POST /flow", "step one").await;
            let view = browser.peek(old).await;
            for _before_and_after_conversion in 0..2 {
                assert_eq!(browser.ok(new, "PUT /flow", &token).await, "step one", "{new:?}");
                assert_eq!(browser.view(new).await, view, "{new:?}");
            }
            assert_eq!(Browser::default().call(new, "PUT /flow", &token).await.status, 400);
        }
    }
}
