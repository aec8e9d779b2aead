//! Two nodes, whose clocks differ and whose key rings may.

use std::time::Duration;

use sealstore::keyring::KeyRing;
use sealstore::state::{Revocations, Sessions};
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{Clock, ManualClock, Sealer, Timestamp};

use crate::support::wrap::link;
use crate::support::{DAY, memory};

pub const IDLE: Duration = Duration::from_mins(30);
pub const ABSOLUTE: Duration = Duration::from_hours(2);
pub const SKEW: Duration = Duration::from_mins(5);
/// The age at which a node refreshes its revocation list.
pub const STALENESS: Duration = Duration::from_secs(5);
pub const START: Timestamp = Timestamp::from_millis(1_800_000_000_000);

#[derive(Clone, Copy, Default)]
pub struct Setup {
    pub list: bool,
    pub on_server: bool,
    pub overflow: bool,
    pub subdomains: bool,
}

impl Setup {
    pub fn can_revoke(self) -> bool {
        self.list || self.on_server
    }
}

pub struct Node {
    pub layer: ClientLayer,
    pub sessions: Sessions,
    pub sealer: Sealer,
    /// How many rotations it knows of.
    pub keys: u32,
}

pub struct Site {
    pub setup: Setup,
    /// The time of the browser, the server and node 0. Node 1 is ahead.
    pub time: ManualClock,
    pub nodes: Vec<Node>,
    rotations: Vec<Timestamp>,
}

impl Site {
    pub async fn new(setup: Setup) -> Self {
        let (time, ring) = (ManualClock::at(START), KeyRing::generate(START).unwrap());
        let (shared, mut nodes) = (memory(&time), Vec::new());
        for ahead in [Duration::ZERO, SKEW] {
            let (time, mut server) = (time.clone(), link(&shared));
            server.0.clock = Clock::from_fn(move || time.now() + ahead);
            let sealer = Sealer::builder().clock(server.0.clock.clone()).ring(ring.clone());
            let mut sessions = Sessions::new().idle_timeout(IDLE).absolute_timeout(ABSOLUTE);
            if setup.list {
                let list = Revocations::builder(server.clone()).max_staleness(STALENESS);
                sessions = sessions.revocations(list.refresh_every(DAY).start().await.unwrap());
            }
            if setup.on_server {
                sessions = sessions.on_server(server.clone());
            }
            let mut layer = ClientLayer::builder(sealer.clone())
                .store(StoreConfig::persistent("prefs", DAY * 365))
                .sessions(sessions.clone());
            if setup.overflow {
                layer = layer.store(StoreConfig::session("session").overflow(server));
            }
            if setup.subdomains {
                layer = layer.share_with_subdomains("example.test");
            }
            nodes.push(Node { layer: layer.build().unwrap(), sessions, sealer, keys: 0 });
        }
        Self { setup, time, nodes, rotations: Vec::new() }
    }

    pub fn now(&self, node: usize) -> Timestamp {
        self.nodes[node].sealer.now()
    }

    /// A node that has every key.
    pub fn best_informed(&self) -> usize {
        usize::from(self.nodes[1].keys > self.nodes[0].keys)
    }

    pub fn keys_agree(&self) -> bool {
        self.nodes[0].keys == self.nodes[1].keys
    }

    /// Gives `node` a new key, which the other lacks until [`share_keys`](Self::share_keys).
    pub fn rotate(&mut self, node: usize) {
        let mut ring = (*self.nodes[node].sealer.ring()).clone();
        ring.rotate(self.time.now(), Duration::ZERO).unwrap();
        self.nodes[node].sealer.set_ring(ring);
        self.nodes[node].keys += 1;
        self.rotations.push(self.time.now());
    }

    /// Whether `node` has stopped opening a session's cookies that were sealed after `keys`
    /// rotations. They can be live only if their node went on sealing under a replaced key.
    pub fn has_retired(&self, node: usize, keys: u32) -> bool {
        keys < self.nodes[node].keys && self.now(node) >= self.rotations[keys as usize] + ABSOLUTE
    }

    pub fn share_keys(&mut self) {
        let from = self.best_informed();
        self.nodes[1 - from].sealer.set_ring((*self.nodes[from].sealer.ring()).clone());
        self.nodes[1 - from].keys = self.nodes[from].keys;
    }
}
