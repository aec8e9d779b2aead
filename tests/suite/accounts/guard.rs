//! The guard, the way back, requests that are not activity, and sign-ins from other sites.

use axum::Router;
use axum::response::Html;
use axum::routing::{get, post};
use http::Request;
use sealstore::web::{Guard, PassiveSession, ReturnTo, SignedIn};
use tower_http::csrf::CsrfLayer;

use super::*;
use crate::support::MINUTE;
use crate::support::chromium::Chromium;
use crate::support::http::serve;

fn app(node: &Node) -> Router {
    let left =
        async |session: PassiveSession| (session.time_left().unwrap().as_secs() / 60).to_string();
    let guarded = Router::new()
        .route("/danger", get("danger").post("done"))
        .route_layer(Guard::new("/login").unwrap().recent("code", MINUTE * 5))
        .route("/page", get("page"))
        .route("/left", get(left))
        .route_layer(Guard::new("/login?x=1").unwrap());
    let maybe = async |me: Option<SignedIn>| me.map_or("nobody".into(), |me| me.user().to_owned());
    Router::new().nest("/in", guarded).route("/maybe", get(maybe)).layer(node.layer.clone())
}

#[tokio::test]
async fn pages_are_redirected_and_api_calls_get_401() {
    let node = Node::new(Kind::Server, as_is).await;
    let (mut app, mut browser) = (app(&node), node.blank.another());
    let page = browser.get(&app, "/in/page?a=1&b=%2F").await.unwrap();
    assert_eq!(page.headers()["location"], "/login?x=1&next=%2Fin%2Fpage%3Fa%3D1%26b%3D%252F");
    for (name, value) in
        [("accept", "*/*"), ("accept", "application/json"), ("sec-fetch-mode", "cors")]
    {
        let call = Request::get("/in/page").header(name, value).body(String::new()).unwrap();
        assert_eq!(browser.send(&mut app, call).await.unwrap().status(), 401);
    }
    assert_eq!(browser.get(&app, "/maybe").await.unwrap().body(), "nobody");
    node.visit(&mut browser, async |s| s.sign_in_with(SignIn::new("ann").method("password")).await)
        .await;
    let page = browser.get(&app, "/in/page").await.unwrap();
    assert!(page.body() == "page" && page.headers()["cache-control"] == "private, no-store");

    assert_eq!(browser.get(&app, "/in/danger").await.unwrap().status(), 303);
    node.visit(&mut browser, async |s| s.reauthenticate("code").await).await;
    assert_eq!(browser.post(&app, "/in/danger", &[]).await.unwrap().body(), "done");
    node.time.advance(MINUTE * 5);
    assert_eq!(browser.post(&app, "/in/danger", &[]).await.unwrap().status(), 303);
    node.link.set_down(true);
    for path in ["/in/page", "/maybe"] {
        assert_eq!(browser.get(&app, path).await.unwrap().status(), 503);
    }
}

#[test]
fn the_way_back_never_leaves_the_site() {
    let long = format!("/{}", "&".repeat(1200));
    for bad in [
        "",
        "//host",
        "/\\host",
        "\\/host",
        "https://host",
        "javascript:x",
        "/\t/host",
        "/a\r\nb: c",
        " //host",
        "/%2fhost",
        "/%5Chost",
        "/%252Fhost",
        "/%09/host",
        "/.//host",
        "/a/%2e%2e//host",
        "%2F%2Fhost",
        "/%2525252525252Fhost",
        "/a?\n",
        &long,
    ] {
        assert_eq!(ReturnTo::new(bad).as_str(), "/", "{bad:?}");
    }
    for good in ["/a/b.c?to=https://x/%0A&y=\\#z", "/a%2Fb", "/100%25"] {
        assert_eq!(ReturnTo::new(good).as_str(), good);
    }
    assert_eq!(ReturnTo::new("/é \"").as_str(), "/%C3%A9%20%22");
}

#[tokio::test]
async fn a_guarded_page_counts_as_activity_and_a_passive_poll_does_not() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let (app, mut browser) = (app(&node), node.ann().await);
        node.time.advance(MINUTE * 20);
        browser.get(&app, "/in/page").await.unwrap();
        for left in ["20", "10", ""] {
            node.time.advance(MINUTE * 10);
            let poll = browser.get(&app, "/in/left").await.unwrap();
            assert_eq!(poll.body(), left, "{kind:?}");
            assert!(!poll.headers().contains_key("set-cookie"));
        }
    }
}

#[tokio::test]
async fn one_route_can_take_a_sign_in_from_another_site() {
    let node = Node::new(Kind::Cookies, as_is).await;
    let sign_in = post(async |mut session: Session| session.sign_in("ann").await);
    let routes = Router::new().route("/login", sign_in.clone()).layer(CsrfLayer::new());
    let (mut app, mut browser) =
        (routes.route("/saml", sign_in).layer(node.layer.clone()), node.blank.another());
    for (path, is_taken) in [("/login", false), ("/saml", true)] {
        let post = Request::post(path).header("sec-fetch-site", "cross-site").body(String::new());
        browser.send(&mut app, post.unwrap()).await.unwrap();
        assert_eq!(node.is_in(&mut browser).await, is_taken);
    }
}

#[tokio::test]
async fn partitioned_cookies_count_in_the_budget() {
    let mut browser = TestBrowser::new().unwrap();
    let layer = ClientLayer::builder(browser.sealer().clone()).sessions(Sessions::new());
    let fill = async |mut session: Session| {
        for size in 2000.. {
            session.insert("k", &"x".repeat(size)).await?;
        }
        Result::<()>::Ok(())
    };
    let app = Router::new().route("/", get(fill)).layer(layer.partitioned().build().unwrap());
    let response = browser.get(&app, "/").await.unwrap();
    let line = response.headers()["set-cookie"].to_str().unwrap();
    assert!(line.ends_with("; SameSite=None; Secure; Path=/; Partitioned"));
    assert!((3300..=3500 - "set-cookie: \r\n".len()).contains(&line.len()));
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_frame_on_another_site_signs_in_with_third_party_cookies_blocked() {
    let blocked = serde_json::json!({ "profile.cookie_controls_mode": 1, "profile.block_third_party_cookies": true });
    let browser = Chromium::with_preferences(blocked).await;
    for (is_partitioned, expected) in [(false, "nobody"), (true, "ann")] {
        let layer = ClientLayer::builder(TestBrowser::new().unwrap().sealer().clone())
            .sessions(Sessions::new());
        let layer = match is_partitioned {
            true => layer.partitioned(),
            false => layer.store(
                sealstore::web::StoreConfig::session("session")
                    .same_site(sealstore::web::SameSite::None),
            ),
        };
        let sign_in = async |mut session: Session| {
            session.sign_in("ann").await.map(|()| ReturnTo::new("/me"))
        };
        let app = Router::new()
            .route(
                "/",
                get(Html("<form method=post><button>Sign in</button></form>")).post(sign_in),
            )
            .route(
                "/me",
                get(async |session: Session| session.user().unwrap_or("nobody").to_owned()),
            );
        let port = serve(app.layer(CsrfLayer::new()).layer(layer.build().unwrap())).await;
        let page = Html(format!("<iframe src=http://localhost:{port}></iframe>"));
        browser.go(serve(Router::new().route("/", get(page))).await, "/").await;
        browser.client.enter_frame(0).await.unwrap();
        browser.sees("Sign in").await;
        browser.click("button").await;
        browser.sees(expected).await;
    }
}
