//! One history: the user's moves and the stages of requests, in order of time.

use std::rc::Rc;
use std::time::Duration;

use sealstore::Timestamp;

use super::browser::{Cookie, Part};
use super::dice::{Dice, USERS};
use super::handler::Request;
use super::landing::Landing;
use super::oracle::Oracle;
use super::report::Report;
use super::report::Situation::DroppedResponse;
use super::site::{START, Setup, Site};
use crate::support::SECOND;

const TABS: usize = 6;
const QUIET_READS: usize = 3;
/// How far back a swap reaches, in cookies.
const SWAPPABLE: usize = 40;

struct Flight {
    request: Request,
    /// The wait before each stage, and how many stages are done.
    waits: [Duration; 4],
    stage: usize,
    due: Timestamp,
}

pub struct World<'a> {
    oracle: Oracle<'a>,
    landing: Landing,
    dice: Dice,
    flights: Vec<Flight>,
    next_move: Timestamp,
    /// Every cookie that the browser has been given.
    past: Vec<Rc<Cookie>>,
}

impl<'a> World<'a> {
    pub async fn new(setup: Setup, seed: u64, report: &'a mut Report) -> Self {
        Self {
            oracle: Oracle { site: Site::new(setup).await, lives: Vec::new(), step: 0, report },
            landing: Landing::new(),
            dice: Dice::new(seed, setup.overflow),
            flights: Vec::new(),
            next_move: START,
            past: Vec::new(),
        }
    }

    /// A step is a move of the user or the operator, or a request going on after a wait.
    pub async fn run(mut self, steps: u64) {
        while self.oracle.step < steps {
            match self.next_flight().filter(|&at| self.flights[at].due <= self.next_move) {
                Some(at) => self.resume(at).await,
                None => self.make_move().await,
            }
        }
        self.fall_quiet().await;
    }

    fn next_flight(&self) -> Option<usize> {
        (0..self.flights.len()).min_by_key(|&at| self.flights[at].due)
    }

    fn step_to(&mut self, time: Timestamp) {
        let clock = &self.oracle.site.time;
        clock.advance(time.since(clock.now()).max(Duration::from_millis(1)));
        self.oracle.step += 1;
    }

    async fn resume(&mut self, at: usize) {
        let flight = self.flights.swap_remove(at);
        self.step_to(flight.due);
        self.advance(flight).await;
    }

    /// Runs a request until it must wait, or has landed.
    async fn advance(&mut self, mut flight: Flight) {
        let (oracle, request) = (&mut self.oracle, &mut flight.request);
        while flight.due <= oracle.site.time.now() {
            match flight.stage {
                0 => request.load(oracle).await,
                1 => request.act(oracle).await,
                2 => request.save(oracle),
                _ if self.dice.percent(self.dice.dropping) => {
                    oracle.log(format!("{} is lost", request.name));
                    return oracle.report.count(DroppedResponse);
                }
                _ => {
                    self.past.extend(request.changes.iter().filter_map(|(_, it)| it.clone()));
                    return self.landing.land(oracle, request).await;
                }
            }
            flight.stage += 1;
            flight.due = oracle.site.time.now() + flight.waits[flight.stage];
        }
        self.flights.push(flight);
    }

    async fn make_move(&mut self) {
        self.step_to(self.next_move);
        let (node, keys_agree) = (self.dice.below(2), self.oracle.site.keys_agree());
        if self.dice.percent(self.dice.tampering) {
            self.tamper();
        } else if self.dice.percent(if keys_agree { 3 } else { 8 }) {
            self.change_keys(node);
        } else if self.oracle.site.setup.can_revoke() && self.dice.percent(1) {
            self.revoke(node).await;
        } else if self.dice.percent(1) {
            self.fall_quiet().await;
        } else if self.flights.len() < TABS {
            let (plan, waits) = (self.dice.plan(), self.dice.waits());
            let request = Request::open(&mut self.oracle, &self.landing.browser, node, plan);
            let due = self.oracle.site.time.now() + waits[0];
            self.advance(Flight { request, waits, stage: 0, due }).await;
        }
        self.next_move = self.oracle.site.time.now() + self.dice.pause();
    }

    fn change_keys(&mut self, node: usize) {
        if self.oracle.site.keys_agree() {
            self.oracle.log(format!("node {node} gets a new key"));
            self.oracle.site.rotate(node);
        } else {
            self.oracle.log("both nodes have the new key".into());
            self.oracle.site.share_keys();
        }
    }

    fn tamper(&mut self) {
        let held: Vec<_> = self.landing.browser.cookies.keys().copied().collect();
        if held.is_empty() {
            return;
        }
        if self.dice.percent(35) {
            return self.landing.tamper(&mut self.oracle, held[self.dice.below(held.len())], None);
        }
        let recent = &self.past[self.past.len().saturating_sub(SWAPPABLE)..];
        let chosen = &recent[self.dice.below(recent.len())];
        // Sometimes the rest of its session comes back with it.
        let with_rest = chosen.life.is_some() && self.dice.percent(40);
        let rest = recent.iter().filter(|it| with_rest && it.life == chosen.life);
        // An anonymous session's old pointer may name a blob that is gone, which is an error.
        let overflows = self.oracle.site.setup.overflow;
        let is_pointer =
            |it: &Cookie| overflows && it.part == Part::Anonymous && it.pair.len() < 180;
        for cookie in rest.chain([chosen]).filter(|it| !is_pointer(it)) {
            self.landing.tamper(&mut self.oracle, cookie.part, Some(cookie.clone()));
        }
    }

    async fn revoke(&mut self, node: usize) {
        let oracle = &mut self.oracle;
        let sessions = oracle.site.nodes[node].sessions.clone();
        if oracle.site.setup.list && self.dice.percent(50) {
            let user = USERS[self.dice.below(USERS.len())];
            oracle.log(format!("node {node} revokes {user}"));
            sessions.revoke_user(user).await.unwrap();
            for life in 0..oracle.lives.len() {
                if oracle.lives[life].user == Some(user) {
                    oracle.revoke(life, node);
                }
            }
        } else if let Some(life) = self.landing.browser.current {
            oracle.log(format!("node {node} revokes s{life}"));
            sessions.revoke_session(&oracle.lives[life].id).await.unwrap();
            oracle.revoke(life, node);
            oracle.doubt_successors(life);
        }
    }

    /// Lets everything land, makes a few reads, and looks at what is left.
    async fn fall_quiet(&mut self) {
        while let Some(at) = self.next_flight() {
            self.resume(at).await;
        }
        self.oracle.site.share_keys();
        let (node, mut seen) = (self.dice.below(2), None);
        for _ in 0..QUIET_READS {
            self.step_to(self.oracle.site.time.now() + SECOND * 2);
            let oracle = &mut self.oracle;
            let mut request = Request::open(oracle, &self.landing.browser, node, Vec::new());
            request.load(oracle).await;
            request.save(oracle);
            self.landing.land(oracle, &request).await;
            seen = request.life;
        }
        self.landing.check_leftovers(&mut self.oracle, seen);
    }
}
