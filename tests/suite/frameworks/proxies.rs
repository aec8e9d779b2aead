//! What the layer adds to a response gets through stock nginx.

use super::*;
use crate::support::logs;
use crate::support::nginx::Nginx;

/// nginx speaks HTTP/1.0, in which actix-web refuses a POST with no body.
const FORM: &str = "user=ann";
const PAGE: (&str, &str) = ("sec-fetch-mode", "navigate");

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_long_way_back_gives_way_to_the_session() {
    let cart = noise(2300);
    for site in Site::all(&[Kind::Cookies], as_is).await {
        let nginx = Nginx::start(&site.ports);
        let long = "x".repeat(800);
        for (next, headers, expected) in [
            (format!("/a?{long}"), &[PAGE][..], None),
            (format!("/a?{long}"), &[("sec-fetch-mode", "cors")], Some("/a")),
            (format!("/a?{long}"), &[PAGE, ("sec-fetch-site", "cross-site")], Some("/a")),
            (format!("/{long}"), &[], Some("/")),
        ] {
            let mut jar = Jar::default();
            site.act(&mut jar, &format!("set={cart}")).await;
            let request = format!("POST /login?next={next}");
            let reply = jar.try_call(nginx.port, &request, FORM, headers).await.unwrap();
            match expected {
                Some(shorter) => assert_eq!(reply.headers["location"], shorter),
                None => {
                    assert!(
                        reply.status == 200 && reply.body.contains(&format!("url={next}\"")),
                        "{reply:?}"
                    )
                }
            }
            assert_eq!(site.act(&mut jar, "").await, format!("ann:{cart}"));
        }
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn an_address_comes_back_whole_if_it_fits_and_otherwise_as_its_path() {
    for site in Site::all(&[Kind::Cookies], as_is).await {
        let nginx = Nginx::start(&site.ports);
        for (pairs, is_whole) in [(317, true), (440, true), (450, false), (1500, false)] {
            let wanted = format!("/in/page?{}", "a=b&".repeat(pairs));
            let mut jar = Jar::default();
            let sent =
                jar.try_call(nginx.port, &format!("GET {wanted}"), "", &[PAGE]).await.unwrap();
            let login = format!("POST {}", sent.headers["location"].to_str().unwrap());
            let back = jar.try_call(nginx.port, &login, FORM, &[PAGE]).await.unwrap();
            assert_eq!(back.headers["location"], if is_whole { &wanted } else { "/in/page" });
        }
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn stray_cookies_stop_nothing_and_go_in_time() {
    let chunks = |name: &str| (1..64).map(|n| format!("__Host-{name}.{n}")).collect::<Vec<_>>();
    let tags = ('0'..='z').filter(char::is_ascii_alphanumeric);
    let tags = tags.flat_map(|tag| ["d", "t"].map(|part| format!("__Host-session.{part}{tag}")));
    let mut kinds = ["session", "session.r", "session.da", "session.d0", "s"].map(chunks).to_vec();
    kinds.push(tags.collect());
    let site = Site::all(&[Kind::Cookies], as_is).await.pop().unwrap();
    let nginx = Nginx::start(&site.ports);
    let full = format!("set={} in=ann", noise(2300));
    for strays in &kinds {
        for (request, body, status) in [
            ("POST /act", "in=ann", 200),
            ("POST /act", &*full, 200),
            ("POST /act", "in=ann out", 200),
            ("POST /act", "out", 200),
            ("GET /count", "", 200),
        ] {
            let mut jar = Jar(strays.iter().map(|name| (name.clone(), "x".into())).collect());
            let reply = jar.call(nginx.port, request, body).await;
            assert_eq!(reply.status, status, "{} {body:.9}", strays[0]);
        }
    }
    let mut jar = Jar(kinds[0].iter().map(|name| (name.clone(), "x".into())).collect());
    for script in ["in=ann", "out"].repeat(3) {
        jar.call(nginx.port, "POST /act", script).await;
    }
    assert!(!kinds[0].iter().any(|name| jar.0.contains_key(name)));
}

#[tokio::test]
async fn the_applications_own_large_header_is_logged_with_the_cure() {
    let count = || logs::count(r#"largest="x-own-and-large""#);
    let before = count();
    let node = Node::new(Kind::Cookies, as_is).await;
    let fill = async |mut session: sealstore::Session, size: String| {
        session.insert("k", &noise(size.parse().unwrap())).await.unwrap();
        [("x-own-and-large", noise(1500))]
    };
    let app = axum::Router::new().route("/", axum::routing::post(fill)).layer(node.layer.clone());
    let port = crate::support::http::serve(app).await;
    for (size, lines) in [("100", 0), ("2300", 1)] {
        Jar::default().call(port, "POST /", size).await;
        assert_eq!(count() - before, lines);
    }
}
