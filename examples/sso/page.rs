//! The frame around every page, with its panel of what the browser holds.

use askama::Template;
use axum::response::{Html, IntoResponse, Response};
use sealstore::backend::LoadStatus;
use sealstore::web::Browser;
use sealstore::{Error, Result};

use crate::App;

#[derive(Template)]
#[template(path = "frame.html", config = "examples/sso/askama.toml")]
struct Frame<'a, Body: Template> {
    body: Body,
    stores: Vec<StoreRow>,
    used: usize,
    app: &'a App,
}

struct StoreRow {
    name: &'static str,
    bytes: usize,
    arrived: String,
}

#[derive(Template)]
#[template(path = "notice.html", config = "examples/sso/askama.toml")]
pub struct Notice<'a> {
    pub title: &'a str,
    pub text: &'a str,
}

pub async fn show(app: &App, browser: &Browser, body: impl Template) -> Result<Response> {
    let mut stores = Vec::new();
    for name in ["session", "consent", "draft"] {
        let usage = match browser.store(name)?.usage().await {
            // This route does not fetch the draft from local storage.
            Err(Error::Config(_)) => continue,
            usage => usage?,
        };
        let arrived = match (usage.status, usage.key_id) {
            (LoadStatus::Loaded, Some(key)) => key.to_string(),
            // The reason is for the log, not for the browser.
            (LoadStatus::Rejected(_), _) => "did not open".into(),
            _ => "–".into(),
        };
        stores.push(StoreRow { name, bytes: usage.cookie_bytes, arrived });
    }
    let used = stores.iter().map(|store| store.bytes).sum();
    let html = Frame { body, stores, used, app }.render();
    Ok(Html(html.map_err(|error| Error::Config(error.to_string()))?).into_response())
}
