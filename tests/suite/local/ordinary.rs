//! Forms, redirects and guards behave on a route with local stores as they do on any other.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, RawQuery, Request};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::middleware::{Next, from_fn};
use axum::response::{Html, IntoResponse, Redirect};
use axum::routing::{get, post};
use sealstore::backend::ClientStore;
use sealstore::state::{Session, Sessions};
use sealstore::web::{ClientLayer, LocalStorage, SameSite, StoreConfig};
use sealstore::{Error, ManualClock, Result, StorageExt, StorageService};
use tower::ServiceExt;

use super::protocol::{navigate, token};
use crate::support::chromium::Chromium;
use crate::support::http::{Reply, serve};
use crate::support::jar::Jar;
use crate::support::nginx::Nginx;
use crate::support::{assert_err, sealer};

const FORM: &str = "<form method=post><input name=resume></form>";

async fn note(store: ClientStore, method: Method, body: String) -> Result<Html<String>> {
    let mut notes = store.read("c", "k").await?.map(|it| it.value).unwrap_or_default();
    if let (Method::POST, Some(text)) = (method, body.strip_prefix("resume=")) {
        notes += text;
        store.put("c", "k", &notes, None).await?;
    }
    Ok(Html(format!("notes [{notes}] {FORM}")))
}

async fn seen(method: Method, query: RawQuery, headers: HeaderMap) -> Html<String> {
    let header = |name| headers.get(name).map_or("none", |value| value.to_str().unwrap());
    let (site, strict) = (header("sec-fetch-site"), header("cookie").contains("strict="));
    Html(format!("{method} {:?} {site} strict={strict} {FORM}", query.0))
}

fn local() -> LocalStorage {
    let store = StoreConfig::session("s").local_storage();
    let layer = ClientLayer::builder(sealer(&ManualClock::new())).store(store);
    LocalStorage::new(layer.sessions(Sessions::new()).build().unwrap())
}

/// Also returns how many POSTs its middleware has seen.
fn app() -> (Router, Arc<AtomicUsize>) {
    let (local, posts) = (local(), Arc::new(AtomicUsize::new(0)));
    let private = async |session: Session, store, method, body| match session.user() {
        Some(user) => note(store, method, body).await.map(|it| Html(format!("{user}'s {}", it.0))),
        None => Ok(Html("sign in first".into())),
    };
    let go = async |RawQuery(to): RawQuery| Redirect::to(&to.unwrap());
    let on = async |store: ClientStore, RawQuery(to): RawQuery| {
        store.put("c", "k", "on", None).await.map(|_| Redirect::temporary(&to.unwrap()))
    };
    let got = async |headers: HeaderMap, body: String| {
        format!("got {body} {:?}", headers["sec-fetch-site"])
    };
    let counter = posts.clone();
    let middleware = move |request: Request, next: Next| {
        counter.fetch_add(usize::from(request.method() == Method::POST), SeqCst);
        async {
            let policy = [("content-security-policy", "form-action 'self'")];
            (policy, next.run(request).await).into_response()
        }
    };
    let routes = Router::new()
        .route("/note", get(note).post(note))
        .route("/private", get(private).post(private))
        .route("/go", get(go))
        .route("/on", post(on))
        .route_layer(local.load(["s"]).unwrap())
        .route("/once/{id}", post(async |Path(_): Path<u8>, s, m, b| note(s, m, b).await))
        .route("/plain-go", get(go))
        .route("/got", post(got))
        .route("/seen", get(seen).post(seen))
        .route("/in", get(async |mut session: Session| session.sign_in("ann").await.map(|()| "in")))
        .route("/out", get(async |mut session: Session| session.sign_out().await.map(|()| "out")))
        .route("/clear", post(async |s: ClientStore| s.clear().await.map(|()| "cleared")))
        .layer(from_fn(middleware));
    (local.load_at("/once/{id}", ["s"]).unwrap().wrap(routes), posts)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium"]
async fn a_form_with_no_action_can_be_sent_again_and_its_answer_stays_private() {
    let (port, browser) = (serve(app().0).await, Chromium::start().await);
    browser.go(port, "/in").await;
    browser.go(port, "/private").await;
    for (text, shown) in [("a", "[]"), ("b", "[a]"), ("c", "[ab]")] {
        browser.sees(&format!("ann's notes {shown}")).await;
        browser.enter("resume", text).await;
    }
    browser.sees("[abc]").await;
    browser.client.refresh().await.unwrap();
    browser.sees("ann's notes [abcc]").await;

    browser.run("await fetch('/out')").await;
    browser.client.refresh().await.unwrap();
    browser.sees("sign in first").await;

    browser.go(port, "/note").await;
    browser.sees("[abcc]").await;
    browser.run("await fetch('/clear', { method: 'POST' })").await;
    // The next user may well remove whatever cookie hides it.
    browser.client.delete_cookie("__Host-s").await.unwrap();
    browser.go(port, "/note").await;
    browser.sees("notes []").await;
    browser.enter("resume", "d").await;
    browser.sees("notes [d]").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and nginx"]
async fn a_link_from_another_site_stays_so_and_may_lead_anywhere() {
    let nginx = Nginx::start(&[serve(app().0).await]);
    let (browser, other) = (Chromium::start().await, serve(app().0).await);
    let (own, elsewhere) =
        (format!("http://127.0.0.1:{}", nginx.port), format!("http://localhost:{other}/seen"));
    browser.go(nginx.port, "/seen").await;
    browser.run("document.cookie = 'strict=1; SameSite=Strict'").await;
    let follow = async |from: &str, link: String| {
        browser.client.goto(from).await.unwrap();
        browser.run(&format!("document.body.remove(); location = {link:?}")).await;
    };
    let sibling = format!("http://127.0.0.1:{other}/seen");
    for (from, to, seen) in [
        (&sibling, format!("{own}/stock/seen"), "GET None same-site strict=true"),
        (&elsewhere, sibling.clone(), "GET None cross-site strict=false"),
        (&elsewhere, format!("plain-go?{own}/stock/seen"), "GET None cross-site strict=false"),
        (&elsewhere, format!("{own}/stock/seen"), "GET None cross-site strict=false"),
    ] {
        follow(from, format!("{own}/stock/go?{to}")).await;
        browser.sees(seen).await;
    }
    browser.enter("resume", "typed").await;
    browser.sees("POST None same-origin strict=true").await;

    for path in ["go", "policy/go"] {
        follow(&format!("{own}/seen"), format!("{own}/{path}?{elsewhere}#part")).await;
        browser.sees("GET None cross-site").await;
        assert_eq!(browser.client.current_url().await.unwrap().fragment(), Some("part"));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium"]
async fn a_307_takes_the_form_along_and_does_not_make_it_our_own() {
    let (port, sibling) = (serve(app().0).await, serve(app().0).await);
    let browser = Chromium::start().await;
    for (from, site) in [(port, "same-origin"), (sibling, "cross-site")] {
        // This is the one page without `form-action`, which would keep the form at home.
        browser.go(from, "/sealstore.js").await;
        let script = format!(
            r#"const form = document.createElement('form'), send = form.submit.bind(form);
               Object.assign(form, {{ method: 'post', action: 'http://127.0.0.1:{port}/on?got', acceptCharset: 'utf-8' }});
               for (const [name, value] of [['submit', '"<ü>&amp;\n'], ['hidden', '']])
                 form.append(Object.assign(document.createElement('input'), {{ type: 'hidden', name, value }}));
               document.body.append(form);
               setTimeout(send);"#
        );
        browser.run(&script).await;
        browser.sees(&format!("got submit=%22%3C%C3%BC%3E%26amp%3B%0D%0A&hidden= {site:?}")).await;
    }
    browser.go(port, "/note").await;
    browser.sees("notes [on]").await;
}

#[tokio::test]
async fn a_form_that_a_page_would_alter_is_not_sent_on() {
    let port = serve(app().0).await;
    for (form, status) in [("a=%C3%BC", 200), ("a=%FC", 303), (&"a&".repeat(100_000), 303)] {
        let mut jar = Jar::default();
        let resume = token(&navigate(&mut jar, port, "POST /on?got", form).await);
        let reply = navigate(&mut jar, port, "POST /on?got&_sealstore=resume", &resume).await;
        assert_eq!(reply.status, status);
    }
}

#[tokio::test]
async fn a_marker_in_a_link_hides_no_cookie_that_the_link_would_bring() {
    let (port, mut jar) = (serve(app().0).await, Jar::default());
    navigate(&mut jar, port, "GET /note", "").await;
    let tie = jar.0["__Host-s.b"].clone();
    jar.0.insert("strict".into(), "1".into());
    for (site, stays) in [("cross-site", true), ("same-origin", false)] {
        let headers = [("sec-fetch-mode", "navigate"), ("sec-fetch-site", site)];
        jar.try_call(port, "GET /note?_sealstore=foreign.cAAAA", "", &headers).await.unwrap();
        assert_eq!(jar.0["__Host-s.b"], tie, "the blob opens only with this cookie");
        let seen = jar.try_call(port, "GET /seen?_sealstore=foreign.cAAAA", "", &headers).await;
        assert!(seen.unwrap().body.contains(&format!("cross-site strict={stays}")));
    }
}

#[tokio::test]
async fn a_client_that_shows_no_pages_can_write_after_clearing() {
    let (port, mut jar) = (serve(app().0).await, Jar::default());
    jar.call(port, "POST /note", "resume=a").await;
    jar.call(port, "POST /clear", "").await;
    assert!(jar.call(port, "POST /note", "resume=b").await.body.contains("notes [b]"));
}

#[tokio::test]
async fn a_redirect_after_a_cross_site_post_is_cross_site_and_may_lead_to_a_download() {
    let store = StoreConfig::session("s").local_storage().same_site(SameSite::None);
    let layer = ClientLayer::builder(sealer(&ManualClock::new())).store(store).build().unwrap();
    let routes = Router::new().route("/", post(async || Redirect::to("//files.app.example/a")));
    let app = LocalStorage::new(layer).load_at("/", ["s"]).unwrap().wrap(routes);
    let (port, mut jar) = (serve(app).await, Jar::default());
    let headers = [("sec-fetch-mode", "navigate"), ("sec-fetch-site", "cross-site")];
    let loading = jar.try_call(port, "POST /", "", &headers).await.unwrap();
    let form = token(&loading) + "&blob.s=&host=app.example";
    let page = navigate(&mut jar, port, "POST /?_sealstore=resume", &form).await;
    let policy = page.headers.get_all("content-security-policy").iter().next_back().unwrap();
    let policy = policy.to_str().unwrap();
    assert!(policy.starts_with("sandbox ") && policy.contains("allow-downloads"));
}

/// Plays a browser with no script, on HTTP/2, that comes from another site.
async fn redirect_of(app: &Router, to: &str) -> String {
    let mut jar = Jar::default();
    let mut send = async |request: axum::http::request::Builder, site, body: String| {
        let request = request.header("sec-fetch-mode", "navigate").header("sec-fetch-site", site);
        let request = request.header("cookie", jar.header()).body(body).unwrap();
        let (head, body) = app.clone().oneshot(request).await.unwrap().into_parts();
        jar.apply(&head.headers);
        let body = String::from_utf8(axum::body::to_bytes(body, 9_999).await.unwrap().into());
        Reply { status: head.status.as_u16(), headers: head.headers, body: body.unwrap() }
    };
    let url = format!("https://app.example/go?{to}");
    let page = send(Request::get(&url), "cross-site", String::new()).await;
    assert!(!page.headers["content-security-policy"].to_str().unwrap().contains("form-action"));
    let resumed = Request::post(format!("{url}&_sealstore=resume"));
    let reply = send(resumed, "same-origin", token(&page)).await;
    reply.headers["location"].to_str().unwrap().into()
}

#[tokio::test]
async fn only_a_redirect_to_this_service_is_marked_and_only_its_first_request_is_foreign() {
    let app = app().0;
    for to in ["https://other.example/", "https://app.example@other.example/", "app:/done"] {
        assert_eq!(redirect_of(&app, to).await, to);
    }
    for to in ["HTTPS://App.Example:443/seen", "//app.example/seen", "seen", "/seen?a=//b"] {
        assert!(redirect_of(&app, to).await.contains("_sealstore=foreign"), "{to}");
    }
    let marked = redirect_of(&app, "/seen").await;
    for (method, mode, seen) in [
        ("GET", "navigate", "GET None cross-site strict=false"),
        ("GET", "cors", "GET None same-origin strict=true"),
        ("POST", "navigate", "POST None same-origin strict=true"),
    ] {
        let request = Request::builder().method(method).uri(&marked).header("cookie", "strict=1");
        let request =
            request.header("sec-fetch-site", "same-origin").header("sec-fetch-mode", mode);
        let response = app.clone().oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
        let body = axum::body::to_bytes(response.into_body(), 999).await.unwrap();
        assert!(body.starts_with(seen.as_bytes()), "{body:?}");
    }
}

/// Posts a form as far as the saving page, and returns the script's report.
async fn save(jar: &mut Jar, port: u16, path: &str) -> String {
    let loading = navigate(jar, port, &format!("POST {path}"), "resume=x").await;
    let form = token(&loading) + "&blob.s=";
    token(&navigate(jar, port, &format!("POST {path}?_sealstore=resume"), &form).await)
        + "&saved=yes"
}

#[tokio::test]
async fn middleware_runs_once_for_a_path_that_is_named() {
    let ((app, posts), mut jar) = (app(), Jar::default());
    let port = serve(app).await;
    let report = save(&mut jar, port, "/once/7").await;
    let page = navigate(&mut jar, port, "POST /once/7?_sealstore=last", &report).await;
    assert!(page.body.contains("[x]") && posts.load(SeqCst) == 1);
    for path in ["draft", "/{unclosed", "/{a}{b}"] {
        assert_err!(local().load_at(path, ["s"]), Error::Config(_));
    }
    assert_err!(local().load_at("/", ["session"]), Error::Config(_));
}

#[tokio::test]
async fn a_waiting_answer_is_released_once_and_only_to_its_user() {
    let (port, mut jar) = (serve(app().0).await, Jar::default());
    let release = async |jar: &mut Jar, report: &str| {
        navigate(jar, port, "POST /private?_sealstore=last", report).await
    };
    jar.call(port, "GET /in", "").await;
    let mut reports = Vec::new();
    for _ in 0..10 {
        reports.push(save(&mut jar, port, "/private").await);
    }
    assert!(jar.0.keys().filter(|name| name.contains(".h")).count() <= 3);
    let last = reports.pop().unwrap();
    let mut signed_out = jar.clone();
    signed_out.call(port, "GET /out", "").await;
    assert_eq!(release(&mut signed_out, &last).await.status, StatusCode::GONE);

    assert!(release(&mut jar, &last).await.body.contains("ann's"));
    assert!(release(&mut jar, &last).await.body.contains("data-load"));
    save(&mut jar, port, "/private").await;
    assert_eq!(release(&mut jar, &last).await.status, StatusCode::GONE);
}

#[tokio::test]
async fn another_site_cannot_clear_a_store() {
    let (port, mut jar) = (serve(app().0).await, Jar::default());
    let reply = jar.try_call(port, "POST /clear", "", &[("sec-fetch-site", "cross-site")]).await;
    assert!(reply.unwrap().status == 403 && jar.0.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium"]
async fn a_form_can_sign_in_to_an_outer_layer_behind_the_forgery_check() {
    let sealer = sealer(&ManualClock::new());
    let local = super::local(sealer.clone());
    let sign_in = async |mut session: Session, store, method, body| {
        session.sign_in("ann").await?;
        note(store, method, body).await
    };
    let routes = Router::new().route("/note", get(note).post(sign_in));
    let app = local.load_at("/note", ["s"]).unwrap().wrap(routes);
    let outer = ClientLayer::builder(sealer).sessions(Sessions::new()).build().unwrap();
    let port = serve(app.layer(tower_http::csrf::CsrfLayer::new()).layer(outer)).await;
    let browser = Chromium::start().await;
    browser.go(port, "/note").await;
    browser.sees("notes []").await;
    browser.enter("resume", "a").await;
    browser.sees("notes [a]").await;
}

#[tokio::test]
async fn allowing_an_overwrite_does_not_empty_a_store_that_was_not_loaded() {
    let put = async |store: ClientStore| {
        store.allow_overwrite();
        store.put("c", "k", "v", None).await.map(drop)
    };
    let port = serve(local().wrap(Router::new().route("/", post(put)))).await;
    assert_eq!(Jar::default().call(port, "POST /", "").await.status, 500);
}
