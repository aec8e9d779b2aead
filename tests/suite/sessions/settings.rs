//! Any setting may change between two deploys, in either direction.

use http::header::SET_COOKIE;
use sealstore::state::{Session, Sessions};
use sealstore::web::{Browser, ClientLayerBuilder, SameSite, StoreConfig};
use sealstore::{StorageExt, StorageService};

use super::{KINDS, Kind, Node, describe};
use crate::support::jar::{Jar, open, respond};
use crate::support::{DAY, HOUR, MINUTE, noise};

/// A browser that tells cookies apart by their domain, and lists the oldest first.
#[derive(Clone, Default)]
struct Cookies(Vec<cookie::Cookie<'static>>);

impl Cookies {
    async fn request<T>(&mut self, node: &Node, handler: impl AsyncFnOnce(&Browser) -> T) -> T {
        let pairs: Vec<_> = self.0.iter().map(|cookie| cookie.stripped().to_string()).collect();
        let browser = open(&node.layer, &[pairs.join("; ").as_bytes()]);
        let outcome = handler(&browser).await;
        for line in respond(&browser).get_all(SET_COOKIE) {
            let new = cookie::Cookie::parse(line.to_str().unwrap().to_owned()).unwrap();
            let at = self
                .0
                .iter()
                .position(|old| (old.name(), old.domain()) == (new.name(), new.domain()));
            match (at, new.max_age().is_some_and(|age| age.is_zero())) {
                (Some(at), true) => _ = self.0.remove(at),
                (Some(at), false) => self.0[at] = new,
                (None, true) => {}
                (None, false) => self.0.push(new),
            }
        }
        outcome
    }

    async fn visit<T>(
        &mut self,
        node: &Node,
        handler: impl AsyncFnOnce(&mut Session) -> sealstore::Result<T>,
    ) -> T {
        self.request(node, async |it| handler(&mut it.session(None).await?).await).await.unwrap()
    }

    async fn sees(&mut self, node: &Node) -> String {
        self.visit(node, async |session| Ok(describe(session))).await
    }
}

type Setting = fn(ClientLayerBuilder, Sessions, &Node) -> ClientLayerBuilder;

fn session() -> StoreConfig {
    StoreConfig::session("session")
}

const DEFAULT: Setting = |it, _, _| it;
const NARROW: Setting = |it, _, _| it.share_with_subdomains("app.example.test");
const WIDE: Setting = |it, _, _| it.share_with_subdomains("example.test");
const PLAIN: Setting = |it, _, _| it.insecure_plain_http();

/// Two settings, and whether a session passes from each to the other.
const CHANGES: &[(&str, Setting, Setting, bool)] = &[
    ("domain", NARROW, WIDE, true),
    ("sharing", DEFAULT, WIDE, false),
    ("plain HTTP", DEFAULT, PLAIN, false),
    (
        "sharing over HTTP",
        PLAIN,
        |it, _, _| it.insecure_plain_http().share_with_subdomains("a.test"),
        true,
    ),
    ("budgets", DEFAULT, |it, _, _| it.response_budget(20_000).browser_budget(20_000), true),
    ("persistence", DEFAULT, |it, _, _| it.store(StoreConfig::persistent("session", DAY)), true),
    ("lifetime", DEFAULT, |it, _, _| it.store(session().lifetime(DAY * 30)), true),
    ("SameSite", DEFAULT, |it, _, _| it.store(session().same_site(SameSite::Strict)), true),
    ("compression", DEFAULT, |it, _, _| it.store(session().compress()), true),
    ("overflow", DEFAULT, |it, _, node| it.store(session().overflow(node.store.clone())), true),
    ("another store", DEFAULT, |it, _, _| it.store(StoreConfig::session("more")), true),
    ("idle timeout", DEFAULT, |it, sessions, _| it.sessions(sessions.idle_timeout(HOUR)), true),
    (
        "absolute timeout",
        DEFAULT,
        |it, sessions, _| it.sessions(sessions.absolute_timeout(DAY)),
        true,
    ),
];

#[tokio::test]
async fn after_any_change_a_browser_can_sign_in_and_out() {
    for kind in KINDS {
        for &(what, one, other, lasts) in CHANGES {
            let node = Node::new(kind).await;
            let [one, other] =
                [one, other].map(|set| node.with(|it, sessions| set(it, sessions, &node)));
            for (before, after) in [(&one, &other), (&other, &one)] {
                check_change(&format!("{kind:?}, {what}"), before, after, lasts).await;
            }
        }
    }
}

#[tokio::test]
async fn a_list_may_come_and_go_and_moving_to_a_server_signs_out() {
    let listed = Node::new(Kind::Listed).await;
    let bare = listed.with(|it, _| it.sessions(Sessions::new()));
    let on_server =
        listed.with(|it, sessions| it.sessions(sessions.on_server(listed.store.clone())));
    for (one, other, lasts) in
        [(&listed, &bare, true), (&listed, &on_server, false), (&bare, &on_server, false)]
    {
        check_change("there", one, other, lasts).await;
        check_change("back", other, one, lasts).await;
    }
}

async fn check_change(what: &str, before: &Node, after: &Node, lasts: bool) {
    for (user, signs_out_first) in [("", false), ("", true), ("ann", false), ("ann", true)] {
        let mut browser = Cookies::default();
        browser.visit(before, async |s| s.insert("k", "old").await).await;
        if !user.is_empty() {
            browser.visit(before, async |s| s.sign_in(user).await).await;
        }
        before.time.advance(MINUTE * 4);
        browser.sees(before).await;
        let (mut user, value) = if lasts { (user, "old") } else { ("", "") };
        assert_eq!(browser.sees(after).await, format!("{user}:{value}"), "{what}");
        if signs_out_first {
            browser.visit(after, async |s| s.sign_out().await).await;
            assert_eq!(browser.sees(after).await, ":", "{what}");
            user = "";
        }
        browser.visit(after, async |s| s.insert("k", "new").await).await;
        assert_eq!(browser.sees(after).await, format!("{user}:new"), "{what}");
        browser.visit(after, async |s| s.sign_in("bob").await).await;
        assert!(browser.sees(after).await.starts_with("bob:"), "{what}");
        assert!(!lasts || browser.0.len() <= 2, "{what}: an old cookie is left");
        browser.visit(after, async |s| s.sign_out().await).await;
        assert_eq!(browser.sees(after).await, ":", "{what}");
        assert!(!lasts || browser.sees(before).await == ":", "{what}: a rollback brought it back");
    }
}

#[tokio::test]
async fn a_single_cookie_session_under_an_earlier_domain_hides_nothing() {
    let node = Node::new(Kind::Bare).await;
    let earlier = sealstore::web::ClientLayer::builder(node.sealer.clone()).store(session());
    let earlier = Node {
        layer: earlier.share_with_subdomains("app.example.test").build().unwrap(),
        ..node.clone()
    };
    let (today, mut browser) =
        (node.with(|it, _| it.share_with_subdomains("example.test")), Cookies::default());
    let sign_in = async |it: &Browser| {
        node.sessions.load(it.store("session")?, None).await?.sign_in("ann").await
    };
    browser.request(&earlier, sign_in).await.unwrap();
    assert_eq!(browser.sees(&today).await, "ann:");
    browser.visit(&today, async |s| s.sign_out().await).await;
    assert_eq!(browser.sees(&today).await, ":");
    browser.visit(&today, async |s| s.sign_in("bob").await).await;
    assert_eq!(browser.sees(&today).await, "bob:");
}

#[tokio::test]
async fn a_store_follows_a_change_of_domain() {
    let node = Node::new(Kind::Bare).await;
    for (len, budget) in [(10, 3_500), (9_000, 3_500), (10_000, 15_000)] {
        let store = || StoreConfig::session("s").overflow(node.store.clone());
        let set_up = |it: ClientLayerBuilder| {
            it.store(store()).response_budget(budget).browser_budget(budget * 2)
        };
        let nodes =
            [NARROW, WIDE].map(|set| node.with(|it, sessions| set_up(set(it, sessions, &node))));
        let mut browser = Cookies::default();
        let read = async |it: &Browser| {
            it.store("s").unwrap().read("c", "k").await.unwrap().map(|r| r.value)
        };
        for node in nodes.iter().cycle().take(4) {
            let value = noise(len);
            browser
                .request(node, async |it| it.store("s")?.put("c", "k", &value, None).await)
                .await
                .unwrap();
            assert_eq!(browser.request(node, read).await, Some(value));
            for node in &nodes {
                let mut emptied = browser.clone();
                emptied
                    .request(node, async |it| it.store("s")?.delete_context("c").await)
                    .await
                    .unwrap();
                assert_eq!(emptied.request(node, read).await, None);
            }
        }
    }
}

#[tokio::test]
async fn lower_timeouts_apply_at_once_and_higher_ones_revive_nothing() {
    for kind in KINDS {
        let node = Node::new(kind).await;
        let with = |idle, absolute| {
            node.with(|it, sessions| {
                it.sessions(sessions.idle_timeout(idle).absolute_timeout(absolute))
            })
        };
        let (long, short_idle, short_life) =
            (with(DAY * 7, DAY * 30), with(MINUTE * 15, DAY * 30), with(DAY * 7, HOUR));
        let (mut active, idle) =
            (long.signed_in("ann", "v").await, long.signed_in("ann", "v").await);
        let (mut raised, expired) =
            (short_idle.signed_in("ann", "v").await, short_idle.signed_in("ann", "v").await);
        node.time.advance(MINUTE * 10);
        assert_eq!(short_idle.sees(&mut active).await, "ann:v");
        assert_eq!(long.sees(&mut raised).await, "ann:v");
        node.time.advance(MINUTE * 10);
        assert_eq!(short_idle.sees(&mut active).await, "ann:v", "{kind:?}");
        assert_eq!(short_idle.sees(&mut idle.clone()).await, ":", "{kind:?}");
        assert_eq!(long.sees(&mut expired.clone()).await, ":", "{kind:?}");
        node.time.advance(HOUR);
        assert_eq!(short_idle.sees(&mut active).await, ":", "{kind:?}");
        assert_eq!(short_life.sees(&mut idle.clone()).await, ":", "{kind:?}");
        assert_eq!(long.sees(&mut raised).await, "ann:v", "{kind:?}");
    }
}

#[tokio::test]
async fn a_lower_idle_timeout_applies_to_a_session_in_any_store() {
    let node = Node::new(Kind::Bare).await;
    let long = Sessions::new().idle_timeout(DAY * 7).absolute_timeout(DAY * 30);
    long.load(node.store.clone(), None).await.unwrap().sign_in("ann").await.unwrap();
    node.time.advance(HOUR);
    assert_eq!(
        long.idle_timeout(MINUTE * 15).load(node.store.clone(), None).await.unwrap().user(),
        None
    );
}

#[tokio::test]
async fn a_lower_lifetime_applies_to_a_store_at_once() {
    let (node, mut jar) = (Node::new(Kind::Bare).await, Jar::default());
    let [long, short] =
        [DAY, HOUR].map(|life| node.with(|it, _| it.store(StoreConfig::persistent("s", life))));
    jar.visit(&long.layer, async |store| store.put("c", "k", "v", None).await.unwrap()).await;
    node.time.advance(HOUR);
    assert_eq!(
        jar.visit(&short.layer, async |store| store.read("c", "k").await.unwrap()).await,
        None
    );
}

#[tokio::test]
async fn data_that_no_longer_fits_does_not_keep_a_user_out() {
    let node = Node::new(Kind::Listed).await;
    let settings: [Setting; 3] = [
        |it, _, _| it.response_budget(20_000).browser_budget(20_000),
        |it, _, _| it.store(session().compress()),
        |it, _, node| it.store(session().overflow(node.store.clone())),
    ];
    for set in settings {
        let roomy = node.with(|it, sessions| set(it, sessions, &node));
        let jar = roomy.signed_in("ann", &"x".repeat(9_000)).await;
        let (mut entering, mut leaving) = (jar.clone(), jar);
        node.sign_in(&mut entering, "ann").await;
        assert_eq!(node.sees(&mut entering).await, "ann:");
        node.sign_out(&mut leaving).await;
        assert_eq!(roomy.sees(&mut leaving).await, ":");
    }
}

#[tokio::test]
async fn a_sign_in_gives_every_cookie_the_new_attributes() {
    let node = Node::new(Kind::Bare).await;
    let mut browser = Cookies::default();
    browser
        .visit(&node.with(|it, sessions| NARROW(it, sessions, &node)), async |s| {
            s.sign_in("ann").await
        })
        .await;
    let store = StoreConfig::persistent("session", DAY).same_site(SameSite::Strict);
    let after = node.with(|it, _| it.share_with_subdomains("example.test").store(store));
    browser.visit(&after, async |s| s.sign_in("ann").await).await;
    assert_eq!(browser.0.len(), 2);
    for cookie in &browser.0 {
        let attributes =
            (cookie.domain(), cookie.same_site(), cookie.max_age().map(|age| age.whole_hours()));
        assert_eq!(attributes, (Some("example.test"), Some(cookie::SameSite::Strict), Some(12)));
    }
}

#[tokio::test]
async fn a_single_cookie_anonymous_session_under_an_earlier_domain_hides_nothing() {
    let node = Node::new(Kind::Bare).await;
    let earlier = sealstore::web::ClientLayer::builder(node.sealer.clone()).store(session());
    let earlier = Node {
        layer: earlier.share_with_subdomains("app.example.test").build().unwrap(),
        ..node.clone()
    };
    let (today, mut browser) =
        (node.with(|it, _| it.share_with_subdomains("example.test")), Cookies::default());
    let insert = async |it: &Browser| {
        node.sessions.load(it.store("session")?, None).await?.insert("k", "old").await
    };
    browser.request(&earlier, insert).await.unwrap();
    let mut leaving = browser.clone();
    leaving.visit(&today, async |s| s.sign_out().await).await;
    browser.visit(&today, async |s| s.insert("k", "new").await).await;
    assert_eq!([leaving.sees(&today).await, browser.sees(&today).await], [":", ":new"]);
}

#[tokio::test]
async fn sharing_with_subdomains_removes_the_cookies_that_it_has_replaced() {
    let node = Node::new(Kind::Bare).await;
    let mut jar = node.signed_in("ann", &noise(2_000)).await;
    jar.visit(&node.layer, async |s| s.put("c", "k", &noise(2_000), None).await.unwrap()).await;
    let shared =
        node.with(|it, _| it.store(StoreConfig::session("s")).share_with_subdomains("a.test"));
    shared.sign_in(&mut jar, "ann").await;
    assert!(jar.0.keys().all(|name| name.starts_with("__Secure-")), "{:?}", jar.0.keys());
}

#[tokio::test]
async fn data_that_a_stricter_setting_withholds_is_not_taken_for_missing() {
    let node = Node::new(Kind::Bare).await;
    let strict = node.with(|it, _| it.store(session().same_site(SameSite::Strict)));
    let mut jar = node.signed_in("ann", "hers").await;
    jar.0.retain(|name, _| name == "__Host-session");
    let headers = [("sec-fetch-site", "cross-site".into()), ("cookie", jar.header())];
    let headers = headers.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
    let browser = strict.layer.open(&http::Method::GET, &headers.into_iter().collect());
    let outcome = browser.session(None).await.unwrap().insert("k", "v").await;
    crate::support::assert_err!(outcome, sealstore::Error::Withheld);
}
