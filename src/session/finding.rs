//! Finding the browser's valid session, by answering what [`judge`] asks.

use std::sync::Arc;

use super::backing::Refresh;
use super::current::ProofState;
use super::device_list::{DeviceList, Listing};
use super::events::{EventKind, SessionEvent};
use super::judge::{Fact, Facts, Proof, Question, Request, Standing, Verdict, judge};
use super::model::{Candidate, Place, Snapshot, Stored};
use super::notes::Notes;
use super::proof::Registration;
use super::reason::Reason;
use super::settings::Settings;
use super::turn::{Found, Turn};
use crate::{Result, Timestamp};

/// What a request has of one candidate.
pub(super) enum Look {
    Valid(Found),
    /// A session that someone was signed in to.
    Refused(Box<Refusal>),
    Nothing,
}

pub(super) struct Refusal {
    pub(super) reason: Reason,
    id: Arc<str>,
    user: Option<Box<str>>,
    /// `None` if its data or its record is gone.
    pub(super) session: Option<Snapshot>,
}

impl Turn<'_> {
    /// The browser's valid session. One that has ended is left alone, since removing it from a slow
    /// request could remove a newer one.
    pub(super) async fn find(&mut self, refresh: Refresh, now: Timestamp) -> Result<Option<Found>> {
        for candidate in [Candidate::Main, Candidate::Anonymous] {
            match self.look(candidate, refresh, now).await? {
                Look::Valid(found) => return Ok(Some(found)),
                Look::Refused(refusal) => self.report(&refusal),
                Look::Nothing => {}
            }
        }
        Ok(None)
    }

    pub(super) async fn find_afresh(&mut self) -> Result<Option<Snapshot>> {
        Ok(self.find(Refresh::FromStore, self.now()).await?.map(|found| found.session))
    }

    /// Loads one session, and judges it.
    pub(super) async fn look(
        &mut self,
        candidate: Candidate,
        refresh: Refresh,
        now: Timestamp,
    ) -> Result<Look> {
        let Settings { policy, backing, lists, .. } = self.settings;
        let Some(stored) = self.home.read(policy, candidate, backing.place(), now).await? else {
            return Ok(self.remains(candidate, now));
        };
        let request = Request {
            binding: self.viewer.binding.as_deref(),
            has_remembered_cookie: matches!(&stored, Stored::Handle(handle) if handle.is_remembered),
        };
        let known = self.known().filter(|known| known.session.identity.id == *stored.id());
        let earlier = known.map(|known| &known.session);
        let session = match backing.load(self.home, policy, stored, earlier, refresh, now).await? {
            Ok(session) => session,
            Err(claim) if candidate == Candidate::Main && !claim.is_anonymous => {
                return Ok(Look::gone(claim.id, None, claim.ends, now));
            }
            Err(_) => return Ok(Look::Nothing),
        };
        let targets = known.map_or_else(|| lists.targets(&session.identity), |known| known.targets);
        // A session does not go idle in the middle of a request, unless that takes as long.
        let activity = match known.filter(|known| known.since > session.activity.seen) {
            Some(known) => policy.activity(&session.identity, known.since),
            None => session.activity,
        };
        let is_first_look = known.is_none();
        let asks_account = is_first_look || refresh == Refresh::FromStoreAndAccount;
        let is_unlisted = session.place() == Place::Server && !session.is_listed();
        let mut facts = Facts {
            now,
            activity: Some(activity),
            stricter: self.stricter,
            request: Some(request),
            revocation: lists.standing(targets.as_ref()),
            proof: Fact::missing_if(is_first_look && self.settings.binds_devices()),
            account: Fact::missing_if(asks_account && self.settings.account.is_some()),
            device_list: Fact::missing_if(is_first_look && is_unlisted),
        };
        let mut found = Found { candidate, session, targets };
        let mut verdict = judge(policy, &found.session, &facts);
        if let Verdict::Ask(_) = verdict {
            verdict = Box::pin(self.verdict(&mut found, &mut facts)).await?;
        }
        Ok(match verdict {
            Verdict::Valid => Look::Valid(found),
            refusal => self.refuse(refusal, found),
        })
    }

    /// Answers what [`judge`] asks, until it asks no more.
    pub(super) async fn verdict(
        &mut self,
        found: &mut Found,
        facts: &mut Facts<'_>,
    ) -> Result<Verdict> {
        loop {
            match judge(&self.settings.policy, &found.session, facts) {
                Verdict::Ask(question) => self.answer(question, found, facts).await?,
                verdict => return Ok(verdict),
            }
        }
    }

    async fn answer(
        &mut self,
        question: Question,
        found: &mut Found,
        facts: &mut Facts<'_>,
    ) -> Result<()> {
        let session = &mut found.session;
        match question {
            Question::Revocation => {
                facts.revocation = self.settings.lists.ask(found.targets.as_ref()).await?;
            }
            Question::Proof => facts.proof = Fact::Known(self.proof(session, facts.now).await?),
            Question::Account => {
                facts.account = Fact::Known(match (&self.settings.account, session.user()) {
                    (Some(ask), Some(user)) => {
                        ask(user.into()).await?.map(|it| self.current.accounts.keep(user, it))
                    }
                    _ => None,
                });
            }
            Question::DeviceList => facts.device_list = Fact::Known(self.enlist(session).await?),
        }
        Ok(())
    }

    async fn proof(&mut self, session: &Snapshot, now: Timestamp) -> Result<Proof> {
        let notes = Notes::of(session)?;
        let origin = notes.origin_of(session.id());
        if let Some(cookies) = self.home.cookies()
            && cookies.has_proof(origin, now).await?
        {
            self.state.proof = ProofState::Shown(origin.into());
            return Ok(Proof::Shown);
        }
        Ok(match self.settings.registration(session.id(), &notes, now) {
            Registration::InForce => Proof::Lacking,
            Registration::None | Registration::Recent => Proof::NotNeeded,
        })
    }

    /// Lists a session on a server that began before its user's list did, or found it full.
    async fn enlist(&self, session: &mut Snapshot) -> Result<Standing> {
        let listing = self.visit_device_list(session).await?;
        if let (Listing::Listed, Some(server)) = (listing, self.settings.backing.server())
            && let Ok(Some(listed)) = server.write(session.listed(true)).await
        {
            *session = listed;
        }
        Ok(listing.standing())
    }

    pub(super) async fn visit_device_list(&self, session: &Snapshot) -> Result<Listing> {
        match session.user().and_then(|user| DeviceList::of(self.settings, user, None)) {
            Some(list) => list.visit(session).await,
            None => Ok(Listing::Unlisted),
        }
    }

    /// What there is of a candidate that the browser does not hold whole.
    fn remains(&self, candidate: Candidate, now: Timestamp) -> Look {
        let cookies = self.home.cookies().filter(|_| candidate == Candidate::Main);
        match cookies.and_then(|cookies| cookies.remains()) {
            Some(remains) => Look::gone(remains.id, remains.user, remains.ends, now),
            None => Look::Nothing,
        }
    }

    #[cold]
    fn refuse(&mut self, verdict: Verdict, found: Found) -> Look {
        let Found { candidate, session, .. } = found;
        tracing::debug!(?verdict, "a request's session was not accepted");
        // Another request or layer may accept it, so a write must not remove its cookies for room.
        if (verdict == Verdict::AwaitingProof || !self.settings.stricter.is_empty())
            && candidate == Candidate::Main
            && let Some(cookies) = self.home.cookies()
        {
            cookies.spare_main();
        }
        if verdict == Verdict::AwaitingProof {
            self.state.proof = ProofState::Awaited(Box::new(session.clone()));
        }
        if session.user().is_none() {
            return Look::Nothing;
        }
        Look::Refused(Box::new(Refusal {
            reason: Reason::of(verdict),
            id: session.identity.id.clone(),
            user: session.identity.user.clone(),
            session: Some(session),
        }))
    }

    fn report(&self, refusal: &Refusal) {
        let kind = EventKind::Refused(refusal.reason);
        let event = SessionEvent::new(kind, refusal.user.as_deref(), Some(&refusal.id));
        self.settings.events.report(event);
    }
}

impl Look {
    /// A session that was to last until `ends`, and of which too little is left to judge it.
    fn gone(id: Arc<str>, user: Option<Box<str>>, ends: Timestamp, now: Timestamp) -> Self {
        let reason = if now >= ends { Reason::Expired } else { Reason::Ended };
        Self::Refused(Box::new(Refusal { reason, id, user, session: None }))
    }
}
