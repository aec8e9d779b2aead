//! The tower layer.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use tower_cookies::Cookies;
use tower_layer::Layer;
use tower_service::Service;

use super::browser::Browser;
use super::config::Config;
use super::device::{Answer, Answerable};
use super::scope::{Scoped, scoped};
use crate::cookies::request::Incoming;

/// Gives each request its [`Browser`], and saves what changed with the response, whatever its
/// status.
///
/// Layers may be nested, as on a router and on its parent. A request then has the stores of them
/// all, and the outermost writes the response, within the largest of their budgets. Where two name
/// the same cookie, the outer one's settings for it hold. Where both have sessions, the inner one
/// can only be stricter: a session must pass the checks of both. A layer shows nothing of an outer one
/// that is [for another application](crate::Sealer::for_app).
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
    /// Opens a request's stores without tower. Finish with [`Browser::save_response`].
    pub fn open(&self, method: &Method, request: &HeaderMap) -> Browser {
        self.open_within(method, request, None)
    }

    /// The answer, if the request is one that a browser makes for `Sessions::bind_devices`.
    ///
    /// The layer does this itself for axum, actix-web and a `String` body. Elsewhere, call it first.
    pub fn device_endpoint(
        &self,
        method: &Method,
        path: &str,
        request: &HeaderMap,
    ) -> Option<impl Future<Output = Response<String>> + Send + use<>> {
        let mut answer = Answer::to(&self.0, method, path, request)?;
        Some(std::future::poll_fn(move |cx| answer.poll(cx)))
    }

    pub(super) fn open_within(
        &self,
        method: &Method,
        request: &HeaderMap,
        outer: Option<&Browser>,
    ) -> Browser {
        if outer.is_none() && self.0.sessions.as_ref().is_some_and(|it| it.binds_devices()) {
            count_skipped_refresh(request);
        }
        Browser::new(&self.0, Incoming::new(method, request), outer)
    }

    /// Opens the stores in a `tower-cookies` jar. Finish with [`Browser::save_to_jar`].
    ///
    /// A jar has no headers to offer. So withheld state looks empty, the application must set
    /// `Cache-Control: private` and `Vary: Cookie` itself, and a foreign cookie that is not UTF-8
    /// hides ours. The layer has none of these limits.
    pub fn open_jar(&self, jar: &Cookies) -> Browser {
        let mut headers = HeaderMap::new();
        let ours = |name: &str| self.0.stores.iter().any(|s| name.starts_with(&s.spec.name));
        // The jar has percent-decoded these, so a `;` in one would start another cookie.
        let pairs = jar.list().into_iter().filter(|cookie| ours(cookie.name()));
        let pairs = pairs.map(|cookie| cookie.stripped().to_string()).filter(|p| !p.contains(';'));
        for pair in pairs.flat_map(HeaderValue::try_from) {
            headers.append(COOKIE, pair);
        }
        self.open(&Method::GET, &headers)
    }
}

/// A browser sends this when it has gone without a device's proof. Anyone can, so it only counts.
fn count_skipped_refresh(request: &HeaderMap) {
    let Some(list) = request.get("secure-session-skipped") else { return };
    let first = list.as_bytes().split(|byte| b";,".contains(byte)).next().unwrap_or_default();
    let known = ["quota_exceeded", "server_error", "unreachable"];
    let reason =
        known.into_iter().find(|it| it.as_bytes() == first.trim_ascii()).unwrap_or("other");
    metrics::counter!("sealstore_device_refreshes_skipped_total", "reason" => reason).increment(1);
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
    Out: Answerable,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        let own =
            Answer::to(&self.layer.0, request.method(), request.uri().path(), request.headers());
        if let Some(answer) = own.filter(Answer::fits::<Out>) {
            return ResponseFuture { inner: Inner::Own { answer }, pending: Pending(None) };
        }
        let browser =
            self.layer.open_within(request.method(), request.headers(), request.extensions().get());
        request.extensions_mut().insert(browser.clone());
        ResponseFuture {
            inner: Inner::Passed { future: scoped(&browser, self.inner.call(request)) },
            pending: Pending(Some(browser)),
        }
    }
}

pin_project_lite::pin_project! {
    /// The future of a [`ClientService`].
    pub struct ResponseFuture<F> {
        #[pin]
        inner: Inner<F>,
        pending: Pending,
    }
}

pin_project_lite::pin_project! {
    #[project = Projected]
    enum Inner<F> {
        Passed { #[pin] future: Scoped<F> },
        Own { answer: Answer },
    }
}

impl<F> std::fmt::Debug for ResponseFuture<F> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}

/// Closes the stores if no response comes, so that a task which kept one learns of it.
pub(super) struct Pending(pub(super) Option<Browser>);

impl Drop for Pending {
    fn drop(&mut self) {
        if let Some(browser) = &self.0 {
            browser.abandon();
        }
    }
}

impl<F, Out, E> Future for ResponseFuture<F>
where
    F: Future<Output = Result<Response<Out>, E>>,
    Out: Answerable,
{
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let mut response = match this.inner.project() {
            Projected::Passed { future } => ready!(future.poll(cx))?,
            Projected::Own { answer } => ready!(answer.poll(cx)),
        };
        if let Some(browser) = this.pending.0.take() {
            browser.save_response(&mut response);
        }
        Poll::Ready(Ok(response))
    }
}
