//! The four promises of a session, checked on seeded histories of one browser and two nodes.
//!
//! 1. Only signing in, signing out, a timeout or a revocation changes who is signed in.
//! 2. A request that changes nothing can only extend activity.
//! 3. Any mixture of cookies gives an identity and data that were once held together, or nothing.
//! 4. Cookies stay bounded in number and bytes.
//!
//! `SEALSTORE_MODEL_STEPS` sets the steps of each test, and `SEALSTORE_MODEL_SEED` its first seed.
//! Each seed makes 500 steps. With `--nocapture`, a test prints how often each situation arose.

mod accounts;
mod browser;
mod cases;
mod dice;
mod facts;
mod handler;
mod landing;
mod oracle;
mod report;
mod site;
mod world;

use report::Situation::{self, *};
use site::Setup;
use world::World;

const STEPS_PER_SEED: u64 = 500;
const DEFAULT_STEPS: u64 = 5_000;

const EVERYWHERE: &[Situation] = &[
    SawUser,
    SawAnonymous,
    SawPending,
    SawUnderReplacedKey,
    SawAfterSwap,
    IdleTimeout,
    AbsoluteTimeout,
    UnknownKey,
    Tampered,
    Bequest,
    LateRead,
    LateWrite,
    LateAnonymousWrite,
    LateRecord,
    LateSigning,
    DelayedResponse,
    DroppedResponse,
    Reauthenticated,
    FullResponse,
    Refused,
    Quiet,
];
const IN_COOKIES: &[Situation] = &[Renewal, ForeignData, LeftoverRemoved, ReaderChangedCookies];
const WITHIN_BUDGET: &[Situation] = &[FittedWhileDue, RefusedWhileDue];
const REVOCABLE: &[Situation] = &[Revoked, SignOutRefused, EndedOthers, Repeated];

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

fn seeds() -> std::ops::Range<u64> {
    let first = setting("SEALSTORE_MODEL_SEED", 0);
    first..first + setting("SEALSTORE_MODEL_STEPS", DEFAULT_STEPS).div_ceil(STEPS_PER_SEED)
}

async fn check(setup: Setup, expected: &[&[Situation]]) {
    let mut report = report::Report::default();
    for seed in seeds() {
        report.begin(seed);
        World::new(setup, seed, &mut report).await.run(STEPS_PER_SEED).await;
    }
    report.conclude(&[EVERYWHERE, &expected.concat()].concat());
}

#[tokio::test]
async fn hold_with_a_revocation_list() {
    check(
        Setup { list: true, ..Setup::default() },
        &[IN_COOKIES, WITHIN_BUDGET, REVOCABLE, &[Overtaken]],
    )
    .await;
}

#[tokio::test]
async fn hold_without_a_list() {
    check(Setup::default(), &[IN_COOKIES, WITHIN_BUDGET]).await;
}

#[tokio::test]
async fn hold_on_a_server() {
    let setup = Setup { on_server: true, ..Setup::default() };
    check(setup, &[REVOCABLE, &[WriteAfterEnd, Overtaken]]).await;
}

#[tokio::test]
async fn hold_when_the_store_overflows() {
    let setup = Setup { list: true, overflow: true, ..Setup::default() };
    check(setup, &[IN_COOKIES, REVOCABLE, &[SawOverflowed]]).await;
}

#[tokio::test]
async fn hold_when_shared_with_subdomains() {
    check(Setup { subdomains: true, ..Setup::default() }, &[IN_COOKIES, WITHIN_BUDGET]).await;
}
