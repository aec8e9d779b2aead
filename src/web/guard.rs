//! Who may pass to a group of routes, and what the others are told.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use http::header::LOCATION;
use http::request::Parts;
use http::{Response, StatusCode, Uri};

use super::browser::Browser;
use super::caching::make_personal;
use super::errors::plain;
use super::refusal::Refusal;
use super::sign_in_page::SignInPage;
use crate::cookies::metadata::accepts;
use crate::session::Renewal;
use crate::state::{Reason, Session};
use crate::{Error, Result};

const TIME_TO_REGISTER: Duration = Duration::from_secs(5);

/// A layer that lets only signed-in users through. It goes inside the `ClientLayer`.
///
/// A browser that asks for a page is sent to the sign-in page, with
/// [the way back](super::ReturnTo). So are Turbo and htmx. Any other request gets 401, with the
/// [`Refusal`]. A guarded response is always `private`, and `no-store` if it has no `Cache-Control`.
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
#[derive(Clone)]
#[must_use]
pub struct Guard(Arc<AssertUnwindSafe<Demands>>);

#[derive(Clone)]
struct Demands {
    page: SignInPage,
    /// One of the methods of each entry must have been used within its time.
    recent: Vec<(Vec<String>, Duration)>,
    conditions: Vec<Arc<Condition>>,
    device: bool,
    own_answer: Option<Arc<OwnAnswer>>,
}

type Condition = dyn Fn(&Session) -> Result<bool> + Send + Sync;
type OwnAnswer = dyn Fn(&Refusal, &Parts, Response<String>) -> Response<String> + Send + Sync;

/// What a guard makes of a request.
pub(super) enum Decision {
    Pass(Pass),
    Answer(Response<String>),
}

/// Only the handler knows whether a request is passive, so the guard counts it afterwards.
pub(super) struct Pass(Session);

impl Guard {
    /// A guard whose sign-in page is at `page`, such as `/login`. That is the address as browsers see
    /// it. If it has a fragment, the way back goes into the query before that.
    pub fn new(page: &str) -> Result<Self> {
        Ok(Self(Arc::new(AssertUnwindSafe(Demands {
            page: SignInPage::new(page)?,
            recent: Vec::new(),
            conditions: Vec::new(),
            device: false,
            own_answer: None,
        }))))
    }

    fn with(self, change: impl FnOnce(&mut Demands)) -> Self {
        let mut demands = Demands::clone(&self.0);
        change(&mut demands);
        Self(Arc::new(AssertUnwindSafe(demands)))
    }

    /// Also demands that the user has authenticated by `method` within this time. Those who have not
    /// go to the sign-in page too, so that must ask users who are signed in.
    ///
    /// [`SignIn::method`](crate::state::SignIn::method) and [`Session::reauthenticate`] record one.
    pub fn recent(self, method: &str, within: Duration) -> Self {
        self.recent_any(&[method], within)
    }

    /// [`recent`](Self::recent), for which any one of `methods` will do.
    pub fn recent_any(self, methods: &[&str], within: Duration) -> Self {
        let methods = methods.iter().map(|&method| method.into()).collect();
        self.with(|demands| demands.recent.push((methods, within)))
    }

    /// Also demands that `condition` holds for the signed-in user. Others get 403, and an error is
    /// answered as a handler's would be.
    ///
    /// ```
    /// # struct User { is_admin: bool }
    /// // The layer's `Sessions` have `load_account`.
    /// let admins = sealstore::Guard::new("/login")?
    ///     .require(|session| Ok(session.account::<User>()?.is_admin));
    /// # Ok::<(), sealstore::Error>(())
    /// ```
    pub fn require(
        self,
        condition: impl Fn(&Session) -> Result<bool> + Send + Sync + 'static,
    ) -> Self {
        self.with(|demands| demands.conditions.push(Arc::new(condition)))
    }

    /// Lets the application answer a refused request. `answer` gets the cause, the request and the
    /// usual response, and returns that or another.
    ///
    /// ```
    /// use sealstore::{Guard, Refusal};
    ///
    /// let guard = Guard::new("/login")?.on_refusal(|refusal, _request, usual| match refusal {
    ///     Refusal::Forbidden => usual.map(|_| "Ask an administrator for access.".into()),
    ///     _ => usual,
    /// });
    /// # Ok::<(), sealstore::Error>(())
    /// ```
    pub fn on_refusal(
        self,
        answer: impl Fn(&Refusal, &Parts, Response<String>) -> Response<String> + Send + Sync + 'static,
    ) -> Self {
        self.with(|demands| demands.own_answer = Some(Arc::new(answer)))
    }

    /// Also demands a session that is [bound to its device](Session::is_device_bound). Other users
    /// get 403, and so does everyone whose browser lacks support.
    ///
    /// A browser registers just after its sign-in. So for the first 5 seconds, a request is held
    /// briefly and then sent back to its own address with a 307.
    #[cfg(feature = "device-binding")]
    pub fn device_bound(self) -> Self {
        self.with(|demands| demands.device = true)
    }

    /// `uri` is the address as the browser asked for it.
    pub(super) async fn decide(
        &self,
        browser: &Browser,
        request: &Parts,
        uri: &Uri,
    ) -> Result<Decision> {
        let session = browser.session_of(request, Renewal::Skip)?.await?;
        session.make_personal();
        let refusal = self.refusal(&session)?;
        if refusal.is_none() && (!self.0.device || session.is_device_bound()) {
            return Ok(Decision::Pass(Pass(session)));
        }
        let mut answer = Box::pin(self.refuse(refusal, &session, browser, request, uri)).await?;
        make_personal(answer.headers_mut());
        Ok(Decision::Answer(answer))
    }

    /// `None` if the session meets every demand but that for a device. The reason for a visitor
    /// may cost a round trip, so it is left for later.
    fn refusal(&self, session: &Session) -> Result<Option<Refusal>> {
        if !session.is_signed_in() {
            return Ok(Some(Refusal::SignedOut { reason: Reason::None }));
        }
        for condition in &self.0.conditions {
            if !condition(session)? {
                return Ok(Some(Refusal::Forbidden));
            }
        }
        let is_met = |(methods, within): &&(Vec<String>, Duration)| {
            let mut used = methods.iter().filter_map(|method| session.authentication(method));
            used.any(|it| session.now() < it.at + *within)
        };
        let missing = self.0.recent.iter().find(|demand| !is_met(demand));
        Ok(missing.map(|(methods, _)| Refusal::AuthenticateAgain { methods: methods.clone() }))
    }

    /// With no `refusal`, the session is not bound to its device.
    async fn refuse(
        &self,
        refusal: Option<Refusal>,
        session: &Session,
        browser: &Browser,
        request: &Parts,
        uri: &Uri,
    ) -> Result<Response<String>> {
        let is_unbound = refusal.is_none();
        if is_unbound && may_still_register(session) {
            return ask_again(uri).await;
        }
        let refusal = Refusal::of_visitor(session).await?.or(refusal).unwrap_or(Refusal::Forbidden);
        browser.explain_missing_session();
        let mut usual = self.0.page.answer(&refusal, request, uri, &browser.ways())?;
        if is_unbound && !accepts(&request.headers, "application/json") {
            *usual.body_mut() =
                "this needs a browser that can bind a session to its device\n".into();
        }
        Ok(match &self.0.own_answer {
            Some(answer) => answer(&refusal, request, usual),
            None => usual,
        })
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard")
            .field("page", &self.0.page)
            .field("recent", &self.0.recent)
            .finish_non_exhaustive()
    }
}

impl Pass {
    pub(super) async fn finish(self) {
        if let Err(error) = self.0.renew_if_due().await {
            tracing::warn!(%error, "could not renew a session");
        }
    }
}

fn may_still_register(session: &Session) -> bool {
    session.info().is_some_and(|it| session.now() < it.created() + TIME_TO_REGISTER)
}

/// Sends the request back to its own address, after a pause.
async fn ask_again(uri: &Uri) -> Result<Response<String>> {
    // Browsers follow 20 redirects.
    tokio::time::sleep(TIME_TO_REGISTER / 10).await;
    let same = format!("?{}", uri.query().unwrap_or_default()).try_into();
    let same = same.map_err(|_| Error::mistake("a redirect's address is not a header"))?;
    let mut response = plain(StatusCode::TEMPORARY_REDIRECT, String::new());
    response.headers_mut().insert(LOCATION, same);
    Ok(response)
}
