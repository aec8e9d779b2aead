//! Tables that a DBA owns: few grants, and policies.

use sealstore::backend::sql::Dialect;
use sealstore::{Error, StorageService};

use super::launch::{Server, is_mysql, options};
use crate::support::assert_err;
use crate::support::process::{built, run};

const ROOT: &str = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";

/// The grants that docs/sql.md lists.
const GRANT: &str = "GRANT SELECT, INSERT, UPDATE, DELETE ON";

/// Uses every statement as the role `app`, on tables with and without the expiry index.
async fn works_with_the_documented_grants(server: &Server, url: &str) {
    for (table, statements) in [("indexed", 2), ("unindexed", 1)] {
        for statement in server.dialect().ddl(table).unwrap().split(';').take(statements) {
            server.sql(statement).await;
        }
        server.sql(&format!("{GRANT} {table} TO app")).await;
        run(built("sealstore-keys")
            .args(["init", "--store", url, "--table", table])
            .env("SEALSTORE_ROOT_SECRET", ROOT));
        assert_ne!(server.sql(&format!("SELECT count(*) FROM {table}")).await, [0]);

        let store = options().table(table).connect(url).await.unwrap();
        assert!(store.capabilities().durable);
        let version = store.create("c", "k", "v", None).await.unwrap();
        store.update("c", "k", "new", None, Some(version)).await.unwrap();
        store.touch_context("c", None).await.unwrap();
        assert_eq!(store.keys("c", "").await.unwrap(), ["k"]);
        assert_eq!(store.take("c", "k").await.unwrap().unwrap().value, "new");
        store.delete_context("c").await.unwrap();
        store.reap().await.unwrap();
    }
    let outcome = options().table("missing").connect(url).await;
    assert_err!(outcome, Error::Config(why) if why.contains("CREATE TABLE") && why.contains("GRANT"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a server"]
async fn a_postgres_role_needs_only_the_documented_grants() {
    let server = Server::postgres();
    server.sql("CREATE ROLE app LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC").await;
    let url = server.url.replace("test@", "app@");
    works_with_the_documented_grants(&server, &url).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a server"]
async fn a_mariadb_user_needs_only_the_documented_grants() {
    let mut server = Server::mariadb();
    server.connect().await;
    // FLUSH turns MariaDB's checks on. Anyone may use its database `test`, so this takes another.
    let no_guests = if is_mysql() { "" } else { "DELETE FROM mysql.global_priv WHERE user = '';" };
    server
        .sql(&format!(
            "FLUSH PRIVILEGES; CREATE DATABASE idp; {no_guests}
            CREATE USER app, dba; GRANT ALL ON *.* TO dba WITH GRANT OPTION; FLUSH PRIVILEGES",
        ))
        .await;
    server.url = server.url.replace("root@", "dba@").replace("/test", "/idp");
    let url = server.url.replace("dba@", "app@");
    works_with_the_documented_grants(&server, &url).await;

    // A probe that fails, or that gets no rows, says nothing about the table.
    let outcome = options().connect(url.trim_end_matches("/idp")).await;
    assert_err!(outcome, Error::Unavailable(why) if why.contains("1046"));
    server.sql("SET GLOBAL sql_select_limit = 0").await;
    let outcome = options().table("indexed").connect(&url).await;
    assert_err!(outcome, Error::Unavailable(why) if why.contains("no answer about"));
}

#[tokio::test]
#[ignore = "needs a server"]
async fn rows_that_postgres_hides_are_not_taken_for_absent() {
    let server = Server::postgres();
    let ddl = Dialect::Postgres.ddl("idp.StorageRecords").unwrap();
    server
        .sql(&format!(
            "CREATE ROLE app LOGIN; CREATE SCHEMA idp; {ddl} {GRANT} idp.StorageRecords TO app;
            GRANT CREATE ON SCHEMA public TO app; ALTER ROLE app SET search_path = idp, public"
        ))
        .await;
    let url = server.url.replace("test@", "app@");
    // Without USAGE the search skips `idp`, and a second table would be made in `public`.
    assert_err!(options().connect(&url).await, Error::Config(why) if why.contains("USAGE ON SCHEMA idp"));
    server.sql("GRANT USAGE ON SCHEMA idp TO app").await;

    for (change, usable) in [
        ("ALTER TABLE idp.StorageRecords ENABLE ROW LEVEL SECURITY", false),
        ("CREATE POLICY others ON idp.StorageRecords TO test USING (true)", false),
        ("CREATE POLICY own ON idp.StorageRecords TO app USING (id <> 'other')", true),
    ] {
        server.sql(change).await;
        match options().connect(&url).await {
            Ok(_) => assert!(usable, "{change}"),
            Err(error) => assert!(!usable && error.to_string().contains("POLICY"), "{error}"),
        }
    }
}

#[tokio::test]
async fn an_index_that_only_resembles_the_key_is_refused() {
    let server = Server::sqlite();
    server
        .sql(
            "CREATE TABLE StorageRecords (context text, id text, expires bigint, value text,
                version bigint);
            CREATE UNIQUE INDEX loose ON StorageRecords (context, id, abs(version))",
        )
        .await;
    assert_err!(options().connect(&server.url).await, Error::Config(why) if why.contains("PRIMARY KEY"));
}
