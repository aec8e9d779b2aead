//! One history: the moves of the users, their thieves, the network and the operator.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use sealstore::{Timestamp, WhenFull};

use super::client::Client;
use super::handler::{Op, PendingWrite, Request};
use super::ledger::{Fate, Ledger};
use super::service::{Keeping, PROOF_LIFETIME, Service};
use crate::promises::dice::USERS;
use crate::promises::report::Report;
use crate::promises::report::Situation::*;
use crate::promises::site::{STALENESS, START};
use crate::support::{HOUR, MINUTE, SECOND};

const CLIENTS: usize = 4;

pub struct World<'a> {
    service: Service,
    ledger: Ledger,
    clients: Vec<Client>,
    report: &'a mut Report,
    rng: StdRng,
    step: u64,
}

impl<'a> World<'a> {
    pub async fn new(keeping: Keeping, seed: u64, report: &'a mut Report) -> Self {
        let limits = [None, Some(WhenFull::EndOldest), Some(WhenFull::RefuseNewest)];
        Self {
            service: Service::new(keeping, limits[seed as usize % limits.len()]).await,
            ledger: Ledger::default(),
            clients: vec![Client::new(); CLIENTS],
            report,
            rng: StdRng::seed_from_u64(seed),
            step: 0,
        }
    }

    pub async fn run(mut self, steps: u64) {
        let mut who = 0;
        while self.step < steps {
            self.pause().await;
            // Most faults take several moves of one browser in a row.
            if self.percent(35) {
                who = self.rng.random_range(0..CLIENTS);
            }
            let node = self.rng.random_range(0..2);
            match self.rng.random_range(0..100) {
                0..2 => self.steal(who),
                2..4 => self.revoke(who, node).await,
                4..24 if !self.clients[who].held.is_empty() => self.land_held(who),
                24..44 if self.clients[who].offer.is_some() => self.register(who, node).await,
                _ => self.request(who, node).await,
            }
        }
    }

    /// Long enough for each node to hear of what the other has done.
    async fn pause(&mut self) {
        // A cache goes by tokio's clock.
        tokio::time::advance(SECOND * 2).await;
        let longest = match self.rng.random_range(0..200) {
            0..160 => SECOND * 5,
            160..190 => MINUTE,
            190..199 => MINUTE * 20,
            _ => HOUR * 4,
        };
        self.service.time.advance(STALENESS + SECOND + longest.mul_f64(self.rng.random()));
        self.step += 1;
    }

    fn percent(&mut self, rate: u32) -> bool {
        self.rng.random_ratio(rate, 100)
    }

    fn now(&self) -> Timestamp {
        self.service.time.now()
    }

    fn log(&mut self, who: usize, text: String) {
        let seconds = self.now().since(START).as_secs();
        let life = self.clients[who].life;
        self.report.log(format!("{:4} {seconds:6}s browser {who} with {life:?} {text}", self.step));
    }

    fn op(&mut self, who: usize) -> Op {
        let life = self.clients[who].life.map(|life| &self.ledger.lives[life]);
        let is_out = life.is_none_or(|life| !life.may_be_alive(self.now()));
        let has_records = self.clients[who].jar.0.keys().any(|name| name.ends_with("session.r"));
        if self.percent(if has_records { 15 } else { 1 }) {
            return Op::Finish;
        }
        if self.percent(if is_out { 50 } else { 6 }) {
            let user = USERS[if self.percent(80) { 0 } else { 2 }];
            let remember = self.percent(40);
            match self.rng.random_range(0..10) {
                0 => return Op::ShowForm,
                1..4 => return Op::Begin { user, remember },
                _ => {}
            }
            let fates = [PendingWrite::Fails, PendingWrite::FailsUnseen];
            return Op::SignIn {
                user,
                remember,
                pending: *fates.get(self.rng.random_range(0..20)).unwrap_or(&PendingWrite::IsTried),
            };
        }
        match self.rng.random_range(0..100) {
            0..10 => Op::Write(self.rng.random_range(10..3_000)),
            // Near where a session is full.
            10..20 => Op::Write(self.rng.random_range(2_000..2_300)),
            20..25 => Op::PassSecondFactor,
            25..37 => Op::Reauthenticate(self.step % 16),
            37..45 => Op::SignOutOthers,
            45..48 => Op::ChangePassword,
            48..55 => Op::SignOut,
            _ => Op::Read,
        }
    }

    async fn request(&mut self, who: usize, node: usize) {
        let op = self.op(who);
        let now = self.now();
        self.log(who, format!("asks node {node} for {op:?}"));
        let client = &mut self.clients[who];
        if !client.is_in_order || now >= client.proven + PROOF_LIFETIME / 2 || !client.has_proof() {
            client.refresh(&self.service.nodes[node].0, now).await;
        }
        let request = Request {
            service: &self.service,
            ledger: &mut self.ledger,
            report: self.report,
            client,
            step: self.step,
            now,
            life: None,
            signs: None,
            known: Vec::new(),
            pending: None,
        };
        let reply = request.run(node, op).await;
        let delay = if reply.signs.is_some() { 25 } else { 5 };
        if self.percent(if reply.signs.is_some() { 15 } else { 4 }) {
            self.report.log("      the response is lost".into());
            self.report.count(DroppedResponse);
        } else if self.percent(delay) {
            self.report.log("      the response is held".into());
            self.clients[who].held.push(reply);
        } else {
            self.clients[who].land(reply);
        }
        // A response takes an hour at most.
        self.clients[who].held.retain(|reply| now < reply.made + HOUR);
    }

    fn land_held(&mut self, who: usize) {
        let at = self.rng.random_range(0..self.clients[who].held.len());
        let reply = self.clients[who].held.swap_remove(at);
        self.log(who, format!("gets a response for {:?}", reply.life));
        let is_late = reply.sent_after != self.clients[who].changes;
        self.report.count_if(is_late && reply.signs.is_some(), LateSigning);
        if self.now() < reply.made + HOUR {
            self.clients[who].land(reply);
        }
    }

    async fn register(&mut self, who: usize, node: usize) {
        let now = self.now();
        // A copy from before this moment is one that the device's key must shut out.
        if self.percent(10) {
            let thief = (who + 1) % CLIENTS;
            self.clients[thief] = self.clients[who].copy();
            self.log(thief, format!("has copied browser {who}"));
        }
        let client = &mut self.clients[who];
        let offer = client.offer.take().unwrap();
        let has_registered = client.register(&self.service.nodes[node].0, &offer, now).await;

        let latest = self.ledger.latest_of(offer.origin);
        let life = &self.ledger.lives[latest];
        let is_own = client.life.is_some_and(|own| self.ledger.lives[own].origin == offer.origin);
        let is_in_time = now < offer.made + MINUTE * 5;
        if is_own && is_in_time && client.is_in_order && life.must_be_alive(offer.made, now) {
            self.report.require(has_registered, "a device could not register");
            self.report.count_if(latest != offer.origin, RegisteredAfterMove);
        }
        if has_registered {
            self.ledger.lives[offer.origin].bound = Some(now);
        }
        self.log(who, format!("registers for {}: {has_registered}", offer.origin));
    }

    fn steal(&mut self, who: usize) {
        let victim = self.rng.random_range(0..CLIENTS);
        self.clients[who] = self.clients[victim].copy();
        self.log(who, format!("has copied browser {victim}"));
    }

    async fn revoke(&mut self, who: usize, node: usize) {
        let Some(life) = self.clients[who].life else { return };
        let sessions = &self.service.nodes[node].1;
        let user = self.ledger.lives[life].user;
        let how = *["session", "user", "erase", "password"].choose(&mut self.rng).unwrap();
        match how {
            "password" => {
                self.service.passwords.change(user);
                self.ledger.end_all_of(user);
            }
            "erase" => {
                sessions.erase_user(user).await.unwrap();
                self.ledger.end_all_of(user);
            }
            "user" => {
                sessions.revoke_user(user).await.unwrap();
                self.ledger.end_all_of(user);
            }
            _ => {
                sessions.revoke_session(&self.ledger.lives[life].id).await.unwrap();
                for life in self.ledger.with_successors(Some(life), self.now()) {
                    self.ledger.lives[life].fate = Fate::Ended;
                }
            }
        }
        self.log(who, format!("is ended by the operator: {how}"));
    }
}
