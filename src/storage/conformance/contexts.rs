//! Operations on a whole context.

use super::subject::Subject;
use crate::storage::Record;

pub(super) async fn keys_are_live_sorted_and_literal(s: Subject) {
    assert!(s.keys("").await.is_empty());
    let mut keys = ["ab", "a%", "a_", "a*", "a?", "a[b]", "a\\", "a!", "Ab", "b", "é", "ab c"];
    for key in keys {
        s.create(key, "v", None).await;
    }
    s.create("a-expired", "v", s.after(5)).await;
    s.create("a-deleted", "v", None).await;
    s.store.delete(&s.context, "a-deleted", None).await.unwrap();
    s.store.create(&s.other, "a-other", "v", None).await.unwrap();
    s.advance(5);
    keys.sort_unstable();
    for prefix in ["", "a", "ab", "ab ", "A", "a%", "a_", "a*", "a?", "a[", "a\\", "a!", "é", "z"]
    {
        let expected: Vec<_> = keys.into_iter().filter(|key| key.starts_with(prefix)).collect();
        assert_eq!(s.keys(prefix).await, expected, "under the prefix {prefix:?}");
    }
}

pub(super) async fn touch_context_spares_others_and_the_dead(s: Subject) {
    let version = s.create("short", "v", s.after(20)).await;
    s.create("endless", "v", None).await;
    s.create("dead", "v", s.after(5)).await;
    s.store.create(&s.other, "k", "v", None).await.unwrap();
    s.advance(5);
    let expires = s.after(100);
    s.store.touch_context(&s.context, expires).await.unwrap();
    s.advance(99);
    assert_eq!(s.read("short").await, Some(Record::new("v".into(), expires, version)));
    assert_eq!(s.keys("").await, ["endless", "short"]);
    s.advance(1);
    assert!(s.keys("").await.is_empty());
    assert_eq!(s.store.read(&s.other, "k").await.unwrap().unwrap().expires, None);
}

pub(super) async fn delete_context_spares_others(s: Subject) {
    let longer = format!("{}:a", s.context);
    s.store.create(&longer, "k", "v", None).await.unwrap();
    for key in ["a:k", "b", "c"] {
        s.create(key, "v", None).await;
    }
    s.store.update(&s.context, "c", "changed", None, None).await.unwrap();
    s.store.delete_context(&s.context).await.unwrap();
    assert_eq!((s.read("a:k").await, s.read("c").await), (None, None));
    assert!(!s.store.touch(&s.context, "b", None).await.unwrap());
    s.create("b", "again", None).await;
    assert_eq!(s.keys("").await, ["b"]);
    assert!(s.store.take(&longer, "k").await.unwrap().is_some(), "a similar context went too");
}

pub(super) async fn reap_spares_the_living(s: Subject) {
    s.create("dead", "v", s.after(5)).await;
    s.create("alive", "v", s.after(6)).await;
    s.create("endless", "v", None).await;
    s.advance(5);
    s.store.reap().await.unwrap();
    assert_eq!(s.keys("").await, ["alive", "endless"]);
    assert_eq!(s.store.reap().await.unwrap(), 0, "the first pass left expired records");
}
