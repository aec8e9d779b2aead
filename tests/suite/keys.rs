//! Rotation and reloading, as running nodes see them.

use std::fs;
use std::time::Duration;

use sealstore::backend::LoadStatus;
use sealstore::keyring::{KeyFile, KeyRing, KeyState};
use sealstore::seal::Purpose;
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{Clock, ManualClock, OpenError, Sealer, StorageExt, StorageService};

use crate::support::jar::Jar;
use crate::support::{DAY, HOUR, MINUTE, assert_err, eventually, logs, rotate, sealer};

fn layer(sealer: &Sealer) -> ClientLayer {
    ClientLayer::builder(sealer.clone()).store(StoreConfig::session("s")).build().unwrap()
}

fn new_ring() -> KeyRing {
    KeyRing::generate(Clock::system().now()).unwrap()
}

#[tokio::test]
async fn rotation_with_a_late_node_and_skewed_clocks_signs_nobody_out() {
    let time = ManualClock::new();
    let mut ring = KeyRing::generate(time.now()).unwrap();
    let behind = time.clone();
    let clocks = [time.clock(), Clock::from_fn(move || behind.now() - MINUTE * 5)];
    let sealers = clocks.map(|clock| Sealer::builder().clock(clock).ring(ring.clone()));
    let nodes = sealers.each_ref().map(layer);
    let mut browsers = vec![Jar::default(); 10];
    let mut keys_seen = std::collections::HashSet::new();
    for minute in 0..240_usize {
        match minute % 70 {
            5 => {
                ring.rotate(time.now(), HOUR).unwrap();
                sealers[0].set_ring(ring.clone());
            }
            55 => sealers[1].set_ring(ring.clone()),
            _ => {}
        }
        for (number, jar) in browsers.iter_mut().enumerate() {
            let visit = async |store: sealstore::backend::ClientStore| {
                let seen =
                    store.read_json("c", "n").await.unwrap().map_or(0, |record| record.value);
                assert_eq!(minute, seen);
                keys_seen.extend(store.usage().await.unwrap().key_id);
                store.put_json("c", "n", &(seen + 1), None).await.unwrap();
            };
            jar.visit(&nodes[(minute + number) % 2], visit).await;
        }
        time.advance(MINUTE);
    }
    assert_eq!(keys_seen.len(), 4);
}

#[tokio::test]
async fn a_node_that_lacks_the_key_leaves_the_cookie_alone() {
    let current = sealer(&ManualClock::new());
    let late = Sealer::new((*current.ring()).clone());
    rotate(&current);
    let mut jar = Jar::default();
    jar.visit(&layer(&current), async |s| s.put("c", "k", "v", None).await.unwrap()).await;
    let browser = jar.open(&layer(&late));
    let store = browser.store("s").unwrap();
    assert_eq!(store.usage().await.unwrap().status, LoadStatus::Rejected(OpenError::UnknownKey));
    assert_eq!(store.read("c", "k").await.unwrap(), None);
    assert!(!store.delete("c", "k", None).await.unwrap());
    assert!(!jar.save(&browser).contains_key("set-cookie"));
}

#[tokio::test]
async fn a_blob_moves_to_a_new_key_when_it_is_written_and_not_when_it_is_read() {
    let (sealer, mut jar) = (sealer(&ManualClock::new()), Jar::default());
    let layer = layer(&sealer);
    jar.visit(&layer, async |s| s.put("c", "k", "v", None).await.unwrap()).await;
    let old = jar.clone();
    rotate(&sealer);
    assert!(jar.visit(&layer, async |s| s.read("c", "k").await.unwrap()).await.is_some());
    assert_eq!(jar, old);
    jar.visit(&layer, async |s| s.put("c", "k", "w", None).await.unwrap()).await;
    let usage = jar.visit(&layer, async |s| s.usage().await.unwrap()).await;
    assert_eq!(usage.key_id, Some(sealer.ring().active_key(sealer.now())));
}

#[tokio::test]
async fn on_request_a_blob_under_a_replaced_key_is_sealed_again_once_and_unchanged() {
    let time = ManualClock::new();
    let (sealer, mut jar) = (sealer(&time), Jar::default());
    let store = StoreConfig::session("s").reseal_on_read();
    let layer = ClientLayer::builder(sealer.clone()).store(store).build().unwrap();
    jar.visit(&layer, async |s| s.put("c", "k", "v", s.expires_in(DAY * 9)).await.unwrap()).await;
    let read = async |s: sealstore::backend::ClientStore| s.read("c", "k").await.unwrap();
    let (record, old) = (jar.visit(&layer, read).await, jar.clone());
    rotate(&sealer);
    time.advance(HOUR);
    jar.visit(&layer, async |_| ()).await;
    assert_eq!(jar, old, "a store that nobody opened was written");
    assert_eq!(jar.visit(&layer, read).await, record);
    let resealed = jar.clone();
    assert_ne!(resealed, old);
    assert_eq!(jar.visit(&layer, read).await, record);
    assert_eq!(jar, resealed);
    time.advance(DAY - HOUR);
    assert_eq!(jar.visit(&layer, read).await, None, "sealing again extended its life");
}

#[tokio::test]
async fn a_bad_file_keeps_the_last_good_ring_with_one_warning() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("keys.json");
    let warnings = || logs::count(path.to_str().unwrap());
    let install = |ring: &KeyRing| {
        fs::write(path.with_extension("new"), ring.export_with_secrets()).unwrap();
        fs::rename(path.with_extension("new"), &path).unwrap();
    };
    let mut ring = new_ring();
    install(&ring);
    let sealer = Sealer::builder().reload_every(Duration::from_millis(2)).file(&path).unwrap();
    let half = &ring.export_with_secrets()[..90];
    for (spell, damage) in [None, Some(""), Some(half)].into_iter().enumerate() {
        assert_eq!(warnings(), spell);
        damage.map_or_else(|| fs::remove_file(&path), |text| fs::write(&path, text)).unwrap();
        eventually("it warns", async || warnings() > spell).await;
        tokio::time::sleep(Duration::from_millis(50)).await;
        assert_eq!(sealer.ring().export_with_secrets(), ring.export_with_secrets());
        assert_eq!(fs::read_to_string(&path).ok().as_deref(), damage);
        let id = ring.rotate(sealer.now(), Duration::ZERO).unwrap();
        install(&ring);
        eventually("it reloads", async || sealer.ring().active_key(sealer.now()) == id).await;
    }
    assert_eq!(warnings(), 3);
}

#[tokio::test]
async fn a_symlink_swap_is_noticed() {
    use std::os::unix::fs::symlink;
    let directory = tempfile::tempdir().unwrap();
    let at = |name: &str| directory.path().join(name);
    let rings = ["one", "two"].map(|name| {
        let ring = new_ring();
        fs::create_dir(at(name)).unwrap();
        KeyFile::new(at(name).join("keys.json")).create(&ring).unwrap();
        ring.export_with_secrets()
    });
    symlink("one", at("..data")).unwrap();
    symlink("..data/keys.json", at("keys.json")).unwrap();
    let sealer = Sealer::from_file(at("keys.json")).unwrap();
    assert_eq!(sealer.ring().export_with_secrets(), rings[0]);
    symlink("two", at("..next")).unwrap();
    fs::rename(at("..next"), at("..data")).unwrap();
    eventually("it reloads", async || sealer.ring().export_with_secrets() == rings[1]).await;
}

#[test]
fn an_unknown_key_prompts_an_early_reload() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("keys.json");
    KeyFile::new(&path).create(&new_ring()).unwrap();
    let slow = Sealer::builder().reload_every(DAY).file(&path).unwrap();
    KeyFile::new(&path).modify(|ring| ring.rotate(slow.now(), Duration::ZERO)).unwrap();
    let purpose = Purpose::new("p", HOUR).unwrap();
    let blob =
        Sealer::from_file(&path).unwrap().seal(&purpose, b"x", b"", slow.now() + HOUR).unwrap();
    assert!(slow.open(&purpose, blob, b"").is_ok());
}

#[test]
fn a_ring_loads_after_a_windows_editor_or_shell() {
    let original = new_ring().export_with_secrets();
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}{}", original.replace('\n', "\r\n"));
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(KeyRing::from_bytes(&bytes).unwrap().export_with_secrets(), original);
        }
    }
}

#[test]
fn a_doubtful_ring_is_refused() {
    let good = include_str!("../fixtures/ring.json");
    for (from, to, why) in [
        ("\"format\": 1", "\"format\": 2", "upgrade"),
        ("000000a1", "000000c3", "twice"),
        ("1600000000000", "1600000000", "seconds"),
        ("oaGh", "", "32 bytes"),
        ("\"revoked\"", "\"revokd\"", "unknown"),
        ("\"secret\"", "\"revoked\": 1, \"secret\"", "no usable key"),
    ] {
        assert_err!(good.replace(from, to).parse::<KeyRing>(), error if error.to_string().contains(why));
    }
}

#[test]
fn after_a_revocation_a_slow_clock_does_not_fall_back_on_an_old_key() {
    let now = Clock::system().now();
    let mut ring = KeyRing::generate(now - DAY * 9).unwrap();
    let leaked = ring.rotate(now - DAY * 5, HOUR).unwrap();
    let fresh = ring.revoke(leaked, now).unwrap().unwrap();
    assert_eq!(ring.active_key(now - MINUTE * 5), fresh);
}

#[test]
fn revoking_a_staged_key_leaves_the_active_one_in_place() {
    let now = Clock::system().now();
    let mut ring = KeyRing::generate(now).unwrap();
    let staged = ring.rotate(now, HOUR).unwrap();
    assert_eq!(ring.revoke(staged, now).unwrap(), None);
    assert_eq!(ring.prune(now + DAY * 500, DAY * 400), [staged]);
    assert_eq!(ring.keys(now + DAY * 500)[0].state, KeyState::Active);
}

#[test]
fn an_earlier_staged_key_does_not_undo_a_rotation() {
    let now = Clock::system().now();
    let mut ring = KeyRing::generate(now).unwrap();
    ring.rotate(now, HOUR).unwrap();
    let urgent = ring.rotate(now, Duration::ZERO).unwrap();
    assert_eq!([ring.active_key(now), ring.active_key(now + DAY)], [urgent; 2]);
}

#[test]
fn a_key_from_the_future_does_not_hide_that_rotation_is_due() {
    let now = Clock::system().now();
    let mut ring = KeyRing::generate(now - DAY * 300).unwrap();
    ring.rotate(now + DAY * 3650, HOUR).unwrap();
    assert_eq!(ring.age(now), DAY * 300);
    assert_err!(ring.rotate(now, HOUR), error if error.to_string().contains("future"));
}

#[test]
fn a_ring_given_as_a_path_is_not_repeated() {
    let text = include_str!("../fixtures/ring.json");
    assert_err!(Sealer::from_file(text), error if !error.to_string().contains("w8PD"));
}

#[test]
fn the_active_key_opens_even_if_a_revoked_one_had_replaced_it() {
    let text = include_str!("../fixtures/ring.json")
        .replace("\"activates\": 1750000000000", "\"activates\": 9000000000000");
    let (sealer, purpose) = (Sealer::new(text.parse().unwrap()), Purpose::new("p", HOUR).unwrap());
    let blob = sealer.seal(&purpose, b"x", b"", sealer.now() + HOUR).unwrap();
    assert!(!sealer.open(&purpose, blob, b"").unwrap().key_replaced);
}
