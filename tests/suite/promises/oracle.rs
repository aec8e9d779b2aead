//! What a request may see, and what it must.

use std::time::Duration;

use sealstore::state::Session;

use super::browser::{Browser, Cookie, Part};
use super::facts::{BULK, Contents, Life, LifeId, PENDING, contents};
use super::report::Situation::*;
use super::report::{Cause, Report};
use super::site::{ABSOLUTE, IDLE, SKEW, STALENESS, START, Site};
use crate::support::MINUTE;

/// A session is renewed after a tenth of its idle timeout, so it may end that much sooner.
pub const SURELY_ACTIVE: Duration = Duration::from_secs(IDLE.as_secs() / 10 * 9);

pub struct Oracle<'a> {
    pub site: Site,
    pub lives: Vec<Life>,
    pub step: u64,
    pub report: &'a mut Report,
}

impl Oracle<'_> {
    pub fn log(&mut self, text: String) {
        let seconds = self.site.time.now().since(START).as_secs_f64();
        self.report.log(format!("{:4} {seconds:9.3}s {text}", self.step));
    }

    pub fn revoke(&mut self, life: LifeId, node: usize) {
        self.lives[life].revoked.get_or_insert((self.site.time.now(), node));
    }

    /// For a minute, by either node's clock, ending `life` also ends what it has gone on as.
    pub fn doubt_successors(&mut self, mut life: LifeId) {
        let now = self.site.time.now();
        while let Some((next, at)) = self.lives[life].moved
            && now < at + MINUTE + SKEW
        {
            self.lives[next].is_in_doubt = true;
            life = next;
        }
    }

    /// The newest life has come `from` these sessions. Of its user's tries from there, one stays.
    pub fn follow_earlier_tries(&mut self, from: Vec<LifeId>) {
        let (new, earlier) = self.lives.split_last_mut().unwrap();
        let is_rival = |life: &&mut Life| {
            life.user == new.user && life.tried_from.iter().any(|it| from.contains(it))
        };
        let can_revoke = self.site.setup.can_revoke();
        let rivals: Vec<_> = earlier.iter_mut().filter(is_rival).filter(|_| can_revoke).collect();
        self.report.count_if(!rivals.is_empty(), Repeated);
        new.skipped_tags = rivals.len().min(2) as u64;
        for rival in rivals {
            new.is_in_doubt |= rival.arrived > new.arrived;
            rival.is_in_doubt = true;
        }
        new.tried_from = from;
    }

    /// Notes that a request has just used a session on the server.
    pub fn touch(&mut self, life: LifeId, node: usize) {
        let record = &mut self.lives[life].on_server;
        record.active = self.site.time.now();
        record.until = record.until.max(self.site.now(node) + IDLE);
    }

    /// Judges the session that `node` has just loaded from the cookies in `sent`. It knew of `keys`
    /// rotations when it first opened them.
    pub fn observe(
        &mut self,
        who: &str,
        sent: &Browser,
        node: usize,
        keys: u32,
        session: &Session,
    ) -> Option<LifeId> {
        let find = |id| self.lives.iter().rposition(|life| life.id == id).expect("a known id");
        let seen = session.info().map(|info| find(info.id()));
        let name = seen.map_or("nothing".into(), |life| format!("s{life} {:?}", session.user()));
        self.log(format!("{who} sees {name} on node {node}"));
        if let Some(current) = sent.current {
            let is_foreign =
                |it: &Cookie| matches!(it.part, Part::Data(_)) && it.life != Some(current);
            self.report.count_if(sent.bytes(is_foreign) > 0, ForeignData);
            if seen != Some(current) {
                let cause = self.why_absent(sent, node, keys, current);
                if cause.is_err() {
                    self.log(format!("{who} ought to see s{current} in{}", sent.describe()));
                }
                self.report.blame(cause);
            }
        }
        let life = seen?;
        self.report.require(session.user() == self.lives[life].user, "3: a session changed user");
        self.check_identity(sent, node, life);
        self.check_data(sent, node, life, contents(session));
        self.touch(life, node);
        seen
    }

    fn check_identity(&mut self, sent: &Browser, node: usize, seen: LifeId) {
        let (life, report) = (&self.lives[seen], &mut *self.report);
        if life.user.is_some() {
            let rule = match sent.current {
                Some(_) => "1: saw a user other than that of the last sign-in",
                None => "1: saw a user although a sign-out landed last",
            };
            report.require(sent.current == Some(seen), rule);
            report.count_if(sent.is_swapped, SawAfterSwap);
        }
        report.count(if life.user.is_some() { SawUser } else { SawAnonymous });
        if let Some((at, by)) = life.revoked {
            let is_fresh = self.site.time.now() <= at + STALENESS;
            let may_be_unaware = !self.site.setup.on_server && by != node && is_fresh;
            report.require(may_be_unaware, "1: saw a revoked session");
        }
        let keys = self.site.nodes[node].keys;
        report.count_if(sent.of(seen).any(|it| it.keys < keys), SawUnderReplacedKey);
    }

    fn check_data(&mut self, sent: &Browser, node: usize, seen: LifeId, found: Contents) {
        let (life, report, now) = (&self.lives[seen], &mut *self.report, self.site.now(node));
        let (held, until) = if self.site.setup.on_server {
            (Some(life.on_server.contents), Some(life.on_server.until))
        } else {
            let shows_activity = sent.of(seen).filter(|it| it.part != Part::Identity);
            (sent.data_of(seen).map(|it| it.contents), shows_activity.map(|it| it.until).max())
        };
        report.require(held == Some(found), "3: saw data that this session was not given");
        report.require(Some(now) < until, "3: a session escaped the idle timeout");
        report.require(now < life.created + ABSOLUTE, "3: a session escaped the absolute timeout");
        report.count_if(found[PENDING].is_some(), SawPending);
        report.count_if(found[BULK].is_some_and(|(_, length)| length > 3_500), SawOverflowed);
    }

    /// Why `node` does not see the session of the last sign-in.
    fn why_absent(&self, sent: &Browser, node: usize, keys: u32, current: LifeId) -> Cause {
        let (life, now) = (&self.lives[current], self.site.now(node));
        let on_server = self.site.setup.on_server;
        let active = if on_server { life.on_server.active } else { sent.active };
        let needs_activity = now >= life.created + IDLE;
        let is_hidden =
            sent.of(current).any(|it| it.keys > keys && (needs_activity || !it.part.is_activity()));
        let is_whole = sent.life_in(Part::Identity) == Some(current)
            && (on_server || sent.data_of(current).is_some());
        let set_back = sent.set_back.filter(|&(_, to)| !on_server && now >= to + SURELY_ACTIVE);
        if life.revoked.is_some() || life.is_in_doubt {
            Ok(Revoked)
        } else if now >= life.created + ABSOLUTE {
            Ok(AbsoluteTimeout)
        } else if now >= active + SURELY_ACTIVE {
            Ok(IdleTimeout)
        } else if is_hidden {
            Ok(UnknownKey)
        } else if sent.of(current).any(|it| self.site.has_retired(node, it.keys)) {
            Ok(RetiredKey)
        } else if !is_whole {
            sent.lost.unwrap_or(Err("1: a sign-in did not leave its cookies"))
        } else if let Some((cause, _)) = set_back {
            cause
        } else if !on_server && sent.of(current).all(|it| now >= it.until) {
            Err("1: an active session went idle")
        } else {
            Err("1: a session was not seen although its cookies came")
        }
    }
}
