//! The same handlers on axum and on actix-web with several workers.

use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::middleware::{Next, from_fn};
use actix_web::{App, HttpRequest, HttpResponse, HttpServer, web};
use axum::response::{AppendHeaders, IntoResponse};
use axum::routing::{any, get};
use sealstore::{
    Browser, ClientLayer, ClientStore, Error, Guard, PassiveSession, Result, ReturnTo,
};
use sealstore::{Session, SignIn, SignedIn, StorageExt, StorageService, StoreConfig};

use crate::accounts::Node;

/// Carries out a list of words, and then says `USER:VALUE`.
async fn act(mut session: Session, script: String) -> Result<String> {
    for word in script.split_whitespace() {
        match word.split_once('=').unwrap_or((word, "")) {
            ("in", user) => session.sign_in(user).await?,
            ("remember", user) => session.sign_in_with(SignIn::new(user).remember(true)).await?,
            ("set", value) => session.insert("k", value).await?,
            ("bad", _) => session.insert("k", &f64::NAN).await?,
            ("others", _) => session.sign_out_others().await?,
            ("out", _) => session.sign_out().await?,
            _ => return Err(Error::NotFound),
        }
    }
    Ok(format!("{}:{}", session.user().unwrap_or_default(), session.get_or_default::<String>("k")))
}

async fn maybe(me: Option<SignedIn>) -> String {
    me.map_or("nobody".into(), |me| me.user().into())
}

async fn minutes_left(session: PassiveSession) -> String {
    (session.time_left().unwrap_or_default().as_secs() / 60).to_string()
}

async fn back(to: ReturnTo) -> ReturnTo {
    to
}

/// Uses a store of the inner layer, and the session of the outer one.
async fn count(store: ClientStore, browser: Browser) -> Result<String> {
    let count = store.modify_json("c", "k", |old| Ok((old.map_or(1, |old| old.value + 1), None)));
    let count: u32 = count.await?.value;
    Ok(format!("{count} {}", browser.session(None).await?.user().unwrap_or_default()))
}

async fn login(mut session: Session, back: ReturnTo) -> Result<ReturnTo> {
    session.sign_in("ann").await.map(|()| back)
}

async fn look(store: ClientStore) -> Result<String> {
    Ok(store.read("c", "k").await?.is_some().to_string())
}

/// The headers of a page that would like to be cached. Its `Cache-Control` is its query.
fn cacheable(query: &str) -> Vec<(&'static str, String)> {
    let own = Some(("cache-control", query.to_owned())).filter(|_| !query.is_empty());
    own.into_iter().chain([("x-accel-expires", "60".into())]).collect()
}

/// Handlers that say who the user is, each by another extractor.
macro_rules! cached_pages {
    ($route:expr, $request:ty, $answer:ident) => {
        [
            ("/cached/nothing", $route(async |r: $request| $answer(&r, Some("ann")))),
            ("/cached/session", $route(async |r: $request, s: Session| $answer(&r, s.user()))),
            (
                "/cached/passive",
                $route(async |r: $request, s: PassiveSession| $answer(&r, s.user())),
            ),
            ("/cached/me", $route(async |r: $request, me: SignedIn| $answer(&r, Some(me.user())))),
            (
                "/cached/maybe",
                $route(async |r: $request, me: Option<SignedIn>| {
                    $answer(&r, me.as_ref().map(SignedIn::user))
                }),
            ),
        ]
    };
}

fn axum_page(uri: &http::Uri, user: Option<&str>) -> axum::response::Response {
    let headers = AppendHeaders(cacheable(uri.query().unwrap_or_default()));
    (headers, user.unwrap_or("nobody").to_owned()).into_response()
}

fn actix_page(request: &HttpRequest, user: Option<&str>) -> HttpResponse {
    let mut response = HttpResponse::Ok();
    for header in cacheable(request.query_string()) {
        response.insert_header(header);
    }
    response.body(user.unwrap_or("nobody").to_owned())
}

fn inner(node: &Node) -> ClientLayer {
    ClientLayer::builder(node.blank.sealer().clone())
        .store(StoreConfig::session("s"))
        .build()
        .unwrap()
}

pub async fn on_axum(node: &Node) -> u16 {
    let refuse =
        async |mut session: Session| session.sign_out().await.and(Err::<(), _>(Error::Withheld));
    let guarded = axum::Router::new().route("/page", get("page")).route("/left", get(minutes_left));
    let pages = cached_pages!(get, http::Uri, axum_page);
    let guarded = guarded.route("/cached", pages[0].1.clone());
    let app =
        pages.into_iter().fold(axum::Router::new(), |app, (path, page)| app.route(path, page));
    let app = app
        .route("/login", any(login))
        .route("/look", get(look).layer(inner(node)))
        .nest("/in", guarded.route_layer(Guard::new("/login").unwrap()))
        .route("/act", any(act))
        .route("/maybe", get(maybe))
        .route("/back", get(back))
        .route("/refuse", get(refuse))
        .route("/count", get(count).layer(inner(node)));
    crate::support::http::serve(app.layer(node.layer.clone())).await
}

pub async fn refuse(
    mut session: Session,
    _: ServiceRequest,
    _: Next<actix_web::body::BoxBody>,
) -> actix_web::Result<ServiceResponse> {
    session.sign_out().await?;
    Err(Error::Withheld.into())
}

pub fn on_actix(node: &Node) -> u16 {
    let (layer, inner) = (node.layer.clone(), inner(node));
    let app = move || {
        let guarded = web::scope("/in").wrap(Guard::new("/login").unwrap());
        let pages = || cached_pages!(web::to, HttpRequest, actix_page);
        let [(_, plain), ..] = pages();
        let app = pages().into_iter().fold(App::new(), |app, (path, page)| app.route(path, page));
        app.route("/login", web::to(login))
            .service(web::resource("/look").wrap(inner.clone()).to(look))
            .service(
                guarded
                    .route("/cached", plain)
                    .route("/page", web::to(async || "page"))
                    .route("/left", web::to(minutes_left)),
            )
            .route("/act", web::to(act))
            .route("/maybe", web::to(maybe))
            .route("/back", web::to(back))
            .service(web::resource("/refuse").wrap(from_fn(refuse)))
            .service(web::resource("/count").wrap(inner.clone()).to(count))
            .wrap(layer.clone())
    };
    let server = HttpServer::new(app).workers(3).disable_signals().bind("127.0.0.1:0").unwrap();
    let port = server.addrs()[0].port();
    tokio::spawn(server.run());
    port
}
