//! URLs, TLS, and values sealed at rest.

use sealstore::backend::{SealedStore, connect};
use sealstore::{Error, ManualClock, StorageExt, StorageService};

use super::launch::Server;
use crate::support::jar::Jar;
use crate::support::process::{Process, RingFile, built, free_port, run};
use crate::support::{DAY, assert_err, memory, rotate, sealer};

#[tokio::test]
async fn a_bad_or_dead_url_fails_without_showing_its_password() {
    let port = free_port();
    for scheme in
        ["postgres", "mysql", "jdbc:mariadb", "redis", "redis+cluster", "memcache", "ftp", ""]
    {
        for host in [format!("127.0.0.1:{port}"), "127.0.0.1:port".into()] {
            let outcome = connect(&format!("{scheme}://user:hunter2@{host}/0")).await;
            assert_err!(outcome, error @ (Error::Config(_) | Error::Unavailable(_)) if !format!("{error:?}").contains("hunter2"));
        }
    }
    assert_err!(connect("sqlite::memory:").await, Error::Config(_));
    assert!(!connect("memory:").await.unwrap().capabilities().shared);
}

#[tokio::test]
#[ignore = "needs servers"]
async fn tls_is_used_and_verified() {
    let (mut redis, ring) = (Server::empty(), RingFile::new());
    for name in ["server", "stranger"] {
        let request =
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test";
        let extensions =
            "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
        run(&mut redis.command(
            "openssl",
            &format!("{request} {extensions} -keyout {name}.key -out {name}.crt"),
        ));
    }
    let (certificate, key) = (redis.path("server.crt"), redis.path("server.key"));
    let flags = format!("--tls-cert-file {certificate} --tls-key-file {key} --tls-auth-clients no");
    let port =
        redis.start("redis-server", &format!("--bind 127.0.0.1 --port 0 --tls-port PORT {flags}"));
    let postgres = Server::empty()
        .postgres_with(&format!("-c ssl=on -c ssl_cert_file={certificate} -c ssl_key_file={key}"));

    for url in
        [format!("rediss://127.0.0.1:{port}"), format!("{}?sslmode=verify-full", postgres.url)]
    {
        let port = free_port();
        let trusting = |name: &str| {
            let mut kv = built("kv");
            kv.args([
                "--keys",
                &ring.path,
                "--store",
                &url,
                "--listen",
                &format!("127.0.0.1:{port}"),
            ]);
            kv.env("SSL_CERT_FILE", redis.path(name)).env_remove("SSL_CERT_DIR");
            kv
        };
        assert!(
            String::from_utf8(trusting("stranger.crt").output().unwrap().stderr)
                .unwrap()
                .contains("certificate")
        );
        let _node = Process::start(trusting("server.crt"), port);
        assert_eq!(Jar::default().call(port, "PUT /server/c/k", "v").await.status, 204);
    }
}

#[tokio::test]
async fn a_sealed_value_is_hidden_and_cannot_be_moved() {
    let time = ManualClock::new();
    let plain = memory(&time);
    let sealed = SealedStore::new(plain.clone(), sealer(&time)).unwrap();
    sealed.create("ab", "c", "hunter2", None).await.unwrap();
    let dumped = plain.read("ab", "c").await.unwrap().unwrap().value;
    assert!(!dumped.contains("hunter2"));
    for (context, key, value) in [("ab", "d", &*dumped), ("a", "bc", &dumped), ("ab", "c", "plain")]
    {
        plain.put(context, key, value, None).await.unwrap();
        assert_err!(sealed.read(context, key).await, Error::Corrupt(_));
    }
}

#[tokio::test]
async fn resealed_values_outlive_their_first_key() {
    let time = ManualClock::new();
    let sealer = sealer(&time);
    let sealed = SealedStore::new(memory(&time), sealer.clone()).unwrap();
    for context in ["resealed", "forgotten"] {
        sealed.create(context, "k", "v", None).await.unwrap();
    }
    rotate(&sealer);
    time.advance(DAY * 401);
    assert_eq!(
        [sealed.reseal("resealed").await.unwrap(), sealed.reseal("resealed").await.unwrap()],
        [1, 0]
    );
    let mut ring = (*sealer.ring()).clone();
    ring.prune(time.now(), DAY * 400);
    sealer.set_ring(ring);
    assert_eq!(sealed.read("resealed", "k").await.unwrap().unwrap().value, "v");
    assert_err!(sealed.read("forgotten", "k").await, Error::Unavailable(_));
}

#[tokio::test]
async fn a_url_is_taken_as_people_paste_it() {
    let server = Server::sqlite();
    server.connect().await.create("c", "k", "v", None).await.unwrap();
    let path = server.path("records.db");
    for url in [
        format!("SQLite://{path}"),
        format!("JDBC:SQLITE://{path}"),
        format!("\u{feff}sqlite://{path}\r\n"),
        format!(" \"sqlite://{path}\" "),
        format!("\u{feff}'sqlite://{path}'"),
        format!("“sqlite://{path}”"),
    ] {
        assert!(connect(&url).await.unwrap().read("c", "k").await.unwrap().is_some(), "{url}");
    }
    assert_err!(connect(&format!("\"sqlite://{path}")).await, Error::Config(why) if why.contains("quote"));
}

#[tokio::test]
async fn a_raw_delimiter_in_a_password_is_named_and_not_shown() {
    let port = free_port();
    for scheme in ["postgres", "mysql", "redis", "redis+cluster"] {
        for password in ["hunter/xyzzy", "hunter#xyzzy", "hunter?xyzzy", "/xyzzy", "hunter?xyzzy=1"]
        {
            let outcome =
                connect(&format!("{scheme}://127.0.0.1:{password}@127.0.0.1:{port}/0")).await;
            assert_err!(outcome, Error::Config(why) if why.contains("%2F") && !why.contains("xyzzy"));
        }
        // What comes before the slash passes for a host and a port.
        let outcome =
            connect(&format!("{scheme}://127.0.0.1:{port}/xyzzy@127.0.0.1:{port}/0")).await;
        assert_err!(outcome, Error::Config(why) if why.contains("%2F") && !why.contains("xyzzy"));
    }
    let outcome = connect(&format!("postgres://127.0.0.1:{port}/db?user=ann@example")).await;
    assert_err!(outcome, Error::Unavailable(_));
}
