//! A memcached that is full of connections, hides its settings, changes them, or goes silent.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use sealstore::state::ReplayCache;
use sealstore::{Error, StorageExt, StorageService};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;

use super::launch::{Server, options};
use crate::support::process::Process;
use crate::support::{HOUR, SECOND, assert_err};

/// Stands between us and a real memcached.
struct Middle {
    url: String,
    /// Its own reply to `stats settings`, if it has one.
    reply: Arc<Mutex<Option<&'static str>>>,
    /// A send makes it forget every connection without closing one.
    forget: watch::Sender<()>,
}

impl Middle {
    async fn before(server: &Server) -> Self {
        let upstream = server.processes[0].port;
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("memcache://{}", listener.local_addr().unwrap());
        let middle = Self { url, reply: Arc::default(), forget: watch::Sender::new(()) };
        let (reply, forget) = (middle.reply.clone(), middle.forget.clone());
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let (reply, mut forgotten) = (*reply.lock(), forget.subscribe());
                tokio::spawn(async move {
                    let mut first = [0; 16];
                    let len = client.read(&mut first).await?;
                    if let (b"stats settings\r\n", Some(reply)) = (&first, reply) {
                        return client.write_all(reply.as_bytes()).await;
                    }
                    let mut server =
                        tokio::net::TcpStream::connect(("127.0.0.1", upstream)).await?;
                    server.write_all(&first[..len]).await?;
                    tokio::select! {
                        done = tokio::io::copy_bidirectional(&mut client, &mut server) => done.map(drop),
                        _ = forgotten.changed() => std::future::pending().await,
                    }
                });
            }
        });
        middle
    }
}

#[tokio::test]
#[ignore = "needs memcached"]
async fn a_server_out_of_connections_loses_no_record() {
    let server = Server::memcached_with(1, "-M -c 60");
    let store = server.connect().await;
    store.create("c", "kept", "v", None).await.unwrap();
    let mut others = Vec::new();
    loop {
        let mut other = TcpStream::connect(("127.0.0.1", server.processes[0].port)).unwrap();
        let mut line = String::new();
        _ = other.write_all(b"version\r\n");
        _ = BufReader::new(&other).read_line(&mut line);
        if !line.starts_with("VERSION") {
            break;
        }
        others.push(other);
    }
    let mut refusals = 0;
    for free in 0..4 {
        match options().connect(&server.url).await {
            Ok(late) => {
                assert!(late.read("c", "kept").await.unwrap().is_some(), "with {free} free");
                late.create("c", &free.to_string(), "v", None).await.unwrap();
            }
            Err(error) => {
                assert!(matches!(error, Error::Unavailable(_)), "{error}");
                refusals += 1;
            }
        }
        assert!(store.read("c", "kept").await.unwrap().is_some(), "with {free} free");
        others.pop();
        tokio::time::sleep(SECOND / 10).await;
    }
    assert!(refusals > 0, "the server was never full");
}

#[tokio::test]
#[ignore = "needs memcached"]
async fn no_reply_to_the_question_of_settings_harms_a_record() {
    let server = Server::memcached();
    let (store, middle) = (server.connect().await, Middle::before(&server).await);
    store.create("c", "kept", "v", None).await.unwrap();

    for failure in [
        "ERROR Too many open connections\r\n",
        "SERVER_ERROR out of memory writing stats\r\n",
        "STAT evictions off\r\nSERVER_ERROR out of memory\r\n",
        "STAT evictions off\r\n",
        "HTTP/1.1 400 Bad Request\r\n",
    ] {
        *middle.reply.lock() = Some(failure);
        let vouched = options().assume_no_eviction().connect(&middle.url).await;
        assert_err!(vouched, Error::Unavailable(why) if why.contains("stats settings"));
    }
    for refusal in ["ERROR\r\n", "CLIENT_ERROR not allowed\r\n", "END\r\n"] {
        *middle.reply.lock() = Some(refusal);
        let hidden = options().connect(&middle.url).await.unwrap();
        assert_err!(ReplayCache::new(hidden.clone()), Error::Config(why) if why.contains("assume_no_eviction"));
        assert!(hidden.read("c", "kept").await.unwrap().is_some());
        hidden.put("c", refusal, "v", None).await.unwrap();
        assert!(store.read("c", "kept").await.unwrap().is_some());
        let vouched = format!("{}?assume_no_eviction=true", middle.url);
        ReplayCache::new(options().connect(&vouched).await.unwrap()).unwrap();
    }
}

#[tokio::test]
#[ignore = "needs memcached"]
async fn a_server_that_comes_back_evicting_is_refused_whoever_vouches() {
    let mut server = Server::memcached();
    let store = server.connect_with(options().assume_no_eviction()).await;
    let (replay, until) = (ReplayCache::new(store.clone()).unwrap(), store.now() + HOUR);
    replay.check("s", "id", until).await.unwrap();
    let port = server.processes.remove(0).port;
    let evicting = server.command("memcached", &format!("-l 127.0.0.1 -p {port}"));
    let _evicting = Process::start(evicting, port);
    // The first may be spent on the connection to the old process.
    assert_err!(replay.check("s", "id", until).await, Error::Unavailable(_));
    assert_err!(replay.check("s", "other", until).await, Error::Unavailable(why) if why.contains("-M"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs memcached"]
async fn connections_dropped_in_silence_fail_one_call_at_most() {
    let server = Server::memcached();
    let middle = Middle::before(&server).await;
    let store = options().timeout(SECOND * 2).connect(&middle.url).await.unwrap();
    for idle in [SECOND / 100, SECOND * 3 / 2] {
        join_all((0..64).map(|_| store.read("c", "k"))).await;
        middle.forget.send_replace(());
        tokio::time::sleep(idle).await;
        let mut failures = 0;
        for _ in 0..20 {
            failures += u32::from(store.read("c", "k").await.is_err());
            assert!(failures <= 1, "after {idle:?}");
        }
    }
}
