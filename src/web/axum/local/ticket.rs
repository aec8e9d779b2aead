//! The cookie without which a waiting response is not released.
//!
//! A browser keeps the POST that fetched that response, and sends it again on "back" or "reload",
//! perhaps for its next user. The cookie is gone by then.

use std::time::Duration;

use http::HeaderMap;
use http::header::SET_COOKIE;

use super::foreign::cookies;
use super::token::LIFETIME;
use crate::backend::client::Local;
use crate::cookies::SESSION_STORE;
use crate::cookies::request::pairs;
use crate::encoding::digest_key;
use crate::web::browser::Browser;

const SUFFIX: &str = ".h";
/// How many a browser holds, if it never comes for the responses.
const MAX_TICKETS: usize = 3;

pub(super) struct Ticket<'a> {
    pub(super) browser: &'a Browser,
    pub(super) store: &'a Local,
    /// It is known only to the sealed token.
    pub(super) secret: &'a str,
}

impl Ticket<'_> {
    /// Call it once all the other cookies are in `response`.
    pub(super) fn issue(&self, request: &HeaderMap, response: &mut HeaderMap) {
        let lines = response.get_all(SET_COOKIE).iter();
        let set = lines.filter_map(|line| pairs(line.as_bytes()).next());
        let value = match self.browser.signs_further_out() {
            true => self.for_anyone(),
            false => self.value(cookies(request).chain(set)),
        };
        let (store, start) = (&self.store.spec().name, [&self.store.spec().name, SUFFIX].concat());
        let held = cookies(request).filter_map(|(name, _)| str::from_utf8(name).ok());
        let is_plain = |name: &&str| name.len() == start.len() + 4 && name.is_ascii();
        let held: Vec<_> = held.filter(|name| name.starts_with(&start)).filter(is_plain).collect();
        for oldest in held.iter().take((held.len() + 1).saturating_sub(MAX_TICKETS)).take(2) {
            self.set(response, &oldest[store.len()..], "", Duration::ZERO);
        }
        self.set(response, &self.suffix(), &value, LIFETIME);
    }

    /// `None` if it has been spent, and `false` if the user has changed since it was issued.
    pub(super) fn is_valid(&self, request: &HeaderMap) -> Option<bool> {
        let name = [&*self.store.spec().name, &self.suffix()].concat();
        let values = [self.value(cookies(request)), self.for_anyone()];
        let copies = cookies(request).filter(|cookie| cookie.0 == name.as_bytes());
        copies.map(|cookie| values.iter().any(|value| cookie.1 == value.as_bytes())).max()
    }

    /// The value while the identity that the browser will hold is not yet known.
    fn for_anyone(&self) -> String {
        digest_key([self.secret])[4..20].into()
    }

    pub(super) fn spend(&self, response: &mut HeaderMap) {
        self.set(response, &self.suffix(), "", Duration::ZERO);
    }

    fn suffix(&self) -> String {
        [SUFFIX, &digest_key([self.secret])[..4]].concat()
    }

    /// It also depends on the cookie that only a sign-in or a sign-out changes.
    fn value<'c>(&self, cookies: impl Iterator<Item = (&'c [u8], &'c [u8])>) -> String {
        let session = self.browser.settings(SESSION_STORE).ok();
        let name =
            session.filter(|store| store.session.is_some()).map(|it| it.spec.name.as_bytes());
        let identity = cookies.filter(|cookie| Some(cookie.0) == name).last().unwrap_or_default();
        digest_key([self.secret.as_bytes(), identity.1])[..16].into()
    }

    fn set(&self, response: &mut HeaderMap, suffix: &str, value: &str, lifetime: Duration) {
        if let Ok(line) = self.store.line(suffix, value, lifetime).try_into() {
            response.append(SET_COOKIE, line);
        }
    }
}
