//! The session's home in its own cookies: which of them each step of a request may write.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use http::HeaderValue;

use super::closing::Closing;
use super::device::DeviceSpec;
use super::forms::Mark;
use super::front::Front;
use super::inventory::{Inventory, Kept, Removals};
use super::place::Place;
use super::tags::SMALL;
use crate::backend::ClientStore;
use crate::state::CLOCK_MARGIN;
use crate::state::session::origin;
use crate::state::session::{CONTEXT, Claims, Fields, Found, Held, Home, Rules, Together, Which};
use crate::web::budget::Reason;
use crate::web::transport::Change;
use crate::{Clock, Error, Result, StorageService, Timestamp};

pub(in crate::web) struct SessionCookies {
    held: Inventory,
    /// The store's other records.
    records: ClientStore,
    has_read_first: bool,
    has_read_second: bool,
    /// The last end of a signed-in session that a sign-out must hide.
    signed_in_until: Option<Timestamp>,
    /// The origin of the session that this request has signed in, if devices are bound.
    signed_in_as: Option<String>,
}

impl SessionCookies {
    pub(in crate::web) fn new(front: Arc<Front>, records: ClientStore) -> Self {
        let (has_read_first, has_read_second, signed_in_until) = Default::default();
        Self {
            held: Inventory::new(front),
            records,
            has_read_first,
            has_read_second,
            signed_in_until,
            signed_in_as: None,
        }
    }

    fn front(&self) -> &Front {
        &self.held.front
    }

    /// A session that was written through a wrapper around the store lies among its records.
    fn among_records(&self) -> Together {
        Together(Box::new(self.records.clone()))
    }

    async fn read_first(&mut self, rules: &Rules, now: Timestamp) -> Result<()> {
        self.front().jar.note_read()?;
        self.held.read_first(rules, now).await?;
        if self.held.holdings.identity == 0 {
            let held = Box::pin(self.among_records().held(rules.is_on_server(), now)).await?;
            self.held.first = held.map(Kept::earlier);
        }
        let leftovers = self.held.leftovers();
        if !leftovers.is_empty() {
            self.tidy(leftovers);
        }
        self.has_read_first = true;
        Ok(())
    }

    /// The first session is not valid. Its cookies stay, unless a write needs their room.
    async fn read_second(&mut self, rules: &Rules, now: Timestamp) -> Result<()> {
        let mut spare = Vec::new();
        if self.held.read_anonymous(rules, now).await? {
            spare.extend(self.held.remove_anonymous(self.front().domain()));
        }
        let (held, front) = (&self.held, self.front());
        if !held.is_hidden {
            spare.extend(held.remove_all_tags());
            if held.last.is_none() && held.holdings.identity > SMALL {
                spare.extend(self.rescue(now).await?);
                spare.push(front.vacate());
            }
        }
        front.closing.lock().has_spare |= !spare.is_empty();
        front.jar.set_spare(spare);
        self.has_read_second = true;
        Ok(())
    }

    /// Removes `leftovers` with the response if there is room, or sooner if a write needs theirs.
    fn tidy(&self, leftovers: impl IntoIterator<Item = Change>) {
        let mut closing = self.front().closing.lock();
        closing.leftovers.extend(leftovers);
        self.front().jar.set_spare(closing.leftovers.clone());
    }

    /// What goes with the data when a session leaves the earlier format.
    async fn beside_conversion(
        &self,
        place: &Place,
        session: &Found,
        on_server: bool,
    ) -> Result<Vec<Change>> {
        let (front, now) = (self.front(), session.activity.seen);
        let main = match (place.is_anonymous, front.domain()) {
            (false, _) => place.identity(front, session, on_server)?,
            (true, None) => front.main.cookie.remove(),
            // It may lie under the domain of an earlier setting, and can then only be hidden.
            (true, Some(_)) => {
                let mark = Mark { order: Timestamp::from_millis(0), ..place.mark.clone() };
                front.marker(&mark, session.fields.ends, now)?
            }
        };
        Ok([main.with_free_removals()].into_iter().chain(front.rescue(now).await?).collect())
    }

    /// The cookies into which a request that only reads converts its session.
    async fn conversion(
        &self,
        rules: &Rules,
        found: &Found,
        now: Timestamp,
    ) -> Result<Vec<Change>> {
        let (place, on_server) = (self.held.new_place(&found.fields, now), rules.is_on_server());
        let session = Found { activity: rules.activity(&found.fields, now), ..found.clone() };
        let beside = self.beside_conversion(&place, &session, on_server).await?;
        let fits = |all: Vec<_>| self.front().jar.check(&all, Reason::Conversion).map(|()| all);
        place.write(&session, on_server, &beside, fits).await
    }

    /// Converts a session as part of a write to it.
    async fn write_converting(&mut self, rules: &Arc<Rules>, new: &Found) -> Result<()> {
        let (front, place) = (self.front(), self.held.new_place(&new.fields, new.activity.seen));
        let beside = self.beside_conversion(&place, new, false).await?;
        place.write(new, false, &beside, |all| front.stage(all, new, Reason::Conversion)).await?;
        let mut closing = front.closing.lock();
        (closing.conversion, closing.vacated) = Default::default();
        closing.note_written(rules, new, &front.main.cookie.address);
        closing.note_written(rules, new, &place.data.cookie.address);
        drop(closing);
        self.held.first = None;
        self.held.keep(place, new, false);
        Ok(())
    }

    async fn sign_in(
        &mut self,
        on_server: bool,
        new: &Found,
        first: BoxFuture<'_, Result<()>>,
    ) -> Result<()> {
        let (front, now) = (self.held.front.clone(), new.activity.seen);
        let Removals { mut needed, mut wanted } = self.held.removals();
        let mut place = self.held.new_place(&new.fields, now);
        let mut hint = None;
        if self.held.is_withheld && !on_server {
            let (tag, other) = self.held.holdings.blind();
            place = Place::new(&front, Mark { tag, ..place.mark }, &new.fields.id, false);
            let other = front.cookie(&front.specs.data, Some(other.character()), front.domain());
            wanted.push(other.remove_unseen());
            hint = Some(tag);
        }
        needed.retain(|removal| !removal.address.is(&place.data.cookie.address) || on_server);
        needed.push(place.identity(&front, new, on_server)?.with_free_removals());
        let reserve = |all: Vec<Change>| {
            // Data that can stay on the server must keep within the browser's budget.
            if front.specs.data.overflow.is_some()
                && !on_server
                && all.last().is_some_and(|data| data.cost.after > SMALL)
            {
                front.jar.check(&all, Reason::Conversion)?;
            }
            // With no room for it, the old data stays until the next request, if the browser can
            // hold both.
            let without_removals =
                all.iter().filter(|change| !change.is_removal()).cloned().collect();
            let fall_back =
                |error| front.jar.reserve(without_removals, Reason::Conversion).map_err(|_| error);
            front.jar.reserve(all, Reason::SignIn).or_else(fall_back)
        };
        let room = place.write(new, on_server, &needed, reserve).await?;
        let rescue = self.rescue(now).await?;
        let device = front.specs.device.as_ref();
        let binding = device.map(|device| self.offer_binding(device, &new.fields)).transpose()?;
        first.await?;
        self.abandon().await?;
        room.commit()?;
        self.start_over(rescue, wanted);
        let staged = needed.into_iter().map(|change| change.address);
        front.closing.lock().sign_in = staged.chain([place.data.cookie.address.clone()]).collect();
        if let Some((origin, offer)) = binding {
            self.unbind(&DeviceSpec::tag(&origin));
            self.signed_in_as = offer.as_ref().map(|_| origin);
            front.closing.lock().offer = offer;
        }
        if let Some(tag) = hint {
            front.jar.add_hint(&front.specs.hint, tag.character(), new.fields.ends.since(now));
        }
        self.held.keep(place, new, on_server);
        Ok(())
    }

    /// The session's origin, and an offer unless it only has a new id and was signed in earlier.
    fn offer_binding(
        &self,
        device: &DeviceSpec,
        new: &Fields,
    ) -> Result<(String, Option<HeaderValue>)> {
        let origin = origin(new)?;
        let is_new = *origin == *new.id || self.signed_in_as.as_ref() == Some(&origin);
        let offer = is_new.then(|| device.offer(new, &origin)).transpose()?;
        Ok((origin, offer))
    }

    /// Removes the earlier session's short cookie. The browser then asks for another, and is told
    /// to stop.
    fn unbind(&self, kept: &str) {
        let front = self.front();
        let device = front.specs.device.as_ref();
        front.closing.lock().unbinding =
            device.and_then(|it| it.removals(&front.jar.request, kept).last());
    }

    /// Records that no longer fit must not stop a sign-in or a sign-out.
    async fn rescue(&self, now: Timestamp) -> Result<Option<Change>> {
        match self.front().rescue(now).await {
            Err(Error::TooLarge { .. }) => Ok(None),
            outcome => outcome,
        }
    }

    /// The last step before a sign-in or sign-out takes effect. It lets go of what the earlier
    /// sessions have outside their cookies, and of what this request has written to them.
    async fn abandon(&self) -> Result<()> {
        for place in self.held.places() {
            place.data.abandon().await;
        }
        self.front().main.abandon().await;
        if !self.records.keys(CONTEXT, "").await?.is_empty() {
            self.records.delete_context(CONTEXT).await?;
        }
        let written = self.held.places().map(|place| place.data.cookie.address.clone());
        self.front().jar.withdraw(&written.collect::<Vec<_>>());
        Ok(())
    }

    /// The first step after it has taken effect.
    fn start_over(&mut self, rescue: Option<Change>, leftovers: Vec<Change>) {
        let front = self.front();
        front.jar.offer(rescue.into_iter().collect(), Reason::SignIn);
        front.jar.set_spare(Vec::new());
        *front.closing.lock() = Closing { leftovers, signs: true, ..Closing::default() };
        self.records.allow_overwrite();
        (self.held.first, self.held.anonymous, self.held.is_withheld) = (None, None, false);
        (self.has_read_first, self.has_read_second) = (true, true);
    }
}

#[async_trait]
impl Home for SessionCookies {
    fn clock(&self) -> &Clock {
        self.front().specs.identity.sealer.clock()
    }

    fn lifetime(&self) -> Duration {
        self.front().specs.identity.lifetime
    }

    fn remembered_lifetime(&self) -> Option<Duration> {
        self.front().specs.remembered_lifetime()
    }

    fn is_withheld(&self) -> bool {
        self.held.is_withheld && !self.records.carrier.may_overwrite()
    }

    async fn read(&mut self, which: Which, rules: &Rules, now: Timestamp) -> Result<Option<Held>> {
        // These settings would accept a copy of the cookies, and could give it a new session.
        if self.front().specs.device.is_some() && rules.proof_lifetime.is_none() {
            return Err(Error::Config(
                "the layer binds this session to its device, so every `Sessions` that reads it needs `bind_devices`".into(),
            ));
        }
        if !self.has_read_first {
            self.read_first(rules, now).await?;
        }
        if which == Which::Second && !self.has_read_second {
            Box::pin(self.read_second(rules, now)).await?;
        }
        let kept = if which == Which::First { &self.held.first } else { &self.held.anonymous };
        Ok(kept.as_ref().map(|kept| kept.held.clone()))
    }

    async fn accept(
        &mut self,
        rules: &Arc<Rules>,
        found: &mut Found,
        renews: bool,
        now: Timestamp,
    ) -> Result<bool> {
        let (front, session) = (self.front(), &found.fields);
        let Some(kept) = self.held.find(&session.id) else { return Ok(false) };
        if front.closing.lock().is_for(session) {
            return Ok(false);
        }
        if self.has_read_second
            && self.held.first.as_ref().is_some_and(|it| *it.held.id() == *session.id)
        {
            // It was taken for ended under another binding or other settings.
            front.jar.set_spare(Vec::new());
        }
        if !renews {
            return Ok(false);
        }
        let (mut renewal, mut conversion) = (None, Vec::new());
        match &kept.place {
            None => conversion = Box::pin(self.conversion(rules, found, now)).await?,
            Some(_) if rules.is_on_server() => {}
            Some(place) => {
                // A late write can set the data's own activity back, so that alone will not do.
                let renewed =
                    kept.renewed.unwrap_or_else(|| rules.activity(session, session.created));
                let is_due =
                    [renewed, found.activity].iter().any(|&it| rules.is_due(session, it, now));
                renewal = is_due.then(|| place.activity(front));
            }
        }
        // A small one is hidden anyway, and a removal that landed late could hit its successor.
        let has_anonymous =
            session.user.is_some() && self.held.holdings.anonymous > SMALL && !self.held.is_hidden;
        if has_anonymous {
            self.tidy(self.held.remove_anonymous(front.domain()));
        }
        let is_due = renewal.is_some() || !conversion.is_empty();
        if is_due || has_anonymous {
            let mut closing = front.closing.lock();
            closing.session = Some((rules.clone(), session.clone(), now));
            (closing.renewal, closing.conversion) = (renewal, conversion);
        }
        Ok(is_due)
    }

    async fn write(
        &mut self,
        rules: &Arc<Rules>,
        base: &Found,
        new: Found,
    ) -> Result<Option<Found>> {
        let front = self.held.front.clone();
        let is_base = |kept: &&mut Kept| matches!(&kept.held, Held::Whole(it) if Arc::ptr_eq(&it.fields, &base.fields));
        let Some(kept) = self.held.find_mut(&base.fields.id).filter(is_base) else {
            return Ok(None);
        };
        if new.fields.contents == base.fields.contents {
            return front.jar.note_read().map(|()| Some(base.clone()));
        }
        let Some(place) = &kept.place else {
            return Box::pin(self.write_converting(rules, &new)).await.map(|()| Some(new));
        };
        place.write(&new, false, &[], |all| front.stage(all, &new, Reason::Write)).await?;
        front.closing.lock().note_written(rules, &new, &place.data.cookie.address);
        kept.held = Held::Whole(new.clone());
        place.data.settle().await;
        Ok(Some(new))
    }

    async fn begin(
        &mut self,
        rules: &Arc<Rules>,
        new: Found,
        first: BoxFuture<'_, Result<()>>,
    ) -> Result<Found> {
        let on_server = rules.is_on_server();
        if new.fields.user.is_some() {
            return self.sign_in(on_server, &new, first).await.map(|()| new);
        }
        if self.is_withheld() {
            return Err(Error::Withheld);
        }
        first.await?;
        let (front, place) = (self.front(), self.held.new_place(&new.fields, new.activity.seen));
        place.write(&new, on_server, &[], |all| front.stage(all, &new, Reason::Write)).await?;
        // The data of a session that is over would take room from the other stores.
        if self.held.last.is_some() && !self.held.is_hidden {
            let ended = self.held.remove_all_tags().into_iter();
            self.tidy(ended.filter(|removal| removal.cost.before > SMALL));
        }
        self.held.keep(place, &new, on_server);
        Ok(new)
    }

    async fn has_proof(&self, origin: &str) -> bool {
        match &self.front().specs.device {
            Some(device) => device.is_proven(&self.front().jar.request, origin).await,
            None => false,
        }
    }

    fn hide(&mut self) {
        self.held.is_hidden = true;
    }

    #[cfg(feature = "device-binding")]
    fn sight(&self) -> crate::state::session::Sight {
        use crate::state::session::Sight;
        match (self.held.holdings.identity, self.held.is_hidden) {
            (0, _) => Sight::Nothing,
            (_, true) => Sight::Part,
            (_, false) => Sight::Whole,
        }
    }

    fn revision(&self, id: &str) -> Option<u64> {
        self.front().specs.revisions.read(&self.front().jar.request, id)
    }

    fn note_revision(&mut self, session: &Fields) {
        let line = self.front().specs.revisions.line(session, self.clock().now());
        self.front().closing.lock().revision = line;
    }

    fn has_outgrown(&self, session: &Fields) -> bool {
        let Some(Kept { held: Held::Whole(found), .. }) = self.held.find(&session.id) else {
            return false;
        };
        self.held.new_place(session, found.activity.seen).is_outgrown(self.front(), found)
    }

    async fn claims(&mut self, rules: &Rules) -> Result<Claims> {
        self.front().jar.note_read()?;
        let mut claims = self.held.survey(rules).await?;
        claims.sessions.extend(self.among_records().claims(rules).await?.sessions);
        // An anonymous session of the earlier format may lie under another domain.
        let is_elsewhere = self.front().domain().is_some()
            && self.held.last.is_none()
            && self.held.holdings.identity > 0;
        let in_cookies = claims
            .sessions
            .iter()
            .filter(|it| (is_elsewhere || !it.is_anonymous) && !it.is_on_server);
        self.signed_in_until = in_cookies.map(|claim| claim.ends).max();
        Ok(claims)
    }

    async fn clear(&mut self) -> Result<()> {
        if self.is_withheld() {
            return Err(Error::Withheld);
        }
        let (front, now) = (self.held.front.clone(), self.clock().now());
        let Removals { mut needed, wanted } = self.held.removals();
        let is_unreadable = self.held.last.is_none() && self.held.holdings.tags().next().is_some();
        // A sign-in may land before this response does, so it always replaces the identity.
        let keeps_tag = is_unreadable || self.held.is_signed_out;
        let until = self.signed_in_until.or(keeps_tag.then(|| now + self.lifetime()));
        let mut marker = None;
        if let Some(until) = until.filter(|&until| until + CLOCK_MARGIN > now) {
            // It says which tag comes next, and hides an identity that cannot be removed.
            let mark = self.held.new_mark(self.held.last_tag().unwrap_or_default(), now);
            needed.push(front.marker(marker.insert(mark), until, now)?);
            if front.jar.check(&needed, Reason::SignIn).is_err() {
                needed.retain(|change| !change.is_removal());
            }
        } else {
            needed.push(front.main.cookie.remove_unseen());
            let anonymous = front.cookie(&front.specs.anonymous, None, front.domain());
            needed.extend(self.held.is_withheld.then(|| anonymous.remove_unseen()));
        }
        let rescue = self.rescue(now).await?;
        self.abandon().await?;
        front.jar.stage(needed, Reason::SignOut)?;
        self.start_over(rescue, wanted);
        self.unbind("");
        if marker.is_some() {
            (self.held.last, self.held.is_signed_out) = (marker, true);
        }
        Ok(())
    }
}
