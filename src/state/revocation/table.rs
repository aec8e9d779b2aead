//! The entries that a node knows, in 32 bytes each.

use hashbrown::HashMap;

use super::entry::{Entry, Target};
use crate::Timestamp;

/// Growing or sweeping one part takes little memory, and holds up checks only briefly.
pub(super) const PARTS: usize = 64;

/// Where an entry was last seen: the number of a page, or the number that the head will get.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Position(u32);

impl Position {
    /// Nowhere in the log. It sorts before every page.
    pub(super) const MISSING: Self = Self(0);
    /// This node has written it, and has yet to read it back.
    pub(super) const WRITTEN: Self = Self(u32::MAX);

    /// A head whose numbers would not fit is refused when it is read.
    pub(super) fn page(number: u64) -> Self {
        Self(number as u32 + 1)
    }
}

/// A stamp and an expiry of 48 bits each, and a position.
#[derive(Clone, Copy)]
struct Slot([u8; 6], [u8; 6], Position);

pub(super) struct Table(Box<[HashMap<Target, Slot>; PARTS]>);

fn pack(number: u64) -> [u8; 6] {
    let bytes = number.to_le_bytes();
    std::array::from_fn(|at| bytes[at])
}

fn unpack([a, b, c, d, e, f]: [u8; 6]) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

impl Slot {
    fn entry(self, target: Target) -> Entry {
        Entry { target, stamp: unpack(self.0), until: Timestamp::from_millis(unpack(self.1)) }
    }
}

impl Table {
    pub(super) fn new() -> Self {
        Self(Box::new(std::array::from_fn(|_| HashMap::new())))
    }

    pub(super) fn get(&self, target: Target) -> Option<(Entry, Position)> {
        let slot = self.0[part_of(target)].get(&target)?;
        Some((slot.entry(target), slot.2))
    }

    pub(super) fn len(&self) -> usize {
        self.0.iter().map(HashMap::len).sum()
    }

    pub(super) fn stamp(&self, target: Target) -> u64 {
        self.get(target).map_or(0, |(entry, _)| entry.stamp)
    }

    pub(super) fn set(&mut self, entry: Entry, position: Position) {
        let slot = Slot(pack(entry.stamp), pack(entry.until.as_millis()), position);
        self.0[part_of(entry.target)].insert(entry.target, slot);
    }

    /// Shows `visit` each entry of one part, and drops those for which it returns `false`.
    pub(super) fn sweep(
        &mut self,
        part: usize,
        mut visit: impl FnMut(Entry, &mut Position) -> bool,
    ) {
        let part = &mut self.0[part];
        part.retain(|target, slot| visit(slot.entry(*target), &mut slot.2));
        if part.len() < part.capacity() / 3 {
            part.shrink_to_fit();
        }
    }
}

fn part_of(target: Target) -> usize {
    usize::from(target.0[0]) % PARTS
}
