//! Timing in alternating rounds, so that a noisy moment falls on every contender alike.

use std::time::{Duration, Instant};

use sealstore::keyring::KeyRing;
use sealstore::{Clock, Sealer};

/// How long a contender's turn takes, and how many turns it gets.
#[derive(Clone, Copy)]
pub struct Rounds {
    pub millis: u64,
    pub count: usize,
}

/// Shorter than the machine's bursts of noise, which would otherwise favour one contender.
pub const SHORT: Rounds = Rounds { millis: 1, count: 501 };

/// Does its work this many times.
pub type Contender<'a> = &'a mut dyn FnMut(u32);

/// The median nanoseconds for each contender to do its work once.
pub fn measure<const N: usize>(rounds: Rounds, mut contenders: [Contender<'_>; N]) -> [f64; N] {
    let time = |contender: &mut Contender<'_>, count| {
        let start = Instant::now();
        contender(count);
        start.elapsed()
    };
    let round = Duration::from_millis(rounds.millis);
    let counts = contenders.each_mut().map(|contender| {
        // The best of three, so that one slow moment does not make every round too short.
        let mut best = |count| (0..3).map(|_| time(contender, count)).min().unwrap();
        let mut trials = (5..31).map(|power| 1 << power).map(|count| (count, best(count)));
        let (count, took) = trials.find(|(_, took)| *took >= round).unwrap();
        // Equal in time, and divisible among 32 tasks.
        ((f64::from(count) * round.div_duration_f64(took)) as u32).max(1).next_multiple_of(32)
    });
    let mut samples = [(); N].map(|()| Vec::new());
    for _ in 0..rounds.count {
        for at in 0..N {
            samples[at].push(
                time(&mut contenders[at], counts[at]).as_nanos() as f64 / f64::from(counts[at]),
            );
        }
    }
    samples.map(|mut samples| {
        samples.sort_by(f64::total_cmp);
        samples[rounds.count / 2]
    })
}

/// Prints how many times faster we are than `peer`, against the least that we aim for.
pub fn report(work: &str, ours: f64, peer: &str, theirs: f64, target: Option<f64>) {
    let ratio = theirs / ours;
    let verdict =
        target.map_or(String::new(), |target| format!("target {target}x {}", met(ratio >= target)));
    println!("{work:<42}{ours:>9.0} ns | {peer:<16}{theirs:>9.0} ns | {ratio:>5.2}x  {verdict}");
}

pub fn met(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}

pub fn sealer() -> Sealer {
    Sealer::new(KeyRing::generate(Clock::system().now()).unwrap())
}

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}
