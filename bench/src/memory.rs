//! The memory store: beside a peer, and at two sizes.

use std::hint::black_box;
use std::time::{Duration, Instant, SystemTime};

use sealstore::backend::MemoryStore;
use sealstore::state::ReplayCache;
use sealstore::{ManualClock, StorageExt, StorageService};
use tower_sessions::SessionStore;
use tower_sessions::session::{Id, Record};

use crate::harness::{Rounds, SHORT, measure, met, report, runtime};

const RECORDS: usize = 10_000;
const HOUR: Duration = Duration::from_secs(3600);

/// Shares `count` operations between two threads. Every tenth is a write.
fn on_two_threads(count: u32, operation: impl AsyncFn(usize, bool) + Sync) {
    std::thread::scope(|scope| {
        for thread in 0..2 {
            let operation = &operation;
            scope.spawn(move || {
                runtime().block_on(async {
                    for n in 0..count as usize / 2 {
                        operation((n * 7_919 + thread * 5_003) % RECORDS, n % 10 == 0).await;
                    }
                })
            });
        }
    });
}

pub fn throughput() {
    let (ours, theirs, value) =
        (MemoryStore::new().unwrap(), tower_sessions::MemoryStore::default(), "x".repeat(128));
    let record = |_| Record {
        id: Id::default(),
        data: [("value".into(), value.clone().into())].into(),
        expiry_date: (SystemTime::now() + HOUR).into(),
    };
    let (records, expires): (Vec<_>, _) =
        ((0..RECORDS).map(record).collect(), ours.expires_in(HOUR));
    let keys: Vec<_> = records.iter().map(|record| record.id.to_string()).collect();
    runtime().block_on(async {
        for (key, record) in keys.iter().zip(&records) {
            ours.create("session", key, &value, expires).await.unwrap();
            theirs.save(record).await.unwrap();
        }
    });
    let [ours, theirs] = measure(
        Rounds { millis: 40, count: 41 },
        [
            &mut |count| {
                on_two_threads(count, async |at, write| match write {
                    true => {
                        _ = ours.update("session", &keys[at], &value, expires, None).await.unwrap()
                    }
                    false => _ = black_box(ours.read("session", &keys[at]).await.unwrap().unwrap()),
                })
            },
            &mut |count| {
                on_two_threads(count, async |at, write| match write {
                    true => theirs.save(&records[at]).await.unwrap(),
                    false => _ = black_box(theirs.load(&records[at].id).await.unwrap().unwrap()),
                })
            },
        ],
    );
    report("memory store, two threads, 90% reads", ours, "tower-sessions", theirs, Some(2.0));
}

pub fn resident_bytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.trim_end_matches("kB");
    Some(kibibytes.trim().parse::<f64>().ok()? * 1024.0)
}

pub fn marks() {
    let (runtime, time) = (runtime(), ManualClock::new());
    let until = time.now() + HOUR;
    let fill = |count: u64| {
        let store = MemoryStore::builder()
            .clock(time.clock())
            .capacity(4 << 30)
            .sweep_every(HOUR)
            .build()
            .unwrap();
        let (replay, before) = (ReplayCache::new(store.clone()).unwrap(), resident_bytes());
        runtime.block_on(async {
            for id in 0..count {
                replay.check("idp", id.to_le_bytes(), until).await.unwrap();
            }
        });
        if let Some(each) =
            resident_bytes().zip(before).map(|(after, before)| (after - before) / count as f64)
        {
            println!(
                "{count} replay marks: {each:.0} bytes each; target 200 {}",
                met(each <= 200.0)
            );
        }
        (store, replay, count)
    };
    let (small, large) = (fill(1_000_000), fill(10_000_000));

    // Each step repeats an old id and marks a new one. Rounds are short, so the sizes hardly move.
    let check = |(_, replay, size): &(MemoryStore, ReplayCache, u64)| {
        let (replay, size, mut next, runtime) = (replay.clone(), *size, *size, &runtime);
        move |count| {
            runtime.block_on(async {
                for _ in 0..count {
                    next += 1;
                    replay.check("idp", next.to_le_bytes(), until).await.unwrap();
                    replay
                        .check("idp", (next * 7_919 % size).to_le_bytes(), until)
                        .await
                        .unwrap_err();
                }
            })
        }
    };
    let [at_large, at_small] =
        measure(Rounds { count: 61, ..SHORT }, [&mut check(&large), &mut check(&small)]);
    report("a new and a repeated id, 10 million marks", at_large, "1 million", at_small, Some(0.5));

    time.advance(HOUR);
    let (store, replay, _) = large;
    let sweep =
        std::thread::spawn(move || crate::harness::runtime().block_on(store.reap()).unwrap());
    let (mut longest, mut id) = (Duration::ZERO, 0_u64);
    runtime.block_on(async {
        while !sweep.is_finished() {
            let start = Instant::now();
            replay.check("later", id.to_le_bytes(), until + HOUR).await.unwrap();
            (longest, id) = (longest.max(start.elapsed()), id + 1);
        }
    });
    let (swept, in_time) = (sweep.join().unwrap(), met(longest.as_millis() < 10));
    println!(
        "sweeping {swept} marks: the longest of {id} calls took {longest:.1?}; target 10ms {in_time}"
    );
}
