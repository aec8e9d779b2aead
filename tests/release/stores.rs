//! An application's own records in the browser.

use crate::browser::Browser;
use crate::nodes::Site;
use crate::probe::{Place, View};

#[tokio::test]
async fn the_builds_take_turns_with_a_store() {
    for place in Place::all() {
        let site = Site::new();
        let [old, new] = &site.probes(place);
        for store in ["plain", "packed"] {
            let mut browser = Browser::default();
            let at = |method, key| format!("{method} /stores/{store}/{key}");
            browser.ok(old, &at("PUT", "kept"), "zoë").await;
            for (writer, reader) in [(old, new), (new, old), (old, new)] {
                let (value, case) = (place.text("value"), format!("{store} on {reader:?}"));
                browser.ok(writer, &at("PUT", "changed"), &value).await;
                assert_eq!(browser.ok(reader, &at("GET", "changed"), "").await, value, "{case}");
                assert_eq!(browser.ok(reader, &at("GET", "kept"), "").await, "zoë", "{case}");
            }
            // This also brings a large store back into one cookie.
            browser.ok(new, &at("DELETE", "changed"), "").await;
            for node in [new, old] {
                assert_eq!(browser.call(node, &at("GET", "changed"), "").await.status, 404);
                assert_eq!(browser.ok(node, &at("GET", "kept"), "").await, "zoë", "{node:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_record_beside_the_session_outlasts_the_upgrade_and_a_sign_out() {
    for place in Place::all() {
        let site = Site::new();
        let [old, new] = &site.probes(place);
        let (mut browser, value) = (Browser::default(), place.text("value"));
        browser.sign_in(old, "ann").await;
        browser.ok(old, "PUT /stores/session/theme", &value).await;
        assert_eq!(browser.view(new).await, View::default().signed_in("ann"), "{new:?}");
        assert_eq!(browser.ok(new, "GET /stores/session/theme", "").await, value, "{new:?}");
        browser.sign_out(new).await;
        assert_eq!(browser.ok(new, "GET /stores/session/theme", "").await, value, "{new:?}");
    }
}
