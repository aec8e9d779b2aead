//! Adding a request's changes to its response, with the rules for caches that they call for.

use std::sync::atomic::Ordering::Relaxed;

use http::header::{LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use tower_cookies::Cookies;

use super::browser::Browser;
use super::caching::{forbid_shared_caching, is_said_to_be_shared, make_personal, vary_on_cookie};
use super::fitting::{Reader, fit, warn_if_too_large};
use super::return_to::ReturnTo;
use crate::clock::MINUTE;
use crate::cookies::request::SameSite;
use crate::cookies::{Dependence, Outgoing, SESSION_STORE};
use crate::session::{Current, Ending};

impl Browser {
    /// Adds the changes, and the caching rules that they call for, to a response.
    ///
    /// The layer does this itself. Call it once, after [`ClientLayer::open`](super::ClientLayer::open).
    /// An error status takes a sign-in back if a write to the session failed after it.
    pub fn save_response<Body>(&self, response: &mut Response<Body>) {
        self.note_status(response.status());
        self.settle_way_back(response);
        self.write_response(response);
    }

    /// [`save_response`](Self::save_response), for code that has only the headers. It cannot tell
    /// whether the response is an error, so it takes a sign-in back if a later write failed, unless
    /// that field has been written since.
    pub fn save(&self, response: &mut HeaderMap) {
        self.note_ending(Ending::Unknown);
        if let Some(limit) = self.write_headers(response) {
            warn_if_too_large(response, limit);
        }
    }

    /// Adds the changes to a jar, after [`ClientLayer::open_jar`](super::ClientLayer::open_jar).
    /// It treats a sign-in as [`save`](Self::save) does.
    pub fn save_to_jar(&self, jar: &Cookies) {
        self.note_ending(Ending::Unknown);
        let lines = self.finish().set_cookies.into_iter();
        for cookie in lines.flat_map(String::from_utf8).flat_map(tower_cookies::Cookie::parse) {
            jar.add(cookie);
        }
    }

    pub(super) fn note_status(&self, status: StatusCode) {
        if status.is_client_error() || status.is_server_error() {
            self.note_ending(Ending::Error);
        }
        if status == StatusCode::UNAUTHORIZED {
            self.explain_missing_session();
        }
    }

    /// Logs why a refused request has no session, if that is likely to be that another site made it.
    pub(super) fn explain_missing_session(&self) {
        let request = &self.0.jar.request;
        let Ok(store) = self.settings(SESSION_STORE) else { return };
        let is_left_out =
            request.withholds(SameSite::Lax) || request.withholds(store.spec.same_site);
        if !is_left_out || request.has_cookie_of(&store.spec.store) {
            return;
        }
        // Anyone can send such requests, so the log hears of one each minute.
        let now = self.config().sealer.now();
        let postpone = |next| (now.as_millis() >= next).then(|| (now + MINUTE).as_millis());
        if self.config().next_hint.fetch_update(Relaxed, Relaxed, postpone).is_ok() {
            tracing::warn!(
                same_site = ?store.spec.same_site,
                "a cross-site request brought no session cookie, and was refused; browsers withhold \
                 it for `SameSite`, or block it as a third party's. If that was your own front end, \
                 serve both from one site, or use `partitioned()` together with `credentials: \"include\"`"
            );
        }
    }

    fn note_ending(&self, ending: Ending) {
        self.0.for_each_session(|session| session.note_ending(ending));
    }

    /// Applies this layer's settings to a [`ReturnTo`] that has been made without them.
    pub(super) fn settle_way_back<Body>(&self, response: &mut Response<Body>) {
        if response.status().is_redirection()
            && let Some(way) = response.extensions_mut().remove::<ReturnTo>()
            && response.headers().get(LOCATION).is_some_and(|address| address == way.as_str())
        {
            let ways = self.ways();
            ways.settle(way).put_in(response, &ways.home());
        }
    }

    /// Call it once the handler's [status has been noted](Self::note_status).
    pub(super) fn write_response<Body>(&self, response: &mut Response<Body>) {
        let limit = self.write_headers(response.headers_mut());
        if self.0.joined().is_none() && !response.status().is_success() {
            let jar = &self.0.jar;
            let reader = if jar.request.can_take_page() { Reader::Person } else { Reader::Script };
            fit(response, limit.unwrap_or_else(|| jar.budget().headers), reader);
        }
        if let Some(limit) = limit {
            warn_if_too_large(response.headers(), limit);
        }
    }

    /// For a response that is held back, and so does not get the headers of this request's.
    pub(super) fn guard_privacy(&self, response: &mut HeaderMap) {
        if self.0.jar.is_personal() {
            make_personal(response);
        }
    }

    /// If it sets cookies, it returns how many bytes the headers may take in all.
    fn write_headers(&self, response: &mut HeaderMap) -> Option<usize> {
        let Outgoing { dependence, set_cookies, limit, registration } = self.finish();
        if let Some(offer) = registration {
            response.append("secure-session-registration", offer);
        }
        let sets_cookies = !set_cookies.is_empty();
        match dependence {
            Dependence::Personal => make_personal(response),
            Dependence::Found if !is_said_to_be_shared(response) => forbid_shared_caching(response),
            _ if sets_cookies => forbid_shared_caching(response),
            _ => {}
        }
        if dependence != Dependence::None {
            vary_on_cookie(response);
        }
        for line in set_cookies {
            let mut line = HeaderValue::try_from(line).expect("checked names and base64 are ASCII");
            line.set_sensitive(true);
            response.append(SET_COOKIE, line);
        }
        sets_cookies.then_some(limit)
    }

    /// Nothing, if a layer further out writes the response.
    fn finish(&self) -> Outgoing {
        if self.0.joined().is_some() {
            return Outgoing::default();
        }
        self.0.for_each_session(Current::finish);
        self.0.jar.finish(self.0.config.sealer.clock())
    }

    /// Whether a layer further out is yet to add a sign-in or a sign-out to the response.
    pub(super) fn signs_further_out(&self) -> bool {
        let mut signs = false;
        self.0.for_each_session(|it| signs |= it.home.cookies().is_some_and(|home| home.signs()));
        signs && self.0.joined().is_some()
    }

    /// Call it if no response will come. It undoes a sign-in, and makes any later use an error.
    pub(super) fn abandon(&self) {
        if self.0.joined().is_none() {
            self.0.jar.close();
            self.0.for_each_session(Current::abandon);
        }
    }
}
