//! What has happened, and so what the nodes must say.

use std::collections::{BTreeMap, BTreeSet};

use sealstore::Timestamp;

use crate::support::jar::Jar;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Situation {
    Started,
    Stopped,
    Cut,
    Wiped,
    Restored,
    ClockAhead,
    Cancelled,
    Failed,
    /// A write took effect, and its caller was told that it had failed.
    WriteUnreported,
    PageWritten,
    PageRetired,
    TokenHeld,
    /// The store had lost it, or may have.
    TokenHealed,
    TokenExpired,
    SessionEnded,
    SessionKeptAfterSweep,
    KeyRevoked,
    LossMended,
    LossAccepted,
    ReleasedWrote,
    ReleasedKnew,
}

pub type Nodes = BTreeSet<usize>;

/// Who is sure to have a revocation.
#[derive(Clone, Debug, Default)]
pub struct Custody {
    pub in_log: bool,
    /// Only nodes that are still running.
    pub nodes: Nodes,
}

impl Custody {
    pub fn holds(&self) -> bool {
        self.in_log || !self.nodes.is_empty()
    }
}

#[derive(Debug)]
pub struct Token {
    pub until: Timestamp,
    pub custody: Custody,
}

/// A call of `revoke_user`, or without a user of `revoke_all`.
#[derive(Debug)]
pub struct Sweep {
    pub user: Option<usize>,
    pub custody: Custody,
    /// The sessions that had begun before the call.
    pub sessions: usize,
    /// The earlier sweeps that its node may not have known of.
    pub unaware_of: Vec<usize>,
    /// The number of losses when it began.
    pub losses: u64,
    /// It is so old that no new session's stamp is below its own.
    pub is_old: bool,
}

impl Sweep {
    pub fn covers(&self, user: usize) -> bool {
        self.user.is_none_or(|own| own == user)
    }
}

pub struct Session {
    pub user: usize,
    pub jar: Jar,
    /// How many sweeps had begun before it.
    pub sweeps: usize,
    /// It began on a node that may not have known of an earlier sweep.
    pub is_exposed: bool,
    /// Who knows its stamp, if that may be far ahead. Other nodes take such a session for forged,
    /// and their sweeps fall short of it.
    pub far_stamp: Option<Custody>,
}

#[derive(Default)]
pub struct Facts {
    pub counts: BTreeMap<Situation, u64>,
    /// How often the store has lost records.
    pub losses: u64,
    pub tokens: Vec<Token>,
    pub sweeps: Vec<Sweep>,
    pub sessions: Vec<Session>,
}

impl Facts {
    pub fn note(&mut self, situation: Situation) {
        *self.counts.entry(situation).or_default() += 1;
    }

    pub fn custodies(&mut self) -> impl Iterator<Item = &mut Custody> {
        let tokens = self.tokens.iter_mut().map(|token| &mut token.custody);
        let stamps = self.sessions.iter_mut().filter_map(|session| session.far_stamp.as_mut());
        tokens.chain(stamps).chain(self.sweeps.iter_mut().map(|sweep| &mut sweep.custody))
    }

    pub fn lose_log(&mut self) {
        self.losses += 1;
        self.custodies().for_each(|custody| custody.in_log = false);
    }

    /// The custody of what `node` has acknowledged, in a call that began after so many `losses`.
    pub fn acknowledged(&self, node: usize, losses: u64) -> Custody {
        Custody { in_log: losses == self.losses, nodes: [node].into() }
    }

    pub fn begin_token(&mut self, until: Timestamp) -> usize {
        self.tokens.push(Token { until, custody: Custody::default() });
        self.tokens.len() - 1
    }

    pub fn begin_sweep(&mut self, user: Option<usize>) -> usize {
        let (sessions, unaware_of) = (self.sessions.len(), self.unsure_sweeps().collect());
        let (custody, losses) = (Custody::default(), self.losses);
        self.sweeps.push(Sweep { user, custody, sessions, unaware_of, losses, is_old: false });
        self.sweeps.len() - 1
    }

    /// The recent sweeps that may be missing from the log.
    pub fn unsure_sweeps(&self) -> impl Iterator<Item = usize> {
        let is_unsure = |sweep: &Sweep| !sweep.custody.in_log && !sweep.is_old;
        (0..self.sweeps.len()).filter(move |&at| is_unsure(&self.sweeps[at]))
    }

    /// Settles what can be expected of the sweeps of a round, which begin at `first`.
    pub fn end_round(&mut self, first: usize, has_forked: bool) {
        for at in first..self.sweeps.len() {
            // A session takes its stamp from the last sweep before it. If the log has lost that
            // one, a later sweep can get a lower stamp. A node that knows the first must raise it.
            let (earlier, [sweep, ..]) = self.sweeps.split_at_mut(at) else { unreachable!() };
            if sweep.custody.in_log {
                sweep.unaware_of.retain(|&other| earlier[other].custody.nodes.is_empty());
            }
        }
        // A node that has never seen a sweep cannot tell on which side of a loss it was made. It
        // takes it for the later, which may end the sessions that followed it. It may have missed a
        // new one, and a backup may bring back one that was lost or replaced by a later one.
        for session in self.sessions.iter_mut().filter(|_| has_forked) {
            let earlier = self.sweeps[..session.sweeps].iter().enumerate();
            let recent: Vec<_> =
                earlier.filter(|(_, sweep)| !sweep.is_old && sweep.covers(session.user)).collect();
            session.is_exposed |= recent.len() > 1
                || recent.iter().any(|(at, sweep)| *at >= first || !sweep.custody.holds());
        }
    }

    /// A sweep that must have ended the session.
    pub fn ender(&self, number: usize) -> Option<&Sweep> {
        let session = &self.sessions[number];
        let hides = |&at: &usize| at < session.sweeps && self.sweeps[at].covers(session.user);
        self.sweeps.iter().find(|sweep| {
            sweep.covers(session.user)
                && number < sweep.sessions
                && sweep.custody.holds()
                && self.is_stamp_known(number)
                && !sweep.unaware_of.iter().any(hides)
        })
    }

    pub fn is_stamp_known(&self, number: usize) -> bool {
        self.sessions[number].far_stamp.as_ref().is_none_or(Custody::holds)
    }

    pub fn must_last(&self, number: usize) -> bool {
        let Session { user, sweeps, is_exposed, .. } = self.sessions[number];
        !is_exposed
            && self.is_stamp_known(number)
            && !self.sweeps[sweeps..].iter().any(|sweep| sweep.covers(user))
    }
}
