//! The file behind a `sqlite:` URL.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use sealstore::backend::{connect, sql};
use sealstore::{StorageExt, StorageService};

use super::launch::{Server, options};

fn modes(path: &str) -> [u32; 3] {
    ["", "-wal", "-shm"]
        .map(|end| fs::metadata(format!("{path}{end}")).unwrap().permissions().mode() & 0o777)
}

#[tokio::test]
async fn a_new_file_is_private_and_an_existing_one_keeps_its_mode() {
    let server = Server::empty();
    let folder = server.path("");
    symlink("target.db", server.path("link.db")).unwrap();
    fs::write(server.path("old.db"), "").unwrap();
    fs::set_permissions(server.path("old.db"), PermissionsExt::from_mode(0o660)).unwrap();
    for (url, file, mode) in [
        (format!("sqlite://{folder}plain.db"), "plain.db", 0o600),
        (format!("jdbc:sqlite:file:{folder}a%20uri.db"), "a uri.db", 0o600),
        (format!("sqlite:file://localhost{folder}host.db"), "host.db", 0o600),
        (format!("sqlite://{folder}link.db"), "target.db", 0o600),
        (format!("sqlite://{folder}old.db"), "old.db", 0o660),
    ] {
        let store = options().connect(&url).await.unwrap();
        store.put("c", "k", "v", None).await.unwrap();
        assert_eq!(modes(&server.path(file)), [mode; 3], "{url}");
        assert!(store.capabilities().durable && store.capabilities().shared);
    }

    let bare = server.path("bare.db");
    assert!(connect(&format!("sqlite://{bare}")).await.is_err());
    assert!(!fs::exists(&bare).unwrap());
    assert!(connect(&format!("sqlite://{bare}?mode=rwc")).await.is_err());
    assert_eq!(fs::metadata(&bare).unwrap().permissions().mode() & 0o777, 0o600);
}

#[tokio::test]
async fn a_database_with_no_file_is_not_durable() {
    let server = Server::empty();
    let path = server.path("records.db");
    for url in [
        format!("sqlite://{path}?vfs=memdb"),
        format!("sqlite://{path}?mode=%6demory"),
        format!("sqlite:file:{path}%3Fvfs%3Dmemdb"),
        "sqlite:private?vfs=memdb".into(),
        "sqlite:%3Amemory%3A".into(),
        "sqlite:file:".into(),
    ] {
        let store = options().connect(&url).await.unwrap();
        store.put("c", "k", "v", None).await.unwrap();
        assert!(!store.capabilities().durable && !store.capabilities().shared, "{url}");
    }
    assert!(!fs::exists(&path).unwrap());

    let pool = sqlx::SqlitePool::connect("sqlite::memory:").await.unwrap();
    assert!(!sql::open(pool, &options()).await.unwrap().capabilities().durable);
}
