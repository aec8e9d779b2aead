//! The two endpoints, for clients that do everything wrong.

use std::sync::Arc;

use base64::Engine;
use sealstore::Sealer;
use sealstore::web::ClientLayer;
use serde_json::json;

use super::{BASE64, Device, Key, REFRESH, REGISTER, node, quoted};
use crate::accounts::{KINDS, Kind};
use crate::support::process::{program, run};
use crate::support::{DAY, MINUTE, rotate, sealer};

#[tokio::test]
async fn a_session_registers_once_with_its_own_fresh_challenge() {
    for kind in KINDS {
        let node = node(kind).await;
        let [mut owner, mut slow] =
            [Device::signed_in(&node).await, Device::signed_in(&node).await];
        let mut swapped = Device { offer: slow.offer.clone(), ..owner.clone() };
        let mut unsigned = Device { key: Key(owner.key.0.clone(), Key::new().1), ..owner.clone() };
        for device in [&mut swapped, &mut unsigned] {
            assert_eq!(device.register(&node).await, 403, "{kind:?}");
        }
        let mut rival = Device { key: Key::new(), ..owner.clone() };
        let statuses = tokio::join!(owner.register(&node), rival.register(&node));
        assert!([(200, 403), (403, 200)].contains(&statuses) && owner.register(&node).await == 403);
        node.time.advance(MINUTE * 6);
        assert_eq!(slow.register(&node).await, 403);
    }
}

#[tokio::test]
async fn a_stale_used_or_foreign_proof_gets_a_new_challenge() {
    let node = node(Kind::Cookies).await;
    let [mut owner, mut other] = [Device::bound(&node).await, Device::bound(&node).await];
    let key = owner.key.clone();
    let stale = key.prove(&owner.challenge(&node).await);
    node.time.advance(MINUTE * 6);
    let used = format!("\"{}\";a=1", key.prove(&owner.challenge(&node).await));
    assert_eq!(owner.ask(&node, Some(&used)).await.status(), 200);
    let foreign = key.prove(&other.challenge(&node).await);
    let forged = other.key.prove(&owner.challenge(&node).await);
    for proof in [stale, used, foreign, forged, key.prove(&owner.offer), key.prove("")] {
        let response = owner.ask(&node, Some(&proof)).await;
        assert!(response.status() == 403 && !response.headers().contains_key("set-cookie"));
        let proof = key.prove(&quoted(&response, "secure-session-challenge", 1));
        assert_eq!(owner.ask(&node, Some(&proof)).await.status(), 200);
    }
}

#[tokio::test]
async fn only_malformed_input_gets_400_and_a_skip_excuses_nothing() {
    let node = node(Kind::Cookies).await;
    let mut owner = Device::bound(&node).await;
    let challenge = owner.challenge(&node).await;
    let with = |member: &str, value| {
        let mut key = owner.key.clone();
        key.0[member] = value;
        key.prove(&challenge)
    };
    let none = Key(json!({ "alg": "none" }), Arc::new(|_| Vec::new())).prove(&challenge);
    let odd = [with("alg", json!("HS256")), with("typ", json!("JWT")), with("crit", json!([]))];
    let long = with("x", json!("x".repeat(4000)));
    for proof in odd.into_iter().chain([none, long, "a.b.c".into(), "\"".into(), String::new()]) {
        assert_eq!(owner.ask(&node, Some(&proof)).await.status(), 400, "{proof}");
        let response = owner.post(&node, REGISTER, &[("secure-session-response", &proof)]).await;
        assert_eq!(response.status(), 400);
    }
    assert_eq!(owner.post(&node, REFRESH, &[]).await.status(), 400);
    assert_eq!(owner.post(&node, REFRESH, &[("sec-secure-session-id", "x")]).await.status(), 400);

    node.time.advance(MINUTE * 11);
    let skipped = format!("unreachable;session_identifier=\"{}\"", owner.id);
    let response = owner.post(&node, "/others", &[("secure-session-skipped", &skipped)]).await;
    assert_eq!(response.status(), 401);
}

#[tokio::test]
async fn an_outage_or_an_unknown_key_gets_503() {
    for kind in KINDS {
        let node = node(kind).await;
        let (mut owner, mut behind) = (Device::bound(&node).await, node.clone());
        let proof = owner.key.clone().prove(&owner.challenge(&node).await);
        node.link.set_down(true);
        assert_eq!(owner.ask(&node, Some(&proof)).await.status(), 503);
        node.link.set_down(false);

        let sealer =
            Sealer::builder().clock(node.time.clock()).ring((*node.blank.sealer().ring()).clone());
        behind.layer =
            ClientLayer::builder(sealer).sessions(node.sessions.clone()).build().unwrap();
        rotate(node.blank.sealer());
        let newer = owner.key.clone().prove(&owner.challenge(&node).await);
        assert_eq!(owner.ask(&behind, Some(&newer)).await.status(), 503);
        assert_eq!(Device::bound(&node).await.ask(&behind, None).await.status(), 503);
        node.visit(&mut owner.browser, async |it| it.insert("n", &1).await).await;
        let status = owner.ask(&behind, None).await.status();
        assert_eq!(status, if kind == Kind::Cookies { 503 } else { 403 });
    }
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn an_rsa_key_works_unless_it_is_short() {
    for (bits, status) in [("1024", 400), ("2048", 200)] {
        let (node, folder) = (node(Kind::Server).await, tempfile::tempdir().unwrap());
        let path = folder.path().to_owned();
        let openssl =
            move |line: &str| run(program("openssl").args(line.split(' ')).current_dir(&path));
        openssl(&format!("genrsa -out key {bits}"));
        let hex = openssl("rsa -in key -noout -modulus").trim().replace("Modulus=", "");
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let n = BASE64.encode((0..hex.len()).step_by(2).map(byte).collect::<Vec<_>>());
        let sign = move |text: &[u8]| {
            std::fs::write(folder.path().join("text"), text).unwrap();
            openssl("dgst -sha256 -sign key -out signature text");
            std::fs::read(folder.path().join("signature")).unwrap()
        };
        let header = json!({ "alg": "RS256", "jwk": { "kty": "RSA", "n": n, "e": "AQAB" } });
        let mut owner =
            Device { key: Key(header, Arc::new(sign)), ..Device::signed_in(&node).await };
        assert_eq!(owner.register(&node).await, status);
        assert!(status != 200 || owner.refresh(&node).await.status() == 200);
    }
}

#[tokio::test]
async fn an_expired_identifier_whose_key_is_gone_ends_the_refreshing() {
    let node = node(Kind::Server).await;
    let mut owner = Device::bound(&node).await;
    node.blank.sealer().set_ring((*sealer(&node.time).ring()).clone());
    assert_eq!(owner.ask(&node, None).await.status(), 503);
    node.time.advance(DAY * 30);
    assert!(owner.is_told_to_stop(&node).await);
}
