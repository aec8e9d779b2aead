//! A connection that mends itself, and never sends a write twice.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr};
use redis::{Cmd, ErrorKind, Pipeline, RedisResult, Value, cmd};
use tokio::sync::Notify;

use super::errors::failed;
use super::topology::Target;
use crate::Result;
use crate::storage::Backoff;

const PING_INTERVAL: Duration = Duration::from_secs(1);
const RECONNECT_GAP: Duration = Duration::from_millis(100);

/// The reply to a command, and that to the WAIT behind it.
type Replies = (Value, Option<Value>);

pub(super) struct Link {
    target: Arc<Target>,
    replicas: u32,
    current: ArcSwap<Connection>,
    /// Connections to the nodes that recent redirects named.
    direct: Mutex<HashMap<String, MultiplexedConnection>>,
    broken: Arc<Notify>,
}

#[derive(Clone)]
enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    async fn open(target: &Target) -> Result<Self> {
        Ok(match target.is_cluster {
            true => Self::Cluster(target.cluster().await?),
            false => Self::Single(target.node(None).await?),
        })
    }

    /// A primary that was demoted behind its name still answers, with stale records.
    async fn answers_as_primary(mut self) -> bool {
        match &mut self {
            Self::Single(server) => {
                match cmd("INFO").arg("replication").query_async::<String>(server).await {
                    Ok(info) => !info.contains("role:slave"),
                    Err(error) => error.code().is_some(),
                }
            }
            Self::Cluster(cluster) => cmd("PING").exec_async(cluster).await.is_ok(),
        }
    }
}

impl Link {
    pub(super) async fn open(target: Arc<Target>, replicas: u32) -> Result<Arc<Self>> {
        let current = ArcSwap::from_pointee(Connection::open(&target).await?);
        let link = Arc::new(Self {
            target,
            replicas,
            current,
            direct: Mutex::default(),
            broken: Arc::default(),
        });
        tokio::spawn(supervise(Arc::downgrade(&link), link.broken.clone()));
        Ok(link)
    }

    /// Runs a command on the server that holds `key`.
    pub(super) async fn send(
        &self,
        operation: &'static str,
        key: &str,
        command: Cmd,
    ) -> Result<Value> {
        // A timeout leaves this as it is: the connection may be stalled for good.
        let mut suspect = true;
        let send = async {
            let outcome = self.dispatch(key, &command).await?;
            suspect =
                outcome.as_ref().is_err_and(|e| e.code().is_none_or(|code| code == "READONLY"));
            self.acknowledged(outcome.map_err(failed)?)
        };
        let outcome = self.target.remote.call(operation, send).await;
        if suspect {
            self.broken.notify_one();
        }
        outcome
    }

    /// The rarer ways are boxed, or their large futures would be part of every call's.
    async fn dispatch(&self, key: &str, command: &Cmd) -> Result<RedisResult<Replies>> {
        let route = || SingleNodeRoutingInfo::SpecificNode(Route::with_key(key, SlotAddr::Master));
        let connection = Connection::clone(&self.current.load());
        let outcome = match (connection, self.replicas) {
            (Connection::Single(mut server), 0) => {
                return Ok(server.send_packed_command(command).await.and_then(alone));
            }
            (Connection::Single(mut server), _) => {
                return Ok(Box::pin(self.on_node(&mut server, command, false)).await);
            }
            (Connection::Cluster(mut cluster), 0) => {
                let route = RoutingInfo::SingleNode(route());
                cluster.route_command(command.clone(), route).await.and_then(alone)
            }
            (Connection::Cluster(mut cluster), _) => {
                let pipeline = self.pipeline(command, false);
                Box::pin(cluster.route_pipeline(pipeline, 0, 2, route())).await.and_then(checked)
            }
        };
        match outcome {
            Ok(_) => Ok(outcome),
            Err(_) => Box::pin(self.follow_redirects(command, outcome)).await,
        }
    }

    /// Nothing else is retried, since only a redirect says that the command did not run.
    async fn follow_redirects(
        &self,
        command: &Cmd,
        mut outcome: RedisResult<Replies>,
    ) -> Result<RedisResult<Replies>> {
        let mut backoff = Backoff::default();
        while let Err(error) = &outcome
            && let Some((address, _)) = error.redirect_node()
        {
            backoff.wait().await?;
            let mut node = self.direct(address).await?;
            outcome = self.on_node(&mut node, command, error.code() == Some("ASK")).await;
        }
        Ok(outcome)
    }

    async fn on_node(
        &self,
        node: &mut MultiplexedConnection,
        command: &Cmd,
        asking: bool,
    ) -> RedisResult<Replies> {
        let (pipeline, skip) = (self.pipeline(command, asking), usize::from(asking));
        checked(node.req_packed_commands(&pipeline, skip, pipeline.len() - skip).await?)
    }

    /// WAIT counts the writes of its own connection, so it travels with the command.
    fn pipeline(&self, command: &Cmd, asking: bool) -> Pipeline {
        let mut pipeline = Pipeline::with_capacity(3);
        if asking {
            pipeline.cmd("ASKING");
        }
        pipeline.add_command(command.clone());
        if self.replicas > 0 {
            // 0 would mean for ever.
            let patience = (self.target.remote.timeout.as_millis() * 4 / 5).max(1);
            pipeline.cmd("WAIT").arg(self.replicas).arg(patience);
        }
        pipeline
    }

    fn acknowledged(&self, replies: Replies) -> Result<Value> {
        match replies {
            (reply, None) if self.replicas == 0 => Ok(reply),
            (reply, Some(Value::Int(count))) if count >= self.replicas.into() => Ok(reply),
            _ => Err(self.target.remote.unavailable(format_args!(
                "fewer than {} replicas acknowledged the write",
                self.replicas
            ))),
        }
    }

    async fn direct(&self, address: &str) -> Result<MultiplexedConnection> {
        if let Some(node) = self.direct.lock().get(address) {
            return Ok(node.clone());
        }
        let node = self.target.node(Some(address)).await?;
        self.direct.lock().insert(address.to_owned(), node.clone());
        Ok(node)
    }
}

/// Replaces the connection after a failure. The old one serves until then, since in a cluster most
/// of it still works. The pings find a connection that died while idle.
async fn supervise(link: Weak<Link>, broken: Arc<Notify>) {
    loop {
        let reported = tokio::time::timeout(PING_INTERVAL, broken.notified()).await.is_ok();
        let Some(link) = link.upgrade() else { return };
        link.direct.lock().clear();
        let ping = Connection::clone(&link.current.load()).answers_as_primary();
        if !reported && tokio::time::timeout(link.target.remote.timeout, ping).await == Ok(true) {
            continue;
        }
        match Connection::open(&link.target).await {
            Ok(connection) => link.current.store(Arc::new(connection)),
            Err(error) => tracing::debug!(%error, "could not reconnect"),
        }
        tokio::time::sleep(RECONNECT_GAP).await;
    }
}

fn alone(reply: Value) -> RedisResult<Replies> {
    Ok((reply.extract_error()?, None))
}

fn checked(replies: Vec<Value>) -> RedisResult<Replies> {
    let mut replies = replies.into_iter().map(Value::extract_error);
    let missing = || Err((ErrorKind::UnexpectedReturnType, "no reply").into());
    Ok((replies.next().unwrap_or_else(missing)?, replies.next().transpose()?))
}
