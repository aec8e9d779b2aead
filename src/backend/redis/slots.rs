//! What a cluster says about its slots. The driver's own cluster client is not used: it holds up
//! every shard while it connects to one, and would use a new primary before we have examined it.

use std::collections::HashMap;
use std::net::IpAddr;

use crc::{CRC_16_XMODEM, Crc};
use redis::aio::MultiplexedConnection;
use redis::{FromRedisValue, Value};

use super::errors::{Fault, says};
use super::target::ask;
use super::url::{Address, RedisUrl};

pub(super) const SLOTS: u16 = 16_384;
/// Twice the size for which Redis Cluster is designed.
pub(super) const MAX_NODES: usize = 2_000;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

/// Our keys start with an empty hash tag, so the whole key counts.
pub(super) fn slot(key: &str) -> u16 {
    CRC.checksum(key.as_bytes()) % SLOTS
}

#[derive(Default)]
pub(super) struct Listing {
    /// The first and last slot of each range, in order, and its primary.
    pub(super) ranges: Vec<(u16, u16, Address)>,
    pub(super) replicas: Vec<Address>,
    /// The addresses that are dialled by name instead.
    pub(super) aliases: Vec<(Address, Address)>,
}

impl Listing {
    /// Asks `server`, which is at `asked`.
    pub(super) async fn ask(
        server: &mut MultiplexedConnection,
        asked: &Address,
        url: &RedisUrl,
    ) -> Result<Self, Fault> {
        let ranges = match ask(server, &["CLUSTER", "SLOTS"]).await {
            Err(error) if says(&error, &["cluster support disabled"]) => {
                return Err(Fault::Setup("this server is not part of a cluster; use redis://"));
            }
            ranges => ranges?,
        };
        // Whoever names the seed by its host has certificates for host names.
        let by_name = url.tls.is_some() && url.seeds[0].0.parse::<IpAddr>().is_err();
        Self::parse(ranges, &asked.0, by_name)
            .ok_or_else(|| Fault::outage("the cluster has no usable list of slots"))
    }

    fn parse(ranges: Vec<Vec<Value>>, asked: &str, by_name: bool) -> Option<Self> {
        let (mut listing, mut nodes) = (Self::default(), HashMap::new());
        for range in ranges.iter().take(SLOTS.into()) {
            let [first, last, servers @ ..] = &**range else { return None };
            for (rank, server) in servers.iter().enumerate() {
                let (given, name) = endpoint(server.as_sequence()?, asked)?;
                let dialled = (name.filter(|_| by_name).unwrap_or(given.0.clone()), given.1);
                let is_new = nodes.insert(given, dialled.clone()).is_none();
                if rank == 0 {
                    listing.ranges.push((read(first)?, read(last)?, dialled));
                } else if is_new {
                    listing.replicas.push(dialled);
                }
            }
        }
        listing.ranges.sort_unstable();
        let usable = (1..=MAX_NODES).contains(&nodes.len());
        listing.aliases = nodes.into_iter().filter(|(given, dialled)| given != dialled).collect();
        usable.then_some(listing)
    }
}

/// A node's address, and the host name that it announces besides.
fn endpoint(fields: &[Value], asked: &str) -> Option<(Address, Option<String>)> {
    let mut extra: HashMap<String, String> = fields.get(3).and_then(read).unwrap_or_default();
    let host = match read::<Option<String>>(fields.first()?)? {
        Some(host) if host == "?" => extra.remove("ip")?,
        Some(host) if !host.is_empty() => host,
        // It is reached in the same way as the node that we asked.
        _ => asked.to_owned(),
    };
    let name = extra.remove("hostname").filter(|name| !name.is_empty());
    Some(((host, read(fields.get(1)?)?), name))
}

fn read<T: FromRedisValue>(value: &Value) -> Option<T> {
    T::from_redis_value_ref(value).ok()
}

/// The ranges that a node claims in its own `CLUSTER NODES`, unless a slot is in transit.
pub(super) fn settled(nodes: &str) -> Option<Vec<(u16, u16)>> {
    let is_own = |line: &&str| line.split(' ').nth(2).is_some_and(|flags| flags.contains("myself"));
    let ranges = nodes.lines().find(is_own)?.split(' ').skip(8).map(|range| {
        // A slot in transit is in brackets, and does not parse.
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        first.parse().ok().zip(last.parse().ok())
    });
    ranges.collect()
}
