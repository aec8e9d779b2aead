//! The server's side, with a test in the place of the script.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::body::{Body, Bytes};
use axum::http::Request;
use sealstore::ManualClock;
use tower::ServiceExt;

use super::{app, local};
use crate::support::http::{Reply, serve};
use crate::support::jar::Jar;
use crate::support::sealer;

fn router() -> axum::Router {
    app(local(sealer(&ManualClock::new())), Arc::new(tokio::sync::Semaphore::new(0)))
}

pub async fn navigate(jar: &mut Jar, port: u16, request: &str, body: &str) -> Reply {
    let headers = [("sec-fetch-mode", "navigate"), ("sec-fetch-site", "same-origin")];
    jar.try_call(port, request, body, &headers).await.unwrap()
}

pub fn token(page: &Reply) -> String {
    format!(
        "resume={}",
        page.body.split("name=\"resume\" value=\"").nth(1).unwrap().split('"').next().unwrap()
    )
}

#[cfg(feature = "conformance")]
#[tokio::test(flavor = "multi_thread")]
async fn it_conforms_with_a_round_trip_between_operations() {
    use sealstore::backend::ClientStore;
    use sealstore::storage::Capabilities;
    use sealstore::{Clock, Result, StorageService};
    use tokio::sync::{Mutex, mpsc, oneshot};

    use crate::support::wrap::{Around, Call, Wrapped};

    /// The jar, the blob, and the stores that the handler lends out.
    type Browser = (Jar, String, mpsc::UnboundedReceiver<(ClientStore, oneshot::Sender<()>)>);
    struct Script(axum::Router, Mutex<Browser>, Clock, std::sync::OnceLock<Capabilities>);

    #[async_trait::async_trait]
    impl Around for Script {
        async fn around<'a, T: Send>(&'a self, call: Call<'a, T>) -> Result<T> {
            let (jar, blob, lent) = &mut *self.1.lock().await;
            let request = Request::post("/?_sealstore=fetch").header("sealstore-method", "GET");
            let request = request
                .header("cookie", jar.header())
                .body(format!("stores=s&again=1&blob.s={blob}\n"))
                .unwrap();
            let (response, outcome) = tokio::join!(self.0.clone().oneshot(request), async {
                let (store, _done) = lent.recv().await.unwrap();
                self.3.get_or_init(|| store.capabilities());
                call(Arc::new(store)).await
            });
            let (parts, body) = response.unwrap().into_parts();
            jar.apply(&parts.headers);
            let envelope: serde_json::Value =
                serde_json::from_slice(&axum::body::to_bytes(body, usize::MAX).await.unwrap())
                    .unwrap();
            if let Some(saved) = envelope["saves"][0]["blob"].as_str() {
                *blob = saved.into();
            }
            outcome
        }
        fn capabilities(&self) -> Capabilities {
            *self.3.get().unwrap()
        }
        fn clock(&self) -> &Clock {
            &self.2
        }
    }

    let (time, (lend, lent)) = (ManualClock::new(), mpsc::unbounded_channel());
    let handler = async move |store: ClientStore| {
        let (done, wait) = oneshot::channel();
        lend.send((store, done)).unwrap();
        _ = wait.await;
    };
    let router =
        local(sealer(&time)).wrap(axum::Router::new().route("/", axum::routing::get(handler)));
    let store = Wrapped(Script(
        router,
        Mutex::new((Jar::default(), String::new(), lent)),
        time.clock(),
        Default::default(),
    ));
    store.read("c", "k").await.unwrap();
    assert!(store.capabilities().max_value_bytes > 1_000_000);
    sealstore::storage::conformance::run(store, &time).await.unwrap();
}

#[tokio::test]
async fn only_routes_that_ask_get_a_loading_page() {
    let (port, mut jar) = (serve(router()).await, Jar::default());
    assert!(
        navigate(&mut jar, port, "GET /blank", "").await.body.contains("blank<")
            && jar.0.is_empty()
    );
    let unasked = navigate(&mut jar, port, "GET /api/n", "").await;
    assert!(unasked.status == 500 && unasked.body.contains("LocalStorage::load"));
    assert_eq!(jar.call(port, "POST /save", "k=curl").await.status, 303);
    assert!(jar.call(port, "GET /show", "").await.body.contains("[k:4:curl;] cookie"));

    assert!(navigate(&mut jar, port, "GET /show", "").await.body.contains("data-load=\"s\""));
    assert_eq!(
        jar.call(port, "POST /save", "k=blind").await.status,
        403,
        "local storage may hold newer state"
    );
}

#[tokio::test]
async fn a_token_resumes_only_on_its_path_in_its_browser_from_our_page() {
    let (port, mut jar, mut other) = (serve(router()).await, Jar::default(), Jar::default());
    let form = token(&navigate(&mut jar, port, "POST /echo?q=1", "a=b").await) + "&blob.s=";
    navigate(&mut other, port, "GET /show", "").await;
    assert_eq!(
        navigate(&mut other, port, "POST /echo?q=1&_sealstore=resume", &form).await.status,
        400
    );
    assert_eq!(navigate(&mut jar, port, "POST /save?_sealstore=resume", &form).await.status, 400);
    let foreign = jar.try_call(
        port,
        "POST /echo?_sealstore=resume",
        &form,
        &[("sec-fetch-site", "same-site")],
    );
    assert_eq!(foreign.await.unwrap().status, 400);
    let resumed = navigate(&mut jar, port, "POST /echo?q=changed&_sealstore=resume", &form).await;
    assert_eq!(resumed.body, "POST Some(\"q=1\") a=b same-origin Empty strict=false");
}

#[tokio::test]
async fn a_browser_that_drops_cookies_gets_a_message_and_no_loop() {
    let port = serve(router()).await;
    let mut seen = Vec::new();
    let mut url = "/show".to_owned();
    for _ in 0..2 {
        let page = navigate(&mut Jar::default(), port, &format!("GET {url}"), "").await;
        let action = page.body.split("action=\"").nth(1).unwrap().split('"').next().unwrap();
        let reply = navigate(
            &mut Jar::default(),
            port,
            &format!("POST /show{action}"),
            &(token(&page) + "&get=1"),
        )
        .await;
        url =
            format!("/show{}", reply.headers.get("location").map_or("", |to| to.to_str().unwrap()));
        seen.push(reply.status);
    }
    assert_eq!(seen, [303, 400]);
}

#[tokio::test]
async fn a_query_stays_text_in_the_page() {
    let page =
        navigate(&mut Jar::default(), serve(router()).await, "GET /show?q=&quot;x", "").await;
    assert!(page.body.contains("action=\"?q=&amp;quot;x&amp;_sealstore=resume\""));
}

#[tokio::test]
async fn an_endless_body_is_refused_before_it_is_buffered() {
    for (path, most) in
        [("/show?_sealstore=resume", 8), ("/show?_sealstore=fetch", 8), ("/save", 3)]
    {
        for stated in [None, Some("99999999")] {
            let mebibytes = Arc::new(AtomicUsize::new(0));
            let counter = mebibytes.clone();
            let chunks = futures_util::stream::repeat_with(move || {
                counter.fetch_add(1, SeqCst);
                Ok::<_, std::io::Error>(Bytes::from(vec![b'x'; 1 << 20]))
            });
            let mut request = Request::post(path)
                .header("sec-fetch-mode", "navigate")
                .header("sec-fetch-site", "same-origin");
            if let Some(length) = stated {
                request = request.header("content-length", length);
            }
            let response =
                router().oneshot(request.body(Body::from_stream(chunks)).unwrap()).await.unwrap();
            assert_eq!(response.status(), 413);
            assert!(mebibytes.load(SeqCst) <= if stated.is_some() { 0 } else { most });
        }
    }
}

#[tokio::test]
async fn a_report_that_is_posted_again_does_not_roll_the_store_back() {
    let (port, mut jar) = (serve(router()).await, Jar::default());
    let mut fail_to_save = async |form: &str| {
        let loading = navigate(&mut jar, port, "POST /page", form).await;
        let saving = navigate(
            &mut jar,
            port,
            "POST /page?_sealstore=resume",
            &(token(&loading) + "&blob.s="),
        )
        .await;
        let blob =
            saving.body.split("blob&quot;:&quot;").nth(1).unwrap().split('&').next().unwrap();
        let report = format!("{}&saved=no&mine.s={blob}", token(&saving));
        assert_eq!(
            navigate(&mut jar, port, "POST /page?_sealstore=last", &report).await.status,
            200
        );
        report
    };
    let first = fail_to_save("k=old").await;
    fail_to_save("k=new").await;
    let before = jar.clone();
    assert_eq!(navigate(&mut jar, port, "POST /page?_sealstore=last", &first).await.status, 507);
    assert_eq!(jar, before);
}
