//! One browser, which signs in, uses a service for a while, signs out, and tries its old cookies.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::{sleep, sleep_until};

use crate::support::SECOND;
use crate::support::http::Reply;
use crate::support::jar::Jar;

#[derive(Default)]
pub struct Tally {
    pub requests: AtomicUsize,
    /// Requests that met a dead node or the outage, and were sent again.
    pub retries: AtomicUsize,
    /// Uses of signed-out cookies.
    pub probes: AtomicUsize,
    pub wrongly_out: AtomicUsize,
    pub wrongly_in: AtomicUsize,
    /// When the database went away, and when all nodes had it back.
    pub outage: Mutex<(Option<Instant>, Option<Instant>)>,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { requests, retries, probes, wrongly_out, wrongly_in, .. } = self;
        write!(
            f,
            "{requests:?} requests, {retries:?} sent again; {wrongly_out:?} wrongly signed out; "
        )?;
        write!(f, "{wrongly_in:?} of {probes:?} signed-out cookies accepted")
    }
}

impl Tally {
    async fn call(&self, jar: &mut Jar, port: u16, request: &str, body: &str) -> Reply {
        for _ in 0..120 {
            self.requests.fetch_add(1, SeqCst);
            match jar.try_call(port, request, body, &[]).await {
                Ok(reply) if ![502, 503].contains(&reply.status) => return reply,
                _ => self.retries.fetch_add(1, SeqCst),
            };
            sleep(SECOND / 2).await;
        }
        panic!("{request} kept failing");
    }

    fn was_away(&self, since: Instant) -> bool {
        let (began, ended) = *self.outage.lock();
        began.is_some() && ended.is_none_or(|ended| ended > since)
    }
}

pub async fn browse(port: u16, number: usize, tally: Arc<Tally>, until: Instant) {
    let (mut jar, mut round) = (Jar::default(), 0);
    let pause = || sleep(Duration::from_millis(rand::random_range(200..2_000)));
    while Instant::now() < until {
        round += 1;
        let user = format!("user{number}-{}", round % 3);
        let form = format!("user={user}&password=demo&remember={}", round % 2);
        pause().await;
        assert_eq!(tally.call(&mut jar, port, "POST /api/login", &form).await.status, 204);
        tally
            .call(&mut jar, port, "POST /services/wiki", &format!("shown-to={user}&name=on"))
            .await;
        for step in 0..rand::random_range(2..40) {
            pause().await;
            if step % 5 == 4 {
                tally.call(&mut jar, port, "GET /services/wiki", "").await;
            }
            let reply = tally.call(&mut jar, port, "GET /api/whoami", "").await;
            tally.wrongly_out.fetch_add((!reply.body.contains(&user)).into(), SeqCst);
        }
        let copy = jar.clone();
        assert_eq!(tally.call(&mut jar, port, "POST /api/logout", "").await.status, 204);
        let signed_out = Instant::now();
        for seconds in [2, 2, 2, 5, 5, 5] {
            sleep_until((signed_out + SECOND * seconds).into()).await;
            let reply = tally.call(&mut copy.clone(), port, "GET /api/whoami", "").await;
            let is_excused = seconds < 5 && tally.was_away(signed_out);
            tally.probes.fetch_add(1, SeqCst);
            tally.wrongly_in.fetch_add((reply.status != 401 && !is_excused).into(), SeqCst);
        }
    }
}
