//! One history: rounds of trouble, each followed by calm and a check of every node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use sealstore::keyring::KeyRing;
use sealstore::{Clock, Error, Sealer, Timestamp};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::facts::Situation::{self, *};
use super::facts::{Custody, Facts, Nodes};
use super::node::{Node, SCOPE, SKEW};
use super::released::Released;
use super::store::{Link, Records, Shared};
use crate::support::{DAY, HOUR, MINUTE, SECOND, rotate};

const ROUNDS: usize = 8;
const STEPS: usize = 30;
const USERS: usize = 5;
/// How soon all nodes must agree once the links are good.
const SOON: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, PartialEq)]
pub enum Setup {
    Plain,
    Upgrading,
    Sealed,
}

pub struct World {
    seed: u64,
    shared: Arc<Mutex<Shared>>,
    cookies: KeyRing,
    at_rest: Option<Sealer>,
    /// Each with its calls in flight.
    nodes: Vec<(Node, JoinSet<()>)>,
    started: usize,
    released: Option<Arc<tokio::sync::Mutex<Released>>>,
    backups: Vec<Records>,
    /// What has been done in this round.
    events: Vec<Situation>,
    /// When a clock was last a day ahead.
    was_ahead: Option<Timestamp>,
}

impl World {
    pub fn new(setup: Setup, seed: u64) -> Self {
        let (mut rng, now) = (StdRng::seed_from_u64(seed), Clock::system().now());
        let shared = Arc::new(Mutex::new(Shared {
            max_value_bytes: [16 << 10, 1 << 20][rng.random_range(0..2)],
            rng,
            facts: Facts::default(),
            records: Records::new(),
            writes: 0,
            is_rough: false,
            origin: (Instant::now(), now),
        }));
        let ring = || KeyRing::generate(now - DAY).unwrap();
        let mut world = Self {
            seed,
            shared,
            cookies: ring(),
            at_rest: (setup == Setup::Sealed).then(|| Sealer::new(ring())),
            nodes: Vec::new(),
            started: 0,
            released: None,
            backups: Vec::new(),
            events: Vec::new(),
            was_ahead: None,
        };
        world.released = (setup == Setup::Upgrading).then(|| Arc::new(world.new_released().into()));
        world
    }

    fn new_released(&self) -> Released {
        let shared = self.shared.clone();
        Released::new(Link::new(&self.shared, Clock::from_fn(move || shared.lock().now())))
    }

    pub async fn run(mut self) -> BTreeMap<Situation, u64> {
        for round in 0..ROUNDS {
            self.events.clear();
            let sweeps = self.shared.lock().facts.sweeps.len();
            self.shared.lock().is_rough = true;
            let is_lossy = self.below(4) > 0;
            for _ in 0..STEPS {
                self.step(is_lossy).await;
                let longest = [5, 100, 700][self.below(3)];
                let pause = self.shared.lock().millis(longest);
                sleep(pause).await;
            }
            self.calm_down().await;
            let has_forked =
                [Wiped, Restored, KeyRevoked].iter().any(|it| self.events.contains(it));
            self.shared.lock().facts.end_round(sweeps, has_forked);
            let at = format!("seed {}, round {round}, after {:?}", self.seed, self.events);
            self.check(&at).await;
            self.let_time_pass();
        }
        std::mem::take(&mut self.shared.lock().facts.counts)
    }

    fn below(&self, end: usize) -> usize {
        self.shared.lock().rng.random_range(0..end)
    }

    fn note(&mut self, situation: Situation) {
        self.events.push(situation);
        self.shared.lock().facts.note(situation);
    }

    async fn start(&mut self) -> bool {
        self.started += 1;
        let (shared, cookies) = (self.shared.clone(), self.cookies.clone());
        let Ok(node) = Node::start(self.started, shared, cookies, self.at_rest.clone()).await
        else {
            return false;
        };
        self.nodes.push((node, JoinSet::new()));
        self.note(Started);
        true
    }

    fn stop(&mut self, at: usize) {
        let (node, _) = self.nodes.swap_remove(at);
        *node.link.is_cut.lock() = true;
        self.shared.lock().facts.custodies().for_each(|custody| _ = custody.nodes.remove(&node.id));
        self.note(Stopped);
    }

    /// Starts a call on a node, and now and then cancels it midway.
    fn call(&mut self, at: usize, call: impl Future<Output = ()> + Send + 'static) {
        let patience = if self.below(8) == 0 { self.shared.lock().millis(60) } else { HOUR };
        let shared = self.shared.clone();
        self.nodes[at].1.spawn(async move {
            if timeout(patience, call).await.is_err() {
                assert!(patience < HOUR, "a call hangs");
                shared.lock().facts.note(Cancelled);
            }
        });
    }

    async fn step(&mut self, is_lossy: bool) {
        if self.nodes.is_empty() {
            self.start().await;
            return;
        }
        let (at, user) = (self.below(self.nodes.len()), self.below(USERS));
        let node = self.nodes[at].0.clone();
        let lifetime = [MINUTE, MINUTE, HOUR, DAY * 365][self.below(4)];
        match self.below(100) {
            0..14 => self.call(at, async move { node.revoke(lifetime).await }),
            14..26 => {
                for number in 0..self.below(120) {
                    let node = node.clone();
                    let lifetime = if number % 8 == 0 { lifetime } else { MINUTE };
                    self.call(at, async move { node.revoke(lifetime).await });
                }
            }
            26..38 => self.call(at, async move { _ = node.sign_in(user).await }),
            38..43 => self.call(at, async move { node.sweep(Some(user)).await }),
            43 => self.call(at, async move { node.sweep(None).await }),
            44..50 => {
                let count = self.shared.lock().facts.tokens.len();
                let recent = (count.saturating_sub(200)..count).step_by(5);
                self.call(at, async move {
                    join_all(recent.map(|number| node.probe(number))).await;
                });
            }
            50..54 => self.call(at, async move { _ = node.list.refresh().await }),
            54..61 if self.nodes.len() < 5 => _ = self.start().await,
            61..66 => self.stop(at),
            66..71 => {
                *node.link.is_cut.lock() = true;
                self.note(Cut);
            }
            71..77 => *node.link.is_cut.lock() = false,
            77..83 => self.backups.push(self.shared.lock().records.clone()),
            83..85 if is_lossy => self.replace_records(Records::new(), Wiped).await,
            85..89 if is_lossy && !self.backups.is_empty() => {
                let age = self.below(self.backups.len().min(3));
                self.replace_records(self.backups[self.backups.len() - 1 - age].clone(), Restored)
                    .await;
            }
            89 if self.was_ahead.is_none() => {
                std::mem::take(&mut self.nodes[at].1).join_all().await;
                self.was_ahead = Some(self.shared.lock().now());
                self.note(ClockAhead);
                let is_sweep = self.below(2) == 0;
                *node.lead.lock() += DAY;
                match is_sweep {
                    true => node.sweep(Some(user)).await,
                    false => node.revoke(lifetime).await,
                }
                *node.lead.lock() -= DAY;
            }
            90.. => {
                self.use_released(at, lifetime);
                self.change_keys();
            }
            _ => {}
        }
    }

    async fn replace_records(&mut self, records: Records, situation: Situation) {
        // A released node would write its page over whichever is there by then.
        if let Some(released) = &self.released {
            drop(released.lock().await);
        }
        self.note(situation);
        let mut shared = self.shared.lock();
        shared.records = records;
        shared.facts.lose_log();
    }

    fn use_released(&mut self, at: usize, lifetime: Duration) {
        let Some(released) = self.released.clone() else { return };
        let shared = self.shared.clone();
        self.call(at, async move {
            let mut released = released.lock().await;
            for _ in 0..3 {
                let until = shared.lock().now() + lifetime;
                let number = shared.lock().facts.begin_token(until);
                let losses = shared.lock().facts.losses;
                if released.revoke(number, until).await.is_ok() {
                    let facts = &mut shared.lock().facts;
                    facts.tokens[number].custody.in_log = losses == facts.losses;
                    facts.note(ReleasedWrote);
                }
            }
            _ = released.refresh().await;
        });
    }

    /// Rotates the ring, or revokes its active key or the one before.
    fn change_keys(&mut self) {
        let Some(sealer) = self.at_rest.clone() else { return };
        let (mut ring, now) = ((*sealer.ring()).clone(), sealer.now());
        let keys = ring.keys(now);
        let key = match self.below(6) {
            0 => ring.active_key(now),
            1 => keys[self.below(keys.len())].id,
            2 | 3 => return rotate(&sealer),
            _ => return,
        };
        ring.revoke(key, now).unwrap();
        sealer.set_ring(ring);
        self.note(KeyRevoked);
    }

    async fn calm_down(&mut self) {
        self.shared.lock().is_rough = false;
        for (node, _) in &self.nodes {
            *node.link.is_cut.lock() = false;
        }
        for (_, calls) in &mut self.nodes {
            std::mem::take(calls).join_all().await;
        }
        // Only a node that reads the whole log comes upon an unreadable page.
        if self.nodes.is_empty() || self.at_rest.is_some() {
            assert!(self.start().await, "seed {}: no node can start", self.seed);
        }
        sleep(SOON).await;
    }

    async fn check(&mut self, at: &str) {
        let writes = self.shared.lock().writes;
        sleep(SECOND * 3).await;
        assert_eq!(self.shared.lock().writes, writes, "{at}: the nodes go on writing");
        assert!(self.start().await, "{at}: no node can start");
        // The released format has no way to tell a running node of a rollback in every case.
        if let Some(released) = &self.released {
            if self.events.contains(&Restored) {
                *released.lock().await = self.new_released();
            }
            released.lock().await.refresh().await.unwrap();
        }
        let is_lost = self.check_tokens(at).await;
        if is_lost {
            assert!(self.at_rest.is_some(), "{at}: tokens cannot be checked");
            self.accept_loss().await;
            assert!(!self.check_tokens(at).await, "{at}: the loss stays open");
        } else if self.events.contains(&KeyRevoked) {
            self.note(LossMended);
        }
        self.check_sessions(at).await;
        let running = self.running();
        for custody in self.shared.lock().facts.custodies().filter(|custody| custody.holds()) {
            *custody = Custody { in_log: true, nodes: running.clone() };
        }
        while self.nodes.len() > 4 {
            self.stop(self.below(self.nodes.len()));
        }
    }

    fn running(&self) -> Nodes {
        self.nodes.iter().map(|(node, _)| node.id).collect()
    }

    /// To sessions, this is a `revoke_all`.
    async fn accept_loss(&mut self) {
        self.note(LossAccepted);
        let node = self.nodes[self.below(self.nodes.len())].0.clone();
        node.list.accept_loss().await.unwrap();
        sleep(SOON).await;
        let facts = &mut self.shared.lock().facts;
        facts.lose_log();
        facts.begin_sweep(None);
    }

    /// Returns whether the nodes say that part of the log is lost.
    async fn check_tokens(&self, at: &str) -> bool {
        let mut answers = Vec::new();
        for (node, _) in &self.nodes {
            answers.push(match node.list.is_revoked(SCOPE, "never").await {
                Ok(false) => false,
                Err(Error::Corrupt(_)) => true,
                other => panic!("{at}: a token that was never revoked gives {other:?}"),
            });
        }
        assert!(answers.iter().all(|&it| it == answers[0]), "{at}: lost for some: {answers:?}");
        let (now, count) = {
            let shared = self.shared.lock();
            (shared.now(), shared.facts.tokens.len())
        };
        let running = self.running();
        for number in 0..count {
            let until = self.shared.lock().facts.tokens[number].until;
            let is_over = until + SKEW * 2 < now;
            if until <= now && !(is_over && number % 16 == 0) {
                continue;
            }
            let mut knowing = Nodes::new();
            for (node, _) in &self.nodes {
                if let Ok(true) = node.list.is_revoked(SCOPE, &number.to_string()).await {
                    knowing.insert(node.id);
                }
            }
            let released_knows = match &self.released {
                Some(released) => Some(released.lock().await.knows(number)),
                None => None,
            };
            let facts = &mut self.shared.lock().facts;
            let custody = facts.tokens[number].custody.clone();
            if is_over {
                assert!(knowing.is_empty(), "{at}: token {number} is revoked past its time");
                facts.note(TokenExpired);
            } else if !knowing.is_empty()
                || !custody.nodes.is_empty()
                || (custody.in_log && !answers[0])
            {
                assert_eq!(knowing, running, "{at}: token {number}, {custody:?}");
                assert_ne!(released_knows, Some(false), "{at}: released node, token {number}");
                facts.note(if custody.in_log { TokenHeld } else { TokenHealed });
                facts.tokens[number].custody.nodes = knowing;
                if released_knows.is_some() {
                    facts.note(ReleasedKnew);
                }
            }
        }
        answers[0]
    }

    async fn check_sessions(&self, at: &str) {
        let count = self.shared.lock().facts.sessions.len();
        for number in 0..count {
            let jar = self.shared.lock().facts.sessions[number].jar.clone();
            let mut accepting = Nodes::new();
            for (node, _) in &self.nodes {
                if node.is_signed_in(&jar).await {
                    accepting.insert(node.id);
                }
            }
            let facts = &mut self.shared.lock().facts;
            if let Some(sweep) = facts.ender(number) {
                assert!(accepting.is_empty(), "{at}: session {number} outlasts {sweep:?}");
                facts.note(SessionEnded);
            } else if facts.must_last(number) {
                assert_eq!(accepting, self.running(), "{at}: session {number} has ended");
                let user = facts.sessions[number].user;
                if facts.sweeps.iter().any(|sweep| sweep.covers(user)) {
                    facts.note(SessionKeptAfterSweep);
                }
            } else if !accepting.is_empty() && facts.is_stamp_known(number) {
                assert_eq!(accepting, self.running(), "{at}: nodes differ on session {number}");
            }
        }
    }

    fn let_time_pass(&mut self) {
        let gap = [Duration::ZERO, MINUTE * 12, MINUTE * 12, HOUR * 2, DAY * 3][self.below(5)];
        let mut shared = self.shared.lock();
        shared.origin.1 = shared.origin.1 + gap;
        self.was_ahead = self.was_ahead.filter(|&then| shared.now() < then + DAY * 2);
        if self.was_ahead.is_none() && gap >= HOUR {
            shared.facts.sweeps.iter_mut().for_each(|sweep| sweep.is_old = true);
        }
    }
}
