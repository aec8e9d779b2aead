//! No shared cache stores one user's page.

use super::*;
use crate::support::nginx::Nginx;

/// What a handler takes, what it says of caching, and what a signed-in user's response then says.
const CASES: [(&str, &str, &str); 12] = [
    ("/cached/session", "", "private"),
    ("/cached/session", "max-age=60", "private, max-age=60"),
    ("/cached/session", "public,max-age=60", "public,max-age=60"),
    ("/cached/session", "S-MaxAge=60", "S-MaxAge=60"),
    ("/cached/passive", "", "private"),
    ("/cached/me", "", "private, no-store"),
    ("/cached/me", "public,max-age=60", "private, max-age=60"),
    ("/cached/maybe", "", "private, no-store"),
    ("/cached/maybe", "s-maxage=60", "private"),
    ("/in/cached", "", "private, no-store"),
    ("/in/cached", "max-age=60", "private, max-age=60"),
    ("/in/cached", "public,s-maxage=60", "private"),
];

#[tokio::test]
async fn a_response_is_as_private_as_what_its_request_has_read() {
    for site in Site::all(&[Kind::Cookies, Kind::Server], as_is).await {
        let mut jar = Jar::default();
        let mut said = async |request: &str| {
            let reply = site.call(&mut jar, request, "in=ann", &[]).await;
            let value =
                reply.headers.get("cache-control").map(|it| it.to_str().unwrap().to_owned());
            (value.unwrap_or_default(), reply.headers.contains_key("x-accel-expires"))
        };
        assert_eq!(said("GET /cached/session").await, (String::new(), true));
        assert_eq!(said("GET /cached/maybe").await, ("private, no-store".into(), false));
        said("POST /act").await;
        assert_eq!(said("GET /cached/nothing").await, (String::new(), true));
        for (path, own, expected) in CASES {
            let is_shared = !expected.starts_with("private");
            let request = format!("GET {path}?{own}");
            assert_eq!(said(&request).await, (expected.into(), is_shared), "{request}");
        }
    }
}

#[tokio::test]
async fn a_store_makes_a_response_private_only_if_the_browser_has_it() {
    for site in Site::all(&[Kind::Cookies], as_is).await {
        let mut jar = Jar::default();
        site.act(&mut jar, "in=ann").await;
        let reply = site.call(&mut jar, "GET /look", "", &[]).await;
        assert!(!reply.headers.contains_key("cache-control"));
        site.says(&mut jar, "GET /count", "").await;
        assert_eq!(
            site.call(&mut jar, "GET /look", "", &[]).await.headers["cache-control"],
            "private"
        );
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_cache_that_ignores_vary_gives_nobody_another_users_page() {
    for site in Site::all(&[Kind::Cookies], as_is).await {
        let nginx = Nginx::start(&site.ports);
        let mut ann = Jar::default();
        site.act(&mut ann, "in=ann").await;
        for (path, own, said) in CASES {
            let request = format!("GET /cache{path}?{own}");
            assert_eq!(ann.call(nginx.port, &request, "").await.body, "ann");
            let stranger = Jar::default().call(nginx.port, &request, "").await;
            assert_eq!(stranger.body == "ann", !said.starts_with("private"), "{request}");
        }
    }
}
