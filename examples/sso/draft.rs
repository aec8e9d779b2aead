//! A draft too large for a cookie. The handlers do not know that it is in local storage.

use askama::Template;
use axum::Form;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use sealstore::web::Browser;
use sealstore::{Error, Result, StorageExt, StorageService};
use serde::Deserialize;

use crate::State;
use crate::page::show;

#[derive(Template)]
#[template(path = "draft.html", config = "examples/sso/askama.toml")]
struct Editor {
    text: String,
    limit: usize,
    too_large: bool,
}

#[derive(Deserialize)]
pub struct Draft {
    text: String,
    sample: Option<String>,
}

pub async fn edit(app: State, browser: Browser) -> Result<Response> {
    let store = browser.store("draft")?;
    let text = store.read("draft", "text").await?.map(|record| record.value).unwrap_or_default();
    show(
        &app,
        &browser,
        Editor { text, limit: store.capabilities().max_value_bytes, too_large: false },
    )
    .await
}

pub async fn save(app: State, browser: Browser, Form(mut draft): Form<Draft>) -> Result<Response> {
    if draft.sample.is_some() {
        draft.text = (1..=10_000)
            .map(|line| format!("Line {line:05} of a draft that no cookie could hold.\r\n"))
            .collect();
    }
    let store = browser.store("draft")?;
    match store.put("draft", "text", &draft.text, None).await {
        Err(Error::TooLarge { .. }) => {
            let editor = Editor {
                text: draft.text,
                limit: store.capabilities().max_value_bytes,
                too_large: true,
            };
            Ok((StatusCode::PAYLOAD_TOO_LARGE, show(&app, &browser, editor).await?).into_response())
        }
        outcome => outcome.map(|_| Redirect::to("/draft").into_response()),
    }
}
