//! Signing in, in two steps that any node can serve, and signing out.

use askama::Template;
use axum::Form;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use sealstore::state::{Reason, Session};
use sealstore::web::{Browser, ReturnTo};
use sealstore::{Error, Result};
use serde::Deserialize;

use crate::State;
use crate::api::{self, Credentials, Password};
use crate::code::by_way_of;
use crate::page::{Notice, show};

#[derive(Template)]
#[template(path = "user.html", config = "examples/sso/askama.toml")]
struct UserStep {
    why: &'static str,
}

#[derive(Template)]
#[template(path = "password.html", config = "examples/sso/askama.toml")]
struct PasswordStep<'a> {
    user: &'a str,
    flow: &'a str,
    problem: &'a str,
    back: &'a ReturnTo,
}

#[derive(Deserialize)]
pub struct UserForm {
    user: String,
}

#[derive(Deserialize)]
pub struct PasswordForm {
    flow: String,
    password: String,
    remember: Option<String>,
    #[serde(default)]
    next: ReturnTo,
}

pub async fn ask_user(app: State, browser: Browser, session: Session) -> Result<Response> {
    session.expect_sign_in().await?;
    let why = match session.why_signed_out().await? {
        Some(Reason::Pending) => "Your last sign-in still waits for its code.",
        Some(Reason::Idle) => "You were signed out after a time without activity.",
        Some(Reason::Expired) => "Your session has expired.",
        Some(Reason::Ended) => "Your session was ended.",
        Some(Reason::AccountChanged) => "Your account has changed, so you were signed out.",
        _ => "",
    };
    show(&app, &browser, UserStep { why }).await
}

pub async fn ask_password(
    app: State,
    browser: Browser,
    back: ReturnTo,
    Form(form): Form<UserForm>,
) -> Result<Response> {
    api::check_user(&form.user)?;
    let flow = app.logins.start(&browser.store("session")?).await?.seal("user", &form.user)?;
    show(&app, &browser, PasswordStep { user: &form.user, flow: &flow, problem: "", back: &back })
        .await
}

pub async fn finish(
    app: State,
    browser: Browser,
    mut session: Session,
    headers: HeaderMap,
    Form(form): Form<PasswordForm>,
) -> Result<Response> {
    let user = match app.logins.resume(&browser.store("session")?, "user", &form.flow).await {
        Err(Error::Rejected(_)) => {
            let notice = Notice { title: "That sign-in has expired", text: "Please start again." };
            return Ok(
                (StatusCode::BAD_REQUEST, show(&app, &browser, notice).await?).into_response()
            );
        }
        outcome => outcome?.1,
    };
    let given = Credentials { user, password: form.password, remember: form.remember };
    let (status, problem) = match api::authenticate(&app, &mut session, &given, &headers).await {
        Ok(Password::SignedIn) => return Ok(form.next.into_response()),
        Ok(Password::NeedsCode) => return Ok(by_way_of("/login/code", &form.next)),
        Ok(Password::Wrong) => (StatusCode::UNAUTHORIZED, "That password is wrong."),
        Err(Error::Locked { .. }) => {
            (StatusCode::TOO_MANY_REQUESTS, "Too many failures. Try again in 15 minutes.")
        }
        Err(error) => return Err(error),
    };
    let step = PasswordStep { user: &given.user, flow: &form.flow, problem, back: &form.next };
    Ok((status, show(&app, &browser, step).await?).into_response())
}

pub async fn sign_out(session: Session) -> Result<Redirect> {
    api::logout(session).await.map(|_| Redirect::to("/"))
}

pub async fn sign_out_everywhere(app: State, session: Session) -> Result<Redirect> {
    // Without a session there is no telling whose other sessions to end.
    if session.user().is_none() {
        return Ok(Redirect::to("/login"));
    }
    api::logout_everywhere(app, session).await.map(|_| Redirect::to("/"))
}
