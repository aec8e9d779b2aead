//! Remember me, accounts that change, and messages that are shown once.

use std::sync::{Arc, Mutex};

use sealstore::Error;
use sealstore::state::Field;
use sealstore::web::StoreConfig;

use super::*;
use crate::support::{HOUR, MINUTE, assert_err, logs, rotate};

fn remembered() -> SignIn<'static> {
    SignIn::new("ann").remember(true)
}

#[tokio::test]
async fn each_sign_in_chooses_whether_it_outlasts_the_browser() {
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let (mut kept, mut ordinary) = (node.signed_in(remembered()).await, node.ann().await);
        node.visit(&mut kept, async |s| s.insert("k", &1).await).await;
        ordinary.close();
        assert!(ordinary.cookies().is_empty());
        for _ in 0..2 {
            node.time.advance(DAY * 14);
            rotate(kept.sealer());
            kept.close();
            assert_eq!(node.visit(&mut kept, async |s| s.get("k")).await, Some(1), "{kind:?}");
        }
        let mut again = kept.clone();
        node.time.advance(DAY * 2);
        assert!(!node.is_in(&mut kept).await);

        node.visit(&mut again, async |s| s.sign_in_with(remembered()).await).await;
        node.visit(&mut again, async |s| s.reauthenticate("code").await).await;
        again.close();
        assert!(node.visit(&mut again, async |s| Ok(s.authentication("code"))).await.is_some());
        node.visit(&mut again, async |s| s.sign_in("ann").await).await;
        again.close();
        assert!(!node.is_in(&mut again).await);
    }
}

#[tokio::test]
async fn a_remembered_session_has_its_own_idle_timeout_and_stays_revoked() {
    for kind in KINDS {
        let node = Node::new(kind, |it| it.remembered_idle_timeout(DAY * 7)).await;
        let (mut idle, mut owner) =
            (node.signed_in(remembered()).await, node.signed_in(remembered()).await);
        let mut copy = owner.clone();
        node.visit(&mut owner, async |s| s.sign_out().await).await;
        node.time.advance(DAY * 6);
        assert!(!node.is_in(&mut copy).await && node.is_in(&mut idle).await);
        node.time.advance(DAY * 7);
        assert!(!node.is_in(&mut idle).await);
    }
}

#[tokio::test]
async fn an_old_key_forges_no_ordinary_session_for_longer_than_without_remembering() {
    let node = Node::new(Kind::Cookies, as_is).await;
    let stolen = (*node.blank.sealer().ring()).clone();
    let stolen = sealstore::Sealer::builder().clock(node.time.clock()).ring(stolen);
    let forge = ClientLayer::builder(stolen).sessions(node.sessions.clone()).build().unwrap();
    rotate(node.blank.sealer());
    for (wait, works) in [(HOUR * 11, true), (HOUR * 2, false)] {
        node.time.advance(wait);
        let mut thief = node.blank.another();
        thief.sign_in(&forge, "ann").await.unwrap();
        assert_eq!(node.is_in(&mut thief).await, works);
    }
}

#[tokio::test]
async fn settings_that_defeat_each_other_are_refused_or_warned_of() {
    let mut browser = TestBrowser::new().unwrap();
    let (sealer, store) = (browser.sealer().clone(), memory(browser.time()));
    let layer = |sessions| ClientLayer::builder(sealer.clone()).sessions(sessions);
    let warning = "long before their persistent";
    let before = logs::count(warning);
    let plain = layer(Sessions::new()).store(StoreConfig::persistent("session", DAY * 30));
    let plain = plain.build().unwrap();
    assert!(logs::count(warning) > before);
    let outcome = browser.with_session(&plain, async |s| s.sign_in_with(remembered()).await);
    assert_err!(outcome.await, Error::Config(_));
    let limit = |sessions: Sessions, n| sessions.limit(n, sealstore::state::WhenFull::EndOldest);
    for sessions in [
        Sessions::new().remembered_idle_timeout(DAY),
        Sessions::new().remember_for(DAY * 401),
        Sessions::new().list_devices(store.clone()),
        limit(Sessions::new(), 1),
        limit(Sessions::new().on_server(store), 0),
    ] {
        assert_err!(layer(sessions).build(), Error::Config(_));
    }
    assert_err!(
        layer(Sessions::new()).partitioned().insecure_plain_http().build(),
        Error::Config(_)
    );
}

#[tokio::test]
async fn a_disabled_account_or_a_changed_password_signs_out() {
    for kind in KINDS {
        let hash = Arc::new(Mutex::new(Some("one".to_owned())));
        let (stored, set) =
            (hash.clone(), |to: Option<&str>| *hash.lock().unwrap() = to.map(Into::into));
        let check = move |_| {
            let hash = stored.lock().unwrap().clone();
            async {
                if hash.as_deref() == Some("down") { Err("no database".into()) } else { Ok(hash) }
            }
        };
        let node = Node::new(kind, |it| it.check_account(check)).await;
        let (mut own, mut other) = (node.ann().await, node.ann().await);
        node.visit(&mut own, async |s| s.remove("").await).await;
        set(Some("down"));
        assert_err!(own.with_session(&node.layer, async |_| Ok(())).await, Error::Unavailable(_));
        set(None);
        assert!(!node.is_in(&mut own).await);
        assert_err!(own.another().sign_in(&node.layer, "ann").await, Error::NotSignedIn);

        set(Some("one"));
        let mut slow = node.session(&other).await;
        let mut changing = node.session(&own).await;
        set(Some("two"));
        assert_err!(slow.sign_out_others().await, Error::InvalidInput(_));
        assert!(!node.is_in(&mut other).await);
        assert_err!(slow.reauthenticate("code").await, Error::NotSignedIn);
        let late = SignIn::new("ann").credential("one");
        assert_err!(node.session(&node.blank).await.sign_in_with(late).await, Error::NotSignedIn);
        changing.credential_changed("two").await.unwrap();
        changing.reload().await.unwrap();
        assert_eq!(changing.devices().await.unwrap().len(), 1, "{kind:?}");
    }
}

#[tokio::test]
async fn a_flash_is_taken_once_and_an_absent_one_writes_nothing() {
    const FLASH: Field<String> = Field::new("flash");
    for kind in KINDS {
        let node = Node::new(kind, as_is).await;
        let mut browser = node.blank.another();
        assert_eq!(node.visit(&mut browser, async |s| FLASH.take(s).await).await, None);
        assert!(browser.cookies().is_empty());
        node.visit(&mut browser, async |s| FLASH.insert(s, &"hi".into()).await).await;
        node.time.advance(MINUTE);
        let mut parallel = node.session(&browser).await;
        for expected in [Some("hi".to_owned()), None] {
            assert_eq!(node.visit(&mut browser, async |s| FLASH.take(s).await).await, expected);
        }
        assert_eq!(FLASH.take(&mut parallel).await.unwrap().is_some(), kind == Kind::Cookies);
    }
}

#[tokio::test]
async fn a_typed_field_and_a_passive_look_work_without_a_framework() {
    const COUNT: sealstore::Field<u8> = sealstore::Field::new("count");
    let node = Node::new(Kind::Cookies, as_is).await;
    let mut ann = node.signed_in(SignIn::new("ann").remember(true)).await;
    node.visit(&mut ann, async |s| {
        assert!(s.is_signed_in() && s.info().unwrap().is_remembered());
        assert_eq!(COUNT.modify(s, |n| n.unwrap_or(1) + 1).await?, 2);
        assert_eq!((COUNT.get(s)?, s.get(COUNT.name())?), (Some(2), Some(2)));
        COUNT.remove(s).await?;
        assert_eq!(COUNT.get(s)?, None);
        Ok(())
    })
    .await;

    let mut jar = crate::support::jar::Jar(node.ann().await.cookies().clone());
    for expected in [true, false] {
        node.time.advance(crate::support::MINUTE * 20);
        let request = jar.open(&node.layer);
        assert_eq!(request.passive_session(None).await.unwrap().is_signed_in(), expected);
        jar.save(&request);
    }
}
