//! Whole requests over loopback, from wrk to a server with one worker thread.
//!
//! | Variable | Default | Meaning |
//! |---|---|---|
//! | `BENCH_ROWS` | all | Only the rows whose names contain this, such as `Redis: read` |
//! | `BENCH_SECONDS` | 2 | The length of each side's turn, up to 120 |
//! | `BENCH_ROUNDS` | 7 | How many turns each side gets |
//!
//! For a profiler, each side's thread is named after it.

mod data;
mod direct;
mod ours;
mod peers;
mod site;

use std::env;
use std::ops::RangeInclusive;

pub use self::direct::without_a_socket;
use self::site::Site;
use crate::harness::met;
use crate::launch::Server;

const CONNECTIONS: u32 = 32;
const BROWSERS: usize = 500;

/// A row's name, the path that it requests, and the least ratio that we aim for.
type Row = (&'static str, &'static str, f64);

struct Plan {
    rows: String,
    seconds: usize,
    rounds: usize,
}

const COOKIE: [Row; 3] = [
    ("cookie: read", "/read", 0.9),
    ("cookie: read behind a guard", "/guarded", 1.0),
    ("cookie: three inserts", "/write", 0.9),
];
const REDIS: [Row; 2] = [("Redis: read", "/read", 1.0), ("Redis: three fields", "/write", 1.0)];
const POSTGRES: [Row; 2] =
    [("PostgreSQL: read", "/read", 0.9), ("PostgreSQL: three fields", "/write", 1.0)];
const REDIS_CACHED: [Row; 1] = [("Redis: cached read", "/read", 1.6)];
const POSTGRES_CACHED: [Row; 1] = [("PostgreSQL: cached read", "/read", 4.0)];

pub fn run() {
    let plan = Plan {
        rows: env::var("BENCH_ROWS").unwrap_or_default(),
        // wrk keeps no cookies, so in a longer turn every session would fall due for renewal.
        seconds: setting("BENCH_SECONDS", 2, 1..=120),
        rounds: setting("BENCH_ROUNDS", 7, 1..=1_000),
    };
    let all = [&COOKIE[..], &REDIS, &POSTGRES, &REDIS_CACHED, &POSTGRES_CACHED].concat();
    assert!(plan.wants(&all), "BENCH_ROWS is part of none of {all:?}");

    if plan.wants(&COOKIE) {
        let ours = Site::start("sealstore", ours::in_cookies());
        plan.compare(&COOKIE, &ours, &Site::start("tower-cookies", async { peers::private_jar() }));
    }
    for (rows, cached) in [(&REDIS[..], false), (&REDIS_CACHED, true)] {
        if plan.wants(rows) {
            let server = Server::redis();
            let ours = Site::start("sealstore", ours::on_server(&server, cached));
            plan.compare(rows, &ours, &Site::start("tower-sessions", peers::on_redis(&server)));
        }
    }
    for (rows, cached) in [(&POSTGRES[..], false), (&POSTGRES_CACHED, true)] {
        if plan.wants(rows) {
            let server = Server::postgres();
            let ours = Site::start("sealstore", ours::on_server(&server, cached));
            plan.compare(rows, &ours, &Site::start("tower-sessions", peers::on_postgres(&server)));
        }
    }
}

fn setting(name: &str, default: usize, allowed: RangeInclusive<usize>) -> usize {
    let Ok(text) = env::var(name) else { return default };
    let value = text.parse().ok().filter(|value| allowed.contains(value));
    value.unwrap_or_else(|| panic!("{name} must be a whole number in {allowed:?}"))
}

impl Plan {
    fn wants(&self, rows: &[Row]) -> bool {
        rows.iter().any(|(name, ..)| name.contains(&self.rows))
    }

    fn compare(&self, rows: &[Row], ours: &Site, peer: &Site) {
        for &(name, path, target) in rows.iter().filter(|row| self.wants(&[**row])) {
            // Opens the pools' connections and prepares their statements.
            for site in [ours, peer] {
                site.requests_a_second(path, 1);
            }
            let rounds: Vec<_> =
                (0..self.rounds).map(|n| self.round(n, path, ours, peer)).collect();
            let [_, our_rate, _] = spread(rounds.iter().map(|(ours, _)| *ours));
            let [_, their_rate, _] = spread(rounds.iter().map(|(_, theirs)| *theirs));
            let [low, ratio, high] = spread(rounds.iter().map(|(ours, theirs)| ours / theirs));
            println!(
                "{:<42}{our_rate:>9.0} /s | {:<16}{their_rate:>9.0} /s | {ratio:>5.2}x \
                 ({low:.2} to {high:.2})  target {target}x {}",
                format!("whole request, {name}"),
                peer.name,
                met(ratio >= target),
            );
        }
    }

    /// Our rate and the peer's. The sides swap places each round, so that drift favours neither.
    fn round(&self, number: usize, path: &str, ours: &Site, peer: &Site) -> (f64, f64) {
        let turn = |site: &Site| site.requests_a_second(path, self.seconds);
        if number.is_multiple_of(2) {
            (turn(ours), turn(peer))
        } else {
            let theirs = turn(peer);
            (turn(ours), theirs)
        }
    }
}

/// The lowest, the median and the highest.
fn spread(samples: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut samples: Vec<_> = samples.collect();
    samples.sort_by(f64::total_cmp);
    let last = samples.len() - 1;
    [samples[0], samples[last / 2].midpoint(samples[last.div_ceil(2)]), samples[last]]
}
