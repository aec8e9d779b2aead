//! Losses of the revocation log that coincide with something else.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::FutureExt;
use sealstore::backend::{MemoryStore, SealedStore};
use sealstore::state::{Revocations, Sessions};
use sealstore::web::ClientLayer;
use sealstore::{Clock, ManualClock, ServerStorage, StorageExt, StorageService, Timestamp};

use super::Site;
use crate::support::wrap::link;
use crate::support::{DAY, HOUR, MINUTE, memory, rotate, sealer};

const CONTEXT: &str = "sealstore.revocation";

async fn start(store: impl ServerStorage + 'static) -> Revocations {
    Revocations::builder(store).refresh_every(DAY).start().await.unwrap()
}

async fn revoke(list: &Revocations, ids: Range<u32>, until: Timestamp) {
    for id in ids {
        list.revoke("token", &id.to_string(), until).await.unwrap();
    }
}

async fn knows(list: &Revocations, id: u32) -> bool {
    list.is_revoked("token", &id.to_string()).await.unwrap()
}

/// A backup of a log that has no pages yet.
async fn back_up(store: &MemoryStore) -> String {
    store.read(CONTEXT, "head").await.unwrap().unwrap().value
}

async fn restore(store: &MemoryStore, head: &str) {
    store.delete_context(CONTEXT).await.unwrap();
    store.create(CONTEXT, "head", head, None).await.unwrap();
}

#[tokio::test]
async fn a_write_from_before_a_restore_hides_nothing_in_a_page_that_others_have_read() {
    let store = memory(&ManualClock::new());
    let (slow_link, until) = (link(&store), store.now() + DAY);
    let (slow, other) = (start(slow_link.clone()).await, start(store.clone()).await);
    let backup = back_up(&store).await;
    revoke(&slow, 0..64, until).await;

    // It has read the full head, and is about to write the page.
    let mut late = pin!(revoke(&slow, 64..65, until));
    slow_link.calls();
    for _ in 0..2 {
        assert!(late.as_mut().now_or_never().is_none());
    }
    assert_eq!(slow_link.calls(), 2);
    restore(&store, &backup).await;
    revoke(&other, 100..165, until).await;
    late.await;

    slow.refresh().await.unwrap();
    other.refresh().await.unwrap();
    assert!(knows(&other, 0).await);
    assert!(knows(&slow, 100).await);
}

#[tokio::test]
async fn a_node_that_was_away_while_a_loss_was_accepted_writes_back_what_it_knows() {
    let time = ManualClock::new();
    let (sealer, until) = (sealer(&time), time.now() + DAY);
    let store = SealedStore::new(memory(&time), sealer.clone()).unwrap();
    let (away, leaked) = (start(store.clone()).await, sealer.ring().active_key(time.now()));
    revoke(&away, 0..65, until).await;
    rotate(&sealer);
    revoke(&away, 65..66, until).await;
    let mut ring = (*sealer.ring()).clone();
    ring.revoke(leaked, time.now()).unwrap();
    sealer.set_ring(ring);

    let other = start(store).await;
    other.accept_loss().await.unwrap();
    assert!(!knows(&other, 0).await);
    for list in [&away, &away, &other] {
        list.refresh().await.unwrap();
    }
    assert!(knows(&other, 0).await);
}

/// A node whose clock is a day ahead while the flag is set.
async fn erratic(time: &ManualClock) -> (Revocations, Arc<AtomicBool>) {
    let (mut link, is_ahead) = (link(&memory(time)), Arc::new(AtomicBool::new(false)));
    link.0.clock = Clock::from_fn({
        let (time, is_ahead) = (time.clone(), is_ahead.clone());
        move || time.now() + DAY * u32::from(is_ahead.load(SeqCst))
    });
    (start(link).await, is_ahead)
}

#[tokio::test]
async fn a_clock_that_is_ahead_does_not_take_the_lead_of_a_stamp_for_time_gone_by() {
    let time = ManualClock::new();
    let (list, is_ahead) = erratic(&time).await;
    let sessions = Sessions::new().revocations(list.clone());
    sessions.revoke_all().await.unwrap();
    revoke(&list, 0..200, time.now() + Duration::from_millis(1)).await;
    time.advance(MINUTE);
    sessions.revoke_all().await.unwrap();
    revoke(&list, 200..400, time.now() + Duration::from_millis(1)).await;
    is_ahead.store(true, SeqCst);
    list.refresh().await.unwrap();
    is_ahead.store(false, SeqCst);
    list.refresh().await.unwrap();
    assert!(knows(&list, 0).await);
}

#[tokio::test]
async fn a_node_that_only_wrote_while_its_clock_was_ahead_forgets_nothing() {
    let time = ManualClock::new();
    let (list, is_ahead) = erratic(&time).await;
    revoke(&list, 0..1, time.now() + HOUR).await;
    is_ahead.store(true, SeqCst);
    revoke(&list, 1..200, time.now() + DAY * 30).await;
    is_ahead.store(false, SeqCst);
    list.refresh().await.unwrap();
    assert!(knows(&list, 0).await);
}

/// A node whose clock is `ahead` of the store's.
async fn site(time: &ManualClock, store: &MemoryStore, ahead: Duration) -> (Site, Revocations) {
    let (mut link, base) = (link(store), time.clone());
    link.0.clock = Clock::from_fn(move || base.now() + ahead);
    let list = start(link).await;
    let sessions = Sessions::new().revocations(list.clone());
    let layer = ClientLayer::builder(sealer(time)).sessions(sessions.clone()).build().unwrap();
    (Site { time: time.clone(), layer, sessions, on_server: false }, list)
}

#[tokio::test]
async fn a_node_notices_a_restore_that_another_has_begun_to_mend() {
    let time = ManualClock::new();
    let store = memory(&time);
    let ((fast, fast_list), first) =
        (site(&time, &store, MINUTE).await, start(store.clone()).await);
    let backup = back_up(&store).await;
    revoke(&first, 0..1, time.now() + DAY).await;
    fast.sessions.revoke_user("alice").await.unwrap();
    let mut jar = fast.signed_in("alice").await;

    restore(&store, &backup).await;
    let (slow, _) = site(&time, &store, Duration::ZERO).await;
    slow.sessions.revoke_user("alice").await.unwrap();
    first.refresh().await.unwrap();
    fast_list.refresh().await.unwrap();
    assert_eq!(fast.user(&mut jar).await, None);
}

#[tokio::test]
async fn revoking_a_user_after_a_wipe_ends_a_session_that_followed_a_mended_loss() {
    let time = ManualClock::new();
    let (plain, sealer) = (memory(&time), sealer(&time));
    let store = SealedStore::new(plain.clone(), sealer.clone()).unwrap();
    let list = start(store.clone()).await;
    let mut ring = (*sealer.ring()).clone();
    ring.revoke(ring.active_key(time.now()), time.now()).unwrap();
    sealer.set_ring(ring);
    list.refresh().await.unwrap();
    let sessions = Sessions::new().revocations(list.clone());
    let layer = ClientLayer::builder(sealer).sessions(sessions.clone()).build().unwrap();
    let site = Site { time, layer, sessions, on_server: false };
    let mut jar = site.signed_in("alice").await;

    plain.delete_context(CONTEXT).await.unwrap();
    Sessions::new().revocations(start(store).await).revoke_user("alice").await.unwrap();
    list.refresh().await.unwrap();
    assert_eq!(site.user(&mut jar).await, None);
}

#[tokio::test]
async fn a_read_that_broke_off_at_an_expired_page_still_notices_a_restore() {
    let time = ManualClock::new();
    let (store, until) = (memory(&time), time.now() + DAY * 30);
    let mut link = link(&store);
    let cutter = link.clone();
    // It lets the head and two pages through.
    let is_armed = Arc::new(AtomicBool::new(false));
    link.0.before = Arc::new({
        let is_armed = is_armed.clone();
        move |number| cutter.set_down(is_armed.load(SeqCst) && number == 3)
    });
    let (reader, writer) = (start(link.clone()).await, start(store.clone()).await);
    let backup = back_up(&store).await;
    revoke(&writer, 0..200, until).await;
    let keys = store.keys(CONTEXT, "").await.unwrap();
    store
        .delete(CONTEXT, keys.iter().find(|key| key.ends_with(".1")).unwrap(), None)
        .await
        .unwrap();
    link.calls();
    is_armed.store(true, SeqCst);
    assert!(reader.refresh().await.is_err());
    is_armed.store(false, SeqCst);

    restore(&store, &backup).await;
    revoke(&start(store.clone()).await, 1000..1200, until).await;
    reader.refresh().await.unwrap();
    assert!(knows(&reader, 1000).await);
    assert!(knows(&start(store).await, 0).await);
}
