//! Who may pass to a group of routes, and what the others are told.

use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT, CACHE_CONTROL, LOCATION, REFERER};
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode, Uri};

use super::browser::Browser;
use super::errors::plain;
use super::return_to::ReturnTo;
use crate::cookies::request::FETCH_SITE;
use crate::session::Renewal;
use crate::state::Session;
use crate::{Error, Result};

/// What a guarded response gets unless it has its own, so that "back" does not show it after a
/// sign-out.
pub(super) const NO_STORE: &str = "private, no-store";

const TIME_TO_REGISTER: Duration = Duration::from_secs(5);

/// A layer that lets only signed-in users through. It goes inside the `ClientLayer`.
///
/// A browser that asks for a page is sent to the sign-in page, with [the way back](ReturnTo). Any
/// other request gets 401. A guarded response that has no `Cache-Control` gets `no-store`.
///
/// ```
/// # #[cfg(feature = "axum")] fn main() -> sealstore::Result<()> {
/// use std::time::Duration;
/// use axum::{Router, routing::get};
/// use sealstore::web::{Guard, SignedIn};
///
/// let guard = Guard::new("/login")?;
/// let app: Router = Router::new()
///     .route("/email", get("Change your address"))
///     .route_layer(guard.clone().recent("password", Duration::from_secs(300)))
///     .route("/account", get(async |me: SignedIn| format!("Hello, {}", me.user())))
///     .route_layer(guard)
///     .route("/login", get("Sign in"));
/// # Ok(()) }
/// # #[cfg(not(feature = "axum"))] fn main() {}
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Guard(Arc<Demands>);

#[derive(Clone, Debug)]
struct Demands {
    page: Uri,
    recent: Vec<(String, Duration)>,
    device: bool,
}

/// What a guard makes of a request.
pub(super) enum Decision {
    Pass(Pass),
    Answer(Response<String>),
}

/// Only the handler knows whether a request is passive, so the guard counts it afterwards.
pub(super) struct Pass(Session);

impl Guard {
    /// A guard whose sign-in page is at `page`, such as `/login`.
    pub fn new(page: &str) -> Result<Self> {
        let is_absolute = |uri: &Uri| uri.scheme().is_some() || page.starts_with('/');
        let uri =
            page.parse().ok().filter(is_absolute).filter(|_| page.len() <= 1024 && page.is_ascii());
        let page = uri.ok_or_else(|| {
            Error::Config(
                "a sign-in page is a path such as `/login`, or a URL, of up to 1,024 ASCII bytes"
                    .into(),
            )
        })?;
        Ok(Self(Arc::new(Demands { page, recent: Vec::new(), device: false })))
    }

    /// Also demands that the user has authenticated by `method` within this time. Those who have not
    /// go to the sign-in page too, so that must ask users who are signed in.
    ///
    /// [`SignIn::method`](crate::state::SignIn::method) and [`Session::reauthenticate`] record one.
    pub fn recent(mut self, method: &str, within: Duration) -> Self {
        Arc::make_mut(&mut self.0).recent.push((method.into(), within));
        self
    }

    /// Also demands a session that is [bound to its device](Session::is_device_bound). Other users
    /// get 403, and so does everyone whose browser lacks support.
    ///
    /// A browser registers just after its sign-in. So for the first 5 seconds, a request is held
    /// briefly and then sent back to its own address with a 307.
    #[cfg(feature = "device-binding")]
    pub fn device_bound(mut self) -> Self {
        Arc::make_mut(&mut self.0).device = true;
        self
    }

    /// `uri` is the address as the browser asked for it.
    pub(super) async fn decide(
        &self,
        browser: &Browser,
        request: &Parts,
        uri: &Uri,
    ) -> Result<Decision> {
        let session = browser.session_of(request, Renewal::Skip)?.await?;
        if self.admits(&session) {
            if self.0.device && !session.is_device_bound() {
                return Box::pin(unbound(&session, uri)).await.map(Decision::Answer);
            }
            return Ok(Decision::Pass(Pass(session)));
        }
        if !is_for_page(request) {
            let why = match session.user() {
                Some(_) => "authenticate again first\n".into(),
                None => format!("{}\n", Error::NotSignedIn),
            };
            return Ok(Decision::Answer(answer(StatusCode::UNAUTHORIZED, why)));
        }
        if self.0.page.host().is_none() && uri.path() == self.0.page.path() {
            return Err(Error::Config(
                "the guard covers its own sign-in page; add that route after the guard".into(),
            ));
        }
        // The way back is a GET, so after a form it leads to the form's page.
        let back = if request.method.is_safe() { ReturnTo::of(uri) } else { referrer(request) };
        redirect(StatusCode::SEE_OTHER, &back.by_way_of(&self.0.page.to_string()))
            .map(Decision::Answer)
    }

    fn admits(&self, session: &Session) -> bool {
        let is_recent = |(method, within): &(String, Duration)| {
            session.authentication(method).is_some_and(|it| session.now() < it.at + *within)
        };
        session.user().is_some() && self.0.recent.iter().all(is_recent)
    }
}

impl Pass {
    pub(super) async fn finish(self) {
        if let Err(error) = self.0.renew_if_due().await {
            tracing::warn!(%error, "could not renew a session");
        }
    }
}

async fn unbound(session: &Session, uri: &Uri) -> Result<Response<String>> {
    if session.info().is_none_or(|it| session.now() >= it.created() + TIME_TO_REGISTER) {
        let why = "this needs a browser that can bind a session to its device\n";
        return Ok(answer(StatusCode::FORBIDDEN, why.into()));
    }
    // Browsers follow 20 redirects.
    tokio::time::sleep(TIME_TO_REGISTER / 10).await;
    redirect(StatusCode::TEMPORARY_REDIRECT, &format!("?{}", uri.query().unwrap_or_default()))
}

fn is_for_page(request: &Parts) -> bool {
    let wants_html =
        |accept: &HeaderValue| accept.to_str().is_ok_and(|it| it.contains("text/html"));
    match request.headers.get("sec-fetch-mode") {
        Some(mode) => mode == "navigate",
        None => request.headers.get_all(ACCEPT).iter().any(wants_html),
    }
}

fn referrer(request: &Parts) -> ReturnTo {
    let is_own = request.headers.get(&FETCH_SITE).is_none_or(|site| site == "same-origin");
    let uri = request.headers.get(REFERER).and_then(|it| Uri::try_from(it.as_bytes()).ok());
    uri.filter(|_| is_own).as_ref().map(ReturnTo::of).unwrap_or_default()
}

pub(super) fn answer(status: StatusCode, text: String) -> Response<String> {
    let mut response = plain(status, text);
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static(NO_STORE));
    response
}

fn redirect(status: StatusCode, to: &str) -> Result<Response<String>> {
    let to = to.try_into().map_err(|_| Error::mistake("a redirect's address is not a header"))?;
    let mut response = answer(status, String::new());
    response.headers_mut().insert(LOCATION, to);
    Ok(response)
}
