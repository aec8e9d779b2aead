//! What a named application and a named lockout store.

use sealstore::backend::for_app;
use sealstore::cluster::SharedRing;
use sealstore::seal::Purpose;
use sealstore::state::{Lockout, Sessions};
use sealstore::web::ClientLayer;
use sealstore::{ManualClock, StorageService};
use serde_json::Value;

use crate::support::jar::open;
use crate::support::{HOUR, memory};

#[tokio::test]
async fn a_named_applications_state_still_reads() {
    let vectors: Value = serde_json::from_str(include_str!("../../fixtures/named.json")).unwrap();
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let (app, sealer) = (text(&vectors["app"]), super::vectors().1);
    let sealer = sealer.for_app(&app).unwrap();

    for case in vectors["blobs"].as_array().unwrap() {
        let purpose = Purpose::new(&text(&case["purpose"]), HOUR).unwrap();
        let outcome = sealer.open(&purpose, text(&case["blob"]), b"");
        assert_eq!(case["expect"], outcome.map_or_else(|error| error.name(), |_| "ok"), "{case}");
    }

    let layer = ClientLayer::builder(sealer.clone()).sessions(Sessions::new()).build().unwrap();
    let browser = open(&layer, &[text(&vectors["session"]["header"]).as_bytes()]);
    assert_eq!(browser.session(None).await.unwrap().user(), vectors["session"]["user"].as_str());

    let store = memory(&ManualClock::at(sealer.now()));
    let named = for_app(store.clone(), &app).unwrap();
    for record in vectors["records"].as_array().unwrap() {
        let [context, stored, key, value] =
            ["context", "stored_context", "key", "value"].map(|field| text(&record[field]));
        store.create(&stored, &key, &value, None).await.unwrap();
        assert_eq!(named.read(&context, &key).await.unwrap().unwrap().value, value);
    }
    let lockout = Lockout::new(named.clone()).unwrap().named("password").unwrap();
    assert!(lockout.locked_until("bob").await.unwrap().is_some());
    let root = "A".repeat(43).parse().unwrap();
    let ring = SharedRing::new(named, [root]).unwrap().load().await.unwrap().unwrap();
    assert_eq!(ring.export_with_secrets(), sealer.ring().export_with_secrets());
}
