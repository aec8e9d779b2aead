use http::Method;
use sealstore::state::Sessions;
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{Error, ManualClock};

use super::Site;
use crate::support::jar::{Jar, cross_site, respond};
use crate::support::{HOUR, assert_err, sealer};

super::everywhere!(
    signing_in_changes_the_id_and_keeps_only_what_is_the_users,
    timeouts_hold_and_renewal_is_rare,
    a_slow_response_does_not_undo_a_logout,
    a_renewed_copy_dies_with_the_original,
    revoking_ends_earlier_sessions_only,
    a_binding_must_match,
    parallel_requests_lose_nothing_on_a_server,
    a_service_finds_its_session_on_a_server,
);

mod checks {
    use futures_util::future::join_all;

    use super::*;
    use crate::support::{MINUTE, SECOND};

    pub async fn signing_in_changes_the_id_and_keeps_only_what_is_the_users(site: Site) {
        let mut jar = Jar::default();
        assert_eq!((site.user(&mut jar).await, jar.0.len()), (None, 0));
        site.visit(&mut jar, async |s| s.insert("cart", &["tea"]).await).await;
        let (mut ids, mut earlier) = (std::collections::HashSet::new(), Vec::new());
        for (user, keeps_cart, keeps_authentication) in
            [("alice", true, false), ("alice", true, true), ("bob", false, false)]
        {
            earlier.push(jar.clone());
            site.visit(&mut jar, async |s| {
                s.sign_in(user).await?;
                assert!(ids.insert(s.info().unwrap().id().to_owned()));
                assert_eq!(s.get::<Vec<String>>("cart")?.is_some(), keeps_cart);
                assert_eq!(s.authentication("otp").is_some(), keeps_authentication);
                s.add_authentication("otp", MINUTE).await
            })
            .await;
        }
        for mut jar in earlier {
            assert_eq!(site.user(&mut jar).await, None);
        }
        site.time.advance(MINUTE);
        site.visit(&mut jar, async |s| {
            assert_eq!((s.user(), s.authentication("otp")), (Some("bob"), None));
            Ok(())
        })
        .await;
    }

    pub async fn timeouts_hold_and_renewal_is_rare(site: Site) {
        let (mut active, mut idle) = (site.signed_in("a").await, site.signed_in("i").await);
        let mut renewals = 0;
        for minute in 1..720 {
            site.time.advance(MINUTE);
            let before = active.clone();
            assert!(site.user(&mut active).await.is_some());
            renewals += usize::from(active != before);
            if minute == 29 {
                assert!(site.user(&mut idle.clone()).await.is_some());
            } else if minute == 60 {
                assert_eq!(site.user(&mut idle).await, None);
            }
        }
        assert_eq!(renewals, if site.on_server { 0 } else { 230 });
        site.time.advance(MINUTE);
        assert_eq!(site.user(&mut active).await, None);

        let mut idle = site.signed_in("i").await;
        site.time.advance(MINUTE * 30);
        assert_eq!(site.user(&mut idle).await, None);
    }

    pub async fn a_slow_response_does_not_undo_a_logout(site: Site) {
        let mut jar = site.signed_in("alice").await;
        let (original, slow) = (jar.clone(), jar.open(&site.layer));
        let mut session = slow.session(None).await.unwrap();
        site.visit(&mut jar, async |s| s.sign_out().await).await;
        assert_eq!(jar.0.len(), usize::from(!site.on_server), "more than the marker is left");
        match session.insert("late", &1).await {
            outcome if site.on_server => assert_err!(outcome, Error::NotFound),
            outcome => outcome.unwrap(),
        }
        jar = original;
        jar.save(&slow);
        assert_eq!(site.user(&mut jar).await, None);
    }

    pub async fn a_renewed_copy_dies_with_the_original(site: Site) {
        let mut jar = site.signed_in("alice").await;
        let mut copy = jar.clone();
        site.time.advance(MINUTE * 20);
        assert!(site.user(&mut copy).await.is_some());
        site.visit(&mut jar, async |s| s.sign_out().await).await;
        for _ in 0..3 {
            assert_eq!(site.user(&mut copy).await, None);
            site.time.advance(MINUTE * 14);
        }
    }

    pub async fn revoking_ends_earlier_sessions_only(site: Site) {
        let mut jars =
            join_all(["ann", "ann", "ann", "ben"].map(|user| site.signed_in(user))).await;
        let alive = async |jars: &mut Vec<Jar>| -> Vec<bool> {
            join_all(jars.iter_mut().map(|jar| site.user(jar)))
                .await
                .iter()
                .map(Option::is_some)
                .collect()
        };
        let id = site.visit(&mut jars[0], async |s| Ok(s.info().unwrap().id().to_owned())).await;
        site.sessions.revoke_session(&id).await.unwrap();
        assert_eq!(alive(&mut jars).await, [false, true, true, true]);
        site.sessions.revoke_user("ann").await.unwrap();
        jars[0] = site.signed_in("ann").await;
        assert_eq!(alive(&mut jars).await, [true, false, false, true]);
        site.sessions.revoke_all().await.unwrap();
        jars[1] = site.signed_in("ann").await;
        site.time.advance(SECOND * 10);
        assert_eq!(alive(&mut jars).await, [false, true, false, false]);
    }

    pub async fn a_binding_must_match(site: Site) {
        let mut jar = Jar::default();
        let browser = jar.open(&site.layer);
        browser.session(Some("192.0.2.1")).await.unwrap().sign_in("alice").await.unwrap();
        jar.save(&browser);
        for (binding, found) in
            [(Some("192.0.2.2"), false), (None, false), (Some("192.0.2.1"), true)]
        {
            assert_eq!(
                jar.open(&site.layer).session(binding).await.unwrap().info().is_some(),
                found
            );
        }
        jar.open(&site.layer).session(Some("192.0.2.2")).await.unwrap().sign_out().await.unwrap();
        assert!(jar.open(&site.layer).session(Some("192.0.2.1")).await.unwrap().info().is_none());
    }

    pub async fn parallel_requests_lose_nothing_on_a_server(site: Site) {
        let mut jar = site.signed_in("alice").await;
        let shared = jar.open(&site.layer);
        // In the browser, this holds only among the handles of one request.
        let browser = || if site.on_server { jar.open(&site.layer) } else { shared.clone() };
        let sessions =
            join_all((0..12).map(async |_| browser().session(None).await.unwrap())).await;
        join_all(sessions.into_iter().enumerate().map(|(number, mut session)| async move {
            session.insert(&number.to_string(), &number).await.unwrap();
            session.modify("count", |count| count.unwrap_or(0) + 1).await.unwrap();
        }))
        .await;
        jar.save(&shared);
        site.visit(&mut jar, async |s| {
            assert!((0..12).all(|number| s.get(&number.to_string()).unwrap() == Some(number)));
            assert_eq!(s.get("count")?, Some(12));
            s.remove("count").await?;
            assert_eq!(s.get::<u8>("count")?, None);
            Ok(())
        })
        .await;
    }

    pub async fn a_service_finds_its_session_on_a_server(site: Site) {
        let mut jar = site.signed_in("alice").await;
        site.visit(&mut jar, async |s| {
            s.add_service("wiki", "old").await?;
            s.add_service("wiki", "w-1").await?;
            s.sign_in("alice").await?;
            assert_eq!(
                Vec::from_iter(s.info().unwrap().services().into_iter().map(|s| s.session_id)),
                ["w-1"]
            );
            Ok(())
        })
        .await;
        let find = |service, id| site.sessions.find_by_service(service, id);
        if !site.on_server {
            return assert_err!(find("wiki", "w-1").await, Error::Unsupported(_));
        }
        assert!(
            find("wiki", "old").await.unwrap().is_empty()
                && find("shop", "w-1").await.unwrap().is_empty()
        );
        let [found] = &find("wiki", "w-1").await.unwrap()[..] else { panic!("not exactly one") };
        site.sessions.revoke_session(found.id()).await.unwrap();
        assert_eq!(site.user(&mut jar).await, None);
    }
}

#[tokio::test]
async fn across_sites_only_a_sign_in_replaces_the_session() {
    let site = Site::new(&ManualClock::new(), None).await;
    let browser = cross_site(&site.layer, Method::POST, "document");
    let mut session = browser.session(None).await.unwrap();
    assert_err!(session.insert("k", &1).await, Error::Withheld);
    assert_err!(session.sign_out().await, Error::Withheld);
    session.sign_in("alice").await.unwrap();
    let mut jar = Jar::default();
    jar.apply(&respond(&browser));
    assert_eq!(site.user(&mut jar).await.unwrap(), "alice");
}

#[tokio::test]
async fn the_extractor_binds_as_configured_and_fails_closed() {
    use axum::routing::get;
    use sealstore::state::Session;
    let layer = ClientLayer::builder(sealer(&ManualClock::new())).sessions(Sessions::new());
    let layer =
        layer.bind_sessions(|request| Some(request.headers.get("x-device")?.to_str().ok()?.into()));
    let routes = get(async |s: Session| s.user().is_some().to_string())
        .post(async |mut s: Session| s.sign_in("a").await);
    let port = crate::support::http::serve(
        axum::Router::new().route("/", routes).layer(layer.build().unwrap()),
    )
    .await;
    let mut jar = Jar::default();
    for (request, device, shown) in
        [("POST /", "1", ""), ("GET /", "2", "false"), ("GET /", "1", "true")]
    {
        assert_eq!(
            jar.try_call(port, request, "", &[("x-device", device)]).await.unwrap().body,
            shown
        );
    }
    assert_eq!(jar.call(port, "POST /", "").await.status, 400);
}

/// With a list, each step of the clock makes its copy stale, and the session takes the slow way.
#[tokio::test]
async fn timeouts_hold_with_no_revocation_list() {
    let time = ManualClock::new();
    let layer = ClientLayer::builder(sealer(&time)).sessions(Sessions::new()).build().unwrap();
    checks::timeouts_hold_and_renewal_is_rare(Site { layer, ..Site::new(&time, None).await }).await;
}

#[test]
fn a_store_that_would_cut_sessions_short_is_refused() {
    let layer = ClientLayer::builder(sealer(&ManualClock::new()))
        .store(StoreConfig::persistent("session", HOUR));
    assert_err!(layer.sessions(Sessions::new()).build(), Error::Config(_));
}

#[tokio::test]
async fn a_forged_session_from_the_future_is_refused() {
    use sealstore::StorageExt;
    let site = Site::new(&ManualClock::new(), None).await;
    let (now, far) = (site.time.now().as_millis(), 4_102_444_800_000_u64);
    for (created, stamp, accepted) in [(now, now, true), (far, now, false), (now, far, false)] {
        let browser = Jar::default().open(&site.layer);
        let forged =
            serde_json::json!({ "i": "id", "c": created, "e": far, "r": stamp, "p": "root" });
        browser
            .store("session")
            .unwrap()
            .put_json("sealstore.session", "s", &forged, None)
            .await
            .unwrap();
        assert_eq!(browser.session(None).await.unwrap().user().is_some(), accepted);
    }
}
