//! One running node, and the calls that it records in the facts.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sealstore::backend::SealedStore;
use sealstore::keyring::KeyRing;
use sealstore::state::{Revocations, Sessions};
use sealstore::web::ClientLayer;
use sealstore::{Clock, Result, Sealer};

use super::facts::{Custody, Session, Situation};
use super::store::{Link, Shared};
use crate::support::jar::Jar;
use crate::support::{DAY, MINUTE};

pub const SCOPE: &str = "token";
/// Clocks are at most this far apart, and half as far from the true time.
pub const SKEW: Duration = MINUTE.saturating_mul(5);

#[derive(Clone)]
pub struct Node {
    pub id: usize,
    pub list: Revocations,
    pub link: Link,
    /// How far its clock is ahead of the slowest that there can be.
    pub lead: Arc<Mutex<Duration>>,
    sessions: Sessions,
    layer: ClientLayer,
    shared: Arc<Mutex<Shared>>,
}

impl Node {
    pub async fn start(
        id: usize,
        shared: Arc<Mutex<Shared>>,
        cookies: KeyRing,
        at_rest: Option<Sealer>,
    ) -> Result<Self> {
        let lead = shared.lock().millis(2).as_millis() as u32 * SKEW / 2;
        let lead = Arc::new(Mutex::new(lead));
        let clock = Clock::from_fn({
            let (shared, lead) = (shared.clone(), lead.clone());
            move || shared.lock().now() - SKEW / 2 + *lead.lock()
        });
        let link = Link::new(&shared, clock.clone());
        let list = match at_rest {
            Some(sealer) => Revocations::builder(SealedStore::new(link.clone(), sealer)?),
            None => Revocations::builder(link.clone()),
        };
        let list = list.start().await?;
        let sessions = Sessions::new().idle_timeout(DAY * 90).absolute_timeout(DAY * 90);
        let sessions = sessions.revocations(list.clone());
        let sealer = Sealer::builder().clock(clock).ring(cookies);
        let layer = ClientLayer::builder(sealer).sessions(sessions.clone()).build()?;
        Ok(Self { id, list, link, lead, sessions, layer, shared })
    }

    pub async fn revoke(&self, lifetime: Duration) {
        let (number, until, losses) = {
            let mut shared = self.shared.lock();
            let until = shared.now() + lifetime;
            (shared.facts.begin_token(until), until, shared.facts.losses)
        };
        let outcome = self.list.revoke(SCOPE, &number.to_string(), until).await;
        let facts = &mut self.shared.lock().facts;
        match outcome {
            Ok(()) => facts.tokens[number].custody = facts.acknowledged(self.id, losses),
            Err(_) => facts.note(Situation::Failed),
        }
    }

    pub async fn sweep(&self, user: Option<usize>) {
        let number = self.shared.lock().facts.begin_sweep(user);
        let outcome = match user {
            Some(user) => self.sessions.revoke_user(&user.to_string()).await,
            None => self.sessions.revoke_all().await,
        };
        let facts = &mut self.shared.lock().facts;
        let losses = facts.sweeps[number].losses;
        if losses != facts.losses {
            facts.sweeps[number].unaware_of = (0..number).collect();
        }
        match outcome {
            Ok(()) => facts.sweeps[number].custody = facts.acknowledged(self.id, losses),
            Err(_) => facts.note(Situation::Failed),
        }
    }

    pub async fn sign_in(&self, user: usize) -> Result<()> {
        let (sweeps, losses, is_unsure) = {
            let facts = &self.shared.lock().facts;
            let is_unsure = facts.unsure_sweeps().any(|at| facts.sweeps[at].covers(user));
            (facts.sweeps.len(), facts.losses, is_unsure)
        };
        let mut jar = Jar::default();
        let browser = jar.open(&self.layer);
        browser.session(None).await?.sign_in(&user.to_string()).await?;
        jar.save(&browser);
        let facts = &mut self.shared.lock().facts;
        let is_raced = facts.sweeps[sweeps..].iter().any(|sweep| sweep.covers(user));
        let is_exposed = is_unsure || is_raced || losses != facts.losses;
        let causes = [Situation::ClockAhead, Situation::KeyRevoked];
        let is_far = causes.iter().any(|cause| facts.counts.contains_key(cause));
        let far_stamp = is_far.then(|| Custody { in_log: false, nodes: [self.id].into() });
        let sweeps = facts.sweeps.len();
        facts.sessions.push(Session { user, jar, sweeps, is_exposed, far_stamp });
        Ok(())
    }

    pub async fn is_signed_in(&self, jar: &Jar) -> bool {
        jar.open(&self.layer).session(None).await.unwrap().user().is_some()
    }

    /// Asks about a token, and records it if this node knows.
    pub async fn probe(&self, number: usize) {
        if let Ok(true) = self.list.is_revoked(SCOPE, &number.to_string()).await {
            self.shared.lock().facts.tokens[number].custody.nodes.insert(self.id);
        }
    }
}
