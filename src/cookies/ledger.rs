//! The changes that wait for one response, and whether they keep within the budget.

use std::sync::Arc;

use smallvec::SmallVec;

use super::budget::{Budget, Reason, Tally};
use super::change::Change;
use super::chunks::{FULL_CHUNK, REQUEST_FRAMING};
use super::request::Incoming;
use super::spec::{Address, CookieSpec};
use crate::Result;

/// The cookies that one layer may write, and their budget.
#[derive(Debug)]
pub(crate) struct Layout {
    pub(crate) budget: Budget,
    pub(crate) cookies: Vec<Address>,
    /// What those were called before they were shared with subdomains.
    pub(crate) host_only: Vec<Arc<CookieSpec>>,
}

/// All that one owner of several cookies needs of the response. Each replaces the one before.
#[derive(Default)]
pub(crate) struct Demand {
    pub(crate) required: Vec<Change>,
    /// These are made only if a write does not fit without them.
    pub(crate) to_make_room: Vec<Change>,
    /// Whether the response may take the extra room that signing in or out has.
    pub(crate) signs: bool,
}

pub(super) struct Ledger {
    /// That of each layer which shares the response, the outermost first.
    layouts: SmallVec<[Arc<Layout>; 1]>,
    /// What each store has in the request, counted on the first write.
    shares: Option<SmallVec<[Share; 2]>>,
    /// Single changes. Where two changes name one cookie, these win.
    staged: Vec<Change>,
    demands: SmallVec<[Owned; 1]>,
    /// Removals that give way to any other change, and that a slow response leaves out.
    pub(super) vacated: Vec<Change>,
    /// The room of a sign-in that is under way.
    pub(super) reserved: usize,
    /// Whether a single change has had the room of a sign-in.
    signs: bool,
}

struct Owned {
    owner: Arc<CookieSpec>,
    demand: Demand,
    is_making_room: bool,
}

struct Share {
    spec: Arc<CookieSpec>,
    bytes: usize,
    uncounted: usize,
    /// What it would take of a response to remove its first cookie.
    first_removal: usize,
    /// The same for its further chunks, and the most that those of real blobs among them can take.
    later_removals: usize,
    plausible_removals: usize,
}

impl Share {
    /// What it would take of a response to empty the store.
    fn removal(&self) -> usize {
        self.first_removal + self.later_removals.min(self.plausible_removals)
    }
}

impl Demand {
    pub(crate) fn is_empty(&self) -> bool {
        self.required.is_empty() && self.to_make_room.is_empty()
    }
}

impl Ledger {
    pub(super) fn new(layout: Arc<Layout>) -> Self {
        Self {
            layouts: SmallVec::from_buf([layout]),
            shares: None,
            staged: Vec::new(),
            demands: SmallVec::new(),
            vacated: Vec::new(),
            reserved: 0,
            signs: false,
        }
    }

    pub(super) fn join(&mut self, layout: &Arc<Layout>) {
        self.layouts.push(layout.clone());
        self.shares = None;
    }

    pub(super) fn budget(&self) -> Budget {
        self.layouts.iter().map(|layout| layout.budget).reduce(Budget::max).unwrap_or_default()
    }

    /// Shows `visit` what the response would carry now, with one change for each cookie.
    pub(super) fn for_each<'a>(&'a self, mut visit: impl FnMut(&'a Change)) {
        self.staged.iter().for_each(&mut visit);
        for owned in &self.demands {
            for change in &owned.demand.required {
                if !change.is_among(&self.staged) {
                    visit(change);
                }
            }
        }
        for change in self.vacated.iter().filter(|change| self.is_free(change)) {
            visit(change);
        }
        for owned in self.demands.iter().filter(|owned| owned.is_making_room) {
            for change in &owned.demand.to_make_room {
                if self.is_free(change) && !change.is_among(&self.vacated) {
                    visit(change);
                }
            }
        }
    }

    /// Whether no change that is staged or required is for the same cookies.
    fn is_free(&self, change: &Change) -> bool {
        !change.is_among(&self.staged)
            && !self.demands.iter().any(|owned| change.is_among(&owned.demand.required))
    }

    pub(super) fn has(&self, address: &Address) -> bool {
        let mut has = false;
        self.for_each(|change| has |= change.address.is(address));
        has
    }

    /// Adds `change` in place of any other for its cookies, if it fits.
    pub(super) fn stage(
        &mut self,
        request: &Incoming,
        change: Change,
        vacating: Option<Change>,
        reason: Reason,
    ) -> Result<()> {
        let before = self.tally(request).browser;
        let position = self.staged.iter().position(|staged| staged.address.is(&change.address));
        let replaced = position.map(|at| self.staged.remove(at));
        let vacated = self.vacated.len();
        self.staged.push(change);
        self.vacated.extend(vacating.filter(|removal| !removal.is_among(&self.vacated)));

        let outcome = self.check_making_room(request, before, reason);
        if outcome.is_ok() {
            self.signs |= reason.signs();
            self.staged.last().inspect(|change| change.report_size());
        } else {
            self.staged.pop();
            self.staged.extend(replaced);
            self.vacated.truncate(vacated);
        }
        outcome
    }

    /// Adds those of `changes` whose cookies have no change yet, if they all fit.
    pub(super) fn offer(&mut self, request: &Incoming, mut changes: Vec<Change>, reason: Reason) {
        changes.retain(|change| !self.has(&change.address));
        if changes.is_empty() {
            return;
        }
        let before = self.tally(request).browser;
        let staged = self.staged.len();
        self.staged.append(&mut changes);
        match self.check(request, before, reason) {
            Ok(()) => self.signs |= reason.signs(),
            Err(_) => self.staged.truncate(staged),
        }
    }

    /// Replaces an owner's demand without a check, and returns the one before.
    pub(super) fn replace(&mut self, owner: &Arc<CookieSpec>, demand: Demand) -> Demand {
        std::mem::replace(&mut self.owned(owner).demand, demand)
    }

    /// Replaces an owner's demand if that fits.
    pub(super) fn demand(
        &mut self,
        request: &Incoming,
        owner: &Arc<CookieSpec>,
        demand: Demand,
        reason: Reason,
    ) -> Result<()> {
        let earlier = self.replace(owner, demand);
        // What the browser held before matters only once it is over its budget.
        if self.check(request, 0, reason).is_ok() {
            return Ok(());
        }
        let demand = self.replace(owner, earlier);
        let before = self.tally(request).browser;
        let earlier = self.replace(owner, demand);
        self.check_making_room(request, before, reason).inspect_err(|_| {
            self.replace(owner, earlier);
        })
    }

    /// Whether `demand` would fit in place of its owner's. Nothing changes.
    pub(super) fn try_demand(
        &mut self,
        request: &Incoming,
        owner: &Arc<CookieSpec>,
        demand: Demand,
        reason: Reason,
    ) -> Result<()> {
        let before = self.tally(request).browser;
        let earlier = self.replace(owner, demand);
        let outcome = self.check(request, before, reason);
        self.replace(owner, earlier);
        outcome
    }

    /// A store's share of the `Cookie` header, with this request's changes.
    pub(super) fn bytes_of(&mut self, request: &Incoming, store: &str) -> usize {
        self.count_shares(request);
        let share = self.shares.iter().flatten().find(|share| share.spec.store == store);
        let mut bytes = share.map_or(0, |share| share.bytes);
        self.for_each(|change| {
            if change.address.spec.store == store {
                bytes = (bytes + change.cost.after).saturating_sub(change.cost.before);
            }
        });
        bytes
    }

    /// Nothing reads a store's host-only cookies once it is shared, and they would fill the header.
    pub(super) fn remove_host_only(&mut self, request: &Incoming) {
        if self.layouts[0].host_only.is_empty() {
            return;
        }
        let mut has_changes = false;
        self.for_each(|_| has_changes = true);
        let layout = self.layouts[0].clone();
        for (name, _) in request.cookies().filter(|_| has_changes) {
            let found = layout.host_only.iter().find_map(|spec| Some((spec, spec.locate(name)?)));
            if let Some((spec, (tag, 0))) = found {
                let removal = Change::remove(request, Address::new(spec, tag));
                self.offer(request, vec![removal], Reason::Upkeep);
            }
        }
    }

    fn owned(&mut self, owner: &Arc<CookieSpec>) -> &mut Owned {
        let position = self.demands.iter().position(|owned| Arc::ptr_eq(&owned.owner, owner));
        let at = position.unwrap_or_else(|| {
            let demand = Demand::default();
            self.demands.push(Owned { owner: owner.clone(), demand, is_making_room: false });
            self.demands.len() - 1
        });
        &mut self.demands[at]
    }

    /// [`check`](Self::check), and if that fails once more with the changes that make room.
    fn check_making_room(
        &mut self,
        request: &Incoming,
        before: usize,
        reason: Reason,
    ) -> Result<()> {
        let Err(error) = self.check(request, before, reason) else { return Ok(()) };
        let were: Vec<_> = self.demands.iter().map(|owned| owned.is_making_room).collect();
        for owned in &mut self.demands {
            owned.is_making_room = !owned.demand.to_make_room.is_empty();
        }
        if self.check(request, before, reason).is_ok() {
            return Ok(());
        }
        for (owned, was) in self.demands.iter_mut().zip(were) {
            owned.is_making_room = was;
        }
        Err(error)
    }

    /// `before` is what the browser would have held without the change in question.
    fn check(&mut self, request: &Incoming, before: usize, reason: Reason) -> Result<()> {
        let tally = self.tally(request);
        self.budget().check(&tally, before, reason)
    }

    fn tally(&mut self, request: &Incoming) -> Tally {
        self.count_shares(request);
        let shares = self.shares.as_deref().unwrap_or_default();
        let mut tally = Tally {
            response: self.reserved,
            removals: 0,
            browser: shares.iter().map(|share| share.bytes - share.uncounted).sum(),
            signs: self.signs || self.demands.iter().any(|owned| owned.demand.signs),
        };
        self.for_each(|change| {
            let counted = |bytes: usize| bytes.saturating_sub(change.address.spec.uncounted);
            tally.response += change.cost.response;
            tally.browser += counted(change.cost.after);
            tally.browser = tally.browser.saturating_sub(counted(change.cost.before));
        });
        for share in shares {
            let mut is_touched = false;
            self.for_each(|change| is_touched |= change.address.spec.store == share.spec.store);
            tally.removals += if is_touched { 0 } else { share.removal() };
        }
        tally
    }

    fn count_shares(&mut self, request: &Incoming) {
        if self.shares.is_some() {
            return;
        }
        let mut shares = SmallVec::<[Share; 2]>::new();
        for (name, value) in request.cookies() {
            let mut known = self.layouts.iter().flat_map(|layout| &layout.cookies);
            let found = known.find_map(|it| Some((it, it.spec.locate(name)?.1)));
            let Some((address @ Address { spec, .. }, index)) = found else { continue };
            let position = shares.iter().position(|share| share.spec.store == spec.store);
            let at = position.unwrap_or_else(|| {
                shares.push(Share {
                    spec: spec.clone(),
                    bytes: 0,
                    uncounted: 0,
                    first_removal: address.removal_len(0) + spec.store.len() - address.name_len(),
                    later_removals: 0,
                    plausible_removals: 0,
                });
                shares.len() - 1
            });
            let bytes = name.len() + value.len() + REQUEST_FRAMING;
            shares[at].bytes += bytes;
            match index {
                0 => shares[at].uncounted += bytes.min(spec.uncounted),
                _ => shares[at].later_removals += address.removal_len(index),
            }
            if value.len() > FULL_CHUNK {
                shares[at].plausible_removals += address.removal_len(index + 1);
            }
        }
        self.shares = Some(shares);
    }
}
