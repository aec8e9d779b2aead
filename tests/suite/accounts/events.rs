//! The audit trail.

use std::future::ready;
use std::sync::{Arc, Mutex};

use sealstore::state::{EventKind, SessionEvent};
use sealstore::{Error, WhenFull};

use super::*;
use crate::support::{HOUR, assert_err, logs};

#[derive(Clone, Default)]
pub struct Trail(Arc<Mutex<Vec<SessionEvent>>>);

impl Trail {
    pub fn keep(&self, sessions: Sessions) -> Sessions {
        let events = self.0.clone();
        sessions.on_event(move |event| events.lock().unwrap().push(event.clone()))
    }

    fn events(&self) -> Vec<SessionEvent> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    /// The events since this was last asked, each as its kind, its reason and its user.
    pub fn news(&self) -> Vec<String> {
        let describe = |event: SessionEvent| {
            let words = [Some(event.kind.name()), event.kind.reason(), event.user.as_deref()];
            words.into_iter().flatten().collect::<Vec<_>>().join(" ")
        };
        self.events().into_iter().map(describe).collect()
    }
}

#[tokio::test]
async fn each_change_is_reported_once_with_its_cause() {
    for kind in KINDS {
        let trail = Trail::default();
        let node = Node::new(kind, |it| trail.keep(it).limit(2, WhenFull::EndOldest)).await;
        let mut own = node.signed_in(SignIn::new("ann").label("laptop").method("password")).await;
        let id = node.visit(&mut own, async |s| Ok(s.id().map(String::from))).await;
        let [event] = &trail.events()[..] else { panic!("a read is no event") };
        assert_eq!((event.kind, &event.session), (EventKind::SignedIn, &id));
        assert_eq!(
            event.label.as_deref().zip(event.method.as_deref()),
            Some(("laptop", "password"))
        );

        node.ann().await;
        node.visit(&mut own, async |s| s.reauthenticate("code").await).await;
        assert_eq!(trail.news(), ["signed_in ann", "reauthenticated ann"]);
        let third = node.session(&node.ann().await).await;
        assert_eq!(trail.news(), ["ended limit ann", "signed_in ann"]);
        node.visit(&mut own, async |s| s.sign_out_device(third.id().unwrap()).await).await;
        node.visit(&mut own, async |s| s.sign_out_others().await).await;
        node.visit(&mut own, async |s| s.credential_changed("new").await).await;
        assert_eq!(
            trail.news(),
            ["ended user ann", "ended user ann", "ended credential_changed ann"]
        );
        own.sign_in(&node.layer, "bob").await.unwrap();
        assert_eq!(trail.news(), ["ended new_sign_in ann", "signed_in bob"]);
        for _ in 0..2 {
            node.visit(&mut own, async |s| s.sign_out().await).await;
        }
        assert_eq!(trail.news(), ["signed_out bob"]);
        node.sessions.erase_user("ann").await.unwrap();
        node.sessions.revoke_session("any").await.unwrap();
        assert_eq!(trail.news(), ["ended administrator ann", "ended administrator"]);
    }
}

#[tokio::test]
async fn a_dead_cookie_is_reported_once_for_each_reason() {
    let user = "a user\nwho keeps coming";
    logs::count("");
    let trail = Trail::default();
    let node = Node::new(Kind::Cookies, |it| trail.keep(it)).await;
    let mut browser = node.signed_in(SignIn::new(user)).await;
    trail.news();
    for wait in [HOUR, DAY] {
        node.time.advance(wait);
        for _ in 0..50 {
            assert!(!node.is_in(&mut browser).await);
        }
    }
    assert_eq!(trail.news(), [format!("refused idle {user}"), format!("refused expired {user}")]);
    let lines = logs::lines(r#"user="a user\nwho keeps coming""#);
    assert!(
        lines.len() == 3 && lines.iter().all(|it| it.contains("sealstore::events")),
        "{lines:?}"
    );
    assert!(browser.cookies().values().all(|cookie| logs::count(cookie) == 0));
}

#[tokio::test]
async fn layers_that_refuse_a_cookie_for_different_reasons_report_it_once_each() {
    let trail = Trail::default();
    let node = Node::new(Kind::Cookies, |it| trail.keep(it)).await;
    let strict = Sessions::new().idle_timeout(HOUR / 60);
    let inner = ClientLayer::builder(node.blank.sealer().clone()).sessions(strict).build().unwrap();
    let page = || axum::routing::get(async |_: Session| ());
    let app = axum::Router::new().route("/admin", page()).layer(inner).route("/", page());
    let app = app.layer(node.layer.clone());
    let mut browser = node.ann().await;
    node.sessions.revoke_user("ann").await.unwrap();
    node.time.advance(HOUR / 30);
    trail.news();
    for path in ["/", "/admin"].repeat(10) {
        browser.get(&app, path).await.unwrap();
    }
    assert_eq!(trail.news(), ["refused ended ann", "refused idle ann"]);
}

#[tokio::test]
async fn a_refused_sign_in_says_why() {
    logs::count("");
    let trail = Trail::default();
    let check = |user: String| ready(Ok((user != "a disabled user").then(|| "hash".to_owned())));
    let set_up = |it| trail.keep(it).check_account(check).limit(1, WhenFull::RefuseNewest);
    let node = Node::new(Kind::Server, set_up).await;
    node.ann().await;
    trail.news();
    for terms in [SignIn::new("a disabled user"), SignIn::new("bob").credential("old")] {
        let sign_in = async |s: &mut Session| s.sign_in_with(terms).await;
        assert_err!(
            node.blank.another().with_session(&node.layer, sign_in).await,
            Error::NotSignedIn
        );
    }
    assert_err!(node.blank.another().sign_in(&node.layer, "ann").await, Error::TooManySessions);
    let causes = ["account_disabled a disabled user", "credential_changed bob", "limit ann"];
    assert_eq!(trail.news(), causes.map(|cause| format!("sign_in_refused {cause}")));
    let lines = logs::lines("a disabled user");
    assert!(lines[0].contains("WARN") && lines[0].contains("`check_account` returned `None`"));
}

#[tokio::test]
async fn a_callback_that_panics_harms_nothing() {
    for kind in KINDS {
        let node = Node::new(kind, |it| it.on_event(|_| panic!("on purpose"))).await;
        let mut ann = node.ann().await;
        let mut copy = ann.clone();
        assert!(node.is_in(&mut ann).await);
        node.visit(&mut ann, async |s| s.sign_out().await).await;
        assert!(!node.is_in(&mut copy).await);
    }
}
