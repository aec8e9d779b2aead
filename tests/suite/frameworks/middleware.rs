//! The layer among an application's own actix-web middleware.

use actix_web::body::BoxBody;
use actix_web::dev::{Service, ServiceRequest, ServiceResponse};
use actix_web::http::header::{HeaderName, HeaderValue};
use actix_web::middleware::{DefaultHeaders, Next, from_fn};
use actix_web::test::{TestRequest, call_service, init_service, try_call_service};
use actix_web::{App, web};
use sealstore::testing::TestBrowser;
use sealstore::{ClientLayer, ClientStore, Error, Guard, Result, Session, Sessions, SignedIn};
use sealstore::{StorageService, StoreConfig};

use crate::accounts::{Kind, Node, as_is};
use crate::support::jar::Jar;

fn get(path: &str, browser: &TestBrowser) -> TestRequest {
    TestRequest::get().uri(path).insert_header(("cookie", Jar(browser.cookies().clone()).header()))
}

async fn members_only(
    me: Option<SignedIn>,
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> actix_web::Result<ServiceResponse> {
    me.ok_or(Error::NotSignedIn)?;
    next.call(request).await
}

#[tokio::test]
async fn an_outage_outlasts_a_refusal_and_a_nested_layer_and_keeps_its_own_page() {
    let node = Node::new(Kind::Server, as_is).await;
    let ann = node.ann().await;
    let inner = ClientLayer::builder(node.blank.sealer().clone()).store(StoreConfig::session("s"));
    let write = async |_: Option<SignedIn>, store: ClientStore| {
        store.create("c", "k", "a visitor's", None).await.map(|_| "written")
    };
    let app = App::new()
        .service(web::resource("/refused").wrap(from_fn(members_only)))
        .service(web::resource("/nested").wrap(inner.build().unwrap()).to(write))
        .route("/me", web::to(async |_: SignedIn| "hello"))
        .wrap(DefaultHeaders::new().add(("x-ours", "1")));
    let app = init_service(app.wrap(node.layer.clone())).await;
    node.link.set_down(true);

    let refusal = try_call_service(&app, get("/refused", &ann).to_request()).await.err().unwrap();
    assert_eq!(refusal.error_response().status(), 503);
    let nested = call_service(&app, get("/nested", &ann).to_request()).await;
    assert!(nested.status() == 503 && !nested.headers().contains_key("set-cookie"));
    let me = call_service(&app, get("/me", &ann).to_request()).await;
    assert!(me.status() == 503 && me.headers().contains_key("x-ours"));
}

#[tokio::test]
async fn no_optional_extractor_hides_an_outage() {
    let node = Node::new(Kind::Server, as_is).await;
    let ann = node.ann().await;
    let app = App::new()
        .route("/0", web::to(async |_: Option<Session>| "page"))
        .route("/1", web::to(async |_: Option<sealstore::PassiveSession>| "page"))
        .route("/2", web::to(async |_: Option<sealstore::PeekedSession>| "page"))
        .route("/3", web::to(async |_: Option<sealstore::Refusal>| "page"));
    let app = init_service(app.wrap(node.layer.clone())).await;
    for (is_down, status) in [(false, 200), (true, 503)] {
        node.link.set_down(is_down);
        for path in ["/0", "/1", "/2", "/3"] {
            assert_eq!(call_service(&app, get(path, &ann).to_request()).await.status(), status);
        }
    }
}

#[tokio::test]
async fn an_error_from_inside_a_guard_is_private_and_counts_as_activity() {
    let node = Node::new(Kind::Cookies, as_is).await;
    let ann = node.ann().await;
    let fail = async |_: ServiceRequest, _: Next<BoxBody>| -> actix_web::Result<ServiceResponse> {
        Err(actix_web::error::ErrorNotFound("ann has no such order"))
    };
    let app = App::new().wrap(from_fn(fail)).wrap(Guard::new("/login").unwrap());
    let app = init_service(app.wrap(node.layer.clone())).await;
    node.time.advance(crate::support::MINUTE * 10);
    let error = try_call_service(&app, get("/", &ann).to_request()).await.err().unwrap();
    let response = error.error_response();
    assert_eq!(response.headers().get("cache-control").unwrap(), "private, no-store");
    assert!(response.headers().contains_key("set-cookie"));
}

#[tokio::test]
async fn a_refusal_keeps_its_status_and_cookies_however_often_it_is_read() {
    let node = Node::new(Kind::Cookies, as_is).await;
    let app = App::new().wrap(from_fn(super::sites::refuse)).wrap(node.layer.clone());
    let (app, request) = (init_service(app).await, get("/", &node.ann().await).to_request());
    let refusal = try_call_service(&app, request).await.err().unwrap();
    for response in [refusal.error_response(), refusal.error_response()] {
        assert!(response.status() == 403 && response.headers().contains_key("set-cookie"));
    }
    assert_eq!(refusal.as_response_error().status_code(), 403);
}

#[tokio::test]
async fn a_binding_sees_the_header_that_middleware_has_set() {
    const TENANT: HeaderName = HeaderName::from_static("x-tenant");
    let layer = ClientLayer::builder(TestBrowser::new().unwrap().sealer().clone())
        .sessions(Sessions::new())
        .bind_sessions(|request| Some(request.headers.get("x-tenant")?.to_str().ok()?.into()));
    let sign_in = async |mut session: Session| -> Result<_> {
        session.sign_in("ann").await?;
        Ok("in")
    };
    let app = App::new()
        .route("/in", web::to(sign_in))
        .route("/me", web::to(async |_: SignedIn| "hello"))
        .service(web::resource("/page").wrap(Guard::new("/in").unwrap()).to(async || "page"))
        .wrap_fn(|mut request, next| {
            let tenant = HeaderValue::from_str(request.query_string()).unwrap();
            request.headers_mut().insert(TENANT, tenant);
            next.call(request)
        });
    let app = init_service(app.wrap(layer.build().unwrap())).await;
    let claiming = |path: &str| TestRequest::get().uri(path).insert_header((TENANT, "a"));

    let response = call_service(&app, claiming("/in?a").to_request()).await;
    let lines = response.headers().get_all("set-cookie").map(|line| line.to_str().unwrap());
    let cookies = lines.filter_map(|line| line.split(';').next()).collect::<Vec<_>>().join("; ");
    for (path, status) in [("/me?a", 200), ("/page?a", 200), ("/me?b", 401), ("/page?b", 401)] {
        let request = claiming(path).insert_header(("cookie", &*cookies)).to_request();
        assert_eq!(call_service(&app, request).await.status(), status, "{path}");
    }
}
