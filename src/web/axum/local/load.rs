//! The layer on a route that needs local stores, which asks the browser for them.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use http::Method;
use http::header::ACCEPT;
use http::request::Parts;
use tower_layer::Layer;
use tower_service::Service;

use super::page;
use super::token::{HeldRequest, MAX_BODY, Step, Token};
use super::visit::Visit;
use super::wire::read_body;
use crate::backend::client::{Local, Mode};
use crate::cookies::metadata::{self, FETCH_SITE};
use crate::web::axum::extract::browser;
use crate::{Error, Result};

/// Makes a route fetch its local stores before its handler runs.
/// [`LocalStorage::load`](super::LocalStorage::load) makes one.
#[derive(Clone, Debug)]
pub struct LoadLayer(pub(super) Arc<[String]>);

impl<S> Layer<S> for LoadLayer {
    type Service = LoadService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        LoadService { stores: self.0.clone(), inner }
    }
}

/// The service that [`LoadLayer`] makes.
#[derive(Clone, Debug)]
pub struct LoadService<S> {
    stores: Arc<[String]>,
    inner: S,
}

impl<S> Service<Request> for LoadService<S>
where
    S: Service<Request, Response = Response, Error = Infallible, Future: Send + 'static>,
{
    type Response = Response;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response, Infallible>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let (parts, body) = request.into_parts();
        match missing(&parts, &self.stores) {
            Ok(None) => Box::pin(self.inner.call(Request::from_parts(parts, body))),
            Ok(Some(missing)) => {
                Box::pin(async move { Ok(missing.ask(&parts, body).await.into_response()) })
            }
            Err(error) => Box::pin(async { Ok(error.into_response()) }),
        }
    }
}

pub(super) struct Missing(Visit, Vec<Arc<Local>>);

impl Missing {
    /// The page that asks the browser for them, in which the request waits.
    pub(super) async fn ask(self, parts: &Parts, body: Body) -> Result<Response> {
        let Self(visit, stores) = self;
        let body = read_body("the form", &parts.headers, body, MAX_BODY).await?;
        let ties = stores.iter().map(|store| store.tie_name());
        let request = HeldRequest::new(parts, &visit.uri, body.into(), ties.collect());
        loading_page(&visit, request, &stores, 0)
    }
}

/// Settles each store that a page cannot help with, and returns the others.
pub(super) fn missing(parts: &Parts, stores: &[String]) -> Result<Option<Missing>> {
    let unwrapped =
        || Error::Config("this route needs its router to go through `LocalStorage::wrap`".into());
    let visit: &Visit = parts.extensions.get().ok_or_else(unwrapped)?;
    let browser = browser(parts)?;
    let can_show_page = is_navigation(parts);
    // Without this header, a POST may be from another site and lack the tie for that reason alone.
    let may_lack_tie = !parts.method.is_safe() && !parts.headers.contains_key(&FETCH_SITE);

    let mut missing = Vec::new();
    for name in stores {
        let store = browser.local(name)?;
        let mode = match store.tie() {
            _ if store.is_provided() => continue,
            // Our own page would bring the cookies that the browser withheld.
            _ if store.is_withheld() => Mode::Hidden,
            Some(tie) if tie.is_off(store.spec().sealer.now()) => Mode::Cookies,
            Some(_) if !can_show_page => Mode::Hidden,
            None if !can_show_page || may_lack_tie => Mode::Cookies,
            _ if visit.next.is_none() => {
                return Err(Error::Config(
                    "name all of a route's local stores in one `load_at` or `load`".into(),
                ));
            }
            _ => {
                missing.push(store);
                continue;
            }
        };
        store.provide(mode, None);
    }
    Ok((!missing.is_empty()).then(|| Missing(visit.clone(), missing)))
}

fn is_navigation(parts: &Parts) -> bool {
    let accepts_html = || {
        parts.headers.get(ACCEPT).is_some_and(|kinds| kinds.as_bytes().starts_with(b"text/html"))
    };
    let is_own = parts.headers.get(&FETCH_SITE).is_none_or(|site| site == "same-origin");
    // Our pages refuse to be framed by another origin.
    (metadata::is_top_level(&parts.headers) || is_own)
        && matches!(parts.method, Method::GET | Method::POST)
        && metadata::is_navigation(&parts.headers).unwrap_or_else(accepts_html)
}

pub(super) fn loading_page(
    visit: &Visit,
    request: HeldRequest,
    wanted: &[Arc<Local>],
    attempt: u8,
) -> Result<Response> {
    let (mut first, mut stores) = (None, Vec::new());
    for store in wanted {
        let tie = store.provide(Mode::Hidden, store.tie().is_none().then(String::new));
        stores.push((store.name.clone(), tie.revision.clone()));
        first.get_or_insert((store, tie));
    }
    let (Some((store, tie)), Some(marker)) = (first, visit.next) else {
        return Ok(page::cannot_resume());
    };
    let names = wanted.iter().map(|store| store.key()).collect::<Vec<_>>().join(" ");
    let can_retry = request.can_start_over();
    let token = Token { path: visit.uri.path().into(), attempt, step: Step::Load(request, stores) };
    let token = token.seal(store, &tie)?;
    Ok(page::form(
        &visit.script,
        &marker.reference(&visit.uri),
        &token,
        can_retry,
        ("load", &names),
    ))
}
