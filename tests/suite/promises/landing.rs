//! What responses and tampering do to the browser, and whether the promises allow it.

use std::rc::Rc;

use sealstore::StorageService;

use super::browser::{Browser, Cookie, Part, describe};
use super::facts::{Contents, LifeId, contents};
use super::handler::Request;
use super::oracle::{Oracle, SURELY_ACTIVE};
use super::report::Cause;
use super::report::Situation::*;
use super::site::{SKEW, START};

/// The budget, and what the `session` store may add by being split. Activity cookies come on top.
const BROWSER_BYTES: usize = 7_000 + 200;
const ACTIVITY_BYTES: usize = 120;
/// Data and activity under eight tags, the identity, an anonymous session's two, and two stores.
const BROWSER_COOKIES: usize = 8 * 2 + 5;
/// What may stay of one earlier session.
const SMALL: usize = 512;
const TAGS: u64 = 8;
/// A small leftover is removed only if it takes this many sign-ins to reach its tag.
const TAGS_AHEAD: u64 = 4;

pub struct Landing {
    pub browser: Browser,
    /// The steps at which the identity was tampered with, or replaced by a node that lacked its
    /// key. Either loses track of the tags in use.
    upsets: Vec<u64>,
    /// The steps at which a sign-in or sign-out landed after a later one, and so set the tag back.
    rewinds: Vec<u64>,
    /// Whether writes that had not seen each other have landed since the cookies last fitted.
    has_parallel_writes: bool,
}

/// All that a request can read: its session, the flow and the other store.
#[derive(PartialEq)]
struct View {
    session: Option<(LifeId, Contents)>,
    records: [Option<String>; 2],
}

impl Landing {
    pub fn new() -> Self {
        let (upsets, rewinds, has_parallel_writes) = Default::default();
        Self { browser: Browser::new(START), upsets, rewinds, has_parallel_writes }
    }

    pub async fn land(&mut self, oracle: &mut Oracle<'_>, request: &Request) {
        let is_reader = request.plan.is_empty() && !request.changes.is_empty();
        let before = if is_reader { Some(self.view(oracle).await) } else { None };
        oracle.log(format!("{} lands", request.name));
        self.count(oracle, request);
        let bytes = self.browser.bytes(is_budgeted);
        if let Some(signed) = request.signed {
            self.sign(oracle, request, signed);
        }
        for (part, new) in &request.changes {
            let old = self.browser.put(*part, new.clone());
            self.note_change(oracle, request, old, new.as_deref());
        }
        // A renewal takes no room from a write, so a full response does not count as activity.
        if request.life == self.browser.current && !request.is_full {
            self.browser.active = self.browser.active.max(request.found);
        }
        self.check_size(oracle, request, bytes);
        if let Some(before) = before {
            self.check_reader(oracle, request, before).await;
        }
    }

    fn count(&self, oracle: &mut Oracle, request: &Request) {
        let (report, now) = (&mut *oracle.report, oracle.site.time.now());
        let is_delayed = request.changes.iter().flat_map(|(_, it)| it).any(|it| it.saved < now);
        report.count_if(is_delayed, DelayedResponse);
        if request.sent.signings != self.browser.signings {
            report.count(match request.life.and_then(|life| oracle.lives[life].user) {
                _ if request.signed.is_some() => LateSigning,
                Some(_) if request.wrote_session => LateWrite,
                None if request.wrote_session => LateAnonymousWrite,
                _ if request.wrote_records => LateRecord,
                _ => LateRead,
            });
        }
    }

    fn sign(&mut self, oracle: &mut Oracle, request: &Request, signed: Option<LifeId>) {
        let browser = &mut self.browser;
        (browser.current, browser.is_swapped, browser.active) = (signed, false, request.found);
        (browser.lost, browser.set_back) = (None, None);
        self.rewinds.extend((request.sent.signings != browser.signings).then_some(oracle.step));
        browser.signings += 1;
        if let Some(life) = signed {
            oracle.lives[life].landed = Some(oracle.step);
            let set = request.changes.iter().filter(|(_, new)| new.is_some());
            oracle.lives[life].tag = set.filter_map(|(part, _)| part.tag()).next();
            browser.sign_ins += 1 + oracle.lives[life].skipped_tags;
        }
        if request.was_blind {
            self.upsets.extend([request.opened, oracle.step]);
        }
    }

    /// Remembers what has harmed the current session. It is a breach only once a request misses
    /// that session for no other reason.
    fn note_change(
        &mut self,
        oracle: &mut Oracle,
        request: &Request,
        old: Option<Rc<Cookie>>,
        new: Option<&Cookie>,
    ) {
        let is_leftover = old.as_ref().is_some_and(|it| it.part.tag().is_some()) && new.is_none();
        oracle.report.count_if(is_leftover && request.signed.is_none(), LeftoverRemoved);
        let Some(current) = self.browser.current else { return };
        let old = old.filter(|old| old.life == Some(current));
        match (old, new.filter(|new| new.life == Some(current))) {
            (old, Some(new)) if new.part.is_activity() => {
                let cause = match old {
                    Some(old) if new.saved < old.saved => Some(Ok(DelayedRenewal)),
                    // The slower clock has stamped it.
                    Some(old) if new.until < old.until => Some(Ok(IdleTimeout)),
                    _ => self.browser.set_back.map(|(cause, _)| cause),
                };
                self.browser.set_back = cause.map(|cause| (cause, new.saved));
            }
            (Some(old), None) => {
                let cause = self.why_harmed(oracle, request, current, new);
                if old.part.is_activity() {
                    self.browser.set_back = Some((cause, oracle.lives[current].created - SKEW));
                } else if old.part == Part::Identity
                    || self.browser.life_in(Part::Identity) == Some(current)
                {
                    self.browser.lost = Some(cause);
                }
            }
            _ => {}
        }
    }

    /// Why `request` has put `new` in the place of one of the current session's cookies.
    fn why_harmed(
        &self,
        oracle: &Oracle,
        request: &Request,
        current: LifeId,
        new: Option<&Cookie>,
    ) -> Cause {
        let (winner, loser) = (&oracle.lives[current], new.and_then(|it| it.life));
        let loser = loser.map(|loser| &oracle.lives[loser]);
        let other = loser.map_or(request.opened, |loser| loser.opened);
        let between = winner.opened.min(other)..=winner.opened.max(other);
        if self.browser.is_swapped || self.upsets.iter().any(|step| between.contains(step)) {
            return Ok(Tampered);
        }
        let is_rewound = self.rewinds.iter().any(|step| between.contains(step));
        let was_large =
            request.sent.bytes(|it| it.part.tag().is_some() && it.part.tag() == winner.tag) > SMALL;
        let fastest = oracle.site.time.now() + SKEW;
        let looked_idle =
            request.sent.set_back.is_some() || fastest >= request.sent.active + SURELY_ACTIVE;
        let began_another = request.wrote_session && request.life != Some(current);
        match loser {
            // Its node found the session idle and began another, which settles it for slower clocks.
            None if began_another && looked_idle && request.sent.current == Some(current) => {
                Ok(IdleTimeout)
            }
            None if request.life == Some(current) || request.sent.current == Some(current) => {
                Err("1: a response removed the cookies of the live session that it was sent")
            }
            _ if is_rewound => Ok(SharedTag),
            None if was_large || self.browser.sign_ins >= request.sent.sign_ins + TAGS_AHEAD => {
                Ok(ReusedTag)
            }
            None => Err("1: a late removal hit a session that had taken the tag meanwhile"),
            Some(loser) if loser.landed > Some(winner.opened) => Ok(SharedTag),
            Some(_) if self.browser.sign_ins >= request.sent.sign_ins + TAGS => Ok(ReusedTag),
            Some(_) => Err("1: a late write hit a later session, fewer than eight sign-ins on"),
        }
    }

    fn check_size(&mut self, oracle: &mut Oracle, request: &Request, before: usize) {
        let (browser, report) = (&mut self.browser, &mut *oracle.report);
        let is_write = |(part, new): &(Part, Option<_>)| new.is_some() && !part.is_activity();
        let mut is_parallel = false;
        if request.changes.iter().any(is_write) {
            is_parallel = request.sent.writes != browser.writes;
            browser.writes += 1;
        }
        report.require(browser.cookies.len() <= BROWSER_COOKIES, "4: too many cookies");
        let is_small = |it: &Rc<Cookie>| is_budgeted(it) || it.pair.len() <= ACTIVITY_BYTES;
        report.require(browser.cookies.values().all(is_small), "4: an activity cookie has grown");
        let bytes = browser.bytes(is_budgeted);
        if bytes <= BROWSER_BYTES {
            self.has_parallel_writes = false;
        } else if bytes > before {
            self.has_parallel_writes |= is_parallel;
            report.blame(match self.has_parallel_writes {
                true => Ok(OverBudget),
                false => Err("4: the browser passed its budget with no parallel write"),
            });
        }
    }

    /// What a request would read now.
    async fn view(&self, oracle: &mut Oracle<'_>) -> View {
        let node = oracle.site.best_informed();
        let stores = self.browser.open(&oracle.site.nodes[node].layer);
        let session = stores.session(None).await.unwrap();
        let life =
            oracle.observe("a probe", &self.browser, node, oracle.site.nodes[node].keys, &session);
        let flow = stores.store("session").unwrap().read("flow", "state").await.unwrap();
        let prefs = stores.store("prefs").unwrap().read("look", "theme").await.unwrap();
        let records = [flow, prefs].map(|record| record.map(|record| record.value));
        View { session: life.map(|life| (life, contents(&session))), records }
    }

    async fn check_reader(&self, oracle: &mut Oracle<'_>, request: &Request, before: View) {
        let after = self.view(oracle).await;
        oracle.report.count(ReaderChangedCookies);
        oracle.report.require(before.records == after.records, "2: a reader changed records");
        let [was, is] = [before.session, after.session].map(|it| it.map(|(life, _)| life));
        let renews = request.changes.iter().any(|(part, new)| part.is_activity() && new.is_some());
        let was_anonymous = was.is_none_or(|life| oracle.lives[life].user.is_none());
        let node = oracle.site.best_informed();
        let is_retired = request.life.is_some_and(|life| {
            self.browser.of(life).any(|it| oracle.site.has_retired(node, it.keys))
        });
        let is_anonymous = request.life.is_some_and(|life| oracle.lives[life].user.is_none());
        if was.is_some() && was_anonymous && was != is && self.has_hit_next_anonymous(request) {
            return oracle.report.count(NextAnonymousRemoved);
        }
        let is_allowed = match (was, is) {
            _ if was == is => before.session == after.session,
            // The probe has judged the loss of a signed-in session.
            _ if !was_anonymous => true,
            // Its request saw a session that tampering or a key has hidden since.
            _ if self.upsets.last() > Some(&request.opened) || is_retired => true,
            // A renewal extends its own session, or sets it back if it was delayed.
            (_, Some(_)) => renews && is == request.life,
            // Anonymous sessions share one name for their activity, so it can hit another one too.
            (_, None) => renews && (was == request.life || is_anonymous),
        };
        oracle.report.require(is_allowed, "2: a reader changed which anonymous data is seen");
    }

    /// Whether `request` removed a large anonymous session, and a sign-out and a write overtook it.
    fn has_hit_next_anonymous(&self, request: &Request) -> bool {
        let sent = &request.sent;
        request.changes.iter().any(|(part, new)| *part == Part::Anonymous && new.is_none())
            && sent.bytes(|it| it.part == Part::Anonymous) > SMALL
            && sent.signings != self.browser.signings
            && sent.writes != self.browser.writes
    }

    /// Drops a cookie, or swaps in an older one.
    pub fn tamper(&mut self, oracle: &mut Oracle, part: Part, new: Option<Rc<Cookie>>) {
        oracle.log(format!("tampering:{}", describe(part, new.as_ref())));
        let browser = &mut self.browser;
        let old = browser.put(part, new.clone());
        let mut is_harmed = old.is_some_and(|old| old.life == browser.current);
        if part == Part::Identity {
            self.upsets.push(oracle.step);
            if let Some(new) = &new {
                (browser.current, browser.is_swapped, browser.active) = (new.life, true, START);
                is_harmed = true;
            }
        }
        if let Some(current) = browser.current.filter(|_| is_harmed) {
            browser.set_back = Some((Ok(Tampered), oracle.lives[current].created - SKEW));
            if !part.is_activity() {
                browser.lost = Some(Ok(Tampered));
            }
        }
        if new.is_some() {
            browser.writes += 1;
            self.has_parallel_writes = true;
        }
    }

    /// Call it after a few reads, with nothing in flight. `seen` is the session that they found.
    pub fn check_leftovers(&self, oracle: &mut Oracle, seen: Option<LifeId>) {
        let (browser, report) = (&self.browser, &mut *oracle.report);
        report.count(Quiet);
        let is_signed_in = seen.is_some() && seen == browser.current;
        let own_tag = browser.current.and_then(|it| oracle.lives[it].tag);
        for tag in browser.cookies.keys().filter_map(|part| part.tag()) {
            let bytes = browser.bytes(|it| it.part.tag() == Some(tag));
            // With no identity to go by, it stays until a write or a sign-in needs its room.
            let may_stay = !is_signed_in || Some(tag) == own_tag || bytes <= SMALL;
            report.require(may_stay, "4: a large leftover outlasted quiet requests");
        }
        let anonymous = browser.bytes(|it| it.part == Part::Anonymous);
        report
            .require(!is_signed_in || anonymous <= SMALL, "4: anonymous data outlasted a sign-in");
        let fits = browser.bytes(is_budgeted) <= BROWSER_BYTES || self.has_parallel_writes;
        report.require(fits, "4: the browser stayed over its budget after quiet requests");
    }
}

fn is_budgeted(cookie: &Cookie) -> bool {
    !cookie.part.is_activity()
}
