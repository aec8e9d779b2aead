//! What the user does next, and how long things take.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::facts::{BULK, NOTE};
use crate::support::{HOUR, MINUTE, SECOND};

pub const USERS: [&str; 3] = ["ann", "bob", "a-user-with-a-long-name@mail.example.test"];

/// One thing that a handler does. The numbers are lengths.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    Write(usize, usize),
    /// Also sets the field that says a second factor is pending.
    SignIn(&'static str),
    PassSecondFactor,
    Reauthenticate,
    SignOutOthers,
    SignOut,
    BeginFlow(usize),
    EndFlow,
    Prefs(usize),
}

/// Each seed has its own rates, in percent, since no one mixture reaches every situation.
pub struct Dice {
    rng: StdRng,
    signing: u32,
    large: u32,
    slow: u32,
    haste: u32,
    pub tampering: u32,
    pub dropping: u32,
    longest_value: usize,
}

impl Dice {
    pub fn new(seed: u64, overflows: bool) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut pick = |rates: [u32; 3]| rates[rng.random_range(0..3)];
        let (signing, large) = (pick([2, 10, 30]), pick([10, 30, 60]));
        let (slow, tampering) = (pick([3, 10, 25]), pick([0, 3, 12]));
        let haste = pick([0, 50, 85]);
        let dropping = pick([0, 2, 10]);
        let longest_value = if overflows { 6_000 } else { 2_600 };
        Self { rng, signing, large, slow, haste, tampering, dropping, longest_value }
    }

    pub fn percent(&mut self, rate: u32) -> bool {
        self.rng.random_ratio(rate, 100)
    }

    pub fn below(&mut self, end: usize) -> usize {
        self.rng.random_range(0..end)
    }

    fn up_to(&mut self, longest: Duration) -> Duration {
        Duration::from_millis(self.rng.random_range(1..=longest.as_millis() as u64))
    }

    /// The time until the user's next move.
    pub fn pause(&mut self) -> Duration {
        let longest = match self.below(100) {
            _ if self.percent(self.haste) => SECOND * 3,
            0..30 => SECOND,
            30..50 => MINUTE,
            50..94 => MINUTE * 8,
            94..99 => MINUTE * 35,
            _ => HOUR * 3,
        };
        self.up_to(longest)
    }

    /// The waits before a handler loads its session, acts and saves, and before the response lands.
    pub fn waits(&mut self) -> [Duration; 4] {
        let mut waits = [Duration::ZERO; 4];
        for (wait, rate) in waits.iter_mut().zip([10, 30, 30, 20]) {
            if self.percent(rate) {
                *wait = self.up_to(SECOND);
            }
        }
        let mut left = HOUR - SECOND * 4;
        while self.percent(self.slow) && left > MINUTE {
            let longest = [MINUTE, left / 6, left][self.below(3)];
            let wait = self.up_to(longest);
            waits[self.below(4)] += wait;
            left -= wait;
        }
        waits
    }

    /// Large values gather where one fills a response, and where two do.
    fn length(&mut self) -> usize {
        if !self.percent(self.large) {
            return 10 + self.below(60);
        }
        match self.below(3) {
            0 => 2_150 + self.below(300),
            1 => 1_050 + self.below(250),
            _ => 10 + self.below(self.longest_value),
        }
    }

    /// What a handler does. One that only reads has an empty plan.
    pub fn plan(&mut self) -> Vec<Op> {
        let (user, length) = (USERS[self.below(USERS.len())], self.length());
        if self.percent(self.signing) {
            return match self.below(13) {
                0..5 => vec![Op::SignIn(user)],
                5 => vec![Op::SignIn(user), Op::EndFlow],
                6 => vec![Op::SignIn(user), Op::Write(BULK, length)],
                7 => vec![Op::SignOut, Op::Write(NOTE, 20)],
                8..10 => vec![Op::SignOut],
                10 => vec![Op::SignOutOthers],
                _ => vec![Op::Reauthenticate],
            };
        }
        match self.below(20) {
            0..9 => Vec::new(),
            9..11 => vec![Op::Write(NOTE, 20)],
            11..14 => vec![Op::Write(BULK, length)],
            14 => vec![Op::PassSecondFactor],
            15 => vec![Op::BeginFlow(length)],
            16 => vec![Op::EndFlow],
            17 => vec![Op::Prefs(length)],
            18 => vec![Op::Write(BULK, length), Op::Prefs(self.length())],
            _ => vec![Op::Prefs(length), Op::Write(BULK, self.length())],
        }
    }
}
