//! The browser's part in a sign-in or a sign-out.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::device::DeviceSpec;
use super::format::Mark;
use super::held::{Held, Main, Sight};
use super::home::{CookieHome, State};
use super::outcome::{Marker, Outcome, Outcomes, Placement, Replaces, Room, SignedIn, SignedOut};
use super::plan::Stage;
use super::survey::{Survey, survey};
use super::tags::{SMALL, Tag};
use crate::clock::CLOCK_MARGIN;
use crate::cookies::{Address, Change, Demand, Overflow, Reason, Reservation};
use crate::encoding::base64_len;
use crate::session::model::{Candidate, Claim, Place, Snapshot};
use crate::session::notes::origin;
use crate::session::sign_in::Occasion;
use crate::{Error, Result, Timestamp};

/// A sign-in that has its room in the response, until this is dropped.
pub(in crate::session) struct PreparedCookies<'a> {
    home: &'a CookieHome,
    signed_in: Box<SignedIn>,
    overflow: Option<Arc<Overflow>>,
    _room: Reservation<'a>,
}

impl CookieHome {
    pub(in crate::session) async fn survey(&self, place: Place) -> Result<Survey> {
        self.jar.note_read()?;
        let now = self.now();
        let mut survey = self.jar.read(now, |reader| survey(reader, &self.names, place)).await?;
        for claim in self.records().wrapped_session().claims().await? {
            survey.add(claim);
        }
        // These may have begun in this request.
        let state = self.state.lock();
        for outcome in [&state.outcomes.main, &state.outcomes.anonymous] {
            if let Some(session) = outcome.written() {
                let is_anonymous = session.user().is_none();
                survey.add(Claim { is_anonymous, ..session.stored().claim() });
            }
        }
        Ok(survey)
    }

    pub(in crate::session) async fn prepare(
        &self,
        survey: &Survey,
        new: &Snapshot,
        occasion: Occasion,
    ) -> Result<PreparedCookies<'_>> {
        let now = new.activity.seen;
        let draft = self.draft(&self.state.lock(), survey, new, occasion)?;
        let mark = draft.placement.mark.clone();
        let overflow = self.new_overflow(new);
        let reserve = |placement| self.reserve(SignedIn { placement, ..draft.clone() }, now);
        let (signed_in, room) = self.place(new, mark, overflow.as_deref(), now, reserve).await?;
        Ok(PreparedCookies { home: self, signed_in, overflow, _room: room })
    }

    /// A sign-in that lacks only its data.
    fn draft(
        &self,
        state: &State,
        survey: &Survey,
        new: &Snapshot,
        occasion: Occasion,
    ) -> Result<SignedIn> {
        let now = new.activity.seen;
        let held = state.held()?;
        let tag = match (held.sight, new.place()) {
            (Sight::Withheld, Place::Browser) => blind_tag(held),
            _ => held.sizes.next_tag(survey.last_tag(held)),
        };
        let mark = Mark::after(survey.latest_order(), tag, self.names.domain(), now);

        let (after, has_offered) = match &state.outcomes.main {
            Outcome::SignedOut(signed_out) => (Some(signed_out.clone()), false),
            Outcome::SignedIn(earlier) => (earlier.after.clone(), earlier.offer.is_some()),
            _ => (None, false),
        };
        let mut draft = SignedIn {
            session: new.clone(),
            placement: Placement { mark, data: None },
            replaces: Replaces { survey: survey.clone(), room: Room::Ample },
            offer: None,
            device_tag: String::new(),
            after,
        };
        if let Some(device) = &self.names.device {
            let origin = origin(new)?;
            // Only a user who has just authenticated gets one, or a thief could bind the session.
            if occasion != Occasion::EndingOthers || has_offered {
                draft.offer = Some(device.offer(&new.identity, &origin, now)?);
            }
            draft.device_tag = DeviceSpec::tag(&origin);
        }
        Ok(draft)
    }

    /// Keeps room for a sign-in, and for as much beside it as fits.
    fn reserve(&self, draft: SignedIn, now: Timestamp) -> Result<(Box<SignedIn>, Reservation<'_>)> {
        let with = |room, reason| {
            let mut signed_in = Box::new(draft.clone());
            signed_in.replaces.room = room;
            let reservation = self.room_for(Outcome::SignedIn(signed_in.clone()), reason, now)?;
            Result::<_>::Ok((signed_in, reservation))
        };
        let is_large =
            draft.placement.data.as_ref().is_some_and(|it| base64_len(it.sealed_len()) > SMALL);
        // Data that can go to the overflow server instead must keep within the browser's budget.
        if is_large && self.names.identity.overflow.is_some() {
            // That is the rule for a conversion: the room of a sign-in, but not past that budget.
            let reason = Reason::Conversion;
            return with(Room::Ample, reason).or_else(|_| with(Room::ToRemoveOldData, reason));
        }
        with(Room::Ample, Reason::SignIn)
            .or_else(|_| with(Room::ToRemoveOldData, Reason::SignIn))
            // The browser must then have room for the old data beside the new.
            .or_else(|error| with(Room::Exhausted, Reason::Conversion).map_err(|_| error))
    }

    fn room_for(
        &self,
        outcome: Outcome,
        reason: Reason,
        now: Timestamp,
    ) -> Result<Reservation<'_>> {
        let plan = self.plan(&self.state.lock(), &Outcomes::only(outcome), Stage::Handler, now)?;
        self.jar.reserve(&self.names.identity, plan.demand, reason)
    }

    pub(in crate::session) async fn sign_out(&self, survey: Survey) -> Result<()> {
        if self.is_withheld() {
            return Err(Error::withheld());
        }
        let now = self.now();
        let marker = self.marker(self.state.lock().held()?, &survey, now);
        self.abandon().await?;

        let with = |room| {
            let replaces = Replaces { survey: survey.clone(), room };
            Outcome::SignedOut(Box::new(SignedOut { marker: marker.clone(), replaces }))
        };
        let fits = |room| self.room_for(with(room), Reason::SignIn, now).is_ok();
        // The sign-out itself always fits, since every write leaves room for it.
        let room = if fits(Room::Ample) {
            Room::Ample
        } else if marker.is_none() || fits(Room::ToRemoveOldData) {
            Room::ToRemoveOldData
        } else {
            Room::Exhausted
        };
        self.start_over(with(room), None)
    }

    /// What a sign-out leaves, if a session in cookies could come back or its tag be taken again.
    fn marker(&self, held: &Held, survey: &Survey, now: Timestamp) -> Option<Marker> {
        let has_no_mark = held.last_mark().is_none();
        // An anonymous session in a legacy cookie may lie under another domain.
        let may_be_elsewhere = has_no_mark && held.sizes.main > 0 && self.names.domain().is_some();
        let in_cookies = survey.claims.iter().filter(|claim| claim.place == Place::Browser);
        let to_hide = in_cookies.filter(|claim| !claim.is_anonymous || may_be_elsewhere);

        let has_unreadable_tags = has_no_mark && held.sizes.tags().next().is_some();
        let keeps_tag = has_unreadable_tags || matches!(held.main, Main::Marker(_));
        let for_tag = keeps_tag.then(|| now + self.names.identity.lifetime);

        let until = to_hide.map(|claim| claim.ends).max().or(for_tag)?;
        let tag = survey.last_tag(held).unwrap_or_default();
        let mark = Mark::after(survey.latest_order(), tag, self.names.domain(), now);
        (until + CLOCK_MARGIN > now).then_some(Marker { mark, until })
    }

    /// Leaves the browser with the session that it sent, unless the request has signed out.
    pub(in crate::session) fn take_back_sign_in(&self) {
        let mut state = self.state.lock();
        if let Outcome::SignedIn(signed_in) = &mut state.outcomes.main {
            let before = signed_in.after.take().map_or(Outcome::Untouched, Outcome::SignedOut);
            state.outcomes = Outcomes::only(before);
            state.overflows = Default::default();
            self.restate(&state, self.now());
        }
    }

    /// Whether the response, with its sign-in, could still remove the store's other records.
    pub(in crate::session) fn has_room_to_remove_records(&self) -> bool {
        let removal = Change::remove(&self.jar.request, Address::new(&self.names.records, None));
        let demand = Demand { required: vec![removal], ..Demand::default() };
        self.jar.reserve(&self.names.records, demand, Reason::Upkeep).is_ok()
    }

    /// Lets go of what the earlier sessions have outside their cookies.
    async fn abandon(&self) -> Result<()> {
        let overflows = self.state.lock().overflows.clone();
        for overflow in overflows.iter().flatten() {
            overflow.abandon().await;
        }
        self.records().abandon_sessions().await
    }

    /// The step at which a sign-in or a sign-out takes effect.
    fn start_over(&self, outcome: Outcome, overflow: Option<Arc<Overflow>>) -> Result<()> {
        self.records().allow_overwrite();
        let mut state = self.state.lock();
        state.outcomes = Outcomes::only(outcome);
        state.overflows = Default::default();
        state.overflows[Candidate::Main as usize] = overflow;
        self.try_restate(&state, self.now())
    }

    fn now(&self) -> Timestamp {
        self.names.identity.sealer.now()
    }
}

impl PreparedCookies<'_> {
    /// Each try saw the same cookies, and so chose the same tag. If a response of one did land, a
    /// late write to that session would replace this one's data.
    pub(in crate::session) fn follow_tries(&mut self, count: usize) {
        if let Ok(held) = self.home.state.lock().held() {
            let tag = &mut self.signed_in.placement.mark.tag;
            *tag = held.sizes.tag_beyond(*tag, count);
        }
    }

    pub(in crate::session) async fn commit(mut self, new: &Snapshot) -> Result<()> {
        self.home.abandon().await?;
        self.signed_in.session = new.clone();
        self.home.start_over(Outcome::SignedIn(self.signed_in), self.overflow)
    }
}

/// A tag for a sign-in that cannot see the one in use.
fn blind_tag(held: &Held) -> Tag {
    // A browser may refuse the hint. Taking turns then gives it an even chance at least.
    static TURN: AtomicU8 = AtomicU8::new(0);
    Tag::blind_after(held.sizes.hint.unwrap_or_else(|| TURN.fetch_xor(1, Relaxed)))
}
