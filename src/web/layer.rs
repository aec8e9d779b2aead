//! The tower layer.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use tower_cookies::Cookies;
use tower_layer::Layer;
use tower_service::Service;

use super::config::Config;
use super::exchange::Exchange;
use super::request::Incoming;
use super::{Browser, ClientLayerBuilder};
use crate::Sealer;

/// Gives each request its [`Browser`], and saves what changed with the response, whatever its
/// status.
///
/// ```
/// # #[cfg(feature = "axum")] fn main() -> sealstore::Result<()> {
/// use axum::{Router, routing::get};
/// use sealstore::web::{ClientLayer, StoreConfig};
/// use sealstore::{StorageService, backend::ClientStore};
///
/// async fn theme(store: ClientStore) -> sealstore::Result<String> {
///     Ok(store.read("look", "theme").await?.map_or("light".into(), |record| record.value))
/// }
///
/// # let sealer = sealstore::Sealer::new(sealstore::keyring::KeyRing::generate(sealstore::Timestamp::from_millis(0))?);
/// let layer = ClientLayer::builder(sealer).store(StoreConfig::session("prefs")).build()?;
/// let app: Router = Router::new().route("/theme", get(theme)).layer(layer);
/// # Ok(()) }
/// # #[cfg(not(feature = "axum"))] fn main() {}
/// ```
#[derive(Clone, Debug)]
pub struct ClientLayer(pub(super) Arc<Config>);

impl ClientLayer {
    /// Starts a layer whose stores `sealer` seals.
    pub fn builder(sealer: Sealer) -> ClientLayerBuilder {
        ClientLayerBuilder::new(sealer)
    }

    /// Opens a request's stores without tower. Finish with [`Browser::save`].
    #[inline]
    pub fn open(&self, method: &Method, request: &HeaderMap) -> Browser {
        Browser(Arc::new(Exchange::new(self.0.clone(), Incoming::new(method, request))))
    }

    /// Opens the stores in a `tower-cookies` jar. Finish with [`Browser::save_to_jar`].
    ///
    /// A jar has no headers to offer. So withheld state looks empty, the application must set
    /// `Cache-Control: private` and `Vary: Cookie` itself, and a foreign cookie that is not UTF-8
    /// hides ours. The layer has none of these limits.
    pub fn open_jar(&self, jar: &Cookies) -> Browser {
        let mut headers = HeaderMap::new();
        let ours = |name: &str| self.0.stores.iter().any(|s| name.starts_with(&s.cookie.name));
        // The jar has percent-decoded these, so a `;` in one would start another cookie.
        let pairs = jar.list().into_iter().filter(|cookie| ours(cookie.name()));
        let pairs = pairs.map(|cookie| cookie.stripped().to_string()).filter(|p| !p.contains(';'));
        for pair in pairs.flat_map(HeaderValue::try_from) {
            headers.append(COOKIE, pair);
        }
        self.open(&Method::GET, &headers)
    }
}

impl<S> Layer<S> for ClientLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        ClientService { layer: self.clone(), inner }
    }
}

/// The service that [`ClientLayer`] makes.
#[derive(Clone, Debug)]
pub struct ClientService<S> {
    layer: ClientLayer,
    inner: S,
}

impl<S, In, Out> Service<Request<In>> for ClientService<S>
where
    S: Service<Request<In>, Response = Response<Out>>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        let browser = self.layer.open(request.method(), request.headers());
        request.extensions_mut().insert(browser.clone());
        ResponseFuture {
            inner: scoped(&browser, self.inner.call(request)),
            pending: Pending(Some(browser)),
        }
    }
}

pin_project_lite::pin_project! {
    /// The future of a [`ClientService`].
    pub struct ResponseFuture<F> {
        #[pin]
        inner: Scoped<F>,
        pending: Pending,
    }
}

impl<F> std::fmt::Debug for ResponseFuture<F> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}

#[cfg(feature = "tower-sessions")]
type Scoped<F> = tokio::task::futures::TaskLocalFuture<Browser, F>;
#[cfg(not(feature = "tower-sessions"))]
type Scoped<F> = F;

/// Lets a `TowerSessionStore` find `browser` while `future` runs.
#[cfg(feature = "tower-sessions")]
pub(super) fn scoped<F: Future>(browser: &Browser, future: F) -> Scoped<F> {
    super::tower_sessions::BROWSER.scope(browser.clone(), future)
}

#[cfg(not(feature = "tower-sessions"))]
pub(super) fn scoped<F>(_: &Browser, future: F) -> Scoped<F> {
    future
}

/// Closes the stores if no response comes, so that a task which kept one learns of it.
pub(super) struct Pending(pub(super) Option<Browser>);

impl Drop for Pending {
    fn drop(&mut self) {
        if let Some(browser) = &self.0 {
            browser.0.close();
        }
    }
}

impl<F, Out, E> Future for ResponseFuture<F>
where
    F: Future<Output = Result<Response<Out>, E>>,
{
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let mut response = ready!(this.inner.poll(cx))?;
        if let Some(browser) = this.pending.0.take() {
            browser.into_saved(response.headers_mut());
        }
        Poll::Ready(Ok(response))
    }
}
