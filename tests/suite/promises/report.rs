//! What the histories came across, and which promises they broke.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::LazyLock;

const STEPS_SHOWN: usize = 60;
/// The steps of two builds can be compared, to see where their cookies differ.
static IS_TRACED: LazyLock<bool> = LazyLock::new(|| std::env::var("SEALSTORE_MODEL_TRACE").is_ok());

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Situation {
    SawUser,
    SawAnonymous,
    SawPending,
    SawUnderReplacedKey,
    SawAfterSwap,
    SawOverflowed,
    /// A request brought an identity, and another session's data.
    ForeignData,
    /// A sign-in carried data on.
    Bequest,
    Renewal,
    FittedWhileDue,
    RefusedWhileDue,
    Refused,
    WriteAfterEnd,
    SignOutRefused,
    FullResponse,
    DelayedResponse,
    ReaderChangedCookies,
    LeftoverRemoved,
    Quiet,
    DroppedResponse,

    SawRemembered,
    SawBound,
    Reauthenticated,
    EndedOthers,
    ChangedCredential,
    EndedOldest,
    RefusedNewest,
    /// A write failed after a sign-in, and so did the handler.
    TakenBack,
    /// A sign-out came under a session's old id, within a minute of its move or later.
    EndedSuccessor,
    SparedSuccessor,
    RegisteredAfterMove,
    /// A sign-in came with the same cookies as an earlier one of that user.
    Repeated,
    InheritedAgain,
    /// The later of two such requests was the quicker, so the other set no cookies.
    Overtaken,
    SawFirstStep,
    FinishedSecondStep,
    /// A browser brought a pending sign-in that was over.
    RefusedSecondStep,

    // A response landed after a sign-in or sign-out that its request had not seen.
    LateRead,
    LateWrite,
    LateAnonymousWrite,
    LateRecord,
    LateSigning,

    // What the promises allow to sign a user out.
    IdleTimeout,
    AbsoluteTimeout,
    Revoked,
    UnknownKey,
    /// A node that lacked the new key sealed it, and the old key has since run out.
    RetiredKey,
    Tampered,
    /// The session is bound to a key that this browser lacks.
    Unproven,

    // Known limits. They never excuse seeing a session.
    /// Sign-ins or sign-outs overlapped, so that two sessions took one tag.
    SharedTag,
    /// A write was in flight during eight sign-ins, or the removal of a leftover until its tag was
    /// taken again.
    ReusedTag,
    /// The removal of a large anonymous session landed after a sign-out and the next one's write.
    NextAnonymousRemoved,
    /// A handler emptied a store after a sign-in that had filled the response.
    RemovalAfterSignIn,
    /// A renewal landed after one that was saved later.
    DelayedRenewal,
    /// Writes that had not seen each other passed the browser budget together.
    OverBudget,
}

/// Why a session was lost: an excuse, or the promise that this breaks.
pub type Cause = Result<Situation, &'static str>;

#[derive(Default)]
pub struct Report {
    seed: u64,
    steps: Vec<String>,
    counts: BTreeMap<Situation, u64>,
    /// The seeds that broke each rule, and the steps before its first breach.
    breaches: BTreeMap<&'static str, (BTreeSet<u64>, String)>,
}

impl Report {
    pub fn begin(&mut self, seed: u64) {
        self.seed = seed;
        self.steps.clear();
    }

    pub fn log(&mut self, line: String) {
        if *IS_TRACED {
            println!("seed {} {line}", self.seed);
        }
        self.steps.push(line);
    }

    pub fn count(&mut self, situation: Situation) {
        *self.counts.entry(situation).or_default() += 1;
    }

    pub fn count_if(&mut self, arose: bool, situation: Situation) {
        if arose {
            self.count(situation);
        }
    }

    /// The history goes on after a breach, so that a common one does not hide a rare one.
    pub fn require(&mut self, holds: bool, rule: &'static str) {
        if !holds {
            let (seeds, _) = self.breaches.entry(rule).or_insert_with(|| {
                let from = self.steps.len().saturating_sub(STEPS_SHOWN);
                (BTreeSet::new(), self.steps[from..].join("\n"))
            });
            seeds.insert(self.seed);
        }
    }

    pub fn blame(&mut self, cause: Cause) {
        match cause {
            Ok(excuse) => self.count(excuse),
            Err(rule) => self.require(false, rule),
        }
    }

    pub fn conclude(&self, expected: &[Situation]) {
        println!("{:?}", self.counts);
        let mut text = String::new();
        for (rule, (seeds, steps)) in &self.breaches {
            let (count, first) = (seeds.len(), seeds.first().unwrap());
            write!(text, "\nBROKEN {rule} ({count} seeds, first {first})\n{steps}\n").unwrap();
        }
        assert!(self.breaches.is_empty(), "{text}");
        let missing: Vec<_> = expected.iter().filter(|it| !self.counts.contains_key(it)).collect();
        assert!(missing.is_empty(), "these never arose: {missing:?}");
    }
}

/// A panic in the library names its seed too.
impl Drop for Report {
    fn drop(&mut self) {
        if std::thread::panicking() && self.breaches.is_empty() {
            let from = self.steps.len().saturating_sub(STEPS_SHOWN);
            println!("the end of seed {}:\n{}", self.seed, self.steps[from..].join("\n"));
        }
    }
}
