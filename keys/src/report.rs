//! The commands that describe a ring.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::Duration;

use sealstore::cluster::{Member, Registry};
use sealstore::keyring::{KeyInfo, KeyRing, KeyState};
use serde_json::json;

use crate::cli::{Check, SourceArgs};
use crate::output::{Output, span, time};
use crate::source::{Source, now};
use crate::{Result, nodes};

/// Longer than any rollout that a key is staged for.
const FAR_OFF: Duration = Duration::from_secs(400 * 86_400);
const DAY: Duration = Duration::from_secs(86_400);
const UNPROVEN: &str = "a key was revoked, and this store shows no node to check for it; if the \
    nodes join a registry, check --store, --app and --table";

pub fn list(ring: &KeyRing, json: bool) -> Output {
    let keys = ring.keys(now()).into_iter();
    if json {
        let describe = |key: KeyInfo| {
            json!({
                "id": key.id.to_string(),
                "state": key.state.to_string(),
                "created": time(key.created),
                "activates": time(key.activates),
                "replaced": key.replaced.map(time),
                "revoked": key.revoked.map(time),
            })
        };
        return Output::json(keys.map(describe).collect());
    }
    let row = |key: KeyInfo| {
        let times = [Some(key.created), Some(key.activates), key.replaced, key.revoked];
        let [created, activates, replaced, revoked] = times.map(|at| at.map_or("-".into(), time));
        [key.id.to_string(), key.state.to_string(), created, activates, replaced, revoked]
    };
    Output::table(["ID", "STATE", "CREATED", "ACTIVATES", "REPLACED", "REVOKED"], keys.map(row))
}

pub async fn export(source: &Source, is_forced: bool) -> Result<Output> {
    if !is_forced && io::stdout().is_terminal() {
        Err("this would show every key's secret on a terminal; redirect it, or pass --force")?;
    }
    Ok(Output::bytes(source.load().await?.export_with_secrets().into()))
}

struct Checked {
    source: Source,
    ring: KeyRing,
    /// There are none if no store was named.
    members: Vec<Member>,
    problems: Vec<String>,
}

pub async fn check(args: &SourceArgs, options: &Check) -> Result<Output> {
    let report = |problems: &[String], checked: Option<&Checked>| {
        let ring = checked.map(|it| &it.ring);
        let report = json!({
            "ok": problems.is_empty(),
            "active_key": ring.map(|ring| ring.active_key(now()).to_string()),
            "newest_key_age_seconds": ring.map(|ring| ring.age(now()).as_secs()),
            "nodes_checked": checked.map_or(0, Checked::nodes),
            "problems": problems,
        });
        Output::json(report).success(problems.is_empty())
    };
    Ok(match examine(args, options).await {
        Err(error) if options.json => report(&[error.to_string()], None),
        Err(error) => return Err(error),
        Ok(checked) if options.json => report(&checked.problems, Some(&checked)),
        Ok(checked) if checked.problems.is_empty() => {
            let is_unproven =
                args.store_url().is_some() && checked.nodes() == 0 && checked.has_new_revocation();
            Output::account(checked.all_is_well()).warn(is_unproven.then(|| UNPROVEN.into()))
        }
        Ok(Checked { source, problems, .. }) => {
            let lines = problems.iter().map(|problem| format!("FAIL: {source}: {problem}"));
            Output::line(lines.collect::<Vec<_>>().join("\n")).success(false)
        }
    })
}

async fn examine(args: &SourceArgs, options: &Check) -> Result<Checked> {
    let source = Source::beside_store(args).await?;
    let ring = source.load().await?;
    let members = match &source {
        Source::Store(_, registry) => nodes::settled(registry, &ring).await?,
        _ if args.store_url().is_none() => Vec::new(),
        _ => match args.connect(false).await? {
            // No node can have joined a registry there.
            store if store.capabilities().may_evict => Vec::new(),
            store => nodes::settled(&Registry::new(store)?, &ring).await?,
        },
    };
    let mut problems = problems(&source, &ring, options)?;
    problems.extend(nodes::problems(&members, &ring));
    Ok(Checked { source, ring, members, problems })
}

impl Checked {
    /// How many have said which keys they hold.
    fn nodes(&self) -> usize {
        self.members.iter().filter(|it| nodes::is_live(it) && it.keys.is_some()).count()
    }

    fn has_new_revocation(&self) -> bool {
        self.ring.keys(now()).iter().filter_map(|key| key.revoked).any(|at| now().since(at) < DAY)
    }

    /// Once a key is revoked, it also says how far that is proven.
    fn all_is_well(&self) -> String {
        let active = self.ring.active_key(now());
        let age = span(self.ring.age(now()));
        let mut said = format!("OK: key {active} is active, and the newest key is {age} old.");
        if self.ring.keys(now()).iter().all(|key| key.revoked.is_none()) {
            return said;
        }
        said += &match self.nodes() {
            0 => "\nNo node was checked for revoked keys. That needs --store, and nodes that have \
                  joined its registry."
                .into(),
            count => format!("\nNo revoked key is on any node that was checked, {count} in all."),
        };
        if let Some(ids) = nodes::named(&self.members, |member| member.keys.is_none()) {
            said += &format!("\nThese do not say which keys they hold: {ids}.");
        }
        said
    }
}

fn problems(source: &Source, ring: &KeyRing, options: &Check) -> Result<Vec<String>> {
    let (age, mut problems) = (ring.age(now()), Vec::new());
    if age > options.max_age {
        let (age, limit) = (span(age), span(options.max_age));
        problems.push(format!(
            "rotation is overdue: the newest key is {age} old, over {limit}; run `rotate`"
        ));
    }
    for KeyInfo { id, state, activates, .. } in ring.keys(now()) {
        if state == KeyState::Staged && activates > now() + FAR_OFF {
            problems.push(format!("key {id} does not seal until {}; revoke it", time(activates)));
        }
    }
    if let Source::File(path) = source {
        problems.extend(loose_permissions(path, options.allow_group_read)?);
    }
    Ok(problems)
}

#[cfg(unix)]
fn loose_permissions(path: &Path, allow_group_read: bool) -> Result<Option<String>> {
    use std::os::unix::fs::PermissionsExt;
    let mode = path.metadata()?.permissions().mode() & 0o777;
    let loose = mode & if allow_group_read { 0o037 } else { 0o077 } != 0;
    Ok(loose.then(|| format!("its permissions, {mode:04o}, are loose; run `chmod 600` on it")))
}

#[cfg(not(unix))]
fn loose_permissions(_: &Path, _: bool) -> Result<Option<String>> {
    Ok(None)
}
