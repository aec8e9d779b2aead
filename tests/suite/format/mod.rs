//! The committed test vectors, which an independent implementation made.

mod accounts;
mod named;
mod sessions;
mod signing_in;

use std::time::Duration;

use sealstore::backend::LoadStatus;
use sealstore::seal::Purpose;
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{ManualClock, Sealer, StorageService};
use serde_json::{Value, json};

use crate::support::jar::open;

fn vectors() -> (Value, Sealer) {
    let vectors: Value = serde_json::from_str(include_str!("../../fixtures/vectors.json")).unwrap();
    let time = ManualClock::at(sealstore::Timestamp::from_millis(vectors["now"].as_u64().unwrap()));
    let ring = include_str!("../../fixtures/ring.json").parse().unwrap();
    (vectors, Sealer::builder().clock(time.clock()).ring(ring))
}

#[test]
fn each_blob_opens_or_fails_as_it_says() {
    let (vectors, sealer) = vectors();
    for case in vectors["blobs"].as_array().unwrap() {
        let field = |name| case[name].as_str().unwrap();
        let lifetime = Duration::from_millis(case["max_lifetime_ms"].as_u64().unwrap());
        let purpose = Purpose::new(field("purpose"), lifetime).unwrap();
        match sealer.open(&purpose, field("blob"), field("binding").as_bytes()) {
            Ok(opened) => {
                assert_eq!(case["plaintext"], str::from_utf8(&opened.plaintext).unwrap(), "{case}")
            }
            Err(error) => assert_eq!(error.name(), field("expect"), "{case}"),
        }
    }
}

#[tokio::test]
async fn each_cookie_gives_its_records_or_fails_as_it_says() {
    let (vectors, sealer) = vectors();
    let layer = ClientLayer::builder(sealer).store(StoreConfig::session("s")).build().unwrap();
    for case in vectors["cookies"].as_array().unwrap() {
        let store =
            open(&layer, &[case["header"].as_str().unwrap().as_bytes()]).store("s").unwrap();
        let outcome = match store.usage().await.map(|usage| usage.status) {
            Ok(LoadStatus::Loaded) => "ok",
            Ok(LoadStatus::Rejected(error)) => error.name(),
            // A genuine blob whose record map is broken.
            Err(sealstore::Error::Corrupt(_)) => "malformed",
            other => panic!("{other:?}"),
        };
        assert_eq!(case["expect"], outcome, "{case}");
        if outcome != "ok" {
            continue;
        }
        for expected in vectors["records"].as_array().unwrap() {
            let [context, key] = ["context", "key"].map(|name| expected[name].as_str().unwrap());
            let record = store.read(context, key).await.unwrap().unwrap();
            let (value, expires, version) = (record.value, record.expires, record.version.to_raw());
            let found = json!({"context": context, "key": key, "value": value, "expires": expires, "version": version});
            assert_eq!(&found, expected);
        }
    }
}

#[test]
fn a_ring_is_written_as_it_was_read() {
    assert_eq!(vectors().1.ring().export_with_secrets(), include_str!("../../fixtures/ring.json"));
}

#[tokio::test]
async fn the_librarys_own_records_still_read() {
    use sealstore::state::*;
    let time = ManualClock::at(sealstore::Timestamp::from_millis(1_760_000_000_000));
    let (store, soon) = (crate::support::memory(&time), time.now() + Duration::from_secs(60));
    let records: Vec<[String; 3]> =
        serde_json::from_str(include_str!("../../fixtures/records.json")).unwrap();
    for [context, key, value] in records {
        store.create(&context, &key, &value, Some(soon)).await.unwrap();
    }
    for id in ["w-1", "w-2"] {
        let sessions = Sessions::new().on_server(store.clone());
        let found = sessions.find_by_service("wiki", id).await.unwrap();
        assert_eq!(
            (found[0].user(), found[0].get("cart").unwrap()),
            (Some("alice"), Some(json!(["tea"])))
        );
    }
    let consent = Consents::new().on_server(store.clone()).of(store.clone(), "alice").unwrap();
    let wanted = ["mail", "name"].map(|name| (name.into(), Vec::new())).into();
    assert_eq!(
        consent.check("https://wiki.example", &wanted).await.unwrap(),
        Release::Only(vec!["mail".into()])
    );
    assert!(consent.has_accepted("terms", "v1").await.unwrap());
    assert!(
        Revocations::builder(store.clone())
            .start()
            .await
            .unwrap()
            .is_revoked("jwt", "42")
            .await
            .unwrap()
    );
    let replayed = ReplayCache::new(store.clone()).unwrap().check("idp", "m-1", soon).await;
    assert!(matches!(replayed, Err(sealstore::Error::Replayed)));
    let tickets = Tickets::on_server(store.clone(), "code", Duration::from_secs(1)).unwrap();
    assert_eq!(tickets.redeem::<String>("wiki", "n1.handle").await.unwrap(), "alice");
    assert_eq!(Lockout::new(store.clone()).unwrap().locked_until("bob").await.unwrap(), Some(soon));
    assert!(
        Pairwise::on_server(store.clone())
            .unwrap()
            .id("alice", "wiki")
            .await
            .unwrap()
            .starts_with("0123456789")
    );
    assert!(
        sealstore::cluster::Registry::new(store.clone()).unwrap().members().await.unwrap()[0]
            .is_leader
    );
    #[cfg(feature = "tower-sessions")]
    {
        use tower_sessions::{SessionStore, session::Id};
        let record = sealstore::web::TowerSessionStore::on_server(store).load(&Id(0)).await;
        assert_eq!(record.unwrap().unwrap().data["user"], "alice");
    }
}

#[tokio::test]
async fn a_session_is_written_up_to_its_last_field_in_use() {
    use sealstore::StorageExt;
    let store = crate::support::memory(&ManualClock::new());
    let mut session = sealstore::state::Sessions::new().load(store.clone(), None).await.unwrap();
    let from_user = async || {
        let stored = store.read_json::<Vec<Value>>("sealstore.session", "s").await;
        json!(stored.unwrap().unwrap().value[4..])
    };
    session.sign_in("alice").await.unwrap();
    assert_eq!(from_user().await, json!(["alice"]));
    session.insert("n", &1).await.unwrap();
    assert_eq!(from_user().await, json!(["alice", null, {"n": 1}]));
    session.remove("n").await.unwrap();
    session.add_service("wiki", "w").await.unwrap();
    assert_eq!(from_user().await, json!(["alice", null, {}, [], [["wiki", "w"]]]));
}

#[tokio::test]
async fn each_kind_of_stored_revocation_still_ends_a_session() {
    use sealstore::StorageExt;
    use sealstore::state::{Revocations, Sessions};
    let time = ManualClock::at(sealstore::Timestamp::from_millis(1_760_000_000_000));
    let store = crate::support::memory(&time);
    let records: Vec<[String; 3]> =
        serde_json::from_str(include_str!("../../fixtures/records.json")).unwrap();
    for [context, key, value] in records {
        store.create(&context, &key, &value, None).await.unwrap();
    }
    let heads: Vec<(String, bool, String)> =
        serde_json::from_str(include_str!("../../fixtures/revocations.json")).unwrap();
    for (revoked, ends, head) in heads {
        store.put("sealstore.revocation", "head", &head, None).await.unwrap();
        let list = Revocations::builder(store.clone()).start().await.unwrap();
        let sessions = Sessions::new().on_server(store.clone()).revocations(list);
        let found = sessions.find_by_service("wiki", "w-1").await.unwrap();
        assert_eq!(found.is_empty(), ends, "{revoked}");
    }
}
