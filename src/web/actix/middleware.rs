//! The layer and the guard as middleware.

use std::rc::Rc;
use std::task::{Context, Poll};

use actix_web::body::EitherBody;
use actix_web::dev::{Service, ServiceRequest, ServiceResponse, Transform};
use actix_web::error::InternalError;
use actix_web::{Error, HttpMessage, HttpResponse};
use futures_util::future::{LocalBoxFuture, Ready, ok};
use http::header::CACHE_CONTROL;

use super::convert;
use super::extract::Visit;
use crate::web::browser::Browser;
use crate::web::errors::respond;
use crate::web::guard::{Decision, Guard, NO_STORE};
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
    let visit = Rc::new(Visit { browser, parts, failure: None.into() });
    request.extensions_mut().insert(visit.clone());

    let _pending = Pending(Some(visit.browser.clone()));
    match next(request).await {
        Ok(mut response) => {
            if let Some(outer) = outer {
                response.request().extensions_mut().insert(outer);
            }
            // What the handler did, it did for a visitor who may have been signed in.
            if let Some(failure) = visit.failure.take() {
                return Ok(response
                    .into_response(convert::response(failure))
                    .map_into_right_body());
            }
            save(&visit.browser, response.response_mut());
            Ok(response)
        }
        // Middleware may sign a user out and then refuse the request.
        Err(error) => {
            let mut response = error.error_response();
            save(&visit.browser, &mut response);
            Err(InternalError::from_response(error, response).into())
        }
    }
}

fn save<B>(browser: &Browser, response: &mut HttpResponse<B>) {
    if let Ok(status) = http::StatusCode::from_u16(response.status().as_u16()) {
        browser.note_status(status);
    }
    let mut headers = convert::headers(response.headers());
    browser.save(&mut headers);
    convert::replace_headers(response.headers_mut(), &headers);
}

async fn admit<B>(
    guard: Guard,
    request: ServiceRequest,
    next: impl AsyncFnOnce(ServiceRequest) -> Outcome<B>,
) -> Outcome<B> {
    let decide =
        async |visit: Rc<Visit>| guard.decide(&visit.browser, &visit.parts, &visit.parts.uri).await;
    let pass = match async { decide(Visit::of(request.request())?).await }.await {
        Ok(Decision::Pass(pass)) => pass,
        Ok(Decision::Answer(response)) => return answer(request, response),
        Err(error) => return answer(request, respond(&error)),
    };
    let mut response = next(request).await?;
    let mut headers = convert::headers(response.headers());
    headers.entry(CACHE_CONTROL).or_insert(NO_STORE);
    convert::replace_headers(response.headers_mut(), &headers);
    pass.finish().await;
    Ok(response)
}
