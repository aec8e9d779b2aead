//! A blob as one or more cookies, and back. `docs/format.md` specifies the chunks.

use std::borrow::Cow;
use std::fmt::Write;
use std::time::Duration;

use arrayvec::{ArrayString, ArrayVec};
use tower_cookies::cookie::{self, Cookie};

use super::SameSite;
use super::request::Incoming;
use crate::encoding::{append_base64, base64_len};
use crate::{Error, OpenError, Result};

/// The longest `Set-Cookie` value that every browser accepts.
const MAX_COOKIE: usize = 4096;
const MAX_CHUNKS: usize = 64;
/// What that many chunks can carry, rounded down.
pub(super) const MAX_BUDGET: usize = 200_000;
/// Each attempt costs a decryption, and the sender chooses how many duplicates there are.
const MAX_ATTEMPTS: usize = 8;
const RESPONSE_FRAMING: usize = "set-cookie: \r\n".len();
const REQUEST_FRAMING: usize = "=; ".len();

/// Which hosts and schemes get the cookies.
#[derive(Debug)]
pub(super) struct Scope {
    pub(super) secure: bool,
    pub(super) domain: Option<String>,
}

impl Scope {
    pub(super) fn check(&self) -> Result<()> {
        let Some(domain) = &self.domain else { return Ok(()) };
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
        };
        let name = domain.strip_prefix('.').unwrap_or(domain);
        let is_address = name.parse::<std::net::IpAddr>().is_ok();
        if name.len() <= 253 && name.contains('.') && name.split('.').all(is_label) && !is_address {
            return Ok(());
        }
        Err(Error::Config(format!(
            "browsers drop a cookie for the domain {domain:?}; \
             give a name such as `example.org`, with no scheme, port or path"
        )))
    }
}

/// How one store's cookies are named and written.
#[derive(Debug)]
pub(super) struct CookieSpec {
    pub(super) name: String,
    attributes: String,
    persistent: bool,
}

/// The cookies of one store that a request carries.
#[derive(Clone, Copy, Default)]
pub(super) struct Held {
    /// Bit `n` stands for chunk `n`.
    chunks: u64,
    pub(super) bytes: usize,
}

impl Held {
    /// Adds the first chunk, which a browser may hold without having sent it.
    pub(super) fn or_withheld(self) -> Self {
        Self { chunks: self.chunks | 1, ..self }
    }
}

/// What a response must say for the browser to hold a new state of one store.
#[derive(Default)]
pub(super) struct Update {
    pub(super) lines: Vec<Vec<u8>>,
    /// The store's share of the `Cookie` header afterwards.
    pub(super) browser_bytes: usize,
}

impl Update {
    pub(super) fn response_bytes(&self) -> usize {
        self.lines.iter().map(|line| line.len() + RESPONSE_FRAMING).sum()
    }
}

impl CookieSpec {
    pub(super) fn new(name: &str, scope: &Scope, same_site: SameSite, persistent: bool) -> Self {
        let prefix = match (scope.secure, &scope.domain) {
            (true, None) => "__Host-",
            (true, Some(_)) => "__Secure-",
            (false, _) => "",
        };
        let same_site = match same_site {
            SameSite::Strict => cookie::SameSite::Strict,
            SameSite::Lax => cookie::SameSite::Lax,
            SameSite::None => cookie::SameSite::None,
        };
        let mut blank = Cookie::build(("", "")).http_only(true).secure(scope.secure).path("/");
        if let Some(domain) = &scope.domain {
            blank = blank.domain(domain.as_str());
        }
        let attributes = blank.same_site(same_site).to_string().split_off("=".len());
        Self { name: format!("{prefix}{name}"), attributes, persistent }
    }

    pub(super) fn held(&self, request: &Incoming) -> Held {
        self.scan(request).0
    }

    /// What the request holds, and the first chunks that are worth an attempt.
    fn scan<'r>(&self, request: &'r Incoming) -> (Held, ArrayVec<&'r [u8], MAX_ATTEMPTS>) {
        let (mut held, mut firsts) = (Held::default(), ArrayVec::new());
        self.chunks(request).for_each(|(index, value)| {
            held.chunks |= 1 << index;
            held.bytes += self.name_len(index) + value.len() + REQUEST_FRAMING;
            if index == 0 {
                _ = firsts.try_push(value);
            }
        });
        (held, firsts)
    }

    /// The first blob in the request that `open` accepts. `None` if the request has no cookie.
    pub(super) fn read<T>(
        &self,
        request: &Incoming,
        mut open: impl FnMut(&[u8]) -> Result<T, OpenError>,
    ) -> (Held, Option<Result<T, OpenError>>) {
        let ((held, firsts), mut failure) = (self.scan(request), None);
        let blobs =
            firsts.iter().flat_map(|first| (0..).map_while(|n| self.join(request, first, n)));
        for blob in blobs.take(MAX_ATTEMPTS) {
            match open(&blob) {
                Ok(opened) => return (held, Some(Ok(opened))),
                // Garbage beside a real blob should not hide why that one failed.
                Err(OpenError::Malformed) => {}
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        (held, (held.chunks != 0).then(|| Err(failure.unwrap_or(OpenError::Malformed))))
    }

    /// The `choice`th way to complete `first`, which has several if chunks come twice.
    fn join<'r>(
        &self,
        request: &'r Incoming,
        first: &'r [u8],
        mut choice: usize,
    ) -> Option<Cow<'r, [u8]>> {
        let Some(dot) = first.iter().take(3).position(|&byte| byte == b'.') else {
            return (choice == 0).then_some(first.into());
        };
        let count = small_number(&first[..dot]).filter(|count| (2..=MAX_CHUNKS).contains(count))?;
        let mut values = vec![Vec::new(); count];
        for (index, value) in self.chunks(request).filter(|(index, _)| *index < count) {
            values[index].push(value);
        }
        let mut blob = first[dot + 1..].to_vec();
        for values in &values[1..] {
            blob.extend_from_slice(values[choice.checked_rem(values.len())?]);
            choice /= values.len();
        }
        (choice == 0).then_some(blob.into())
    }

    fn chunks<'r>(&self, request: &'r Incoming) -> impl Iterator<Item = (usize, &'r [u8])> {
        request.cookies().filter_map(|(name, value)| {
            match name.strip_prefix(self.name.as_bytes())? {
                [] => Some((0, value)),
                [b'.', digits @ ..] => {
                    Some((small_number(digits).filter(|&n| n < MAX_CHUNKS)?, value))
                }
                _ => None,
            }
        })
    }

    /// Stores a blob, given before base64, for `lifetime`, and removes the chunks left over.
    pub(super) fn write(&self, sealed: &[u8], lifetime: Duration, held: Held) -> Update {
        let max_age = self.max_age(lifetime);
        let parts = sealed.chunks((MAX_COOKIE - self.line_overhead()) / 4 * 3);
        let (count, mut update) = (parts.len(), Update::default());
        for (index, part) in parts.enumerate() {
            let lead = if index == 0 && count > 1 { format!("{count}.") } else { String::new() };
            update.browser_bytes +=
                self.name_len(index) + lead.len() + base64_len(part.len()) + REQUEST_FRAMING;
            update.lines.push(self.line(&suffix(index), &lead, part, max_age));
        }
        self.add_removals(held, count, &mut update);
        update
    }

    pub(super) fn remove(&self, held: Held) -> Update {
        let mut update = Update::default();
        self.add_removals(held, 0, &mut update);
        update
    }

    fn add_removals(&self, held: Held, from: usize, update: &mut Update) {
        let end = (u64::BITS - held.chunks.leading_zeros()) as usize;
        for index in (from..end).filter(|index| held.chunks >> index & 1 == 1) {
            update.lines.push(self.line(&suffix(index), "", &[], Some(0)));
        }
    }

    /// The longest blob that fits `budget`.
    pub(super) fn room(&self, budget: usize) -> usize {
        let cookies = budget.div_ceil(MAX_COOKIE + RESPONSE_FRAMING);
        budget.saturating_sub(cookies * (self.line_overhead() + RESPONSE_FRAMING))
    }

    /// `Max-Age` and not `Expires`, so that the browser's clock does not matter.
    pub(super) fn max_age(&self, lifetime: Duration) -> Option<u64> {
        self.persistent.then(|| lifetime.as_secs() + u64::from(lifetime.subsec_nanos() > 0))
    }

    /// A `Set-Cookie` value. The cookie holds `text`, and then `bytes` in base64.
    pub(super) fn line(
        &self,
        suffix: &str,
        text: &str,
        bytes: &[u8],
        max_age: Option<u64>,
    ) -> Vec<u8> {
        let mut ending = ArrayString::<32>::new();
        if let Some(seconds) = max_age {
            _ = write!(ending, "; Max-Age={seconds}");
        }
        let (before, after) = ([&self.name, suffix, "=", text], [&self.attributes, &*ending]);
        // Exact, since a header value with room to spare takes another allocation.
        let fixed: usize = before.iter().chain(&after).map(|part| part.len()).sum();
        let mut line = Vec::with_capacity(fixed + base64_len(bytes.len()));
        before.iter().for_each(|part| line.extend_from_slice(part.as_bytes()));
        append_base64(bytes, &mut line);
        after.iter().for_each(|part| line.extend_from_slice(part.as_bytes()));
        line
    }

    /// The most that a line takes besides its part of the blob. It is rounded up so that each
    /// chunk holds whole groups of base64.
    pub(super) fn line_overhead(&self) -> usize {
        let fixed = ".63=".len() + "; Max-Age=34560000".len();
        (self.name.len() + self.attributes.len() + fixed).next_multiple_of(4)
    }

    fn name_len(&self, index: usize) -> usize {
        self.name.len() + index.checked_ilog10().map_or(0, |log| log as usize + 2)
    }
}

fn suffix(index: usize) -> String {
    if index == 0 { String::new() } else { format!(".{index}") }
}

/// 1 to 99, in its one spelling.
fn small_number(digits: &[u8]) -> Option<usize> {
    match *digits {
        [ones @ b'1'..=b'9'] => Some((ones - b'0').into()),
        [tens @ b'1'..=b'9', ones @ b'0'..=b'9'] => {
            Some(((tens - b'0') * 10 + (ones - b'0')).into())
        }
        _ => None,
    }
}
