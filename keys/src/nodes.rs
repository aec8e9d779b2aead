//! The commands that look at a cluster's nodes.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use sealstore::Error;
use sealstore::cluster::{Member, NodeState, Registry, SharedRing};
use sealstore::keyring::{KeyId, KeyRing};
use serde_json::json;

use crate::Result;
use crate::cli::SourceArgs;
use crate::output::{Output, printable, time};
use crate::source::{Source, now};

/// How long a node may take to load a new key and say so. A healthy one needs under 2 seconds.
const TIME_TO_LOAD: Duration = Duration::from_secs(8);

fn lacks(member: &Member, ring: &KeyRing) -> Vec<String> {
    member.missing_keys(ring, now()).iter().map(ToString::to_string).collect()
}

pub async fn list(args: &SourceArgs, json: bool) -> Result<Output> {
    let (store, secrets) = (args.connect(false).await?, args.root_secrets()?);
    let ring = if args.keys.is_some() {
        Some(Source::beside_store(args).await?.load().await?)
    } else if secrets.is_empty() {
        None
    } else {
        SharedRing::new(store.clone(), secrets)?.load().await?
    };
    let members = Registry::new(store)?.members().await?;
    let missing = |member: &Member| {
        ring.as_ref().filter(|_| member.keys.is_some()).map(|ring| lacks(member, ring))
    };
    if json {
        let describe = |member: &Member| {
            json!({
                "id": member.id,
                "state": member.state,
                "stuck": member.is_stuck,
                "last_check_in": time(member.last_check_in),
                "leader": member.is_leader,
                "missing_keys": missing(member),
                "address": member.address,
                "version": member.version,
            })
        };
        return Ok(Output::json(members.iter().map(describe).collect()));
    }
    let row = |member: &Member| {
        let lacks = match missing(member) {
            None => "unknown".into(),
            Some(keys) if keys.is_empty() => "-".into(),
            Some(keys) => keys.join(","),
        };
        let state = format!("{}{}", member.state, if member.is_stuck { " (stuck)" } else { "" });
        let leader = if member.is_leader { "yes" } else { "-" };
        [
            printable(&member.id),
            state,
            time(member.last_check_in),
            leader.into(),
            lacks,
            member.address.as_deref().map_or("-".into(), printable),
            member.version.as_deref().map_or("-".into(), printable),
        ]
    };
    Ok(Output::table(
        ["ID", "STATE", "LAST CHECK-IN", "LEADER", "LACKS", "ADDRESS", "VERSION"],
        members.iter().map(row),
    ))
}

pub async fn remove(args: &SourceArgs, id: &str) -> Result<Output> {
    match Registry::new(args.connect(false).await?)?.remove(id).await {
        Err(Error::NotFound) => Err(format!("there is no node {id:?}; `nodes` lists them").into()),
        Err(Error::InvalidInput(why)) => Err(why.into()),
        outcome => Ok(outcome.map(|()| Output::account(format!("Removed node {id:?}.")))?),
    }
}

/// Whether it may be serving, as even one that is cut off from the store may.
pub fn is_live(member: &Member) -> bool {
    member.state != NodeState::Down
}

/// All nodes, once the live ones have had time to load a ring that has just changed.
pub async fn settled(registry: &Registry, ring: &KeyRing) -> Result<Vec<Member>> {
    let began = Instant::now();
    let last_revoked = ring.keys(now()).iter().filter_map(|key| key.revoked).max();
    let age = last_revoked.map_or(Duration::MAX, |at| now().since(at)).min(ring.age(now()));
    loop {
        let members = registry.members().await?;
        let is_settled = age >= Duration::from_secs(60) || began.elapsed() >= TIME_TO_LOAD;
        if is_settled || problems(&members, ring).is_empty() {
            return Ok(members);
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

/// The ring may have been rolled back or pruned, so what any node remembers counts too.
pub fn problems(members: &[Member], ring: &KeyRing) -> Vec<String> {
    let mut known: HashSet<_> = members.iter().flat_map(|it| it.revoked_keys.clone()).collect();
    let mut problems = Vec::new();
    for key in ring.keys(now()) {
        if key.revoked.is_some() {
            known.insert(key.id);
        } else if known.contains(&key.id) {
            problems.push(format!(
                "a node has seen key {} revoked, so this ring is an older one; put the newer one \
                 back, or revoke the key again",
                key.id
            ));
        }
    }
    for member in members.iter().filter(|member| is_live(member)) {
        let id = &member.id;
        let revoked = member.keys.iter().flatten().filter(|key| known.contains(key));
        let revoked: Vec<_> = revoked.map(KeyId::to_string).collect();
        if !revoked.is_empty() {
            let keys = revoked.join(", ");
            problems.push(format!("node {id:?} still accepts revoked key {keys}; see its log"));
        }
        let keys = lacks(member, ring).join(", ");
        if !keys.is_empty() {
            problems.push(format!("node {id:?} lacks key {keys}; see its log"));
        }
    }
    problems
}

/// The ids of the live nodes that are `wanted`, for a message. `None` if there is none.
pub fn named(members: &[Member], wanted: impl Fn(&Member) -> bool) -> Option<String> {
    let ids: Vec<_> = members
        .iter()
        .filter(|it| is_live(it) && wanted(it))
        .map(|it| format!("{:?}", it.id))
        .collect();
    (!ids.is_empty()).then(|| ids.join(", "))
}
