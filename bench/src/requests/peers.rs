//! The routes on the stacks that an application would pick instead.
//!
//! A handler that misses its session panics, and wrk reports the dropped connection.

use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::routing::{get, post};
use axum::{Json, Router};
use http::header::{CACHE_CONTROL, HeaderValue};
use serde::de::DeserializeOwned;
use tower_cookies::{CookieManagerLayer, Cookies, Key};
use tower_sessions::{Session, SessionManagerLayer, SessionStore};
use tower_sessions_redis_store::RedisStore;
use tower_sessions_redis_store::fred::prelude::{Builder, ClientLike, Config};
use tower_sessions_sqlx_store::PostgresStore;

use super::CONNECTIONS;
use super::data::{Data, fresh_number, greeting};
use crate::launch::Server;
use crate::web::{cookie, parse};

pub fn private_jar() -> Router {
    let key: &'static Key = Box::leak(Box::new(Key::generate()));
    let load = move |jar: &Cookies| parse::<Data>(jar.private(key).get("__Host-s"));
    let save = move |jar: &Cookies, data: &Data| jar.private(key).add(cookie(data));
    let read = async move |jar| {
        let data = load(&jar);
        greeting(&data.user, &data.profile)
    };
    let write = async move |jar| {
        let number = fresh_number();
        let data = Data { a: number, b: number, c: number, ..load(&jar) };
        save(&jar, &data);
        greeting(&data.user, &data.profile)
    };
    let guard = move |jar: Cookies, request: Request, next: Next| async move {
        assert!(!load(&jar).user.is_empty());
        let mut response = next.run(request).await;
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("private, no-store"));
        response
    };
    Router::new()
        .route("/guarded", get(read))
        .route_layer(from_fn(guard))
        .route("/sign-in", post(async move |jar, user: String| save(&jar, &Data::new(&user))))
        .route("/read", get(read))
        .route("/write", get(write))
        .route("/data", get(async move |jar| Json(load(&jar))))
        .layer(CookieManagerLayer::new())
}

/// On one pipelined connection, as ours is.
pub async fn on_redis(server: &Server) -> Router {
    let mut builder = Builder::from_config(Config::from_url(&server.url).unwrap());
    builder.with_connection_config(|connection| connection.tcp.nodelay = Some(true));
    let client = builder.build().unwrap();
    client.init().await.unwrap();
    tower_sessions(RedisStore::new(client))
}

/// With a pool as large as ours, which sends no ping before each use either.
pub async fn on_postgres(server: &Server) -> Router {
    let pool = sqlx::postgres::PgPoolOptions::new().max_connections(CONNECTIONS);
    let pool = pool.test_before_acquire(false).connect(&server.url).await.unwrap();
    let store = PostgresStore::new(pool);
    store.migrate().await.unwrap();
    tower_sessions(store)
}

fn tower_sessions(store: impl SessionStore + Clone) -> Router {
    Router::new()
        .route("/sign-in", post(sign_in))
        .route("/read", get(async |session| greet(&session).await))
        .route("/write", get(three_fields))
        .route("/data", get(data))
        .layer(SessionManagerLayer::new(store))
}

async fn sign_in(session: Session, user: String) {
    let Data { user, profile, a, b, c } = Data::new(&user);
    session.insert("user", user).await.unwrap();
    session.insert("profile", profile).await.unwrap();
    for (field, number) in [("a", a), ("b", b), ("c", c)] {
        session.insert(field, number).await.unwrap();
    }
}

async fn field<T: DeserializeOwned>(session: &Session, name: &str) -> T {
    session.get(name).await.unwrap().unwrap()
}

async fn greet(session: &Session) -> String {
    greeting(&field::<String>(session, "user").await, &field(session, "profile").await)
}

async fn three_fields(session: Session) -> String {
    let (greeting, number) = (greet(&session).await, fresh_number());
    for field in ["a", "b", "c"] {
        session.insert(field, number).await.unwrap();
    }
    greeting
}

async fn data(session: Session) -> Json<Data> {
    Json(Data {
        user: field(&session, "user").await,
        profile: field(&session, "profile").await,
        a: field(&session, "a").await,
        b: field(&session, "b").await,
        c: field(&session, "c").await,
    })
}
