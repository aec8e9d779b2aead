//! Help for testing your own handlers: a throwaway ring, a manual clock and a cookie jar.

use std::collections::BTreeMap;
use std::fmt;

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use tower_cookies::Cookie;
use tower_service::Service;

use crate::backend::ClientStore;
use crate::clock::LONGEST_COOKIE;
use crate::keyring::KeyRing;
use crate::state::Sessions;
use crate::web::{ClientLayer, StoreConfig};
use crate::{ManualClock, Result, Sealer};

/// A browser for tests. A clone has a copy of its cookies, as a thief would.
///
/// ```
/// # #[cfg(feature = "axum")] #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use sealstore::state::{Session, Sessions};
/// use sealstore::{testing::TestBrowser, web::ClientLayer};
///
/// let mut browser = TestBrowser::new()?;
/// let layer = ClientLayer::builder(browser.sealer().clone()).sessions(Sessions::new()).build()?;
/// let mut app = Router::new()
///     .route("/in", get(async |mut session: Session| session.sign_in("alice").await))
///     .route("/me", get(async |session: Session| {
///         session.user().map(str::to_owned).ok_or(axum::http::StatusCode::UNAUTHORIZED)
///     }))
///     .layer(layer);
/// let visit = |path| Request::get(path).body(Body::empty());
///
/// browser.send(&mut app, visit("/in")?).await?;
/// assert_eq!(browser.send(&mut app, visit("/me")?).await?.status(), 200);
/// browser.time().advance(Duration::from_secs(3600));
/// assert_eq!(browser.send(&mut app, visit("/me")?).await?.status(), 401);
/// # Ok(()) }
/// # #[cfg(not(feature = "axum"))] fn main() {}
/// ```
#[derive(Clone)]
pub struct TestBrowser {
    time: ManualClock,
    sealer: Sealer,
    cookies: BTreeMap<String, String>,
}

impl TestBrowser {
    /// A browser with no cookies, and a new ring.
    pub fn new() -> Result<Self> {
        let time = ManualClock::new();
        let sealer = Sealer::builder().clock(time.clock()).ring(KeyRing::generate(time.now())?);
        Ok(Self { time, sealer, cookies: BTreeMap::new() })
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
        let layer = ClientLayer::builder(self.sealer.clone())
            .store(StoreConfig::persistent(name, LONGEST_COOKIE))
            .sessions(Sessions::new());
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
        let pairs = self.cookies.iter().map(|(name, value)| format!("{name}={value}"));
        for pair in pairs.flat_map(HeaderValue::try_from) {
            request.headers_mut().append(COOKIE, pair);
        }
        std::future::poll_fn(|cx| service.poll_ready(cx)).await?;
        let response = service.call(request).await?;
        let lines = response.headers().get_all(SET_COOKIE).iter().flat_map(HeaderValue::to_str);
        for cookie in lines.flat_map(Cookie::parse) {
            match cookie.max_age() {
                Some(age) if !age.is_positive() => self.cookies.remove(cookie.name()),
                _ => self.cookies.insert(cookie.name().into(), cookie.value().into()),
            };
        }
        Ok(response)
    }
}

impl fmt::Debug for TestBrowser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestBrowser").field("cookies", &self.cookies.keys()).finish_non_exhaustive()
    }
}
