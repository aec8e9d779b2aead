//! The vectors of whole `Cookie` headers: what the library reads from each, and what it answers.

use std::time::Duration;

use http::HeaderMap;
use http::header::SET_COOKIE;
use sealstore::seal::Purpose;
use sealstore::state::{Session, Sessions};
use sealstore::web::{Browser, ClientLayer, StoreConfig};
use sealstore::{ManualClock, Sealer, StorageService, Timestamp};
use serde_json::{Map, Value, json};

use crate::support::jar::{open, respond};
use crate::support::{DAY, memory};

struct Vectors {
    file: Value,
    time: ManualClock,
    sealer: Sealer,
}

impl Vectors {
    fn new() -> Self {
        let file: Value =
            serde_json::from_str(include_str!("../../fixtures/sessions.json")).unwrap();
        let time = ManualClock::at(Timestamp::from_millis(file["now"].as_u64().unwrap()));
        let ring = include_str!("../../fixtures/ring.json").parse().unwrap();
        Self { sealer: Sealer::builder().clock(time.clock()).ring(ring), file, time }
    }

    fn cases(&self, list: &str) -> &[Value] {
        self.file[list].as_array().unwrap()
    }

    fn duration(&self, name: &str) -> Duration {
        Duration::from_millis(self.file[name].as_u64().unwrap())
    }

    async fn request(&self, case: &Value) -> (Browser, Sessions) {
        let mut sessions = Sessions::new()
            .idle_timeout(self.duration("idle_timeout_ms"))
            .absolute_timeout(self.duration("absolute_timeout_ms"));
        if let Some(records) = case["server"].as_array() {
            let server = memory(&self.time);
            for record in records {
                let [context, key, value] = ["context", "key", "value"].map(|it| text(&record[it]));
                let expires = record["expires"].as_u64().map(Timestamp::from_millis);
                server.create(context, key, value, expires).await.unwrap();
            }
            sessions = sessions.on_server(server);
        }
        let store = |name| StoreConfig::session(name).lifetime(self.duration("store_lifetime_ms"));
        let layer = ClientLayer::builder(self.sealer.clone())
            .store(store("session"))
            .store(store("s"))
            .store(store("tied").tied_to_user())
            .sessions(sessions.clone());
        (open(&layer.build().unwrap(), &[text(&case["header"]).as_bytes()]), sessions)
    }

    async fn session(&self, case: &Value) -> (Browser, Session) {
        let (browser, sessions) = self.request(case).await;
        let store = browser.store(case["store"].as_str().unwrap_or("session")).unwrap();
        let session = sessions.load(store, case["binding"].as_str()).await;
        (browser, session.unwrap_or_else(|error| panic!("{}: {error}", case["name"])))
    }

    /// The response's cookies in the form of `expected`, which says how each is to be opened.
    fn describe(&self, response: &HeaderMap, expected: &Value) -> Map<String, Value> {
        let describe = |line: &http::HeaderValue| {
            let cookie = cookie::Cookie::parse(line.to_str().unwrap()).unwrap();
            let (name, blob) = cookie.name_value();
            let [purpose, binding] =
                ["purpose", "binding"].map(|it| expected[name][it].as_str().unwrap_or("-"));
            let opened =
                self.sealer.open(&Purpose::new(purpose, DAY).unwrap(), blob, binding.as_bytes());
            let description = match opened {
                _ if cookie.max_age().is_some_and(|age| age.is_zero()) => Value::Null,
                Ok(opened) => json!({
                    "purpose": purpose,
                    "binding": binding,
                    "plaintext": hex(&opened.plaintext),
                    "expires": opened.expires,
                }),
                Err(error) => error.name().into(),
            };
            (name.to_owned(), description)
        };
        response.get_all(SET_COOKIE).iter().map(describe).collect()
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn contents(session: &Session) -> Option<Value> {
    let info = session.info()?;
    let field = |name| session.get::<Value>(name).unwrap();
    let password = session.authentication("password").map(|it| (it.method, it.at, it.expires));
    let services = info.services().into_iter().map(|it| (it.service, it.session_id));
    Some(json!({
        "id": info.id(),
        "user": info.user(),
        "created": info.created(),
        "fields": {"cart": field("cart"), "visits": field("visits")},
        "authentications": password.as_slice(),
        "services": services.collect::<Vec<_>>(),
    }))
}

#[tokio::test]
async fn each_header_gives_the_session_that_it_says() {
    let vectors = Vectors::new();
    for case in vectors.cases("sessions") {
        let (_, session) = vectors.session(case).await;
        let outcome = match (session.info(), session.user()) {
            (None, _) => "none",
            (Some(_), None) => "anonymous",
            (Some(_), Some(_)) => "signed_in",
        };
        assert_eq!(outcome, case["expect"], "{}", case["name"]);
        assert_eq!(contents(&session).as_ref(), case.get("session"), "{}", case["name"]);
    }
}

#[tokio::test]
async fn each_response_has_the_cookies_that_its_vector_says() {
    let vectors = Vectors::new();
    let cases = vectors.cases("sessions").iter().filter(|case| case["response"].is_object());
    assert_ne!(cases.clone().count(), 0);
    for case in cases {
        let (browser, mut session) = vectors.session(case).await;
        if case["sign_out"] == true {
            session.sign_out().await.unwrap();
        }
        let response = vectors.describe(&respond(&browser), &case["response"]);
        assert_eq!(Value::Object(response), case["response"], "{}", case["name"]);
    }
}

#[tokio::test]
async fn each_header_gives_the_record_that_it_says() {
    let vectors = Vectors::new();
    for case in vectors.cases("stores") {
        let store = vectors.request(case).await.0.store(text(&case["store"])).unwrap();
        let value = store.read("c", "k").await.unwrap().map(|record| record.value);
        assert_eq!(value.as_deref(), case["expect"].as_str(), "{}", case["name"]);
    }
}
