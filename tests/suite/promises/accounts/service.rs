//! Two nodes with every setting that decides who is signed in, and the users' passwords.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sealstore::keyring::KeyRing;
use sealstore::{ClientLayer, ManualClock, Revocations, Sealer, Sessions, StoreConfig, WhenFull};

use crate::promises::site::{ABSOLUTE, IDLE, STALENESS, START};
use crate::support::{DAY, MINUTE, memory};

pub const REMEMBERED_IDLE: Duration = Duration::from_hours(3);
pub const REMEMBERED_FOR: Duration = Duration::from_hours(12);
pub const PROOF_LIFETIME: Duration = Duration::from_mins(10);
pub const INHERITS_FOR: Duration = Duration::from_secs(30);
pub const PENDING_FOR: Duration = Duration::from_mins(5);
pub const LIMIT: usize = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum Keeping {
    Cookies,
    Overflow,
    Server,
    ServerWithList,
    Cache,
}

impl Keeping {
    pub fn is_on_server(self) -> bool {
        !matches!(self, Self::Cookies | Self::Overflow)
    }

    pub fn has_list(self) -> bool {
        !matches!(self, Self::Server | Self::Cache)
    }
}

/// How often each user has changed their password.
#[derive(Clone, Default)]
pub struct Passwords(Arc<Mutex<BTreeMap<String, u32>>>);

impl Passwords {
    pub fn of(&self, user: &str) -> String {
        self.0.lock().unwrap().get(user).copied().unwrap_or_default().to_string()
    }

    pub fn change(&self, user: &str) {
        *self.0.lock().unwrap().entry(user.into()).or_default() += 1;
    }
}

pub struct Service {
    pub keeping: Keeping,
    pub when_full: Option<WhenFull>,
    pub time: ManualClock,
    pub passwords: Passwords,
    pub nodes: Vec<(ClientLayer, Sessions)>,
}

impl Service {
    pub async fn new(keeping: Keeping, when_full: Option<WhenFull>) -> Self {
        let time = ManualClock::at(START);
        let store = memory(&time);
        let sealer = Sealer::builder().clock(time.clock()).ring(KeyRing::generate(START).unwrap());
        let passwords = Passwords::default();
        let mut nodes = Vec::new();
        for _ in 0..2 {
            let passwords = passwords.clone();
            let mut sessions = Sessions::new()
                .idle_timeout(IDLE)
                .absolute_timeout(ABSOLUTE)
                .remember_for(REMEMBERED_FOR)
                .remembered_idle_timeout(REMEMBERED_IDLE)
                .bind_devices_for(PROOF_LIFETIME)
                .check_account(move |user| std::future::ready(Ok(Some(passwords.of(&user)))));
            sessions = match keeping {
                Keeping::Cookies | Keeping::Overflow => sessions.list_devices(store.clone()),
                Keeping::Server | Keeping::ServerWithList => sessions.on_server(store.clone()),
                Keeping::Cache => sessions.on_server(store.clone()).cache(1 << 20, MINUTE),
            };
            if keeping.has_list() {
                let list = Revocations::builder(store.clone()).max_staleness(STALENESS);
                sessions = sessions.revocations(list.refresh_every(DAY).start().await.unwrap());
            }
            if let Some(when_full) = when_full {
                sessions = sessions.limit(LIMIT, when_full);
            }
            let mut layer = ClientLayer::builder(sealer.clone()).sessions(sessions.clone());
            if keeping == Keeping::Overflow {
                let own = StoreConfig::session("session").lifetime(ABSOLUTE);
                layer = layer.store(own.overflow(store.clone()));
            }
            nodes.push((layer.build().unwrap(), sessions));
        }
        Self { keeping, when_full, time, passwords, nodes }
    }
}
