//! The limits on cookies, and the arithmetic that says whether a change keeps within them.

use crate::{Error, Result};

const DEFAULT_RESPONSE: usize = 3_500;
const DEFAULT_BROWSER: usize = 7_000;
const MIN: usize = 512;
/// What the most chunks of one blob can carry, rounded down.
const MAX: usize = 200_000;
/// What a response that signs in or out may add, for the identity and for removing cookies.
pub(super) const SIGNING_ALLOWANCE: usize = 300;
/// The most that a store's records may take before compression.
pub(super) const MAX_PAYLOAD: usize = 1 << 20;

/// What a size error says was measured.
pub(super) const RESPONSE: &str = "the cookies of this response";
pub(super) const BROWSER: &str = "the cookies in this browser";

#[derive(Clone, Copy, Debug)]
pub(super) struct Budget {
    /// Bytes of `Set-Cookie` in one response.
    pub(super) response: usize,
    /// Bytes of the `Cookie` header.
    pub(super) browser: usize,
    /// What a session's settings have taken off both, which a nested layer must not give back.
    reserved: usize,
}

/// What one change takes.
#[derive(Clone, Copy, Default)]
pub(super) struct Cost {
    pub(super) response: usize,
    /// Of the `Cookie` header, as it arrived and as it will be.
    pub(super) before: usize,
    pub(super) after: usize,
}

/// Why cookies are changed, which decides the limits that hold.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reason {
    Write,
    /// A session in the earlier format becomes several cookies.
    Conversion,
    SignIn,
    /// These two always fit, since every write leaves room for them.
    SignOut,
    Removal,
    /// Something that can wait for another request, and so gets only the room that is left.
    Upkeep,
}

impl Reason {
    pub(super) fn signs(self) -> bool {
        matches!(self, Self::Conversion | Self::SignIn | Self::SignOut)
    }
}

/// Where a response would stand after a change.
pub(super) struct Tally {
    pub(super) response: usize,
    /// What it would take to remove the stores that it has not touched.
    pub(super) removals: usize,
    /// The `Cookie` header without the change, and with it.
    pub(super) browser_before: usize,
    pub(super) browser_after: usize,
    /// Whether the response has signed in or out already.
    pub(super) signs: bool,
}

impl Default for Budget {
    fn default() -> Self {
        Self { response: DEFAULT_RESPONSE, browser: DEFAULT_BROWSER, reserved: 0 }
    }
}

impl Budget {
    /// Checks the settings, and sets aside what the cookies that are not counted may take.
    pub(super) fn less_ties(self, ties: usize, reserved: usize) -> Result<Self> {
        let ties = ties + reserved;
        let left = |budget: usize| {
            if !(MIN..=MAX).contains(&budget) {
                return Err(Error::Config(format!("a budget is {MIN} to {MAX} bytes")));
            }
            let short = || Error::Config(format!("these settings need budgets of {ties} bytes"));
            budget.checked_sub(ties).ok_or_else(short)
        };
        Ok(Self { response: left(self.response)?, browser: left(self.browser)?, reserved })
    }

    /// Nested layers answer through the same proxies, so the larger of their budgets holds.
    pub(super) fn max(self, other: Self) -> Self {
        let reserved = self.reserved.max(other.reserved);
        let larger =
            |own: usize, its: usize| (own + self.reserved).max(its + other.reserved) - reserved;
        Self {
            response: larger(self.response, other.response),
            browser: larger(self.browser, other.browser),
            reserved,
        }
    }

    /// The most that one blob's cookies can take.
    pub(super) fn room(self) -> usize {
        self.response.min(self.browser)
    }

    /// Checks what one blob would take of a response that carried nothing else.
    pub(super) fn check_alone(self, response: usize) -> Result<()> {
        Error::check_size(RESPONSE, response, self.response)
    }

    pub(super) fn check(self, tally: &Tally, reason: Reason) -> Result<()> {
        let limit =
            self.response + if tally.signs || reason.signs() { SIGNING_ALLOWANCE } else { 0 };
        match reason {
            Reason::SignOut | Reason::Removal => return Ok(()),
            Reason::SignIn | Reason::Upkeep => {
                return Error::check_size(RESPONSE, tally.response, limit);
            }
            Reason::Conversion => Error::check_size(RESPONSE, tally.response, limit)?,
            Reason::Write => Error::check_size(RESPONSE, tally.response + tally.removals, limit)?,
        }
        // A browser that is over the budget already must be able to shrink.
        if tally.browser_after <= tally.browser_before {
            return Ok(());
        }
        Error::check_size(BROWSER, tally.browser_after, self.browser)
    }
}
