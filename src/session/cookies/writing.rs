//! Recording a look at a session, or a write to it, as the request's outcome.

use std::sync::Arc;

use super::format::{Mark, encode_data};
use super::home::{CookieHome, State};
use super::names::Names;
use super::outcome::{Outcome, Outcomes, Placement, Upkeep, Visit};
use super::plan::Stage;
use super::tags::Tag;
use crate::cookies::{Body, Overflow, Reason};
use crate::session::model::{Candidate, Contents, Snapshot};
use crate::session::policy::Policy;
use crate::{Error, Result, Timestamp};

pub(in crate::session) enum Due {
    Renewal,
    Conversion,
}

impl CookieHome {
    /// Notes a valid session, and says what upkeep its cookies need.
    pub(in crate::session) fn note_seen(
        &self,
        policy: &Policy,
        candidate: Candidate,
        session: &Snapshot,
        now: Timestamp,
    ) -> Option<Due> {
        let mut state = self.state.lock();
        if let outcome @ Outcome::Untouched = state.outcomes.get_mut(candidate) {
            *outcome = Outcome::Seen(visit(policy, session, Upkeep::Nothing, now));
            self.restate(&state, now);
        }
        state.due(policy, candidate, session, now)
    }

    /// Whether the session's cookies need a renewal or a conversion that the response lacks so far.
    pub(in crate::session) fn is_due(
        &self,
        policy: &Policy,
        candidate: Candidate,
        session: &Snapshot,
        now: Timestamp,
    ) -> bool {
        self.state.lock().due(policy, candidate, session, now).is_some()
    }

    /// [`note_seen`](Self::note_seen), with the upkeep that is due. It says whether there was any.
    pub(in crate::session) async fn renew(
        &self,
        policy: &Policy,
        candidate: Candidate,
        session: &Snapshot,
        now: Timestamp,
    ) -> Result<bool> {
        let upkeep = match self.note_seen(policy, candidate, session, now) {
            None => return Ok(false),
            Some(Due::Renewal) => Upkeep::Renew,
            Some(Due::Conversion) => {
                Upkeep::Convert(Box::new(Box::pin(self.convert(policy, session, now)).await?))
            }
        };
        let seen = Outcome::Seen(visit(policy, session, upkeep, now));
        *self.state.lock().outcomes.get_mut(candidate) = seen;
        Ok(true)
    }

    /// Finds a placement for a legacy session, as if the request wrote it.
    async fn convert(
        &self,
        policy: &Policy,
        session: &Snapshot,
        now: Timestamp,
    ) -> Result<Placement> {
        let session =
            Snapshot { activity: policy.activity(&session.identity, now), ..session.clone() };
        let (mark, overflow) = self.place_of(Candidate::Main, &session, now)?;
        let try_out = |placement: Placement| {
            let visit = visit(policy, &session, Upkeep::Nothing, now);
            let outcomes = Outcomes::only(Outcome::Wrote(visit, Some(placement.clone())));
            let demand = self.plan(&self.state.lock(), &outcomes, Stage::Handler, now)?.demand;
            self.jar.reserve(&self.names.identity, demand, Reason::Conversion).map(|_| placement)
        };
        self.place(&session, mark, overflow.as_deref(), now, try_out).await
    }

    /// Gives the browser a new anonymous session.
    pub(in crate::session) async fn start(&self, policy: &Policy, new: &Snapshot) -> Result<()> {
        if self.is_withheld() {
            return Err(Error::withheld());
        }
        let mark = self.state.lock().new_mark(&self.names, new, new.identity.created)?;
        let overflow = self.new_overflow(new);
        let now = new.identity.created;
        self.write_at(policy, Candidate::Anonymous, new, mark, overflow.as_deref(), now).await?;
        self.state.lock().overflows[Candidate::Anonymous as usize] = overflow;
        Ok(())
    }

    pub(in crate::session) async fn write(
        &self,
        policy: &Policy,
        candidate: Candidate,
        new: &Snapshot,
        now: Timestamp,
    ) -> Result<()> {
        let (mark, overflow) = self.place_of(candidate, new, now)?;
        self.write_at(policy, candidate, new, mark, overflow.as_deref(), now).await?;
        if let Some(overflow) = overflow {
            Box::pin(overflow.settle()).await;
        }
        Ok(())
    }

    async fn write_at(
        &self,
        policy: &Policy,
        candidate: Candidate,
        new: &Snapshot,
        mark: Mark,
        overflow: Option<&Overflow>,
        now: Timestamp,
    ) -> Result<()> {
        let record = |placement: Placement| {
            self.check_room(new, &placement, now)?;
            let mut state = self.state.lock();
            let write = visit(policy, new, Upkeep::Nothing, now);
            let outcome = state.outcomes.get(candidate).then(write, Some(placement));
            let earlier = std::mem::replace(state.outcomes.get_mut(candidate), outcome);
            self.demand(&state, now).inspect_err(|_| *state.outcomes.get_mut(candidate) = earlier)
        };
        self.place(new, mark, overflow, now, record).await
    }

    /// Notes what has been written on a server, whose revision the browser may be told.
    pub(in crate::session) fn note_write(
        &self,
        policy: &Policy,
        candidate: Candidate,
        new: &Snapshot,
        now: Timestamp,
    ) {
        let outcome = &mut *self.state.lock();
        let outcome = outcome.outcomes.get_mut(candidate);
        *outcome = outcome.then(visit(policy, new, Upkeep::Nothing, now), None);
    }

    /// Whether the application's own data would be refused in a response that carried nothing else.
    pub(in crate::session) fn has_outgrown(&self, session: &Snapshot) -> bool {
        // A sign-in may add these to a session that is full, which does not make it too large.
        let contents =
            Contents { authentications: Vec::new(), ..Contents::clone(&session.contents) };
        let session = session.with(contents);
        let now = session.activity.seen;
        let mark = Mark::after(None, Tag::default(), self.names.domain(), now);
        let check = || {
            let data = self.body(&session, &mark)?;
            self.check_room(&session, &Placement { mark: mark.clone(), data }, now)
        };
        self.names.identity.overflow.is_none() && check().is_err()
    }

    /// Refuses data that would leave no room for the sign-in that carries it on.
    fn check_room(&self, session: &Snapshot, placement: &Placement, now: Timestamp) -> Result<()> {
        let Some(data) = &placement.data else { return Ok(()) };
        let bytes = self.names.with_sign_in(&session.identity, &placement.mark, data, now);
        self.jar.budget().check_alone(bytes)
    }

    /// Gives `accept` a placement with the session's data, or if that is too large with a pointer.
    pub(super) async fn place<T>(
        &self,
        session: &Snapshot,
        mark: Mark,
        overflow: Option<&Overflow>,
        now: Timestamp,
        accept: impl Fn(Placement) -> Result<T>,
    ) -> Result<T> {
        let Some(body) = self.body(session, &mark)? else {
            return accept(Placement { mark, data: None });
        };
        let accept = move |body| accept(Placement { mark: mark.clone(), data: Some(body) });
        Overflow::write(overflow, body, session.identity.ends, now, accept).await
    }

    fn body(&self, session: &Snapshot, mark: &Mark) -> Result<Option<Body>> {
        let spec = self.names.data_spec_of(&session.identity);
        encode_data(mark, session)?.map(|plaintext| Body::new(spec, plaintext)).transpose()
    }

    /// Where a session of the browser's is, or goes if it is still in a legacy cookie.
    fn place_of(
        &self,
        candidate: Candidate,
        session: &Snapshot,
        now: Timestamp,
    ) -> Result<(Mark, Option<Arc<Overflow>>)> {
        let mut state = self.state.lock();
        let placed = state.outcomes.get(candidate).placement().map(|placement| &placement.mark);
        let mark = match placed.or(state.held()?.get(candidate).and_then(|kept| kept.mark.as_ref()))
        {
            Some(mark) => mark.clone(),
            None => state.new_mark(&self.names, session, now)?,
        };
        let overflow = &mut state.overflows[candidate as usize];
        if overflow.is_none() {
            *overflow = self.new_overflow(session);
        }
        Ok((mark, overflow.clone()))
    }

    pub(super) fn new_overflow(&self, session: &Snapshot) -> Option<Arc<Overflow>> {
        let identity = &session.identity;
        Overflow::new(self.names.data_spec_of(identity), Some(&identity.id)).map(Arc::new)
    }
}

impl State {
    fn due(
        &self,
        policy: &Policy,
        candidate: Candidate,
        session: &Snapshot,
        now: Timestamp,
    ) -> Option<Due> {
        let Outcome::Seen(Visit { upkeep: Upkeep::Nothing, .. }) = self.outcomes.get(candidate)
        else {
            return None;
        };
        let kept = self.held().ok()?.get(candidate)?;
        match kept.mark {
            None => Some(Due::Conversion),
            Some(_) => kept.is_due(policy, session, now).then_some(Due::Renewal),
        }
    }

    /// The mark of a new anonymous session, or of a legacy session that is converted.
    fn new_mark(&self, names: &Names, session: &Snapshot, now: Timestamp) -> Result<Mark> {
        let held = self.held()?;
        if let Outcome::SignedOut(signed_out) = &self.outcomes.main {
            let marker = signed_out.marker.as_ref().map(|marker| marker.mark.order);
            let latest = marker.max(signed_out.replaces.survey.latest_order());
            return Ok(Mark::after(latest, Tag::default(), names.domain(), now));
        }
        let (tag, domain) = match (session.user(), held.anonymous_mark()) {
            (Some(_), _) => (held.sizes.next_tag(held.sizes.tags().last()), names.domain()),
            // Under another domain, the earlier one's cookie would stay beside it.
            (None, Some(earlier)) => (Tag::default(), earlier.domain.as_deref()),
            (None, None) => (Tag::default(), names.domain()),
        };
        let signed_in = self.outcomes.main.placement().map(|placement| placement.mark.order);
        Ok(Mark::after(held.latest_order().max(signed_in), tag, domain, now))
    }
}

fn visit(policy: &Policy, session: &Snapshot, upkeep: Upkeep, since: Timestamp) -> Visit {
    let idle_timeout = policy.idle_timeout(&session.identity);
    Visit { session: session.clone(), since, idle_timeout, upkeep }
}
