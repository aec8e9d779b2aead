//! The routes for scripts, which the pages use too.

use axum::extract::Path;
use axum::http::header::{CACHE_CONTROL, USER_AGENT, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::{Form, Json};
use futures_util::{StreamExt, stream};
use sealstore::state::{Device, Session, SignIn};
use sealstore::web::{PassiveSession, SignedIn};
use sealstore::{Error, Result};
use serde::Deserialize;
use serde_json::json;

use crate::{App, PASSWORD_COUNTS_FOR, State};

#[derive(Deserialize)]
pub struct Credentials {
    pub user: String,
    pub password: String,
    pub remember: Option<String>,
}

pub fn check_user(user: &str) -> Result<()> {
    if (1..=255).contains(&user.len()) {
        return Ok(());
    }
    Err(Error::InvalidInput("a user name is 1 to 255 bytes".into()))
}

/// What has come of a password.
pub enum Password {
    Wrong,
    NeedsCode,
    SignedIn,
}

pub async fn authenticate(
    app: &App,
    session: &mut Session,
    given: &Credentials,
    headers: &HeaderMap,
) -> Result<Password> {
    check_user(&given.user)?;
    app.lockout.attempt(&given.user).await?;
    if given.password != "demo" {
        return Ok(Password::Wrong);
    }
    app.lockout.unlock(&given.user).await?;
    let agent = headers.get(USER_AGENT).map(|agent| String::from_utf8_lossy(agent.as_bytes()));
    let label = agent.unwrap_or_default();
    let sign_in = SignIn::new(&given.user).label(&label).method("password");
    let sign_in = sign_in.remember(given.remember.as_deref() == Some("1"));
    if app.second_factor {
        return session.begin_sign_in(sign_in).await.map(|()| Password::NeedsCode);
    }
    session.sign_in_with(sign_in).await?;
    session.add_authentication("password", PASSWORD_COUNTS_FOR).await?;
    Ok(Password::SignedIn)
}

pub async fn login(
    app: State,
    mut session: Session,
    headers: HeaderMap,
    Form(given): Form<Credentials>,
) -> Result<StatusCode> {
    match authenticate(&app, &mut session, &given, &headers).await? {
        Password::Wrong => Err(Error::NotSignedIn),
        Password::NeedsCode => Ok(StatusCode::ACCEPTED),
        Password::SignedIn => Ok(StatusCode::NO_CONTENT),
    }
}

pub async fn whoami(me: Option<SignedIn>, session: Session) -> Result<Response> {
    if let Some(me) = me {
        return Ok(Json(json!({ "user": me.user() })).into_response());
    }
    let why = Json(json!({ "reason": session.why_signed_out().await? }));
    Ok((StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, "Session")], why).into_response())
}

pub async fn logout(mut session: Session) -> Result<impl IntoResponse> {
    session.sign_out().await?;
    Ok((StatusCode::NO_CONTENT, [(CACHE_CONTROL, "no-store")]))
}

pub async fn logout_everywhere(app: State, session: Session) -> Result<impl IntoResponse> {
    if let Some(user) = session.user() {
        app.sessions.revoke_user(user).await?;
    }
    logout(session).await
}

pub async fn logout_others(mut me: SignedIn) -> Result<StatusCode> {
    me.sign_out_others().await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn sessions(me: SignedIn) -> Result<Json<Vec<Device>>> {
    me.devices().await.map(Json)
}

pub async fn end_session(mut me: SignedIn, Path(id): Path<String>) -> Result<StatusCode> {
    me.sign_out_device(&id).await.map(|()| StatusCode::NO_CONTENT)
}

/// Passive, since a browser reconnects by itself, and that must not keep a session alive.
pub async fn events(app: State, session: PassiveSession) -> Result<impl IntoResponse + use<>> {
    let hello = json!({ "user": session.user().ok_or(Error::NotSignedIn)? });
    let (ended, mut running) = (session.ended(), app.running.clone());
    let events = stream::iter([Event::default().json_data(hello)]).chain(stream::pending());
    let events = events.take_until(async move {
        tokio::select! { () = ended => {}, _ = running.changed() => {} }
    });
    // nginx would otherwise hold the events back.
    Ok(([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::new())))
}
