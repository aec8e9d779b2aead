//! Extractors, and errors as responses.

use std::cell::Cell;
use std::future::{Ready, ready};
use std::rc::Rc;

use actix_web::body::BoxBody;
use actix_web::dev::Payload;
use actix_web::http::StatusCode;
use actix_web::http::header::LOCATION;
use actix_web::{FromRequest, HttpMessage, HttpRequest, HttpResponse, Responder, ResponseError};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use http::request::Parts;

use super::convert;
use crate::backend::ClientStore;
use crate::state::Session;
use crate::state::session::Look;
use crate::web::browser::Browser;
use crate::web::errors;
use crate::web::return_to::ReturnTo;
use crate::web::views::{PassiveSession, SignedIn};
use crate::{Error, Result};

/// What the layer leaves in a request's extensions.
pub(super) struct Visit {
    pub(super) browser: Browser,
    pub(super) parts: Parts,
    /// The response that must be given, since [`SignedIn`] could not tell who is there.
    pub(super) failure: Cell<Option<http::Response<String>>>,
}

impl Visit {
    pub(super) fn of(request: &HttpRequest) -> Result<Rc<Self>> {
        request.extensions().get().cloned().ok_or_else(|| {
            Error::Config("this route has no `ClientLayer`; add it with `App::wrap`, last".into())
        })
    }
}

fn session(request: &HttpRequest, look: Look) -> impl Future<Output = Result<Session>> + use<> {
    let session = Visit::of(request).and_then(|it| it.browser.session_of(&it.parts, look));
    async { session?.await }
}

fn browser(request: &HttpRequest) -> Result<Browser> {
    let visit = Visit::of(request)?;
    visit.browser.note_binding(&visit.parts).map(|()| visit.browser.clone())
}

impl FromRequest for Browser {
    type Error = Error;
    type Future = Ready<Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        ready(browser(request))
    }
}

/// Extracts the first store that was added to the layer.
impl FromRequest for ClientStore {
    type Error = Error;
    type Future = Ready<Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        ready(browser(request).and_then(|it| it.store(&it.config().stores[0].name)))
    }
}

impl FromRequest for Session {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        session(request, Look::Active).boxed_local()
    }
}

impl FromRequest for PassiveSession {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        session(request, Look::Passive).map(|session| session.map(Self)).boxed_local()
    }
}

/// actix-web makes `Option<SignedIn>` `None` after any error, and runs the handler. So after an
/// outage, the layer replaces that handler's response with the error's.
impl FromRequest for SignedIn {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let visit = Visit::of(request).ok();
        let finish = |session: Result<Session>| {
            if let (Err(error), Some(visit)) = (&session, visit) {
                visit.failure.set(Some(errors::respond(error)));
            }
            session?.try_into()
        };
        session(request, Look::Active).map(finish).boxed_local()
    }
}

impl FromRequest for ReturnTo {
    type Error = Error;
    type Future = Ready<Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        ready(Ok(Self::in_query(request.query_string())))
    }
}

impl Responder for ReturnTo {
    type Body = BoxBody;

    fn respond_to(self, _: &HttpRequest) -> HttpResponse {
        HttpResponse::SeeOther().insert_header((LOCATION, self.as_str())).finish()
    }
}

/// Tells the client what it can act on. The causes of server faults go to the log alone, except
/// that a debug build also shows a mistake in the set-up.
impl ResponseError for Error {
    fn status_code(&self) -> StatusCode {
        convert::status(errors::answer(self, false).0)
    }

    fn error_response(&self) -> HttpResponse {
        convert::response(errors::respond(self))
    }
}
