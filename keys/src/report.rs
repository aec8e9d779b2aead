//! The commands that describe a ring.

use std::path::Path;
use std::time::Duration;

use sealstore::keyring::{KeyInfo, KeyRing, KeyState};
use serde_json::json;

use crate::Result;
use crate::cli::{Check, SourceArgs};
use crate::output::{Output, span, time};
use crate::source::{Source, now};

/// Longer than any rollout that a key is staged for.
const FAR_OFF: Duration = Duration::from_secs(400 * 86_400);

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

pub async fn check(args: &SourceArgs, options: &Check) -> Result<Output> {
    let examine = async {
        let source = Source::new(args, false).await?;
        let ring = source.load().await?;
        Result::Ok((problems(&source, &ring, options).await?, ring, source))
    };
    let report = |problems: &[String], ring: Option<&KeyRing>| {
        let report = json!({
            "ok": problems.is_empty(),
            "active_key": ring.map(|ring| ring.active_key(now()).to_string()),
            "newest_key_age_seconds": ring.map(|ring| ring.age(now()).as_secs()),
            "problems": problems,
        });
        Output::json(report).success(problems.is_empty())
    };
    Ok(match examine.await {
        Err(error) if options.json => report(&[error.to_string()], None),
        Err(error) => return Err(error),
        Ok((problems, ring, _)) if options.json => report(&problems, Some(&ring)),
        Ok((problems, ring, _)) if problems.is_empty() => {
            let (active, age) = (ring.active_key(now()), span(ring.age(now())));
            Output::account(format!("OK: key {active} is active, and the newest key is {age} old."))
        }
        Ok((problems, _, source)) => {
            let lines = problems.iter().map(|problem| format!("FAIL: {source}: {problem}"));
            Output::line(lines.collect::<Vec<_>>().join("\n")).success(false)
        }
    })
}

async fn problems(source: &Source, ring: &KeyRing, options: &Check) -> Result<Vec<String>> {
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
    match source {
        Source::File(path) => problems.extend(loose_permissions(path, options.allow_group_read)?),
        Source::Store(_, registry) => {
            problems.extend(crate::nodes::problems(registry, ring).await?)
        }
        Source::Pipe(_) => {}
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
