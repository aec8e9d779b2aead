//! A small sign-in service. Any number of copies can serve one browser.

mod api;
mod cluster;
#[path = "../common/mod.rs"]
mod common;
mod draft;
mod guard;
mod login;
mod page;
mod services;

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::{get, post};
use clap::Parser;
use sealstore::cluster::Node;
use sealstore::state::{Consents, Flows, Lockout, Revocations, Sessions, Tickets};
use sealstore::web::{LocalStorage, StoreConfig};

/// A sign-in service that keeps sessions and consent in the browser
#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    common: common::Flags,
    /// This node's id, such as '${hostname:}-${sequence:0:99:%02d}'
    #[arg(long, default_value = "node-${sequence:}", value_name = "EXPR")]
    node_id: String,
    /// How often the shared ring rotates; it is used when SEALSTORE_ROOT_SECRET is set
    #[arg(long, default_value_t = 86_400, value_name = "SECONDS")]
    rotate_every: u64,
    /// The leader's lease
    #[arg(long, default_value_t = 15, value_name = "SECONDS")]
    lease: u64,
}

struct App {
    sessions: Sessions,
    logins: Flows,
    tickets: Tickets,
    lockout: Lockout,
    revocations: Revocations,
    node: Option<Node>,
    name: String,
    budget: usize,
}

type State = axum::extract::State<Arc<App>>;

const MINUTE: Duration = Duration::from_secs(60);

#[tokio::main]
async fn main() -> ExitCode {
    common::main(serve(Flags::parse())).await
}

async fn serve(flags: Flags) -> common::Outcome {
    let (listener, address) = flags.common.listen().await?;
    let store = flags.common.store().await?;
    let (sealer, node) = cluster::join(&flags, &store).await?;
    let revocations = Revocations::builder(store.clone()).allow_eviction().start().await?;
    let sessions = Sessions::new().revocations(revocations.clone());
    let layer =
        flags.common.layer(sealer.clone()).sessions(sessions.clone()).consents(Consents::new());
    let drafts = StoreConfig::session("draft").local_storage().compress().tied_to_user();
    let local = LocalStorage::new(layer.store(drafts).build()?).load_at("/draft", ["draft"])?;

    let app = Arc::new(App {
        sessions,
        logins: Flows::new(sealer, "login", MINUTE * 10)?,
        tickets: Tickets::on_server(store.clone(), "service", MINUTE)?,
        lockout: Lockout::allow_eviction(store).named("password")?,
        revocations,
        name: node.as_ref().map_or(address.to_string(), |node| node.id().into()),
        node: node.clone(),
        budget: flags.common.cookie_budget.unwrap_or(7_000),
    });
    let routes = Router::new()
        .route("/", get(services::home))
        .route("/login", get(login::ask_user).post(login::ask_password))
        .route("/login/password", post(login::finish))
        .route("/logout", post(login::sign_out))
        .route("/logout-everywhere", post(login::sign_out_everywhere))
        .route("/services/{service}", get(services::visit).post(services::decide))
        .route("/services/{service}/enter", get(services::enter))
        .route("/services/{service}/withdraw", post(services::withdraw))
        .route("/draft", get(draft::edit).post(draft::save))
        .route("/nodes", get(cluster::nodes))
        .route("/ready", get(cluster::ready))
        .route("/api/login", post(api::login))
        .route("/api/whoami", get(api::whoami))
        .route("/api/logout", post(api::logout))
        .route("/api/logout-everywhere", post(api::logout_everywhere))
        .route("/style.css", get(([(CONTENT_TYPE, "text/css")], include_str!("style.css"))))
        .with_state(app);
    let routes = local.wrap(routes.layer(axum::middleware::from_fn(guard::guard)));

    if let Some(node) = &node {
        node.mark_up().await?;
    }
    println!("Open http://{address} and sign in as anyone, with the password: demo");
    tokio::select! {
        served = axum::serve(listener, routes).with_graceful_shutdown(cluster::stop_requested()) => served?,
        Some(()) = async { node.as_ref()?.taken_over().await; Some(()) } => return Err("this node's id was taken over".into()),
    }
    if let Some(node) = &node {
        node.shut_down().await?;
    }
    Ok(())
}
