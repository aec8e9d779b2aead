//! What browsers, proxies and other people's cookies do to ours.

use http::Method;
use sealstore::backend::{ClientStore, LoadStatus};
use sealstore::web::{Browser, ClientLayer, ClientLayerBuilder, SameSite, StoreConfig};
use sealstore::{Error, ManualClock, OpenError, StorageExt, StorageService};

use crate::support::jar::{Jar, cross_site, open, respond};
use crate::support::{DAY, HOUR, SECOND, assert_err, noise, sealer};

fn builder() -> ClientLayerBuilder {
    ClientLayer::builder(sealer(&ManualClock::new())).store(StoreConfig::session("s"))
}

fn roomy() -> ClientLayer {
    builder().response_budget(60_000).browser_budget(60_000).build().unwrap()
}

async fn write(jar: &mut Jar, layer: &ClientLayer, value: &str) -> http::HeaderMap {
    let browser = jar.open(layer);
    browser.store("s").unwrap().put("c", "k", value, None).await.unwrap();
    jar.save(&browser)
}

async fn holding(layer: &ClientLayer, value: &str) -> Jar {
    let mut jar = Jar::default();
    write(&mut jar, layer, value).await;
    jar
}

async fn value(browser: Browser) -> Option<String> {
    browser.store("s").unwrap().read("c", "k").await.unwrap().map(|record| record.value)
}

async fn status(browser: &Browser) -> LoadStatus {
    browser.store("s").unwrap().usage().await.unwrap().status
}

#[tokio::test]
async fn ours_loads_beside_any_neighbour_and_in_any_header() {
    let layer = roomy();
    let ours = holding(&layer, "v").await.header().into_bytes();
    let neighbours: [&[u8]; 9] = [
        b"junk",
        b"t=%db",
        b"=x",
        "city=Zürich".as_bytes(),
        b"city=Z\xfcrich",
        b"q=\"",
        b";;",
        b"__Host-s=garbage",
        b"__Host-s=9.garbage; __Host-s.1=x; __Host-s.99=x; __Host-s2=x",
    ];
    for other in neighbours {
        for pair in [[other, &ours], [&ours, other]] {
            assert_eq!(value(open(&layer, &pair)).await.unwrap(), "v");
            assert_eq!(value(open(&layer, &[&pair.join(&b"; "[..])])).await.unwrap(), "v");
        }
    }
}

#[tokio::test]
async fn attempts_on_duplicates_are_bounded() {
    let layer = roomy();
    let ours = holding(&layer, "v").await.header();
    let behind = |count| open(&layer, &[("__Host-s=x; ".repeat(count) + &ours).as_bytes()]);
    assert_eq!((value(behind(7)).await, value(behind(8)).await), (Some("v".into()), None));
}

#[tokio::test]
async fn growing_and_shrinking_leaves_no_chunk_over() {
    let (layer, mut jar) = (roomy(), Jar::default());
    for (len, cookies) in [(10, 1), (7_000, 3), (10, 1), (4_000, 2)] {
        let newest = noise(len);
        write(&mut jar, &layer, &newest).await;
        assert_eq!((jar.0.len(), value(jar.open(&layer)).await), (cookies, Some(newest)));
    }
    jar.visit(&layer, async |store| store.delete_context("c").await.unwrap()).await;
    assert_eq!(jar, Jar::default());
}

#[tokio::test]
async fn eleven_chunks_load_reversed_and_beside_a_duplicate() {
    let (layer, big) = (roomy(), noise(31_000));
    let header = holding(&layer, &big).await.header();
    let reversed: Vec<&[u8]> = header.rsplit("; ").map(str::as_bytes).collect();
    assert_eq!(reversed.len(), 11);
    assert_eq!(value(open(&layer, &reversed)).await.unwrap(), big);
    assert_eq!(value(open(&layer, &[b"__Host-s.4=AAAA", header.as_bytes()])).await.unwrap(), big);
}

#[tokio::test]
async fn the_later_of_two_parallel_responses_reads_back_whole() {
    let (layer, later, mut jar) = (roomy(), noise(4_000), Jar::default());
    let three = write(&mut Jar::default(), &layer, &noise(7_000)).await;
    let two = write(&mut Jar::default(), &layer, &later).await;
    jar.apply(&three);
    jar.apply(&two);
    assert_eq!((jar.0.len(), value(jar.open(&layer)).await), (3, Some(later)));
}

#[tokio::test]
async fn damage_reads_as_empty_with_a_reason() {
    let layer = roomy();
    let [mut missing, mut changed] = [(); 2].map(|()| Jar::default());
    for jar in [&mut missing, &mut changed] {
        write(jar, &layer, &noise(7_000)).await;
    }
    missing.0.remove("__Host-s.1");
    let chunk = changed.0.get_mut("__Host-s.1").unwrap();
    chunk.replace_range(..1, if chunk.starts_with('A') { "B" } else { "A" });
    for (jar, reason) in [(missing, OpenError::Malformed), (changed, OpenError::Authentication)] {
        assert_eq!(status(&jar.open(&layer)).await, LoadStatus::Rejected(reason));
        assert_eq!(value(jar.open(&layer)).await, None);
    }
}

#[tokio::test]
async fn a_blob_does_not_open_under_another_name() {
    let layer = builder().store(StoreConfig::session("t")).build().unwrap();
    let moved = holding(&layer, "v").await.header().replacen("-s=", "-t=", 1);
    let usage = open(&layer, &[moved.as_bytes()]).store("t").unwrap().usage().await.unwrap();
    assert_eq!(usage.status, LoadStatus::Rejected(OpenError::Authentication));
}

#[tokio::test]
async fn a_read_sets_no_cookie_and_varies_on_cookie() {
    let layer = roomy();
    let jar = holding(&layer, "v").await;
    assert!(respond(&jar.open(&layer)).is_empty());
    let browser = jar.open(&layer);
    value(browser.clone()).await.unwrap();
    let response = respond(&browser);
    assert_eq!((response.len(), &response["vary"]), (2, &"Cookie".try_into().unwrap()));
    assert_eq!(response["cache-control"], "private");
}

#[tokio::test]
async fn a_write_keeps_the_response_out_of_shared_caches() {
    for (said, sent) in [
        ("public", "private"),
        ("Public, S-MaxAge=600, max-age=60", "private, max-age=60"),
        ("private=\"set-cookie, etag\", no-store", "private, no-store"),
    ] {
        let browser = Jar::default().open(&roomy());
        browser.store("s").unwrap().put("c", "k", "v", None).await.unwrap();
        let mut response = http::HeaderMap::new();
        response.insert("cache-control", said.try_into().unwrap());
        response.insert("cdn-cache-control", "max-age=600".try_into().unwrap());
        browser.save(&mut response);
        assert_eq!(response["cache-control"], sent);
        assert!(!response.contains_key("cdn-cache-control"));
    }
}

#[tokio::test]
async fn lifetimes_do_not_depend_on_the_browsers_clock() {
    let (time, mut jar) = (ManualClock::new(), Jar::default());
    let layer = ClientLayer::builder(sealer(&time))
        .store(StoreConfig::persistent("s", HOUR))
        .build()
        .unwrap();
    let response = write(&mut jar, &layer, "v").await;
    let attributes = response["set-cookie"].to_str().unwrap().split_once(';').unwrap().1;
    assert_eq!(attributes, " HttpOnly; SameSite=Lax; Secure; Path=/; Max-Age=3600");
    time.advance(HOUR - SECOND);
    assert!(value(jar.open(&layer)).await.is_some());
    time.advance(SECOND);
    assert_eq!(status(&jar.open(&layer)).await, LoadStatus::Rejected(OpenError::Expired));
}

#[tokio::test]
async fn withheld_state_is_overwritten_only_on_purpose() {
    let layer = roomy();
    assert_eq!(status(&cross_site(&layer, Method::GET, "document")).await, LoadStatus::Empty);
    assert_eq!(status(&cross_site(&layer, Method::GET, "image")).await, LoadStatus::Withheld);
    let browser = cross_site(&layer, Method::POST, "document");
    let store = browser.store("s").unwrap();
    assert_err!(store.put("c", "k", "v", None).await, Error::Withheld);
    assert_err!(store.delete("c", "k", None).await, Error::Withheld);
    store.allow_overwrite();
    store.put("c", "k", "v", None).await.unwrap();
    assert!(respond(&browser).contains_key("set-cookie"));

    for (same_site, method, expected) in [
        (SameSite::Strict, Method::GET, LoadStatus::Withheld),
        (SameSite::None, Method::POST, LoadStatus::Empty),
    ] {
        let store = StoreConfig::session("s").same_site(same_site);
        let layer = ClientLayer::builder(sealer(&ManualClock::new())).store(store).build().unwrap();
        assert_eq!(status(&cross_site(&layer, method, "document")).await, expected);
    }
}

#[tokio::test]
async fn plain_http_and_subdomains_take_one_setting_each() {
    for (builder, start, end) in [
        (builder().insecure_plain_http(), "s=", "SameSite=Lax; Path=/"),
        (
            builder().share_with_subdomains("example.org"),
            "__Secure-s=",
            "Secure; Path=/; Domain=example.org",
        ),
    ] {
        let response = write(&mut Jar::default(), &builder.build().unwrap(), "v").await;
        let line = response["set-cookie"].to_str().unwrap();
        assert!(line.starts_with(start) && line.ends_with(end), "{line}");
    }
}

#[test]
fn settings_that_browsers_would_drop_are_refused_at_start_up() {
    for builder in [
        builder().insecure_plain_http().store(StoreConfig::session("t").same_site(SameSite::None)),
        builder().insecure_plain_http().store(StoreConfig::session("__Host-t")),
        builder().share_with_subdomains("org"),
        builder().share_with_subdomains("example.org; Secure"),
        builder().store(StoreConfig::session("a b")),
        builder().store(StoreConfig::session("s")),
        builder().store(StoreConfig::persistent("t", DAY * 401)),
        builder().response_budget(1 << 20),
    ] {
        assert_err!(builder.build(), Error::Config(_));
    }
}

#[tokio::test]
async fn a_write_past_either_budget_fails_at_the_call_and_changes_nothing() {
    let layer = builder().store(StoreConfig::session("t")).store(StoreConfig::session("u"));
    let (layer, mut jar, big) = (layer.build().unwrap(), Jar::default(), noise(2_200));
    let put = async |browser: &Browser, name| {
        browser.store(name).unwrap().put("c", "k", &big, None).await
    };
    let browser = jar.open(&layer);
    put(&browser, "s").await.unwrap();
    assert_err!(put(&browser, "t").await, Error::TooLarge { limit: 3_500, .. });
    assert_eq!(browser.store("t").unwrap().read("c", "k").await.unwrap(), None);
    jar.save(&browser);

    let browser = jar.open(&layer);
    put(&browser, "t").await.unwrap();
    jar.save(&browser);
    assert_err!(put(&jar.open(&layer), "u").await, Error::TooLarge { limit: 7_000, .. });
    assert_eq!(value(jar.open(&layer)).await.unwrap(), big);
}

#[tokio::test]
async fn compression_is_off_unless_asked_for() {
    let layer = builder().store(StoreConfig::session("t").compress()).build().unwrap();
    let (browser, repetitive) = (Jar::default().open(&layer), "ab".repeat(20_000));
    let put = async |store: ClientStore| store.put("c", "k", &repetitive, None).await;
    assert_err!(put(browser.store("s").unwrap()).await, Error::TooLarge { .. });
    put(browser.store("t").unwrap()).await.unwrap();
}

#[tokio::test]
async fn a_delete_on_purpose_removes_withheld_state() {
    let layer = roomy();
    let (mut jar, browser) =
        (holding(&layer, "v").await, cross_site(&layer, Method::POST, "document"));
    let store = browser.store("s").unwrap();
    store.allow_overwrite();
    store.delete_context("c").await.unwrap();
    jar.save(&browser);
    assert_eq!(jar, Jar::default());
}

#[tokio::test]
async fn emptying_and_refilling_a_store_does_not_dodge_the_budget() {
    let layer = builder().store(StoreConfig::session("t")).browser_budget(2_000).build().unwrap();
    let browser = holding(&layer, &noise(1_000)).await.open(&layer);
    let [s, t] = ["s", "t"].map(|name| browser.store(name).unwrap());
    s.delete_context("c").await.unwrap();
    t.put("c", "k", &noise(1_000), None).await.unwrap();
    assert_err!(s.put("c", "k", &noise(900), None).await, Error::TooLarge { limit: 2_000, .. });
}

#[tokio::test]
async fn the_stated_capacity_fits_wherever_chunks_break() {
    let sealer = sealer(&ManualClock::new());
    for name in ["s", "ss", "sss", "ssss"] {
        for budget in (4_090..4_130).chain(8_200..8_240) {
            let layer = ClientLayer::builder(sealer.clone())
                .store(StoreConfig::persistent(name, DAY * 400))
                .response_budget(budget)
                .browser_budget(budget);
            let (layer, mut jar) = (layer.build().unwrap(), Jar::default());
            let browser = jar.open(&layer);
            let store = browser.store(name).unwrap();
            let value = "x".repeat(store.capabilities().max_value_bytes - "ck".len());
            store.create("c", "k", &value, store.expires_in(DAY * 400)).await.unwrap();
            jar.save(&browser);
            let again = jar.open(&layer).store(name).unwrap().read("c", "k").await;
            assert_eq!(again.unwrap().unwrap().value, value);
        }
    }
}
