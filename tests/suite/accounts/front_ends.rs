//! Real front ends in Chromium: Turbo, htmx, service workers and frames.

use axum::Router;
use axum::extract::Path;
use axum::response::Html;
use axum::routing::{any, get};
use http::HeaderMap;
use sealstore::{Error, Guard, ReturnTo, SignedIn};

use super::*;
use crate::support::chromium::Chromium;
use crate::support::http::serve;
use crate::support::{HOUR, noise};

const SCRIPT: [(&str, &str); 1] = [("content-type", "text/javascript")];
const FORM: &str = "<h1>Who are you?</h1><form method=post><button id=in>Sign in</button></form>";

const CONTROLS: &str = r#"
    <h1>The page</h1>
    <form method=post action=/part><button id=form>Form</button></form>
    <a id=link href=/other hx-boost=true>Link</a>
    <a id=part hx-get=/part>Part</a>
    <button id=post hx-post=/part>Post</button>
    <turbo-frame id=box>
      <a id=framed href=/part>Framed</a>
      <form method=post action=/part><button id=framed-form>Framed form</button></form>
    </turbo-frame>"#;

async fn sign_in(mut session: Session, back: ReturnTo) -> Result<ReturnTo> {
    session.sign_in("ann").await.map(|()| back)
}

/// `scripts/test` installs these.
fn library(file: &str) -> String {
    let path = format!("{}/tests/libraries/node_modules/{file}", env!("CARGO_MANIFEST_DIR"));
    std::fs::read_to_string(path).expect("run `npm ci` in tests/libraries")
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn turbo_and_htmx_reach_the_sign_in_page_and_come_back_to_a_whole_page() {
    let browser = Chromium::start().await;
    for (file, controls) in [
        (
            "@hotwired/turbo/dist/turbo.es2017-umd.js",
            &["form", "link", "framed", "framed-form"][..],
        ),
        ("htmx2/dist/htmx.js", &["part", "post", "link"]),
        ("htmx4/dist/htmx.js", &["part", "post", "link"]),
    ] {
        let node = Node::new(Kind::Cookies, as_is).await;
        let page = |body| Html(format!("<!doctype html><script src=/library></script>{body}"));
        let app = Router::new()
            .route("/page", get(page(CONTROLS)))
            .route("/other", get(page("The other page")))
            .route("/part", any(Html("A part")))
            .route_layer(Guard::new("/login").unwrap())
            .route("/login", get(page(FORM)).post(sign_in))
            .route("/library", get((SCRIPT, library(file))));
        let port = serve(app.layer(node.layer.clone())).await;
        browser.go(port, "/page?n=1").await;
        browser.click("#in").await;
        for control in controls {
            browser.sees("The page").await;
            node.time.advance(HOUR);
            let call =
                "return (await fetch('/part', {headers: {accept: 'application/json'}})).status";
            assert_eq!(browser.run(call).await, 401);
            browser.click(&format!("#{control}")).await;
            assert!(!browser.sees("Who are you?").await.contains("The page"), "{file} {control}");
            browser.click("#in").await;
            if *control == "link" {
                browser.sees("The other page").await;
                browser.go(port, "/page?n=1").await;
            }
            browser.sees("The page").await;
            assert_eq!(browser.client.current_url().await.unwrap().query(), Some("n=1"));
        }
    }
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_link_through_a_service_worker_is_a_link_and_a_frame_is_not() {
    let browser = Chromium::start().await;
    for passing_on in ["event.request", "event.request, {cache: 'no-store'}"] {
        let node = Node::new(Kind::Cookies, as_is).await;
        let worker = format!("onfetch = event => event.respondWith(fetch({passing_on}))");
        let install = "<script>navigator.serviceWorker.register('/worker');
            navigator.serviceWorker.ready.then(() => document.body.append('Installed'))</script><body>";
        let write = async |mut session: Session, headers: HeaderMap| {
            let outcome = session.insert("k", &1).await.map_err(|it| matches!(it, Error::Withheld));
            format!("Write: {outcome:?} {:?}", headers["sec-fetch-dest"])
        };
        let app = Router::new()
            .route("/guarded", get("guarded").layer(Guard::new("/login").unwrap()))
            .route("/login", get(Html(FORM)))
            .route("/install", get(Html(install)))
            .route("/worker", get((SCRIPT, worker)))
            .route("/write", get(write));
        let own = format!("http://localhost:{}", serve(app.layer(node.layer.clone())).await);
        let other_site = Router::new().route(
            "/{path}",
            get(async move |Path(path): Path<String>| {
                Html(format!("<a href={own}/{path}>Go</a><iframe src={own}/{path}></iframe>"))
            }),
        );
        let port = serve(other_site).await;

        // A frame has a worker of its own.
        browser.go(port, "/install").await;
        browser.client.enter_frame(0).await.unwrap();
        browser.sees("Installed").await;
        browser.go(port, "/install").await;
        browser.click("a").await;
        browser.sees("Installed").await;

        browser.go(port, "/write").await;
        browser.client.enter_frame(0).await.unwrap();
        let framed = browser.sees("Write").await;
        browser.client.enter_parent_frame().await.unwrap();
        browser.click("a").await;
        let linked = browser.sees("Write").await;
        assert!(framed.contains("Err(true)") && framed.contains("empty"), "{framed}");
        assert!(linked.contains("Ok(())") && linked.contains("empty"), "{linked}");
        browser.go(port, "/guarded").await;
        browser.click("a").await;
        browser.sees("Who are you?").await;
    }
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_full_session_and_a_long_way_back_both_arrive() {
    let node = Node::new(Kind::Cookies, as_is).await;
    let fill =
        async |mut session: Session| session.insert("k", &noise(2300)).await.map(|()| Html(FORM));
    let app = Router::new()
        .route("/page", get("The page").layer(Guard::new("/login").unwrap()))
        .route("/login", get(fill).post(sign_in));
    let query = format!("a=%22&b={}", "x".repeat(1500));
    let browser = Chromium::start().await;
    browser.go(serve(app.layer(node.layer.clone())).await, &format!("/page?{query}")).await;
    browser.click("#in").await;
    browser.sees("The page").await;
    assert_eq!(browser.client.current_url().await.unwrap().query(), Some(&*query));
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_write_that_a_partition_could_not_keep_fails_at_the_call() {
    let layer = ClientLayer::builder(TestBrowser::new().unwrap().sealer().clone());
    let layer = layer.sessions(Sessions::new()).response_budget(30_000).browser_budget(30_000);
    let write =
        async |mut me: SignedIn, Path(size): Path<usize>| me.insert("k", &noise(size)).await;
    let size = async |me: SignedIn| me.get_or_default::<String>("k").len().to_string();
    let app = Router::new()
        .route("/", get("Here"))
        .route("/in", get(async |mut session: Session| session.sign_in("ann").await))
        .route("/write/{size}", get(write))
        .route("/size", get(size));
    let browser = Chromium::start().await;
    browser.go(serve(app.layer(layer.partitioned().build().unwrap())).await, "/").await;
    let call = async |path: &str| {
        let script =
            format!("const r = await fetch('{path}'); return r.status + ' ' + await r.text()");
        browser.run(&script).await.as_str().unwrap().to_owned()
    };
    call("/in").await;
    let mut kept = 0;
    for size in (6_000..8_200).step_by(100) {
        if call(&format!("/write/{size}")).await.starts_with("200") {
            kept = size;
        }
        assert_eq!(call("/size").await, format!("200 {kept}"));
        assert_eq!(call("/in").await, "200 ");
        assert_eq!(call("/size").await, format!("200 {kept}"));
    }
    assert!((6_500..8_000).contains(&kept));
}
