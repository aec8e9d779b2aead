//! The keys of one context on one server, as an item to which each `create` appends.
//!
//! Dead and repeated keys stay until the index is full, and are then dropped together.

use async_memcached::{AsciiProtocol, MetaProtocol};

use super::address::{self, Address, Name};
use super::items::{Connection, applied, cas, failed};
use crate::encoding::digest;
use crate::storage::Backoff;
use crate::{Error, Result};

const MAX_BYTES: usize = 128 << 10;
const BATCH: usize = 100;

fn name(context: &str) -> Name {
    address::name(b'i', &digest([context]))
}

pub(super) async fn add(connection: &mut Connection, context: &str, key: &str) -> Result<()> {
    let (name, entry, mut backoff) = (name(context), format!("{key}\0"), Backoff::default());
    // Half of an item, so that racing appends cannot pass the server's limit, which deletes it.
    let limit = MAX_BYTES.min(connection.settings.max_value_bytes / 2);
    loop {
        let client = &mut connection.client;
        let index = client.meta_get(name, false, None, Some(&["s"])).await.map_err(failed)?;
        let done = match index.and_then(|index| index.size) {
            None => applied(client.add(name, &entry, None, None).await)?,
            Some(size) if size + entry.len() as u64 <= limit as u64 => {
                applied(client.meta_set(name, &entry, false, None, Some(&["MA"])).await)?
            }
            Some(_) => {
                let (mut keys, cas) = load(connection, context, "").await?;
                keys.retain(|listed| listed != key);
                let compact =
                    keys.iter().map(|key| format!("{key}\0")).collect::<String>() + &entry;
                Error::check_size("this context's index of keys", compact.len(), limit)?;
                cas != 0 && connection.swap(&name, &compact, None, cas).await?
            }
        };
        if done {
            return Ok(());
        }
        backoff.wait().await?;
    }
}

pub(super) async fn live(
    connection: &mut Connection,
    context: &str,
    prefix: &str,
) -> Result<Vec<String>> {
    Ok(load(connection, context, prefix).await?.0)
}

/// The live keys under `prefix`, and the index's CAS number, which is 0 if there is no index.
async fn load(
    connection: &mut Connection,
    context: &str,
    prefix: &str,
) -> Result<(Vec<String>, u64)> {
    let index = connection.client.meta_get(name(context), false, None, Some(&["v", "c"])).await;
    let Some(index) = index.map_err(failed)? else { return Ok((Vec::new(), 0)) };
    let text = String::from_utf8_lossy(index.data.as_deref().unwrap_or_default());
    let mut listed: Vec<&str> =
        text.split_terminator('\0').filter(|key| key.starts_with(prefix)).collect();
    listed.sort_unstable();
    listed.dedup();
    let mut keys = Vec::new();
    for batch in listed.chunks(BATCH) {
        let addresses: Vec<_> = batch.iter().map(|key| Address::new(context, key)).collect();
        let live = connection.are_live(&addresses).await?;
        keys.extend(
            batch.iter().zip(live).filter(|(_, live)| *live).map(|(&key, _)| key.to_owned()),
        );
    }
    Ok((keys, cas(&index)?))
}
