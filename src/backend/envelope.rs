//! A record as one cache value: a format number, some more numbers, and the text.
//!
//! The exact expiry is among the numbers. The server's own expiry only frees the space.

use std::time::Duration;

use crate::{Error, Result, Timestamp};

const NEVER: u64 = 999_999_999_999_999;

/// How long a server keeps an expired record, so that it is still there for a slower clock.
const GRACE: Duration = Duration::from_secs(60);

pub(super) fn encode(numbers: &[u64], value: &str) -> String {
    let mut text = String::with_capacity(2 + 21 * numbers.len() + value.len());
    text.push_str("1 ");
    for &number in numbers {
        text.extend([itoa::Buffer::new().format(number), " "]);
    }
    text + value
}

pub(super) fn decode<const N: usize>(bytes: Vec<u8>) -> Result<([u64; N], String)> {
    let split = |mut text: String| {
        let (mut rest, mut numbers) = (text.strip_prefix("1 ")?, [0; N]);
        for number in &mut numbers {
            let digits;
            (digits, rest) = rest.split_once(' ')?;
            *number = digits.parse().ok()?;
        }
        text.drain(..text.len() - rest.len());
        Some((numbers, text))
    };
    let record = String::from_utf8(bytes).ok().and_then(split);
    record.ok_or_else(|| Error::Corrupt("the cache entry is not a sealstore record".into()))
}

pub(super) fn expiry_to_number(expires: Option<Timestamp>) -> u64 {
    expires.map_or(NEVER, Timestamp::as_millis)
}

pub(super) fn expiry_from_number(number: u64) -> Option<Timestamp> {
    (number != NEVER).then(|| Timestamp::from_millis(number))
}

/// How long the server must keep a record. It is relative, so the server's clock has no say.
pub(super) fn retention(expires: Option<Timestamp>, now: Timestamp) -> Option<Duration> {
    expires.map(|expires| expires.since(now) + GRACE)
}
