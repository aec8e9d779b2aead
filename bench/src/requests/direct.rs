//! The requests for sessions in cookies, made straight to the router.
//!
//! With no socket the times are steady enough to tune on, and so is the count of allocations.

use axum::Router;
use axum::body::Body;
use http::Request;
use http::header::COOKIE;
use tokio::runtime::Runtime;
use tower::Service;

use super::{BROWSERS, ours, peers};
use crate::harness::{SHORT, measure, met, runtime};
use crate::support::jar::Jar;
use crate::web::{App, FOREIGN};

/// A row's name, its path, and the most that it should take as a multiple of the peer's time.
const ROWS: [(&str, &str, f64); 3] = [
    ("read", "/read", 1.3),
    ("read behind a guard", "/guarded", 1.0),
    ("three inserts", "/write", 1.05),
];

pub fn without_a_socket() {
    let runtime = runtime();
    let ours = signed_in(runtime.block_on(ours::in_cookies()), &runtime);
    let peer = signed_in(peers::private_jar(), &runtime);
    for (name, path, target) in ROWS {
        let [our_time, peer_time] = measure(SHORT, [&mut ours.on(path), &mut peer.on(path)]);
        let multiple = our_time / peer_time;
        println!(
            "{:<42}{our_time:>7.0} ns, {:>3} allocations | tower-cookies {peer_time:>7.0} ns, \
             {:>3} allocations | {multiple:.2} of its time  target {target} {}",
            format!("no socket, {name}"),
            allocations(&ours, path),
            allocations(&peer, path),
            met(multiple <= target),
        );
    }
}

/// For each request, with those of axum and of making the request.
fn allocations(app: &App<'_>, path: &'static str) -> u64 {
    const REQUESTS: u32 = 1_000;
    let mut request = app.on(path);
    allocation_counter::measure(|| request(REQUESTS)).count_total / u64::from(REQUESTS)
}

/// Each browser signs in, and then reads once, which renews its session.
fn signed_in(router: Router, runtime: &Runtime) -> App<'_> {
    let mut router = router.with_state(());
    let browser = |number| {
        let mut jar = Jar::default();
        for request in [Request::post("/sign-in"), Request::get("/read")] {
            let request =
                request.header(COOKIE, jar.header()).body(Body::from(format!("user{number:03}")));
            jar.apply(runtime.block_on(router.call(request.unwrap())).unwrap().headers());
        }
        format!("{FOREIGN}; {}", jar.header()).try_into().unwrap()
    };
    let cookies = (0..BROWSERS).map(browser).collect();
    App(router, cookies, runtime)
}
