//! The first byte of each plaintext in a session's cookies.

pub(super) const IDENTITY: u8 = 4;
pub(super) const SIGNED_OUT: u8 = 5;
pub(super) const ANONYMOUS: u8 = 6;
pub(super) const DATA: u8 = 7;
pub(super) const ACTIVITY: u8 = 8;
pub(super) const REMEMBERED: u8 = 9;

/// Whether it may open under a key that is too old for an ordinary session.
pub(super) fn may_outlast(plaintext: &[u8]) -> bool {
    matches!(plaintext, [REMEMBERED | SIGNED_OUT, ..])
}
