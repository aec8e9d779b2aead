//! The shell around [`decode`] and [`plan`]: it fetches what the one asks for, records each
//! outcome, and gives the jar what the other demands.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::format::{Mark, encode_data};
use super::held::{Anonymous, Held, Kept, Main, Sight, decode, decode_anonymous};
use super::names::Names;
use super::outcome::{Outcome, Outcomes, Placement, Upkeep, Visit};
use super::plan::{Moment, Plan, Stage, plan};
use super::records::Records;
use super::tags::Tag;
use crate::backend::ClientStore;
use crate::cookies::{Body, Change, Incoming, Jar, Overflow, Reason};
use crate::session::model::{Candidate, Contents, Place, Snapshot, Stored};
use crate::session::policy::Policy;
use crate::{Error, Result, Timestamp};

pub(crate) struct CookieHome {
    pub(super) jar: Arc<Jar>,
    pub(super) names: Arc<Names>,
    /// The store's other records. Most requests never ask for them.
    records: OnceLock<Box<Records>>,
    /// It is never held across a wait, since the response must be able to take it at any time.
    pub(super) state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// `None` until the session is first asked for.
    held: Option<Held>,
    pub(super) outcomes: Outcomes,
    /// The records of each candidate's data, if the store has an overflow server.
    pub(super) overflows: [Option<Arc<Overflow>>; 2],
}

/// Reading.
impl CookieHome {
    pub(crate) fn new(jar: &Arc<Jar>, names: &Arc<Names>) -> Self {
        Self {
            jar: jar.clone(),
            names: names.clone(),
            records: OnceLock::new(),
            state: Mutex::default(),
        }
    }

    pub(in crate::session) fn names(&self) -> &Names {
        &self.names
    }

    pub(in crate::session) fn request(&self) -> &Incoming {
        &self.jar.request
    }

    /// The `session` store as an application sees it.
    pub(crate) fn store(&self) -> ClientStore {
        self.records().store()
    }

    pub(super) fn records(&self) -> &Records {
        self.records.get_or_init(|| Box::new(Records::new(&self.jar, &self.names)))
    }

    /// What the browser holds of a session, with what this request has done to it.
    pub(in crate::session) async fn read(
        &self,
        policy: &Policy,
        candidate: Candidate,
        place: Place,
        now: Timestamp,
    ) -> Result<Option<Stored>> {
        if self.state.lock().held.is_none() {
            self.jar.note_read()?;
            let mut held = self.jar.read(now, |reader| decode(reader, &self.names, place)).await?;
            if held.needs_completing() || self.records.get().is_some() {
                Box::pin(self.complete(&mut held, place, now)).await?;
            }
            self.state.lock().held = Some(held);
        }
        if candidate == Candidate::Anonymous {
            Box::pin(self.read_anonymous(now)).await?;
        }

        let state = self.state.lock();
        if let Some(session) = state.outcomes.get(candidate).written() {
            return Ok(Some(session.stored()));
        }
        let kept = state.held()?.get(candidate).filter(|_| !state.outcomes.main.signs());
        Ok(kept.map(|kept| kept.as_renewed(policy)))
    }

    /// Adds what lies outside the session's own cookies.
    async fn complete(&self, held: &mut Held, place: Place, now: Timestamp) -> Result<()> {
        if let Main::Legacy { moving_records } = &mut held.main {
            *moving_records = self.records().moving(now).await?.map(Box::new);
        } else if held.sizes.main == 0 {
            let stored = self.records().wrapped_session().read(place, now).await?;
            held.session = stored.map(|stored| Kept::new(stored, None));
        }
        self.follow_overflow(Candidate::Main, held.session.as_ref(), now).await
    }

    async fn read_anonymous(&self, now: Timestamp) -> Result<()> {
        let (has_cookie, last) = match self.state.lock().held()? {
            held @ Held { anonymous: Anonymous::Unread, .. } => {
                (held.sizes.anonymous > 0, held.last_mark().map(|mark| mark.order))
            }
            _ => return Ok(()),
        };
        let mut anonymous = Anonymous::Absent;
        if has_cookie && !self.signs() {
            anonymous = self.jar.read(now, |it| decode_anonymous(it, &self.names, last)).await?;
        }
        if let Anonymous::Held(kept) = &anonymous {
            self.follow_overflow(Candidate::Anonymous, Some(kept), now).await?;
        }
        let mut state = self.state.lock();
        if let Some(held) = &mut state.held {
            held.anonymous = anonymous;
        }
        self.restate(&state, now);
        Ok(())
    }

    async fn follow_overflow(
        &self,
        candidate: Candidate,
        kept: Option<&Kept>,
        now: Timestamp,
    ) -> Result<()> {
        if let Some(Kept { stored: Stored::Whole(session), blob: Some(blob), .. }) = kept
            && let Some(overflow) = self.new_overflow(session)
        {
            overflow.carry_on_from(blob, now).await?;
            self.state.lock().overflows[candidate as usize] = Some(overflow);
        }
        Ok(())
    }

    pub(in crate::session) fn is_withheld(&self) -> bool {
        let state = self.state.lock();
        state.held.as_ref().is_some_and(|held| held.sight == Sight::Withheld)
            && !state.outcomes.main.signs()
            && !self.records.get().is_some_and(|records| records.may_overwrite())
    }

    /// Keeps all cookies of the main session, which this request may not use and another may.
    pub(in crate::session) fn spare_main(&self) {
        if let Some(held) = &mut self.state.lock().held {
            held.hide();
        }
    }

    /// How much of the main session the request shows, or `None` if it has no main cookie at all.
    #[cfg(feature = "device-binding")]
    pub(in crate::session) fn sight(&self) -> Option<Sight> {
        let state = self.state.lock();
        state.held.as_ref().filter(|held| held.sizes.main > 0).map(|held| held.sight)
    }

    /// Whether the request has a live proof from the device of the session that began as `origin`.
    pub(in crate::session) async fn has_proof(&self, origin: &str, now: Timestamp) -> Result<bool> {
        let Some(device) = &self.names.device else { return Ok(false) };
        self.jar.read(now, |reader| device.is_proven(reader, origin)).await
    }

    /// Whether the response signs in or out.
    pub(crate) fn signs(&self) -> bool {
        self.state.lock().outcomes.main.signs()
    }

    /// Fails if the response has gone.
    pub(in crate::session) fn check_open(&self) -> Result<()> {
        self.jar.note_read()
    }
}

/// Seeing and writing.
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
            return Err(Error::Withheld);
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

/// Planning.
impl CookieHome {
    pub(super) fn plan(
        &self,
        state: &State,
        outcomes: &Outcomes,
        stage: Stage,
        now: Timestamp,
    ) -> Result<Plan> {
        let moment = Moment { stage, arrived: self.jar.arrived, now };
        plan(&self.names, &self.jar.request, state.held()?, outcomes, moment)
    }

    /// Asks the jar for what the outcomes need after a write. It fails if that does not fit.
    fn demand(&self, state: &State, now: Timestamp) -> Result<()> {
        let demand = self.plan(state, &state.outcomes, Stage::Handler, now)?.demand;
        let converts = demand.signs && !state.outcomes.main.signs();
        let reason = if converts { Reason::Conversion } else { Reason::Write };
        self.jar.demand(&self.names.identity, demand, reason)
    }

    /// Tells the jar what the outcomes need, when that is known to fit.
    pub(super) fn try_restate(&self, state: &State, now: Timestamp) -> Result<()> {
        let demand = self.plan(state, &state.outcomes, Stage::Handler, now)?.demand;
        self.jar.replace(&self.names.identity, demand)
    }

    /// The same for a look, which may come after the response has gone.
    pub(super) fn restate(&self, state: &State, now: Timestamp) {
        _ = self.try_restate(state, now);
    }

    /// Gives the jar the last plan. `ended` names a session that has ended while the request ran.
    pub(in crate::session) fn finish(&self, ended: impl FnOnce(Timestamp) -> Option<Candidate>) {
        let mut state = self.state.lock();
        if state.held.is_none() {
            return;
        }
        let now = self.names.identity.sealer.now();
        let plan = self.plan(&state, &state.outcomes, Stage::Response, now).and_then(|plan| {
            // Its cookies would be of no use, and a newer session may have taken their names.
            let ended = if plan.is_empty() { None } else { ended(now) };
            match ended.map(|candidate| state.outcomes.get_mut(candidate)) {
                Some(outcome) if !outcome.signs() => *outcome = Outcome::Untouched,
                _ => return Ok(plan),
            }
            self.plan(&state, &state.outcomes, Stage::Response, now)
        });
        match plan.and_then(|plan| self.apply(plan)) {
            Ok(()) | Err(Error::ResponseSent) => {}
            Err(error) => tracing::error!(%error, "could not set a session's cookies"),
        }
    }

    fn apply(&self, plan: Plan) -> Result<()> {
        plan.demand.required.iter().for_each(Change::report_size);
        self.jar.replace(&self.names.identity, plan.demand)?;
        for (changes, reason) in plan.if_room {
            self.jar.offer(changes, reason);
        }
        for line in plan.lines {
            self.jar.add_line(line)?;
        }
        plan.offer.map_or(Ok(()), |offer| self.jar.offer_registration(offer))
    }
}

pub(in crate::session) enum Due {
    Renewal,
    Conversion,
}

impl State {
    pub(super) fn held(&self) -> Result<&Held> {
        self.held
            .as_ref()
            .ok_or_else(|| Error::mistake("the session was changed before it was read"))
    }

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
        let kept = self.held.as_ref()?.get(candidate)?;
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
