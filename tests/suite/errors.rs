//! What a client is told of an error, and what goes to the log.

use std::collections::BTreeMap;

use axum::response::IntoResponse;
use http_body_util::BodyExt;
use sealstore::seal::Purpose;
use sealstore::state::ReplayCache;
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{Error, ManualClock, StorageExt, StorageService};
use serde::{Deserialize, Serialize};

use crate::support::jar::Jar;
use crate::support::{DAY, SECOND, logs, memory, noise, sealer};

/// The status and the body.
async fn answer(error: Error) -> (u16, String) {
    logs::count("start capturing");
    let response = error.into_response();
    assert_eq!(response.headers()["cache-control"], "no-store");
    let status = response.status().as_u16();
    let body = response.into_body().collect().await.unwrap().to_bytes();
    (status, String::from_utf8(body.into()).unwrap())
}

/// `cause` must be text that no other test logs.
async fn is_a_logged_500(error: Error, cause: &str) {
    let (status, body) = answer(error).await;
    assert_eq!(status, 500, "{body}");
    assert!(!body.contains(cause) && !body.contains("::"), "{body}");
    assert_eq!(logs::count(cause), 1);
}

#[tokio::test]
async fn the_applications_mistakes_are_logged_500s() {
    #[derive(Serialize)]
    struct KeyedByPairs(BTreeMap<(u8, u8), u8>);
    #[derive(Serialize)]
    struct EndlessRatio(f64);

    let time = ManualClock::new();
    let (store, lifetime) = (memory(&time), SECOND * 4321);
    let no_form = store.put_json("c", "k", &KeyedByPairs([((1, 2), 3)].into()), None).await;
    let too_long = Purpose::new("p", lifetime).unwrap();
    let too_long = sealer(&time).seal(&too_long, b"", b"", time.now() + DAY);
    let endless = store.put_json("c", "k", &EndlessRatio(f64::INFINITY), None).await;
    for (outcome, cause) in [
        (no_form.map(drop), "KeyedByPairs"),
        (too_long.map(drop), "lasts 4321s"),
        (endless.map(drop), "EndlessRatio"),
    ] {
        let error = outcome.unwrap_err();
        assert!(matches!(error, Error::InvalidInput(_)), "{error:?}");
        is_a_logged_500(error, cause).await;
    }
}

#[tokio::test]
async fn an_unreadable_value_names_its_type_in_the_log_alone() {
    #[derive(Debug, Deserialize)]
    struct OutgrownCart;

    let store = memory(&ManualClock::new());
    store.put("c", "k", "1", None).await.unwrap();
    let error = store.read_json::<OutgrownCart>("c", "k").await.unwrap_err();
    is_a_logged_500(error, "OutgrownCart").await;
}

#[tokio::test]
async fn what_a_client_may_have_caused_is_a_400_that_says_why() {
    let time = ManualClock::new();
    let store = memory(&time);
    let replay = ReplayCache::new(store.clone()).unwrap();
    let mistake = store.put_json("c", "k", &BTreeMap::from([((), ())]), None).await;
    let Err(Error::InvalidInput(posing)) = mistake else { panic!("{mistake:?}") };
    for (outcome, why) in [
        (store.read("c", &"k".repeat(256)).await.map(drop), "255 characters"),
        (store.read("c", &format!("{posing}\0")).await.map(drop), "key"),
        (store.put("c", "k", "\0", None).await.map(drop), "NUL"),
        (replay.check("issuer", "stale", time.now()).await, "future"),
        (Err(Error::InvalidInput("the application's own words".into())), "own words"),
    ] {
        let (status, body) = answer(outcome.unwrap_err()).await;
        assert!(status == 400 && body.contains(why), "{status} {body}");
    }
}

#[tokio::test]
async fn a_set_up_hint_is_always_logged_and_shown_only_by_a_debug_build() {
    let layer = ClientLayer::builder(sealer(&ManualClock::new()));
    let layer = layer.store(StoreConfig::persistent("s", DAY)).build().unwrap();
    let error = Jar::default().open(&layer).store("never-added").unwrap_err();
    let (status, body) = answer(error).await;
    assert_eq!((status, body.contains("never-added")), (500, cfg!(debug_assertions)));
    assert_eq!(logs::count("never-added"), 1);
}

#[tokio::test]
async fn a_size_error_is_a_logged_413() {
    let (status, body) = answer(Error::check_size("the parcel", 8, 7).unwrap_err()).await;
    let said = "the parcel would take 8 bytes, and the limit is 7";
    assert_eq!((status, body.trim_end()), (413, said));
    assert_eq!(logs::lines(said).len(), 1);
    assert!(!logs::lines(said)[0].contains("overflow"));
}

#[tokio::test]
async fn the_log_says_what_to_do_about_cookies_that_do_not_fit() {
    let layer = ["a", "b", "c", "d", "e"]
        .into_iter()
        .fold(ClientLayer::builder(sealer(&ManualClock::new())), |layer, name| {
            layer.store(StoreConfig::persistent(name, DAY))
        });
    let (layer, value) = (layer.build().unwrap(), noise(1777));
    for (in_one_response, what) in [(true, "of this response"), (false, "in this browser")] {
        let (mut jar, mut errors) = (Jar::default(), Vec::new());
        let mut browser = jar.open(&layer);
        for name in ["a", "b", "c", "d", "e"] {
            errors.extend(browser.store(name).unwrap().put("c", "k", &value, None).await.err());
            if !in_one_response {
                jar.save(&browser);
                browser = jar.open(&layer);
            }
        }
        let (status, body) = answer(errors.remove(0)).await;
        assert!(status == 413 && body.contains(what) && !body.contains("::"), "{status} {body}");
        let lines = logs::lines(body.trim_end());
        let names_both = |line: &String| {
            line.contains("StoreConfig::overflow") && line.contains("Sessions::on_server")
        };
        assert!(lines.iter().any(names_both), "{lines:?}");
    }
}
