//! One request: what it may see, what its handler does, and what that does to the ledger.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{Response, StatusCode};
use sealstore::{Browser, Error, Result, Session, Timestamp, WhenFull};

use super::client::{Client, Reply};
use super::ledger::{Fate, Known, Ledger, Life};
use super::service::{INHERITS_FOR, Keeping, LIMIT, PROOF_LIFETIME, Service};
use crate::promises::facts::{BULK, Contents, FIELDS, LifeId, NOTE, PENDING, contents, value};
use crate::promises::report::Report;
use crate::promises::report::Situation::*;
use crate::support::jar::respond;

/// For how much longer than its lifetime a server accepts a proof.
const GRACE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
pub enum Op {
    Read,
    /// With the length of the value.
    Write(usize),
    PassSecondFactor,
    SignIn {
        user: &'static str,
        remember: bool,
        pending: PendingWrite,
    },
    ShowForm,
    Begin {
        user: &'static str,
        remember: bool,
    },
    Finish,
    /// With the name of a method.
    Reauthenticate(u64),
    SignOutOthers,
    ChangePassword,
    SignOut,
}

/// What becomes of the write that says that a second factor is pending.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PendingWrite {
    IsTried,
    Fails,
    /// And the response is saved without its status.
    FailsUnseen,
}

pub struct Request<'a> {
    pub service: &'a Service,
    pub ledger: &'a mut Ledger,
    pub report: &'a mut Report,
    pub client: &'a Client,
    pub step: u64,
    pub now: Timestamp,
    /// The session as the request has it now.
    pub life: Option<LifeId>,
    pub signs: Option<Option<LifeId>>,
    pub known: Vec<Known>,
    /// The id of the pending sign-in that the browser has sent.
    pub pending: Option<String>,
}

impl Request<'_> {
    pub async fn run(mut self, node: usize, op: Op) -> Reply {
        let browser = self.client.jar.open(&self.service.nodes[node].0);
        let mut session = browser.session(None).await.unwrap();
        self.observe(&session);
        self.observe_pending(&browser, &session).await;
        let before = contents(&session);
        let outcome = self.act(&browser, &mut session, op).await;
        self.report.log(format!("      sees {:?}, gives {outcome:?}", self.life));

        let after = contents(&session);
        let has_written = self.signs.is_some() || after != before;
        if let Some(life) = self.life.filter(|_| has_written) {
            self.ledger.lives[life].contents.push(after);
        }
        let mut response = Response::new(());
        match (outcome, op) {
            (_, Op::SignIn { pending: PendingWrite::FailsUnseen, .. }) => {
                *response.headers_mut() = respond(&browser);
            }
            (Ok(()), _) => browser.save_response(&mut response),
            (Err(error), _) => {
                let is_expected = matches!(error, Error::TooLarge { .. })
                    || matches!(op, Op::SignIn { .. } | Op::Finish);
                assert!(is_expected, "{op:?} failed: {error}");
                *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
                browser.save_response(&mut response);
            }
        }
        Reply {
            headers: response.into_parts().0.headers,
            signs: self.signs,
            life: self.life,
            wrote: has_written.then_some(after),
            made: self.now,
            sent_after: self.client.changes,
        }
    }

    fn observe(&mut self, session: &Session) {
        let Self { client, now, .. } = *self;
        let seen = session.user().and(session.id()).map(|id| self.ledger.find(id));
        self.report.require(seen != Some(None), "a sign-in that was taken back held");
        self.life = seen.flatten();
        self.report
            .require(self.life.is_none_or(|it| client.life == Some(it)), "saw another session");
        let Some(own) = client.life else { return };

        let life = &self.ledger.lives[own];
        let bound = self.ledger.lives[life.origin].bound;
        let lacks_proof =
            bound.is_some_and(|at| now >= at.max(client.proven) + PROOF_LIFETIME + GRACE);
        if self.life.is_none() {
            let is_on_server = self.service.keeping.is_on_server();
            let active = if is_on_server { life.used } else { client.active };
            // A copy may lack the proof that its owner got later.
            let may_lack_proof = bound.is_some() && client.device.is_none();
            self.report.blame(match life.fate {
                Fate::InDoubt | Fate::Ended => Ok(Revoked),
                _ if !life.must_be_alive(active, now) => Ok(IdleTimeout),
                _ if may_lack_proof => Ok(Unproven),
                _ if !client.is_in_order => Ok(DelayedResponse),
                _ => Err("a live session was not seen"),
            });
            return;
        }

        let report = &mut *self.report;
        report.require(life.may_be_alive(now), "saw a session that has ended");
        report.require(!lacks_proof, "saw a bound session with no proof");
        report.require(session.user() == Some(life.user), "a session changed user");
        let is_remembered = session.info().unwrap().is_remembered();
        report.require(is_remembered == life.is_remembered, "a session changed its lifetime");
        let found = contents(session);
        let is_right = match self.service.keeping.is_on_server() {
            // A browser that has not heard of a write may be shown the cache's older copy.
            true if self.service.keeping == Keeping::Cache => life.contents.contains(&found),
            true => life.contents.last() == Some(&found),
            false if client.is_in_order => client.contents == found,
            false => life.contents.contains(&found),
        };
        report.require(is_right, "saw data that this session was not given");
        report.count(SawUser);
        report.count_if(found[PENDING].is_some(), SawPending);
        report.count_if(is_remembered, SawRemembered);
        report.count_if(session.is_device_bound(), SawBound);
        self.ledger.lives[own].used = now;
    }

    async fn act(&mut self, browser: &Browser, session: &mut Session, op: Op) -> Result<()> {
        match (op, self.life) {
            (Op::SignIn { user, remember, pending }, _) => {
                self.sign_in(session, user, remember).await?;
                self.demand_second_factor(session, pending).await
            }
            (Op::ShowForm, _) => session.expect_sign_in().await,
            (Op::Begin { user, remember }, _) => {
                self.begin_sign_in(browser, session, user, remember).await
            }
            (Op::Finish, _) => self.finish_sign_in(session).await,
            (Op::SignOut, _) => self.sign_out(session).await,
            (Op::Write(length), Some(_)) => {
                session.insert(FIELDS[BULK], &value(self.step, length)).await
            }
            (Op::PassSecondFactor, Some(_)) => session.remove(FIELDS[PENDING]).await,
            (Op::Reauthenticate(method), Some(old)) => {
                self.reauthenticate(session, old, method).await
            }
            (Op::SignOutOthers | Op::ChangePassword, Some(old)) => {
                self.end_others(session, old, op).await
            }
            (Op::Read, _) | (_, None) => Ok(()),
        }
    }

    async fn demand_second_factor(
        &mut self,
        session: &mut Session,
        pending: PendingWrite,
    ) -> Result<()> {
        let outcome = match pending {
            PendingWrite::IsTried => session.insert(FIELDS[PENDING], &value(self.step, 4)).await,
            // JSON has no such keys.
            _ => session.insert(FIELDS[PENDING], &BTreeMap::from([([0], 0)])).await,
        };
        if outcome.is_err() {
            // As a middleware would, on the way out.
            _ = session.remove(FIELDS[BULK]).await;
            _ = session.insert(FIELDS[NOTE], &value(self.step, 10)).await;
            // No browser may see it, and it takes no place.
            let life = &mut self.ledger.lives[self.life.take().unwrap()];
            life.id.clear();
            life.fate = Fate::Ended;
            self.signs = None;
            self.report.count(TakenBack);
        }
        outcome
    }

    async fn reauthenticate(
        &mut self,
        session: &mut Session,
        old: LifeId,
        method: u64,
    ) -> Result<()> {
        let Life { user, is_remembered, .. } = self.ledger.lives[old];
        let before = self.stored_contents(old, session);
        let outcome = session.reauthenticate(&format!("method {method}")).await;
        self.apply_limit(user, &[old], &outcome);
        outcome?;
        self.end(&[old]);
        let new = self.go_on(session, old, is_remembered, before);
        self.note_try(new, Some((old, self.now + INHERITS_FOR)));
        self.report.count(Reauthenticated);
        Ok(())
    }

    async fn end_others(&mut self, session: &mut Session, old: LifeId, op: Op) -> Result<()> {
        let Life { user, is_remembered, created, origin, .. } = self.ledger.lives[old];
        let before = self.stored_contents(old, session);
        if let Op::ChangePassword = op {
            self.service.passwords.change(user);
            self.ledger.end_all_of(user);
            session.credential_changed(&self.service.passwords.of(user)).await?;
            self.report.count(ChangedCredential);
        } else {
            session.sign_out_others().await?;
            self.ledger.end_all_of(user);
            self.report.count(EndedOthers);
        }
        let new = self.go_on(session, old, is_remembered, before);
        self.ledger.lives[new].created = created;
        self.ledger.lives[new].origin = origin;
        Ok(())
    }

    async fn sign_out(&mut self, session: &mut Session) -> Result<()> {
        session.sign_out().await?;
        self.note_sign_out();
        Ok(())
    }

    pub fn note_sign_out(&mut self) {
        self.close_pending();
        let ended = self.ledger.with_successors(self.client.life, self.now);
        let spared = ended.last().and_then(|&last| self.ledger.lives[last].moved);
        self.report.count_if(ended.len() > 1, EndedSuccessor);
        self.report.count_if(spared.is_some(), SparedSuccessor);
        self.end(&ended);
        self.life = None;
        self.signs = Some(None);
    }

    fn stored_contents(&self, life: LifeId, session: &Session) -> Contents {
        let on_server =
            self.ledger.lives[life].contents.last().filter(|_| self.service.keeping.is_on_server());
        on_server.copied().unwrap_or_else(|| contents(session))
    }

    /// Records that `old` has taken a new id.
    fn go_on(
        &mut self,
        session: &Session,
        old: LifeId,
        is_remembered: bool,
        before: Contents,
    ) -> LifeId {
        self.report.require(contents(session) == before, "a session went on without its data");
        self.close_pending();
        let new = self.begin(session, self.ledger.lives[old].user, is_remembered);
        self.ledger.lives[old].moved = Some((new, self.now));
        new
    }

    pub fn begin(&mut self, session: &Session, user: &'static str, is_remembered: bool) -> LifeId {
        let new = self.ledger.lives.len();
        self.ledger.lives.push(Life {
            id: session.id().unwrap().into(),
            user,
            is_remembered,
            created: self.now,
            used: self.now,
            fate: Fate::Alive,
            origin: new,
            bound: None,
            moved: None,
            contents: Vec::new(),
            tried_as: None,
            passes_on: None,
        });
        self.life = Some(new);
        self.signs = Some(self.life);
        new
    }

    pub fn end(&mut self, lives: &[LifeId]) {
        for &life in lives {
            self.ledger.lives[life].fate = Fate::Ended;
        }
    }

    /// Judges a new session's admission, and ends those that had to make room for it.
    pub fn apply_limit(&mut self, user: &str, replaced: &[LifeId], outcome: &Result<()>) {
        let places = self.ledger.places(user, replaced, self.now);
        let surely_taken = places.iter().filter(|(_, is_sure)| *is_sure).count();
        match (self.service.when_full, outcome) {
            (when_full, Err(Error::TooManySessions)) => {
                let may_be_full =
                    when_full == Some(WhenFull::RefuseNewest) && places.len() >= LIMIT;
                self.report.require(may_be_full, "a sign-in was refused below the limit");
                self.report.count(RefusedNewest);
            }
            (Some(WhenFull::RefuseNewest), Ok(())) => {
                self.report.require(surely_taken < LIMIT, "a user passed the limit");
            }
            (Some(_), Ok(())) => self.report.count_if(self.ledger.end_oldest(&places), EndedOldest),
            (None, Ok(())) | (_, Err(_)) => {}
        }
    }
}
