//! Where drivers and servers differ from what people expect of them.

use std::sync::atomic::Ordering::SeqCst;

use futures_util::future::join_all;
use sealstore::Error;
use tokio::time::sleep;

use super::launch::{Server, is_mysql, options};
use super::proxy::Proxy;
use crate::support::process::run;
use crate::support::{SECOND, logs};

async fn refusal(url: &str) -> String {
    options().connect(url).await.err().unwrap().to_string()
}

/// The command that the docs and the errors give, for `localhost`.
fn good_certificate() -> String {
    let page = include_str!("../../../docs/sql.md");
    let command = page.split_once("\nopenssl req").unwrap().1.split_once("```").unwrap().0;
    format!("req{}", command.replace("\\\n ", "").replace("HOST", "localhost").trim_end())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a server"]
async fn a_certificate_that_only_psql_accepts_is_explained() {
    let new = "-newkey rsa:2048 -nodes -subj /CN=localhost -keyout server.key";
    let cases = [
        (
            vec![
                format!("req -new {new} -out csr"),
                "x509 -req -in csr -signkey server.key -out server.crt".into(),
            ],
            Some("version 1"),
        ),
        (
            vec![format!("req -x509 {new} -addext basicConstraints=CA:FALSE -out server.crt")],
            Some("the CN does not count"),
        ),
        (
            vec![format!("req -x509 {new} -addext subjectAltName=DNS:localhost -out server.crt")],
            Some("a CA's certificate"),
        ),
        (vec![good_certificate()], None),
    ];
    for (commands, cause) in cases {
        let mut files = Server::empty();
        for command in commands {
            run(&mut files.command("openssl", &command));
        }
        let certificate = files.path("server.crt");
        let key = files.path("server.key");
        let flags = format!("-c ssl=on -c ssl_cert_file={certificate} -c ssl_key_file={key}");
        let postgres = Server::empty().postgres_with(&flags);
        let flags =
            format!("--tls-cert-file {certificate} --tls-key-file {key} --tls-auth-clients no");
        let port = files
            .start("redis-server", &format!("--bind 127.0.0.1 --port 0 --tls-port PORT {flags}"));
        let address = postgres.url.replace("127.0.0.1", "localhost");
        for url in [
            format!("{address}?sslmode=verify-full&sslrootcert={certificate}"),
            format!("rediss://localhost:{port}?ssl_ca_certs={certificate}"),
        ] {
            match (options().connect(&url).await, cause) {
                (Ok(_), None) => {}
                (Err(Error::Unavailable(why)), Some(cause)) => {
                    assert!(why.contains(cause) && why.contains("openssl req -x509"), "{why}");
                }
                (outcome, _) => panic!("{url}: {:?}", outcome.err()),
            }
        }
    }
    assert!(rustls::crypto::CryptoProvider::get_default().is_none());
}

#[tokio::test]
async fn a_hosted_providers_setting_is_refused_with_its_equivalent() {
    for (url, advice) in [
        ("postgres://db/idp?supa=base-pooler.x", "remove it"),
        ("postgres://db/idp?pgbouncer=true", "assume_safe_pooler=true"),
        ("postgres://db/idp?schema=idp", "options[search_path]"),
        ("mysql://db/idp?sslaccept=strict", "ssl-mode=verify_identity"),
        (r#"mysql://db/idp?ssl={"rejectUnauthorized":true}"#, "ssl-mode=verify_identity"),
    ] {
        let why = refusal(url).await;
        assert!(why.contains(advice) && !why.contains("password"), "{why}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a server"]
async fn a_failed_login_hints_at_a_plus_in_the_password() {
    let server = Server::mariadb();
    let pool = sqlx::MySqlPool::connect(&server.url).await.unwrap();
    let mut admin = pool.acquire().await.unwrap();
    // FLUSH turns MariaDB's checks on.
    let no_guests = if is_mysql() { "" } else { "DELETE FROM mysql.global_priv WHERE user = '';" };
    let grant = "CREATE USER plus IDENTIFIED BY 'a+b'; GRANT ALL ON *.* TO plus";
    let set_up = format!("{no_guests} FLUSH PRIVILEGES; {grant}");
    sqlx::raw_sql(sqlx::AssertSqlSafe(set_up)).execute(&mut *admin).await.unwrap();
    let url =
        format!("jdbc:mysql://{}?user=plus&password=", server.url.rsplit('@').next().unwrap());
    assert!(refusal(&format!("{url}a+b")).await.contains("%2B"));
    assert!(!refusal(&format!("{url}ab")).await.contains("%2B"));
    options().connect(&format!("{url}a%2Bb")).await.unwrap();

    // MariaDB has no login that depends on a cache.
    let plain = format!("{url}a%2Bb&sslMode=disabled");
    let warnings = logs::count("this login will stop working");
    options().connect(&plain).await.unwrap();
    assert_eq!(logs::count("this login will stop working") > warnings, is_mysql());
    if is_mysql() {
        sqlx::raw_sql("FLUSH PRIVILEGES").execute(&mut *admin).await.unwrap();
        let why = refusal(&plain).await;
        assert!(why.contains("ssl-mode=required") && !why.contains("mysql-rsa"), "{why}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a server"]
async fn the_first_call_after_a_freeze_gets_a_new_connection() {
    let mut server = Server::postgres();
    let proxy = Proxy::insert(&mut server).await;
    let store = server.connect_with(options().timeout(SECOND * 2)).await;
    assert!(join_all((0..40).map(|_| store.read("c", "k"))).await.iter().all(Result::is_ok));
    sleep(SECOND * 2).await;
    proxy.era.fetch_add(1, SeqCst);
    assert!(store.read("c", "k").await.unwrap().is_none());
}
