//! The layer and the guard as middleware.

use std::cell::Cell;
use std::fmt;
use std::rc::Rc;
use std::task::{Context, Poll};

use actix_web::body::EitherBody;
use actix_web::dev::{Service, ServiceRequest, ServiceResponse, Transform};
use actix_web::http::StatusCode;
use actix_web::http::header::{CACHE_CONTROL, HeaderMap, HeaderValue};
use actix_web::{Error, HttpMessage, HttpResponse, ResponseError};
use futures_util::future::{LocalBoxFuture, Ready, ok};

use super::convert;
use super::extract::Visit;
use crate::web::browser::Browser;
use crate::web::caching::NO_STORE;
use crate::web::errors::respond;
use crate::web::guard::{Decision, Guard};
use crate::web::layer::{ClientLayer, Pending};

/// What actix-web's `wrap` makes of a [`ClientLayer`] or a [`Guard`].
#[derive(Debug)]
pub struct ActixMiddleware<S> {
    role: Role,
    inner: Rc<S>,
}

#[derive(Clone, Debug)]
enum Role {
    Layer(ClientLayer),
    Guard(Guard),
}

type Outcome<B> = Result<ServiceResponse<EitherBody<B>>, Error>;

macro_rules! transform {
    ($from:ty, $role:path) => {
        impl<S, B> Transform<S, ServiceRequest> for $from
        where
            S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
            B: 'static,
        {
            type Response = ServiceResponse<EitherBody<B>>;
            type Error = Error;
            type Transform = ActixMiddleware<S>;
            type InitError = ();
            type Future = Ready<Result<Self::Transform, ()>>;

            fn new_transform(&self, inner: S) -> Self::Future {
                ok(ActixMiddleware { role: $role(self.clone()), inner: Rc::new(inner) })
            }
        }
    };
}

transform!(ClientLayer, Role::Layer);
transform!(Guard, Role::Guard);

impl<S, B> Service<ServiceRequest> for ActixMiddleware<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
    B: 'static,
{
    type Response = ServiceResponse<EitherBody<B>>;
    type Error = Error;
    type Future = LocalBoxFuture<'static, Outcome<B>>;

    fn poll_ready(&self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let inner = self.inner.clone();
        let next = async move |request| inner.call(request).await.map(|it| it.map_into_left_body());
        match self.role.clone() {
            Role::Layer(layer) => Box::pin(open_and_save(layer, request, next)),
            Role::Guard(guard) => Box::pin(admit(guard, request, next)),
        }
    }
}

fn answer<B>(request: ServiceRequest, response: http::Response<String>) -> Outcome<B> {
    Ok(request.into_response(convert::response(response)).map_into_right_body())
}

async fn open_and_save<B>(
    layer: ClientLayer,
    request: ServiceRequest,
    next: impl AsyncFnOnce(ServiceRequest) -> Outcome<B>,
) -> Outcome<B> {
    let parts = convert::request(request.request())?;
    if let Some(own) = layer.device_endpoint(&parts.method, parts.uri.path(), &parts.headers) {
        return answer(request, own.await);
    }
    let outer = Visit::of(request.request()).ok();
    let browser =
        layer.open_within(&parts.method, &parts.headers, outer.as_ref().map(|it| &it.browser));
    let failure = outer.as_ref().map(|it| it.failure.clone()).unwrap_or_default();
    let visit = Rc::new(Visit { browser, parts, failure });
    request.extensions_mut().insert(visit.clone());

    let _pending = Pending(Some(visit.browser.clone()));
    match next(request).await {
        Ok(mut response) => {
            if let Some(outer) = outer {
                response.request().extensions_mut().insert(outer);
            }
            Ok(match finish(&visit, response.response_mut()) {
                Some(failure) => response.into_response(failure).map_into_right_body(),
                None => response,
            })
        }
        // Middleware may sign a user out and then refuse the request.
        Err(cause) => {
            let mut response = cause.error_response();
            let response = finish(&visit, &mut response).unwrap_or(response);
            let (status, headers) = (response.status(), response.headers().clone());
            Err(Failed { cause, status, headers, first: Some(response).into() }.into())
        }
    }
}

/// Saves the changes with `response`, or gives what must take its place.
fn finish<B>(visit: &Visit, response: &mut HttpResponse<B>) -> Option<HttpResponse> {
    let Some(failure) = visit.failure.get() else {
        save(&visit.browser, response);
        return None;
    };
    // What the handler did, it did for a visitor who may have been signed in. A response that
    // reports the failure stays, with what middleware has made of it.
    (response.status() != convert::status(failure.status()))
        .then(|| convert::response(failure.clone()))
}

/// An error with its cookies. Middleware further out may ask for its response before the server
/// does, after which actix-web's `InternalError` would give a bare 500.
#[derive(thiserror::Error)]
#[error("{cause}")]
struct Failed {
    cause: Error,
    status: StatusCode,
    headers: HeaderMap,
    /// A body cannot be cloned, and `cause` may give its own only once.
    first: Cell<Option<HttpResponse>>,
}

impl fmt::Debug for Failed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.cause, f)
    }
}

impl ResponseError for Failed {
    fn status_code(&self) -> StatusCode {
        self.status
    }

    fn error_response(&self) -> HttpResponse {
        self.first.take().unwrap_or_else(|| {
            let mut response = self.cause.error_response();
            *response.status_mut() = self.status;
            response.headers_mut().clone_from(&self.headers);
            response
        })
    }
}

fn save<B>(browser: &Browser, response: &mut HttpResponse<B>) {
    let mut head = convert::take_head(response);
    browser.save_response(&mut head);
    convert::replace_head(response, head);
}

async fn admit<B>(
    guard: Guard,
    request: ServiceRequest,
    next: impl AsyncFnOnce(ServiceRequest) -> Outcome<B>,
) -> Outcome<B> {
    let decision = async {
        let visit = Visit::of(request.request())?;
        let parts = visit.parts_now(request.request())?;
        guard.decide(&visit.browser, &parts, &visit.parts.uri).await
    };
    let pass = match decision.await {
        Ok(Decision::Pass(pass)) => pass,
        Ok(Decision::Answer(response)) => return answer(request, response),
        Err(error) => return answer(request, respond(&error)),
    };
    // An error gets its headers from the layer, when it becomes a response.
    let mut outcome = next(request).await;
    if let Ok(response) = &mut outcome
        && !response.headers().contains_key(CACHE_CONTROL)
        && let Ok(no_store) = HeaderValue::from_bytes(NO_STORE.as_bytes())
    {
        response.headers_mut().insert(CACHE_CONTROL, no_store);
    }
    pass.finish().await;
    outcome
}
