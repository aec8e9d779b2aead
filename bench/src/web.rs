//! The time that state adds to an axum route, with no socket in between.

use std::hint::black_box;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, Request};
use axum::{Router, extract::State, routing::get};
use axum_extra::extract::PrivateCookieJar;
use sealstore::StorageExt;
use sealstore::backend::{ClientStore, MemoryStore};
use sealstore::state::{Revocations, Session, Sessions};
use sealstore::web::{ClientLayer, StoreConfig};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::runtime::Runtime;
use tower::Service;
use tower_cookies::{Cookie, CookieManagerLayer, Cookies, Key};

use crate::harness::{SHORT, measure, report, runtime, sealer};

pub const FOREIGN: &str = "_ga=GA1.2.1234567890.1700000000; theme=dark";

/// What else a browser sends when it follows a link within a site.
pub const USUAL_HEADERS: [(&str, &str); 12] = [
    ("host", "example.org"),
    ("connection", "keep-alive"),
    ("upgrade-insecure-requests", "1"),
    ("user-agent", "Mozilla/5.0 (X11; Linux x86_64)"),
    ("accept", "text/html,*/*;q=0.8"),
    ("sec-fetch-site", "same-origin"),
    ("sec-fetch-mode", "navigate"),
    ("sec-fetch-user", "?1"),
    ("sec-fetch-dest", "document"),
    ("referer", "https://example.org/"),
    ("accept-encoding", "gzip, deflate, br"),
    ("accept-language", "en"),
];

#[derive(Serialize, Deserialize)]
struct Profile {
    user: String,
    visits: u64,
    roles: Vec<String>,
    notes: String,
}

/// 1,024 bytes of JSON.
fn profile() -> Profile {
    let roles = ["staff", "editor", "billing", "support"].map(Into::into).into();
    let mut profile =
        Profile { user: "alice@example.org".into(), visits: 1, roles, notes: String::new() };
    profile.notes = "n".repeat(1024 - serde_json::to_string(&profile).unwrap().len());
    profile
}

fn changed(mut profile: Profile) -> Profile {
    profile.visits += 1;
    profile
}

pub fn parse<T: DeserializeOwned>(cookie: Option<Cookie<'_>>) -> T {
    serde_json::from_str(cookie.unwrap().value()).unwrap()
}

pub fn cookie(value: &impl Serialize) -> Cookie<'static> {
    let cookie = Cookie::build(("__Host-s", serde_json::to_string(value).unwrap()));
    cookie.path("/").secure(true).http_only(true).same_site(cookie::SameSite::Lax).build()
}

/// An application, and each browser's cookies.
pub struct App<'r>(pub Router, pub Vec<HeaderValue>, pub &'r Runtime);

impl<'r> App<'r> {
    /// Each browser visits the route `/start`.
    fn new(router: Router, browsers: usize, runtime: &'r Runtime) -> Self {
        let mut router = router.with_state(());
        let start = |_| {
            let request = Request::get("/start").body(Body::empty()).unwrap();
            let response = runtime.block_on(router.call(request)).unwrap();
            let set = response.headers().get_all("set-cookie").iter();
            let pairs = set.map(|line| line.to_str().unwrap().split(';').next().unwrap());
            [FOREIGN].into_iter().chain(pairs).collect::<Vec<_>>().join("; ").try_into().unwrap()
        };
        let cookies = (0..browsers).map(start).collect();
        Self(router, cookies, runtime)
    }

    /// The browsers take turns.
    pub fn on(&self, path: &'static str) -> impl FnMut(u32) {
        let (mut router, uri) = (self.0.clone(), axum::http::Uri::from_static(path));
        let mut browsers = self.1.iter().cycle();
        let usual = HeaderMap::from_iter(
            USUAL_HEADERS
                .map(|(name, value)| (name.parse().unwrap(), HeaderValue::from_static(value))),
        );
        move |count| {
            // Or Tokio would pause a contender that takes locks, as if all were one long request.
            self.2.block_on(tokio::task::unconstrained(async {
                for cookies in browsers.by_ref().take(count as usize) {
                    let mut request = Request::get(uri.clone()).body(Body::empty()).unwrap();
                    *request.headers_mut() = usual.clone();
                    request.headers_mut().insert(http::header::COOKIE, cookies.clone());
                    assert_eq!(black_box(router.call(request).await.unwrap()).status(), 200);
                }
            }))
        }
    }
}

fn ours() -> Router {
    let load = async |store: &ClientStore| {
        store.read_json::<Profile>("app", "profile").await.unwrap().unwrap().value
    };
    let save = async |store: ClientStore, profile| {
        store.put_json("app", "profile", &profile, None).await.map(drop)
    };
    Router::new()
        .route("/start", get(async move |store| save(store, profile()).await))
        .route("/read", get(async move |store| drop(black_box(load(&store).await))))
        .route(
            "/write",
            get(async move |store| {
                let profile = changed(load(&store).await);
                save(store, profile).await
            }),
        )
        .route("/idle", get(async || ()))
        .layer(ClientLayer::builder(sealer()).store(StoreConfig::session("s")).build().unwrap())
}

fn tower_cookies() -> Router {
    let key: &'static Key = Box::leak(Box::new(Key::generate()));
    let load = move |jar: &Cookies| parse::<Profile>(jar.private(key).get("__Host-s"));
    Router::new()
        .route("/start", get(async move |jar: Cookies| jar.private(key).add(cookie(&profile()))))
        .route("/read", get(async move |jar| drop(black_box(load(&jar)))))
        .route(
            "/write",
            get(async move |jar: Cookies| jar.private(key).add(cookie(&changed(load(&jar))))),
        )
        .route("/idle", get(async || ()))
        .layer(CookieManagerLayer::new())
}

fn axum_extra() -> Router {
    let write = async |_: State<Key>, jar: PrivateCookieJar| {
        let profile = changed(parse(jar.get("__Host-s")));
        jar.add(cookie(&profile))
    };
    Router::new()
        .route("/start", get(async |jar: PrivateCookieJar| jar.add(cookie(&profile()))))
        .route(
            "/read",
            get(async |jar: PrivateCookieJar| {
                drop(black_box(parse::<Profile>(jar.get("__Host-s"))))
            }),
        )
        .route("/write", get(write))
        .with_state(Key::generate())
}

/// A revocation list with 10,000 entries.
pub async fn long_list() -> Revocations {
    let store = MemoryStore::new().unwrap();
    let until = store.now() + std::time::Duration::from_secs(3600);
    let list = Revocations::builder(store).start().await.unwrap();
    for id in 0..10_000 {
        list.revoke("token", &id.to_string(), until).await.unwrap();
    }
    list
}

async fn our_sessions() -> Router {
    let list = long_list().await;
    Router::new()
        .route(
            "/start",
            get(async |mut session: Session| session.sign_in("alice@example.org").await),
        )
        .route("/read", get(async |session: Session| assert!(session.user().is_some())))
        .layer(
            ClientLayer::builder(sealer())
                .sessions(Sessions::new().revocations(list))
                .build()
                .unwrap(),
        )
}

fn tower_sessions() -> Router {
    use tower_sessions::{MemoryStore, Session, SessionManagerLayer};
    Router::new()
        .route(
            "/start",
            get(async |session: Session| {
                session.insert("user", "alice@example.org").await.unwrap()
            }),
        )
        .route(
            "/read",
            get(async |session: Session| {
                assert!(session.get::<String>("user").await.unwrap().is_some())
            }),
        )
        .layer(SessionManagerLayer::new(MemoryStore::default()))
}

pub fn run() {
    let runtime = runtime();
    let bare = ["/start", "/read", "/write", "/idle"]
        .iter()
        .fold(Router::new(), |r, path| r.route(path, get(async || ())));
    let [bare, ours, tower, extra] =
        [bare, ours(), tower_cookies(), axum_extra()].map(|router| App::new(router, 1, &runtime));

    for (work, path, target) in [
        ("added to a route: read", "/read", 1.7),
        ("added to a route: read, change, write", "/write", 1.5),
    ] {
        let [bare, ours, tower, extra] = measure(
            SHORT,
            [&mut bare.on(path), &mut ours.on(path), &mut tower.on(path), &mut extra.on(path)],
        );
        report(work, ours - bare, "tower-cookies", tower - bare, Some(target));
        report(work, ours - bare, "axum-extra", extra - bare, None);
    }
    let [base, idle, theirs] =
        measure(SHORT, [&mut bare.on("/idle"), &mut ours.on("/idle"), &mut tower.on("/idle")]);
    report(
        "added to a route that ignores state",
        idle - base,
        "tower-cookies",
        theirs - base,
        None,
    );

    for (work, browsers, target) in
        [("signed in: one browser", 1, None), ("signed in: 10,000 browsers", 10_000, Some(1.0))]
    {
        let [ours, theirs] = [runtime.block_on(our_sessions()), tower_sessions()]
            .map(|router| App::new(router, browsers, &runtime));
        let [ours, theirs] = measure(SHORT, [&mut ours.on("/read"), &mut theirs.on("/read")]);
        report(work, ours, "tower-sessions", theirs, target);
    }
}
