//! The user's devices, behind the guard.

use askama::Template;
use axum::Form;
use axum::response::{Redirect, Response};
use sealstore::state::{Device, Field};
use sealstore::web::{Browser, SignedIn};
use sealstore::{Clock, Error, Result, Timestamp};
use serde::Deserialize;

use crate::State;
use crate::page::show;

const FLASH: Field<String> = Field::new("flash");

#[derive(Template)]
#[template(path = "devices.html", config = "examples/sso/askama.toml")]
struct Devices<'a> {
    user: &'a str,
    devices: Vec<Device>,
    flash: Option<String>,
    now: Timestamp,
}

impl Devices<'_> {
    fn ago(&self, then: &Timestamp) -> String {
        match self.now.since(*then).as_secs() / 60 {
            0 => "just now".into(),
            minutes @ 1..120 => format!("{minutes} min ago"),
            minutes @ 120..2880 => format!("{} hours ago", minutes / 60),
            minutes => format!("{} days ago", minutes / 1440),
        }
    }
}

/// A short name for a `User-Agent`.
fn name(agent: &str) -> String {
    let first = |known: &[&'static str]| known.iter().copied().find(|name| agent.contains(name));
    let system = first(&["Android", "iPhone", "iPad", "Windows", "Mac", "Linux"]);
    match first(&["Firefox", "Chrome", "Safari"]).zip(system) {
        Some((browser, system)) => format!("{browser} on {system}"),
        None if agent.is_empty() => "Unknown device".into(),
        None => agent.into(),
    }
}

#[derive(Deserialize)]
pub struct Chosen {
    id: String,
}

pub async fn devices(app: State, browser: Browser, mut me: SignedIn) -> Result<Response> {
    let (flash, devices) = (FLASH.take(&mut me).await?, me.devices().await?);
    let page = Devices { user: me.user(), devices, flash, now: Clock::system().now() };
    show(&app, &browser, page).await
}

pub async fn end(mut me: SignedIn, Form(chosen): Form<Chosen>) -> Result<Redirect> {
    match me.sign_out_device(&chosen.id).await {
        Ok(()) | Err(Error::NotFound) => back(me, "That device is signed out.").await,
        Err(error) => Err(error),
    }
}

pub async fn end_others(mut me: SignedIn) -> Result<Redirect> {
    me.sign_out_others().await?;
    back(me, "All other devices are signed out.").await
}

async fn back(mut me: SignedIn, message: &str) -> Result<Redirect> {
    FLASH.insert(&mut me, &message.into()).await.map(|()| Redirect::to("/account"))
}
