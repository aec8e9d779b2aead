//! Seeded histories of several nodes that share a revocation log, through delays, cuts, wipes,
//! restores and skew. After each round of trouble:
//!
//! 1. An acknowledged revocation that any running node knows is known to all, and to a new node.
//! 2. Nothing is reported revoked that never was.
//! 3. The nodes have stopped writing.
//!
//! `SEALSTORE_SIMULATION_SEEDS` sets how many seeds each test runs, and `SEALSTORE_SIMULATION_SEED`
//! the first. With `--nocapture`, a test prints how often each situation arose. The library draws
//! its own pauses between retries, so a seed may need several runs to fail again.

mod facts;
mod node;
mod released;
mod store;
mod world;

use std::collections::BTreeMap;

use facts::Situation::{self, *};
use world::{Setup, World};

use crate::support::setting;

const DEFAULT_SEEDS: u64 = 4;

const EVERYWHERE: &[Situation] = &[
    Started,
    Stopped,
    Cut,
    Wiped,
    Restored,
    ClockAhead,
    Cancelled,
    Failed,
    WriteUnreported,
    PageWritten,
    PageRetired,
    TokenHeld,
    TokenHealed,
    TokenExpired,
    SessionEnded,
    SessionKeptAfterSweep,
];

async fn check(setup: Setup, expected: &[Situation]) {
    let first = setting("SEALSTORE_SIMULATION_SEED", 0);
    let (mut counts, mut failed) = (BTreeMap::<Situation, u64>::new(), Vec::new());
    for seed in first..first + setting("SEALSTORE_SIMULATION_SEEDS", DEFAULT_SEEDS) {
        match tokio::spawn(World::new(setup, seed).run()).await {
            Ok(seen) => seen.into_iter().for_each(|(it, n)| *counts.entry(it).or_default() += n),
            Err(_) => failed.push(seed),
        }
    }
    println!("{counts:?}");
    assert!(failed.is_empty(), "repeat with SEALSTORE_SIMULATION_SEED set to one of {failed:?}");
    for situation in EVERYWHERE.iter().chain(expected) {
        assert!(counts.contains_key(situation), "{situation:?} never arose");
    }
}

#[tokio::test(start_paused = true)]
async fn revocations_hold() {
    check(Setup::Plain, &[]).await;
}

#[tokio::test(start_paused = true)]
async fn revocations_hold_beside_a_released_node() {
    check(Setup::Upgrading, &[ReleasedWrote, ReleasedKnew]).await;
}

#[tokio::test(start_paused = true)]
async fn revocations_hold_when_keys_are_revoked() {
    check(Setup::Sealed, &[KeyRevoked, LossMended, LossAccepted]).await;
}
