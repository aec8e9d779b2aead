//! The last character in the names of a session's data and activity, and how each sign-in picks it.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::specs::SessionSpecs;
use crate::web::request::Incoming;

/// Sign-ins take the tags below this in turn.
const IN_TURN: u8 = 8;
/// The other two are for a sign-in that the browser's cookies were withheld from.
const COUNT: u8 = 10;
/// How many of the coming tags a sign-in may take before a removal of them has landed.
const UPCOMING: u8 = 3;
/// A leftover of up to this many bytes can stay.
pub(super) const SMALL: usize = 512;
/// That of an anonymous session's activity.
pub(super) const ANONYMOUS: u8 = b'a';

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(super) struct Tag(u8);

impl Tag {
    pub(super) fn is_valid(self) -> bool {
        self.0 < COUNT
    }

    pub(super) fn character(self) -> u8 {
        b'0' + self.0
    }

    /// The tags that come after this one. After a blind one they start far from the first tag,
    /// which is the likeliest to have been in use.
    fn followers(self) -> impl Iterator<Item = Self> {
        let first = if self.0 < IN_TURN { self.0 + 1 } else { IN_TURN / 2 };
        (first..first + IN_TURN - 1).map(|tag| Self(tag % IN_TURN))
    }
}

/// How many bytes a request brought in each of the session's cookies.
#[derive(Default)]
pub(super) struct Holdings {
    /// Data and activity together.
    tagged: [usize; COUNT as usize],
    pub(super) identity: usize,
    pub(super) anonymous: usize,
    /// The last blind tag, from the one cookie that a browser never withholds.
    hint: Option<u8>,
}

impl Holdings {
    pub(super) fn of(request: &Incoming, specs: &SessionSpecs) -> Self {
        let mut held = Self::default();
        for (name, value) in request.cookies() {
            let bytes = name.len() + value.len();
            match specs.data.locate(name).or_else(|| specs.activity.locate(name)) {
                Some((Some(digit @ b'0'..=b'9'), _)) => {
                    held.tagged[usize::from(digit - b'0')] += bytes
                }
                Some((Some(ANONYMOUS), _)) => held.anonymous += bytes,
                _ if specs.identity.locate(name).is_some() => held.identity += bytes,
                _ if specs.anonymous.locate(name).is_some() => held.anonymous += bytes,
                _ if name == specs.hint.name.as_bytes() => held.hint = value.first().copied(),
                _ => {}
            }
        }
        held
    }

    pub(super) fn bytes(&self, tag: Tag) -> usize {
        self.tagged[usize::from(tag.0)]
    }

    pub(super) fn tags(&self) -> impl Iterator<Item = Tag> {
        (0..COUNT).map(Tag).filter(|&tag| self.bytes(tag) > 0)
    }

    /// The tag for a sign-in. It passes over those whose sessions still have responses landing.
    pub(super) fn next(&self, last: Option<Tag>) -> Tag {
        let Some(last) = last else { return Tag::default() };
        let free = last.followers().find(|&tag| self.bytes(tag) == 0);
        free.or_else(|| last.followers().next()).unwrap_or_default()
    }

    /// A tag for a sign-in that cannot see the one in use, and the other of the two.
    pub(super) fn blind(&self) -> (Tag, Tag) {
        // A browser may refuse the hint. Taking turns then gives it an even chance at least.
        static TURN: AtomicU8 = AtomicU8::new(0);
        let turn = self.hint.map_or_else(|| TURN.fetch_xor(1, Relaxed), |last| !last & 1);
        (Tag(IN_TURN + turn), Tag(IN_TURN + 1 - turn))
    }

    /// The tags of earlier sessions that are safe to remove, or too large to keep.
    ///
    /// A removal can land late too. It must not hit a session that has taken the tag meanwhile.
    pub(super) fn leftovers(&self, last: Tag) -> impl Iterator<Item = Tag> {
        let is_upcoming = move |tag: Tag| {
            tag.0 >= IN_TURN || last.followers().take(UPCOMING.into()).any(|next| next == tag)
        };
        self.tags().filter(move |&tag| self.bytes(tag) > SMALL || !is_upcoming(tag))
    }
}
