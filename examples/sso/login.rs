//! Signing in, in two steps that any node can serve, and signing out.

use askama::Template;
use axum::Form;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use sealstore::state::Session;
use sealstore::web::{Browser, ReturnTo};
use sealstore::{Error, Result};
use serde::Deserialize;

use crate::State;
use crate::api::{self, Credentials};
use crate::page::{Notice, show};

#[derive(Template)]
#[template(path = "user.html", config = "examples/sso/askama.toml")]
struct UserStep;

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

pub async fn ask_user(app: State, browser: Browser) -> Result<Response> {
    show(&app, &browser, UserStep).await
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
        Ok(true) => return Ok(form.next.into_response()),
        Ok(false) => (StatusCode::UNAUTHORIZED, "That password is wrong."),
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
