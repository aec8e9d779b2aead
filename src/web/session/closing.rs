//! What a session leaves until the response, since it can wait or may be out of date by then.

use std::sync::Arc;

use http::HeaderValue;

use super::forms::encode_activity;
use crate::Timestamp;
use crate::state::session::{Fields, Found, Rules};
use crate::web::budget::Reason;
use crate::web::transport::{Address, Body, Change, Cookie, Jar};

#[derive(Default)]
pub(super) struct Closing {
    /// The request's session, if any of the following is for it, and when that was found.
    pub(super) session: Option<(Arc<Rules>, Arc<Fields>, Timestamp)>,
    /// Its activity, if that is due.
    pub(super) renewal: Option<Cookie>,
    /// The cookies that would replace those of the earlier format.
    pub(super) conversion: Vec<Change>,
    /// What is staged for it.
    pub(super) written: Vec<Address>,
    /// Removals of other sessions' cookies, the most wanted first.
    pub(super) leftovers: Vec<Change>,
    /// Whether the response signs in or out, and so replaces any session however late it lands.
    pub(super) signs: bool,
    /// The cookies that its sign-in has staged.
    pub(super) sign_in: Vec<Address>,
    /// A cookie of the earlier format that holds no session and may be removed. An identity takes
    /// its name, so the removal must not land late.
    pub(super) vacated: Option<Address>,
    pub(super) has_spare: bool,
    /// The cookie that names the revision which the request has written.
    pub(super) revision: Option<Vec<u8>>,
    /// The removal of the earlier session's short cookie.
    pub(super) unbinding: Option<Vec<u8>>,
    /// The offer to register a device.
    pub(super) offer: Option<HeaderValue>,
}

impl Closing {
    pub(super) fn is_empty(&self) -> bool {
        self.session.is_none()
            && self.leftovers.is_empty()
            && self.vacated.is_none()
            && !self.has_spare
            && self.revision.is_none()
            && self.unbinding.is_none()
            && self.offer.is_none()
    }

    pub(super) fn is_for(&self, session: &Fields) -> bool {
        self.session.as_ref().is_some_and(|(_, own, _)| own.id == session.id)
    }

    /// Notes a cookie that must not be sent if its session has ended by then.
    pub(super) fn note_written(&mut self, rules: &Arc<Rules>, session: &Found, cookie: &Address) {
        if !self.is_for(&session.fields) {
            self.session = Some((rules.clone(), session.fields.clone(), session.activity.seen));
            (self.renewal, self.conversion, self.written) = Default::default();
        }
        if !self.written.iter().any(|known| known.is(cookie)) {
            self.written.push(cookie.clone());
        }
    }

    pub(super) fn finish(self, jar: &Jar, now: Timestamp) {
        for line in self.revision.into_iter().chain(self.unbinding) {
            _ = jar.add_line(line);
        }
        if let Some(offer) = self.offer {
            jar.offer_registration(offer);
        }
        let may_remove = self.signs || jar.is_recent(now);
        if !may_remove {
            jar.withdraw(self.vacated.as_slice());
            jar.withdraw_spare();
        }
        if let Some((rules, session, _)) = &self.session
            && rules.has_ended(session, now)
        {
            // Its cookies would be of no use, and a newer session may have taken their names.
            return jar.withdraw(&self.written);
        }
        if let Some((rules, session, since)) = &self.session {
            if may_remove || now < jar.arrived + rules.idle / 10 {
                jar.offer(self.conversion, Reason::Conversion);
            }
            let activity = rules.activity(session, now);
            if let Some(cookie) = self.renewal.filter(|_| rules.still_counts(session, *since, now))
                && let Ok(body) =
                    encode_activity(activity).and_then(|it| Body::new(&cookie.address.spec, it))
            {
                jar.offer(vec![cookie.set(body, activity.until, now)], Reason::Upkeep);
            }
        }
        if may_remove {
            self.leftovers.into_iter().for_each(|removal| jar.offer(vec![removal], Reason::Upkeep));
        }
    }
}
