//! A value that is accepted reads back the same, and any other is refused at the call.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt::Debug;

use sealstore::state::Sessions;
use sealstore::testing::TestBrowser;
use sealstore::{Error, ManualClock, StorageExt, StorageService};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::support::{assert_err, memory};

const DEEPEST: usize = 120;
const PRIVATE: &str = "$serde_json::private::RawValue";

async fn reads_back<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
    let store = memory(&ManualClock::new());
    store.put_json("c", "k", &value, None).await.unwrap();
    let text = store.read("c", "k").await.unwrap().unwrap().value;
    assert_eq!(text, serde_json::to_string(&value).unwrap());
    assert_eq!(store.read_json::<T>("c", "k").await.unwrap().unwrap().value, value);
}

/// The error gives `reason`, and the record stays as it was.
async fn is_refused<T: Serialize>(value: T, reason: &str) {
    let store = memory(&ManualClock::new());
    store.put("c", "k", "before", None).await.unwrap();
    assert_err!(
        store.put_json("c", "k", &value, None).await,
        Error::InvalidInput(why) if why.contains(reason) && !why.contains("hunter2")
    );
    assert_eq!(store.read("c", "k").await.unwrap().unwrap().value, "before");
}

fn computed_floats() -> Vec<f64> {
    (1..=1000).map(|n| f64::from(n).sqrt() / 7.0 * 10_f64.powi(n % 40 - 20)).collect()
}

fn nested(depth: usize) -> Value {
    (0..depth)
        .fold(json!(1), |inner, n| if n % 2 == 0 { json!([inner]) } else { json!({"k": inner}) })
}

fn raw(text: &str) -> Box<RawValue> {
    RawValue::from_string(text.into()).unwrap()
}

/// A map with any keys at all.
struct Pairs<K>(Vec<(K, u8)>);

impl<K: Serialize> Serialize for Pairs<K> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Shape<T> {
    Unit,
    Newtype(T),
    Tuple(u8, T),
    Struct { field: T },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Newtype<T>(T);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Marker;

#[tokio::test]
async fn floats_keep_every_bit() {
    reads_back(computed_floats()).await;
    reads_back(computed_floats().into_iter().map(|x| x as f32).collect::<Vec<_>>()).await;
    reads_back([f64::MAX, f64::MIN, f64::MIN_POSITIVE, 5e-324]).await;
    reads_back([f32::MAX, f32::MIN_POSITIVE, 7.038_531e-26]).await;
}

#[tokio::test]
async fn a_float_that_is_not_finite_is_refused_wherever_it_is() {
    for x in [f64::INFINITY, f64::NEG_INFINITY, f64::NAN] {
        is_refused(x, "finite").await;
        is_refused(x as f32, "finite").await;
        is_refused(("hunter2", vec![Some(Newtype(x))]), "finite").await;
        is_refused(BTreeMap::from([("hunter2", x)]), "finite").await;
        is_refused(Pairs(vec![(x, 1)]), "finite").await;
        for shape in [Shape::Newtype(x), Shape::Tuple(1, x), Shape::Struct { field: x }] {
            is_refused(shape, "finite").await;
        }
    }
}

#[tokio::test]
async fn a_some_that_would_come_back_as_none_is_refused() {
    is_refused(Some(None::<u8>), "`None`").await;
    is_refused(Some(()), "`None`").await;
    is_refused(Some(Marker), "`None`").await;
    is_refused(Some(Value::Null), "`None`").await;
    is_refused(Some(raw("null")), "`None`").await;
    is_refused([Shape::Newtype(Some(Newtype(None::<u8>)))], "`None`").await;
}

#[tokio::test]
async fn other_nulls_and_ordinary_values_are_kept() {
    reads_back((None::<u8>, (), Marker, Value::Null, Newtype(None::<u8>))).await;
    reads_back((Some(Some(1)), Some(vec![None::<u8>]), Some("null".to_owned()))).await;
    reads_back([Shape::Unit, Shape::Newtype(()), Shape::Tuple(1, ())].map(Some)).await;
    reads_back((u128::MAX, i128::MIN, '\0', std::net::Ipv4Addr::LOCALHOST)).await;
    reads_back(BTreeMap::from([(Some(1), true), (Some(2), false)])).await;
}

#[tokio::test]
async fn nesting_is_refused_before_it_is_too_deep_to_read() {
    reads_back(nested(DEEPEST)).await;
    reads_back(vec![nested(DEEPEST - 1); 3]).await;
    reads_back("[".repeat(500)).await;
    reads_back(Shape::Tuple(1, nested(DEEPEST - 2))).await;
    for depth in [DEEPEST + 1, 128, 300] {
        is_refused(nested(depth), "deep").await;
    }
    is_refused(Shape::Newtype(nested(DEEPEST)), "deep").await;
    is_refused(Shape::Tuple(1, nested(DEEPEST - 1)), "deep").await;
    is_refused(Shape::Struct { field: nested(DEEPEST - 1) }, "deep").await;
}

#[tokio::test]
async fn an_object_that_serde_json_would_take_for_its_own_is_refused() {
    is_refused(json!({ PRIVATE: "hunter2" }), "reserves").await;
    is_refused([BTreeMap::from([("$serde_json::private::Number", "1")])], "reserves").await;
    reads_back(json!({ "!first": PRIVATE, PRIVATE: "1" })).await;
}

#[tokio::test]
async fn an_object_with_a_key_twice_is_refused() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Profile {
        name: String,
        #[serde(flatten)]
        extra: BTreeMap<String, Value>,
    }
    #[derive(Serialize)]
    #[serde(tag = "field")]
    enum Tagged {
        Inner(Inner),
    }
    #[derive(Serialize)]
    struct Inner {
        field: u8,
    }
    let with = |key: &str| Profile {
        name: "ann".into(),
        extra: [(key.into(), json!({ "name": "hunter2", "z": { "z": 1 } }))].into(),
    };
    reads_back([with("z"), with("z")]).await;
    is_refused(with("name"), "twice").await;
    is_refused(Tagged::Inner(Inner { field: 1 }), "twice").await;
}

#[tokio::test]
async fn a_value_with_no_json_form_is_refused_without_its_own_message() {
    struct Failing;
    impl Serialize for Failing {
        fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom("hunter2"))
        }
    }
    is_refused(Failing, "no JSON form").await;
    is_refused(Pairs(vec![((1, 2), 3)]), "no JSON form").await;
}

#[tokio::test]
async fn raw_values_are_kept_as_they_are() {
    let store = memory(&ManualClock::new());
    for text in ["null", "[null, 1e999]", r#"{"a":1,"a":2}"#, &nested(200).to_string()] {
        store.put_json("c", "k", &(&*raw(text), Some(raw("1"))), None).await.unwrap();
        let (read, _): (Box<RawValue>, u8) =
            store.read_json("c", "k").await.unwrap().unwrap().value;
        assert_eq!(read.get(), text);
    }
}

#[tokio::test]
async fn a_value_is_serialized_only_once() {
    struct Drain(Cell<Vec<Option<u8>>>);
    impl Serialize for Drain {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let items = self.0.take();
            assert!(!items.is_empty());
            serializer.collect_seq(items)
        }
    }
    let store = memory(&ManualClock::new());
    store.put_json("c", "k", &Drain(vec![None, Some(1)].into()), None).await.unwrap();
    assert_eq!(store.read("c", "k").await.unwrap().unwrap().value, "[null,1]");
}

#[tokio::test]
async fn a_session_keeps_what_it_accepts() {
    let store = TestBrowser::new().unwrap().store("s").unwrap();
    let mut session = Sessions::new().load(store.clone(), None).await.unwrap();
    let floats = &computed_floats()[..40];
    session.insert("floats", floats).await.unwrap();
    session.insert("deep", &nested(DEEPEST)).await.unwrap();
    assert_err!(session.insert("floats", &f64::INFINITY).await, Error::InvalidInput(_));
    assert_err!(session.insert("deep", &nested(200)).await, Error::InvalidInput(_));

    let session = Sessions::new().load(store, None).await.unwrap();
    assert_eq!(session.get::<Vec<f64>>("floats").unwrap().unwrap(), floats);
    assert_eq!(session.get("deep").unwrap(), Some(nested(DEEPEST)));
}

async fn why_unreadable<T: DeserializeOwned>(stored: Value) -> String {
    let store = memory(&ManualClock::new());
    store.put_json("c", "k", &stored, None).await.unwrap();
    match store.read_json::<T>("c", "k").await.map(drop) {
        Err(Error::Corrupt(why)) => why,
        other => panic!("expected Corrupt, and got {other:?}"),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(dead_code)]
struct Cart {
    item: String,
    count: u8,
}

#[tokio::test]
async fn a_field_that_the_stored_value_lacks_is_named() {
    let why = why_unreadable::<Vec<Cart>>(json!([{ "item": "hunter2" }])).await;
    assert!(why.contains("missing field `count`") && !why.contains("hunter2"), "{why}");
}

#[tokio::test]
async fn nothing_of_an_unreadable_value_is_quoted() {
    /// Its error is the stored text.
    struct Echo;
    impl<'de> Deserialize<'de> for Echo {
        fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            Err(serde::de::Error::custom(String::deserialize(from)?))
        }
    }
    let bait = "missing field `hunter2`";
    for why in [
        why_unreadable::<Cart>(json!({ "hunter2": 1 })).await,
        why_unreadable::<Cart>(json!({ bait: 1 })).await,
        why_unreadable::<Cart>(json!({ "count": bait })).await,
        why_unreadable::<Shape<u8>>(json!("hunter2")).await,
        why_unreadable::<Echo>(json!(bait)).await,
    ] {
        assert!(!why.contains("hunter2"), "{why}");
    }
}

#[cfg(feature = "tower-sessions")]
mod through_tower_sessions {
    use axum::Router;
    use axum::routing::get;
    use sealstore::backend::MemoryStore;
    use sealstore::web::{ClientLayer, StoreConfig, TowerSessionStore};
    use tower_sessions::{Session, SessionManagerLayer};

    use super::*;
    use crate::support::http::serve;
    use crate::support::jar::Jar;
    use crate::support::{DAY, sealer};

    /// In the browser and on a server: the status of a request that stores `value` in place of
    /// `"before"`, and what the next request reads.
    async fn store_and_read(value: Value) -> Vec<(u16, String)> {
        let mut outcomes = Vec::new();
        for store in [
            TowerSessionStore::in_browser("data"),
            TowerSessionStore::on_server(MemoryStore::new().unwrap()),
        ] {
            let put = |value: Value| {
                get(async move |session: Session| session.insert("v", value).await.unwrap())
            };
            let read =
                async |session: Session| session.get_value("v").await.unwrap().unwrap().to_string();
            let cookies = ClientLayer::builder(sealer(&ManualClock::new()))
                .store(StoreConfig::persistent("data", DAY * 14));
            let app = Router::new()
                .route("/first", put(json!("before")))
                .route("/second", put(value.clone()))
                .route("/", get(read))
                .layer(SessionManagerLayer::new(store))
                .layer(cookies.build().unwrap());
            let (port, mut jar) = (serve(app).await, Jar::default());
            jar.call(port, "GET /first", "").await;
            let status = jar.call(port, "GET /second", "").await.status;
            outcomes.push((status, jar.call(port, "GET /", "").await.body));
        }
        outcomes
    }

    #[tokio::test]
    async fn floats_and_deep_values_read_back() {
        // The adapter's own array and object take two levels.
        for value in [json!(computed_floats()[..60]), nested(DEEPEST - 2)] {
            assert_eq!(store_and_read(value.clone()).await, vec![(200, value.to_string()); 2]);
        }
    }

    #[tokio::test]
    async fn what_would_make_the_session_unreadable_fails_the_save_and_loses_nothing() {
        for value in [nested(126), json!({ PRIVATE: "not JSON" })] {
            assert_eq!(store_and_read(value).await, vec![(500, "\"before\"".to_owned()); 2]);
        }
    }

    #[tokio::test]
    async fn infinity_is_null_before_it_reaches_the_store() {
        let store = TowerSessionStore::on_server(MemoryStore::new().unwrap());
        let session = Session::new(None, std::sync::Arc::new(store), None);
        session.insert("v", f64::INFINITY).await.unwrap();
        assert_eq!(session.get_value("v").await.unwrap(), Some(Value::Null));
    }
}
