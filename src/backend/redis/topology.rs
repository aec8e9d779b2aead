//! Which servers there are, how to reach them, and how they are set up.

use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, cmd,
};

use super::errors::{failed, resharding};
use crate::backend::MAX_VALUE_BYTES;
use crate::backend::remote::Remote;
use crate::storage::Capabilities;
use crate::{Error, Result};

const SLOTS: usize = 16_384;

pub(super) struct Target {
    seeds: Vec<ConnectionInfo>,
    /// The cluster's nodes when it last answered, for when every seed is gone.
    known: Mutex<Vec<ConnectionInfo>>,
    pub(super) is_cluster: bool,
    pub(super) remote: Remote,
}

/// A line of `CLUSTER NODES`.
struct Node<'a> {
    address: &'a str,
    flags: &'a str,
    slots: Vec<&'a str>,
}

fn nodes(listing: &str) -> impl Iterator<Item = Node<'_>> {
    listing.lines().filter_map(|line| {
        let mut fields = line.split(' ');
        let (address, flags) = (fields.nth(1)?.split('@').next()?, fields.next()?);
        Some(Node { address, flags, slots: fields.skip(5).collect() })
    })
}

impl Target {
    pub(super) fn new(scheme: &str, rest: &str, remote: Remote) -> Result<Self> {
        let malformed =
            || Error::Config("a Redis URL is redis://[USER:PASSWORD@]HOST:PORT[/DB]".into());
        let (plain, is_cluster) =
            scheme.strip_suffix("+cluster").map_or((scheme, false), |s| (s, true));
        let rest = rest.strip_prefix("//").ok_or_else(malformed)?;
        let (login, hosts) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let seed = |host: &str| {
            format!("{plain}://{login}{}", host.trim())
                .into_connection_info()
                .map_err(|_| malformed())
        };
        let seeds = hosts.split(',').map(seed).collect::<Result<Vec<_>>>()?;
        if !is_cluster && seeds.len() > 1 {
            return Err(Error::Config(
                "several Redis hosts need the scheme redis+cluster://".into(),
            ));
        }
        if plain == "rediss" {
            // The driver panics unless the process has a default. An application's own stays.
            #[allow(deprecated, reason = "sqlx uses ring too, so both share one provider")]
            let _ = rustls::crypto::ring::default_provider().install_default();
        }
        Ok(Self { seeds, known: Mutex::default(), is_cluster, remote })
    }

    /// Connects to one server: `address`, or else the one in the URL.
    pub(super) async fn node(&self, address: Option<&str>) -> Result<MultiplexedConnection> {
        self.open(address.map_or_else(|| Ok(self.seeds[0].clone()), |address| self.info(address))?)
            .await
    }

    pub(super) async fn cluster(&self) -> Result<ClusterConnection> {
        // The driver would send a write again after a lost connection, so it gets no retries.
        let client = ClusterClient::builder(self.entry_points())
            .retries(0)
            // It holds up every shard while it waits for one node.
            .connection_timeout(self.remote.timeout.min(self.remote.connect_timeout) / 3)
            .response_timeout(self.remote.timeout)
            // Every call has our own timer around it.
            .overall_response_timeout(None)
            .build();
        let connect = async {
            let mut cluster = client?.get_async_connection().await?;
            let listing: String =
                cmd("CLUSTER").arg("NODES").query_async(&mut cluster).await.unwrap_or_default();
            self.remember(&listing);
            Ok(cluster)
        };
        self.remote.connecting(async { connect.await.map_err(failed) }).await
    }

    /// A connection to each server that holds records.
    pub(super) async fn primaries(&self) -> Result<Vec<MultiplexedConnection>> {
        if !self.is_cluster {
            return Ok(vec![self.node(None).await?]);
        }
        let listing = self.listing().await?;
        let owners: Vec<_> = nodes(&listing).filter(|node| !node.slots.is_empty()).collect();
        try_join_all(owners.iter().map(|node| self.node(Some(node.address)))).await
    }

    /// The slots that each primary says it owns. Fails unless they are all settled and covered.
    pub(super) async fn layout(
        &self,
        primaries: &mut [MultiplexedConnection],
    ) -> Result<Vec<String>> {
        let (mut layout, mut covered) = (Vec::new(), 0);
        if !self.is_cluster {
            return Ok(layout);
        }
        for primary in primaries {
            let listing = self.ask(primary, &["CLUSTER", "NODES"]).await?;
            let own = nodes(&listing)
                .find(|node| node.flags.contains("myself"))
                .ok_or_else(resharding)?;
            for range in &own.slots {
                // A slot in transit is in brackets, and does not parse.
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                let bounds = first.parse::<u16>().ok().zip(last.parse::<u16>().ok());
                covered +=
                    bounds.map(|(first, last)| (first..=last).len()).ok_or_else(resharding)?;
            }
            layout.push(own.slots.join(" "));
        }
        if covered == SLOTS { Ok(layout) } else { Err(resharding()) }
    }

    /// The weakest guarantees among the servers that answer, replicas included.
    pub(super) async fn capabilities(&self) -> Result<Capabilities> {
        if self.is_cluster {
            self.listing().await?;
        }
        let (mut may_evict, mut durable) = (false, true);
        let servers = join_all(self.entry_points().into_iter().map(|info| self.open(info))).await;
        if servers.iter().all(Result::is_err) {
            return Err(self.remote.unavailable("no server answers"));
        }
        for mut server in servers.into_iter().flatten() {
            // A server that will not say is taken at its worst.
            let info = self.ask(&mut server, &["INFO"]).await.unwrap_or_default();
            let says = |line: &str| info.lines().any(|said| said == line);
            if says("cluster_enabled:1") && !self.is_cluster {
                return Err(Error::Config(
                    "this Redis is part of a cluster; use redis+cluster://".into(),
                ));
            }
            may_evict |= !says("maxmemory_policy:noeviction");
            let sync =
                self.ask(&mut server, &["CONFIG", "GET", "appendfsync"]).await.unwrap_or_default();
            durable &= says("aof_enabled:1") && sync.ends_with("always");
        }
        Ok(Capabilities {
            server_side: true,
            shared: true,
            durable,
            may_evict,
            ..Capabilities::new(MAX_VALUE_BYTES)
        })
    }

    async fn listing(&self) -> Result<String> {
        let ask = |info| {
            Box::pin(
                async move { self.ask(&mut self.open(info).await?, &["CLUSTER", "NODES"]).await },
            )
        };
        let (listing, _) =
            futures_util::future::select_ok(self.entry_points().into_iter().map(ask)).await?;
        self.remember(&listing);
        Ok(listing)
    }

    fn remember(&self, listing: &str) {
        let healthy = nodes(listing).filter(|node| !node.flags.contains("fail"));
        let known: Vec<_> = healthy.filter_map(|node| self.info(node.address).ok()).collect();
        if !known.is_empty() {
            *self.known.lock() = known;
        }
    }

    fn entry_points(&self) -> Vec<ConnectionInfo> {
        let mut all = self.known.lock().clone();
        for seed in &self.seeds {
            if !all.iter().any(|known| known.addr() == seed.addr()) {
                all.push(seed.clone());
            }
        }
        all
    }

    /// The URL's credentials and TLS settings, for another `HOST:PORT`.
    fn info(&self, address: &str) -> Result<ConnectionInfo> {
        let parts =
            address.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
        let (new_host, new_port) =
            parts.ok_or_else(|| self.remote.unavailable("a node has no address"))?;
        let mut addr = self.seeds[0].addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut addr
        {
            // A node that does not know its own address leaves it out.
            if !new_host.is_empty() {
                new_host.clone_into(host);
            }
            *port = new_port;
        }
        Ok(self.seeds[0].clone().set_addr(addr))
    }

    async fn open(&self, info: ConnectionInfo) -> Result<MultiplexedConnection> {
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let client = Client::open(info).map_err(failed)?;
        let connect = client.get_multiplexed_async_connection_with_config(&config);
        self.remote.connecting(async { connect.await.map_err(failed) }).await
    }

    async fn ask(&self, server: &mut MultiplexedConnection, words: &[&str]) -> Result<String> {
        let mut question = redis::Cmd::new();
        question.arg(words);
        let answer = async { question.query_async::<Vec<String>>(server).await.map_err(failed) };
        Ok(self.remote.call("info", answer).await?.concat())
    }
}
