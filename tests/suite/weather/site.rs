//! A service of several nodes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use sealstore::backend::MemoryStore;
use sealstore::keyring::KeyRing;
use sealstore::state::{Revocations, Session, Sessions};
use sealstore::storage::Record;
use sealstore::web::ClientLayer;
use sealstore::{Result, Sealer, StorageExt, StorageService};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::store::{Link, clock, link, memory};
use crate::support::jar::Jar;
use crate::support::{DAY, MINUTE};

pub const LOG: &str = "sealstore.revocation";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Keeping {
    Cookies,
    Cached,
    CachedWithList,
}

pub const KEEPINGS: [Keeping; 3] = [Keeping::Cookies, Keeping::Cached, Keeping::CachedWithList];

pub fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let began = Instant::now();
    (work.await, began.elapsed())
}

pub struct Site {
    pub store: MemoryStore,
    /// How far the one clock of the store and all nodes is ahead.
    pub lead: Arc<Mutex<Duration>>,
    keeping: Keeping,
    round_trip: Duration,
    sealer: Sealer,
}

#[derive(Clone)]
pub struct Node {
    pub link: Link,
    pub list: Option<Revocations>,
    pub sessions: Sessions,
    pub layer: ClientLayer,
}

impl Site {
    pub fn new(keeping: Keeping, round_trip: Duration) -> Self {
        let lead = Arc::<Mutex<Duration>>::default();
        let clock = clock(lead.clone());
        let ring = KeyRing::generate(clock.now()).unwrap();
        let sealer = Sealer::builder().clock(clock.clone()).ring(ring);
        Self { store: memory(clock), lead, keeping, round_trip, sealer }
    }

    pub async fn node(&self) -> Node {
        self.node_with(|sessions| sessions).await
    }

    pub async fn nodes(&self, count: usize, set_up: impl Fn(Sessions) -> Sessions) -> Vec<Node> {
        join_all((0..count).map(|_| self.node_with(&set_up))).await
    }

    pub async fn node_with(&self, set_up: impl FnOnce(Sessions) -> Sessions) -> Node {
        let link = link(&self.store, self.round_trip);
        link.set(|it| it.rng = rand::SeedableRng::seed_from_u64(rand::random()));
        let mut sessions = match self.keeping {
            Keeping::Cookies => Sessions::new().list_devices(link.clone()),
            _ => Sessions::new().on_server(link.clone()).cache(1 << 24, MINUTE * 5),
        };
        let mut list = None;
        if self.keeping != Keeping::Cached {
            let started = Revocations::builder(link.clone()).start().await.unwrap();
            sessions = sessions.revocations(list.insert(started).clone());
        }
        let sessions = set_up(sessions);
        let layer = ClientLayer::builder(self.sealer.clone()).sessions(sessions.clone());
        Node { link, list, sessions, layer: layer.build().unwrap() }
    }

    /// A list that is next to the store.
    pub async fn near_list(&self) -> Revocations {
        Revocations::builder(self.store.clone()).refresh_every(DAY).start().await.unwrap()
    }

    /// Revokes tokens one by one, so that each page of the log holds 64.
    pub async fn fill_log(&self, tokens: std::ops::Range<usize>, lifetime: Duration) {
        let list = self.near_list().await;
        for token in tokens {
            list.revoke("t", &token.to_string(), self.store.now() + lifetime).await.unwrap();
        }
    }

    pub async fn back_up(&self, context: &str) -> Vec<(String, Record)> {
        let mut records = Vec::new();
        for key in self.store.keys(context, "").await.unwrap() {
            let record = self.store.read(context, &key).await.unwrap().unwrap();
            records.push((key, record));
        }
        records
    }

    /// It takes no simulated time, so no node's call comes in between.
    pub async fn restore(&self, context: &str, backup: &[(String, Record)]) {
        let restoring = async {
            self.store.delete_context(context).await.unwrap();
            for (key, record) in backup {
                self.store.put(context, key, &record.value, record.expires).await.unwrap();
            }
        };
        tokio::task::unconstrained(restoring).await;
    }
}

impl Node {
    pub fn list(&self) -> &Revocations {
        self.list.as_ref().unwrap()
    }

    pub async fn session(&self, jar: &Jar) -> Result<Session> {
        jar.open(&self.layer).session(None).await
    }

    /// One whole request. After an error the browser keeps its cookies.
    pub async fn visit<T>(
        &self,
        jar: &mut Jar,
        handler: impl AsyncFnOnce(&mut Session) -> Result<T>,
    ) -> Result<T> {
        let browser = jar.open(&self.layer);
        let outcome = handler(&mut browser.session(None).await?).await?;
        jar.save(&browser);
        Ok(outcome)
    }

    pub async fn sign_in(&self, user: &str) -> Result<Jar> {
        let mut jar = Jar::default();
        let browser = jar.open(&self.layer);
        browser.session(None).await?.sign_in(user).await?;
        jar.save(&browser);
        Ok(jar)
    }

    pub async fn is_in(&self, jar: &Jar) -> bool {
        self.session(jar).await.unwrap().is_signed_in()
    }

    pub async fn id(&self, jar: &Jar) -> String {
        self.session(jar).await.unwrap().id().unwrap().into()
    }

    /// A connection that stays open until its session ends.
    pub async fn connect(&self, jar: &Jar) -> JoinHandle<()> {
        tokio::spawn(self.session(jar).await.unwrap().ended())
    }
}

/// Other users' sign-outs, spread over `nodes`. It gives how long each took, or its error.
pub fn traffic(nodes: &[Node], rate: u32, time: Duration) -> JoinHandle<Vec<Result<Duration>>> {
    let nodes = nodes.to_vec();
    tokio::spawn(async move {
        let began = Instant::now();
        let mut calls = Vec::new();
        for number in 0..rate * time.as_secs() as u32 {
            tokio::time::sleep_until(began + Duration::from_secs(number.into()) / rate).await;
            let node = nodes[rand::random_range(0..nodes.len())].clone();
            calls.push(tokio::spawn(async move {
                let id = number.to_string();
                let ending = async {
                    match &node.list {
                        Some(list) => list.revoke("other", &id, node.link.now() + DAY).await,
                        None => node.sessions.revoke_session(&id).await,
                    }
                };
                let (outcome, took) = timed(ending).await;
                outcome.map(|()| took)
            }));
        }
        join_all(calls).await.into_iter().map(Result::unwrap).collect()
    })
}
