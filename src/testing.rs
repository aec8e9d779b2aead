//! Help for testing your own handlers: a throwaway ring, a manual clock and a cookie jar.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use tower_cookies::Cookie;
use tower_service::Service;

use crate::backend::ClientStore;
use crate::clock::LONGEST_COOKIE;
use crate::keyring::KeyRing;
use crate::state::{Session, Sessions};
use crate::web::{ClientLayer, StoreConfig};
use crate::{ManualClock, Result, Sealer};

/// A browser for tests. A clone has a copy of its cookies, as a thief would.
///
/// ```
/// # #[cfg(feature = "axum")] #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
/// use axum::{Router, routing::get};
/// use sealstore::web::{ClientLayer, SignedIn};
/// use sealstore::{state::Sessions, testing::TestBrowser};
///
/// let mut browser = TestBrowser::new()?;
/// let layer = ClientLayer::builder(browser.sealer().clone()).sessions(Sessions::new()).build()?;
/// let me = async |me: SignedIn| me.user().to_owned();
/// let app = Router::new().route("/me", get(me)).layer(layer.clone());
///
/// browser.sign_in(&layer, "alice").await?;
/// assert_eq!(browser.get(&app, "/me").await?.body(), "alice");
/// browser.time().advance(Duration::from_secs(3600));
/// assert_eq!(browser.get(&app, "/me").await?.status(), 401);
/// # Ok(()) }
/// # #[cfg(not(feature = "axum"))] fn main() {}
/// ```
#[derive(Clone)]
pub struct TestBrowser {
    time: ManualClock,
    sealer: Sealer,
    cookies: BTreeMap<String, String>,
    /// The names of those that outlast [`close`](Self::close).
    persistent: BTreeSet<String>,
}

impl TestBrowser {
    /// A browser with no cookies, and a new ring.
    pub fn new() -> Result<Self> {
        let time = ManualClock::new();
        let sealer = Sealer::builder().clock(time.clock()).ring(KeyRing::generate(time.now())?);
        Ok(Self { time, sealer, cookies: BTreeMap::new(), persistent: BTreeSet::new() })
    }

    /// Another browser for the same application, with no cookies.
    pub fn another(&self) -> Self {
        Self { cookies: BTreeMap::new(), persistent: BTreeSet::new(), ..self.clone() }
    }

    /// Its cookies' values, by name.
    pub fn cookies(&self) -> &BTreeMap<String, String> {
        &self.cookies
    }

    /// Closes the browser and opens it again, which leaves only the persistent cookies.
    pub fn close(&mut self) {
        self.cookies.retain(|name, _| self.persistent.contains(name));
    }

    /// Signs `user` in to the application that has `layer`, without its sign-in page.
    pub async fn sign_in(&mut self, layer: &ClientLayer, user: &str) -> Result<()> {
        self.with_session(layer, async |session| session.sign_in(user).await).await
    }

    /// Runs `handler` as one request would, to set the session up or to look into it. The session
    /// has no [binding](Sessions::load).
    pub async fn with_session<T>(
        &mut self,
        layer: &ClientLayer,
        handler: impl AsyncFnOnce(&mut Session) -> Result<T>,
    ) -> Result<T> {
        let mut request = HeaderMap::new();
        self.add_cookies(&mut request);
        let browser = layer.open(&Method::GET, &request);
        let outcome = handler(&mut browser.session(None).await?).await;
        let mut response = Response::new(());
        if outcome.is_err() {
            *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        }
        browser.save_response(&mut response);
        self.keep_cookies(response.headers());
        outcome
    }

    /// The sealer to build the application with.
    pub fn sealer(&self) -> &Sealer {
        &self.sealer
    }

    /// That sealer's clock. Give it to server-side stores too.
    pub fn time(&self) -> &ManualClock {
        &self.time
    }

    /// A new, empty store with the default budget, for calling a handler directly.
    pub fn store(&self, name: &str) -> Result<ClientStore> {
        // `Sessions::load` can only be stricter than the layer.
        let sessions =
            Sessions::new().idle_timeout(LONGEST_COOKIE).absolute_timeout(LONGEST_COOKIE);
        let layer = ClientLayer::builder(self.sealer.clone())
            .store(StoreConfig::persistent(name, LONGEST_COOKIE))
            .sessions(sessions);
        layer.build()?.open(&Method::GET, &HeaderMap::new()).store(name)
    }

    /// Sends `request` with this browser's cookies, and keeps those that come back. It ignores
    /// their paths and domains, and keeps them past their `Max-Age`, as a hostile browser may.
    pub async fn send<S, In, Out>(
        &mut self,
        service: &mut S,
        mut request: Request<In>,
    ) -> Result<Response<Out>, S::Error>
    where
        S: Service<Request<In>, Response = Response<Out>>,
    {
        self.add_cookies(request.headers_mut());
        std::future::poll_fn(|cx| service.poll_ready(cx)).await?;
        let response = service.call(request).await?;
        self.keep_cookies(response.headers());
        Ok(response)
    }

    fn add_cookies(&self, request: &mut HeaderMap) {
        let pairs = self.cookies.iter().map(|(name, value)| format!("{name}={value}"));
        for pair in pairs.flat_map(HeaderValue::try_from) {
            request.append(COOKIE, pair);
        }
    }

    fn keep_cookies(&mut self, response: &HeaderMap) {
        let lines = response.get_all(SET_COOKIE).iter().flat_map(HeaderValue::to_str);
        for cookie in lines.flat_map(Cookie::parse) {
            let name = cookie.name().to_owned();
            match cookie.max_age().is_some() || cookie.expires_datetime().is_some() {
                true => self.persistent.insert(name.clone()),
                false => self.persistent.remove(&name),
            };
            match cookie.max_age() {
                Some(age) if !age.is_positive() => self.cookies.remove(&name),
                _ => self.cookies.insert(name, cookie.value().into()),
            };
        }
    }
}

/// Pages of an axum router. Redirects are not followed, and a body is text of up to 16 MiB. For a
/// stream or other headers, use [`send`](Self::send).
#[cfg(feature = "axum")]
impl TestBrowser {
    /// Asks for the page at `path`.
    pub async fn get(&mut self, app: &axum::Router, path: &str) -> Result<Response<String>> {
        self.navigate(app, Request::get(path), String::new()).await
    }

    /// Submits a form with these fields from one of the application's own pages.
    pub async fn post(
        &mut self,
        app: &axum::Router,
        path: &str,
        fields: &[(&str, &str)],
    ) -> Result<Response<String>> {
        let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        let kind = "application/x-www-form-urlencoded";
        self.navigate(app, Request::post(path).header("content-type", kind), form).await
    }

    async fn navigate(
        &mut self,
        app: &axum::Router,
        request: http::request::Builder,
        body: String,
    ) -> Result<Response<String>> {
        let invalid = |why: &dyn fmt::Display| crate::Error::InvalidInput(why.to_string());
        let request = request.header("accept", "text/html").header("sec-fetch-site", "same-origin");
        let request = request.body(body).map_err(|error| invalid(&error))?;
        let Ok(response) = self.send(&mut app.clone(), request).await;
        let (parts, body) = response.into_parts();
        let bytes = axum::body::to_bytes(body, 16 << 20).await.map_err(|error| invalid(&error))?;
        Ok(Response::from_parts(parts, String::from_utf8_lossy(&bytes).into()))
    }
}

impl fmt::Debug for TestBrowser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestBrowser").field("cookies", &self.cookies.keys()).finish_non_exhaustive()
    }
}
