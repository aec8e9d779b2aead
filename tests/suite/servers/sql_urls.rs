//! What the settings of a database's URL do.

use std::net::TcpListener;

use sealstore::backend::{ConnectOptions, sql};
use sealstore::{Error, StorageExt, StorageService};

use super::launch::{Server, is_mysql, options};
use crate::support::process::run;
use crate::support::{MINUTE, assert_err, logs};

async fn assert_refused(url: &str, words: &[&str]) {
    let Err(Error::Config(why)) = options().connect(url).await else {
        panic!("{url} was not refused");
    };
    assert!(words.iter().all(|word| why.contains(word)), "{url}: {why}");
    assert!(!why.contains("hunter"), "{why}");
}

/// Writes a record through `url`, and finds it in `table`.
async fn assert_writes_to(server: &Server, url: &str, table: &str) {
    let store = options().connect(url).await.unwrap_or_else(|error| panic!("{url}: {error}"));
    let key = rand::random::<u64>().to_string();
    store.create("c", &key, "v", None).await.unwrap();
    let count = format!("SELECT count(*) FROM {table} WHERE id = '{key}'");
    assert_eq!(server.sql(&count).await, [1], "{url}");
}

/// Makes `NAME.crt` and `NAME.key`, for 127.0.0.1 alone, and returns the certificate's path.
fn certificate(server: &Server, name: &str) -> String {
    run(&mut server.command(
        "openssl",
        &format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN={name} \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE \
             -keyout {name}.key -out {name}.crt"
        ),
    ));
    server.path(&format!("{name}.crt"))
}

#[tokio::test]
#[ignore = "needs a server"]
async fn no_setting_moves_postgres_records_or_is_lost() {
    let server = Server::postgres();
    server.sql("CREATE SCHEMA idp").await;
    let native = &server.url;
    let jdbc = format!("jdbc:{}?user=test", native.replace("postgres://test@", "postgresql://"));
    for ignored in [
        "&amp;currentSchema=idp",
        "&options=-c search_path=idp",
        "&options=-c%20statement_timeout=9000%20--search-path%3Didp",
        "&amp;options=-csearch_path=idp",
        "&searchpath=idp",
    ] {
        let words = ["public", "currentSchema=idp", "remove"];
        assert_refused(&format!("{jdbc}{ignored}"), &words).await;
    }
    assert_refused(&format!("{jdbc}&PGDBNAME=other"), &["postgres", "other", "remove"]).await;
    assert_refused(&format!("{jdbc}&port=1"), &["port 1", "//127.0.0.1:1/", "remove"]).await;
    for role in ["&amp;user=idp", "&options=-c role=idp"] {
        assert_refused(&format!("{jdbc}{role}"), &["`test`", "`idp`", "remove"]).await;
    }
    assert_eq!(server.sql("SELECT count(*) FROM pg_class WHERE relname ~ '^storage'").await, [0]);

    for url in [
        format!("{jdbc}&currentSchema=idp"),
        format!("{jdbc}&currentSchema=idp&options=-c search_path=idp"),
        format!("{native}?options=-c search_path=idp"),
        format!("{native}?sslmode=disable&amp;options[search_path]=idp"),
    ] {
        assert_writes_to(&server, &url, "idp.StorageRecords").await;
    }
    for url in [
        format!("{jdbc}&amp;currentSchema=public&amp;tcpKeepAlive=true&dbname=postgres"),
        format!("{jdbc}&targetServerType=primary&connectTimeout=20&prepareThreshold=0"),
        format!("{native}?connect_timeout=20&channel_binding=prefer&target_session_attrs=any"),
        format!("{native}?target_session_attrs=read-write&gssencmode=disable&keepalives=1"),
        format!("{}/postgres?host=127.0.0.1&port={}", "postgres://test@", server.processes[0].port),
    ] {
        assert_writes_to(&server, &url, "public.StorageRecords").await;
    }

    let url = format!("{jdbc}&amp;options=-c application_name=named");
    let _store = options().connect(&url).await.unwrap();
    let named = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'named'";
    assert_ne!(server.sql(named).await, [0]);
}

#[tokio::test]
async fn a_setting_that_cannot_be_honoured_is_refused_with_the_reason_and_no_secret() {
    logs::count("");
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let host = silent.local_addr().unwrap();
    for (scheme, query, word) in [
        ("postgres", "channel_binding=require", "verify-full"),
        ("jdbc:postgresql", "channelBinding=require", "verify-full"),
        ("postgres", "target_session_attrs=standby", "primary"),
        ("jdbc:postgresql", "targetServerType=secondary", "primary"),
        ("postgres", "sslpassword=hunter3", "decrypt"),
        ("postgres", "connect_timeout=soon", "whole number"),
        ("postgres", "sslmdoe=require", "sslmdoe"),
        ("postgres", "password[]=hunter3", "unknown"),
        ("postgres", "password=a&hunter3=b", "%26"),
        ("postgres", "password=hunter3#hunter3", "%23"),
        ("jdbc:postgresql", "password=a&hunter3ssl=b", "sslmode"),
        ("jdbc:mariadb", "password=hunter3#3&sslMode=verify-full", "%23"),
        ("jdbc:mariadb", "localSocket=/nonexistent/socket", "socket=/nonexistent/socket"),
        ("jdbc:mariadb", "database=other", "`/other`"),
        ("jdbc:mysql:loadbalance", "user=test", "mode"),
        ("mysql", "sslmode=require", "verify_identity"),
        ("mysql", "charset=latin1", "utf8mb4"),
    ] {
        assert_refused(&format!("{scheme}://test@{host}/db?{query}"), &[word]).await;
    }
    assert_eq!(logs::count("hunter3"), 0);
}

#[tokio::test]
async fn the_urls_timeout_bounds_connecting() {
    logs::count("");
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let host = silent.local_addr().unwrap();
    let attempt = async |url: String| {
        let outcome = ConnectOptions::new().connect_timeout(MINUTE).connect(&url).await;
        assert_err!(outcome, Error::Unavailable(why) if why.contains("1s"));
    };
    tokio::join!(
        attempt(format!("postgres://test@{host}/db?connect_timeout=1")),
        attempt(format!("jdbc:postgresql://{host}/db?connectTimeout=1")),
        attempt(format!("jdbc:mysql://{host}/db?connectTimeout=1000&someTuning=hunter4")),
    );
    assert_eq!((logs::count("someTuning"), logs::count("hunter4")), (1, 0));
}

#[tokio::test]
#[ignore = "needs a server"]
async fn mariadb_never_mangles_text() {
    let server = Server::mariadb();
    server.sql("SET GLOBAL sql_mode = ''").await;
    for query in ["charset=utf8", "charset=utf8mb3&collation=utf8mb3_general_ci", "charset=ascii"] {
        let store = options().connect(&format!("{}?{query}", server.url)).await.unwrap();
        for key in ["user-😀", "user-😁"] {
            store.create(query, key, key, None).await.unwrap();
        }
        let plain = server.connect().await;
        assert_eq!(plain.keys(query, "").await.unwrap(), ["user-😀", "user-😁"]);
        assert_eq!(plain.read(query, "user-😀").await.unwrap().unwrap().value, "user-😀");
    }

    let mut mangling = vec![
        ("NAMES utf8", "utf8mb4"),
        ("character_set_results = latin1", "utf8mb4"),
        ("character_set_connection = latin1", "utf8mb4"),
    ];
    if !is_mysql() {
        mangling.push(("sql_mode = 'EMPTY_STRING_IS_NULL'", "EMPTY_STRING_IS_NULL"));
    }
    for (session, word) in mangling {
        let pool = sqlx::mysql::MySqlPoolOptions::new().after_connect(move |connection, _| {
            let set = sqlx::raw_sql(sqlx::AssertSqlSafe(format!("SET {session}")));
            Box::pin(async move { sqlx::Executor::execute(connection, set).await.map(drop) })
        });
        let outcome = sql::open(pool.connect(&server.url).await.unwrap(), &options()).await;
        assert_err!(outcome, Error::Config(why) if why.contains(word));
    }
    let pool = sqlx::MySqlPool::connect(&server.url).await.unwrap();
    sql::open(pool, &options()).await.unwrap().put("c", "😀", "", None).await.unwrap();
}

#[tokio::test]
#[ignore = "needs a server"]
async fn tls_to_mariadb_is_used_and_verified() {
    let server = Server::empty();
    let [ours, stranger] = ["server", "stranger"].map(|name| certificate(&server, name));
    let tls = format!("--ssl-cert={ours} --ssl-key={}", server.path("server.key"));
    let server = server.mariadb_with(&tls);
    let port = server.processes[0].port;
    server.connect().await;

    let native = &server.url;
    for url in [
        format!("{native}?ssl-mode=verify_identity&ssl-ca="),
        format!("{native}?ssl-ca="),
        format!("jdbc:mariadb://127.0.0.1:{port}/test?user=root&amp;useSsl=true&serverSslCert="),
    ] {
        assert_writes_to(&server, &format!("{url}{ours}"), "StorageRecords").await;
        let outcome = options().connect(&format!("{url}{stranger}")).await;
        assert_err!(outcome, Error::Unavailable(why) if why.contains("certificate"));
    }
    let any_name = format!("{native}?ssl-ca={ours}&tls-sni-servername=db");
    assert_writes_to(&server, &any_name, "StorageRecords").await;
    let misnamed = format!("{native}?ssl-mode=verify_identity&ssl-ca={ours}&tls-sni-servername=db");
    let outcome = options().connect(&misnamed).await;
    assert_err!(outcome, Error::Unavailable(why) if why.contains("certificate"));
}
