//! Text to a sealed cookie value, and back.

use std::hint::black_box;
use std::time::Duration;

use biscotti::config::{CryptoAlgorithm, CryptoRule};
use biscotti::{Processor, ProcessorConfig, ResponseCookie};
use cookie::{Cookie, CookieJar};
use rand::Rng;
use rand::rand_core::UnwrapErr;
use rand::rngs::SysRng;
use sealstore::seal::Purpose;
use sealstore::{Sealer, keyring::KeyRing};

use crate::harness::{SHORT, measure, report, sealer};

const DAY: Duration = Duration::from_secs(86_400);

pub fn seal_and_open() {
    let (sealer, purpose, key) =
        (sealer(), Purpose::new("s", DAY).unwrap(), cookie::Key::generate());
    let mut config = ProcessorConfig::default();
    config.percent_encode = false;
    config.crypto_rules.push(CryptoRule {
        cookie_names: vec!["s".into()],
        algorithm: CryptoAlgorithm::Encryption,
        key: biscotti::Key::generate(),
        fallbacks: Vec::new(),
    });
    let (processor, mut jar, expires) =
        (Processor::from(config), CookieJar::new(), sealer.now() + DAY);
    let aws = cfg!(feature = "aws-lc-rs");

    for size in [128, 1024, 3000, 65_536] {
        let text: &'static str = "x".repeat(size).leak();
        let [ours, private_jar, biscotti] = measure(
            SHORT,
            [
                &mut |count| {
                    for _ in 0..count {
                        let blob = sealer
                            .seal(&purpose, black_box(text).as_bytes(), b"", expires)
                            .unwrap();
                        assert_eq!(sealer.open(&purpose, blob, b"").unwrap().plaintext.len(), size);
                    }
                },
                &mut |count| {
                    for _ in 0..count {
                        jar.private_mut(&key).add(Cookie::new("s", black_box(text)));
                        assert_eq!(jar.private(&key).get("s").unwrap().value().len(), size);
                    }
                },
                &mut |count| {
                    for _ in 0..count {
                        let sealed =
                            processor.process_outgoing(ResponseCookie::new("s", black_box(text)));
                        assert_eq!(
                            processor.process_incoming("s", sealed.value()).unwrap().value().len(),
                            size
                        );
                    }
                },
            ],
        );
        let (peer, theirs) =
            if private_jar < biscotti { ("cookie", private_jar) } else { ("biscotti", biscotti) };
        let target =
            if aws { (size == 1024).then_some(3.5) } else { (size <= 1024).then_some(1.7) };
        report(
            &format!("seal and open {size} B{}", if aws { ", aws-lc-rs" } else { "" }),
            ours,
            peer,
            theirs,
            target,
        );
    }
}

/// Opens blobs of every key in turn, beside as many blobs of one key.
pub fn large_ring() {
    let (one, purpose) = (sealer(), Purpose::new("s", DAY).unwrap());
    let seal =
        |sealer: &Sealer| sealer.seal(&purpose, &[0; 1024], b"", sealer.now() + DAY).unwrap();
    let (mut ring, mut of_each_key) = (KeyRing::generate(one.now()).unwrap(), Vec::new());
    for keys in 1..=400 {
        of_each_key.push(seal(&Sealer::new(ring.clone())));
        if keys < 400 {
            ring.rotate(one.now(), Duration::ZERO).unwrap();
        }
    }
    let (many, of_one_key) = (Sealer::new(ring), Vec::from_iter((0..400).map(|_| seal(&one))));
    let of_active_key = Vec::from_iter((0..400).map(|_| seal(&many)));
    let open = |sealer: &Sealer, blobs: &[String], count| {
        for blob in blobs.iter().cycle().take(count as usize) {
            black_box(sealer.open(&purpose, blob, b"").unwrap());
        }
    };
    let [active, each, single] = measure(
        SHORT,
        [
            &mut |count| open(&many, &of_active_key, count),
            &mut |count| open(&many, &of_each_key, count),
            &mut |count| open(&one, &of_one_key, count),
        ],
    );
    report("open 1 KiB, 400 keys: the active one", active, "a ring of one", single, Some(0.91));
    report("open 1 KiB, 400 keys: each in turn", each, "a ring of one", single, Some(0.91));
}

/// What it costs to take an id from the system, as the library does with each id and nonce.
pub fn randomness() {
    fn ids(mut rng: impl Rng, count: u32) {
        for _ in 0..count {
            rng.fill_bytes(black_box(&mut [0; 16]));
        }
    }
    let [system, own] = measure(
        SHORT,
        [&mut |count| ids(UnwrapErr(SysRng), count), &mut |count| ids(rand::rng(), count)],
    );
    report("16 random bytes from the system", system, "rand::rng", own, None);
}
