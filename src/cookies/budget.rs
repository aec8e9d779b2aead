//! The limits on cookies, and the arithmetic that says whether a change keeps within them.

use crate::{Error, Result};

const DEFAULT_RESPONSE: usize = 3_500;
const DEFAULT_BROWSER: usize = 7_000;
/// What stock nginx takes of a response's headers.
const STOCK_HEADERS: usize = 4_096;
/// Chromium keeps 10,240 bytes for each partition. The rest is for cookies that are not counted.
const IN_PARTITION: usize = 9_600;
const MIN: usize = 512;
/// What the most chunks of one blob can carry, rounded down.
const MAX: usize = 200_000;
/// What a response that signs in or out may add, for the identity and for removing cookies.
pub(crate) const SIGNING_ALLOWANCE: usize = 300;
/// The most that a store's records may take before compression.
pub(crate) const MAX_PAYLOAD: usize = 1 << 20;

/// What a size error says was measured.
pub(crate) const RESPONSE: &str = "the cookies of this response";
pub(crate) const BROWSER: &str = "the cookies in this browser";

#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    /// Bytes of `Set-Cookie` in one response.
    pub(crate) response: usize,
    /// Bytes of the `Cookie` header.
    pub(crate) browser: usize,
    /// What a session's settings have taken off both, which a nested layer must not give back.
    reserved: usize,
    /// Bytes of all headers that the proxy is taken to pass on.
    pub(crate) headers: usize,
    /// The most that the browser keeps, which a nested layer cannot raise.
    ceiling: usize,
}

/// What one change takes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    pub(crate) response: usize,
    /// Of the `Cookie` header, as it arrived and as it will be.
    pub(crate) before: usize,
    pub(crate) after: usize,
}

/// Why cookies are changed, which decides the limits that hold.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reason {
    Write,
    /// A session in the earlier format becomes several cookies.
    Conversion,
    SignIn,
    /// It always fits, since every write leaves room for it.
    Removal,
    /// Something that can wait for another request, and so gets only the room that is left.
    Upkeep,
}

impl Reason {
    pub(crate) fn signs(self) -> bool {
        matches!(self, Self::Conversion | Self::SignIn)
    }
}

/// Where a response would stand after a change.
pub(crate) struct Tally {
    pub(crate) response: usize,
    /// What it would take to remove the stores that it has not touched.
    pub(crate) removals: usize,
    /// The `Cookie` header of later requests.
    pub(crate) browser: usize,
    /// Whether the response has signed in or out already.
    pub(crate) signs: bool,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            response: DEFAULT_RESPONSE,
            browser: DEFAULT_BROWSER,
            reserved: 0,
            headers: STOCK_HEADERS,
            ceiling: MAX,
        }
    }
}

impl Budget {
    /// Checks the settings, and sets aside what the cookies that are not counted may take.
    pub(crate) fn less_ties(self, ties: usize, reserved: usize) -> Result<Self> {
        let ties = ties + reserved;
        let left = |budget: usize| {
            if !(MIN..=MAX).contains(&budget) {
                return Err(Error::Config(format!("a budget is {MIN} to {MAX} bytes")));
            }
            let short = || Error::Config(format!("these settings need budgets of {ties} bytes"));
            budget.checked_sub(ties).ok_or_else(short)
        };
        let response = left(self.response)?;
        let ceiling = left(self.ceiling)?;
        let browser = left(self.browser)?.min(ceiling);
        let headers = STOCK_HEADERS + self.response.saturating_sub(DEFAULT_RESPONSE);
        Ok(Self { response, browser, reserved, headers, ceiling })
    }

    /// The same for cookies that are `Partitioned`.
    pub(crate) fn partitioned(self) -> Self {
        Self { ceiling: IN_PARTITION, ..self }
    }

    /// Nested layers answer through the same proxies, so the larger of their budgets holds.
    pub(crate) fn max(self, other: Self) -> Self {
        let reserved = self.reserved.max(other.reserved);
        let larger =
            |own: usize, its: usize| (own + self.reserved).max(its + other.reserved) - reserved;
        let ceiling = self.ceiling.min(other.ceiling);
        Self {
            response: larger(self.response, other.response),
            browser: larger(self.browser, other.browser).min(ceiling),
            reserved,
            headers: self.headers.max(other.headers),
            ceiling,
        }
    }

    /// The most that one blob's cookies can take.
    pub(crate) fn room(self) -> usize {
        self.response.min(self.browser)
    }

    /// Checks what one blob would take of a response that carried nothing else.
    pub(crate) fn check_alone(self, response: usize) -> Result<()> {
        Error::check_size(RESPONSE, response, self.response)
    }

    /// `browser_before` is what the `Cookie` header would have taken without the change.
    pub(crate) fn check(self, tally: &Tally, browser_before: usize, reason: Reason) -> Result<()> {
        let limit =
            self.response + if tally.signs || reason.signs() { SIGNING_ALLOWANCE } else { 0 };
        match reason {
            Reason::Removal => return Ok(()),
            Reason::SignIn | Reason::Upkeep => {
                return Error::check_size(RESPONSE, tally.response, limit);
            }
            Reason::Conversion => Error::check_size(RESPONSE, tally.response, limit)?,
            Reason::Write => Error::check_size(RESPONSE, tally.response + tally.removals, limit)?,
        }
        // A browser that is over the budget already must be able to shrink.
        if tally.browser <= browser_before {
            return Ok(());
        }
        Error::check_size(BROWSER, tally.browser, self.browser)
    }
}
