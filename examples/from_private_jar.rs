//! Moves users from a `tower-cookies` or `axum-extra` private jar, with nobody signed out.
//!
//! Both crates write the same format. Run it with `OLD_COOKIE_KEY`, the old key's 64 bytes in
//! base64, and `SEALSTORE_KEYS`, the path of a ring.

use std::error::Error;

use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::{Router, response::Response, routing::get};
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Parser;
use sealstore::Sealer;
use sealstore::state::{Session, Sessions};
use sealstore::web::ClientLayer;
use tower_cookies::{Cookie, CookieManagerLayer, Cookies, Key};

const OLD_COOKIE: &str = "user";

#[derive(Parser)]
struct Flags {
    /// Keeps this application apart from others on the same ring or host
    #[arg(long, value_name = "NAME")]
    app: Option<String>,
}

/// Turns the old cookie into a session the first time that it is seen.
async fn adopt(
    State(old_key): State<Key>,
    jar: Cookies,
    mut session: Session,
    request: Request,
    next: Next,
) -> sealstore::Result<Response> {
    if let Some(old) = jar.private(&old_key).get(OLD_COOKIE) {
        if session.user().is_none() {
            session.sign_in(old.value()).await?;
        }
        // Its path and domain must be those with which it was set.
        jar.remove(Cookie::build(OLD_COOKIE).path("/").into());
    }
    Ok(next.run(request).await)
}

fn app(sealer: Sealer, old_key: Key) -> sealstore::Result<Router> {
    let whoami = async |session: Session| session.user().unwrap_or("nobody").to_owned();
    Ok(Router::new()
        .route("/", get(whoami))
        .layer(from_fn_with_state(old_key, adopt))
        .layer(CookieManagerLayer::new())
        .layer(ClientLayer::builder(sealer).sessions(Sessions::new()).build()?))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let flags = Flags::parse();
    let variable = |name| std::env::var(name).map_err(|_| format!("set {name}"));
    let old_key = BASE64_STANDARD.decode(variable("OLD_COOKIE_KEY")?).ok();
    let old_key = old_key.and_then(|bytes| Key::try_from(&bytes[..]).ok());
    let old_key = old_key.ok_or("OLD_COOKIE_KEY must be 64 bytes in base64")?;
    let mut sealer = Sealer::from_file(variable("SEALSTORE_KEYS")?)?;
    if let Some(name) = &flags.app {
        sealer = sealer.for_app(name)?;
    }
    let app = app(sealer, old_key)?;
    Ok(axum::serve(tokio::net::TcpListener::bind("127.0.0.1:3000").await?, app).await?)
}

#[tokio::test]
async fn users_of_either_jar_stay_signed_in() {
    use axum::body::{Body, to_bytes};
    use axum_extra::extract::PrivateCookieJar;

    let (key, alice) = (Key::generate(), || Cookie::new(OLD_COOKIE, "alice"));
    let tower = async move |State(key): State<Key>, jar: Cookies| jar.private(&key).add(alice());
    let extra = async move |jar: PrivateCookieJar| jar.add(alice());
    let old_routes = Router::new().route("/tower", get(tower)).route("/extra", get(extra));
    let mut old_app = old_routes.layer(CookieManagerLayer::new()).with_state(key.clone());
    let visit = |path| Request::get(path).body(Body::empty()).unwrap();

    for old_login in ["/tower", "/extra"] {
        let mut browser = sealstore::testing::TestBrowser::new().unwrap();
        browser.send(&mut old_app, visit(old_login)).await.unwrap();
        // By the second visit, the old key is gone.
        for key in [key.clone(), Key::generate()] {
            let mut app = app(browser.sealer().clone(), key).unwrap();
            let response = browser.send(&mut app, visit("/")).await.unwrap();
            assert_eq!(to_bytes(response.into_body(), 99).await.unwrap(), "alice");
        }
        assert!(!format!("{browser:?}").contains(OLD_COOKIE));
    }
}
