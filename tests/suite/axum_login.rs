//! An ordinary `axum-login` application, with only its set-up lines changed.

use std::convert::Infallible;

use axum::Router;
use axum::routing::{get, post};
use axum_login::{AuthManagerLayerBuilder, AuthSession, AuthUser, AuthnBackend};
use sealstore::backend::MemoryStore;
use sealstore::state::Revocations;
use sealstore::web::{ClientLayer, StoreConfig, TowerSessionStore};
use sealstore::{ManualClock, Sealer, StorageService};
use tower_sessions::{Session, SessionManagerLayer};

use crate::support::http::serve;
use crate::support::jar::Jar;
use crate::support::{DAY, rotate, sealer};

#[derive(Clone, Debug)]
struct User(String);

impl AuthUser for User {
    type Id = String;
    fn id(&self) -> String {
        self.0.clone()
    }
    fn session_auth_hash(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

#[derive(Clone)]
struct Users;

impl AuthnBackend for Users {
    type User = User;
    type Credentials = String;
    type Error = Infallible;
    async fn authenticate(&self, name: String) -> Result<Option<User>, Infallible> {
        Ok(Some(User(name)))
    }
    async fn get_user(&self, id: &String) -> Result<Option<User>, Infallible> {
        Ok(Some(User(id.clone())))
    }
}

async fn node(store: TowerSessionStore, sealer: &Sealer) -> u16 {
    let login =
        async |auth: AuthSession<Users>, name: String| auth.login(&User(name)).await.unwrap();
    let logout = async |auth: AuthSession<Users>| drop(auth.logout().await.unwrap());
    let whoami = async |auth: AuthSession<Users>, session: Session| {
        let visits = session.get("visits").await.unwrap().unwrap_or(0) + 1;
        session.insert("visits", visits).await.unwrap();
        format!("{} {visits}", auth.user().await.map_or("nobody".into(), |user| user.0))
    };
    let routes = Router::new()
        .route("/", get(whoami))
        .route("/login", post(login))
        .route(
            "/forget",
            post(async |session: Session| {
                drop(session.remove_value("axum-login.data").await.unwrap())
            }),
        )
        .route("/logout", post(logout));
    let cookies =
        ClientLayer::builder(sealer.clone()).store(StoreConfig::persistent("data", DAY * 14));
    let auth = AuthManagerLayerBuilder::new(Users, SessionManagerLayer::new(store)).build();
    serve(routes.layer(auth).layer(cookies.build().unwrap())).await
}

#[tokio::test]
async fn it_signs_in_across_nodes_and_a_rotation_and_signs_out_for_good() {
    let server = MemoryStore::new().unwrap();
    let list = Revocations::builder(server.clone()).start().await.unwrap();
    for store in [
        TowerSessionStore::in_browser("data").revocations(list),
        TowerSessionStore::on_server(server),
    ] {
        let (sealer, mut jar) = (sealer(&ManualClock::new()), Jar::default());
        let (one, two) = (node(store.clone(), &sealer).await, node(store, &sealer).await);
        assert_eq!(jar.call(one, "GET /", "").await.body, "nobody 1");
        let mut before_login = jar.clone();
        jar.call(two, "POST /login", "alice").await;
        assert_eq!(jar.call(one, "GET /", "").await.body, "alice 2");
        rotate(&sealer);
        assert_eq!(jar.call(two, "GET /", "").await.body, "alice 3");

        let mut copy = jar.clone();
        jar.call(one, "POST /logout", "").await;
        assert_eq!(jar, Jar::default());
        for jar in [&mut copy, &mut before_login] {
            assert_eq!(jar.call(two, "GET /", "").await.body, "nobody 1");
        }
    }
}

#[tokio::test]
async fn a_late_save_does_not_revive_a_deleted_session() {
    let server = MemoryStore::new().unwrap();
    let store = std::sync::Arc::new(TowerSessionStore::on_server(server.clone()));
    let first = Session::new(None, store.clone(), None);
    first.insert("user", "alice").await.unwrap();
    first.save().await.unwrap();
    let slow = Session::new(first.id(), store, None);
    slow.insert("late", true).await.unwrap();
    first.flush().await.unwrap();
    assert!(slow.save().await.is_err());
    assert!(server.keys("sealstore.tower", "").await.unwrap().is_empty());
}

#[tokio::test]
async fn only_a_session_that_has_been_signed_in_is_revoked_if_the_application_says_which() {
    let (server, sealer) = (MemoryStore::new().unwrap(), sealer(&ManualClock::new()));
    let list = Revocations::builder(server.clone()).start().await.unwrap();
    let store = TowerSessionStore::in_browser("data").revocations(list);
    let port =
        node(store.anonymous_if(|data| !data.contains_key("axum-login.data")), &sealer).await;
    let head = async || server.read("sealstore.revocation", "head").await.unwrap();
    let (empty, mut jar) = (head().await, Jar::default());
    for request in ["GET /", "POST /logout", "GET /", "POST /login"] {
        jar.call(port, request, "alice").await;
        assert_eq!(head().await, empty);
    }
    let mut copy = jar.clone();
    assert_eq!(jar.call(port, "POST /forget", "").await.status, 200);
    assert!(jar.call(port, "GET /", "").await.body.starts_with("nobody"));
    jar.call(port, "POST /logout", "").await;
    assert_eq!((copy.call(port, "GET /", "").await.body, jar), ("nobody 1".into(), Jar::default()));
}

#[tokio::test]
async fn a_lost_revocation_list_ends_earlier_sessions_and_lets_new_ones_begin() {
    let (time, plain) = (ManualClock::new(), MemoryStore::new().unwrap());
    let (at_rest, cookies) = (sealer(&time), sealer(&time));
    let start = async || {
        let sealed = sealstore::backend::SealedStore::new(plain.clone(), at_rest.clone()).unwrap();
        let list = Revocations::builder(sealed).refresh_every(DAY).start().await.unwrap();
        (
            node(TowerSessionStore::in_browser("data").revocations(list.clone()), &cookies).await,
            list,
        )
    };
    let mut jar = Jar::default();
    jar.call(start().await.0, "POST /login", "alice").await;
    let earlier = jar.clone();
    let mut ring = (*at_rest.ring()).clone();
    ring.revoke(ring.active_key(time.now()), time.now()).unwrap();
    at_rest.set_ring(ring);

    let (port, list) = start().await;
    assert_eq!(jar.call(port, "GET /", "").await.body, "nobody 1");
    jar.call(port, "POST /login", "alice").await;
    assert_eq!(jar.call(port, "GET /", "").await.body, "alice 2");

    list.accept_loss().await.unwrap();
    assert_eq!(jar.call(port, "GET /", "").await.body, "alice 3");
    assert_eq!(earlier.clone().call(port, "GET /", "").await.body, "nobody 1");
    let mut newer = Jar::default();
    newer.call(port, "POST /login", "bob").await;
    assert_eq!(newer.call(port, "GET /", "").await.body, "bob 1");
}
