//! The routes on sealstore.

use std::time::{Duration, SystemTime};

use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use sealstore::keyring::KeyRing;
use sealstore::state::{Session, Sessions};
use sealstore::web::{ClientLayer, Guard, SignedIn};
use sealstore::{Clock, Error, Result, Sealer};
use serde::de::DeserializeOwned;

use super::CONNECTIONS;
use super::data::{Data, fresh_number, greeting};
use crate::launch::{Server, options};
use crate::web::long_list;

pub async fn in_cookies() -> Router {
    app(Sessions::new().revocations(long_list().await), get(three_inserts))
}

pub async fn on_server(server: &Server, cached: bool) -> Router {
    let store = server.connect_with(options().max_connections(CONNECTIONS)).await;
    let mut sessions = Sessions::new().on_server(store);
    if cached {
        sessions = sessions.cache(16 << 20, Duration::from_secs(30));
    }
    app(sessions, get(three_fields))
}

fn app(sessions: Sessions, write: MethodRouter) -> Router {
    // Sign-ins are dated five minutes back, so that each browser's next visit renews its session.
    // It then holds what it would for most of a session's life, and not only what a sign-in sets.
    let earlier = Clock::from_fn(|| (SystemTime::now() - Duration::from_mins(5)).into());
    let ring = KeyRing::generate(earlier.now()).unwrap();
    let layer = |clock| {
        let sealer = Sealer::builder().clock(clock).ring(ring.clone());
        ClientLayer::builder(sealer).sessions(sessions.clone()).build().unwrap()
    };
    Router::new()
        .route("/guarded", get(async |me: SignedIn| greet(&me)))
        .route_layer(Guard::new("/login").unwrap())
        .route("/read", get(async |session| greet(&session)))
        .route("/write", write)
        .route("/data", get(data))
        .layer(layer(Clock::system()))
        .route("/sign-in", post(sign_in).layer(layer(earlier)))
}

async fn sign_in(mut session: Session, user: String) -> Result<()> {
    let Data { user, profile, a, b, c } = Data::new(&user);
    session.sign_in(&user).await?;
    session.insert("profile", &profile).await?;
    for (field, number) in [("a", a), ("b", b), ("c", c)] {
        session.insert(field, &number).await?;
    }
    Ok(())
}

fn field<T: DeserializeOwned>(session: &Session, name: &str) -> Result<T> {
    session.get(name)?.ok_or(Error::NotFound)
}

fn greet(session: &Session) -> Result<String> {
    Ok(greeting(session.user().ok_or(Error::NotFound)?, &field(session, "profile")?))
}

async fn three_inserts(mut session: Session) -> Result<String> {
    let (greeting, number) = (greet(&session)?, fresh_number());
    session.insert("a", &number).await?;
    session.insert("b", &number).await?;
    session.insert("c", &number).await?;
    Ok(greeting)
}

async fn three_fields(mut session: Session) -> Result<String> {
    let (greeting, number) = (greet(&session)?, fresh_number());
    session
        .update(|data| ["a", "b", "c"].iter().try_for_each(|it| data.insert(it, &number)))
        .await?;
    Ok(greeting)
}

async fn data(session: Session) -> Result<Json<Data>> {
    Ok(Json(Data {
        user: session.user().ok_or(Error::NotFound)?.into(),
        profile: field(&session, "profile")?,
        a: field(&session, "a")?,
        b: field(&session, "b")?,
        c: field(&session, "c")?,
    }))
}
