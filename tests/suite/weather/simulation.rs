//! Seeded histories of a few users on nodes whose store is slow, loses answers and serves others too.
//!
//! 1. Within two seconds of a call that has ended a session, no node accepts it and its connections
//!    have closed, wherever the store answers.
//! 2. Once the store is well again, all nodes and connections agree with a node that has just
//!    started, whatever calls have failed or were cancelled.
//! 3. The limit holds, and the list of devices has every live session.
//! 4. A session that nothing could have ended lives.
//!
//! `SEALSTORE_SIMULATION_SEEDS` and `SEALSTORE_SIMULATION_SEED` apply here too.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use sealstore::{Error, Result, StorageExt, WhenFull};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::site::*;
use crate::support::jar::Jar;
use crate::support::{HOUR, SECOND, setting};

const NODES: usize = 4;
const USERS: usize = 6;
const LIMIT: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Situation {
    Ended,
    Lived,
    Failed,
    Cancelled,
    EndedInDoubt,
    AtTheLimit,
    ConnectionClosed,
    ConnectionStayed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Alive,
    /// A call that could have ended it has failed, or has raced with it.
    InDoubt,
    Ended,
}

struct Life {
    user: usize,
    jar: Jar,
    id: String,
    fate: Fate,
    connection: Option<JoinHandle<()>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Op {
    SignIn,
    SignOut,
    SignOutDevice,
    SignOutOthers,
    Reauthenticate,
    RevokeSession,
    RevokeUser,
}

struct World {
    site: Site,
    nodes: Vec<Node>,
    rng: Mutex<StdRng>,
    lives: Mutex<Vec<Life>>,
    seen: Arc<Mutex<BTreeSet<Situation>>>,
    /// Each user's calls, for the message of a failure.
    history: Mutex<[Vec<String>; USERS]>,
    at: String,
}

impl World {
    fn below(&self, end: usize) -> usize {
        self.rng.lock().random_range(0..end)
    }

    fn node(&self) -> &Node {
        &self.nodes[self.below(NODES)]
    }

    fn note(&self, situation: Situation) {
        self.seen.lock().insert(situation);
    }

    /// The user's sessions that may be alive.
    fn lives_of(&self, user: usize) -> Vec<usize> {
        let lives = self.lives.lock();
        (0..lives.len())
            .filter(|&at| lives[at].user == user && lives[at].fate != Fate::Ended)
            .collect()
    }

    /// One user's calls follow each other, and meet other users' in the log and the feed.
    async fn act(&self, user: usize) {
        for _ in 0..8 {
            sleep(millis(self.below(1_500) as u64)).await;
            let lives = self.lives_of(user);
            let ops = [Op::SignOut, Op::SignOutDevice, Op::SignOutOthers, Op::Reauthenticate];
            let op = match self.below(12) {
                _ if lives.is_empty() => Op::SignIn,
                at @ 0..4 => ops[at],
                4 => Op::RevokeSession,
                5 if self.below(2) == 0 => Op::RevokeUser,
                _ => Op::SignIn,
            };
            let [own, other] =
                [(); 2].map(|()| *lives.get(self.below(lives.len().max(1))).unwrap_or(&0));
            let ends = match op {
                Op::SignIn => Vec::new(),
                Op::SignOut | Op::Reauthenticate | Op::RevokeSession => vec![own],
                Op::SignOutDevice => vec![other],
                Op::SignOutOthers | Op::RevokeUser => lives.clone(),
            };
            let patience = if self.below(8) == 0 { millis(self.below(400) as u64) } else { HOUR };
            let outcome = timeout(patience, self.call(op, user, own, other)).await;
            let is_done = matches!(outcome, Ok(Ok(())));
            let now = self.site.store.now().as_millis() % 1_000_000;
            let step = format!("{now} ms: {op:?} by {own} of {other} in {lives:?}: {outcome:?}");
            self.history.lock()[user].push(step);
            match outcome {
                Ok(Ok(()) | Err(Error::NotSignedIn | Error::NotFound)) => {}
                Ok(Err(Error::Unavailable(_))) => self.note(Situation::Failed),
                Ok(Err(error)) => panic!("{}: {op:?} gave {error}", self.at),
                Err(_) => self.note(Situation::Cancelled),
            }
            // A failed sign-in may hold a place for a while, and an old id can end a new one.
            let has_ghosts = lives.iter().any(|&at| self.lives.lock()[at].fate == Fate::InDoubt);
            let mut all = self.lives.lock();
            for &at in &lives {
                if ends.contains(&at) {
                    all[at].fate = if is_done { Fate::Ended } else { Fate::InDoubt };
                } else if !is_done || has_ghosts || lives.len() >= LIMIT {
                    all[at].fate = Fate::InDoubt;
                }
            }
        }
    }

    async fn call(&self, op: Op, user: usize, own: usize, other: usize) -> Result<()> {
        let node = self.node();
        let name = user.to_string();
        let of = |at: usize| self.lives.lock().get(at).map(|it| (it.jar.clone(), it.id.clone()));
        let (mut jar, id) = of(own).filter(|_| op != Op::SignIn).unwrap_or_default();
        let other = of(other).unwrap_or_default().1;
        let new = node.visit(&mut jar, async |session| {
            match op {
                Op::SignIn => session.sign_in(&name).await?,
                Op::SignOutOthers => session.sign_out_others().await?,
                Op::Reauthenticate => session.reauthenticate("key").await?,
                Op::SignOut => session.sign_out().await?,
                Op::SignOutDevice => session.sign_out_device(&other).await?,
                Op::RevokeSession => node.sessions.revoke_session(&id).await?,
                Op::RevokeUser => node.sessions.revoke_user(&name).await?,
            }
            Ok(session.id().filter(|new| *new != id).map(String::from))
        });
        if let Some(id) = new.await? {
            let life = Life { user, jar, id, fate: Fate::Alive, connection: None };
            self.lives.lock().push(life);
        }
        Ok(())
    }

    /// Fills every node's cache, and gives each session a connection.
    async fn settle_in(&self) {
        let count = self.lives.lock().len();
        for at in 0..count {
            let jar = self.lives.lock()[at].jar.clone();
            if self.lives.lock()[at].fate != Fate::Ended {
                join_all(self.nodes.iter().map(|node| node.is_in(&jar))).await;
                let connection = self.node().connect(&jar).await;
                self.lives.lock()[at].connection.replace(connection).inspect(JoinHandle::abort);
            }
        }
        sleep(SECOND * 2).await;
    }

    async fn check(&self, referee: Option<&Node>) {
        let count = self.lives.lock().len();
        let checks = (0..count).map(async |at| {
            let (jar, fate, is_closed) = {
                let life = &self.lives.lock()[at];
                (life.jar.clone(), life.fate, life.connection.as_ref().map(JoinHandle::is_finished))
            };
            let is_alive = match (fate, referee) {
                (Fate::InDoubt, None) => return,
                (Fate::InDoubt, Some(referee)) => referee.is_in(&jar).await,
                _ => fate == Fate::Alive,
            };
            let answers = join_all(self.nodes.iter().map(|node| node.is_in(&jar))).await;
            assert_eq!(answers, [is_alive; NODES], "{}: session {at}, {fate:?}", self.at);
            assert_ne!(is_closed, Some(is_alive), "{}: the connection of {at}, {fate:?}", self.at);
            self.note(if is_alive { Situation::Lived } else { Situation::Ended });
            if let Some(is_closed) = is_closed {
                self.note(if is_closed {
                    Situation::ConnectionClosed
                } else {
                    Situation::ConnectionStayed
                });
            }
            if fate == Fate::InDoubt && !is_alive {
                self.note(Situation::EndedInDoubt);
            }
            self.lives.lock()[at].fate = if is_alive { Fate::Alive } else { Fate::Ended };
        });
        join_all(checks).await;
    }

    async fn check_devices(&self, referee: &Node) {
        for user in 0..USERS {
            let devices = referee.sessions.devices(&user.to_string()).await.unwrap();
            let lives = self.lives_of(user);
            assert!(lives.len() <= LIMIT, "{}: {} sessions", self.at, lives.len());
            if lives.len() == LIMIT {
                self.note(Situation::AtTheLimit);
            }
            for at in lives {
                let id = self.lives.lock()[at].id.clone();
                let is_listed = devices.iter().any(|it| it.id == id);
                let history = &self.history.lock()[user];
                assert!(is_listed, "{}: {at} is not listed after {history:#?}", self.at);
            }
        }
    }

    async fn round(&self) {
        self.settle_in().await;
        let failing = [0.0, 0.02, 0.1, 0.3][self.below(4)];
        for node in &self.nodes {
            node.link.set(|it| it.failing = failing);
        }
        let others = traffic(&self.nodes, [2, 35][self.below(2)], SECOND * 8);
        let blip = async {
            sleep(millis(self.below(6_000) as u64)).await;
            let time = if failing > 0.0 { millis(self.below(2_000) as u64) } else { millis(0) };
            self.nodes[self.below(NODES)..].iter().for_each(|node| node.link.cut_for(time));
        };
        tokio::join!(join_all((0..USERS).map(|user| self.act(user))), blip);
        for node in &self.nodes {
            node.link.set(|it| it.failing = 0.0);
        }
        sleep(SECOND * 2).await;
        self.check(None).await;

        others.await.unwrap();
        sleep(SECOND * 25).await;
        let referee = self.site.node().await;
        self.check(Some(&referee)).await;
        self.check_devices(&referee).await;
        self.lives.lock().retain(|life| life.fate == Fate::Alive);
    }
}

async fn check(keeping: Keeping) {
    let first = setting("SEALSTORE_SIMULATION_SEED", 0);
    let seen = Arc::new(Mutex::new(BTreeSet::new()));
    for seed in first..first + setting("SEALSTORE_SIMULATION_SEEDS", 3) {
        let mut rng = StdRng::seed_from_u64(seed);
        let site = Site::new(keeping, Duration::from_millis([2, 20, 50][seed as usize % 3]));
        let nodes = site.nodes(NODES, |it| it.limit(LIMIT, WhenFull::EndOldest)).await;
        for node in &nodes {
            node.link.set(|it| it.rng = StdRng::seed_from_u64(rng.random()));
        }
        let at = format!("seed {seed}");
        let lives = Mutex::default();
        let history = Mutex::default();
        let rng = Mutex::new(rng);
        let world = World { site, nodes, rng, lives, seen: seen.clone(), history, at };
        for _ in 0..5 {
            world.round().await;
        }
        for life in world.lives.lock().iter() {
            life.connection.as_ref().inspect(|it| it.abort());
        }
    }
    assert_eq!(seen.lock().len(), 8, "only these arose: {:?}", seen.lock());
}

#[tokio::test(start_paused = true)]
async fn endings_hold_in_cookies() {
    check(Keeping::Cookies).await;
}

#[tokio::test(start_paused = true)]
async fn endings_hold_with_a_cache() {
    check(Keeping::Cached).await;
}

#[tokio::test(start_paused = true)]
async fn endings_hold_with_a_cache_and_a_list() {
    check(Keeping::CachedWithList).await;
}
