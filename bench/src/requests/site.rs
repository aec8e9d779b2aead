//! One contender on a loopback port, its browsers, and wrk.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::extract::Request;
use axum::response::Response;
use axum::{Router, ServiceExt};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tower::util::MapResponse;

use super::data::{Data, greeting};
use super::{BROWSERS, CONNECTIONS};
use crate::harness::runtime;
use crate::support::jar::Jar;
use crate::support::process::{program, run};
use crate::web::{FOREIGN, USUAL_HEADERS};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src/requests/browsers.lua");

pub struct Site {
    pub name: &'static str,
    port: u16,
    /// Responses other than 2xx. wrk overlooks a 3xx unless its script sees every response, which
    /// would slow it down.
    failures: Arc<AtomicU64>,
    _worker: Runtime,
}

impl Site {
    /// Makes `app` on the site's own runtime, so that its drivers' tasks share the one thread.
    pub fn start(name: &'static str, app: impl Future<Output = Router>) -> Self {
        let mut worker = Builder::new_multi_thread();
        let worker = worker.worker_threads(1).thread_name(name).enable_all().build().unwrap();
        let failures = Arc::new(AtomicU64::new(0));
        let counter = failures.clone();
        let count = move |response: Response| {
            if !response.status().is_success() {
                counter.fetch_add(1, Relaxed);
            }
            response
        };
        let app = MapResponse::new(worker.block_on(app).with_state::<()>(()), count);
        let listener = worker.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let port = listener.local_addr().unwrap().port();
        let app = ServiceExt::<Request>::into_make_service(app);
        worker.spawn(axum::serve(listener, app).into_future());
        Self { name, port, failures, _worker: worker }
    }

    /// One turn of wrk, with browsers that have just been checked.
    pub fn requests_a_second(&self, path: &str, seconds: usize) -> f64 {
        let (client, mut requests) = (runtime(), tempfile::NamedTempFile::new().unwrap());
        let headers = USUAL_HEADERS.map(|(name, value)| format!("{name}: {value}\r\n")).concat();
        for number in 0..BROWSERS {
            let cookies = client.block_on(self.browser(&format!("user{number:03}"), path)).header();
            let request =
                format!("GET {path} HTTP/1.1\r\n{headers}cookie: {FOREIGN}; {cookies}\r\n\r\n");
            requests.write_all(request.as_bytes()).unwrap();
        }

        let output = run(program("wrk")
            .args(["--threads", "1", "--connections", &CONNECTIONS.to_string()])
            .args(["--duration", &seconds.to_string(), "--timeout", "20", "--script", SCRIPT])
            .args([&format!("http://127.0.0.1:{}", self.port), "--"])
            .arg(requests.path()));
        let figures = output.lines().last().unwrap().split(' ').map(str::parse::<f64>);
        let Ok(&[answered, microseconds, socket_errors]) =
            figures.collect::<Result<Vec<_>, _>>().as_deref()
        else {
            panic!("wrk did not run its script:\n{output}");
        };
        let failures = self.failures.load(Relaxed);
        assert!(
            answered > 0.0 && socket_errors == 0.0 && failures == 0,
            "{path} on {}: {failures} responses were not 2xx, and wrk says:\n{output}",
            self.name
        );
        answered / microseconds * 1e6
    }

    /// Signs `user` in, and checks that `path` sees that session and changes what it should.
    async fn browser(&self, user: &str, path: &str) -> Jar {
        let (mut jar, start) = (Jar::default(), Data::new(user));
        let mut call = async |request: &str, body| {
            let reply = jar.call(self.port, request, body).await;
            assert_eq!(reply.status, 200, "{request} on {}: {}", self.name, reply.body);
            reply.body
        };
        call("POST /sign-in", user).await;
        assert_eq!(call(&format!("GET {path}"), "").await, greeting(user, &start.profile));

        let kept: Data = serde_json::from_str(&call("GET /data", "").await).unwrap();
        assert_eq!(kept.a != start.a, path == "/write", "{path} on {}", self.name);
        assert_eq!(kept, Data { a: kept.a, b: kept.a, c: kept.a, ..start });
        jar
    }
}
