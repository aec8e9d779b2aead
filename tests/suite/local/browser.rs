//! The real script in Chromium, through stock nginx to two nodes in turn.

use std::sync::Arc;

use sealstore::seal::BlobHeader;
use sealstore::{ManualClock, Sealer};
use serde_json::json;
use tokio::sync::Semaphore;

use super::{app, local};
use crate::support::chromium::Chromium;
use crate::support::http::serve;
use crate::support::nginx::Nginx;
use crate::support::{eventually, logs, noise, rotate, sealer};

struct Site {
    nginx: Nginx,
    sealer: Sealer,
    gate: Arc<Semaphore>,
}

impl Site {
    async fn start(prefix: &str) -> Self {
        let (sealer, gate) = (sealer(&ManualClock::new()), Arc::new(Semaphore::new(1)));
        let node = || serve(app(local(sealer.clone()).path_prefix(prefix).unwrap(), gate.clone()));
        Self { nginx: Nginx::start(&[node().await, node().await]), sealer, gate }
    }

    /// A browser on the page that shows the store.
    async fn open(&self) -> Chromium {
        let browser = Chromium::start().await;
        browser.go(self.nginx.port, "/show").await;
        browser.sees("[] local").await;
        browser
    }
}

impl Chromium {
    async fn submit(&self, action: &str, key: &str, value: &str, target: &str) {
        self.run(&format!(
            "const form = Object.assign(document.createElement('form'), {{ method: 'post', action: {action:?}, target: {target:?} }});
             form.append(Object.assign(document.createElement('input'), {{ type: 'hidden', name: {key:?}, value: {value:?} }}));
             document.body.append(form);
             setTimeout(() => form.submit());"
        ))
        .await;
    }

    async fn blob(&self) -> String {
        self.run("return localStorage.getItem('sealstore:s')")
            .await
            .as_str()
            .unwrap_or_default()
            .into()
    }

    /// Fills local storage, but for about `spare` characters.
    async fn fill(&self, spare: usize) {
        self.run(&format!(
            "let size = 0;
             for (let step = 1 << 23; step >= 1; step /= 2) {{
               try {{ localStorage.setItem('filler', 'x'.repeat(size + step)); size += step; }} catch {{}}
             }}
             localStorage.setItem('filler', 'x'.repeat(size - {spare}));"
        ))
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and nginx"]
async fn five_hundred_kilobytes_survive_saving_reloading_and_a_rotation_under_a_prefix() {
    let (site, browser) = (Site::start("/prefix").await, Chromium::start().await);
    browser.go(site.nginx.port, "/prefix/show?tab=1#part").await;
    browser.sees("[] local").await;
    eventually("the address is tidy", async || {
        browser.client.current_url().await.unwrap().as_str().ends_with("/prefix/show?tab=1#part")
    })
    .await;
    browser.submit("save", "big", &(noise(499_995) + "final"), "").await;
    browser.sees("[big:500000:final;] local").await;
    let before = browser.blob().await;

    rotate(&site.sealer);
    for _ in 0..2 {
        browser.run("document.body.textContent = ''").await;
        browser.client.refresh().await.unwrap();
        browser.sees("[big:500000:final;] local").await;
    }
    let [old, new] =
        [before, browser.blob().await].map(|blob| BlobHeader::parse(&blob).unwrap().key_id);
    assert!(old != new && new == site.sealer.ring().active_key(site.sealer.now()));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and nginx"]
async fn two_tabs_reload_and_the_back_button_drop_nothing() {
    let site = Site::start("").await;
    let browser = site.open().await;
    browser.submit("page", "a", "one", "").await;
    browser.sees("[a:3:one;]").await;
    let (first, second) = (
        browser.client.window().await.unwrap(),
        browser.client.new_window(true).await.unwrap().handle,
    );
    browser.client.switch_to_window(second.clone()).await.unwrap();
    browser.go(site.nginx.port, "/show").await;
    browser.sees("[a:3:one;]").await;
    browser.submit("save", "a", "newer", "").await;
    browser.sees("[a:5:newer;]").await;

    browser.client.switch_to_window(first.clone()).await.unwrap();
    browser.client.refresh().await.unwrap();
    browser.sees("local").await;
    browser.client.back().await.unwrap();
    browser.sees("local").await;
    browser.client.refresh().await.unwrap();
    browser.sees("[a:5:newer;]").await;

    // A frame's request is held in its handler while this page saves another record.
    browser.submit("slow", "b", "slow", "frame").await;
    eventually("the handler runs", async || site.gate.available_permits() == 0).await;
    browser
        .run("await sealstore.fetch('api/c', { method: 'PUT', body: 'fast', stores: ['s'] })")
        .await;
    site.gate.close();
    let framed =
        "return frames[0].document.body?.innerText.includes('[a:5:newer;b:4:slow;c:4:fast;]')";
    eventually("both are saved", async || browser.run(framed).await == true).await;

    let count = "window.counted = Promise.all([...Array(15)].map(() => sealstore.fetch('api/n', { stores: ['s'] })))";
    for script in [count, "await window.counted"] {
        for tab in [&second, &first] {
            browser.client.switch_to_window(tab.clone()).await.unwrap();
            browser.run(script).await;
        }
    }
    assert_eq!(
        browser.run("return (await sealstore.fetch('api/n', { stores: ['s'] })).text()").await,
        "31"
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and nginx"]
async fn a_blob_is_useless_without_its_cookie() {
    let site = Site::start("").await;
    let browser = site.open().await;
    browser.click("#save").await;
    browser.sees("[form:5:typed;] local").await;
    assert_eq!(browser.run("return document.cookie").await, "");
    assert!(
        browser
            .client
            .get_all_cookies()
            .await
            .unwrap()
            .iter()
            .all(|cookie| cookie.expires_datetime().is_none())
    );
    browser.client.delete_all_cookies().await.unwrap();
    browser.go(site.nginx.port, "/show").await;
    browser.sees("[] local").await;
    assert!(!browser.blob().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and nginx"]
async fn when_local_storage_throws_or_is_full_it_falls_back_on_cookies() {
    let site = Site::start("").await;
    for throws in [true, false] {
        let browser = Chromium::start().await;
        browser.go(site.nginx.port, "/blank").await;
        match throws {
            true => browser.on_every_page("Object.defineProperty(window, 'localStorage', { get() { throw new Error() } })").await,
            false => browser.fill(0).await,
        }
        browser.go(site.nginx.port, "/show").await;
        browser.sees("[] cookie").await;
        browser.click("#save").await;
        browser.sees("[form:5:typed;] cookie").await;
        browser.run("await sealstore.fetch('api/n', { stores: ['s'] })").await;
        browser.client.refresh().await.unwrap();
        browser.sees("[form:5:typed;n:1:1;] cookie").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and nginx"]
async fn with_scripts_off_one_click_falls_back_on_cookies() {
    let site = Site::start("").await;
    let browser = Chromium::with_preferences(
        json!({ "profile.managed_default_content_settings.javascript": 2 }),
    )
    .await;
    browser.go(site.nginx.port, "/show").await;
    browser.sees("Continue").await;
    browser.click("button").await;
    browser.sees("[] cookie").await;
    browser.click("#save").await;
    browser.sees("[form:5:typed;] cookie").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and nginx"]
async fn a_save_past_the_quota_is_reported_and_the_earlier_state_survives() {
    let site = Site::start("").await;
    let (browser, reports) = (site.open().await, || logs::count("could not save to local storage"));
    browser.click("#save").await;
    browser.sees("[form:5:typed;] local").await;
    browser.fill(200).await;
    assert_eq!(reports(), 0);
    let put = "return sealstore.fetch('api/big', { method: 'PUT', body: 'x'.repeat(9000), stores: ['s'] }).catch(String)";
    assert!(browser.run(put).await.as_str().unwrap().contains("could not be saved"));
    browser.submit("save", "big", &noise(9_000), "").await;
    browser.sees("could not store your change").await;
    assert_eq!(reports(), 2);
    browser.go(site.nginx.port, "/show").await;
    browser.sees("[form:5:typed;] local").await;

    // What fits a cookie goes there, and comes back once there is room.
    browser.submit("save", "mid", &(noise(995) + "final"), "").await;
    browser.sees("[form:5:typed;mid:1000:final;]").await;
    browser.run("localStorage.removeItem('filler')").await;
    browser.submit("save", "z", "last", "").await;
    browser.sees("[form:5:typed;mid:1000:final;z:4:last;] local").await;
    assert!(browser.client.get_named_cookie("__Host-s").await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and nginx"]
async fn a_cross_site_request_stays_cross_site_and_overwrites_nothing() {
    let site = Site::start("").await;
    let (browser, port) = (site.open().await, site.nginx.port);
    browser.run("document.cookie = 'strict=1; SameSite=Strict'").await;
    browser.click("#save").await;
    browser.sees("[form:5:typed;] local").await;
    browser.submit("echo?q=a%26b", "k", "ü", "").await;
    browser.sees("POST Some(\"q=a%26b\") k=%C3%BC same-origin Loaded strict=true").await;

    let elsewhere =
        async || browser.client.goto(&format!("http://localhost:{port}/blank")).await.unwrap();
    let url = |path| format!("http://127.0.0.1:{port}/{path}");
    elsewhere().await;
    browser.run(&format!("setTimeout(() => location = {:?})", url("echo"))).await;
    browser.sees("cross-site Loaded strict=false").await;
    elsewhere().await;
    browser.run(&format!("setTimeout(() => location = {:?})", url("bounce"))).await;
    browser.sees("GET Some(\"to=1\")  cross-site Loaded strict=false").await;
    elsewhere().await;
    browser.submit(&url("echo"), "k", "v", "").await;
    browser.sees("cross-site Withheld strict=false").await;
    elsewhere().await;
    browser.submit(&url("save"), "form", "forged", "").await;
    browser.sees("cannot change your state").await;
    browser.go(port, "/show").await;
    browser.sees("[form:5:typed;] local").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium"]
async fn a_cross_site_post_does_not_overwrite_a_cookie_store() {
    let (ring, browser) = (crate::support::process::RingFile::new(), Chromium::start().await);
    let kv = crate::support::process::example("kv", &["--keys", &ring.path]);
    browser.go(kv.port, "/client/c").await;
    browser.run("await fetch('/client/c/real', { method: 'PUT' })").await;
    browser.client.goto(&format!("http://localhost:{}/client/c", kv.port)).await.unwrap();
    browser.submit(&format!("http://127.0.0.1:{}/client/c/forged", kv.port), "k", "v", "").await;
    browser.sees("cannot change your state").await;
    browser.go(kv.port, "/client/c").await;
    browser.sees("[\"real\"]").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium"]
async fn applications_on_one_origin_keep_their_own_stores() {
    let (ring, gate) = (sealer(&ManualClock::new()), Arc::new(Semaphore::new(1)));
    let mut host = app(local(ring.clone()), gate.clone());
    for (name, prefix) in [("forum", "/forum"), ("admin", "/admin")] {
        let local = local(ring.for_app(name).unwrap()).path_prefix(prefix).unwrap();
        host = axum::Router::new()
            .nest_service(prefix, app(local, gate.clone()))
            .fallback_service(host);
    }
    let (port, browser) = (serve(host).await, Chromium::start().await);
    let apps = [("/forum", "forum"), ("/admin", "admin"), ("", "plain")];
    let count =
        |path| format!("return (await sealstore.fetch('{path}/api/n', {{ stores: ['s'] }}))");
    for (prefix, value) in apps {
        browser.go(port, &format!("{prefix}/show")).await;
        browser.sees("[] local").await;
        browser.submit("save", "k", value, "").await;
        browser.sees(&format!("[k:5:{value};] local")).await;
        assert_eq!(browser.run(&(count(prefix) + ".text()")).await, "1");
    }
    for (prefix, value) in apps {
        browser.go(port, &format!("{prefix}/show")).await;
        browser.sees(&format!("[k:5:{value};n:1:1;] local")).await;
        // This page's script would save the answer over its own application's store.
        for (other, _) in apps.into_iter().filter(|(other, _)| *other != prefix) {
            assert_eq!(browser.run(&(count(other) + ".status")).await, 400);
        }
    }
    assert_eq!(
        browser.run("return Object.keys(localStorage).sort()").await,
        json!(["sealstore:admin~s", "sealstore:forum~s", "sealstore:s"])
    );

    browser.go(port, "/forum/show").await;
    browser.sees("local").await;
    browser.fill(200).await;
    browser.submit("save", "mid", &(noise(995) + "final"), "").await;
    browser.sees("[k:5:forum;mid:1000:final;n:1:1;]").await;
    browser.client.get_named_cookie("__Host-forum~s").await.unwrap();
}
