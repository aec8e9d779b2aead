//! The guard as a tower layer.

use std::task::{Context, Poll};

use axum::extract::{OriginalUri, Request};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use http::header::CACHE_CONTROL;
use tower_layer::Layer;
use tower_service::Service;

use super::extract::browser;
use crate::web::caching::NO_STORE;
use crate::web::guard::{Decision, Guard};

impl<S> Layer<S> for Guard {
    type Service = GuardService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        GuardService { guard: self.clone(), inner }
    }
}

/// The service that [`Guard`] makes.
#[derive(Clone, Debug)]
pub struct GuardService<S> {
    guard: Guard,
    inner: S,
}

impl<S> Service<Request> for GuardService<S>
where
    S: Service<Request, Response: IntoResponse, Future: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        // The one that is ready goes with the request.
        let spare = self.clone();
        let Self { guard, mut inner } = std::mem::replace(self, spare);
        Box::pin(async move {
            let (parts, body) = request.into_parts();
            let uri = parts.extensions.get().map_or(&parts.uri, |OriginalUri(uri)| uri);
            let pass = match async { guard.decide(browser(&parts)?, &parts, uri).await }.await {
                Ok(Decision::Pass(pass)) => pass,
                Ok(Decision::Answer(answer)) => return Ok(answer.into_response()),
                Err(error) => return Ok(error.into_response()),
            };
            let mut response = inner.call(Request::from_parts(parts, body)).await?.into_response();
            response.headers_mut().entry(CACHE_CONTROL).or_insert(NO_STORE);
            pass.finish().await;
            Ok(response)
        })
    }
}
