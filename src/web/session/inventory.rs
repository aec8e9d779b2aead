//! Which sessions a browser holds, and which of its cookies are left over. Nothing here judges a
//! session or stages a change.

use std::sync::Arc;

use super::forms::{self, Mark, rank};
use super::front::Front;
use super::place::Place;
use super::tags::{ANONYMOUS, Holdings, SMALL, Tag};
use crate::backend::LoadStatus;
use crate::backend::client::RecordMap;
use crate::state::session::{Activity, CONTEXT, Claims, Fields, Found, Held, Rules};
use crate::state::session::{parse_record, record_key};
use crate::web::transport::{Change, Overflow};
use crate::{Result, Timestamp};

pub(super) struct Inventory {
    pub(super) front: Arc<Front>,
    pub(super) holdings: Holdings,
    /// That of the last sign-in or sign-out.
    pub(super) last: Option<Mark>,
    pub(super) is_signed_out: bool,
    /// The signed-in session, or any session in the earlier format.
    pub(super) first: Option<Kept>,
    pub(super) anonymous: Option<Kept>,
    /// Whether the identity or its data did not come, and might have been withheld.
    pub(super) is_withheld: bool,
    /// Whether another node or request might see more of the first session than this one.
    pub(super) is_hidden: bool,
    survey: Survey,
}

/// One session in the browser.
pub(super) struct Kept {
    pub(super) held: Held,
    /// `None` while it is in the earlier format.
    pub(super) place: Option<Place>,
    /// What its activity cookie says.
    pub(super) renewed: Option<Activity>,
}

/// Everything that a sign-in or sign-out replaces, also if it has expired or lies under the domain
/// of an earlier setting.
#[derive(Default)]
struct Survey {
    identities: Vec<Mark>,
    anonymous: Vec<Mark>,
}

/// The removals for a sign-in or a sign-out.
#[derive(Default)]
pub(super) struct Removals {
    /// That of the data which it replaces.
    pub(super) needed: Vec<Change>,
    /// Those that can wait for a later request, the large ones first.
    pub(super) wanted: Vec<Change>,
}

impl Inventory {
    pub(super) fn new(front: Arc<Front>) -> Self {
        let holdings = Holdings::of(&front.jar.request, &front.specs);
        let (last, is_signed_out, first, anonymous, is_withheld, is_hidden, survey) =
            Default::default();
        Self {
            front,
            holdings,
            last,
            is_signed_out,
            first,
            anonymous,
            is_withheld,
            is_hidden,
            survey,
        }
    }

    pub(super) async fn read_first(&mut self, rules: &Rules, now: Timestamp) -> Result<()> {
        let arrival = self.front.arrival(now).await?;
        (self.is_withheld, self.is_hidden) =
            (arrival.status == LoadStatus::Withheld, arrival.is_hidden());
        let Some((mark, head)) = forms::decode_identity(arrival.plaintext()) else {
            self.first =
                earlier(arrival.plaintext(), rules.is_on_server(), now)?.map(Kept::earlier);
            return Ok(());
        };
        (self.last, self.is_signed_out) = (Some(mark.clone()), head.is_none());
        let Some(head) = head else { return Ok(()) };
        let place = Place::new(&self.front, mark, head.id, false);
        let held = if head.is_on_server() {
            head.with(None)
        } else {
            let data = place.data.newest(rank, now).await?;
            self.is_hidden |= data.is_hidden();
            self.is_withheld = data.status == LoadStatus::Withheld;
            head.with(forms::decode_data(data.plaintext()))
        };
        if let Some(held) = held {
            let (kept, is_hidden) = self.with_activity(held, place, rules, now).await;
            (self.first, self.is_hidden) = (Some(kept), self.is_hidden || is_hidden);
        }
        Ok(())
    }

    /// Reads the anonymous session, and says whether its cookie is of no use to any node. One from
    /// before the last sign-in or sign-out has only landed late.
    pub(super) async fn read_anonymous(&mut self, rules: &Rules, now: Timestamp) -> Result<bool> {
        if self.holdings.anonymous == 0 {
            return Ok(false);
        }
        let cookie = self.anonymous_cookie();
        let arrival = cookie.newest(rank, now).await?;
        let is_current =
            |(mark, ..): &(Mark, _, _)| self.last.as_ref().is_none_or(|it| mark.order > it.order);
        let Some((mark, head, data)) =
            forms::decode_anonymous(arrival.plaintext()).filter(is_current)
        else {
            return Ok(!arrival.is_hidden());
        };
        if let Some(held) = head.with(data) {
            let mut place = Place::new(&self.front, mark, head.id, true);
            place.data.take_over(cookie);
            self.anonymous = Some(self.with_activity(held, place, rules, now).await.0);
        }
        Ok(false)
    }

    fn anonymous_cookie(&self) -> Overflow {
        Overflow::new(self.front.cookie(&self.front.specs.anonymous, None, self.front.domain()))
    }

    async fn with_activity(
        &self,
        mut held: Held,
        place: Place,
        rules: &Rules,
        now: Timestamp,
    ) -> (Kept, bool) {
        let (mut renewed, mut is_hidden) = (None, false);
        if let Held::Whole(Found { activity, fields, .. }) = &mut held {
            (renewed, is_hidden) = place.read_activity(&self.front, now).await;
            let rank = |it: Activity| (rules.deadline(fields, it), it.seen);
            if let Some(later) = renewed.filter(|&it| rank(it) > rank(*activity)) {
                *activity = later;
            }
        }
        (Kept { held, place: Some(place), renewed }, is_hidden)
    }

    /// Looks at every copy of every session, for a sign-in or a sign-out.
    pub(super) async fn survey(&mut self, rules: &Rules) -> Result<Claims> {
        let (mut survey, copies) = (Survey::default(), self.front.main.every_copy().await?);
        let mut claims = Claims { sessions: Vec::new(), doubt: copies.doubt };
        for blob in &copies.opened {
            if let Some((mark, head)) = forms::decode_identity(&blob.plaintext) {
                survey.identities.push(mark);
                claims.sessions.extend(head.map(|head| head.claim(false)));
            }
            for on_server in [false, true] {
                let held = earlier(&blob.plaintext, on_server, Timestamp::from_millis(0))?;
                claims.sessions.extend(held.as_ref().map(Held::claim));
            }
        }
        let copies = self.anonymous_cookie().every_copy().await?;
        for (mark, head, _) in
            copies.opened.iter().filter_map(|it| forms::decode_anonymous(&it.plaintext))
        {
            survey.anonymous.push(mark);
            claims.sessions.push(head.claim(true));
        }
        if rules.is_on_server() {
            claims.doubt = claims.doubt.max(copies.doubt);
        }
        // These may have begun in this request.
        for kept in self.kept() {
            if claims.sessions.iter().all(|claim| claim.id != kept.held.id()) {
                claims.sessions.push(kept.held.claim());
            }
        }
        self.survey = survey;
        Ok(claims)
    }

    fn kept(&self) -> impl Iterator<Item = &Kept> {
        self.first.iter().chain(&self.anonymous)
    }

    pub(super) fn places(&self) -> impl Iterator<Item = &Place> {
        self.kept().filter_map(|kept| kept.place.as_ref())
    }

    pub(super) fn find(&self, id: &str) -> Option<&Kept> {
        self.kept().find(|kept| kept.held.id() == id)
    }

    pub(super) fn find_mut(&mut self, id: &str) -> Option<&mut Kept> {
        self.first.iter_mut().chain(&mut self.anonymous).find(|kept| kept.held.id() == id)
    }

    /// Makes `session` one that the browser holds.
    pub(super) fn keep(&mut self, place: Place, session: &Found, on_server: bool) {
        let held = match on_server {
            true => {
                let Fields { id, ends, is_remembered, .. } = &*session.fields;
                Held::Handle { id: id.clone(), ends: *ends, is_remembered: *is_remembered }
            }
            false => Held::Whole(session.clone()),
        };
        let mut slot = &mut self.anonymous;
        if !place.is_anonymous {
            (self.last, self.is_signed_out) = (Some(place.mark.clone()), false);
            slot = &mut self.first;
        }
        *slot = Some(Kept { held, place: Some(place), renewed: None });
    }

    fn identities(&self) -> impl Iterator<Item = &Mark> {
        self.survey.identities.iter().chain(&self.last)
    }

    /// The tag of the last sign-in, if any cookie tells it.
    pub(super) fn last_tag(&self) -> Option<Tag> {
        let newest = self.identities().max_by_key(|mark| mark.order);
        newest.map(|mark| mark.tag).or_else(|| self.holdings.tags().last())
    }

    /// The mark of a session that begins now, or of a sign-out.
    pub(super) fn new_mark(&self, tag: Tag, now: Timestamp) -> Mark {
        let all =
            self.identities().chain(&self.survey.anonymous).chain(self.places().map(|it| &it.mark));
        Mark::after(all.map(|mark| mark.order).max(), tag, self.front.domain().map(Into::into), now)
    }

    /// The place for a session that has none yet.
    pub(super) fn new_place(&self, session: &Fields, now: Timestamp) -> Place {
        let is_anonymous = session.user.is_none();
        let tag = if is_anonymous { Tag::default() } else { self.holdings.next(self.last_tag()) };
        let mut mark = Mark { is_remembered: session.is_remembered, ..self.new_mark(tag, now) };
        if let Some(old) = self.places().find(|old| old.is_anonymous && is_anonymous) {
            mark.domain.clone_from(&old.mark.domain);
        }
        Place::new(&self.front, mark, &session.id, is_anonymous)
    }

    /// The removals of cookies that late responses have left. It is empty unless the request shows
    /// for sure which session is the browser's.
    pub(super) fn leftovers(&self) -> Vec<Change> {
        let Some(last) = self.last.as_ref().filter(|_| !self.is_hidden) else { return Vec::new() };
        let is_on_server = matches!(self.first, Some(Kept { held: Held::Handle { .. }, .. }));
        let is_unused = |&tag: &Tag| tag != last.tag || self.is_signed_out || is_on_server;
        let tags = self.holdings.leftovers(last.tag).filter(is_unused);
        tags.flat_map(|tag| self.remove_tag(tag, last.domain.as_deref())).collect()
    }

    /// The removals of all data and activity, for when nobody is signed in.
    pub(super) fn remove_all_tags(&self) -> Vec<Change> {
        let domain = self.last.as_ref().map_or(self.front.domain(), |last| last.domain.as_deref());
        self.holdings.tags().flat_map(|tag| self.remove_tag(tag, domain)).collect()
    }

    /// The data, and then the activity.
    fn remove_tag(&self, tag: Tag, domain: Option<&str>) -> [Change; 2] {
        let specs = [&self.front.specs.data, &self.front.specs.activity];
        specs.map(|spec| self.front.cookie(spec, Some(tag.character()), domain).remove())
    }

    pub(super) fn remove_anonymous(&self, domain: Option<&str>) -> [Change; 2] {
        let specs = &self.front.specs;
        let parts = [(&specs.anonymous, None), (&specs.activity, Some(ANONYMOUS))];
        parts.map(|(spec, tag)| self.front.cookie(spec, tag, domain).remove())
    }

    pub(super) fn removals(&self) -> Removals {
        let (front, mut removals) = (&self.front, Removals::default());
        // The anonymous session has been read only if the other one is over.
        removals.needed.extend(self.places().last().map(|place| place.data.cookie.remove()));
        for mark in self.identities() {
            let identity = front.cookie(&front.specs.identity, None, mark.domain.as_deref());
            removals.wanted.extend(identity.address.is_elsewhere().then(|| identity.remove()));
            removals.wanted.extend(self.remove_tag(mark.tag, mark.domain.as_deref()));
        }
        let has_no_mark = |&tag: &Tag| self.identities().all(|mark| mark.tag != tag);
        let unmarked = self.holdings.tags().filter(has_no_mark);
        removals.wanted.extend(unmarked.flat_map(|tag| self.remove_tag(tag, front.domain())));
        let domains = self.survey.anonymous.iter().map(|mark| mark.domain.as_deref());
        let domains = domains.chain(self.survey.anonymous.is_empty().then(|| front.domain()));
        removals.wanted.extend(domains.flat_map(|domain| self.remove_anonymous(domain)));
        removals.wanted.sort_by_key(|removal| removal.cost.before <= SMALL);
        removals
    }
}

impl Kept {
    pub(super) fn earlier(held: Held) -> Self {
        Self { held, place: None, renewed: None }
    }
}

/// The session in a cookie of the earlier format. Its browser was last seen no later than when the
/// cookie was written.
fn earlier(plaintext: &[u8], on_server: bool, now: Timestamp) -> Result<Option<Held>> {
    let Some(written) = RecordMap::written_at(plaintext) else { return Ok(None) };
    let record = RecordMap::find(plaintext, CONTEXT, record_key(on_server), now)?;
    record.map(|record| parse_record(on_server, record, written)).transpose()
}
