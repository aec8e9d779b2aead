//! Where a session has gone when it takes a new id and goes on.
//!
//! Its browser keeps the old id until the response lands. Whatever that browser does meanwhile,
//! such as signing out, must reach the session under its new id.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::model::{Claim, Snapshot};
use super::settings::Settings;
use crate::clock::{CLOCK_MARGIN, MINUTE};
use crate::encoding::{digest_key, random_id};
use crate::storage::Record;
use crate::storage::contexts::SESSION_MOVES;
use crate::{Result, StorageExt, Timestamp};

/// For how long the old id can end the new one. Any longer, and a stolen cookie that is dead could
/// sign its owner out.
const ENDS_SUCCESSOR_FOR: Duration = MINUTE;
/// A device may register for as long as the challenge of its sign-in lasts, by any node's clock.
const KEPT_FOR: Duration = CLOCK_MARGIN.saturating_mul(2).saturating_add(MINUTE);
/// The most moves that are kept for one id, and that are followed from one browser.
const MAX_MOVES: usize = 16;

/// A move that may or may not have succeeded.
#[derive(Serialize, Deserialize)]
struct Move {
    to: String,
    at: Timestamp,
}

/// Puts a move of `session` on record before it is made, and returns the new id.
pub(super) async fn begin(settings: &Settings, session: &Snapshot) -> Result<String> {
    let id = random_id();
    let Some(store) = settings.shared_store() else { return Ok(id) };
    let now = store.now();
    let add = |old: Option<Record<Vec<Move>>>| {
        let mut moves = old.map(|old| old.value).unwrap_or_default();
        moves.insert(0, Move { to: id.clone(), at: now });
        moves.truncate(MAX_MOVES);
        Ok((moves, Some(now + KEPT_FOR)))
    };
    store.modify_json(SESSION_MOVES, &digest_key([session.id()]), add).await?;
    Ok(id)
}

/// The sessions that end with those of `claims`, since they have only just moved from them.
pub(super) async fn successors(settings: &Settings, claims: &[Claim]) -> Result<Vec<Claim>> {
    let mut successors = Vec::new();
    for claim in claims.iter().filter(|claim| !claim.is_anonymous) {
        for Move { to, at } in follow(settings, &claim.id, ENDS_SUCCESSOR_FOR).await? {
            // A session that was authenticated again has its whole life before it.
            let ends = claim.ends.max(at + settings.policy.longest() + CLOCK_MARGIN);
            successors.push(Claim { id: to.into(), ends, ..*claim });
        }
    }
    Ok(successors)
}

/// The ids that end with `id`.
pub(super) async fn recent_ids(settings: &Settings, id: &str) -> Result<Vec<String>> {
    Ok(follow(settings, id, ENDS_SUCCESSOR_FOR).await?.into_iter().map(|next| next.to).collect())
}

/// The ids that the session `id` may have by now, the earliest first.
#[cfg(feature = "device-binding")]
pub(super) async fn later_ids(settings: &Settings, id: &str) -> Result<Vec<String>> {
    Ok(follow(settings, id, KEPT_FOR).await?.into_iter().map(|next| next.to).collect())
}

/// The moves from `id` and onwards that are no older than `age`.
async fn follow(settings: &Settings, id: &str, age: Duration) -> Result<Vec<Move>> {
    let Some(store) = settings.shared_store() else { return Ok(Vec::new()) };
    let mut moves = Vec::new();
    let mut key = digest_key([id]);
    for followed in 0..MAX_MOVES {
        let record = store.read_json::<Vec<Move>>(SESSION_MOVES, &key).await?;
        let is_recent = |next: &Move| store.now() < next.at + age;
        moves.extend(record.into_iter().flat_map(|record| record.value).filter(is_recent));
        let Some(next) = moves.get(followed) else { break };
        key = digest_key([&next.to]);
    }
    Ok(moves)
}
