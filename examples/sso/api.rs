//! The routes for scripts, which the pages use too.

use axum::http::StatusCode;
use axum::{Form, Json};
use sealstore::state::Session;
use sealstore::{Error, Result};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{App, MINUTE, State};

#[derive(Deserialize)]
pub struct Credentials {
    pub user: String,
    pub password: String,
}

pub fn check_user(user: &str) -> Result<()> {
    if (1..=255).contains(&user.len()) {
        return Ok(());
    }
    Err(Error::InvalidInput("a user name is 1 to 255 bytes".into()))
}

/// Whether the password was right.
pub async fn authenticate(app: &App, session: &mut Session, given: &Credentials) -> Result<bool> {
    check_user(&given.user)?;
    app.lockout.attempt(&given.user).await?;
    if given.password != "demo" {
        return Ok(false);
    }
    app.lockout.unlock(&given.user).await?;
    session.sign_in(&given.user).await?;
    session.add_authentication("password", MINUTE * 60).await?;
    Ok(true)
}

pub async fn login(
    app: State,
    mut session: Session,
    Form(given): Form<Credentials>,
) -> Result<StatusCode> {
    let signed_in = authenticate(&app, &mut session, &given).await?;
    Ok(if signed_in { StatusCode::NO_CONTENT } else { StatusCode::UNAUTHORIZED })
}

pub async fn whoami(session: Session) -> Result<Json<Value>, StatusCode> {
    Ok(Json(json!({ "user": session.user().ok_or(StatusCode::UNAUTHORIZED)? })))
}

pub async fn logout(mut session: Session) -> Result<StatusCode> {
    session.sign_out().await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn logout_everywhere(app: State, session: Session) -> Result<StatusCode> {
    if let Some(user) = session.user() {
        app.sessions.revoke_user(user).await?;
    }
    logout(session).await
}
