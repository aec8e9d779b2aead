//! What the targets share.

use sealstore::{Clock, ManualClock, Sealer, Timestamp};

/// The time of the test vectors.
pub const NOW: Timestamp = Timestamp::from_millis(1_760_000_000_000);

/// A sealer on the ring and the time of the test vectors, which seed the corpus.
pub fn sealer() -> Sealer {
    sealer_on(ManualClock::at(NOW).clock())
}

/// A sealer on the ring of the test vectors.
pub fn sealer_on(clock: Clock) -> Sealer {
    let ring = include_str!("../../tests/fixtures/ring.json").parse().unwrap();
    Sealer::builder().clock(clock).ring(ring)
}
