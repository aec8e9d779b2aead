//! The second factor, with `--second-factor`.

use askama::Template;
use axum::Form;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use sealstore::state::Session;
use sealstore::web::{Browser, ReturnTo};
use sealstore::{Error, Result};
use serde::Deserialize;

use crate::page::show;
use crate::{App, PASSWORD_COUNTS_FOR, State};

#[derive(Template)]
#[template(path = "code.html", config = "examples/sso/askama.toml")]
struct CodeStep<'a> {
    user: &'a str,
    problem: &'a str,
    back: &'a ReturnTo,
}

#[derive(Deserialize)]
pub struct CodeForm {
    #[serde(default)]
    code: String,
    #[serde(default)]
    next: ReturnTo,
}

/// It fails with `NotSignedIn` if the code is wrong.
async fn check(app: &App, session: &mut Session, user: &str, code: &str) -> Result<()> {
    // These count by user, so typing the password again buys no more guesses.
    app.codes.attempt(user).await?;
    if code != "123456" {
        return Err(Error::NotSignedIn);
    }
    app.codes.unlock(user).await?;
    session.finish_sign_in("code").await?;
    session.add_authentication("password", PASSWORD_COUNTS_FOR).await
}

pub async fn api(app: State, mut session: Session, form: Form<CodeForm>) -> Result<StatusCode> {
    let user = session.pending_user().await?.ok_or(Error::NotSignedIn)?;
    check(&app, &mut session, &user, &form.code).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn ask(
    app: State,
    browser: Browser,
    session: Session,
    back: ReturnTo,
) -> Result<Response> {
    match session.pending_user().await? {
        Some(user) => {
            show(&app, &browser, CodeStep { user: &user, problem: "", back: &back }).await
        }
        None => Ok(by_way_of("/login", &back)),
    }
}

pub async fn finish(
    app: State,
    browser: Browser,
    mut session: Session,
    Form(form): Form<CodeForm>,
) -> Result<Response> {
    let Some(user) = session.pending_user().await? else {
        return Ok(by_way_of("/login", &form.next));
    };
    let (status, problem) = match check(&app, &mut session, &user, &form.code).await {
        Ok(()) => return Ok(form.next.into_response()),
        Err(Error::NotSignedIn) => (StatusCode::UNAUTHORIZED, "That code is wrong."),
        Err(Error::Locked { .. }) => {
            (StatusCode::TOO_MANY_REQUESTS, "Too many failures. Try again in 15 minutes.")
        }
        Err(error) => return Err(error),
    };
    let step = CodeStep { user: &user, problem, back: &form.next };
    Ok((status, show(&app, &browser, step).await?).into_response())
}

/// Redirects to `page`, and passes the way back on.
pub fn by_way_of(page: &str, back: &ReturnTo) -> Response {
    let next: String = form_urlencoded::byte_serialize(back.as_str().as_bytes()).collect();
    Redirect::to(&format!("{page}?next={next}")).into_response()
}
