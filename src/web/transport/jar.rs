//! The cookies of one request: those that arrived, and the changes that wait for the response.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::change::Change;
use super::chunks::{REQUEST_FRAMING, RESPONSE_FRAMING};
use super::spec::{Address, CookieSpec};
use crate::clock::MINUTE;
use crate::web::budget::{Budget, Reason, Tally};
use crate::web::request::Incoming;
use crate::{Error, Result, Timestamp};

/// The cookies that one layer may write, and their budget.
#[derive(Debug)]
pub(in crate::web) struct Plan {
    pub(in crate::web) budget: Budget,
    pub(in crate::web) cookies: Vec<Address>,
    /// What those were called before they were shared with subdomains.
    pub(in crate::web) host_only: Vec<Arc<CookieSpec>>,
}

/// Nested layers share one, so that a response is written once and keeps within one budget.
pub(in crate::web) struct Jar {
    pub(in crate::web) request: Incoming,
    pub(in crate::web) arrived: Timestamp,
    /// `None` once the response has gone.
    ledger: Mutex<Option<Ledger>>,
}

struct Ledger {
    plan: Arc<Plan>,
    /// Those of nested layers.
    inner: Vec<Arc<Plan>>,
    /// What each store has in the request, counted on the first write.
    shares: Option<Vec<Share>>,
    staged: Vec<Change>,
    /// Removals that are made only if a write needs the room.
    spare: Vec<Change>,
    /// Those of them that have been made.
    spent: Vec<Address>,
    /// Blobs that are sealed again if there is room at the end.
    reseals: Vec<Change>,
    /// Cookies whose room is set aside in the budget.
    lines: Vec<Vec<u8>>,
    registration: Option<HeaderValue>,
    /// The room of a sign-in that is under way, and of its hint.
    reserved: usize,
    signs: bool,
    read: bool,
}

struct Share {
    spec: Arc<CookieSpec>,
    bytes: usize,
    uncounted: usize,
    /// What it would take of a response to empty the store.
    removal: usize,
}

/// What a response must carry.
#[derive(Default)]
pub(in crate::web) struct Outgoing {
    pub(in crate::web) read: bool,
    pub(in crate::web) set_cookies: Vec<Vec<u8>>,
    /// The offer to register a device.
    pub(in crate::web) registration: Option<HeaderValue>,
}

/// Room in the response, which is given back unless [`commit`](Self::commit) fills it.
pub(in crate::web) struct Reservation<'a> {
    jar: &'a Jar,
    changes: Vec<Change>,
    bytes: usize,
}

impl Jar {
    pub(in crate::web) fn new(request: Incoming, plan: Arc<Plan>, arrived: Timestamp) -> Self {
        let ledger = Ledger {
            plan,
            inner: Vec::new(),
            shares: None,
            staged: Vec::new(),
            spare: Vec::new(),
            spent: Vec::new(),
            reseals: Vec::new(),
            lines: Vec::new(),
            registration: None,
            reserved: 0,
            signs: false,
            read: false,
        };
        Self { request, arrived, ledger: Mutex::new(Some(ledger)) }
    }

    /// Whether the request's cookies are likely to be what the browser still holds.
    pub(in crate::web) fn is_recent(&self, now: Timestamp) -> bool {
        now < self.arrived + MINUTE
    }

    fn ledger(&self) -> Result<MappedMutexGuard<'_, Ledger>> {
        MutexGuard::try_map(self.ledger.lock(), Option::as_mut).map_err(|_| Error::ResponseSent)
    }

    /// Takes on the cookies of a nested layer.
    pub(in crate::web) fn join(&self, plan: &Arc<Plan>) -> Result<()> {
        let mut ledger = self.ledger()?;
        ledger.inner.push(plan.clone());
        ledger.shares = None;
        Ok(())
    }

    /// Notes that the response depends on the cookies. It fails if the response has gone.
    pub(in crate::web) fn note_read(&self) -> Result<()> {
        self.ledger().map(|mut ledger| ledger.read = true)
    }

    pub(in crate::web) fn budget(&self) -> Budget {
        self.ledger().map_or_else(|_| Budget::default(), |ledger| ledger.budget())
    }

    /// Makes all of `changes` wait for the response, or none if they do not fit.
    pub(in crate::web) fn stage(&self, mut changes: Vec<Change>, reason: Reason) -> Result<()> {
        let mut ledger = self.ledger()?;
        if let Err(error) = ledger.check(&self.request, &changes, reason) {
            let is_free = |spare: &&Change| !has(&changes, spare) && !has(&ledger.staged, spare);
            let spare: Vec<_> = ledger.spare.iter().filter(is_free).cloned().collect();
            changes.extend(spare.iter().cloned());
            ledger.check(&self.request, &changes, reason).map_err(|_| error)?;
            ledger.spent.extend(spare.into_iter().map(|removal| removal.address));
        }
        ledger.put(changes, reason);
        Ok(())
    }

    /// [`stage`](Self::stage) for what can wait, and must not replace anything that is staged.
    pub(in crate::web) fn offer(&self, changes: Vec<Change>, reason: Reason) {
        if let Ok(mut ledger) = self.ledger() {
            ledger.offer(&self.request, changes, reason);
        }
    }

    pub(in crate::web) fn check(&self, changes: &[Change], reason: Reason) -> Result<()> {
        self.ledger()?.check(&self.request, changes, reason)
    }

    /// Keeps room for a sign-in.
    pub(in crate::web) fn reserve(
        &self,
        changes: Vec<Change>,
        reason: Reason,
    ) -> Result<Reservation<'_>> {
        let mut ledger = self.ledger()?;
        ledger.check(&self.request, &changes, reason)?;
        let bytes = changes.iter().map(|change| change.cost.response).sum();
        ledger.reserved += bytes;
        Ok(Reservation { jar: self, changes, bytes })
    }

    pub(in crate::web) fn is_staged(&self, address: &Address) -> bool {
        self.ledger().is_ok_and(|ledger| ledger.staged.iter().any(|c| c.address.is(address)))
    }

    pub(in crate::web) fn withdraw(&self, addresses: &[Address]) {
        if let Ok(mut ledger) = self.ledger() {
            ledger.staged.retain(|change| !addresses.iter().any(|it| it.is(&change.address)));
        }
    }

    pub(in crate::web) fn set_spare(&self, removals: Vec<Change>) {
        if let Ok(mut ledger) = self.ledger() {
            ledger.spare = removals;
        }
    }

    /// Takes back the spare removals that writes have used, since those may now hit newer cookies.
    pub(in crate::web) fn withdraw_spare(&self) {
        if let Ok(mut ledger) = self.ledger() {
            let spent = std::mem::take(&mut ledger.spent);
            ledger
                .staged
                .retain(|it| !it.is_removal() || !spent.iter().any(|at| at.is(&it.address)));
        }
    }

    pub(super) fn reseal_later(&self, change: Change) -> Result<()> {
        self.ledger().map(|mut ledger| ledger.reseals.push(change))
    }

    pub(in crate::web) fn add_line(&self, line: Vec<u8>) -> Result<()> {
        self.ledger().map(|mut ledger| ledger.lines.push(line))
    }

    pub(in crate::web) fn offer_registration(&self, header: HeaderValue) {
        if let Ok(mut ledger) = self.ledger() {
            ledger.registration = Some(header);
        }
    }

    /// Sets a cookie of one character, if there is room.
    pub(in crate::web) fn add_hint(&self, spec: &Arc<CookieSpec>, value: u8, lifetime: Duration) {
        let Ok(mut ledger) = self.ledger() else { return };
        let value = char::from(value).to_string();
        let line = Address::new(spec, None).line("", &value, &[], spec.max_age(lifetime));
        let bytes = line.len() + RESPONSE_FRAMING;
        ledger.reserved += bytes;
        match ledger.check(&self.request, &[], Reason::Upkeep) {
            Ok(()) => ledger.lines.push(line),
            Err(_) => ledger.reserved -= bytes,
        }
    }

    /// A store's share of the `Cookie` header, with this request's changes.
    pub(in crate::web) fn bytes_of(&self, store: &str) -> Result<usize> {
        let mut ledger = self.ledger()?;
        let shares = ledger.take_shares(&self.request);
        let held = shares.iter().find(|share| share.spec.store == store).map_or(0, |s| s.bytes);
        ledger.shares = Some(shares);
        let staged = ledger.staged.iter().filter(|change| change.address.spec.store == store);
        Ok(staged
            .fold(held, |sum, change| (sum + change.cost.after).saturating_sub(change.cost.before)))
    }

    /// Makes any later use of the stores an error.
    pub(in crate::web) fn close(&self) {
        self.ledger.lock().take();
    }

    /// Closes the jar, and seals what waits in it.
    pub(in crate::web) fn finish(&self) -> Outgoing {
        let Some(mut ledger) = self.ledger.lock().take() else { return Outgoing::default() };
        for reseal in std::mem::take(&mut ledger.reseals) {
            ledger.offer(&self.request, vec![reseal], Reason::Upkeep);
        }
        ledger.remove_host_only(&self.request);
        // A jar that knows cookies by name alone must end up with the new one.
        ledger.staged.sort_by_key(|change| !change.is_removal());
        let mut set_cookies = Vec::new();
        for change in &ledger.staged {
            if let Err(error) = change.write(&mut set_cookies) {
                tracing::error!(%error, "could not seal a cookie");
            }
        }
        set_cookies.append(&mut ledger.lines);
        Outgoing { read: ledger.read, set_cookies, registration: ledger.registration }
    }
}

fn has(changes: &[Change], change: &Change) -> bool {
    changes.iter().any(|other| other.address.is(&change.address))
}

impl Ledger {
    fn budget(&self) -> Budget {
        self.inner.iter().fold(self.plan.budget, |budget, plan| budget.max(plan.budget))
    }

    fn take_shares(&mut self, request: &Incoming) -> Vec<Share> {
        self.shares.take().unwrap_or_else(|| {
            let mut shares = Vec::<Share>::new();
            for (name, value) in request.cookies() {
                let mut known =
                    [&self.plan].into_iter().chain(&self.inner).flat_map(|p| &p.cookies);
                let found = known.find_map(|it| Some((it, it.spec.locate(name)?.1)));
                let Some((address @ Address { spec, .. }, index)) = found else { continue };
                let at = shares.iter().position(|share| share.spec.store == spec.store);
                let at = at.unwrap_or_else(|| {
                    let removal = address.removal_len(0) + spec.store.len() - address.name_len();
                    shares.push(Share { spec: spec.clone(), bytes: 0, uncounted: 0, removal });
                    shares.len() - 1
                });
                let bytes = name.len() + value.len() + REQUEST_FRAMING;
                shares[at].bytes += bytes;
                match index {
                    0 => shares[at].uncounted += bytes.min(spec.uncounted),
                    _ => shares[at].removal += address.removal_len(index),
                }
            }
            shares
        })
    }

    fn check(&mut self, request: &Incoming, changes: &[Change], reason: Reason) -> Result<()> {
        let shares = self.take_shares(request);
        let all = || self.staged.iter().filter(|staged| !has(changes, staged)).chain(changes);
        let is_untouched = |share: &&Share| all().all(|c| c.address.spec.store != share.spec.store);
        let held: usize = shares.iter().map(|share| share.bytes - share.uncounted).sum();
        let apply = |sum: usize, change: &Change| {
            let counted = |bytes: usize| bytes.saturating_sub(change.address.spec.uncounted);
            (sum + counted(change.cost.after)).saturating_sub(counted(change.cost.before))
        };
        let tally = Tally {
            response: self.reserved + all().map(|change| change.cost.response).sum::<usize>(),
            removals: shares.iter().filter(is_untouched).map(|share| share.removal).sum(),
            browser_before: self.staged.iter().fold(held, apply),
            browser_after: all().fold(held, apply),
            signs: self.signs,
        };
        self.shares = Some(shares);
        self.budget().check(&tally, reason)
    }

    /// Nothing reads a store's host-only cookies once it is shared, and they would fill the header.
    fn remove_host_only(&mut self, request: &Incoming) {
        if self.staged.is_empty() || self.plan.host_only.is_empty() {
            return;
        }
        let plan = self.plan.clone();
        for (name, _) in request.cookies() {
            let found = plan.host_only.iter().find_map(|spec| Some((spec, spec.locate(name)?)));
            if let Some((spec, (tag, 0))) = found {
                let address = Address::new(spec, tag);
                let held = address.scan(request).0;
                self.offer(request, vec![Change::remove(address, held)], Reason::Upkeep);
            }
        }
    }

    fn offer(&mut self, request: &Incoming, mut changes: Vec<Change>, reason: Reason) {
        changes.retain(|change| !has(&self.staged, change));
        if !changes.is_empty() && self.check(request, &changes, reason).is_ok() {
            self.put(changes, reason);
        }
    }

    fn put(&mut self, changes: Vec<Change>, reason: Reason) {
        self.signs |= reason.signs();
        changes.iter().for_each(Change::report_size);
        self.staged.retain(|staged| !has(&changes, staged));
        if self.staged.is_empty() {
            self.staged = changes;
        } else {
            self.staged.extend(changes);
        }
    }
}

impl Reservation<'_> {
    pub(in crate::web) fn commit(mut self) -> Result<()> {
        let changes = std::mem::take(&mut self.changes);
        self.jar.ledger().map(|mut ledger| ledger.put(changes, Reason::SignIn))
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        if let Ok(mut ledger) = self.jar.ledger() {
            ledger.reserved -= self.bytes;
        }
    }
}
