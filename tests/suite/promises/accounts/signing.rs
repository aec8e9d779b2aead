//! A request that signs in: at once or in two steps, and for the first time or again.

use sealstore::{
    Browser, Error, Reason, Result, Session, SignIn, StorageExt, StorageService, Timestamp,
};
use serde_json::Value;

use super::handler::Request;
use super::ledger::{Fate, Known, Pending};
use super::service::{INHERITS_FOR, PENDING_FOR};
use crate::promises::facts::{Contents, LifeId, contents};
use crate::promises::report::Situation::*;
use crate::support::MINUTE;

/// Of the browser's records, as `docs/format.md` has it.
const CONTEXT: &str = "sealstore.sign-in";

async fn pending_id(browser: &Browser) -> Option<String> {
    let record = browser.store("session").unwrap().read_json::<Value>(CONTEXT, "p").await.unwrap();
    record.map(|record| record.value["id"].as_str().unwrap().into())
}

impl Request<'_> {
    pub async fn observe_pending(&mut self, browser: &Browser, session: &Session) {
        let name = browser.store("session").unwrap().read(CONTEXT, "b").await.unwrap();
        self.known.extend(name.map(|record| Known::ByName(record.value)));
        self.known.extend(self.client.life.map(Known::BySession));
        self.pending = pending_id(browser).await;

        let expected = self.live_pending().map(|pending| pending.user);
        let seen = session.pending_user().await.unwrap();
        self.report.require(seen.as_deref() == expected, "saw the wrong pending sign-in");
        self.report.count_if(seen.is_some(), SawFirstStep);

        let own = self.client.life.map(|life| &self.ledger.lives[life]);
        let has_ended_pending = self.pending.is_some();
        let is_right = match session.why_signed_out().await.unwrap() {
            None => self.life.is_some(),
            Some(_) if self.life.is_some() => false,
            Some(reason) if expected.is_some() => reason == Reason::Pending,
            Some(Reason::None) => own.is_none() && !has_ended_pending,
            Some(Reason::Expired) => {
                let pending = self.pending.as_ref().map(|id| self.ledger.pending[id].ends);
                pending.or(own.map(|life| life.ends())).is_some_and(|ends| self.now >= ends)
            }
            Some(Reason::Idle) => own.is_some_and(|life| self.now >= life.created + life.idle()),
            Some(Reason::AccountChanged) => {
                has_ended_pending || own.is_some_and(|life| life.fate == Fate::Ended)
            }
            Some(reason) => reason == Reason::Ended && (has_ended_pending || own.is_some()),
        };
        self.report.require(is_right, "gave a wrong reason");
    }

    fn live_pending(&self) -> Option<&Pending> {
        let pending = &self.ledger.pending[self.pending.as_ref()?];
        Some(pending).filter(|pending| !pending.is_over && self.now < pending.ends)
    }

    pub fn close_pending(&mut self) {
        if let Some(id) = &self.pending {
            self.ledger.pending.get_mut(id).unwrap().is_over = true;
        }
    }

    pub async fn begin_sign_in(
        &mut self,
        browser: &Browser,
        session: &mut Session,
        user: &'static str,
        remember: bool,
    ) -> Result<()> {
        session.begin_sign_in(SignIn::new(user).remember(remember)).await.unwrap();
        if self.life.is_some_and(|life| self.ledger.lives[life].user != user) {
            self.note_sign_out();
        }
        self.close_pending();
        let pending = Pending { user, remember, ends: self.now + PENDING_FOR, is_over: false };
        self.ledger.pending.insert(pending_id(browser).await.unwrap(), pending);
        self.report.require(session.is_signed_in() == self.life.is_some(), "one step signed in");
        Ok(())
    }

    pub async fn finish_sign_in(&mut self, session: &mut Session) -> Result<()> {
        let outcome = session.finish_sign_in("code").await;
        let Some(&Pending { user, remember, .. }) = self.live_pending() else {
            let is_refused = matches!(outcome, Err(Error::NotSignedIn | Error::TooLarge { .. }));
            self.report.require(is_refused, "a sign-in that was over was finished");
            self.report.count_if(self.pending.is_some(), RefusedSecondStep);
            return outcome;
        };
        self.report.count_if(outcome.is_ok(), FinishedSecondStep);
        // A full session may have no room for the method.
        if !matches!(outcome, Err(Error::TooLarge { .. })) {
            self.note_sign_in(session, user, remember, &outcome);
        }
        outcome
    }

    pub async fn sign_in(
        &mut self,
        session: &mut Session,
        user: &'static str,
        remember: bool,
    ) -> Result<()> {
        let outcome = session.sign_in_with(SignIn::new(user).remember(remember)).await;
        self.note_sign_in(session, user, remember, &outcome);
        outcome
    }

    fn note_sign_in(
        &mut self,
        session: &Session,
        user: &'static str,
        remember: bool,
        outcome: &Result<()>,
    ) {
        let is_expected = matches!(outcome, Ok(()) | Err(Error::TooManySessions));
        self.report.require(is_expected, "a sign-in failed");
        let tries = self.ledger.tries(user, &self.known);
        self.report.count_if(!tries.is_empty(), Repeated);
        let passes_on = match self.life {
            Some(valid) => Some((valid, self.now + INHERITS_FOR)),
            None if outcome.is_ok() => self.check_repeat(user, &tries, contents(session)),
            None => None,
        };

        self.ledger.end_tries(&tries, self.now);
        let replaced = self.ledger.with_successors(self.client.life, self.now);
        self.apply_limit(user, &replaced, outcome);
        if outcome.is_ok() {
            self.end(&replaced);
            self.close_pending();
            let new = self.begin(session, user, remember);
            self.note_try(new, passes_on);
        }
    }

    pub fn note_try(&mut self, life: LifeId, passes_on: Option<(LifeId, Timestamp)>) {
        self.ledger.lives[life].tried_as = self.known.first().cloned();
        self.ledger.lives[life].passes_on = passes_on;
    }

    /// Judges the data that a sign-in with no valid session has `kept`.
    fn check_repeat(
        &mut self,
        user: &str,
        tries: &[LifeId],
        kept: Contents,
    ) -> Option<(LifeId, Timestamp)> {
        let lives = &self.ledger.lives;
        // A try that was taken back has no id, and passes the data on all the same.
        let open = tries.iter().rev().map(|&it| &lives[it]).find(|last| {
            let is_open = |(from, until)| Some(from) == self.client.life && self.now < until;
            last.passes_on.is_some_and(is_open) && (last.fate != Fate::Ended || last.id.is_empty())
        });
        let Some((last, (from, until))) = open.and_then(|last| Some((last, last.passes_on?)))
        else {
            self.report
                .require(kept == Contents::default(), "data came back from an ended session");
            return None;
        };

        let earlier = &lives[from];
        let is_own = earlier.user == user;
        let is_empty = kept == Contents::default();
        self.report
            .require(is_empty || is_own && earlier.contents.contains(&kept), "took other data");
        let held = match self.service.keeping.is_on_server() {
            true => *earlier.contents.last().unwrap(),
            false => self.client.contents,
        };
        let is_sure = is_own
            && last.fate == Fate::Alive
            && self.client.is_in_order
            && self.now < earlier.ends().min(self.client.active + MINUTE * 10)
            && lives[earlier.origin].bound.is_none();
        self.report.require(!is_sure || kept == held, "a repeat lost the session's data");
        self.report.count_if(!is_empty, InheritedAgain);
        Some((from, until)).filter(|_| is_sure || !is_empty)
    }
}
