//! The cookies of one request: those that arrived, and the changes that wait for the response.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use smallvec::SmallVec;

use super::budget::{Budget, Reason};
use super::change::Change;
use super::ledger::{Demand, Layout, Ledger};
use super::request::Incoming;
use super::spec::{Address, CookieSpec};
use crate::clock::MINUTE;
use crate::{Clock, Error, Result, Timestamp};

/// For how long a request's cookies are likely to be what the browser still holds. After that, a
/// removal might hit a newer cookie of the same name.
pub(crate) const RECENT: Duration = MINUTE;

/// The most of one response that goes to removing stray chunks.
const FOR_STRAYS: usize = 1_000;

/// Nested layers share one, so that a response is written once and keeps within one budget.
pub(crate) struct Jar {
    pub(crate) request: Incoming,
    pub(crate) arrived: Timestamp,
    layout: Arc<Layout>,
    state: Mutex<State>,
}

enum State {
    Unchanged(Dependence),
    Changing(Box<Waiting>),
    Closed,
}

struct Waiting {
    ledger: Ledger,
    /// Blobs that are sealed again if there is room at the end.
    reseals: Vec<Change>,
    outgoing: Outgoing,
}

/// How far a response depends on the request's cookies.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dependence {
    #[default]
    None,
    /// A store has been read, and the browser brought nothing for it.
    Looked,
    Found,
    /// The response is taken to be for one user alone.
    Personal,
}

/// What a response must carry.
#[derive(Default)]
pub(crate) struct Outgoing {
    pub(crate) dependence: Dependence,
    pub(crate) set_cookies: Vec<Vec<u8>>,
    /// Bytes of all headers that may go with those cookies.
    pub(crate) limit: usize,
    /// The offer to register a device.
    pub(crate) registration: Option<HeaderValue>,
}

/// Room in the response, which is given back when this is dropped.
pub(crate) struct Reservation<'a> {
    jar: &'a Jar,
    bytes: usize,
}

impl Jar {
    pub(crate) fn new(request: Incoming, layout: Arc<Layout>, arrived: Timestamp) -> Self {
        Self { request, arrived, layout, state: Mutex::new(State::Unchanged(Dependence::None)) }
    }

    /// Takes on the cookies of a nested layer.
    pub(crate) fn join(&self, layout: &Arc<Layout>) -> Result<()> {
        self.waiting().map(|mut waiting| waiting.ledger.join(layout))
    }

    /// Notes that the response depends on the cookies. It fails if the response has gone.
    pub(crate) fn note_read(&self) -> Result<()> {
        self.depend(Dependence::Looked)
    }

    /// [`note_read`](Self::note_read), for a look at the store whose own cookie is called `store`.
    pub(crate) fn note_read_of(&self, store: &str) -> Result<()> {
        let is_there = self.request.has_cookie_of(store);
        self.depend(if is_there { Dependence::Found } else { Dependence::Looked })
    }

    /// Keeps the response out of shared caches, whatever its handler says.
    pub(crate) fn make_personal(&self) {
        _ = self.depend(Dependence::Personal);
    }

    pub(crate) fn is_personal(&self) -> bool {
        match &*self.state.lock() {
            State::Unchanged(dependence) => *dependence == Dependence::Personal,
            State::Changing(waiting) => waiting.outgoing.dependence == Dependence::Personal,
            State::Closed => false,
        }
    }

    fn depend(&self, at_least: Dependence) -> Result<()> {
        let mut state = self.state.lock();
        let dependence = match &mut *state {
            State::Unchanged(dependence) => dependence,
            State::Changing(waiting) => &mut waiting.outgoing.dependence,
            State::Closed => return Err(Error::ResponseSent),
        };
        *dependence = at_least.max(*dependence);
        Ok(())
    }

    pub(crate) fn budget(&self) -> Budget {
        match &*self.state.lock() {
            State::Changing(waiting) => waiting.ledger.budget(),
            _ => self.layout.budget,
        }
    }

    /// Makes `change` wait for the response, if it fits.
    pub(crate) fn stage(&self, change: Change, reason: Reason) -> Result<()> {
        self.waiting()?.ledger.stage(&self.request, change, None, reason)
    }

    /// [`stage`](Self::stage), together with the removal of the cookie that `change` succeeds.
    pub(crate) fn stage_vacating(&self, change: Change, removal: Change) -> Result<()> {
        self.waiting()?.ledger.stage(&self.request, change, Some(removal), Reason::Conversion)
    }

    /// Adds changes that can wait for another request, if they all fit. They replace nothing.
    pub(crate) fn offer(&self, changes: Vec<Change>, reason: Reason) {
        if let Ok(mut waiting) = self.waiting() {
            waiting.ledger.offer(&self.request, changes, reason);
        }
    }

    /// Replaces what `owner` needs of the response, if that fits.
    pub(crate) fn demand(
        &self,
        owner: &Arc<CookieSpec>,
        demand: Demand,
        reason: Reason,
    ) -> Result<()> {
        self.waiting()?.ledger.demand(&self.request, owner, demand, reason)
    }

    /// [`demand`](Self::demand), for one that is known to fit.
    pub(crate) fn replace(&self, owner: &Arc<CookieSpec>, demand: Demand) -> Result<()> {
        if demand.is_empty() && matches!(*self.state.lock(), State::Unchanged(_)) {
            return Ok(());
        }
        self.waiting().map(|mut waiting| _ = waiting.ledger.replace(owner, demand))
    }

    /// Keeps the room for a demand that will replace its owner's, if it fits.
    pub(crate) fn reserve(
        &self,
        owner: &Arc<CookieSpec>,
        demand: Demand,
        reason: Reason,
    ) -> Result<Reservation<'_>> {
        let bytes = demand.required.iter().map(|change| change.cost.response).sum();
        let mut waiting = self.waiting()?;
        waiting.ledger.try_demand(&self.request, owner, demand, reason)?;
        waiting.ledger.reserved += bytes;
        Ok(Reservation { jar: self, bytes })
    }

    pub(crate) fn has_change(&self, address: &Address) -> bool {
        matches!(&*self.state.lock(), State::Changing(waiting) if waiting.ledger.has(address))
    }

    pub(crate) fn reseal_later(&self, change: Change) -> Result<()> {
        self.waiting().map(|mut waiting| waiting.reseals.push(change))
    }

    /// Adds a cookie whose room is set aside in the budget.
    pub(crate) fn add_line(&self, line: Vec<u8>) -> Result<()> {
        self.waiting().map(|mut waiting| waiting.outgoing.set_cookies.push(line))
    }

    pub(crate) fn offer_registration(&self, header: HeaderValue) -> Result<()> {
        self.waiting().map(|mut waiting| waiting.outgoing.registration = Some(header))
    }

    /// A store's share of the `Cookie` header, with this request's changes.
    pub(crate) fn bytes_of(&self, store: &str) -> Result<usize> {
        Ok(self.waiting()?.ledger.bytes_of(&self.request, store))
    }

    /// Makes any later use of the stores an error.
    pub(crate) fn close(&self) {
        *self.state.lock() = State::Closed;
    }

    /// Closes the jar, and seals what waits in it.
    pub(crate) fn finish(&self, clock: &Clock) -> Outgoing {
        let state = std::mem::replace(&mut *self.state.lock(), State::Closed);
        match state {
            State::Closed => Outgoing::default(),
            State::Unchanged(dependence) => Outgoing { dependence, ..Outgoing::default() },
            State::Changing(mut waiting) => self.seal(&mut waiting, clock.now()),
        }
    }

    fn seal(&self, waiting: &mut Waiting, now: Timestamp) -> Outgoing {
        let Waiting { ledger, reseals, outgoing } = waiting;
        if now >= self.arrived + RECENT {
            ledger.vacated.clear();
        }
        for reseal in reseals.drain(..) {
            ledger.offer(&self.request, vec![reseal], Reason::Upkeep);
        }
        ledger.remove_host_only(&self.request);

        let mut changes = SmallVec::<[&Change; 8]>::new();
        ledger.for_each(|change| changes.push(change));
        // A jar that knows cookies by name alone must end up with the new one.
        changes.sort_by_key(|change| !change.is_removal());
        let mut set_cookies = Vec::new();
        for change in &changes {
            if let Err(error) = change.write(now, &mut set_cookies) {
                tracing::error!(%error, "could not seal a cookie");
            }
        }
        // Chunks that belong to no blob do little harm, so they go a few at a time.
        let used = changes.iter().map(|change| change.cost.response).sum();
        let mut room = ledger.budget().response.saturating_sub(used).min(FOR_STRAYS);
        for change in changes {
            change.remove_strays(&mut room, &mut set_cookies);
        }
        set_cookies.append(&mut outgoing.set_cookies);
        Outgoing { set_cookies, limit: ledger.budget().headers, ..std::mem::take(outgoing) }
    }

    /// Most requests change nothing, so this is made on first use.
    fn waiting(&self) -> Result<MappedMutexGuard<'_, Waiting>> {
        let mut state = self.state.lock();
        if let State::Unchanged(dependence) = *state {
            *state = State::Changing(Box::new(Waiting {
                ledger: Ledger::new(self.layout.clone()),
                reseals: Vec::new(),
                outgoing: Outgoing { dependence, ..Outgoing::default() },
            }));
        }
        let waiting = MutexGuard::try_map(state, |state| match state {
            State::Changing(waiting) => Some(&mut **waiting),
            _ => None,
        });
        waiting.map_err(|_| Error::ResponseSent)
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        if let Ok(mut waiting) = self.jar.waiting() {
            waiting.ledger.reserved -= self.bytes;
        }
    }
}
