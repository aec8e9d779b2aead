//! Getting a command to the primary that holds its key, and never sending a write twice.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{Cmd, ErrorKind, Pipeline, RedisError, RedisResult, Value};
use tokio::time::{Instant, sleep};

use super::errors::{Fault, failed, is_withheld, resharding};
use super::link::{GAP, Link};
use super::map::Node;
use super::slots::{SLOTS, settled};
use super::target::{Target, ask};
use super::topology::Topology;
use super::url::Kind;
use crate::Result;
use crate::storage::{Backoff, Capabilities};

pub(super) struct Router {
    topology: Topology,
    reads_with_getex: AtomicBool,
}

impl Router {
    pub(super) async fn connect(target: Target) -> Result<Self> {
        // In a cluster, a replica redirects even a GET.
        let reads_with_getex = (target.url.kind != Kind::Cluster).into();
        Ok(Self { topology: Topology::discover(Arc::new(target)).await?, reads_with_getex })
    }

    pub(super) fn capabilities(&self, assume_no_eviction: bool) -> Capabilities {
        self.topology.map.load().capabilities(assume_no_eviction)
    }

    /// A bare GETEX changes nothing but counts as a write, so a server refuses it from the moment
    /// that it is demoted. Where it is refused for another reason, GET rests on the lease alone.
    pub(super) async fn read(&self, key: &str) -> Result<Value> {
        let command = |verb: &str| {
            let mut command = Cmd::with_capacity(2, key.len() + 8);
            command.arg(verb).arg(key);
            command
        };
        let strict = self.reads_with_getex.load(Relaxed);
        let first = command(if strict { "GETEX" } else { "GET" });
        let mut sent = false;
        let read = async {
            match self.route(key, &first, false, &mut sent).await? {
                Err(error) if strict && error.code().is_some_and(|code| code != "READONLY") => {
                    if is_withheld(&error) {
                        self.reads_with_getex.store(false, Relaxed);
                    }
                    let get = command("GET");
                    Box::pin(self.route(key, &get, false, &mut sent)).await?.map_err(failed)
                }
                outcome => outcome.map_err(failed),
            }
        };
        let outcome = self.topology.target.remote.call("read", read).await;
        self.finish(outcome, sent)
    }

    pub(super) async fn write(
        &self,
        operation: &'static str,
        key: &str,
        command: Cmd,
    ) -> Result<Value> {
        let (target, mut sent) = (&self.topology.target, false);
        let write = async {
            self.route(key, &command, target.replicas > 0, &mut sent).await?.map_err(failed)
        };
        let outcome = target.remote.call(operation, write).await;
        self.finish(outcome, sent)
    }

    /// A connection to each server that holds records.
    pub(super) async fn primaries(&self) -> Result<Vec<MultiplexedConnection>> {
        let (map, mut connections) = (self.topology.map.load_full(), Vec::new());
        for node in &map.primaries {
            let connection = self.connection(node, &node.reads);
            connections.push(self.topology.target.remote.connecting(connection).await?);
        }
        Ok(connections)
    }

    /// The slots that each server says it owns. Fails unless they are all settled and covered,
    /// and each is a primary right now, since a replica would answer a SCAN.
    pub(super) async fn layout(
        &self,
        primaries: &mut [MultiplexedConnection],
    ) -> Result<Vec<(u16, u16)>> {
        let (target, mut layout) = (&self.topology.target, Vec::new());
        for primary in primaries {
            let own = async {
                if target.url.kind != Kind::Cluster {
                    let before = self.topology.map.load().nodes().find_map(|n| n.reads.facts());
                    target.examine(primary, before).await.map_err(|fault| fault.unavailable())?;
                    return Ok(Some(vec![(0, SLOTS - 1)]));
                }
                Ok(settled(&ask::<String>(primary, &["CLUSTER", "NODES"]).await.map_err(failed)?))
            };
            let outcome = target.remote.call("info", own).await;
            layout.extend(self.finish(outcome, true)?.ok_or_else(resharding)?);
        }
        let covered: usize = layout.iter().map(|&(first, last)| (first..=last).len()).sum();
        if covered == usize::from(SLOTS) { Ok(layout) } else { Err(resharding()) }
    }

    /// A command that was sent and never answered may have met a NAT that has dropped all of our
    /// connections, so each has to prove itself before another call is spent on it.
    fn finish<T>(&self, outcome: Result<T>, unanswered: bool) -> Result<T> {
        if outcome.is_err() && unanswered {
            self.topology.doubt();
            self.topology.map.load().nodes().flat_map(|node| node.links()).for_each(Link::doubt);
        }
        outcome
    }

    /// Only a redirect is followed, since only that says that the command did not run.
    /// `unanswered` is true while the command is on its way.
    async fn route(
        &self,
        key: &str,
        command: &Cmd,
        waits: bool,
        unanswered: &mut bool,
    ) -> Result<RedisResult<Value>> {
        self.topology.revive();
        let owner = self.topology.map.load().owner(key).cloned();
        let mut node = owner.ok_or_else(|| Fault::outage("no shard holds the key's slot"))?;
        let (mut asking, mut backoff) = (false, Backoff::default());
        loop {
            let link = node.link(waits);
            let mut server = self.connection(&node, link).await?;
            *unanswered = true;
            let outcome = match asking || waits {
                false => server.send_packed_command(command).await.and_then(Value::extract_error),
                // The rarer ways are boxed, or their large futures would be part of every call's.
                true => {
                    match Box::pin(self.in_company(&mut server, command, asking, waits)).await {
                        Ok(None) => {
                            *unanswered = false;
                            let target = &self.topology.target;
                            return Err(target.remote.unavailable(format_args!(
                                "fewer than {} replicas acknowledged the write",
                                target.replicas
                            )));
                        }
                        Ok(Some(reply)) => Ok(reply),
                        Err(error) => Err(error),
                    }
                }
            };
            *unanswered = false;
            let Err(error) = &outcome else { return Ok(outcome) };
            let Some((address, _)) = error.redirect_node() else {
                self.note(error, link);
                return Ok(outcome);
            };
            asking = error.code() == Some("ASK");
            if !asking {
                self.topology.doubt();
            }
            node = self.topology.redirected(&node, address)?;
            Box::pin(backoff.wait()).await?;
        }
    }

    fn note(&self, error: &RedisError, link: &Link) {
        match error.code() {
            None => link.doubt(),
            Some("READONLY" | "NOAUTH") => link.redial(),
            Some("CLUSTERDOWN") => {}
            Some(_) => return,
        }
        self.topology.doubt();
    }

    async fn connection(&self, node: &Node, link: &Link) -> Result<MultiplexedConnection> {
        let connection = link.connection().await.map_err(|fault| {
            self.topology.doubt();
            fault.unavailable()
        })?;
        if !self.topology.map.load().vouches_for(node) {
            Box::pin(self.until_vouched_for(node)).await?;
        }
        Ok(connection)
    }

    async fn until_vouched_for(&self, node: &Node) -> Result<(), Fault> {
        let deadline = Instant::now() + (self.topology.target.remote.timeout / 2).min(GAP * 10);
        self.topology.doubt();
        while Instant::now() < deadline {
            sleep(GAP / 5).await;
            if self.topology.map.load().vouches_for(node) {
                return Ok(());
            }
        }
        Err(Fault::outage("no Sentinel with a quorum confirms that this is still the primary"))
    }

    /// Sends the command with ASKING before it or WAIT behind it, which both count only on the
    /// same connection. `None` if too few replicas acknowledged it.
    async fn in_company(
        &self,
        server: &mut MultiplexedConnection,
        command: &Cmd,
        asking: bool,
        waits: bool,
    ) -> RedisResult<Option<Value>> {
        let (target, mut pipeline) = (&self.topology.target, Pipeline::with_capacity(3));
        if asking {
            pipeline.cmd("ASKING");
        }
        pipeline.add_command(command.clone());
        if waits {
            // 0 would mean for ever.
            let patience = (target.remote.timeout.as_millis() * 4 / 5).max(1);
            pipeline.cmd("WAIT").arg(target.replicas).arg(patience);
        }
        let replies = server.req_packed_commands(&pipeline, asking.into(), 1 + usize::from(waits));
        let mut replies = replies.await?.into_iter().map(Value::extract_error);
        let missing = || Err((ErrorKind::UnexpectedReturnType, "no reply").into());
        let reply = replies.next().unwrap_or_else(missing)?;
        let enough = |count| matches!(count, Some(Value::Int(n)) if n >= target.replicas.into());
        Ok((!waits || enough(replies.next().transpose()?)).then_some(reply))
    }
}
