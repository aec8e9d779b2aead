//! A mixed fleet. From dd0084c on, a browser may take turns between a released node and today's,
//! and must never notice.

/// A program of its own, which the script builds. It is named here for Clippy and rustfmt.
#[allow(dead_code)]
#[path = "probe/main.rs"]
mod probe;

mod binding;
mod pending;
mod records;
mod sessions;

use clap::ValueEnum;

use self::probe::{Keep, Setting, View};
use crate::nodes::{Build, Site, flag};
use crate::support::eventually;
use crate::support::http::Reply;
use crate::support::jar::Jar;
use crate::support::process::Process;

/// Two nodes, which take turns to serve.
struct Fleet {
    nodes: [Process; 2],
    turn: usize,
    keep: Keep,
    setting: Setting,
    /// Names the fleet in a failure.
    case: String,
    _site: Site,
}

impl Fleet {
    fn start(keep: Keep, setting: Setting, first: Build) -> Self {
        let site = Site::new();
        let flags = ["--keep", &flag(keep), "--setting", &flag(setting)];
        let nodes = [Build::Released, Build::Today].map(|build| site.start(build, "fleet", &flags));
        let turn = usize::from(first == Build::Today);
        let case = format!("{keep:?}, {setting:?}, {first:?} first");
        Self { nodes, turn, keep, setting, case, _site: site }
    }

    /// Each way of keeping sessions, twice, so that every request comes to each build.
    fn each(setting: Setting) -> impl Iterator<Item = Self> {
        Keep::value_variants().iter().flat_map(move |&keep| {
            let firsts = [Build::Released, Build::Today].into_iter();
            firsts.map(move |first| Self::start(keep, setting, first))
        })
    }

    /// Sends a request to the node whose turn it is.
    async fn call(
        &mut self,
        jar: &mut Jar,
        request: &str,
        body: &str,
        headers: &[(&str, &str)],
    ) -> Reply {
        let port = self.nodes[self.turn].port;
        self.turn = 1 - self.turn;
        jar.try_call(port, request, body, headers).await.unwrap()
    }

    /// The body of a request that must succeed.
    async fn ok(&mut self, jar: &mut Jar, request: &str, body: &str) -> String {
        let reply = self.call(jar, request, body, &[]).await;
        assert_eq!(reply.status, 200, "{request} with {}: {}", self.case, reply.body);
        reply.body
    }

    /// What each node sees of the browser. Both responses are lost.
    async fn views(&mut self, jar: &Jar) -> Vec<View> {
        let mut views = Vec::new();
        for _ in 0..self.nodes.len() {
            let body = self.ok(&mut jar.clone(), "GET /session", "").await;
            views.push(serde_json::from_str(&body).unwrap());
        }
        views
    }

    async fn assert_seen(&mut self, jar: &Jar, expected: &View, after: &str) {
        for view in self.views(jar).await {
            assert_eq!(view, *expected, "after {after}, with {}", self.case);
        }
    }

    /// A node with a cache has a moment in which to hear of the end.
    async fn assert_ended(&mut self, copy: &Jar, after: &str) {
        if self.keep == Keep::Cached {
            let is_gone = async || self.views(copy).await.iter().all(|view| view.user.is_none());
            eventually(&format!("no cache has the session after {after}"), is_gone).await;
        }
        self.assert_seen(copy, &View::default(), after).await;
    }

    async fn set_minutes_ahead(&mut self, minutes: u64) {
        for _ in 0..self.nodes.len() {
            self.ok(&mut Jar::default(), &format!("PUT /clock/{minutes}"), "").await;
        }
    }

    /// What a sign-in makes of an empty browser.
    fn signed_in(&self, user: &str) -> View {
        View {
            user: Some(user.into()),
            methods: vec!["password".into()],
            is_remembered: self.setting == Setting::Remembered,
            ..View::default()
        }
    }
}
