//! The last character in the names of a session's data and activity, and how each sign-in picks it.

/// Sign-ins take the tags below this in turn.
const IN_TURN: u8 = 8;
/// The other two are *blind*: for a sign-in that the browser's cookies were withheld from.
const COUNT: u8 = 10;
/// How many of the coming tags a sign-in may take before a removal of them has landed.
const UPCOMING: usize = 3;
/// A leftover of up to this many bytes can stay.
pub(super) const SMALL: usize = 512;
/// That of an anonymous session's activity.
pub(super) const ANONYMOUS_TAG: u8 = b'a';

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(super) struct Tag(u8);

/// How many bytes a request brought in each of the session's cookies.
#[derive(Default)]
pub(super) struct Sizes {
    /// Data and activity together, counted as far as matters.
    tagged: [u16; COUNT as usize],
    pub(super) main: usize,
    pub(super) anonymous: usize,
    pub(super) records: usize,
    /// The last blind tag, from the one cookie that a browser never withholds.
    pub(super) hint: Option<u8>,
}

impl Tag {
    pub(super) fn from_character(character: u8) -> Option<Self> {
        Some(Self(character.checked_sub(b'0')?)).filter(|tag| tag.is_valid())
    }

    pub(super) fn is_valid(self) -> bool {
        self.0 < COUNT
    }

    pub(super) fn character(self) -> u8 {
        b'0' + self.0
    }

    /// The blind tag that does not follow from `last`, of which only the lowest bit counts.
    pub(super) fn blind_after(last: u8) -> Self {
        Self(IN_TURN + (!last & 1))
    }

    /// If this is a blind tag, the other one.
    pub(super) fn other_blind(self) -> Option<Self> {
        (self.0 >= IN_TURN).then(|| Self::blind_after(self.0))
    }

    /// The tags that come after this one. After a blind one they start far from the first tag,
    /// which is the likeliest to have been in use.
    fn followers(self) -> impl Iterator<Item = Self> {
        let first = if self.0 < IN_TURN { self.0 + 1 } else { IN_TURN / 2 };
        (first..first + IN_TURN - 1).map(|tag| Self(tag % IN_TURN))
    }
}

impl Sizes {
    pub(super) fn add_tagged(&mut self, character: u8, bytes: usize) {
        if let Some(Tag(number)) = Tag::from_character(character) {
            let sum = &mut self.tagged[usize::from(number)];
            *sum = sum.saturating_add(bytes.try_into().unwrap_or(u16::MAX));
        }
    }

    fn of(&self, tag: Tag) -> usize {
        self.tagged[usize::from(tag.0)].into()
    }

    /// Those for which the request has cookies.
    pub(super) fn tags(&self) -> impl Iterator<Item = Tag> {
        (0..).zip(self.tagged).filter(|(_, bytes)| *bytes > 0).map(|(number, _)| Tag(number))
    }

    /// Whether the request has cookies under any tag but `own`.
    pub(super) fn has_other_than(&self, own: Tag) -> bool {
        let all: usize = self.tagged.iter().copied().map(usize::from).sum();
        all > self.of(own)
    }

    /// The tag for a sign-in. It passes over those whose sessions still have responses landing.
    pub(super) fn next_tag(&self, last: Option<Tag>) -> Tag {
        let Some(last) = last else { return Tag::default() };
        let free = last.followers().find(|&tag| self.of(tag) == 0);
        free.or_else(|| last.followers().next()).unwrap_or_default()
    }

    /// A free tag that lies `steps` after `next`, going round those that no removal is aimed at.
    pub(super) fn tag_beyond(&self, next: Tag, steps: usize) -> Tag {
        let free = next.followers().take(UPCOMING - 1).filter(|&tag| self.of(tag) == 0);
        let choices: Vec<_> = [next].into_iter().chain(free).collect();
        if next.0 < IN_TURN { choices[steps % choices.len()] } else { next }
    }

    /// Whether a leftover under `tag` is safe to remove, or too large to keep.
    ///
    /// A removal can land late too. It must not hit a session that has taken the tag meanwhile.
    pub(super) fn is_worth_removing(&self, tag: Tag, last: Tag) -> bool {
        let is_upcoming =
            tag.0 >= IN_TURN || last.followers().take(UPCOMING).any(|next| next == tag);
        self.of(tag) > SMALL || !is_upcoming
    }
}
