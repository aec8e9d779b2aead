//! Revocations through loss, skew and load.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join_all;
use sealstore::backend::MemoryStore;
use sealstore::state::{Revocations, Sessions};
use sealstore::storage::{Capabilities, Record};
use sealstore::web::ClientLayer;
use sealstore::{Clock, ManualClock, Result, Sealer, ServerStorage, StorageService, Timestamp};

use super::Site;
use crate::support::wrap::{Around, Call, Link, Wrapped, link};
use crate::support::{DAY, HOUR, MINUTE, SECOND, memory, sealer};

const LOG: &str = "sealstore.revocation";

struct World {
    time: ManualClock,
    store: MemoryStore,
    sealer: Sealer,
}

struct Node {
    list: Revocations,
    link: Wrapped<Link>,
    site: Site,
    /// How many milliseconds its clock is ahead.
    lead: Arc<AtomicI64>,
}

impl World {
    fn new() -> Self {
        let time = ManualClock::new();
        Self { store: memory(&time), sealer: sealer(&time), time }
    }

    /// A node that refreshes only when it is asked to, and whose sessions last 30 days.
    async fn node(&self, ahead: Duration) -> Node {
        let (lead, time) = (Arc::new(AtomicI64::new(ahead.as_millis() as i64)), self.time.clone());
        let (mut link, shared) = (link(&self.store), lead.clone());
        link.0.clock =
            Clock::from_fn(move || time.now() + Duration::from_millis(shared.load(SeqCst) as u64));
        let list = Revocations::builder(link.clone()).refresh_every(DAY).start().await.unwrap();
        let sessions = Sessions::new().idle_timeout(DAY * 30).absolute_timeout(DAY * 30);
        let sessions = sessions.revocations(list.clone());
        let sealer =
            Sealer::builder().clock(link.0.clock.clone()).ring((*self.sealer.ring()).clone());
        let layer = ClientLayer::builder(sealer).sessions(sessions.clone()).build().unwrap();
        Node {
            list,
            link,
            lead,
            site: Site { time: self.time.clone(), layer, sessions, on_server: false },
        }
    }

    async fn backup(&self) -> Vec<(String, Record)> {
        let mut records = Vec::new();
        for key in self.store.keys(LOG, "").await.unwrap() {
            let record = self.store.read(LOG, &key).await.unwrap().unwrap();
            records.push((key, record));
        }
        records
    }

    async fn restore(&self, backup: &[(String, Record)]) {
        self.store.delete_context(LOG).await.unwrap();
        for (key, record) in backup {
            self.store.create(LOG, key, &record.value, record.expires).await.unwrap();
        }
    }

    /// The calls that a node makes to start.
    async fn start_up_calls(&self) -> usize {
        self.node(Duration::ZERO).await.link.calls()
    }
}

impl Node {
    async fn revoke(&self, ids: std::ops::Range<usize>, until: Timestamp) {
        for id in ids {
            self.list.revoke("t", &id.to_string(), until).await.unwrap();
        }
    }

    async fn count(&self, ids: std::ops::Range<usize>) -> usize {
        let checks = ids.map(async |id| self.list.is_revoked("t", &id.to_string()).await.unwrap());
        join_all(checks).await.into_iter().filter(|&revoked| revoked).count()
    }
}

#[tokio::test]
async fn a_revocation_outlasts_sessions_with_longer_timeouts_than_its_makers() {
    for kind in ["user", "everyone", "session"] {
        let world = World::new();
        let node = world.node(Duration::ZERO).await;
        let mut jar = node.site.signed_in("ann").await;
        let id = node.site.visit(&mut jar, async |s| Ok(s.info().unwrap().id().to_owned())).await;
        let job = Sessions::new().revocations(world.node(Duration::ZERO).await.list);
        match kind {
            "user" => job.revoke_user("ann").await,
            "everyone" => job.revoke_all().await,
            _ => job.revoke_session(&id).await,
        }
        .unwrap();
        for wait in [HOUR * 13, DAY * 29] {
            world.time.advance(wait);
            assert_eq!(node.site.user(&mut jar).await, None, "{kind}");
            assert_eq!(world.node(Duration::ZERO).await.site.user(&mut jar).await, None, "{kind}");
        }
    }
}

#[tokio::test]
async fn running_nodes_write_back_what_a_wipe_or_a_restore_has_lost() {
    for (in_backup, lost, afterwards) in
        [(0, 300, 0), (0, 300, 400), (100, 200, 10), (100, 200, 400), (10, 5, 5), (10, 5, 0)]
    {
        let world = World::new();
        let (until, known) = (world.time.now() + HOUR, in_backup + lost);
        let survivor = world.node(Duration::ZERO).await;
        survivor.revoke(0..in_backup, until).await;
        let backup = if in_backup == 0 { Vec::new() } else { world.backup().await };
        survivor.revoke(in_backup..known, until).await;
        world.restore(&backup).await;
        let newcomer = world.node(Duration::ZERO).await;
        newcomer.revoke(known..known + afterwards, until).await;

        survivor.list.refresh().await.unwrap();
        newcomer.list.refresh().await.unwrap();
        for node in [survivor, newcomer, world.node(Duration::ZERO).await] {
            assert_eq!(
                node.count(0..1_000).await,
                known + afterwards,
                "{in_backup}, {lost}, {afterwards}"
            );
        }
    }
}

#[tokio::test]
async fn a_write_that_a_restore_undoes_before_the_next_refresh_is_written_again() {
    let world = World::new();
    let (node, other) = (world.node(Duration::ZERO).await, world.node(Duration::ZERO).await);
    let until = world.time.now() + HOUR;
    other.revoke(0..100, until).await;
    let backup = world.backup().await;
    node.revoke(100..101, until).await;
    world.restore(&backup).await;
    node.list.refresh().await.unwrap();
    assert_eq!(world.node(Duration::ZERO).await.count(0..200).await, 101);
}

#[tokio::test]
async fn after_a_wipe_a_slow_clock_covers_earlier_sessions_and_no_later_ones() {
    for (everyone, survives, revoked_before) in (0..8).map(|n| (n & 1 > 0, n & 2 > 0, n & 4 > 0)) {
        let world = World::new();
        let fast = world.node(MINUTE * 5).await;
        fast.revoke(0..70, world.time.now() + HOUR).await;
        fast.site
            .sessions
            .revoke_user(if revoked_before && survives { "ann" } else { "bob" })
            .await
            .unwrap();
        let mut earlier = fast.site.signed_in("ann").await;
        world.restore(&[]).await;

        let slow = world.node(Duration::ZERO).await;
        let job = &slow.site.sessions;
        if everyone { job.revoke_all().await } else { job.revoke_user("ann").await }.unwrap();
        if survives {
            fast.list.refresh().await.unwrap();
        }
        let mut later = slow.site.signed_in("ann").await;
        for wait in [Duration::ZERO, HOUR] {
            world.time.advance(wait);
            for ahead in [Duration::ZERO, MINUTE * 5] {
                let node = world.node(ahead).await;
                assert_eq!(node.site.user(&mut earlier).await, None, "{everyone} {survives}");
                assert!(node.site.user(&mut later).await.is_some(), "{everyone} {survives}");
            }
        }
    }
}

#[tokio::test]
async fn one_write_from_a_clock_that_is_a_day_ahead_does_no_harm() {
    for (before, wipes) in [(250, false), (256, false), (257, false), (256, true)] {
        let world = World::new();
        let (right, until) = (world.node(Duration::ZERO).await, world.time.now() + HOUR);
        right.revoke(0..before, until).await;
        let wrong = world.node(DAY).await;
        wrong.site.sessions.revoke_user("bob").await.unwrap();
        wrong.list.refresh().await.unwrap();
        wrong.lead.store(0, SeqCst);
        for node in [&wrong, &world.node(Duration::ZERO).await] {
            assert_eq!(node.count(0..300).await, before);
        }

        let mut jars = [wrong.site.signed_in("ann").await, wrong.site.signed_in("bob").await];
        for jar in &mut jars {
            assert!(
                right.site.user(jar).await.is_some(),
                "refused by a node that had not refreshed"
            );
        }
        if wipes {
            world.restore(&[]).await;
        }
        let job = world.node(Duration::ZERO).await;
        job.site.sessions.revoke_all().await.unwrap();
        right.list.refresh().await.unwrap();
        world.time.advance(DAY * 2);
        for jar in &mut jars {
            assert_eq!(job.site.user(jar).await, None);
        }
    }
}

#[tokio::test]
async fn start_up_follows_what_is_live() {
    // How many long-lived entries come first, and after how many others one more follows.
    for (long, every) in [(33, usize::MAX), (200, usize::MAX), (0, 50)] {
        let world = World::new();
        let (node, year) = (world.node(Duration::ZERO).await, world.time.now() + DAY * 365);
        node.revoke(0..long, year).await;
        let mut live = long;
        for id in 1..=10_000 {
            node.list.revoke("short", &id.to_string(), world.time.now() + MINUTE).await.unwrap();
            world.time.advance(MINUTE);
            if id % every == 0 {
                node.revoke(live..live + 1, year).await;
                live += 1;
            }
        }
        let calls = world.start_up_calls().await;
        assert!(calls <= 4 + live / 32, "{calls} calls for {live} entries");
        assert_eq!(world.node(Duration::ZERO).await.count(0..300).await, live);
        world.time.advance(DAY * 3);
        assert!(world.backup().await.len() <= calls, "pages that were let go are still stored");
    }
}

#[tokio::test]
async fn requests_share_one_refresh_which_keeps_its_progress() {
    let world = World::new();
    let (behind, writer) = (world.node(Duration::ZERO).await, world.node(Duration::ZERO).await);
    writer.revoke(0..2_000, world.time.now() + HOUR).await;
    world.time.advance(SECOND * 6);
    behind.link.calls();
    // Each of these is cancelled after a few round trips.
    for _ in 0..20 {
        let mut check = std::pin::pin!(behind.list.is_revoked("t", "1999"));
        for _ in 0..4 {
            if futures_util::poll!(&mut check).is_ready() {
                break;
            }
            tokio::task::yield_now().await;
        }
    }
    behind.link.calls();
    assert_eq!((behind.count(0..2_100).await, behind.link.calls()), (2_000, 0));

    writer.revoke(2_000..4_000, world.time.now() + HOUR).await;
    world.time.advance(SECOND * 6);
    assert_eq!(behind.count(3_700..4_000).await, 300);
    assert!(behind.link.calls() < 2_000 / 64 + 5);
}

/// A store that is 15 ms away.
#[derive(Clone)]
struct Far(MemoryStore);

#[async_trait]
impl Around for Far {
    async fn around<'a, T: Send>(&'a self, call: Call<'a, T>) -> Result<T> {
        tokio::time::sleep(Duration::from_millis(7)).await;
        let outcome = call(Arc::new(self.0.clone())).await;
        tokio::time::sleep(Duration::from_millis(8)).await;
        outcome
    }
    fn capabilities(&self) -> Capabilities {
        self.0.capabilities()
    }
    fn clock(&self) -> &Clock {
        self.0.clock()
    }
}

impl ServerStorage for Wrapped<Far> {}

#[tokio::test(start_paused = true)]
async fn far_from_the_store_no_node_is_shut_out_by_busier_ones() {
    let world = World::new();
    let until = world.time.now() + HOUR;
    let start =
        async |_| Revocations::builder(Wrapped(Far(world.store.clone()))).start().await.unwrap();
    let lists = join_all((0..4).map(start)).await;
    let tasks = (0..800).map(|task: usize| {
        let list = lists[task % 4].clone();
        tokio::spawn(async move {
            for round in 0..20 {
                let began = tokio::time::Instant::now();
                list.revoke("t", &(task * 20 + round).to_string(), until).await.unwrap();
                assert!(began.elapsed() < SECOND * 5, "waited {:?}", began.elapsed());
            }
        })
    });
    join_all(tasks.collect::<Vec<_>>()).await.into_iter().for_each(|task| task.unwrap());
    assert_eq!(world.node(Duration::ZERO).await.count(0..17_000).await, 16_000);
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_revocation_fails_no_other_and_does_not_take_effect_later() {
    let world = World::new();
    let until = world.time.now() + HOUR;
    let list = Revocations::builder(Wrapped(Far(world.store.clone()))).start().await.unwrap();
    let within = async |millis, id: &str| {
        tokio::time::timeout(Duration::from_millis(millis), list.revoke("t", id, until))
            .await
            .is_ok()
    };
    let outcomes = tokio::join!(
        within(1_000, "first"),
        async {
            tokio::time::sleep(Duration::from_millis(20)).await;
            within(20, "writing").await
        },
        async {
            tokio::time::sleep(Duration::from_millis(21)).await;
            within(1_000, "waiting").await
        },
        within(1, "gone")
    );
    assert_eq!(outcomes, (true, false, true, false));
    assert!(
        list.is_revoked("t", "waiting").await.unwrap()
            && !list.is_revoked("t", "gone").await.unwrap()
    );
}

#[tokio::test]
async fn a_revocation_holds_for_five_minutes_past_its_end() {
    let world = World::new();
    let node = world.node(Duration::ZERO).await;
    node.revoke(0..1, world.time.now()).await;
    world.time.advance(MINUTE * 5 - SECOND);
    assert_eq!(node.count(0..1).await, 1);
    world.time.advance(SECOND);
    assert_eq!(node.count(0..1).await, 0);
}
