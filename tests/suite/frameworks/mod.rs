//! Sessions on axum, on actix-web, and on one of each in turn.

mod caching;
mod middleware;
mod proxies;
mod sites;

use std::cell::Cell;

use sealstore::Sessions;

use crate::accounts::{KINDS, Kind, Node, as_is};
use crate::support::http::Reply;
use crate::support::jar::Jar;
use crate::support::{DAY, MINUTE, noise, rotate};

struct Site {
    node: Node,
    ports: Vec<u16>,
    turn: Cell<usize>,
}

impl Site {
    async fn all(kinds: &[Kind], set_up: fn(Sessions) -> Sessions) -> Vec<Self> {
        let mut all = Vec::new();
        for (&kind, wanted) in
            kinds.iter().flat_map(|kind| [(kind, 0..1), (kind, 1..2), (kind, 0..2)])
        {
            let node = Node::new(kind, set_up).await;
            let ports = [sites::on_axum(&node).await, sites::on_actix(&node)][wanted].to_vec();
            all.push(Self { node, ports, turn: Cell::new(0) });
        }
        all
    }

    async fn call(
        &self,
        jar: &mut Jar,
        request: &str,
        body: &str,
        headers: &[(&str, &str)],
    ) -> Reply {
        let port = self.ports[self.turn.replace(self.turn.get() + 1) % self.ports.len()];
        jar.try_call(port, request, body, headers).await.unwrap()
    }

    /// The body, or else the status.
    async fn says(&self, jar: &mut Jar, request: &str, body: &str) -> String {
        let reply = self.call(jar, request, body, &[]).await;
        if reply.status == 200 { reply.body } else { reply.status.to_string() }
    }

    async fn act(&self, jar: &mut Jar, script: &str) -> String {
        self.says(jar, "POST /act", script).await
    }
}

#[tokio::test]
async fn a_browser_signs_in_keeps_its_data_through_a_rotation_and_signs_out() {
    for site in Site::all(&KINDS, as_is).await {
        let (mut jar, mut other) = (Jar::default(), Jar::default());
        assert_eq!(site.act(&mut jar, "set=cart").await, ":cart");
        assert_eq!(site.act(&mut jar, "in=ann").await, "ann:cart");
        assert_eq!(site.act(&mut other, "in=ann").await, "ann:");
        rotate(site.node.blank.sealer());
        for n in 1..5 {
            assert_eq!(site.says(&mut jar, "GET /count", "").await, format!("{n} ann"));
        }
        assert_eq!(site.act(&mut jar, "others").await, "ann:cart");
        let mut copy = jar.clone();
        assert_eq!(site.act(&mut jar, "out").await, ":");
        assert_eq!([site.act(&mut copy, "").await, site.act(&mut other, "").await], [":", ":"]);
    }
}

#[tokio::test]
async fn a_late_response_does_not_bring_an_earlier_user_back() {
    for site in Site::all(&KINDS, as_is).await {
        let mut jar = Jar::default();
        site.act(&mut jar, "in=ann").await;
        site.node.time.advance(MINUTE * 10);
        let slow = site.call(&mut jar.clone(), "POST /act", "set=ann's", &[]).await;
        site.act(&mut jar, "in=bob set=bob's").await;
        jar.apply(&slow.headers);
        assert_eq!(site.act(&mut jar, "").await, "bob:bob's");
    }
}

#[tokio::test]
async fn the_guard_redirects_counts_as_activity_and_lets_a_poll_go_idle() {
    for site in Site::all(&KINDS, as_is).await {
        let (mut jar, mut lasting) = (Jar::default(), Jar::default());
        let page = site.call(&mut jar, "GET /in/page?a=1", "", &[("accept", "text/html")]).await;
        assert_eq!(page.headers["location"], "/login?next=%2Fin%2Fpage%3Fa%3D1");
        for (next, to) in [("%2Fa%3Fb", "/a?b"), ("//host", "/")] {
            let reply = site.call(&mut jar, &format!("GET /back?next={next}"), "", &[]).await;
            assert!(reply.status == 303 && reply.headers["location"] == to);
        }
        site.act(&mut jar, "in=ann").await;
        site.act(&mut lasting, "remember=bob").await;
        site.node.time.advance(MINUTE * 20);
        let page = site.call(&mut jar, "GET /in/page", "", &[]).await;
        assert!(
            page.headers["cache-control"] == "private, no-store"
                && page.headers["vary"] == "Cookie"
        );
        for left in ["20", "10", "401"] {
            site.node.time.advance(MINUTE * 10);
            assert_eq!(site.says(&mut jar, "GET /in/left", "").await, left);
        }
        site.node.time.advance(DAY * 20);
        assert_eq!(site.says(&mut lasting, "GET /maybe", "").await, "bob");
    }
}

#[tokio::test]
async fn errors_have_the_same_statuses_and_keep_or_take_back_the_same_changes() {
    for site in Site::all(&[Kind::Cookies], as_is).await {
        let mut jar = Jar::default();
        for (script, status, after) in [
            ("in=ann bad", "500", ":"),
            ("in=ann set=1 missing", "404", "ann:1"),
            (&format!("set={}", noise(4000)), "413", "ann:1"),
            ("in=", "400", "ann:1"),
        ] {
            assert_eq!(
                [site.act(&mut jar, script).await, site.act(&mut jar, "").await],
                [status, after]
            );
        }
        let foreign = [("sec-fetch-site", "cross-site")];
        assert_eq!(
            site.call(&mut Jar::default(), "POST /act", "set=2", &foreign).await.status,
            403
        );
        assert_eq!(site.says(&mut jar, "GET /refuse", "").await, "403");
        assert!(jar.0.keys().all(|name| !name.contains(".d")), "{jar:?}");
    }
}

#[tokio::test]
async fn an_outage_is_never_taken_for_a_visitor() {
    for site in Site::all(&[Kind::Server], as_is).await {
        let mut jar = Jar::default();
        assert_eq!(site.says(&mut jar, "GET /maybe", "").await, "nobody");
        site.act(&mut jar, "in=ann").await;
        site.node.link.set_down(true);
        for path in ["/maybe", "/maybe", "/in/page", "/in/page", "/act"] {
            assert_eq!(site.says(&mut jar, &format!("GET {path}"), "").await, "503");
        }
        site.node.link.set_down(false);
        assert_eq!(site.says(&mut jar, "GET /maybe", "").await, "ann");
    }
}

#[cfg(feature = "device-binding")]
#[tokio::test]
async fn both_offer_registration_and_answer_a_device() {
    for site in Site::all(&[Kind::Cookies], Sessions::bind_devices).await {
        let reply = site.call(&mut Jar::default(), "POST /act", "in=ann", &[]).await;
        assert!(reply.headers.contains_key("secure-session-registration"));
        assert_eq!(site.says(&mut Jar::default(), "POST /_sealstore/refresh", "").await, "400");
    }
}
