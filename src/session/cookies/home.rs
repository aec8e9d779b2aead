//! The shell around [`decode`] and [`plan`]: it fetches what the one asks for, and gives the jar
//! what the other demands. In between, `writing` and `replacing` record the outcome.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::format::Remains;
use super::held::{Anonymous, Held, Kept, Main, Sight, decode, decode_anonymous};
use super::names::Names;
use super::outcome::{Outcome, Outcomes};
use super::plan::{Moment, Plan, Stage, plan};
use super::records::Records;
use crate::backend::ClientStore;
use crate::cookies::{Change, Incoming, Jar, Overflow, Reason};
use crate::session::model::{Candidate, Place, Stored};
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

    pub(in crate::session) fn jar(&self) -> &Jar {
        &self.jar
    }

    pub(in crate::session) fn request(&self) -> &Incoming {
        &self.jar.request
    }

    pub(in crate::session) fn arrived(&self) -> Timestamp {
        self.jar.arrived
    }

    /// The `session` store as an application sees it.
    pub(crate) fn store(&self) -> &ClientStore {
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
            self.jar.note_read_of(&self.names.identity.store)?;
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

    /// What is left of a main session that [`read`](Self::read) does not find.
    pub(in crate::session) fn remains(&self) -> Option<Remains> {
        let state = self.state.lock();
        state.held.as_ref()?.remains.as_deref().filter(|_| !state.outcomes.main.signs()).cloned()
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
    pub(super) fn demand(&self, state: &State, now: Timestamp) -> Result<()> {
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

impl State {
    pub(super) fn held(&self) -> Result<&Held> {
        self.held
            .as_ref()
            .ok_or_else(|| Error::mistake("the session was changed before it was read"))
    }
}
