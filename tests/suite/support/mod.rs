pub mod chromium;
pub mod http;
pub mod jar;
pub mod logs;
pub mod nginx;
pub mod process;
pub mod wrap;

use std::time::{Duration, Instant};

use sealstore::backend::MemoryStore;
use sealstore::keyring::KeyRing;
use sealstore::{ManualClock, Sealer};

pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);

pub fn sealer(time: &ManualClock) -> Sealer {
    Sealer::builder().clock(time.clock()).ring(KeyRing::generate(time.now()).unwrap())
}

pub fn rotate(sealer: &Sealer) {
    let mut ring = (*sealer.ring()).clone();
    ring.rotate(sealer.now(), Duration::ZERO).unwrap();
    sealer.set_ring(ring);
}

pub fn memory(time: &ManualClock) -> MemoryStore {
    MemoryStore::builder().clock(time.clock()).build().unwrap()
}

/// A number from the environment.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// Letters and digits that do not compress much.
pub fn noise(len: usize) -> String {
    use rand::distr::{Alphanumeric, SampleString};
    Alphanumeric.sample_string(&mut rand::rng(), len)
}

/// Waits for something that happens in the background. The limit only stops a hang.
pub async fn eventually(what: &str, mut done: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + MINUTE;
    while !done().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

macro_rules! assert_err {
    ($outcome:expr, $pattern:pat $(if $guard:expr)?) => {
        match $outcome {
            Err($pattern) $(if $guard)? => {}
            Err(other) => panic!("expected {}, and got {other:?}", stringify!($pattern)),
            Ok(_) => panic!("expected {}, and got Ok", stringify!($pattern)),
        }
    };
}
pub(crate) use assert_err;
