#![no_main]

//! One browser against a layer with sessions. The first line of the input picks the settings. Each
//! later line is a letter and its arguments:
//!
//! - `h`: adds any text to the `Cookie` header.
//! - `g`: adds sets of genuine cookies. `k` adds single ones, and `m` one under another name.
//! - `f`: adds a plaintext, sealed under one of the session's names as a holder of the key could.
//! - `d` drops a cookie, and `t` lets minutes pass.
//! - `r`: makes a request, in which each byte is a call, and keeps the response's cookies. `x`
//!   makes a cross-site one.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method};
use sealstore::backend::MemoryStore;
use sealstore::seal::Purpose;
use sealstore::state::{Session, Sessions};
use sealstore::storage::Record;
use sealstore::web::{Browser, ClientLayer, StoreConfig};
use sealstore::{Clock, Result, Sealer, StorageExt, StorageService};

const HOUR: Duration = Duration::from_secs(3600);
const CONTEXTS: [&str; 2] = ["sealstore.session", "sealstore.overflow"];
/// The id of the test vectors' first session, so that their plaintexts combine.
const FORGED_ID: &str = "AAAAAAAAAAAAAAAAAAAAAA";
/// The ends of a name and of its purpose. From 4 to 8, a position is the kind that belongs there.
const NAMES: [(&str, &str); 10] = [
    (".d1", ".d"),
    (".r", ".r"),
    (".ta", ".t"),
    (".t1", ".t"),
    ("", ""),
    ("", ""),
    (".a", ".a"),
    (".d0", ".d"),
    (".t0", ".t"),
    (".d0.1", ".d"),
];

static MINUTES: AtomicU64 = AtomicU64::new(0);
static SITES: LazyLock<[Site; 4]> = LazyLock::new(|| {
    [Settings::Default, Settings::Chunked, Settings::Overflow, Settings::OnServer].map(Site::new)
});

#[derive(Clone, Copy, PartialEq)]
enum Settings {
    Default,
    /// With a shared domain, and a budget that takes two chunks.
    Chunked,
    Overflow,
    OnServer,
}

struct Site {
    layer: ClientLayer,
    sealer: Sealer,
    name: &'static str,
    budget: usize,
    server: MemoryStore,
    /// What the server held when the genuine cookies had been made.
    records: Vec<(&'static str, String, Record)>,
    genuine: Vec<Jar>,
    /// The ids of the genuine signed-in sessions, with their users.
    users: Vec<(String, &'static str)>,
}

#[derive(Clone, Default)]
struct Jar(Vec<(Vec<u8>, Vec<u8>)>);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut lines = input.split(|&byte| byte == b'\n').take(24).flat_map(<[u8]>::split_first);
    let Some((&settings, _)) = lines.next() else { return };
    let site = pick(&*SITES, settings);
    site.reset();
    let (mut jar, mut is_forged, mut has_junk) = (Jar::default(), false, false);
    let singles: Vec<_> = site.genuine.iter().flat_map(|jar| &jar.0).collect();
    for (&letter, rest) in lines {
        let few = &rest[..rest.len().min(12)];
        match (letter, rest) {
            (b'h', _) if HeaderValue::from_bytes(rest).is_ok() => {
                has_junk = true;
                jar.0.extend(rest.split(|&byte| byte == b';').map(pair));
            }
            (b'g', _) => jar.0.extend(few.iter().flat_map(|&n| pick(&site.genuine, n).0.clone())),
            (b'k', _) => jar.0.extend(few.iter().map(|&n| (*pick(&singles, n)).clone())),
            (b'm', &[name, value, ..]) => {
                let name = [site.name, pick(&NAMES, name).0].concat();
                jar.0.push((name.into(), pick(&singles, value).1.clone()));
            }
            (b'f', [name, plaintext @ ..]) => {
                is_forged = true;
                site.forge(&mut jar, *name, plaintext);
            }
            (b'd', &[n, ..]) if !jar.0.is_empty() => _ = jar.0.remove(usize::from(n) % jar.0.len()),
            (b't', &[n, ..]) => _ = MINUTES.fetch_add(n.wrapping_sub(b'0').into(), Relaxed),
            (b'r' | b'x', _) => {
                let browser = site.open(&jar, letter == b'x');
                let last = run(site.calls(&browser, few, is_forged));
                let bytes = jar.save(&browser);
                // Removing a cookie is never refused, however many chunks of junk that takes.
                assert!(has_junk || bytes <= site.budget + 300, "a response of {bytes} bytes");
                if !is_forged && letter == b'r' {
                    let next = run(site.open(&jar, false).session(None)).unwrap();
                    assert_eq!(next.user(), last.unwrap().user(), "the response changed the user");
                }
            }
            _ => {}
        }
    }
});

impl Site {
    fn new(settings: Settings) -> Self {
        let minutes = || Duration::from_secs(60 * MINUTES.load(Relaxed));
        let clock = Clock::from_fn(move || sealstore_fuzz::NOW + minutes());
        let sealer = sealstore_fuzz::sealer_on(clock.clone());
        let server = MemoryStore::builder().clock(clock).build().unwrap();
        let (mut store, mut sessions) = (StoreConfig::session("session"), Sessions::new());
        let (mut name, mut budget) = ("__Host-session", 3_500);
        match settings {
            Settings::Default => {}
            Settings::Chunked => (name, budget) = ("__Secure-session", 8_000),
            Settings::Overflow => store = store.overflow(server.clone()),
            Settings::OnServer => sessions = sessions.on_server(server.clone()),
        }
        let builder = || {
            let builder = ClientLayer::builder(sealer.clone()).store(store.clone());
            let builder = builder.response_budget(budget).browser_budget(2 * budget);
            match settings {
                Settings::Chunked => builder.share_with_subdomains("example.org"),
                _ => builder,
            }
        };
        let tied = StoreConfig::session("own").tied_to_user();
        let layer = builder().store(tied).sessions(sessions.clone()).build().unwrap();
        // A layer without sessions keeps one in the single-cookie form.
        let single_cookie = builder().build().unwrap();
        let (records, genuine, users) = Default::default();
        let mut site = Self { layer, sealer, name, budget, server, records, genuine, users };
        for (user, visits) in [("ann", ["as", "l", "W"]), ("bob", ["bs", "l", "W"])] {
            site.browse(&visits);
            let browser = single_cookie.open(&Method::GET, &HeaderMap::new());
            let mut session = run(sessions.load(browser.store("session").unwrap(), None)).unwrap();
            run(session.sign_in(user)).unwrap();
            run(session.insert("secret", user)).unwrap();
            site.users.push((session.info().unwrap().id().into(), user));
            site.genuine.push(Jar::default());
            site.genuine.last_mut().unwrap().save(&browser);
        }
        site.browse(&["w", "l", "ascw", "bs", "o", "W"]);
        for context in CONTEXTS {
            for key in run(site.server.keys(context, "")).unwrap() {
                let record = run(site.server.read(context, &key)).unwrap().unwrap();
                site.records.push((context, key, record));
            }
        }
        site
    }

    /// Keeps a new browser's cookies after each of its requests, which come minutes apart so that
    /// its activity is written.
    fn browse(&mut self, visits: &[&str]) {
        let mut jar = Jar::default();
        MINUTES.store(0, Relaxed);
        for calls in visits {
            let browser = self.open(&jar, false);
            let session = run(self.calls(&browser, calls.as_bytes(), false)).unwrap();
            if let Some(user) = ["ann", "bob"].into_iter().find(|&it| session.user() == Some(it)) {
                self.users.push((session.info().unwrap().id().into(), user));
            }
            jar.save(&browser);
            self.genuine.push(jar.clone());
            MINUTES.store(4, Relaxed);
        }
    }

    /// Makes each input start from the same time and records, so that a failure repeats.
    fn reset(&self) {
        MINUTES.store(4, Relaxed);
        CONTEXTS.iter().for_each(|context| run(self.server.delete_context(context)).unwrap());
        for (context, key, record) in &self.records {
            run(self.server.create(context, key, &record.value, record.expires)).unwrap();
        }
    }

    fn forge(&self, jar: &mut Jar, name: u8, plaintext: &[u8]) {
        let &(name, label) = pick(&NAMES, name);
        let purpose = Purpose::new(&format!("cookie:{}{label}", self.name), HOUR).unwrap();
        let binding = if matches!(label, ".d" | ".t") { FORGED_ID } else { "" };
        let expires = self.sealer.now() + HOUR;
        let blob = self.sealer.seal(&purpose, plaintext, binding.as_bytes(), expires).unwrap();
        jar.0.push(([self.name, name].concat().into(), blob.into()));
    }

    fn open(&self, jar: &Jar, is_cross_site: bool) -> Browser {
        let mut headers = HeaderMap::new();
        if is_cross_site {
            headers.insert("sec-fetch-site", HeaderValue::from_static("cross-site"));
        } else {
            let pairs: Vec<_> = jar.0.iter().map(|(n, v)| [&n[..], b"=", v].concat()).collect();
            headers.insert(COOKIE, pairs.join(&b';').try_into().unwrap());
        }
        self.layer.open(&Method::POST, &headers)
    }

    /// Only a signed-in user writes `secret`, and it is always that user's name.
    async fn calls(&self, browser: &Browser, calls: &[u8], is_forged: bool) -> Result<Session> {
        let (mut session, tied) = (browser.session(None).await?, browser.store("own")?);
        for call in [b'-'].iter().chain(calls) {
            let user = session.user().map(str::to_owned);
            let outcome = match call {
                b'a' => session.sign_in("ann").await,
                b'b' => session.sign_in("bob").await,
                b'o' => session.sign_out().await,
                b'l' => session.reload().await,
                b'w' => session.insert("cart", "tea").await,
                b'W' => session.insert("cart", &"x".repeat(4_000)).await,
                b'M' => session.insert("cart", &"x".repeat(2_200)).await,
                b'e' => session.remove("cart").await,
                b'c' => browser.store("session")?.put("c", "k", "v", None).await.map(drop),
                b's' => {
                    if let Some(user) = &user {
                        _ = session.insert("secret", user).await;
                    }
                    tied.put("c", "k", user.as_deref().unwrap_or("nobody"), None).await.map(drop)
                }
                _ => Ok(()),
            };
            if is_forged {
                continue;
            }
            match (call, outcome) {
                (b'a', Ok(())) => assert_eq!(session.user(), Some("ann")),
                (b'b', Ok(())) => assert_eq!(session.user(), Some("bob")),
                (b'o', Ok(())) => assert_eq!(session.user(), None),
                _ => assert_eq!(session.user(), user.as_deref(), "the call changed the user"),
            }
            self.check(&session);
            if let Some(record) = tied.read("c", "k").await? {
                assert_eq!(record.value, session.user().unwrap_or("nobody"), "another's store");
            }
        }
        Ok(session)
    }

    fn check(&self, session: &Session) {
        let secret = session.get::<String>("secret").unwrap();
        assert!(secret.is_none() || secret.as_deref() == session.user(), "another's data");
        let id = session.info().map(|info| info.id());
        if let Some((_, user)) = self.users.iter().find(|(known, _)| Some(&**known) == id) {
            assert_eq!(secret.as_deref(), Some(*user), "an identity without its data");
        }
    }
}

impl Jar {
    /// Applies the response, and returns the bytes that its cookies took.
    fn save(&mut self, browser: &Browser) -> usize {
        let mut response = HeaderMap::new();
        browser.save(&mut response);
        let lines = response.get_all(SET_COOKIE).iter().map(|line| line.to_str().unwrap());
        let apply = |line: &str| {
            assert!(line.len() <= 4096, "a browser would drop a cookie of {} bytes", line.len());
            let (name, value) = pair(line.split_once(';').unwrap().0.as_bytes());
            self.0.retain(|(other, _)| *other != name);
            if !line.ends_with("; Max-Age=0") {
                self.0.push((name, value));
            }
            line.len() + "set-cookie: \r\n".len()
        };
        lines.map(apply).sum()
    }
}

fn pair(text: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let mut parts = text.splitn(2, |&byte| byte == b'=').map(|part| part.trim_ascii().to_vec());
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

/// Counts from the digit 0, so that a seed can be read.
fn pick<T>(items: &[T], byte: u8) -> &T {
    &items[usize::from(byte.wrapping_sub(b'0')) % items.len()]
}

/// Nothing here waits for anything.
fn run<T>(future: impl Future<Output = T>) -> T {
    future.now_or_never().unwrap()
}
