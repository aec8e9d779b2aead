//! Remembered, cached and bound sessions, with the records beside them.
#![cfg(feature = "device-binding")]

use sealstore::cluster::{Node, Registry};
use sealstore::{ClientLayer, ManualClock, MemoryStore, Revocations, Sealer, Sessions};
use sealstore::{StorageService, Timestamp};
use serde_json::Value;

use crate::support::jar::open;
use crate::support::{DAY, MINUTE, memory};

async fn layer(time: &ManualClock, store: &MemoryStore, on_server: bool) -> ClientLayer {
    let ring = include_str!("../../fixtures/ring.json").parse().unwrap();
    let sessions = match on_server {
        true => Sessions::new().on_server(store.clone()).cache(1 << 20, MINUTE),
        false => {
            let list = Revocations::builder(store.clone()).start().await.unwrap();
            Sessions::new().revocations(list).list_devices(store.clone())
        }
    };
    let sessions = sessions.remember_for(DAY * 30).bind_devices();
    let sessions = sessions.check_account(async |_| Ok(Some("hash".into())));
    ClientLayer::builder(Sealer::builder().clock(time.clock()).ring(ring))
        .sessions(sessions)
        .build()
        .unwrap()
}

#[tokio::test]
async fn they_still_read() {
    let cases: Vec<Value> =
        serde_json::from_str(include_str!("../../fixtures/accounts.json")).unwrap();
    let (text, at) = (
        |it: &Value| it.as_str().unwrap().to_owned(),
        |it: &Value| it.as_u64().map(Timestamp::from_millis),
    );
    assert_eq!(cases.len(), 2);
    for case in cases {
        let time = ManualClock::at(at(&case["now"]).unwrap());
        let store = memory(&time);
        for record in case["records"].as_array().unwrap() {
            let [context, key, value] = ["context", "key", "value"].map(|it| text(&record[it]));
            store.create(&context, &key, &value, at(&record["expires"])).await.unwrap();
        }
        let layer = layer(&time, &store, case["on_server"] == true).await;
        let session =
            async || open(&layer, &[text(&case["header"]).as_bytes()]).session(None).await.unwrap();
        let device = session().await.devices().await.unwrap().remove(0);
        assert!(device.current && device.remembered && device.bound && device.label == "laptop");
        assert!(session().await.is_device_bound());

        let identifier =
            ("sec-secure-session-id".parse().unwrap(), text(&case["identifier"]).parse().unwrap());
        let headers = http::HeaderMap::from_iter([identifier]);
        let refresh = layer.device_endpoint(&http::Method::POST, "/_sealstore/refresh", &headers);
        assert_eq!(refresh.unwrap().await.status(), 403);
        time.advance(MINUTE * 11);
        assert_eq!(session().await.user(), None);

        let member = Registry::new(store.clone()).unwrap().members().await.unwrap().remove(0);
        assert_eq!(member.address.as_deref(), Some("10.0.0.1:80"));
        let node = Node::builder(store, "other").join().await.unwrap();
        assert!(!node.once("v2", async |_| Ok(())).await.unwrap());
    }
}
