//! What the model knows of each signed-in session, and so whether a request may or must see it.

use std::collections::BTreeMap;
use std::time::Duration;

use sealstore::Timestamp;

use super::service::{LIMIT, REMEMBERED_FOR, REMEMBERED_IDLE};
use crate::promises::facts::{Contents, LifeId};
use crate::promises::site::{ABSOLUTE, IDLE, SKEW};
use crate::support::MINUTE;

/// One session under one id.
pub struct Life {
    pub id: String,
    pub user: &'static str,
    pub is_remembered: bool,
    pub created: Timestamp,
    /// When a request last used it, whatever became of the response.
    pub used: Timestamp,
    pub fate: Fate,
    /// The life that made the offer to register a device. `sign_out_others` passes it on.
    pub origin: LifeId,
    /// When a device registered, if this is an origin.
    pub bound: Option<Timestamp>,
    /// The life that it went on as, and since when.
    pub moved: Option<(LifeId, Timestamp)>,
    /// Every state that its data has been in, the latest last.
    pub contents: Vec<Contents>,
    /// What its browser was known by when it signed in.
    pub tried_as: Option<Known>,
    /// The session whose data a repeat of its sign-in may inherit, and until when.
    pub passes_on: Option<(LifeId, Timestamp)>,
}

/// What tells a browser from others before it signs in.
#[derive(Clone, PartialEq)]
pub enum Known {
    ByName(String),
    BySession(LifeId),
}

/// The first step of a sign-in.
pub struct Pending {
    pub user: &'static str,
    pub remember: bool,
    pub ends: Timestamp,
    pub is_over: bool,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Fate {
    Alive,
    /// A limit may have ended it, depending on which others had gone idle.
    InDoubt,
    Ended,
}

#[derive(Default)]
pub struct Ledger {
    pub lives: Vec<Life>,
    /// By their ids.
    pub pending: BTreeMap<String, Pending>,
}

impl Life {
    pub fn idle(&self) -> Duration {
        if self.is_remembered { REMEMBERED_IDLE } else { IDLE }
    }

    pub fn ends(&self) -> Timestamp {
        self.created + if self.is_remembered { REMEMBERED_FOR } else { ABSOLUTE }
    }

    pub fn may_be_alive(&self, now: Timestamp) -> bool {
        self.fate != Fate::Ended && now < self.ends().min(self.used + self.idle())
    }

    /// A session is renewed after a tenth of its idle timeout, so it may end that much sooner.
    pub fn must_be_alive(&self, active: Timestamp, now: Timestamp) -> bool {
        self.fate == Fate::Alive && now < self.ends().min(active + self.idle() / 10 * 9)
    }

    /// A device list hears only of renewals, so it lets a session go a little late.
    fn may_be_listed(&self, now: Timestamp) -> bool {
        self.fate != Fate::Ended && now < self.used + self.idle() / 10 * 11 + SKEW
    }
}

impl Ledger {
    pub fn find(&self, id: &str) -> Option<LifeId> {
        self.lives.iter().rposition(|life| life.id == id)
    }

    pub fn end_all_of(&mut self, user: &str) {
        for life in self.lives.iter_mut().filter(|life| life.user == user) {
            life.fate = Fate::Ended;
        }
        for pending in self.pending.values_mut().filter(|pending| pending.user == user) {
            pending.is_over = true;
        }
    }

    /// The sign-ins of `user` from a browser that is `known` so, the latest last.
    pub fn tries(&self, user: &str, known: &[Known]) -> Vec<LifeId> {
        let is_one = |life: &Life| life.tried_as.as_ref().is_some_and(|it| known.contains(it));
        (0..self.lives.len())
            .filter(|&at| self.lives[at].user == user && is_one(&self.lives[at]))
            .collect()
    }

    /// A try is on record until it would have gone idle, had no browser got it.
    pub fn end_tries(&mut self, tries: &[LifeId], now: Timestamp) {
        for &life in tries {
            let life = &mut self.lives[life];
            if now < life.created + life.idle() {
                life.fate = Fate::Ended;
            } else if life.fate == Fate::Alive {
                life.fate = Fate::InDoubt;
            }
        }
    }

    /// `life`, and those that it has become within the last minute.
    pub fn with_successors(&self, life: Option<LifeId>, now: Timestamp) -> Vec<LifeId> {
        let next = |&life: &LifeId| {
            let (next, at) = self.lives[life].moved?;
            (now < at + MINUTE).then_some(next)
        };
        std::iter::successors(life, next).collect()
    }

    /// The life that the session which began as `origin` has become.
    pub fn latest_of(&self, origin: LifeId) -> LifeId {
        self.lives.iter().rposition(|life| life.origin == origin).unwrap()
    }

    /// The user's sessions that may take up a place, the newest first, and whether each surely does.
    pub fn places(&self, user: &str, except: &[LifeId], now: Timestamp) -> Vec<(LifeId, bool)> {
        let all = self.lives.iter().enumerate().rev().filter(|(at, _)| !except.contains(at));
        let listed = all.filter(|(_, life)| life.user == user && life.may_be_listed(now));
        listed.map(|(at, life)| (at, life.must_be_alive(life.used, now))).collect()
    }

    /// Makes room among these [`places`](Self::places), and says whether one had to end.
    pub fn end_oldest(&mut self, places: &[(LifeId, bool)]) -> bool {
        let mut has_ended_one = false;
        for (newer, &(life, _)) in places.iter().enumerate().skip(LIMIT - 1) {
            let surely_newer = places[..newer].iter().filter(|(_, is_sure)| *is_sure).count();
            let is_sure = surely_newer >= LIMIT - 1;
            self.lives[life].fate = if is_sure { Fate::Ended } else { Fate::InDoubt };
            has_ended_one |= is_sure;
        }
        has_ended_one
    }
}
