//! What a URL may say, and what an operator is told when connecting fails.

use sealstore::state::ReplayCache;
use sealstore::storage::conformance;
use sealstore::{Error, ManualClock, StorageExt, StorageService};

use super::super::launch::{Server, options, redis_cli};
use super::setup::{certificate, documented_acl, refusal, sentinel};
use crate::support::{SECOND, assert_err, eventually};

#[tokio::test]
async fn a_setting_that_would_move_the_data_or_cannot_be_honoured_is_refused() {
    let port = crate::support::process::free_port();
    for (scheme, end, words) in [
        ("redis", "?db=3", &["database 0", "database 3", "/0", "/3"][..]),
        ("redis", "/2?timeout=5&amp;Database=3", &["database 2", "database 3", "/2", "/3"]),
        ("redis+cluster", "?db=3", &["database 0", "database 3"]),
        ("redis", "?port=7", &["127.0.0.1:7`", &format!("127.0.0.1:{port}")]),
        ("redis", "?host=localhost", &["localhost", "127.0.0.1"]),
        ("redis", "?sentinelMasterId=main", &["redis+sentinel://"]),
        ("redis", "?keyPrefix=idp", &["keyPrefix", "for_app"]),
        ("redis", "?timeout=5;db=3", &["database 3"]),
        ("redis", "?client_name=idp#1&ssl=true", &["%23"]),
        ("redis", "/0#main?db=3", &["%23"]),
        ("redis", "?ssl=perhaps", &["true or false"]),
        ("redis", "?ssl_ca_certs=ca.pem", &["rediss://"]),
        ("rediss", "?ssl_ca_certs=absent.pem", &["ssl_ca_certs"]),
        ("redis", "?path=/run/redis.sock", &["redis+unix:///run/redis.sock"]),
        ("redis", "?protocol=4", &["protocol"]),
        ("redis+cluster", ",ssl=true", &["?"]),
        ("redis+sentinel", "", &["/NAME"]),
    ] {
        let why = refusal(&format!("{scheme}://:hunter2@127.0.0.1:{port}{end}")).await;
        assert!(words.iter().all(|word| why.contains(word)), "{end}: {why}");
    }
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn every_spelling_of_a_url_reaches_the_same_records() {
    let mut server = Server::empty();
    certificate(&server, "ip", "IP:127.0.0.1");
    let (socket, secure) = (server.path("socket"), crate::support::process::free_port());
    let port = server.start_redis(&format!(
        "--requirepass a+b --unixsocket {socket} --unixsocketperm 777 --tls-port {secure} \
         --tls-cert-file ip.crt --tls-key-file ip.key --tls-ca-cert-file ip.crt"
    ));
    let (host, crt, key) =
        (format!("127.0.0.1:{port}"), server.path("ip.crt"), server.path("ip.key"));
    let files = format!("ssl_ca_certs={crt}&ssl_certfile={crt}&ssl_keyfile={key}");
    let watcher = crate::support::process::free_port();
    let identity = "--tls-cert-file ip.crt --tls-key-file ip.key --tls-ca-cert-file ip.crt";
    sentinel(
        &mut server,
        secure,
        &format!("--tls-port {watcher} --tls-replication yes {identity}"),
    );
    let first = options().connect(&format!("redis://:a+b@{host}/3")).await.unwrap();
    first.create("c", "k", "v", None).await.unwrap();
    for url in [
        format!("redis://default:a%2Bb@{host}/3?db=3&ssl=false&timeout=5&client_name=idp"),
        format!("redis://:a+b@{host}/3?protocol=resp3"),
        format!("redis://{host}/3?password=a+b"),
        format!("redis://:a+b@127.0.0.1:{secure}/3?ssl=true&{files}"),
        format!("rediss://:a+b@127.0.0.1:{secure}/3?ssl_cert_reqs=required&{files}"),
        format!("rediss+sentinel://:a+b@127.0.0.1:{watcher}/main/3?{files}"),
        format!("unix://:a+b@{socket}?db=3"),
        format!("Valkey://:a+b@{host}/3"),
        format!("redis+unix://{socket}?db=3&pass=a%2Bb"),
        format!("redis+unix://:a+b@{socket}?db=3"),
    ] {
        let store = options().connect(&url).await.unwrap_or_else(|error| panic!("{url}: {error}"));
        assert!(!store.capabilities().may_evict, "{url}");
        store.put("c", "k", &url, None).await.unwrap();
        assert_eq!(store.keys("c", "").await.unwrap(), ["k"]);
        assert_eq!(first.read("c", "k").await.unwrap().unwrap().value, url);
    }
    let plain = format!("redis://:a+b@{host}?ssl=true");
    let outcome = options().connect_timeout(SECOND / 2).connect(&plain).await;
    assert_err!(outcome, Error::Unavailable(why) if why.contains("TLS"));
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_failure_to_connect_names_its_cause() {
    let mut server = Server::empty();
    let open = server.start_redis("");
    let locked = server.start_redis("--requirepass secret");
    let bus = crate::support::process::free_port();
    let member = server.start_redis(&format!(
        "--cluster-enabled yes --cluster-port {bus} --rename-command INFO x"
    ));
    let watcher = sentinel(&mut server, open, "");
    let guarded = sentinel(&mut server, open, "--requirepass secret");
    for (start, port, end, cause) in [
        ("redis://", locked, "", "needs a password"),
        ("redis://", locked, "?protocol=resp3", "needs a password"),
        ("redis+cluster://", locked, "", "needs a password"),
        ("redis://:hunter2@", locked, "", "refused the user name or password"),
        ("redis://:hunter2@", locked, "?protocol=3", "refused the user name or password"),
        ("redis://:hunter2@", open, "", "has no password"),
        ("redis://", locked, "?password=hunter2", "refused the user name or password"),
        ("redis://", open, "/99", "no such database"),
        ("redis+cluster://", open, "", "use redis://"),
        ("redis://", member, "", "use redis+cluster://"),
        ("redis://", member, "/1", "redis+cluster://"),
        ("redis://", watcher, "", "redis+sentinel://"),
        ("redis://", watcher, "/1", "redis+sentinel://"),
        ("redis+cluster://", watcher, "", "redis+sentinel://"),
        ("redis+sentinel://", open, "/main", "not a Sentinel"),
        ("redis+sentinel://", watcher, "/other", "no primary of that name"),
        ("redis+sentinel://", guarded, "/main", "sentinel_password"),
        ("redis+sentinel://", guarded, "/main?sentinel_password=hunter2", "sentinel_password"),
    ] {
        let why = refusal(&format!("{start}127.0.0.1:{port}{end}")).await;
        assert!(why.contains(cause), "{start} {end}: {why}");
    }
    let url = format!("redis+sentinel://127.0.0.1:{guarded}/main/2?sentinel_password=secret");
    options().connect(&url).await.unwrap().create("c", "k", "v", None).await.unwrap();
    assert_eq!(redis_cli(open, "-n 2 dbsize").trim(), "1");

    redis_cli(open, "acl setuser idle on >hunter2 ~* +info");
    let idle = options().connect(&format!("redis://idle:hunter2@127.0.0.1:{open}")).await.unwrap();
    assert_err!(idle.read("c", "k").await, Error::Unavailable(why) if why.contains("ACL"));
    for needless in [format!("nobody@127.0.0.1:{open}"), format!("127.0.0.1:{open}?password=x")] {
        options().connect(&format!("redis://{needless}")).await.unwrap();
    }

    // A full server answers whatever comes first with an error, which is no hidden setting.
    let full = server.start_redis("--maxclients 1");
    server.url = format!("redis://127.0.0.1:{full}");
    let _only_client = server.connect().await;
    eventually("the cause outruns the reset of the connection", async || {
        let outcome = options().assume_no_eviction().connect(&server.url).await;
        matches!(outcome.map(drop).unwrap_err(), Error::Unavailable(why) if why.contains("maxclients"))
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_server_that_hides_its_settings_counts_as_evicting_until_vouched_for() {
    let mut server = Server::empty();
    let (renamed, open) = (server.start_redis("--rename-command INFO x"), server.start_redis(""));
    redis_cli(open, "acl setuser app on >hunter2 ~* +@all -@dangerous");
    for (url, cause) in [
        (format!("redis://127.0.0.1:{renamed}"), "renamed"),
        (format!("redis://app:hunter2@127.0.0.1:{open}"), "+info"),
    ] {
        let store = options().connect(&url).await.unwrap();
        store.create("c", "k", "v", None).await.unwrap();
        assert_eq!(store.keys("c", "").await.unwrap(), ["k"]);
        assert_err!(ReplayCache::new(store), Error::Config(why) if why.contains(cause) && why.contains("assume_no_eviction"));
        ReplayCache::new(options().assume_no_eviction().connect(&url).await.unwrap()).unwrap();
    }
    redis_cli(open, "config set maxmemory-policy allkeys-lru");
    server.url = format!("redis://127.0.0.1:{open}");
    assert!(server.connect_with(options().assume_no_eviction()).await.capabilities().may_evict);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis"]
async fn the_documented_acl_is_enough() {
    let mut server = Server::empty();
    let port = server.start_redis("--appendonly yes --appendfsync always");
    assert_eq!(redis_cli(port, &documented_acl()).trim(), "OK");
    super::setup::replica(&mut server, port).await;
    server.url = format!("redis://sealstore:hunter2@127.0.0.1:{port}/1");
    let store = server.connect_with(options().wait_for_replicas(1)).await;
    assert!(store.capabilities().durable && !store.capabilities().may_evict);
    store.create("c", "k", "v", None).await.unwrap();

    redis_cli(port, "config set appendonly no");
    let time = ManualClock::new();
    conformance::run(server.connect_with(options().clock(time.clock())).await, &time)
        .await
        .unwrap();
    assert_eq!(redis_cli(port, "acl log").trim(), "");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn reads_go_on_where_getex_is_missing_or_writes_are_refused() {
    let mut server = Server::empty();
    for (flags, setting) in [
        ("--rename-command GETEX x", "maxmemory 1"),
        ("", "maxmemory 1"),
        ("", "min-replicas-to-write 1"),
    ] {
        let port = server.start_redis(flags);
        let store = options().connect(&format!("redis://127.0.0.1:{port}")).await.unwrap();
        store.create("c", "k", "v", None).await.unwrap();
        redis_cli(port, &format!("config set {setting}"));
        assert_err!(store.update("c", "k", "w", None, None).await, Error::Unavailable(_));
        for _ in 0..2 {
            assert_eq!(store.read("c", "k").await.unwrap().unwrap().value, "v");
        }
        assert!(!store.delete("c", "absent", None).await.unwrap());
    }
}
