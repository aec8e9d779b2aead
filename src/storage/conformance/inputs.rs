//! Names and values at and past their limits.

use super::subject::{Subject, assert_fails};
use crate::Error;
use crate::encoding::to_base64;

const AWKWARD: [&str; 16] = [
    "key",
    "Key",
    "key ",
    " key",
    " ",
    "é",
    "e\u{301}",
    "e",
    "ß",
    "ss",
    "a\r\nget b",
    "🦀",
    "🦞",
    "'; --",
    "{tag}",
    "a\u{200b}",
];

pub(super) async fn names_are_compared_bytewise(s: Subject) {
    for name in AWKWARD {
        s.create(name, name, None).await;
        s.store.create(&format!("{}{name}", s.other), "k", name, None).await.unwrap();
    }
    for name in AWKWARD {
        assert_eq!(s.value(name).await.as_deref(), Some(name));
        let record = s.store.take(&format!("{}{name}", s.other), "k").await.unwrap();
        assert_eq!(record.unwrap().value, name);
    }
}

pub(super) async fn long_names_work(s: Subject) {
    let stem = "🦀".repeat(254);
    for last in ["🦀", "🦞"] {
        s.create(&format!("{stem}{last}"), last, None).await;
    }
    assert_eq!(s.keys(&stem).await, [format!("{stem}🦀"), format!("{stem}🦞")]);
    s.store.delete_context(&s.context).await.unwrap();

    let (context, key) = (format!("{}{}", s.other, "🦀".repeat(255 - s.other.len())), stem + "🦀");
    s.store.create(&context, &key, "v", None).await.unwrap();
    assert_eq!(s.store.take(&context, &key).await.unwrap().unwrap().value, "v");
}

pub(super) async fn bad_names_are_refused(s: Subject) {
    let (store, long) = (&s.store, "x".repeat(s.store.capabilities().max_name_chars + 1));
    for bad in ["", "a\0b", &long] {
        for (context, key) in [(bad, "k"), (&s.context, bad)] {
            assert_fails!(store.create(context, key, "v", None), Error::InvalidInput(_));
            assert_fails!(store.read(context, key), Error::InvalidInput(_));
            assert_fails!(store.update(context, key, "v", None, None), Error::InvalidInput(_));
            assert_fails!(store.delete(context, key, None), Error::InvalidInput(_));
            assert_fails!(store.touch(context, key, None), Error::InvalidInput(_));
            assert_fails!(store.take(context, key), Error::InvalidInput(_));
        }
        assert_fails!(store.keys(bad, ""), Error::InvalidInput(_));
        assert_fails!(store.touch_context(bad, None), Error::InvalidInput(_));
        assert_fails!(store.delete_context(bad), Error::InvalidInput(_));
    }
    assert_fails!(store.keys(&s.context, "\0"), Error::InvalidInput(_));
    assert_fails!(store.create(&s.context, "k", "a\0b", None), Error::InvalidInput(_));
    assert!(s.keys("").await.is_empty());
}

pub(super) async fn values_come_back_whole(s: Subject) {
    s.create("k", "start", None).await;
    for value in AWKWARD.into_iter().chain(["", "007", "1e3", "\r\nEND\r\n", "\\", "\u{10ffff}"]) {
        s.store.update(&s.context, "k", value, None, None).await.unwrap();
        assert_eq!(s.value("k").await.as_deref(), Some(value));
    }
}

pub(super) async fn size_limit_is_honest(s: Subject) {
    let capabilities = s.store.capabilities();
    let limit = capabilities.max_value_bytes;
    // A browser's room also holds the names, and compression may stretch it.
    let (fits, too_much) = match capabilities.server_side {
        true => (limit, limit + 1),
        false => (limit.saturating_sub(s.context.len() + 1), limit * 2),
    };
    let mut random = vec![0; too_much.min(4 << 20) * 3 / 4 + 1];
    rand::fill(&mut random[..]);
    let noise = to_base64(&random);
    let noise = noise.repeat(too_much.div_ceil(noise.len()));

    s.create("k", &noise[..fits], None).await;
    let (store, context, too_much) = (&s.store, &s.context, &noise[..too_much]);
    assert_fails!(store.update(context, "k", too_much, None, None), Error::TooLarge { .. });
    assert_fails!(store.create(context, "j", too_much, None), Error::TooLarge { .. });
    assert!(s.value("k").await.unwrap() == noise[..fits], "the largest value came back changed");
    assert_eq!(s.read("j").await, None);
}
