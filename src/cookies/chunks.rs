//! A blob as one or more cookies, and back. `docs/format.md` specifies the chunks.

use std::borrow::Cow;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::budget::Cost;
use super::request::Incoming;
use super::spec::{Address, CookieSpec, Name};
use crate::encoding::base64_len;

/// The longest `Set-Cookie` value that every browser accepts.
const MAX_COOKIE: usize = 4096;
const MAX_CHUNKS: usize = 64;
/// Each attempt costs a decryption, and the sender chooses how many duplicates there are.
const MAX_ATTEMPTS: usize = 8;
/// Every chunk of a real blob is longer than this, except the last.
pub(super) const FULL_CHUNK: usize = MAX_COOKIE / 2;
pub(crate) const RESPONSE_FRAMING: usize = "set-cookie: \r\n".len();
pub(super) const REQUEST_FRAMING: usize = "=; ".len();

/// The cookies of one blob that a request carries.
#[derive(Clone, Copy, Default)]
pub(super) struct Footprint {
    /// Bit `n` stands for chunk `n`.
    chunks: u64,
    /// The same for those that are long enough to be followed by another.
    full: u64,
    bytes: usize,
}

impl Footprint {
    pub(super) fn is_empty(self) -> bool {
        self.chunks == 0
    }

    /// Adds the first chunk, which a browser may hold without having sent it.
    pub(super) fn or_withheld(self) -> Self {
        Self { chunks: self.chunks | 1, ..self }
    }

    pub(super) fn after_first(self) -> Self {
        Self { chunks: self.chunks & !1, ..self }
    }

    /// The chunks from `first` on that may be part of a blob. A request has room for few of them.
    fn from(self, first: usize) -> impl Iterator<Item = usize> {
        indexes(self.chunks & self.plausible(), first)
    }

    /// The others, of which a request may bring more than one response can remove.
    fn strays_from(self, first: usize) -> impl Iterator<Item = usize> {
        indexes(self.chunks & !self.plausible(), first)
    }

    fn plausible(self) -> u64 {
        1 | self.full | self.full << 1
    }
}

fn indexes(bits: u64, first: usize) -> impl Iterator<Item = usize> {
    let end = (u64::BITS - bits.leading_zeros()) as usize;
    (first..end).filter(move |index| bits >> index & 1 == 1)
}

impl CookieSpec {
    /// The tag and the chunk's number, if `name` is that of one of these cookies.
    pub(crate) fn locate(&self, name: &[u8]) -> Option<(Option<u8>, usize)> {
        match self.split(name)? {
            (tag, []) => Some((tag, 0)),
            (tag, [b'.', digits @ ..]) => {
                Some((tag, small_number(digits).filter(|&n| n < MAX_CHUNKS)?))
            }
            _ => None,
        }
    }
}

/// Reading.
impl Name<'_> {
    pub(super) fn footprint(self, request: &Incoming) -> Footprint {
        self.scan(request, |_| {})
    }

    /// Whether it came twice, as it does from two domains.
    pub(crate) fn is_doubled(self, request: &Incoming) -> bool {
        self.chunks(request).filter(|(index, _)| *index == 0).count() > 1
    }

    /// What the request holds. `first` is shown each copy of the first chunk.
    fn scan<'r>(self, request: &'r Incoming, mut first: impl FnMut(&'r [u8])) -> Footprint {
        let mut held = Footprint::default();
        for (index, value) in self.chunks(request) {
            held.chunks |= 1 << index;
            held.full |= u64::from(value.len() > FULL_CHUNK) << index;
            held.bytes += self.len() + suffix_len(index) + value.len() + REQUEST_FRAMING;
            if index == 0 {
                first(value);
            }
        }
        held
    }

    /// Shows `visit` each way to put a blob together from the request's cookies.
    pub(super) fn blobs(self, request: &Incoming, mut visit: impl FnMut(&[u8])) -> Footprint {
        let mut firsts = ArrayVec::<_, MAX_ATTEMPTS>::new();
        let held = self.scan(request, |first| _ = firsts.try_push(first));
        if let (&[only], true) = (&firsts[..], held.after_first().is_empty()) {
            self.join(request, only, |_| 0).inspect(|blob| visit(blob));
            return held;
        }
        // Each domain's cookies come in the same order, so those in like positions belong together.
        let has_chunks = firsts.len() > 1 && !held.after_first().is_empty();
        let in_step = firsts.iter().enumerate().rev().filter(|_| has_chunks);
        let in_step = in_step
            .filter_map(|(at, first)| self.join(request, first, |copies| at.min(copies - 1)));
        let in_any_order = firsts.iter().flat_map(|first| {
            (0..).map_while(|mut choice: usize| {
                let pick = |copies: usize| {
                    let digit = choice % copies;
                    choice /= copies;
                    digit
                };
                self.join(request, first, pick).filter(|_| choice == 0)
            })
        });
        in_step.chain(in_any_order).take(MAX_ATTEMPTS).for_each(|blob| visit(&blob));
        held
    }

    /// Completes `first`. `pick` is told how many copies of a chunk there are, and chooses one.
    fn join<'r>(
        self,
        request: &'r Incoming,
        first: &'r [u8],
        mut pick: impl FnMut(usize) -> usize,
    ) -> Option<Cow<'r, [u8]>> {
        join_chunks(first, |wanted| {
            let copies = || self.chunks(request).filter(move |(index, _)| *index == wanted);
            let count = Some(copies().count()).filter(|&count| count > 0)?;
            copies().nth(pick(count)).map(|(_, value)| value)
        })
    }

    fn chunks(self, request: &Incoming) -> impl Iterator<Item = (usize, &[u8])> {
        request.cookies().filter_map(move |(name, value)| {
            let (tag, index) = self.spec.locate(name)?;
            (tag == self.tag).then_some((index, value))
        })
    }
}

/// The blob that begins in the cookie value `first`. `chunk` gives each further one by its number.
pub(crate) fn join_chunks<'r>(
    first: &'r [u8],
    mut chunk: impl FnMut(usize) -> Option<&'r [u8]>,
) -> Option<Cow<'r, [u8]>> {
    let Some(dot) = first.iter().take(3).position(|&byte| byte == b'.') else {
        return Some(first.into());
    };
    let count = small_number(&first[..dot]).filter(|count| (2..=MAX_CHUNKS).contains(count))?;
    let mut blob = first[dot + 1..].to_vec();
    for index in 1..count {
        blob.extend_from_slice(chunk(index)?);
    }
    Some(blob.into())
}

/// The name of one chunk of the blob that begins in the cookie `name`.
pub(crate) fn chunk_name(name: &str, index: usize) -> String {
    [name, &suffix(index)].concat()
}

/// Writing. [`cost`](Self::cost) and [`write`](Self::write) must agree.
impl Address {
    /// What a blob of `sealed` bytes before base64 takes of the response, and of later requests.
    /// No bytes stand for a removal.
    pub(super) fn cost(&self, sealed: usize, max_age: Option<u64>, held: Footprint) -> Cost {
        let (count, value) = (self.chunk_count(sealed), base64_len(sealed));
        let lead = if count > 1 { suffix_len(count) } else { 0 };
        let pairs =
            (0..count).map(|index| self.chunk_name_len(index)).sum::<usize>() + lead + value;
        let lines = count * ("=".len() + self.attributes_len(max_age) + RESPONSE_FRAMING);
        let removals: usize = held.from(count).map(|index| self.removal_len(index)).sum();
        let after = pairs + count * REQUEST_FRAMING;
        Cost { response: pairs + lines + removals, before: held.bytes, after }
    }

    /// What such a blob takes of a response, without the removal of earlier chunks.
    pub(crate) fn own_bytes(&self, sealed: usize, lifetime: Duration) -> usize {
        self.cost(sealed, self.spec.max_age(lifetime), Footprint::default()).response
    }

    /// Stores a blob, given before base64, and removes the chunks left over.
    pub(super) fn write(
        &self,
        sealed: &[u8],
        max_age: Option<u64>,
        held: Footprint,
        lines: &mut Vec<Vec<u8>>,
    ) {
        let count = self.chunk_count(sealed.len());
        for (index, part) in sealed.chunks(self.chunk_capacity()).enumerate() {
            let lead = if index == 0 && count > 1 { format!("{count}.") } else { String::new() };
            lines.push(self.line(&suffix(index), &lead, part, max_age));
        }
        lines.extend(held.from(count).map(|index| self.line(&suffix(index), "", &[], Some(0))));
    }

    /// Removes as many of the stray chunks beside a blob of `sealed` bytes as `room` allows.
    pub(super) fn remove_strays(
        &self,
        sealed: usize,
        held: Footprint,
        room: &mut usize,
        lines: &mut Vec<Vec<u8>>,
    ) {
        for index in held.strays_from(self.chunk_count(sealed)) {
            let Some(left) = room.checked_sub(self.removal_len(index)) else { return };
            *room = left;
            lines.push(self.line(&suffix(index), "", &[], Some(0)));
        }
    }

    pub(crate) fn chunk_count(&self, sealed: usize) -> usize {
        sealed.div_ceil(self.chunk_capacity())
    }

    /// What it takes of a response to remove one chunk.
    pub(crate) fn removal_len(&self, index: usize) -> usize {
        self.chunk_name_len(index) + "=".len() + self.attributes_len(Some(0)) + RESPONSE_FRAMING
    }

    /// The longest blob that fits `budget`.
    pub(crate) fn room(&self, budget: usize) -> usize {
        let cookies = budget.div_ceil(MAX_COOKIE + RESPONSE_FRAMING);
        budget.saturating_sub(cookies * (self.line_overhead() + RESPONSE_FRAMING))
    }

    /// The most that a line takes besides its part of the blob. It is rounded up so that each
    /// chunk holds whole groups of base64.
    pub(crate) fn line_overhead(&self) -> usize {
        let fixed = ".63=".len() + "; Max-Age=34560000".len();
        (self.name_len() + self.attributes_len(None) + fixed).next_multiple_of(4)
    }

    fn chunk_capacity(&self) -> usize {
        (MAX_COOKIE - self.line_overhead()) / 4 * 3
    }

    fn chunk_name_len(&self, index: usize) -> usize {
        self.name_len() + suffix_len(index)
    }
}

fn suffix(index: usize) -> String {
    if index == 0 { String::new() } else { format!(".{index}") }
}

/// The length of a number and a dot, or of nothing for 0.
fn suffix_len(number: usize) -> usize {
    number.checked_ilog10().map_or(0, |log| log as usize + 2)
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
