//! The usual account features. Sign in as `ann`, with the password `demo`.

#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::{Arc, RwLock};
use std::time::Duration;

use argon2::{Argon2, PasswordHash, PasswordHasher, PasswordVerifier};
use askama::Template;
use axum::extract::{Path, State, WebSocketUpgrade};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Form, Router};
use sealstore::backend::MemoryStore;
use sealstore::state::{Device, Field, Revocations, Session, Sessions, SignIn};
use sealstore::web::{ClientLayer, Guard, PassiveSession, ReturnTo, SignedIn};
use sealstore::{Error, Result, Sealer, keyring::KeyRing};
use tower_http::csrf::CsrfLayer;

/// Each user's password hash, in place of your database.
type Users = Arc<RwLock<HashMap<String, String>>>;
type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

const FLASH: Field<String> = Field::new("flash");

#[derive(Template)]
#[template(path = "account.html", config = "examples/account/askama.toml")]
struct Account<'a> {
    user: &'a str,
    flash: Option<String>,
    devices: Vec<Device>,
}

#[derive(Default, serde::Deserialize)]
#[serde(default)]
struct Given {
    user: String,
    password: String,
    remember: bool,
}

fn hash(password: &str) -> Result<String> {
    let hash = Argon2::default().hash_password(password.as_bytes());
    hash.map(|hash| hash.to_string()).map_err(|error| Error::InvalidInput(error.to_string()))
}

fn stored_hash(users: &Users, user: &str) -> Option<String> {
    users.read().ok()?.get(user).cloned()
}

async fn log_in(
    users: State<Users>,
    mut session: Session,
    back: ReturnTo,
    headers: HeaderMap,
    Form(given): Form<Given>,
) -> Result<ReturnTo> {
    let hash = stored_hash(&users, &given.user).ok_or(Error::NotSignedIn)?;
    PasswordHash::new(&hash)
        .ok()
        .and_then(|hash| Argon2::default().verify_password(given.password.as_bytes(), &hash).ok())
        .ok_or(Error::NotSignedIn)?;
    if session.user() == Some(&given.user) {
        return session.reauthenticate("password").await.map(|()| back);
    }
    let agent = headers.get("user-agent").and_then(|agent| agent.to_str().ok()).unwrap_or("");
    let sign_in = SignIn::new(&given.user).method("password").credential(&hash).label(agent);
    session.sign_in_with(sign_in.remember(given.remember)).await.map(|()| back)
}

async fn account(mut me: SignedIn) -> Result<Html<String>> {
    let (flash, devices) = (FLASH.take(&mut me).await?, me.devices().await?);
    Ok(Html(Account { user: me.user(), flash, devices }.to_string()))
}

async fn end_device(mut me: SignedIn, Path(id): Path<String>) -> Result<Redirect> {
    me.sign_out_device(&id).await.map(|()| Redirect::to("/"))
}

async fn change_password(
    users: State<Users>,
    mut me: SignedIn,
    new: Form<Given>,
) -> Result<Redirect> {
    let hash = hash(&new.password)?;
    users.write().expect("no writer panics").insert(me.user().into(), hash.clone());
    me.credential_changed(&hash).await?;
    FLASH.insert(&mut me, &"Your password has changed.".into()).await.map(|()| Redirect::to("/"))
}

async fn echo(session: PassiveSession, headers: HeaderMap, upgrade: WebSocketUpgrade) -> Response {
    // `CsrfLayer` lets every GET through, and another site can open a WebSocket with one.
    let origin = headers.get("origin").and_then(|it| it.to_str().ok()?.split_once("://"));
    if origin.is_none_or(|(_, host)| headers.get("host").is_none_or(|own| own != host)) {
        return StatusCode::FORBIDDEN.into_response();
    }
    upgrade.on_upgrade(async move |mut socket| {
        let talk = async {
            while let Some(Ok(message)) = socket.recv().await {
                _ = socket.send(message).await;
            }
        };
        tokio::select! { () = talk => {}, () = session.ended() => {} }
    })
}

async fn app(sealer: Sealer) -> Result<Router> {
    let users = Users::new(RwLock::new([("ann".into(), hash("demo")?)].into()));
    let (store, accounts) =
        (MemoryStore::builder().clock(sealer.clock().clone()).build()?, users.clone());
    let sessions = Sessions::new()
        .revocations(Revocations::builder(store.clone()).start().await?)
        .list_devices(store)
        .remember_for(Duration::from_secs(30 * 86_400))
        .check_account(move |user| std::future::ready(Ok(stored_hash(&accounts, &user))));
    Ok(Router::new()
        .route("/password", get(Html(include_str!("password.html"))).post(change_password))
        .route("/devices/{id}", post(end_device))
        .route_layer(Guard::new("/login")?.recent("password", Duration::from_secs(300)))
        .route("/", get(account))
        .route("/echo", get(echo))
        .route_layer(Guard::new("/login")?)
        .route("/login", get(Html(include_str!("login.html"))).post(log_in))
        .route(
            "/logout",
            post(async |mut it: Session| it.sign_out().await.map(|()| Redirect::to("/"))),
        )
        .layer(CsrfLayer::new())
        .layer(ClientLayer::builder(sealer).sessions(sessions).insecure_plain_http().build()?)
        .with_state(users))
}

#[tokio::main]
async fn main() -> Outcome<()> {
    let app = app(Sealer::new(KeyRing::generate(std::time::SystemTime::now().into())?)).await?;
    Ok(axum::serve(tokio::net::TcpListener::bind("127.0.0.1:3000").await?, app).await?)
}
