//! The commands that change a ring.

use std::path::PathBuf;
use std::time::Duration;

use sealstore::Error;
use sealstore::keyring::{KeyFile, KeyId, KeyRing, KeyState};

use crate::cli::{DryRun, Rotate};
use crate::output::{Output, span, time};
use crate::source::{Source, now};
use crate::{Result, nodes};

pub async fn init(source: &Source, from: Option<PathBuf>, mode: DryRun) -> Result<Output> {
    let ring = from.map_or_else(|| KeyRing::generate(now()), |path| KeyFile::new(path).load())?;
    let is_new = if mode.dry_run { !source.exists().await? } else { source.create(&ring).await? };
    if !is_new {
        return Err(
            format!("{source} exists, and was left alone; `rotate` adds a key to it").into()
        );
    }
    Ok(Output::account(match mode.dry_run {
        true => format!("Would create {source}."),
        false => format!("Created {source} with active key {}.", ring.active_key(now())),
    }))
}

pub async fn rotate(source: &Source, options: &Rotate) -> Result<Output> {
    let after = if options.now { Duration::ZERO } else { options.after };
    let dry_run = options.mode.dry_run;
    // Decided inside the change, so that of two cron jobs only one finds the ring old.
    let change = |ring: &mut KeyRing| {
        let (now, age) = (now(), ring.age(now()));
        if options.if_older_than.is_some_and(|limit| age < limit) {
            return Ok(format!("Nothing to do: the newest key is {} old.", span(age)));
        }
        let id = ring.rotate(now, after)?;
        let when = if after.is_zero() { "now".into() } else { time(now + after) };
        Ok(match dry_run {
            true => format!("Would add a key that seals from {when}."),
            false => format!("Added key {id}, which seals from {when}."),
        })
    };
    Ok(Output::account(source.modify(dry_run, change).await?))
}

pub async fn revoke(source: &Source, id: KeyId, mode: DryRun) -> Result<Output> {
    let name = source.to_string();
    let change = |ring: &mut KeyRing| {
        let Some(key) = ring.keys(now()).into_iter().find(|key| key.id == id) else {
            return Err(Error::KeyRing(format!("{name} has no key {id}; `list` shows its keys")));
        };
        let staged = ring.keys(now()).into_iter().filter(|it| it.state == KeyState::Staged);
        let staged = staged.map(|it| it.id.to_string()).collect::<Vec<_>>().join(", ");
        let warning = (key.state == KeyState::Active && !staged.is_empty()).then(|| {
            format!("staged keys will still activate: {staged}; if the whole ring leaked, run `revoke --all`")
        });
        let said = match (key.revoked, ring.revoke(id, now())?, mode.dry_run) {
            (Some(at), ..) => format!("Nothing to do: key {id} was revoked at {}.", time(at)),
            (_, None, true) => format!("Would revoke key {id}."),
            (_, None, false) => format!("Revoked key {id}."),
            (_, Some(_), true) => format!("Would revoke key {id}, and activate a new key."),
            (_, Some(fresh), false) => format!("Revoked key {id}. New key {fresh} is active."),
        };
        Ok(Output::account(said).warn(warning))
    };
    source.modify(mode.dry_run, change).await
}

pub async fn revoke_all(source: &Source, mode: DryRun) -> Result<Output> {
    let change = |ring: &mut KeyRing| {
        let now = now();
        let mut keys = ring.keys(now);
        keys.retain(|key| key.revoked.is_none());
        // The active one goes last, so that one new key takes the place of them all.
        keys.sort_by_key(|key| key.state == KeyState::Active);
        for key in &keys {
            ring.revoke(key.id, now)?;
        }
        let (count, fresh) = (keys.len(), ring.active_key(now));
        Ok(match mode.dry_run {
            true => format!("Would revoke every key, {count} in all, and activate a new key."),
            false => format!("Revoked every key, {count} in all. New key {fresh} is active."),
        })
    };
    Ok(Output::account(source.modify(mode.dry_run, change).await?))
}

pub async fn prune(source: &Source, retain: Duration, mode: DryRun) -> Result<Output> {
    let removed = source.modify(mode.dry_run, |ring| Ok(ring.prune(now(), retain))).await?;
    let ids = removed.iter().map(KeyId::to_string).collect::<Vec<_>>().join(", ");
    Ok(Output::account(match (removed.is_empty(), mode.dry_run) {
        (true, _) => format!("Nothing to do: no key was replaced over {} ago.", span(retain)),
        (false, true) => format!("Would remove {ids}."),
        (false, false) => format!("Removed {ids}."),
    }))
}

pub async fn rewrap(source: &Source, mode: DryRun) -> Result<Output> {
    let Source::Store(ring, registry) = source else {
        return Err("only a shared ring has a root secret; pass --store URL".into());
    };
    source.load().await?;
    let members = registry.members().await?;
    let lacking = nodes::named(&members, |it| ring.is_first_secret_on(it) == Some(false));
    let silent = nodes::named(&members, |it| ring.is_first_secret_on(it).is_none());
    let warnings = [
        lacking.map(|ids| {
            format!(
                "this cuts off each node that lacks the first root secret, which then answers 503: \
                 {ids}; restart them with it, or rewrap to a secret that they have"
            )
        }),
        silent.map(|ids| format!("these nodes do not say which root secrets they have: {ids}")),
    ];
    let said = Output::account(match mode.dry_run {
        true => "Would make sure that the ring is under the first root secret.",
        false if ring.rewrap().await? => "The ring is now under the first root secret.",
        false => "Nothing to do: the ring is under the first root secret.",
    });
    Ok(warnings.into_iter().fold(said, Output::warn))
}
