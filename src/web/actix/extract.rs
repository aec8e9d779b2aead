//! Extractors, and errors as responses.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::future::{Ready, ready};
use std::rc::Rc;

use actix_web::body::BoxBody;
use actix_web::dev::Payload;
use actix_web::http::StatusCode;
use actix_web::{FromRequest, HttpMessage, HttpRequest, HttpResponse, Responder, ResponseError};
use futures_util::future::LocalBoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use http::request::Parts;

use super::convert;
use crate::backend::ClientStore;
use crate::session::Renewal;
use crate::state::Session;
use crate::web::browser::Browser;
use crate::web::errors;
use crate::web::refusal::Refusal;
use crate::web::return_to::ReturnTo;
use crate::web::views::{PassiveSession, PeekedSession, SignedIn};
use crate::{Error, Result};

/// What the layer leaves in a request's extensions.
pub(super) struct Visit {
    pub(super) browser: Browser,
    pub(super) parts: Parts,
    /// The response that must be given, since an extractor could not tell who is there. Nested
    /// layers share it, since the outermost writes the cookies.
    pub(super) failure: Rc<OnceCell<http::Response<String>>>,
}

impl Visit {
    pub(super) fn of(request: &HttpRequest) -> Result<Rc<Self>> {
        request.extensions().get().cloned().ok_or_else(|| {
            Error::Config("this route has no `ClientLayer`; add it with `App::wrap`, last".into())
        })
    }

    /// A binding must see what middleware has done since the layer, such as replacing a header
    /// that the client sent. Nothing else is worth a second conversion.
    pub(super) fn parts_now(&self, request: &HttpRequest) -> Result<Cow<'_, Parts>> {
        if self.browser.has_binder() {
            return convert::request(request).map(Cow::Owned);
        }
        Ok(Cow::Borrowed(&self.parts))
    }
}

fn open(request: &HttpRequest, renewal: Renewal) -> impl Future<Output = Result<Session>> + use<> {
    let session =
        Visit::of(request).and_then(|it| it.browser.session_of(&*it.parts_now(request)?, renewal));
    async { session?.await }
}

/// actix-web makes an `Option` of any extractor `None` after an error, and runs the handler. So
/// after a failure that `matters`, the layer replaces that handler's response with the error's.
fn unhidden<T: 'static>(
    request: &HttpRequest,
    extracting: impl Future<Output = Result<T>> + 'static,
    matters: fn(&Error) -> bool,
) -> LocalBoxFuture<'static, Result<T>> {
    let visit = Visit::of(request).ok();
    let note = move |error: &Error| {
        if matters(error) {
            // With no layer to give the response, this still logs the mistake.
            let response = errors::respond(error);
            if let Some(visit) = visit {
                _ = visit.failure.set(response);
            }
        }
    };
    extracting.map(|outcome| outcome.inspect_err(note)).boxed_local()
}

/// Whether there may be a session that could not be read.
fn is_outage(error: &Error) -> bool {
    !matches!(error, Error::Config(_) | Error::InvalidInput(_))
}

fn browser(request: &HttpRequest) -> Result<Browser> {
    let visit = Visit::of(request)?;
    visit.browser.note_binding(&*visit.parts_now(request)?).map(|()| visit.browser.clone())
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
        unhidden(request, open(request, Renewal::IfDue), is_outage)
    }
}

impl FromRequest for PassiveSession {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        unhidden(request, open(request, Renewal::Never).map_ok(Self), is_outage)
    }
}

impl FromRequest for PeekedSession {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        unhidden(request, open(request, Renewal::Skip).map_ok(Self), is_outage)
    }
}

impl FromRequest for SignedIn {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let user = open(request, Renewal::IfDue).map(|session| session?.try_into());
        unhidden(request, user, |error| !matches!(error, Error::NotSignedIn))
    }
}

impl FromRequest for Refusal {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let session = open(request, Renewal::Skip);
        let query = request.query_string().to_owned();
        unhidden(request, async move { Self::on_page(&session.await?, &query).await }, is_outage)
    }
}

impl FromRequest for ReturnTo {
    type Error = Error;
    type Future = Ready<Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let ways = Visit::of(request).map(|visit| visit.browser.ways()).unwrap_or_default();
        ready(Ok(ways.settle(Self::in_query(request.query_string()))))
    }
}

impl Responder for ReturnTo {
    type Body = BoxBody;

    fn respond_to(self, _: &HttpRequest) -> HttpResponse {
        convert::response(self.response())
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
