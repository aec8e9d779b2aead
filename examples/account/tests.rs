use futures_util::{SinkExt, StreamExt};
use http::{Request, Response};
use sealstore::testing::TestBrowser;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use super::*;

const ANN: [(&str, &str); 2] = [("user", "ann"), ("password", "demo")];

async fn signed_in() -> (Router, TestBrowser) {
    let mut browser = TestBrowser::new().unwrap();
    let app = app(browser.sealer().clone()).await.unwrap();
    browser.post(&app, "/login", &ANN).await.unwrap();
    (app, browser)
}

fn leads_to(response: Result<Response<String>>) -> String {
    response.unwrap().headers()["location"].to_str().unwrap().into()
}

async fn is_in(browser: &mut TestBrowser, app: &Router) -> bool {
    browser.get(app, "/").await.unwrap().status() == 200
}

#[tokio::test]
async fn only_a_remembered_user_outlasts_the_browser() {
    let (app, mut ordinary) = signed_in().await;
    let mut remembered = ordinary.another();
    remembered.post(&app, "/login", &[ANN[0], ANN[1], ("remember", "true")]).await.unwrap();
    ordinary.close();
    remembered.close();
    assert!(!is_in(&mut ordinary, &app).await);
    remembered.time().advance(Duration::from_secs(29 * 86_400));
    assert!(is_in(&mut remembered, &app).await);
}

#[tokio::test]
async fn the_guard_leads_to_the_sign_in_and_back() {
    let (app, browser) = signed_in().await;
    let mut browser = browser.another();
    let login = leads_to(browser.get(&app, "/?tab=2").await);
    let wrong = browser.post(&app, &login, &[ANN[0], ("password", "guess")]).await.unwrap();
    assert_eq!(wrong.status(), 401);
    assert_eq!(leads_to(browser.post(&app, &login, &ANN).await), "/?tab=2");
    browser.post(&app, "/logout", &[]).await.unwrap();
    assert!(!is_in(&mut browser, &app).await);
}

#[tokio::test]
async fn the_password_page_asks_for_the_password_again() {
    let (app, mut browser) = signed_in().await;
    browser.time().advance(Duration::from_secs(301));
    let login = leads_to(browser.get(&app, "/password").await);
    assert_eq!(leads_to(browser.post(&app, &login, &ANN).await), "/password");
    assert_eq!(browser.get(&app, "/password").await.unwrap().status(), 200);
}

#[tokio::test]
async fn another_site_cannot_post() {
    let (mut app, mut browser) = signed_in().await;
    let forged = Request::post("/logout").header("sec-fetch-site", "same-site").body(String::new());
    assert_eq!(browser.send(&mut app, forged.unwrap()).await.unwrap().status(), 403);
    assert!(is_in(&mut browser, &app).await);
}

#[tokio::test]
async fn a_new_password_ends_the_other_sessions_and_says_so_once() {
    let (app, mut browser) = signed_in().await;
    let (mut copy, mut other) = (browser.clone(), browser.another());
    other.post(&app, "/login", &ANN).await.unwrap();
    browser.post(&app, "/password", &[("password", "new")]).await.unwrap();
    for is_shown in [true, false] {
        let page = browser.get(&app, "/").await.unwrap().into_body();
        assert!(page.contains("Hello, ann") && page.contains("has changed") == is_shown);
    }
    assert!(!is_in(&mut other, &app).await && !is_in(&mut copy, &app).await);
}

#[tokio::test]
async fn a_device_is_shown_as_text_and_can_be_signed_out() {
    let (mut app, mut browser) = signed_in().await;
    let (mut phone, form) = (browser.another(), "application/x-www-form-urlencoded");
    let login = Request::post("/login").header("user-agent", "<b>").header("content-type", form);
    phone.send(&mut app, login.body("user=ann&password=demo".to_owned()).unwrap()).await.unwrap();
    let page = browser.get(&app, "/").await.unwrap().into_body();
    assert!(page.contains("&#60;b&#62;") && is_in(&mut phone, &app).await);
    let action = &page[page.rfind("/devices/").unwrap()..];
    browser.post(&app, action.split('"').next().unwrap(), &[]).await.unwrap();
    assert!(!is_in(&mut phone, &app).await && is_in(&mut browser, &app).await);
}

#[tokio::test]
async fn the_socket_is_for_our_pages_and_closes_with_the_session() {
    let (app, mut browser) = signed_in().await;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, app.clone()).into_future());
    let connect = async |origin: &str| {
        let mut request = format!("ws://{address}/echo").into_client_request().unwrap();
        for (name, value) in browser.cookies() {
            request.headers_mut().append("cookie", format!("{name}={value}").parse().unwrap());
        }
        request.headers_mut().insert("origin", origin.parse().unwrap());
        tokio_tungstenite::connect_async(request).await.ok().map(|(socket, _)| socket)
    };
    assert!(connect("https://evil.example").await.is_none());
    let mut socket = connect(&format!("http://{address}")).await.unwrap();
    socket.send("hello".into()).await.unwrap();
    assert_eq!(socket.next().await.unwrap().unwrap(), "hello".into());
    browser.post(&app, "/logout", &[]).await.unwrap();
    let last = tokio::time::timeout(Duration::from_secs(60), socket.next()).await.unwrap();
    assert!(!matches!(last, Some(Ok(_))));
}

#[test]
fn it_takes_150_lines_or_fewer() {
    assert!(include_str!("main.rs").lines().count() <= 150);
}
