//! Applications that share a ring, a host or a store.

use std::sync::Arc;

use axum::{Router, routing::get};
use sealstore::backend::{ConnectOptions, SealedStore, for_app};
use sealstore::cluster::{Leases, Node};
use sealstore::seal::Purpose;
use sealstore::state::{Flows, Lockout, ReplayCache, Revocations, Session, Sessions, Tickets};
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{Error, ManualClock, OpenError, Sealer, ServerStorage, StorageExt, StorageService};

use crate::cluster::{NEW_ROOT, ROOT, shared};
use crate::support::http::serve;
use crate::support::jar::Jar;
use crate::support::process::{RingFile, example};
use crate::support::wrap::link;
use crate::support::{DAY, HOUR, MINUTE, assert_err, memory, noise, rotate, sealer};

fn layer(sealer: &Sealer, sessions: Sessions) -> ClientLayer {
    ClientLayer::builder(sealer.clone()).sessions(sessions).build().unwrap()
}

async fn sign_in(layer: &ClientLayer, jar: &mut Jar, user: &str) {
    let browser = jar.open(layer);
    browser.session(None).await.unwrap().sign_in(user).await.unwrap();
    jar.save(&browser);
}

async fn user(layer: &ClientLayer, jar: &mut Jar) -> Option<String> {
    let browser = jar.open(layer);
    let user = browser.session(None).await.unwrap().user().map(Into::into);
    jar.save(&browser);
    user
}

/// The forum's, the admin site's and an unnamed application's, on one ring.
fn sealers(time: &ManualClock) -> [Sealer; 3] {
    let ring = sealer(time);
    [ring.for_app("forum").unwrap(), ring.for_app("admin").unwrap(), ring]
}

#[tokio::test]
async fn root_of_the_forum_is_nobody_elsewhere_on_its_ring() {
    let [forum, admin, unnamed] =
        sealers(&ManualClock::new()).map(|sealer| layer(&sealer, Sessions::new()));
    let mut jar = Jar::default();
    sign_in(&forum, &mut jar, "root").await;
    assert_eq!(Vec::from_iter(jar.0.keys()), ["__Host-forum~session", "__Host-forum~session.d0"]);
    for (other, start) in [(admin, "admin~"), (unnamed, "")] {
        let renamed =
            jar.0.iter().map(|(name, blob)| (name.replace("forum~", start), blob.clone()));
        assert_eq!(user(&other, &mut Jar(renamed.collect())).await, None);
    }
    assert_eq!(user(&forum, &mut jar).await.unwrap(), "root");
}

#[tokio::test]
async fn applications_on_one_host_leave_each_others_cookies_alone() {
    let (time, mut jar) = (ManualClock::new(), Jar::default());
    let mut layers = sealers(&time).map(|sealer| layer(&sealer, Sessions::new())).to_vec();
    // Its name is that of the others' store, and its ring is its own.
    layers.push(layer(&sealer(&time).for_app("session").unwrap(), Sessions::new()));
    for round in 0..3 {
        for (at, layer) in layers.iter().enumerate() {
            sign_in(layer, &mut jar, &format!("{round}-{at}")).await;
        }
        time.advance(MINUTE * 4);
        for (at, layer) in layers.iter().enumerate() {
            assert_eq!(user(layer, &mut jar).await, Some(format!("{round}-{at}")));
        }
    }
    for (at, layer) in layers.iter().enumerate() {
        assert_eq!(user(layer, &mut jar).await, Some(format!("2-{at}")));
        let browser = jar.open(layer);
        browser.session(None).await.unwrap().sign_out().await.unwrap();
        jar.save(&browser);
        assert_eq!(user(layer, &mut jar).await, None);
    }
}

#[tokio::test]
async fn a_nested_application_does_not_get_the_outer_ones_session() {
    let [forum, admin, _] = sealers(&ManualClock::new());
    let who = || get(async |session: Session| session.user().unwrap_or("nobody").to_owned());
    let forgetful = ClientLayer::builder(admin.clone()).store(StoreConfig::session("s"));
    let forum = layer(&forum, Sessions::new());
    let app = Router::new()
        .route("/forum", who())
        .route("/admin", who().layer(layer(&admin, Sessions::new())))
        .route("/forgetful", who().layer(forgetful.build().unwrap()));
    let (port, mut jar) = (serve(app.layer(forum.clone())).await, Jar::default());
    sign_in(&forum, &mut jar, "root").await;
    assert_eq!(jar.call(port, "GET /forum", "").await.body, "root");
    assert_eq!(jar.call(port, "GET /admin", "").await.body, "nobody");
    assert_eq!(jar.call(port, "GET /forgetful", "").await.status, 500);
}

#[test]
fn no_name_and_label_stand_for_another_pair() {
    let (ring, long) = (sealer(&ManualClock::new()), "l".repeat(255));
    let mut pairs = Vec::new();
    for name in ["", "a", "A", "ab", &"n".repeat(32)] {
        let sealer = if name.is_empty() { ring.clone() } else { ring.for_app(name).unwrap() };
        for label in ["c", "bc", "abc", "a/c", "~a/c", "a~c", "a:c", &long] {
            pairs.push((sealer.clone(), Purpose::new(label, HOUR).unwrap()));
        }
    }
    for (at, (sealer, purpose)) in pairs.iter().enumerate() {
        let blob = sealer.seal(purpose, b"x", b"", ring.now() + HOUR).unwrap();
        // The second pass meets the cipher that the first has cached.
        for (other, (sealer, purpose)) in pairs.iter().enumerate().cycle().take(pairs.len() * 2) {
            let expected = (other != at).then_some(OpenError::Authentication);
            assert_eq!(sealer.open(purpose, &blob, b"").err(), expected);
        }
    }
}

#[tokio::test]
async fn flows_tickets_and_sealed_values_open_only_in_their_application() {
    let time = ManualClock::new();
    let ([forum, admin, unnamed], store) = (sealers(&time), memory(&time));
    let flows = |sealer: &Sealer| Flows::new(sealer.clone(), "login", MINUTE).unwrap();
    let replay = ReplayCache::new(store.clone()).unwrap();
    let tickets = |it: &Sealer| Tickets::sealed(it.clone(), replay.clone(), "t", MINUTE).unwrap();
    // A store that is not on a server may be wrapped under any name.
    let shared = sealstore::testing::TestBrowser::new().unwrap().store("s").unwrap();
    let at_rest = |sealer: &Sealer| SealedStore::new(shared.clone(), sealer.clone()).unwrap();

    let token = flows(&forum).start(&store).await.unwrap().seal("step", &1).unwrap();
    let ticket = tickets(&forum).issue("wiki", &1).await.unwrap();
    at_rest(&forum).put("c", "k", "v", None).await.unwrap();
    for (sealer, opens) in [(&admin, false), (&unnamed, false), (&forum, true)] {
        assert_eq!(flows(sealer).resume::<u8>(&store, "step", &token).await.is_ok(), opens);
        assert_eq!(tickets(sealer).redeem::<u8>("wiki", &ticket).await.is_ok(), opens);
        assert_eq!(at_rest(sealer).read("c", "k").await.is_ok(), opens);
    }
}

#[test]
fn a_named_sealer_follows_the_ring_that_it_came_from() {
    let [forum, _, ring] = sealers(&ManualClock::new());
    rotate(&ring);
    assert_eq!(forum.ring().keys(ring.now()).len(), 2);
}

#[tokio::test]
async fn a_bad_name_or_a_second_one_fails_at_start_up() {
    let time = ManualClock::new();
    let ([forum, _, ring], store) = (sealers(&time), memory(&time));
    for bad in ["", "a.b", "a~b", "a:b", "a/b", "a\"", "é", "__Host-a", &"n".repeat(33)] {
        assert_err!(ring.for_app(bad), Error::Config(_));
        assert_err!(for_app(store.clone(), bad), Error::Config(_));
        assert_err!(ConnectOptions::new().for_app(bad).connect("memory:").await, Error::Config(_));
    }
    assert_err!(forum.for_app("admin"), Error::Config(_));
    forum.for_app("forum").unwrap();

    let named = for_app(store, "forum").unwrap();
    assert_err!(
        for_app(SealedStore::new(named.clone(), forum).unwrap(), "admin"),
        Error::Config(_)
    );
    named.put("c", "k", "v", None).await.unwrap();
    assert!(for_app(named, "forum").unwrap().read("c", "k").await.unwrap().is_some());
}

#[tokio::test]
async fn the_longest_names_fit_together() {
    let (name, mut jar) = ("s".repeat(128), Jar::default());
    let layer = ClientLayer::builder(sealer(&ManualClock::new()).for_app(&"n".repeat(32)).unwrap());
    let layer = layer.store(StoreConfig::session(&name)).share_with_subdomains("example.test");
    let (layer, value) = (layer.response_budget(7_000).build().unwrap(), noise(4_000));
    let browser = jar.open(&layer);
    browser.store(&name).unwrap().put("c", "k", &value, None).await.unwrap();
    jar.save(&browser);
    let record = jar.open(&layer).store(&name).unwrap().read("c", "k").await.unwrap();
    assert_eq!((jar.0.len(), record.unwrap().value), (2, value));
}

#[tokio::test]
async fn a_stores_errors_and_eviction_show_through_its_name() {
    let mut link = link(&memory(&ManualClock::new()));
    link.0.may_evict = true;
    let named = for_app(link.clone(), "forum").unwrap();
    assert_err!(Lockout::new(named.clone()), Error::Config(_));
    link.set_down(true);
    assert_err!(named.read("c", "k").await, Error::Unavailable(why) if why == "the link is cut");
}

/// Of the forum, the admin site and an unnamed application, in one store.
pub type Stores = [Arc<dyn ServerStorage>; 3];

pub async fn share_no_record(stores: &Stores) {
    let long = "🦀".repeat(254);
    let contexts = ["c", "forum:c", "#c", &long[..200], &format!("{long}a"), &format!("{long}b")];
    for context in contexts {
        for (at, store) in stores.iter().enumerate() {
            store.create(context, "k", &at.to_string(), None).await.unwrap();
            store.create(context, &at.to_string(), "", None).await.unwrap();
        }
    }
    for context in contexts {
        for (at, store) in stores.iter().enumerate() {
            assert_eq!(store.read(context, "k").await.unwrap().unwrap().value, at.to_string());
            assert_eq!(store.keys(context, "").await.unwrap(), [&at.to_string(), "k"]);
            store.delete_context(context).await.unwrap();
        }
    }
}

pub async fn share_no_sign_out_lockout_ring_or_lease(stores: &Stores) {
    let mut running = Vec::new();
    for (store, root) in stores.iter().zip([ROOT, NEW_ROOT, ROOT]) {
        let sealer = shared(store.clone(), &[root]).sealer().await.unwrap();
        let list = Revocations::builder(store.clone()).refresh_every(DAY).start().await.unwrap();
        let sessions = Sessions::new().revocations(list.clone());
        let (layer, mut jar) = (layer(&sealer, sessions.clone()), Jar::default());
        sign_in(&layer, &mut jar, "root").await;
        running.push((layer, jar, sessions, list));
    }
    let starts = ["__Host-forum~session=", "__Host-admin~session=", "__Host-session="];
    for ((store, (layer, jar, sessions, list)), start) in
        stores.iter().zip(&mut running).zip(starts)
    {
        assert!(jar.header().starts_with(start), "the shared ring names its sealer");
        list.refresh().await.unwrap();
        assert_eq!(user(layer, jar).await.as_deref(), Some("root"));
        sessions.revoke_user("root").await.unwrap();
        assert_eq!(user(layer, jar).await, None);

        let lockout = Lockout::new(store.clone()).unwrap().limits(1, HOUR, HOUR).unwrap();
        lockout.attempt("root").await.unwrap();
        assert_err!(lockout.attempt("root").await, Error::Locked { .. });

        let node = Node::builder(store.clone(), "n${sequence:0:9}").join().await.unwrap();
        assert_eq!((node.id(), node.registry().members().await.unwrap().len()), ("n0", 1));
        let leases = Leases::new(store.clone()).unwrap();
        assert!(leases.acquire("job", start, HOUR).await.unwrap().is_some());
    }
}

#[tokio::test]
async fn applications_in_one_memory_store_share_nothing() {
    let store = memory(&ManualClock::new());
    let named = |name| for_app(store.clone(), name).unwrap();
    let stores: Stores = [named("forum"), named("admin"), Arc::new(store.clone())];
    share_no_record(&stores).await;
    share_no_sign_out_lockout_ring_or_lease(&stores).await;
}

#[tokio::test]
async fn the_demo_runs_twice_on_one_ring_host_and_store() {
    let (ring, mut jar) = (RingFile::new(), Jar::default());
    let store = format!("sqlite://{}.db", ring.path);
    let [forum, admin] = ["forum", "admin"]
        .map(|name| example("sso", &["--keys", &ring.path, "--store", &store, "--app", name]));
    for port in [forum.port, admin.port] {
        assert_eq!(jar.call(port, "GET /api/whoami", "").await.status, 401);
        assert_eq!(jar.call(port, "POST /api/login", "user=root&password=demo").await.status, 204);
    }
    assert!(ring.run(&["inspect", "--app", "admin", &jar.header()]).contains("signed-in identity"));
    assert_eq!(jar.call(forum.port, "POST /api/logout-everywhere", "").await.status, 204);
    assert_eq!(jar.call(admin.port, "GET /ready", "").await.status, 200);
    assert_eq!(jar.call(admin.port, "GET /api/whoami", "").await.status, 200);
}
