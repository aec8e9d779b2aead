//! Several nodes, each with its own copy of the list.

use std::time::Duration;

use futures_util::future::join_all;
use sealstore::state::{Revocations, RevocationsBuilder, Sessions};
use sealstore::web::ClientLayer;
use sealstore::{Clock, Error, ManualClock, ServerStorage, StorageService};

use super::Site;
use crate::support::wrap::link;
use crate::support::{DAY, HOUR, MINUTE, SECOND, assert_err, memory, sealer};

/// A list that is refreshed only when the test says so.
fn manual(store: impl ServerStorage + 'static) -> RevocationsBuilder {
    Revocations::builder(store).refresh_every(DAY)
}

#[tokio::test(start_paused = true)]
async fn a_logout_reaches_a_node_a_minute_away_within_two_seconds() {
    let time = ManualClock::new();
    let (store, ring) = (memory(&time), sealer(&time).ring());
    let node = async |ahead: Duration| {
        let (mut link, base) = (link(&store), time.clone());
        link.0.clock = Clock::from_fn(move || base.now() + ahead);
        let sealer = sealstore::Sealer::builder().clock(link.0.clock.clone()).ring((*ring).clone());
        let sessions =
            Sessions::new().revocations(Revocations::builder(link).start().await.unwrap());
        let layer = ClientLayer::builder(sealer).sessions(sessions.clone()).build().unwrap();
        Site { time: time.clone(), layer, sessions, on_server: false }
    };
    let (slow, fast) = (node(Duration::ZERO).await, node(MINUTE).await);
    for (one, other) in [(&slow, &fast), (&fast, &slow)] {
        let mut before = other.signed_in("alice").await;
        one.sessions.revoke_user("alice").await.unwrap();
        assert_eq!(one.user(&mut before).await, None);
        tokio::time::sleep(SECOND * 2).await;
        assert_eq!(other.user(&mut before).await, None);

        one.sessions.revoke_user("alice").await.unwrap();
        let mut after = other.signed_in("alice").await;
        tokio::time::sleep(SECOND * 2).await;
        assert!(one.user(&mut after).await.and(other.user(&mut after).await).is_some());
    }
}

#[tokio::test]
async fn a_check_is_free_and_a_refresh_costs_what_changed() {
    let time = ManualClock::new();
    let (store, until) = (memory(&time), time.now() + HOUR);
    let writers = join_all((0..4).map(|_| manual(link(&store)).start())).await;
    let revoke = |id: usize| {
        let writer = writers[id % 4].as_ref().unwrap();
        async move { writer.revoke("t", &id.to_string(), until).await.unwrap() }
    };
    for batch in 0..30 {
        join_all((batch * 100..(batch + 1) * 100).map(revoke)).await;
    }
    let link = link(&store);
    let reader = manual(link.clone()).start().await.unwrap();
    link.calls();
    for id in 0..=3_000 {
        assert_eq!(reader.is_revoked("t", &id.to_string()).await.unwrap(), id < 3_000);
    }
    assert_eq!(link.calls(), 0);
    reader.refresh().await.unwrap();
    assert_eq!(link.calls(), 1);
    join_all((3_000..3_064).map(revoke)).await;
    reader.refresh().await.unwrap();
    assert_eq!(link.calls(), 2);
    assert!(reader.is_revoked("t", "3000").await.unwrap());
}

#[tokio::test]
async fn one_long_lived_entry_outlasts_the_rest_without_slowing_start_up() {
    let time = ManualClock::new();
    let link = link(&memory(&time));
    let list = manual(link.clone()).start().await.unwrap();
    list.revoke("t", "long", time.now() + DAY * 30).await.unwrap();
    for id in 0..3_000 {
        list.revoke("t", &id.to_string(), time.now() + MINUTE).await.unwrap();
        time.advance(MINUTE);
    }
    link.calls();
    let fresh = manual(link.clone()).start().await.unwrap();
    assert!(link.calls() <= 4);
    for (id, revoked) in [("long", true), ("2999", true), ("0", false)] {
        assert_eq!(fresh.is_revoked("t", id).await.unwrap(), revoked);
    }
}

#[tokio::test]
async fn an_outage_is_not_read_as_not_revoked() {
    let time = ManualClock::new();
    let link = link(&memory(&time));
    let site = Site::new(&time, None).await;
    let sessions = Sessions::new().revocations(manual(link.clone()).start().await.unwrap());
    let site = Site {
        layer: ClientLayer::builder(sealer(&time)).sessions(sessions.clone()).build().unwrap(),
        sessions,
        ..site
    };
    let lenient = manual(link.clone()).fail_open().start().await.unwrap();
    let app =
        axum::Router::new().route("/", axum::routing::get(async |_: sealstore::state::Session| ()));
    let port = crate::support::http::serve(app.layer(site.layer.clone())).await;
    let mut jar = site.signed_in("alice").await;
    let original = jar.clone();

    link.set_down(true);
    let browser = jar.open(&site.layer);
    let mut session = browser.session(None).await.unwrap();
    assert_err!(session.sign_out().await, Error::Unavailable(_));
    jar.save(&browser);
    time.advance(SECOND * 6);
    assert_eq!(jar.call(port, "GET /", "").await.status, 503);
    assert_eq!(jar, original);
    assert!(!lenient.is_revoked("t", "id").await.unwrap());
    tokio::time::pause();
    assert_err!(manual(link.clone()).start().await, Error::Unavailable(_));
    link.set_down(false);
    assert!(site.user(&mut jar).await.is_some());
}

#[tokio::test]
async fn a_copy_goes_stale_by_its_own_stores_clock() {
    let (time, list_time) = (ManualClock::new(), ManualClock::new());
    let link = link(&memory(&list_time));
    let sessions = Sessions::new().revocations(manual(link.clone()).start().await.unwrap());
    let layer = ClientLayer::builder(sealer(&time)).sessions(sessions).build().unwrap();
    let site = Site { layer, ..Site::new(&time, None).await };
    let jar = site.signed_in("alice").await;

    link.set_down(true);
    assert_eq!(jar.open(&site.layer).session(None).await.unwrap().user(), Some("alice"));
    list_time.advance(SECOND * 6);
    assert_err!(jar.open(&site.layer).session(None).await, Error::Unavailable(_));
}

#[tokio::test]
async fn asking_every_time_leaves_no_delay() {
    let time = ManualClock::new();
    let store = memory(&time);
    let strict = manual(store.clone()).ask_every_time().start().await.unwrap();
    manual(store).start().await.unwrap().revoke("t", "id", time.now() + HOUR).await.unwrap();
    assert!(strict.is_revoked("t", "id").await.unwrap());
}

#[tokio::test]
async fn a_store_that_loses_the_log_does_not_make_sessions_immune() {
    let time = ManualClock::new();
    let store = memory(&time);
    let site = Site::new(&time, Some(std::sync::Arc::new(store.clone()))).await;
    let [reader, writer] = [(); 2].map(|()| manual(store.clone()).start());
    let (reader, mut jar) = (reader.await.unwrap(), site.signed_in("alice").await);
    for id in 0..200 {
        reader.revoke("t", &id.to_string(), time.now() + HOUR).await.unwrap();
    }
    store.delete_context("sealstore.revocation").await.unwrap();
    time.advance(SECOND);
    let writer = writer.await.unwrap();
    Sessions::new().revocations(writer.clone()).revoke_user("alice").await.unwrap();
    for id in 200..300 {
        writer.revoke("t", &id.to_string(), time.now() + HOUR).await.unwrap();
    }
    time.advance(SECOND * 6);
    assert!(
        reader.is_revoked("t", "200").await.unwrap() && reader.is_revoked("t", "0").await.unwrap()
    );
    assert_eq!(site.user(&mut jar).await, None);
}

#[tokio::test]
async fn an_evicting_store_needs_an_opt_in() {
    let mut store = link(&memory(&ManualClock::new()));
    store.0.may_evict = true;
    assert_err!(manual(store.clone()).start().await, Error::Config(_));
    assert_err!(sealstore::state::Lockout::new(store.clone()), Error::Config(_));
    assert_err!(sealstore::state::Pairwise::on_server(store.clone()), Error::Config(_));
    manual(store).allow_eviction().start().await.unwrap();
}
