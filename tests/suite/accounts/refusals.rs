//! What a guard can demand, what it tells those whom it refuses, and where they come back to.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::routing::{any, get, post};
use axum::{Form, Json, Router};
use http::Response;
use sealstore::state::{Flows, Lockout};
use sealstore::web::{Browser, ClientLayerBuilder, StoreConfig};
use sealstore::{Error, Guard, PassiveSession, PeekedSession, Refusal, ReturnTo, SignedIn};

use super::*;
use crate::support::jar::cross_site;
use crate::support::{MINUTE, SECOND, assert_err, logs};

const JSON: (&str, &str) = ("accept", "application/json");
const PAGE: (&str, &str) = ("accept", "text/html");

async fn send(
    browser: &mut TestBrowser,
    app: &Router,
    request: &str,
    headers: &[(&str, &str)],
) -> Response<String> {
    let (method, path) = request.split_once(' ').unwrap();
    let request = http::Request::builder().method(method).uri(path);
    let request =
        headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
    let response = browser.send(&mut app.clone(), request.body(String::new()).unwrap()).await;
    let (head, body) = response.unwrap().into_parts();
    let body = axum::body::to_bytes(body, 4096).await.unwrap();
    Response::from_parts(head, String::from_utf8(body.into()).unwrap())
}

fn guard() -> Guard {
    Guard::new("/login").unwrap()
}

#[tokio::test]
async fn an_admin_route_loads_the_account_once() {
    struct User {
        is_admin: bool,
        title: String,
    }
    for kind in KINDS {
        let queries = Arc::new(AtomicUsize::new(0));
        let counter = queries.clone();
        let load = move |name: String| {
            counter.fetch_add(1, SeqCst);
            let user = User { is_admin: name == "ann", title: name.to_uppercase() };
            ready(Ok(Some(("hash".to_owned(), user))))
        };
        let node = Node::new(kind, |it| it.load_account(load)).await;
        let title = async |me: SignedIn| me.account::<User>().map(|user| user.title.clone());
        let app = Router::new()
            .route("/admin", get(title))
            .route_layer(guard().require(|session| Ok(session.account::<User>()?.is_admin)))
            .route("/mistake", get("no").layer(guard().require(|it| it.account().map(|it| *it))))
            .route_layer(guard())
            .layer(node.layer.clone());
        let mut browser = node.ann().await;
        queries.store(0, SeqCst);
        assert_eq!(browser.get(&app, "/admin").await.unwrap().body(), "ANN");
        assert_eq!(queries.load(SeqCst), 1);
        assert_eq!(browser.get(&app, "/mistake").await.unwrap().status(), 500);

        let switch = async |session: &mut Session| {
            session.sign_in("bob").await?;
            Ok(session.account::<User>()?.title.clone())
        };
        assert_eq!(node.visit(&mut browser, switch).await, "BOB");
        assert_eq!(browser.get(&app, "/admin").await.unwrap().status(), 403);
        let leave = async |s: &mut Session| s.sign_out().await.and(s.account::<User>().map(drop));
        assert_err!(browser.with_session(&node.layer, leave).await, Error::NotSignedIn);
        assert_eq!(browser.get(&app, "/admin").await.unwrap().status(), 303);
    }
}

#[tokio::test]
async fn a_caller_the_sign_in_page_and_the_application_can_tell_the_causes_apart() {
    let node = Node::new(Kind::Cookies, as_is).await;
    let guard = guard().recent_any(&["password", "my \"sso\""], MINUTE);
    let guard = guard.require(|session| Ok(session.user() != Some("bob")));
    let own = guard.clone().on_refusal(|why, _, usual| usual.map(|_| format!("{why:?}")));
    let app = Router::new()
        .route("/page", get("page").layer(guard))
        .route("/own", get("page").layer(own))
        .route("/login", get(async |why: Refusal| Json(why)))
        .layer(node.layer.clone());

    let idle = node.ann().await;
    node.time.advance(MINUTE * 30);
    let mut pending = node.blank.another();
    node.visit(&mut pending, async |s| s.begin_sign_in(SignIn::new("ann")).await).await;
    for (mut browser, json, challenge) in [
        (idle, r#"{"error":"signed_out","reason":"idle"}"#, r#"error="signed_out", reason="idle""#),
        (pending, r#"{"error":"pending"}"#, r#"error="pending""#),
        (
            node.ann().await,
            r#"{"error":"authenticate_again","methods":["password","my \"sso\""]}"#,
            r#"error="authenticate_again", methods="password my%20%22sso%22""#,
        ),
    ] {
        let call = send(&mut browser, &app, "GET /page", &[JSON]).await;
        assert_eq!((call.status().as_u16(), &**call.body()), (401, json));
        assert_eq!(call.headers()["www-authenticate"], format!("Session {challenge}"));
        let sent = browser.get(&app, "/page").await.unwrap();
        let page = browser.get(&app, sent.headers()["location"].to_str().unwrap()).await.unwrap();
        assert_eq!(page.body(), json);
    }

    let mut bob = node.signed_in(SignIn::new("bob")).await;
    let call = send(&mut bob, &app, "GET /page", &[JSON]).await;
    assert_eq!((call.status().as_u16(), &**call.body()), (403, r#"{"error":"forbidden"}"#));
    assert_eq!(bob.get(&app, "/own").await.unwrap().body(), "Forbidden");
    let mut other = node.signed_in(SignIn::new("cy").method("my \"sso\"")).await;
    assert_eq!(other.get(&app, "/own").await.unwrap().body(), "page");
}

#[tokio::test]
async fn a_user_from_a_session_in_any_store_makes_the_page_private() {
    let mut browser = TestBrowser::new().unwrap();
    let layer = ClientLayer::builder(browser.sealer().clone()).store(StoreConfig::session("own"));
    let page = async |store: sealstore::ClientStore| {
        let mut session = Sessions::new().load(store, None).await?;
        if !session.is_signed_in() {
            session.sign_in("ann").await?;
        }
        SignedIn::try_from(session).map(|_| [("cache-control", "public")])
    };
    let app = Router::new().route("/", get(page)).layer(layer.build().unwrap());
    for _ in 0..2 {
        assert_eq!(browser.get(&app, "/").await.unwrap().headers()["cache-control"], "private");
    }
}

#[tokio::test]
async fn middleware_leaves_activity_to_the_handler() {
    let log = async |session: PeekedSession, request: Request, next: Next| {
        ([("x-user", session.user().unwrap_or("nobody").to_owned())], next.run(request).await)
    };
    for (kind, (path, last)) in
        KINDS.into_iter().flat_map(|kind| [(kind, ("/page", "ann")), (kind, ("/poll", "nobody"))])
    {
        let node = Node::new(kind, as_is).await;
        let app = Router::new()
            .route("/page", get(async |_: Session| ()))
            .route("/poll", get(async |_: PassiveSession| ()))
            .layer(from_fn(log))
            .layer(node.layer.clone());
        let mut browser = node.ann().await;
        for expected in ["ann", last] {
            node.time.advance(MINUTE * 20);
            assert_eq!(browser.get(&app, path).await.unwrap().headers()["x-user"], expected);
        }
    }
}

#[tokio::test]
async fn errors_say_how_to_authenticate_and_when_to_try_again() {
    let node = Node::new(Kind::Server, as_is).await;
    let lockout = Lockout::new(node.store.clone()).unwrap();
    let lockout = lockout.limits(1, MINUTE, MINUTE * 2).unwrap();
    let app = Router::new()
        .route("/me", get(async |_: SignedIn| ()))
        .route("/try", get(async move || lockout.attempt("ann").await))
        .layer(node.layer.clone());
    let mut ann = node.ann().await;
    let visitor = node.blank.another().get(&app, "/me").await.unwrap();
    assert_eq!(visitor.headers()["www-authenticate"], "Session");
    ann.get(&app, "/try").await.unwrap();
    node.time.advance(SECOND * 41 / 2);
    assert_eq!(ann.get(&app, "/try").await.unwrap().headers()["retry-after"], "100");
    node.link.set_down(true);
    assert_eq!(ann.get(&app, "/me").await.unwrap().headers()["retry-after"], "5");
}

fn site(page: &str, set_up: fn(ClientLayerBuilder) -> ClientLayerBuilder) -> Result<Router> {
    #[derive(serde::Deserialize)]
    struct Fields {
        next: ReturnTo,
    }
    let layer = ClientLayer::builder(TestBrowser::new()?.sealer().clone());
    Ok(Router::new()
        .route("/cart", any("cart").layer(Guard::new(page)?))
        .route("/back", get(async |back: ReturnTo| back.to_string()))
        .route("/form", post(async |Form(form): Form<Fields>| form.next))
        .layer(set_up(layer.sessions(Sessions::new())).build()?))
}

#[tokio::test]
async fn the_way_back_has_the_prefix_the_origin_and_the_fragment_that_it_needs() {
    let mut browser = TestBrowser::new().unwrap();
    let behind = site("/shop/login", |it| it.served_at("/shop/")).unwrap();
    let apart = site("https://id.test/", |it| it.served_at("https://a.test/shop")).unwrap();
    let listing = site("/login", |it| it.allow_return_to("https://app.test")).unwrap();
    let routed = site("/app#/login", |it| it).unwrap();
    let outer = ClientLayer::builder(browser.sealer().clone()).store(StoreConfig::session("s"));
    let nested = listing.clone().layer(outer.served_at("/shop").build().unwrap());
    let form = ("referer", "https://a.test/shop/item?1");
    let foreign = ("sec-fetch-site", "same-site");
    for (app, request, headers, expected) in [
        (&behind, "GET /cart?a", &[PAGE][..], "/shop/login?next=%2Fshop%2Fcart%3Fa"),
        (&behind, "POST /cart", &[PAGE, form], "/shop/login?next=%2Fshop%2Fitem%3F1"),
        (&behind, "POST /cart", &[PAGE, form, foreign], "/shop/login?next=%2Fshop%2F"),
        (&apart, "GET /cart", &[PAGE], "https://id.test/?next=https%3A%2F%2Fa.test%2Fshop%2Fcart"),
        (
            &listing,
            "POST /cart",
            &[PAGE, foreign, ("referer", "https://app.test/")],
            "/login?next=https%3A%2F%2Fapp.test%2F",
        ),
        (&apart, "POST /cart", &[PAGE], "https://id.test/?next=https%3A%2F%2Fa.test%2Fshop%2F"),
        (
            &behind,
            "POST /cart",
            &[PAGE, ("referer", "https://a.test/")],
            "/shop/login?next=%2Fshop%2F",
        ),
        (&nested, "GET /cart", &[PAGE], "/login?next=%2Fshop%2Fcart"),
        (&routed, "GET /cart", &[PAGE], "/app?next=%2Fcart#/login"),
    ] {
        assert_eq!(send(&mut browser, app, request, headers).await.headers()["location"], expected);
    }
    let circle = site("/shop/cart", |it| it.served_at("/shop")).unwrap();
    assert_eq!(browser.get(&circle, "/cart").await.unwrap().status(), 500);
}

#[tokio::test]
async fn a_way_back_leads_only_to_a_listed_origin_or_else_to_the_default() {
    let mut browser = TestBrowser::new().unwrap();
    let app =
        site("/login", |it| it.allow_return_to("https://app.test").return_by_default("/home"));
    let app = app.unwrap();
    for (next, expected) in [
        ("/", "/"),
        ("https://app.test/a?b#c", "https://app.test/a?b#c"),
        ("https://APP.test", "https://app.test/"),
        ("", "/home"),
        ("http://app.test/", "/home"),
        ("https://app.test:444/", "/home"),
        ("https://app.test.evil.test/", "/home"),
        ("https://app.test@evil.test/", "/home"),
        ("https://app.test\\@evil.test/", "/home"),
        ("https://app.test//evil.test/", "/home"),
        ("https://app.test/\r\na: b", "/home"),
    ] {
        let query =
            form_urlencoded::Serializer::new(String::new()).append_pair("next", next).finish();
        assert_eq!(browser.get(&app, &format!("/back?{query}")).await.unwrap().body(), expected);
        let posted = browser.post(&app, "/form", &[("next", next)]).await.unwrap();
        assert_eq!(posted.headers()["location"], expected);
    }
    assert_eq!(serde_json::to_string(&ReturnTo::new("https://evil.test/")).unwrap(), "\"/\"");

    let mistakes: [fn(ClientLayerBuilder) -> ClientLayerBuilder; 6] = [
        |it| it.allow_return_to("app.test"),
        |it| it.allow_return_to("https://app.test/path"),
        |it| it.allow_return_to("https://*.app.test"),
        |it| it.served_at("shop"),
        |it| it.served_at("/shop?a"),
        |it| it.return_by_default("//evil.test"),
    ];
    for mistake in mistakes {
        assert_err!(site("/login", mistake), Error::Config(_));
    }
}

#[tokio::test]
async fn the_log_names_a_cookie_that_another_site_could_not_send() {
    let counts =
        || ["brought no session cookie", "a write failed", "a flow cannot"].map(logs::count);
    let before = counts();
    let app = site("/login", |it| it).unwrap();
    let from_script = [("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "empty")];
    let call = send(&mut TestBrowser::new().unwrap(), &app, "GET /cart", &from_script).await;
    assert_eq!(call.status(), 401);

    let node = Node::new(Kind::Cookies, as_is).await;
    let browser: Browser = cross_site(&node.layer, http::Method::POST, "document");
    assert_err!(browser.session(None).await.unwrap().insert("k", &1).await, Error::Withheld);
    let flows = Flows::new(node.blank.sealer().clone(), "login", MINUTE).unwrap();
    let store = browser.store("session").unwrap();
    assert_err!(flows.resume::<()>(&store, "part", "token").await, Error::Rejected(_));
    assert!(counts().iter().zip(before).all(|(after, before)| *after > before));
}
