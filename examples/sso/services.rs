//! Two sample services: consent, then a ticket that the service redeems once.

use askama::Template;
use axum::Form;
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use sealstore::state::{Attributes, Release, Session, Subject};
use sealstore::web::{Browser, SignedIn};
use sealstore::{Error, Result};
use serde::Deserialize;

use crate::State;
use crate::page::{Notice, show};

struct Service {
    name: &'static str,
    title: &'static str,
    url: &'static str,
    wants: &'static [&'static str],
}

const SERVICES: [Service; 2] = [
    Service {
        name: "wiki",
        title: "Team wiki",
        url: "https://wiki.example",
        wants: &["name", "mail"],
    },
    Service {
        name: "library",
        title: "Library",
        url: "https://library.example",
        wants: &["name", "mail", "role"],
    },
];

impl Service {
    fn named(name: &str) -> Result<&'static Self> {
        SERVICES.iter().find(|service| service.name == name).ok_or(Error::NotFound)
    }

    fn attributes(&self, user: &str) -> Attributes {
        let value = |name| match name {
            "name" => user.to_owned(),
            "mail" => format!("{user}@example.org"),
            _ => "member".to_owned(),
        };
        self.wants.iter().map(|&name| (name.to_owned(), vec![value(name)])).collect()
    }
}

#[derive(Template)]
#[template(path = "home.html", config = "examples/sso/askama.toml")]
struct Home<'a> {
    user: Option<&'a str>,
    /// Each with what the user releases to it, if that has been decided.
    services: Vec<(&'static Service, Option<Vec<String>>)>,
}

#[derive(Template)]
#[template(path = "consent.html", config = "examples/sso/askama.toml")]
struct ConsentForm<'a> {
    user: &'a str,
    service: &'static Service,
    attributes: Attributes,
}

#[derive(Template)]
#[template(path = "service.html", config = "examples/sso/askama.toml")]
struct Entered {
    service: &'static Service,
    attributes: Attributes,
}

#[derive(Deserialize)]
pub struct Ticket {
    ticket: String,
}

pub async fn home(app: State, browser: Browser, me: Option<SignedIn>) -> Result<Response> {
    let mut home = Home { user: me.as_ref().map(SignedIn::user), services: Vec::new() };
    if let Some(user) = home.user {
        for service in &SERVICES {
            match browser.consent(user)?.check(service.url, &service.attributes(user)).await? {
                Release::Only(names) => home.services.push((service, Some(names))),
                _ => home.services.push((service, None)),
            }
        }
    }
    show(&app, &browser, home).await
}

pub async fn visit(
    app: State,
    browser: Browser,
    me: Option<SignedIn>,
    name: Path<String>,
) -> Result<Response> {
    let service = Service::named(&name)?;
    let Some(mut session) = me.filter(|me| me.authentication("password").is_some()) else {
        return Ok(Redirect::to("/login").into_response());
    };
    let user = session.user();
    let mut attributes = service.attributes(user);
    let Release::Only(approved) = browser.consent(user)?.check(service.url, &attributes).await?
    else {
        return show(&app, &browser, ConsentForm { user, service, attributes }).await;
    };
    attributes.retain(|name, _| approved.contains(name));
    let ticket = app.tickets.issue(service.url, &attributes).await?;
    session.add_service(service.url, &ticket).await?;
    Ok(Redirect::to(&format!("/services/{}/enter?ticket={ticket}", service.name)).into_response())
}

pub async fn decide(
    browser: Browser,
    session: Session,
    name: Path<String>,
    Form(ticked): Form<Vec<(String, String)>>,
) -> Result<Redirect> {
    let service = Service::named(&name)?;
    // Someone else may have signed in since the form was shown.
    let was_shown_to =
        |user: &&str| ticked.iter().any(|(name, value)| name == "shown-to" && value == user);
    if let Some(user) = session.user().filter(was_shown_to) {
        let approved: Vec<_> = ticked.into_iter().map(|(name, _)| name).collect();
        browser.consent(user)?.decide(service.url, &service.attributes(user), &approved).await?;
    }
    Ok(Redirect::to(&format!("/services/{}", service.name)))
}

pub async fn withdraw(browser: Browser, session: Session, name: Path<String>) -> Result<Redirect> {
    if let Some(user) = session.user() {
        browser
            .consent(user)?
            .withdraw(&Subject::Service(Service::named(&name)?.url.into()))
            .await?;
    }
    Ok(Redirect::to("/"))
}

/// Plays the service, which knows nothing but the ticket.
pub async fn enter(
    app: State,
    browser: Browser,
    name: Path<String>,
    query: Query<Ticket>,
) -> Result<Response> {
    let service = Service::named(&name)?;
    match app.tickets.redeem(service.url, &query.ticket).await {
        Err(Error::NotFound) => {
            let notice = Notice {
                title: "That ticket is spent",
                text: "A ticket works once, for one service, within a minute.",
            };
            Ok((StatusCode::GONE, show(&app, &browser, notice).await?).into_response())
        }
        outcome => show(&app, &browser, Entered { service, attributes: outcome? }).await,
    }
}
