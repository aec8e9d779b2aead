//! The `sso` example, as real processes.

use crate::support::chromium::Chromium;
use crate::support::eventually;
use crate::support::http::CLIENT;
use crate::support::jar::Jar;
use crate::support::process::{Process, RingFile, example};

/// Two nodes that share a ring file and a SQLite file.
fn pair(ring: &RingFile) -> [Process; 2] {
    [(); 2].map(|()| {
        example("sso", &["--keys", &ring.path, "--store", &format!("sqlite://{}.db", ring.path)])
    })
}

pub async fn signed_in(port: u16, user: &str) -> Jar {
    let mut jar = Jar::default();
    assert_eq!(
        jar.call(port, "POST /api/login", &format!("user={user}&password=demo")).await.status,
        204
    );
    jar
}

pub async fn whoami(jar: &Jar, port: u16) -> u16 {
    jar.clone().call(port, "GET /api/whoami", "").await.status
}

#[tokio::test]
async fn the_api_signs_in_and_out_across_nodes() {
    let ring = RingFile::new();
    let nodes = pair(&ring);
    let [one, two] = nodes.each_ref().map(|node| node.port);
    let (mut laptop, phone) = (signed_in(one, "zo%C3%AB").await, signed_in(two, "zo%C3%AB").await);
    assert_eq!(laptop.call(two, "GET /api/whoami", "").await.body, r#"{"user":"zoë"}"#);

    for foreign in
        [("origin", "http://evil.example"), ("origin", "null"), ("sec-fetch-site", "same-site")]
    {
        assert_eq!(
            laptop.try_call(one, "POST /api/logout", "", &[foreign]).await.unwrap().status,
            403
        );
    }
    let copy = laptop.clone();
    let reply = laptop.call(one, "POST /api/logout", "").await;
    assert!(
        reply.status == 204
            && reply.headers["cache-control"].to_str().unwrap().contains("no-store")
    );
    assert_eq!([whoami(&copy, one).await, whoami(&phone, one).await], [401, 200]);
    eventually("the other node knows", async || whoami(&copy, two).await == 401).await;

    assert_eq!(
        signed_in(one, "zo%C3%AB").await.call(one, "POST /api/logout-everywhere", "").await.status,
        204
    );
    let again = signed_in(two, "zo%C3%AB").await;
    assert_eq!([whoami(&phone, two).await, whoami(&again, one).await], [401, 200]);

    for (attempt, status) in [401, 401, 401, 401, 401, 429].into_iter().enumerate() {
        let reply = laptop
            .call([one, two][attempt % 2], "POST /api/login", "user=bob&password=guess")
            .await;
        assert_eq!(reply.status, status);
    }
    assert_eq!(laptop.call(one, "POST /api/login", "user=bob&password=demo").await.status, 429);
}

#[tokio::test]
#[ignore = "needs Chromium and nginx"]
async fn a_browser_walks_the_whole_demo() {
    let ring = RingFile::new();
    let nodes = pair(&ring);
    let nginx = crate::support::nginx::Nginx::start(&nodes.each_ref().map(|node| node.port));
    let browser = Chromium::start().await;
    let sign_in = async |user: &str| {
        browser.sees("You are signed out").await;
        browser.click("main a").await;
        browser.sees("Step 1").await;
        browser.enter("user", user).await;
        browser.sees(&format!("Password for {user}")).await;
        browser.enter("password", "wrong").await;
        browser.sees("That password is wrong").await;
        browser.screenshot("password").await;
        browser.enter("password", "demo").await;
        browser.sees(&format!("Signed in as {user}")).await
    };
    browser.go(nginx.port, "/").await;
    sign_in("alice").await;
    for (service, title) in [("#wiki", "Team wiki"), ("#library", "Library")] {
        browser.click(service).await;
        browser.sees(&format!("{title} asks about you")).await;
        browser.click("[name=mail]").await;
        browser.screenshot("consent").await;
        browser.click("main button").await;
        let shown = browser.sees(&format!("Welcome to {title}")).await;
        assert!(shown.contains("alice") && !shown.contains("alice@"));
        browser.client.refresh().await.unwrap();
        browser.sees("That ticket is spent").await;
        browser.click("main a").await;
        browser.sees("Signed in as alice").await;
    }
    browser.screenshot("home").await;
    browser.click("header a:nth-child(2)").await;
    browser.sees("0 of 1048523 bytes").await;
    browser.click("#sample").await;
    browser.sees("500000 of").await;
    browser.click("#save").await;
    browser.sees("500000 of").await;
    browser.go(nginx.port, "/draft").await;
    browser.sees("500000 of").await;
    browser.screenshot("draft").await;
    browser.go(nginx.port, "/nodes").await;
    assert!(browser.sees("(leader)").await.contains("node-1"));
    browser.screenshot("nodes").await;
    browser.go(nginx.port, "/").await;
    browser.click("#withdraw-library").await;
    browser.sees("not asked yet").await;
    browser.click("#logout").await;

    assert_eq!(sign_in("<b>eve</b>").await.matches("not asked yet").count(), 2);
    browser.go(nginx.port, "/draft").await;
    assert!(!browser.sees("0 of").await.contains("500000 of"), "it is alice's");
    browser.go(nginx.port, "/").await;
    browser.click("#logout").await;
    assert_eq!(sign_in("alice").await.matches("not asked yet").count(), 1);
    let elsewhere = signed_in(nginx.port, "alice").await;
    browser.click("#logout-everywhere").await;
    browser.sees("You are signed out").await;
    eventually("the other session ends", async || whoami(&elsewhere, nginx.port).await == 401)
        .await;
}

#[tokio::test]
async fn the_api_lists_limits_and_ends_sessions() {
    let ring = RingFile::new();
    let store = format!("sqlite://{}.db", ring.path);
    let mut nodes = [(); 2].map(|()| {
        example("sso", &["--keys", &ring.path, "--store", &store, "--max-sessions", "3"])
    });
    let [one, two] = nodes.each_ref().map(|node| node.port);
    let [oldest, phone, tablet] =
        [signed_in(one, "ann").await, signed_in(two, "ann").await, signed_in(one, "ann").await];
    let mut own = Jar::default();
    let reply = own.call(one, "POST /api/login", "user=ann&password=demo&remember=1").await;
    assert!(reply.headers["set-cookie"].to_str().unwrap().contains("Max-Age=2592000"));
    assert_eq!(whoami(&oldest, one).await, 401);

    let listed = own.call(two, "GET /api/sessions", "").await.body;
    let listed: Vec<serde_json::Value> = serde_json::from_str(&listed).unwrap();
    assert_eq!(
        listed.iter().map(|it| it["current"] == true).collect::<Vec<_>>(),
        [false, false, true]
    );
    let events = async |jar: &Jar| {
        let request = CLIENT.get(format!("http://127.0.0.1:{two}/api/events"));
        request.header("cookie", jar.header()).send().await.unwrap()
    };
    let (stream, delete) = (
        events(&phone).await,
        format!("DELETE /api/sessions/{}", listed[0]["id"].as_str().unwrap()),
    );
    assert_eq!(signed_in(one, "bob").await.call(one, &delete, "").await.status, 404);
    assert_eq!(own.call(one, &delete, "").await.status, 204);
    assert_eq!(stream.text().await.unwrap(), "data: {\"user\":\"ann\"}\n\n");
    assert_eq!(events(&phone).await.status(), 401);
    assert_eq!(own.call(one, "POST /api/logout-others", "").await.status, 204);
    assert_eq!([whoami(&tablet, one).await, whoami(&own, two).await], [401, 200]);

    let _open = events(&own).await;
    nodes[1].terminate();
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_browser_signs_its_other_devices_out() {
    let ring = RingFile::new();
    let node = example("sso", &["--keys", &ring.path]);
    let mut others = [Jar::default(), Jar::default()];
    for (jar, agent) in
        others.iter_mut().zip(["<i>phone</i>", "Mozilla/5.0 (Android 16) Firefox/153.0"])
    {
        let agent = [("user-agent", agent)];
        jar.try_call(node.port, "POST /api/login", "user=ann&password=demo", &agent).await.unwrap();
    }
    let browser = Chromium::start().await;
    browser.go(node.port, "/account?from=mail").await;
    browser.enter("user", "ann").await;
    browser.sees("Password for ann").await;
    browser.click("[name=remember]").await;
    browser.enter("password", "demo").await;
    let shown = browser.sees("Devices of ann").await;
    assert!(
        ["<i>phone</i>", "Firefox on Android", "remembered"].iter().all(|it| shown.contains(it))
    );
    assert_eq!(browser.client.current_url().await.unwrap().query(), Some("from=mail"));
    browser.screenshot("devices").await;
    browser.click("[name=id]").await;
    assert!(!browser.sees("That device is signed out").await.contains("phone"));
    assert_eq!(
        [whoami(&others[0], node.port).await, whoami(&others[1], node.port).await],
        [401, 200]
    );
    browser.click("#logout-others").await;
    assert!(!browser.sees("All other devices").await.contains("Firefox"));
    assert_eq!(whoami(&others[1], node.port).await, 401);
}

async fn reason(jar: &Jar, port: u16) -> String {
    let reply = jar.clone().call(port, "GET /api/whoami", "").await;
    assert_eq!(reply.status, 401);
    serde_json::from_str::<serde_json::Value>(&reply.body).unwrap()["reason"]
        .as_str()
        .unwrap()
        .into()
}

#[tokio::test]
async fn the_api_asks_for_a_second_factor_and_gives_reasons() {
    let ring = RingFile::new();
    let node = example("sso", &["--keys", &ring.path, "--second-factor"]);
    let port = node.port;
    let password = async |jar: &mut Jar| {
        assert_eq!(jar.call(port, "POST /api/login", "user=ann&password=demo").await.status, 202);
    };
    let code = async |jar: &mut Jar, code: &str| {
        jar.call(port, "POST /api/second-factor", &format!("code={code}")).await.status
    };
    let mut jar = Jar::default();
    assert_eq!(reason(&jar, port).await, "none");
    assert_eq!(code(&mut jar, "123456").await, 401);
    password(&mut jar).await;
    assert_eq!(reason(&jar, port).await, "pending");
    assert_eq!(jar.call(port, "GET /api/sessions", "").await.status, 401);
    let mut pending = jar.clone();
    assert_eq!([code(&mut jar, "654321").await, code(&mut jar, "123456").await], [401, 204]);
    assert_eq!(whoami(&jar, port).await, 200);

    let copy = jar.clone();
    jar.call(port, "POST /api/logout", "").await;
    assert_eq!([reason(&jar, port).await, reason(&copy, port).await], ["none", "ended"]);
    assert_eq!(code(&mut pending, "123456").await, 401);

    for status in [401, 401, 401, 401, 401, 429] {
        password(&mut jar).await;
        assert_eq!(code(&mut jar, "000000").await, status);
    }
    assert_eq!(code(&mut jar, "123456").await, 429);
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_browser_gives_a_code_and_is_told_why_it_was_signed_out() {
    let ring = RingFile::new();
    let node = example("sso", &["--keys", &ring.path, "--second-factor", "--max-sessions", "1"]);
    let browser = Chromium::start().await;
    browser.go(node.port, "/account?from=mail").await;
    browser.enter("user", "ann").await;
    browser.sees("Password for ann").await;
    browser.enter("password", "demo").await;
    browser.sees("Code for ann").await;
    browser.enter("code", "1").await;
    browser.sees("That code is wrong").await;
    browser.screenshot("code").await;
    browser.enter("code", "123456").await;
    browser.sees("Devices of ann").await;
    assert_eq!(browser.client.current_url().await.unwrap().query(), Some("from=mail"));

    let mut phone = Jar::default();
    phone.call(node.port, "POST /api/login", "user=ann&password=demo").await;
    phone.call(node.port, "POST /api/second-factor", "code=123456").await;
    browser.go(node.port, "/account").await;
    browser.sees("Your session was ended").await;
    browser.screenshot("reason").await;
}
