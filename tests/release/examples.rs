//! The release's examples, before and after their library is upgraded.

use crate::nodes::Build::{Released, Today};
use crate::nodes::Site;
use crate::support::jar::Jar;
use crate::support::process::Process;
use crate::support::{eventually, noise};

const ANN: &str = "user=ann&password=demo";

fn both(site: &Site, example: &str, flags: &[&str]) -> [Process; 2] {
    [Released, Today].map(|build| site.start(build, example, flags))
}

async fn whoami(jar: &Jar, node: &Process) -> (u16, String) {
    let reply = jar.clone().call(node.port, "GET /api/whoami", "").await;
    (reply.status, reply.body)
}

fn known_as_ann() -> (u16, String) {
    (200, r#"{"user":"ann"}"#.into())
}

#[tokio::test]
async fn kv_reads_what_the_other_build_wrote() {
    let cases: [(&str, &[&str], usize); 4] = [
        ("client", &[], 100),
        ("client", &["--cookie-budget", "20000"], 12_000),
        ("client", &["--overflow"], 100_000),
        ("server", &[], 100_000),
    ];
    for (side, flags, size) in cases {
        let (site, mut jar) = (Site::new(), Jar::default());
        let [old, new] = &both(&site, "kv", flags);
        for (writer, reader) in [(old, new), (new, old)] {
            let (path, value) = (format!("/{side}/notes/first"), noise(size));
            let written = jar.call(writer.port, &format!("PUT {path}?ttl=600"), &value).await;
            assert_eq!(written.status, 204, "{side} {flags:?}");
            let read = jar.call(reader.port, &format!("GET {path}"), "").await;
            assert_eq!(read.body, value, "{side} {flags:?}");
            let keys = jar.call(reader.port, &format!("GET /{side}/notes"), "").await;
            assert_eq!(keys.body, r#"["first"]"#, "{side} {flags:?}");
        }
    }
}

#[tokio::test]
async fn kv_refuses_an_id_that_the_other_build_has_seen() {
    let (site, mut jar) = (Site::new(), Jar::default());
    let [old, new] = &both(&site, "kv", &[]);
    for (id, first, second) in [("one", old, new), ("two", new, old)] {
        let request = format!("POST /replay/{id}");
        assert_eq!(jar.call(first.port, &request, "").await.status, 201);
        assert_eq!(jar.call(second.port, &request, "").await.status, 409);
    }
}

#[tokio::test]
async fn sso_finishes_a_sign_in_that_the_release_began() {
    let (site, mut jar) = (Site::new(), Jar::default());
    let [old, new] = &both(&site, "sso", &[]);
    let page = jar.call(old.port, "POST /login", "user=ann").await.body;
    let flow = page.split(r#"name="flow" value=""#).nth(1).unwrap().split('"').next().unwrap();
    let form = format!("flow={flow}&password=demo");
    assert_eq!(jar.call(new.port, "POST /login/password", &form).await.status, 303);
    assert_eq!(whoami(&jar, new).await, known_as_ann());
}

#[tokio::test]
async fn sso_keeps_the_sign_in_the_consent_and_a_ticket() {
    let (site, mut jar) = (Site::new(), Jar::default());
    let [old, new] = &both(&site, "sso", &[]);
    assert_eq!(jar.call(old.port, "POST /api/login", ANN).await.status, 204);
    jar.call(old.port, "POST /services/wiki", "shown-to=ann&mail=on").await;
    for issuer in [old, new, new] {
        // Without the user, the authentication or the consent, this leads elsewhere.
        let visit = jar.call(issuer.port, "GET /services/wiki", "").await;
        assert_eq!(visit.status, 303);
        let enter = format!("GET {}", visit.headers["location"].to_str().unwrap());
        let page = jar.call(new.port, &enter, "").await.body;
        assert!(page.contains("ann@example.org"), "{enter}: {page}");
        assert_eq!(Jar::default().call(old.port, &enter, "").await.status, 410);
    }
    assert_eq!(whoami(&jar, new).await, known_as_ann());
}

#[tokio::test]
async fn sso_signs_a_user_out_everywhere_from_either_build() {
    let site = Site::new();
    let [old, new] = &both(&site, "sso", &[]);
    for (here, there) in [(old, new), (new, old)] {
        let [mut laptop, mut phone] = [Jar::default(), Jar::default()];
        laptop.call(here.port, "POST /api/login", ANN).await;
        phone.call(there.port, "POST /api/login", ANN).await;
        assert_eq!(whoami(&phone, there).await, known_as_ann());
        assert_eq!(laptop.call(here.port, "POST /api/logout-everywhere", "").await.status, 204);
        eventually("the other build knows", async || whoami(&phone, there).await.0 == 401).await;
    }
}

#[tokio::test]
async fn sso_counts_wrong_passwords_across_the_builds() {
    let (site, mut jar) = (Site::new(), Jar::default());
    let [old, new] = &both(&site, "sso", &[]);
    for node in [old, new, old, new, old] {
        let guess = jar.call(node.port, "POST /api/login", "user=ann&password=guess").await;
        assert_eq!(guess.status, 401);
    }
    assert_eq!(jar.call(new.port, "POST /api/login", ANN).await.status, 429);
}
