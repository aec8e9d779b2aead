//! A pending sign-in, and the records by which a repeat finds the try before it.

use sealstore::{ClientLayer, ManualClock, MemoryStore, Sealer, Sessions, WhenFull};
use sealstore::{StorageService, Timestamp};
use serde_json::Value;

use crate::support::jar::open;
use crate::support::{DAY, memory};

fn layer(time: &ManualClock, store: &MemoryStore) -> ClientLayer {
    let ring = include_str!("../../fixtures/ring.json").parse().unwrap();
    let sessions = Sessions::new()
        .on_server(store.clone())
        .limit(1, WhenFull::RefuseNewest)
        .remember_for(DAY)
        .check_account(async |_| Ok(Some("hash".into())));
    let sealer = Sealer::builder().clock(time.clock()).ring(ring);
    ClientLayer::builder(sealer).sessions(sessions).build().unwrap()
}

#[tokio::test]
async fn they_still_read() {
    let case: Value = serde_json::from_str(include_str!("../../fixtures/signing-in.json")).unwrap();
    let at = |it: &Value| it.as_u64().map(Timestamp::from_millis);
    let time = ManualClock::at(at(&case["now"]).unwrap());
    let store = memory(&time);
    for record in case["records"].as_array().unwrap() {
        let [context, key, value] =
            ["context", "key", "value"].map(|it| record[it].as_str().unwrap());
        store.create(context, key, value, at(&record["expires"])).await.unwrap();
    }
    let browser = open(&layer(&time, &store), &[case["header"].as_str().unwrap().as_bytes()]);
    let mut session = browser.session(None).await.unwrap();
    session.finish_sign_in("code").await.unwrap();

    let fields = ["cart", "role"].map(|field| session.get::<String>(field).unwrap().unwrap());
    assert_eq!(fields, ["tea", "admin"]);
    assert!(session.authentication("password").is_some());
    let [device] = &session.devices().await.unwrap()[..] else { panic!("two devices") };
    assert!(device.remembered && device.label == "laptop");
}
