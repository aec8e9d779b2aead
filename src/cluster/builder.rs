//! Setting a node up.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::expression::Expression;
use super::jobs::Job;
use super::membership::Membership;
use super::settings::{Rotation, Settings};
use super::shared_ring::Schedule;
use super::{Node, Registry, SharedRing};
use crate::error::BoxError;
use crate::{Result, Sealer, ServerStorage};

impl Node {
    /// Starts a node in `store`. `id` is text in which these are replaced:
    ///
    /// | Expression | Gives |
    /// |---|---|
    /// | `${env:NAME}` | An environment variable |
    /// | `${hostname:}` | The machine's name |
    /// | `${random:number:LOW:HIGH}` | A free number. Also `${random:number:HIGH}`, and `${random:}` for 0 to 999999999. |
    /// | `${sequence:START:END:FORMAT}` | The first free number. The defaults are 0, 100 and `%d`, and `%03d` pads. |
    ///
    /// Ranges include their ends. An id is free if no node has it, or that node is down. An id
    /// with neither a random number nor a sequence is taken over from whoever has it, so that a
    /// crashed node can come back at once.
    pub fn builder(store: impl ServerStorage + 'static, id: impl Into<String>) -> NodeBuilder {
        NodeBuilder { store: Arc::new(store), id: id.into(), settings: Settings::default() }
    }
}

/// Sets up a [`Node`]. Give all nodes the same settings, since any of them may lead.
#[must_use]
pub struct NodeBuilder {
    store: Arc<dyn ServerStorage>,
    id: String,
    settings: Settings,
}

impl NodeBuilder {
    /// Lists this sealer's keys in each check-in. [`rotate`](Self::rotate) implies its ring's.
    pub fn sealer(mut self, sealer: Sealer) -> Self {
        self.settings.sealer = Some(sealer);
        self
    }

    /// While leading, adds a key to `ring` once the newest is `every` old, to seal `stage` later.
    /// Keys that were replaced over 400 days ago are pruned then.
    pub fn rotate(mut self, ring: SharedRing, every: Duration, stage: Duration) -> Self {
        self.settings.rotation = Some(Rotation { ring, schedule: Schedule { every, stage } });
        self
    }

    /// While leading, and once [marked up](Node::mark_up), runs `work` once in each interval of
    /// `every`. The first run is at once.
    ///
    /// The schedule is in the store, so a new leader carries it on. `work` gets the lease's
    /// [fencing token](super::Lease::token), and is dropped if the lease is lost. The next leader
    /// then starts that run once more. An error, a panic or a second loss is logged, and the job
    /// waits for its next turn. `work` must not block its thread, or the lease is not renewed.
    ///
    /// `name` is 1 to 128 ASCII letters, digits, `-` or `_`. A node has up to 64 jobs.
    pub fn job<F>(
        mut self,
        name: &str,
        every: Duration,
        work: impl Fn(u64) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        let work = Box::new(move |token| Box::pin(work(token)) as _);
        self.settings.jobs.push(Job { name: name.into(), every, work });
        self
    }

    /// Where others can reach this node, for the registry to show. It is up to 255 bytes.
    pub fn address(mut self, address: impl Into<String>) -> Self {
        self.settings.address = Some(address.into());
        self
    }

    /// The application's version, for the registry to show. It is up to 255 bytes.
    pub fn version(mut self, version: impl Into<String>) -> Self {
        self.settings.version = Some(version.into());
        self
    }

    /// The silence after which a node shows as not checking in. It checks in three times as
    /// often. The default is 30 seconds.
    pub fn silent_after(mut self, silence: Duration) -> Self {
        self.settings.silent_after = silence;
        self
    }

    /// The silence after which the leader marks a node down. The default is 15 minutes.
    pub fn down_after(mut self, silence: Duration) -> Self {
        self.settings.down_after = silence;
        self
    }

    /// The silence after which the leader removes a node that is down. The default is never.
    pub fn remove_after(mut self, silence: Duration) -> Self {
        self.settings.remove_after = Some(silence);
        self
    }

    /// How often the leader reviews the nodes and sweeps the store. The default is 2 minutes.
    pub fn review_every(mut self, interval: Duration) -> Self {
        self.settings.review_every = interval;
        self
    }

    /// How long a node may be starting before it is reported. The default is 15 minutes.
    pub fn start_limit(mut self, limit: Duration) -> Self {
        self.settings.start_limit = limit;
        self
    }

    /// The leader's lease, and so about how long a dead leader goes unreplaced. The default is
    /// 15 seconds.
    pub fn leader_lease(mut self, duration: Duration) -> Self {
        self.settings.leader_lease = duration;
        self
    }

    /// Claims an id, and starts the Tokio tasks that check in and stand for leader.
    pub async fn join(self) -> Result<Node> {
        let Self { store, id, mut settings } = self;
        settings.check()?;
        if let (None, Some(rotation)) = (&settings.sealer, &settings.rotation) {
            settings.sealer = Some(rotation.ring.sealer().await?);
        }
        let membership = Membership::join(Registry::new(store)?, Expression::parse(&id)?, settings);
        Ok(Node::start(membership.await?))
    }
}

impl fmt::Debug for NodeBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeBuilder")
            .field("id", &self.id)
            .field("settings", &self.settings)
            .finish()
    }
}
