//! Which cookies a response sets. Every such decision is here, and nowhere else.
//!
//! | Outcome | Requires | Adds if there is room |
//! |---|---|---|
//! | `Untouched` | | Removals of leftovers |
//! | `Seen` | | Activity if it is due, then those removals |
//! | `Wrote` | The data | The same |
//! | `SignedIn` | The identity, the data, and the old data's removal | Other removals |
//! | `SignedOut` | The marker or a removal, and the old data's removal | Other removals |

use http::HeaderValue;

use super::format::{Mark, encode_activity, encode_identity, encode_marker};
use super::held::{Anonymous, Held, Main, Sight};
use super::names::Names;
use super::outcome::{Marker, Outcome, Outcomes, Placement, Replaces, Room, SignedIn, SignedOut};
use super::outcome::{Upkeep, Visit};
use super::tags::{SMALL, Tag};
use crate::clock::CLOCK_MARGIN;
use crate::cookies::{Address, Body, Change, Demand, Incoming, RECENT, Reason};
use crate::session::model::{Activity, Candidate, Place, Snapshot};
use crate::{Result, Timestamp};

#[derive(Default)]
pub(in crate::session) struct Plan {
    /// What the response must carry, and what it may remove to make room for a write.
    pub(super) demand: Demand,
    /// Groups of changes, each made whole or not at all, the most wanted first.
    pub(super) if_room: Vec<(Vec<Change>, Reason)>,
    /// Cookies whose room is set aside in the budget.
    pub(super) lines: Vec<Vec<u8>>,
    /// The offer to register a device.
    pub(super) offer: Option<HeaderValue>,
}

/// When a plan is made.
#[derive(Clone, Copy)]
pub(in crate::session) struct Moment {
    pub(super) stage: Stage,
    /// When the request arrived.
    pub(super) arrived: Timestamp,
    pub(super) now: Timestamp,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// After a change, to see whether it fits. Only the demand is worked out.
    Handler,
    Response,
}

pub(in crate::session) fn plan(
    names: &Names,
    sent: &Incoming,
    held: &Held,
    outcomes: &Outcomes,
    moment: Moment,
) -> Result<Plan> {
    let planner = Planner { names, sent, held, outcomes, moment };
    let mut plan = Plan::default();
    planner.require(&mut plan.demand)?;
    // A slow response's removals might hit cookies that have taken those names since.
    if moment.stage == Stage::Handler || planner.is_recent() {
        planner.make_room(&mut plan.demand.to_make_room);
    }
    if moment.stage == Stage::Response {
        planner.add_if_room(&mut plan)?;
        planner.add_set_aside(&mut plan);
    }
    Ok(plan)
}

impl Plan {
    pub(super) fn is_empty(&self) -> bool {
        self.demand.is_empty() && self.if_room.is_empty() && self.lines.is_empty()
    }
}

struct Planner<'a> {
    names: &'a Names,
    sent: &'a Incoming,
    held: &'a Held,
    outcomes: &'a Outcomes,
    moment: Moment,
}

/// The four parts of a plan.
impl Planner<'_> {
    fn require(&self, demand: &mut Demand) -> Result<()> {
        let required = &mut demand.required;
        match &self.outcomes.main {
            Outcome::Untouched | Outcome::Seen(_) | Outcome::Wrote(_, None) => {}
            Outcome::Wrote(visit, Some(placement)) if self.is_legacy_session() => {
                *required = self.conversion(&visit.session, placement)?;
                demand.signs = true;
            }
            Outcome::Wrote(visit, Some(placement)) => {
                required.extend(self.data(&visit.session, placement));
            }
            Outcome::SignedIn(signed_in) => {
                *required = self.sign_in(signed_in)?;
                demand.signs = true;
            }
            Outcome::SignedOut(signed_out) => {
                *required = self.sign_out(signed_out)?;
                demand.signs = true;
            }
        }
        if let Outcome::Wrote(visit, Some(placement)) = &self.outcomes.anonymous {
            supersede(required, self.data(&visit.session, placement));
        }
        Ok(())
    }

    fn make_room(&self, changes: &mut Vec<Change>) {
        match (&self.outcomes.main, &self.held.anonymous) {
            (Outcome::SignedIn(_) | Outcome::SignedOut(_), _) => {}
            (Outcome::Untouched, Anonymous::Unread) => self.remove_leftovers(changes),
            // The main session is not valid. Its cookies stay, unless a write needs their room.
            (Outcome::Untouched, anonymous) => {
                if let Anonymous::Useless = anonymous {
                    changes.extend(self.remove_anonymous(self.names.domain()));
                }
                if self.held.sight == Sight::Whole {
                    changes.extend(self.remove_all_tags());
                    if self.held.last_mark().is_none() && self.held.sizes.main > SMALL {
                        changes.extend(self.move_records());
                        changes.push(self.remove(self.names.main()));
                    }
                }
            }
            (Outcome::Seen(visit) | Outcome::Wrote(visit, _), _) => {
                self.remove_leftovers(changes);
                self.remove_hidden_anonymous(visit, changes);
            }
        }
    }

    fn add_if_room(&self, plan: &mut Plan) -> Result<()> {
        for candidate in [Candidate::Main, Candidate::Anonymous] {
            if let Some(visit) = self.outcomes.get(candidate).visit() {
                plan.if_room.extend(self.upkeep(candidate, visit)?);
            }
        }
        let mut changes = Vec::new();
        match &self.outcomes.main {
            // These replace any session, however late they land.
            Outcome::SignedIn(signed_in) => {
                changes.extend(self.hint(signed_in));
                self.clear_up(&signed_in.replaces, &mut changes);
                changes.extend(self.remove_other_blind(signed_in.placement.mark.tag));
            }
            Outcome::SignedOut(signed_out) => self.clear_up(&signed_out.replaces, &mut changes),
            _ if !self.is_recent() => {}
            Outcome::Untouched => {
                self.remove_leftovers(&mut changes);
                self.remove_ended_data(&mut changes);
            }
            Outcome::Seen(visit) | Outcome::Wrote(visit, _) => {
                self.remove_leftovers(&mut changes);
                self.remove_hidden_anonymous(visit, &mut changes);
            }
        }
        plan.if_room.extend(changes.into_iter().map(|change| (vec![change], Reason::Upkeep)));
        Ok(())
    }

    fn add_set_aside(&self, plan: &mut Plan) {
        let Outcomes { main, anonymous } = self.outcomes;
        if let Some(session) = main.written().or(anonymous.written()) {
            plan.lines.extend(self.names.revisions.line(session, self.moment.now));
        }
        let kept_tag = match main {
            Outcome::SignedIn(signed_in) => {
                plan.offer.clone_from(&signed_in.offer);
                &signed_in.device_tag
            }
            Outcome::SignedOut(_) => "",
            _ => return,
        };
        // Without its short cookie the browser asks for another, and is told to stop.
        if let Some(device) = &self.names.device {
            plan.lines.extend(device.removals(self.sent, kept_tag).last());
        }
    }
}

/// What sets cookies.
impl Planner<'_> {
    fn sign_in(&self, signed_in: &SignedIn) -> Result<Vec<Change>> {
        let SignedIn { session, placement, replaces, .. } = signed_in;
        let mut changes = self.beside_signing(replaces);
        if replaces.room == Room::Ample {
            changes.extend(self.hint(signed_in));
        }
        changes.push(self.identity(session, &placement.mark)?);
        supersede(&mut changes, self.data(session, placement));
        Ok(changes)
    }

    /// A sign-in may land before this response does, so it always replaces the identity.
    fn sign_out(&self, signed_out: &SignedOut) -> Result<Vec<Change>> {
        let mut changes = self.beside_signing(&signed_out.replaces);
        if let Some(marker) = &signed_out.marker {
            changes.push(self.marker(marker)?);
            return Ok(changes);
        }
        changes.push(Change::remove_unseen(self.sent, self.names.main()));
        if self.held.sight == Sight::Withheld {
            let anonymous = self.names.anonymous(self.names.domain());
            supersede(&mut changes, Some(Change::remove_unseen(self.sent, anonymous)));
        }
        Ok(changes)
    }

    fn beside_signing(&self, replaces: &Replaces) -> Vec<Change> {
        let old_data = self.remove_old_data().filter(|_| replaces.room != Room::Exhausted);
        let records = self.move_records().filter(|_| replaces.room == Room::Ample);
        old_data.into_iter().chain(records).collect()
    }

    /// The cookies in place of a legacy one.
    fn conversion(&self, session: &Snapshot, placement: &Placement) -> Result<Vec<Change>> {
        let main = match (session.user(), self.names.domain()) {
            (Some(_), _) => self.identity(session, &placement.mark)?,
            (None, None) => self.remove(self.names.main()).with_free_removals(),
            // It may lie under the domain of an earlier setting, and can then only be hidden.
            (None, Some(_)) => {
                let mark = Mark { order: Timestamp::from_millis(0), ..placement.mark.clone() };
                self.marker(&Marker { mark, until: session.identity.ends })?.with_free_removals()
            }
        };
        Ok([main]
            .into_iter()
            .chain(self.move_records())
            .chain(self.data(session, placement))
            .collect())
    }

    fn upkeep(&self, candidate: Candidate, visit: &Visit) -> Result<Option<(Vec<Change>, Reason)>> {
        let Moment { arrived, now, .. } = self.moment;
        let identity = &visit.session.identity;
        match (&visit.upkeep, self.held.get(candidate).and_then(|kept| kept.mark.as_ref())) {
            // A conversion sets the identity, so it must not land much later than a renewal would.
            (Upkeep::Convert(placement), _)
                if self.is_recent() || now < arrived + visit.idle_timeout / 10 =>
            {
                Ok(Some((self.conversion(&visit.session, placement)?, Reason::Conversion)))
            }
            // A request that has itself taken as long as the timeout shows no activity.
            (Upkeep::Renew, Some(mark)) if now < visit.since + visit.idle_timeout => {
                let activity = Activity::at(now, visit.idle_timeout, identity.ends);
                let address = self.names.activity_of(identity, mark);
                let change = self.set(address, encode_activity(activity)?, activity.until)?;
                Ok(Some((vec![change.bound_to(&identity.id)], Reason::Upkeep)))
            }
            _ => Ok(None),
        }
    }

    fn identity(&self, session: &Snapshot, mark: &Mark) -> Result<Change> {
        let address = self.names.identity_of(&session.identity);
        let change = self.set(address, encode_identity(mark, session)?, session.identity.ends)?;
        Ok(change.with_free_removals())
    }

    fn marker(&self, marker: &Marker) -> Result<Change> {
        self.set(self.names.main(), encode_marker(&marker.mark)?, marker.until + CLOCK_MARGIN)
    }

    fn data(&self, session: &Snapshot, placement: &Placement) -> Option<Change> {
        let identity = &session.identity;
        let address = self.names.data_of(identity, &placement.mark);
        let body = placement.data.clone()?;
        let change = Change::set(self.sent, address, body, identity.ends, self.moment.now);
        Some(if identity.user.is_some() { change.bound_to(&identity.id) } else { change })
    }

    /// Tells the next blind sign-in which tag this one took.
    fn hint(&self, signed_in: &SignedIn) -> Option<Change> {
        let tag = signed_in.placement.mark.tag;
        let lifetime = signed_in.session.identity.ends.since(self.moment.now);
        let address = Address::new(&self.names.hint, None);
        tag.other_blind().map(|_| Change::plain(address, tag.character(), lifetime))
    }

    fn move_records(&self) -> Option<Change> {
        match &self.held.main {
            Main::Legacy { moving_records } => moving_records.as_deref().cloned(),
            _ => None,
        }
    }

    fn set(&self, address: Address, plaintext: Vec<u8>, expires: Timestamp) -> Result<Change> {
        let body = Body::new(&address.spec, plaintext)?;
        Ok(Change::set(self.sent, address, body, expires, self.moment.now))
    }
}

/// What removes cookies.
impl Planner<'_> {
    /// The cookies that late responses have left, if the request shows for sure which session is
    /// the browser's.
    fn remove_leftovers(&self, changes: &mut Vec<Change>) {
        let held = self.held;
        let Some(last) = held.last_mark().filter(|_| held.sight == Sight::Whole) else { return };
        let last_is_in_use = match (&held.main, &held.session) {
            (Main::Marker(_), _) => false,
            (_, Some(kept)) => kept.stored.place() == Place::Browser,
            (_, None) => true,
        };
        if last_is_in_use && !held.sizes.has_other_than(last.tag) {
            return;
        }
        for tag in held.sizes.tags().filter(|&tag| tag != last.tag || !last_is_in_use) {
            if held.sizes.is_worth_removing(tag, last.tag) {
                changes.extend(self.remove_tag(tag, last.domain.as_deref()));
            }
        }
    }

    /// Anonymous data beside a signed-in session. All anonymous sessions share a name, so a late
    /// removal could hit the next one. Only data that would crowd out other writes is worth that.
    fn remove_hidden_anonymous(&self, main: &Visit, changes: &mut Vec<Change>) {
        if self.held.sizes.anonymous > SMALL
            && main.session.user().is_some()
            && self.held.sight == Sight::Whole
            && matches!(self.outcomes.anonymous, Outcome::Untouched)
        {
            changes.extend(self.remove_anonymous(self.names.domain()));
        }
    }

    /// Once an anonymous session has begun, the data of a main one that is over would only take
    /// room from the other stores.
    fn remove_ended_data(&self, changes: &mut Vec<Change>) {
        let held_id = self.held.get(Candidate::Anonymous).map(|kept| &**kept.stored.id());
        let has_begun =
            self.outcomes.anonymous.written().is_some_and(|it| Some(it.id()) != held_id);
        if has_begun && self.held.last_mark().is_some() && self.held.sight == Sight::Whole {
            changes.extend(self.remove_all_tags().filter(|removal| removal.cost.before > SMALL));
        }
    }

    /// That of the session which a sign-in or sign-out replaces. The anonymous one has been read
    /// only if the main one is over.
    fn remove_old_data(&self) -> Option<Change> {
        if let Some(mark) = self.held.anonymous_mark() {
            return Some(self.remove(self.names.anonymous(mark.domain.as_deref())));
        }
        let mark = self.held.session.as_ref()?.mark.as_ref()?;
        let [data, _activity] = self.remove_tag(mark.tag, mark.domain.as_deref());
        Some(data)
    }

    /// All that earlier sessions have left under any domain, the large cookies first.
    fn clear_up(&self, replaces: &Replaces, changes: &mut Vec<Change>) {
        let survey = &replaces.survey;
        let mut removals = Vec::new();
        for mark in &survey.main_marks {
            let identity = self.names.main().at(mark.domain.as_deref());
            removals.extend(identity.is_elsewhere().then(|| self.remove(identity)));
            removals.extend(self.remove_tag(mark.tag, mark.domain.as_deref()));
        }
        for tag in self.held.sizes.tags() {
            if survey.main_marks.iter().all(|mark| mark.tag != tag) {
                removals.extend(self.remove_tag(tag, self.names.domain()));
            }
        }
        for mark in &survey.anonymous_marks {
            removals.extend(self.remove_anonymous(mark.domain.as_deref()));
        }
        if survey.anonymous_marks.is_empty() {
            removals.extend(self.remove_anonymous(self.names.domain()));
        }
        removals.sort_by_key(|removal| removal.cost.before <= SMALL);
        changes.extend(self.move_records());
        changes.append(&mut removals);
    }

    /// The data of the blind sign-in before this one, which the browser has withheld.
    fn remove_other_blind(&self, tag: Tag) -> Option<Change> {
        let [data, _activity] = self.names.tagged(tag.other_blind()?, self.names.domain());
        Some(Change::remove_unseen(self.sent, data))
    }

    fn remove_all_tags(&self) -> impl Iterator<Item = Change> {
        let domain = self.held.last_mark().map_or(self.names.domain(), |it| it.domain.as_deref());
        self.held.sizes.tags().flat_map(move |tag| self.remove_tag(tag, domain))
    }

    fn remove_tag(&self, tag: Tag, domain: Option<&str>) -> [Change; 2] {
        self.names.tagged(tag, domain).map(|address| self.remove(address))
    }

    fn remove_anonymous(&self, domain: Option<&str>) -> [Change; 2] {
        [self.names.anonymous(domain), self.names.anonymous_activity(domain)]
            .map(|address| self.remove(address))
    }

    fn remove(&self, address: Address) -> Change {
        Change::remove(self.sent, address)
    }

    fn is_recent(&self) -> bool {
        self.moment.now < self.moment.arrived + RECENT
    }

    fn is_legacy_session(&self) -> bool {
        self.held.session.as_ref().is_some_and(|kept| kept.mark.is_none())
    }
}

/// Adds `new` in place of any other change to its cookies.
fn supersede(changes: &mut Vec<Change>, new: Option<Change>) {
    if let Some(new) = new {
        changes.retain(|change| !change.address.is(&new.address));
        changes.push(new);
    }
}
