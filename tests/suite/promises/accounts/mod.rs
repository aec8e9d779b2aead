//! Seeded histories of accounts: several browsers, copies of their cookies, and two nodes.
//!
//! The histories one level up follow each cookie through a slow handler. These follow each session
//! through all that can end it or give it a new id. A handler here takes no time, and its response
//! lands at once, late or never.

mod client;
mod handler;
mod ledger;
mod service;
mod signing;
mod world;

use super::report::Report;
use super::report::Situation::{self, *};
use super::{STEPS_PER_SEED, seeds};
use service::Keeping;
use world::World;

const EVERYWHERE: &[Situation] = &[
    SawUser,
    SawPending,
    SawRemembered,
    SawBound,
    IdleTimeout,
    Revoked,
    DroppedResponse,
    LateSigning,
    Reauthenticated,
    EndedOthers,
    ChangedCredential,
    EndedOldest,
    RefusedNewest,
    TakenBack,
    EndedSuccessor,
    SparedSuccessor,
    RegisteredAfterMove,
    Unproven,
    Repeated,
    InheritedAgain,
    SawFirstStep,
    FinishedSecondStep,
    RefusedSecondStep,
];

async fn check(keeping: Keeping) {
    let mut report = Report::default();
    for seed in seeds() {
        report.begin(seed);
        World::new(keeping, seed, &mut report).await.run(STEPS_PER_SEED).await;
    }
    report.conclude(EVERYWHERE);
}

#[tokio::test(start_paused = true)]
async fn hold_in_cookies() {
    check(Keeping::Cookies).await;
}

#[tokio::test(start_paused = true)]
async fn hold_in_cookies_that_overflow() {
    check(Keeping::Overflow).await;
}

#[tokio::test(start_paused = true)]
async fn hold_on_a_server() {
    check(Keeping::Server).await;
}

#[tokio::test(start_paused = true)]
async fn hold_on_a_server_with_a_list() {
    check(Keeping::ServerWithList).await;
}

#[tokio::test(start_paused = true)]
async fn hold_with_a_cache() {
    check(Keeping::Cache).await;
}
