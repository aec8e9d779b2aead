//! A session that is bound to its device.

#[path = "../../suite/device/key.rs"]
mod key;

use serde_json::Value;

use self::key::Key;
use super::Fleet;
use super::probe::{Setting, View};
use crate::support::http::Reply;
use crate::support::jar::Jar;

const PROOF: &str = "secure-session-response";
const REFRESH: &str = "POST /_sealstore/refresh";

fn quoted<'a>(reply: &'a Reply, header: &str, at: usize) -> &'a str {
    reply.headers[header].to_str().unwrap().split('"').nth(at).unwrap()
}

#[tokio::test]
async fn the_builds_take_turns_to_offer_register_and_refresh() {
    for mut fleet in Fleet::each(Setting::BoundDevices) {
        let (mut jar, key) = (Jar::default(), Key::new());
        let offer = fleet.call(&mut jar, "POST /sign-in/laptop", "ann", &[]).await;
        let proof = key.prove(quoted(&offer, "secure-session-registration", 3));
        let registered =
            fleet.call(&mut jar, "POST /_sealstore/register", "", &[(PROOF, &proof)]).await;
        let instructions: Value = serde_json::from_str(&registered.body).unwrap();
        let id = ("sec-secure-session-id", instructions["session_identifier"].as_str().unwrap());
        let bound = View { is_bound: true, ..fleet.signed_in("ann") };
        fleet.assert_seen(&jar, &bound, "a registration").await;

        fleet.ok(&mut jar, "POST /sign-out-others", "").await;
        fleet.assert_seen(&jar, &bound, "a new id").await;
        fleet.set_minutes_ahead(15).await;
        fleet.assert_ended(&jar, "the short cookie's end").await;

        let challenge = fleet.call(&mut jar, REFRESH, "", &[id]).await;
        let proof = key.prove(quoted(&challenge, "secure-session-challenge", 1));
        for status in [200, 403] {
            let reply = fleet.call(&mut jar, REFRESH, "", &[id, (PROOF, &proof)]).await;
            assert_eq!(reply.status, status, "a proof works once, with {}", fleet.case);
        }
        fleet.assert_seen(&jar, &bound, "a refresh").await;

        fleet.ok(&mut jar, "POST /sign-out", "").await;
        let reply = fleet.call(&mut jar, REFRESH, "", &[id]).await;
        assert_eq!(reply.body, r#"{"continue":false}"#, "with {}", fleet.case);
    }
}
