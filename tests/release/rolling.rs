//! A rolling upgrade: every short series of requests, with each on either build.
//!
//! Both nodes must always see the session as the last request left it. Only that of f91b180 may see
//! nobody once today's has served the browser, but nothing else, and it never fails.

use crate::browser::Browser;
use crate::nodes::{Build, Node, Site, is_first_release};
use crate::probe::{Place, View};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Read,
    Write,
    SignIn(&'static str),
    SignOut,
}

type Step<'a> = (Action, &'a Node);

const ACTIONS: [Action; 5] =
    [Action::Read, Action::Write, Action::SignIn("ann"), Action::SignIn("bob"), Action::SignOut];

async fn try_every_series(place: Place) {
    let site = Site::new();
    let nodes = &site.probes(place);
    let steps = |actions: &[Action]| -> Vec<Step<'_>> {
        actions.iter().flat_map(|&action| nodes.each_ref().map(|node| (action, node))).collect()
    };
    for first in steps(&[Action::Write, Action::SignIn("ann")]) {
        for second in steps(&ACTIONS) {
            for third in steps(&ACTIONS) {
                try_series(nodes, [first, second, third]).await;
            }
        }
    }
}

async fn try_series([old, new]: &[Node; 2], series: [Step<'_>; 3]) {
    let (mut browser, mut expected, mut is_upgraded) = (Browser::default(), View::default(), false);
    // What the release sees of the session.
    let mut released = View::default();
    let mut missed_anonymous = None;
    for (done, (action, node)) in series.into_iter().enumerate() {
        let case = &series[..=done];
        let seen = if node.build == Build::Released { released } else { expected.clone() };
        let was_missed = seen != expected;
        if was_missed && expected.user.is_none() {
            missed_anonymous = Some(expected.clone());
        }
        let outcome = act(&mut browser, node, action, seen, case).await;
        is_upgraded |= node.build == Build::Today;

        released = browser.peek(old).await;
        let today = browser.peek(new).await;
        match action {
            Action::Read => {}
            // The release began an anonymous session. That may replace the one which it missed, or
            // today's node may ignore it. In that case the builds have parted, so the series ends.
            Action::Write if was_missed && today == expected => {
                return assert_eq!(released, outcome, "{old:?} after {case:?}");
            }
            // The release cannot remove what it does not know of, and this signs nobody in.
            Action::SignOut
                if node.build == Build::Released && missed_anonymous.as_ref() == Some(&today) =>
            {
                expected = today.clone();
            }
            _ => expected = outcome,
        }
        assert_eq!(today, expected, "{new:?} after {case:?}");
        if !(is_first_release() && is_upgraded && released == View::default()) {
            assert_eq!(released, expected, "{old:?} after {case:?}");
        }
    }
}

/// Makes the request, and returns what it should make of the session that `node` has `seen`.
async fn act(
    browser: &mut Browser,
    node: &Node,
    action: Action,
    seen: View,
    case: &[Step<'_>],
) -> View {
    let note = node.place.text(&format!("step {}", case.len()));
    let (request, body, outcome) = match action {
        Action::Read => ("GET /session", "", seen),
        Action::Write => ("PUT /note", &*note, seen.noting(&note)),
        Action::SignIn(user) => ("POST /sign-in", user, seen.signed_in(user)),
        Action::SignOut => ("POST /sign-out", "", View::default()),
    };
    let reply = browser.call(node, request, body).await;
    assert_eq!(reply.status, 200, "the last of {case:?}: {}", reply.body);
    outcome
}

#[tokio::test]
async fn in_a_cookie() {
    try_every_series(Place::Cookie).await;
}

#[tokio::test]
async fn in_a_cookie_with_no_list() {
    try_every_series(Place::Unlisted).await;
}

#[tokio::test]
async fn in_chunks() {
    try_every_series(Place::Chunks).await;
}

#[tokio::test]
async fn overflowed() {
    try_every_series(Place::Overflow).await;
}

#[tokio::test]
async fn in_local_storage() {
    try_every_series(Place::Local).await;
}

#[tokio::test]
async fn on_a_server() {
    try_every_series(Place::Server).await;
}
