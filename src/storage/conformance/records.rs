//! The life of one record.

use super::subject::{Subject, assert_fails};
use crate::storage::Record;
use crate::{Error, Timestamp};

pub(super) async fn create_stores_once(s: Subject) {
    assert_eq!(s.read("k").await, None);
    let version = s.create("k", "first", None).await;
    assert_fails!(s.store.create(&s.context, "k", "second", s.after(5)), Error::AlreadyExists);
    assert_eq!(s.read("k").await, Some(Record::new("first".into(), None, version)));
    assert_eq!(s.store.read(&s.other, "k").await.unwrap(), None);
}

pub(super) async fn expiry_is_exact(s: Subject) {
    for lifetime in [1, 999, 1_001, 61_237] {
        let expires = s.after(lifetime);
        s.create("k", "v", expires).await;
        s.advance(lifetime - 1);
        assert_eq!(s.read("k").await.expect("gone early").expires, expires);
        s.advance(1);
        assert_eq!(s.read("k").await, None, "alive at its expiry");
    }
    const DAY: u64 = 86_400_000;
    for expires in [s.after(31 * DAY + 7), s.after(36_500 * DAY), Some(Timestamp::MAX)] {
        s.create("far", "v", expires).await;
        assert_eq!(s.store.take(&s.context, "far").await.unwrap().unwrap().expires, expires);
    }
}

pub(super) async fn expired_records_are_absent(s: Subject) {
    let version = s.create("k", "old", s.after(10)).await;
    s.advance(10);
    let (store, context) = (&s.store, &s.context);
    assert_fails!(store.update(context, "k", "v", None, None), Error::NotFound);
    assert_fails!(store.update(context, "k", "v", None, Some(version)), Error::NotFound);
    assert!(!store.touch(context, "k", None).await.unwrap(), "touch revived it");
    assert_eq!(s.read("k").await, None);
    assert_ne!(s.create("k", "new", s.after(10)).await, version);
    assert_eq!(s.value("k").await.unwrap(), "new");
    s.create("j", "v", s.after(10)).await;
    s.advance(10);
    assert_eq!(store.take(context, "k").await.unwrap(), None);
    assert!(!store.delete(context, "j", None).await.unwrap());
    s.create("past", "v", Some(Timestamp::from_millis(0))).await;
    assert_eq!(s.read("past").await, None);
}

pub(super) async fn update_replaces_and_never_creates(s: Subject) {
    assert_fails!(s.store.update(&s.context, "k", "v", None, None), Error::NotFound);
    assert_eq!(s.read("k").await, None);
    let mut previous = s.create("k", "first", s.after(500)).await;
    for expires in [s.after(900), None, None] {
        let version = s.store.update(&s.context, "k", "same", expires, None).await.unwrap();
        assert_ne!(version, previous);
        assert_eq!(s.read("k").await, Some(Record::new("same".into(), expires, version)));
        previous = version;
    }
    s.advance(1_000);
    assert!(s.read("k").await.is_some(), "the first expiry still applied");
}

pub(super) async fn versions_guard_writes(s: Subject) {
    let (store, context) = (&s.store, &s.context);
    let stale = Some(s.create("k", "first", None).await);
    let fresh = Some(store.update(context, "k", "second", None, stale).await.unwrap());
    assert_fails!(store.update(context, "k", "third", None, stale), Error::VersionMismatch);
    assert_fails!(store.delete(context, "k", stale), Error::VersionMismatch);
    assert_eq!(s.value("k").await.unwrap(), "second");
    assert!(store.delete(context, "k", fresh).await.unwrap());
    assert!(!store.delete(context, "k", fresh).await.unwrap());
    assert_eq!(s.read("k").await, None);
}

pub(super) async fn versions_are_not_reused(s: Subject) {
    let mut seen = Vec::new();
    for round in 0..6 {
        let created = s.create("k", "v", None).await;
        for &old in &seen {
            assert_fails!(s.store.delete(&s.context, "k", Some(old)), Error::VersionMismatch);
        }
        seen.extend([created, s.store.update(&s.context, "k", "v", None, None).await.unwrap()]);
        match round % 3 {
            0 => assert!(s.store.delete(&s.context, "k", None).await.unwrap()),
            1 => assert!(s.store.take(&s.context, "k").await.unwrap().is_some()),
            _ => s.store.delete_context(&s.context).await.unwrap(),
        }
    }
}

pub(super) async fn touch_changes_the_expiry_alone(s: Subject) {
    assert!(!s.store.touch(&s.context, "k", None).await.unwrap());
    let version = s.create("k", "v", s.after(10)).await;
    for expires in [s.after(5_000), None, None, s.after(100)] {
        assert!(s.store.touch(&s.context, "k", expires).await.unwrap());
        s.advance(20);
        assert_eq!(s.read("k").await, Some(Record::new("v".into(), expires, version)));
    }
    s.advance(20);
    assert_eq!(s.read("k").await, None);
}

pub(super) async fn take_removes(s: Subject) {
    let expires = s.after(1_234);
    let version = s.create("k", "v", expires).await;
    let taken = s.store.take(&s.context, "k").await.unwrap();
    assert_eq!(taken, Some(Record::new("v".into(), expires, version)));
    assert_eq!(s.store.take(&s.context, "k").await.unwrap(), None);
    assert_eq!(s.read("k").await, None);
}
