//! A sign-in in two steps, which the release does not have.

use crate::nodes::{Build, Site};
use crate::support::jar::Jar;
use crate::support::process::example;

#[tokio::test]
async fn the_release_takes_a_pending_sign_in_for_a_visitor() {
    let site = Site::new();
    let old = site.start(Build::Released, "sso", &[]);
    let new = example("sso", &["--keys", &site.ring, "--store", &site.store, "--second-factor"]);
    let mut jar = Jar::default();
    assert_eq!(jar.call(new.port, "POST /api/login", "user=ann&password=demo").await.status, 202);
    assert_eq!(jar.call(old.port, "GET /api/whoami", "").await.status, 401);
    // This writes to the cookie that holds it.
    assert_eq!(jar.call(old.port, "POST /login", "user=bob").await.status, 200);

    assert_eq!(jar.call(new.port, "POST /api/second-factor", "code=123456").await.status, 204);
    assert_eq!(jar.call(old.port, "GET /api/whoami", "").await.body, r#"{"user":"ann"}"#);
}
