//! One person with a laptop and a phone. They sign in, use a service for a while, end both
//! sessions, and try the old cookies.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::{sleep, sleep_until, timeout};

use crate::support::http::{CLIENT, Reply};
use crate::support::jar::Jar;
use crate::support::{MINUTE, SECOND};

#[derive(Default)]
pub struct Tally {
    pub requests: AtomicUsize,
    /// Requests that met a dead node or the outage, and were sent again.
    pub retries: AtomicUsize,
    /// Uses of signed-out cookies.
    pub probes: AtomicUsize,
    pub wrongly_out: AtomicUsize,
    pub wrongly_in: AtomicUsize,
    pub streams: AtomicUsize,
    pub closed_late: AtomicUsize,
    /// When the database went away, and when all nodes had it back.
    pub outage: Mutex<(Option<Instant>, Option<Instant>)>,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} requests, {:?} sent again; ", self.requests, self.retries)?;
        write!(f, "{:?} wrongly signed out; ", self.wrongly_out)?;
        write!(f, "{:?} of {:?} signed-out cookies accepted; ", self.wrongly_in, self.probes)?;
        write!(f, "{:?} of {:?} event streams closed late", self.closed_late, self.streams)
    }
}

impl Tally {
    /// How long a session that ended then may still be served.
    fn grace(&self, ended: Instant) -> Duration {
        let (went, came_back) = *self.outage.lock();
        let was_away = went.is_some() && came_back.is_none_or(|back| back > ended);
        if was_away { SECOND * 5 } else { SECOND * 2 }
    }
}

struct Person {
    port: u16,
    user: String,
    round: usize,
    tally: Arc<Tally>,
}

impl Person {
    async fn try_call(&self, jar: &mut Jar, request: &str, body: &str) -> Option<Reply> {
        self.tally.requests.fetch_add(1, SeqCst);
        let reply = jar.try_call(self.port, request, body, &[]).await.ok();
        let reply = reply.filter(|reply| ![502, 503].contains(&reply.status));
        if reply.is_none() {
            self.tally.retries.fetch_add(1, SeqCst);
            sleep(SECOND / 2).await;
        }
        reply
    }

    async fn call(&self, jar: &mut Jar, request: &str, body: &str) -> Reply {
        for _ in 0..120 {
            if let Some(reply) = self.try_call(jar, request, body).await {
                return reply;
            }
        }
        panic!("{request} kept failing");
    }

    async fn sign_in(&self, jar: &mut Jar) {
        let form = format!("user={}&password=demo&remember={}", self.user, self.round % 2);
        self.call(jar, "GET /login", "").await;
        assert_eq!(self.call(jar, "POST /api/login", &form).await.status, 204);
    }

    async fn sign_out(&self, jar: &mut Jar) {
        assert_eq!(self.call(jar, "POST /api/logout", "").await.status, 204);
    }

    async fn expect_signed_in(&self, jar: &mut Jar) {
        let reply = self.call(jar, "GET /api/whoami", "").await;
        self.tally.wrongly_out.fetch_add((!reply.body.contains(&self.user)).into(), SeqCst);
    }

    async fn expect_ended(&self, jar: &Jar, ended: Instant) {
        for wait in [2, 2, 2, 5, 5, 5].map(Duration::from_secs) {
            sleep_until((ended + wait).into()).await;
            let reply = self.call(&mut jar.clone(), "GET /api/whoami", "").await;
            let is_wrong = reply.status != 401 && wait >= self.tally.grace(ended);
            self.tally.probes.fetch_add(1, SeqCst);
            self.tally.wrongly_in.fetch_add(is_wrong.into(), SeqCst);
        }
    }

    async fn end_phone(&self, laptop: &mut Jar, phone: &Jar) {
        match self.round % 3 {
            0 => self.sign_out(&mut phone.clone()).await,
            // The limit is two, and the phone's session is the oldest.
            1 => {
                let mut tablet = Jar::default();
                self.sign_in(&mut tablet).await;
                self.sign_out(&mut tablet).await;
            }
            _ => loop {
                match self.try_call(laptop, "POST /api/logout-others", "").await {
                    Some(reply) => break assert_eq!(reply.status, 204),
                    // The session's new id may have been lost with the response.
                    None => self.sign_in(laptop).await,
                }
            },
        }
    }

    async fn use_both(&self, laptop: &mut Jar, phone: &mut Jar) {
        self.sign_in(phone).await;
        let stream = tokio::spawn(listen(self.port, phone.header()));
        pause().await;
        self.sign_in(laptop).await;
        let consent = format!("shown-to={}&name=on", self.user);
        self.call(laptop, "POST /services/wiki", &consent).await;
        for step in 0..rand::random_range(2..40) {
            pause().await;
            if step % 5 == 4 {
                self.call(laptop, "GET /services/wiki", "").await;
                self.expect_signed_in(phone).await;
            }
            self.expect_signed_in(laptop).await;
        }

        self.end_phone(laptop, phone).await;
        let ended = Instant::now();
        self.expect_ended(phone, ended).await;
        let closed = timeout(MINUTE, stream).await.map_or(Instant::now(), Result::unwrap);
        // In an outage, a connection makes one more try before it closes.
        let grace = self.tally.grace(ended);
        let grace = if grace > SECOND * 2 { grace + SECOND * 2 } else { grace };
        self.tally.streams.fetch_add(1, SeqCst);
        self.tally.closed_late.fetch_add((closed > ended + grace).into(), SeqCst);

        self.expect_signed_in(laptop).await;
        let copy = laptop.clone();
        self.sign_out(laptop).await;
        self.expect_ended(&copy, Instant::now()).await;
    }
}

async fn pause() {
    sleep(Duration::from_millis(rand::random_range(200..2_000))).await;
}

/// Reconnects until it is refused, and returns when a stream was last open.
async fn listen(port: u16, cookies: String) -> Instant {
    let mut closed = Instant::now();
    loop {
        let request = CLIENT.get(format!("http://127.0.0.1:{port}/api/events"));
        match request.header("cookie", &cookies).send().await {
            Ok(response) if response.status() == 401 => return closed,
            Ok(response) if response.status() == 200 => {
                _ = response.bytes().await;
                closed = Instant::now();
            }
            _ => {}
        }
        sleep(SECOND / 2).await;
    }
}

pub async fn browse(port: u16, number: usize, tally: Arc<Tally>, until: Instant) {
    let mut laptop = Jar::default();
    let mut phone = Jar::default();
    for round in (number..).take_while(|_| Instant::now() < until) {
        let user = format!("user{number}-{}", round % 4);
        pause().await;
        Person { port, user, round, tally: tally.clone() }.use_both(&mut laptop, &mut phone).await;
    }
}
