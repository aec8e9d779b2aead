//! The commands that look at a cluster's nodes.

use std::time::{Duration, Instant};

use sealstore::Error;
use sealstore::cluster::{Member, NodeState, Registry, SharedRing};
use sealstore::keyring::KeyRing;
use serde_json::json;

use crate::Result;
use crate::cli::SourceArgs;
use crate::output::{Output, time};
use crate::source::now;

/// How long a node may take to load a new key and say so. A healthy one needs under 2 seconds.
const TIME_TO_LOAD: Duration = Duration::from_secs(8);

fn lacks(member: &Member, ring: &KeyRing) -> Vec<String> {
    member.missing_keys(ring, now()).iter().map(ToString::to_string).collect()
}

pub async fn list(args: &SourceArgs, json: bool) -> Result<Output> {
    let (store, secrets) = (args.connect(false).await?, args.root_secrets()?);
    let ring = if secrets.is_empty() {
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
    let shown = |text: &str| text.replace(char::is_control, "?");
    let row = |member: &Member| {
        let lacks = match missing(member) {
            None => "unknown".into(),
            Some(keys) if keys.is_empty() => "-".into(),
            Some(keys) => keys.join(","),
        };
        let state = format!("{}{}", member.state, if member.is_stuck { " (stuck)" } else { "" });
        let leader = if member.is_leader { "yes" } else { "-" };
        [
            shown(&member.id),
            state,
            time(member.last_check_in),
            leader.into(),
            lacks,
            member.address.as_deref().map_or("-".into(), shown),
            member.version.as_deref().map_or("-".into(), shown),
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

/// It waits for nodes to load a key that is new.
pub async fn problems(registry: &Registry, ring: &KeyRing) -> Result<Vec<String>> {
    let (began, is_new) = (Instant::now(), ring.age(now()) < Duration::from_secs(60));
    loop {
        let problems = lacking(registry, ring).await?;
        if problems.is_empty() || !is_new || began.elapsed() >= TIME_TO_LOAD {
            return Ok(problems);
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

async fn lacking(registry: &Registry, ring: &KeyRing) -> Result<Vec<String>> {
    let members = registry.members().await?;
    // A node that is cut off from the store may still be serving.
    let live = members.iter().filter(|member| member.state != NodeState::Down);
    let problem = |member: &Member| {
        let keys = lacks(member, ring).join(", ");
        (!keys.is_empty()).then(|| format!("node {:?} lacks key {keys}; see its log", member.id))
    };
    Ok(live.filter_map(problem).collect())
}
