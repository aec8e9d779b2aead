//! Real Chromium, behind nginx with TLS and two nodes of the demo.

use axum::response::Html;
use axum::routing::{any, get};
use sealstore::state::{Session, Sessions};
use sealstore::web::{ClientLayer, Guard, ReturnTo};
use tokio::time::sleep;

use crate::support::chromium::Chromium;
use crate::support::http::serve;
use crate::support::jar::Jar;
use crate::support::nginx::Nginx;
use crate::support::process::{RingFile, example};
use crate::support::{SECOND, eventually};

const LIFETIME: u32 = 3;

async fn chromium(fingerprint: &str) -> Chromium {
    let features = "--enable-features=DeviceBoundSessions:RefreshQuota/false,\
        EnableBoundSessionCredentialsSoftwareKeysForManualTesting";
    let certificate = format!("--ignore-certificate-errors-spki-list={fingerprint}");
    Chromium::with_flags(&[features, &certificate]).await
}

async fn cookies(browser: &Chromium) -> Jar {
    let all = browser.client.get_all_cookies().await.unwrap();
    Jar(all.iter().map(|it| (it.name().into(), it.value().into())).collect())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and nginx"]
async fn the_browser_stays_signed_in_while_copies_of_its_cookies_die() {
    let (ring, folder) = (RingFile::new(), tempfile::tempdir().unwrap());
    let (store, seconds) =
        (format!("sqlite://{}/db", folder.path().display()), LIFETIME.to_string());
    let flags = ["--keys", &ring.path, "--store", &store, "--bind-devices", &seconds];
    let nodes = [(); 2].map(|()| example("sso", &flags));
    let (nginx, fingerprint) = Nginx::with_tls(&nodes.each_ref().map(|node| node.port));
    let browser = chromium(&fingerprint).await;
    let site = format!("https://localhost:{}", nginx.port);
    let link = Html(format!("<a href=\"{site}/account\">Elsewhere</a>"));
    let elsewhere = serve(axum::Router::new().fallback(link)).await;

    browser.client.goto(&format!("{site}/account")).await.unwrap();
    browser.enter("user", "ann").await;
    browser.sees("Password").await;
    browser.enter("password", "demo").await;
    browser.sees("Devices of ann").await;
    let is_short = |name: &String| name.contains(".k");
    eventually("it registers", async || cookies(&browser).await.0.keys().any(is_short)).await;

    for round in 0..4 {
        let copy = cookies(&browser).await;
        let mut stripped = copy.clone();
        stripped.0.retain(|name, _| !is_short(name));
        browser.go(elsewhere, "/").await;
        sleep(SECOND * (LIFETIME + 1)).await;
        for (jar, node) in [&copy, &stripped].into_iter().zip(nodes.iter().cycle().skip(round)) {
            assert_eq!(crate::sso::whoami(jar, node.port).await, 401);
        }
        match round % 2 {
            0 => browser.client.goto(&format!("{site}/account")).await.unwrap(),
            _ => browser.click("a").await,
        }
        assert!(browser.sees("Devices of ann").await.contains("bound"));
        if round == 1 {
            browser.click("#logout-others").await;
            browser.sees("All other devices").await;
        }
    }

    browser.click("#logout").await;
    browser.sees("Sign in").await;
    let refreshes = async || {
        sleep(SECOND * (LIFETIME + 1)).await;
        assert_eq!(browser.run("return (await fetch('/api/whoami')).status").await, 401);
        nginx.requests().matches("/_sealstore/refresh").count()
    };
    let so_far = refreshes().await;
    assert!(so_far >= 8 && refreshes().await == so_far, "{}", nginx.requests());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and nginx"]
async fn a_sign_in_from_another_site_passes_a_guard_that_demands_a_binding() {
    let ring = RingFile::new();
    let sealer = sealstore::Sealer::from_file(&ring.path).unwrap();
    let sessions = Sessions::new().on_server(sealstore::backend::MemoryStore::new().unwrap());
    let layer = ClientLayer::builder(sealer).sessions(sessions.bind_devices()).build().unwrap();
    let sign_in = async |mut it: Session| it.sign_in("ann").await.map(|()| ReturnTo::new("/vault"));
    let app = axum::Router::new()
        .route("/vault", get("gold"))
        .route_layer(Guard::new("/login").unwrap().device_bound())
        .route("/callback", any(sign_in));
    let (nginx, fingerprint) = Nginx::with_tls(&[serve(app.layer(layer)).await]);
    let (browser, callback) =
        (chromium(&fingerprint).await, format!("https://localhost:{}/callback", nginx.port));
    let page = format!(
        "<a href={callback}>Back</a><form method=post action={callback}><button>Back</button></form>"
    );
    let provider = serve(axum::Router::new().fallback(Html(page))).await;
    for way in ["a", "button"] {
        browser.go(provider, "/").await;
        browser.click(way).await;
        browser.sees("gold").await;
    }
}
