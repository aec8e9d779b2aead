//! A small sign-in service. Any number of copies can serve one browser.

mod account;
mod api;
mod cluster;
mod code;
#[path = "../common/mod.rs"]
mod common;
mod draft;
mod headers;
mod login;
mod page;
mod services;

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::{delete, get, post};
use clap::Parser;
use sealstore::cluster::Node;
use sealstore::state::{Consents, Flows, Lockout, Revocations, Sessions, Tickets, WhenFull};
use sealstore::web::{ClientLayer, Guard, LocalStorage, StoreConfig};
use tokio::sync::watch;
use tower_http::csrf::CsrfLayer;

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
    /// The most sessions that one user may have; a further sign-in ends the oldest
    #[arg(long, value_name = "N")]
    max_sessions: Option<usize>,
    /// Keeps sessions in the store, with a cache on each node and no revocation list
    #[arg(long)]
    on_server: bool,
    /// Asks for a code after the password; the code is 123456
    #[arg(long)]
    second_factor: bool,
    /// Binds sessions to devices, with a proof that lasts this long; build with device-binding
    #[arg(long, value_name = "SECONDS")]
    bind_devices: Option<u64>,
}

struct App {
    sessions: Sessions,
    logins: Flows,
    tickets: Tickets,
    lockout: Lockout,
    codes: Lockout,
    second_factor: bool,
    layer: ClientLayer,
    node: Option<Node>,
    name: String,
    budget: usize,
    /// Closes when the process is asked to stop.
    running: watch::Receiver<()>,
}

type State = axum::extract::State<Arc<App>>;

const MINUTE: Duration = Duration::from_secs(60);
/// For how long services accept a sign-in without asking for the password again.
const PASSWORD_COUNTS_FOR: Duration = Duration::from_hours(1);

#[tokio::main]
async fn main() -> ExitCode {
    common::main(serve(Flags::parse())).await
}

#[cfg(feature = "device-binding")]
fn bind_devices(sessions: Sessions, lifetime: Duration) -> common::Outcome<Sessions> {
    Ok(sessions.bind_devices_for(lifetime))
}

#[cfg(not(feature = "device-binding"))]
fn bind_devices(_: Sessions, _: Duration) -> common::Outcome<Sessions> {
    Err("--bind-devices needs a build with `--features device-binding`".into())
}

async fn serve(flags: Flags) -> common::Outcome {
    let (listener, address) = flags.common.listen().await?;
    let store = flags.common.store().await?;
    let (sealer, node) = cluster::join(&flags, &store, address).await?;
    let revocations = match flags.on_server {
        true => None,
        false => Some(Revocations::builder(store.clone()).allow_eviction().start().await?),
    };
    let mut sessions = match &revocations {
        Some(list) => Sessions::new().revocations(list.clone()).list_devices(store.clone()),
        None => Sessions::new().on_server(store.clone()).cache(1 << 20, MINUTE),
    };
    sessions = sessions.remember_for(MINUTE * 60 * 24 * 30);
    if let Some(limit) = flags.max_sessions {
        sessions = sessions.limit(limit, WhenFull::EndOldest);
    }
    if let Some(seconds) = flags.bind_devices {
        sessions = bind_devices(sessions, Duration::from_secs(seconds))?;
    }
    let layer =
        flags.common.layer(sealer.clone()).sessions(sessions.clone()).consents(Consents::new());
    let drafts = StoreConfig::session("draft").local_storage().compress().tied_to_user();
    let layer = layer.store(drafts).build()?;
    let local = LocalStorage::new(layer.clone()).load_at("/draft", ["draft"])?;

    let (run, running) = watch::channel(());
    let app = Arc::new(App {
        running,
        sessions,
        logins: Flows::new(sealer, "login", MINUTE * 10)?,
        tickets: Tickets::on_server(store.clone(), "service", MINUTE)?,
        lockout: Lockout::allow_eviction(store.clone()).named("password")?,
        codes: Lockout::allow_eviction(store).named("code")?,
        second_factor: flags.second_factor,
        layer,
        name: node.as_ref().map_or(address.to_string(), |node| node.id().into()),
        node: node.clone(),
        budget: flags.common.cookie_budget.unwrap_or(7_000),
    });
    let routes = Router::new()
        .route("/account", get(account::devices))
        .route("/account/end", post(account::end))
        .route("/account/end-others", post(account::end_others))
        .route_layer(Guard::new("/login")?)
        .route("/", get(services::home))
        .route("/login", get(login::ask_user).post(login::ask_password))
        .route("/login/password", post(login::finish))
        .route("/login/code", get(code::ask).post(code::finish))
        .route("/logout", post(login::sign_out))
        .route("/logout-everywhere", post(login::sign_out_everywhere))
        .route("/services/{service}", get(services::visit).post(services::decide))
        .route("/services/{service}/enter", get(services::enter))
        .route("/services/{service}/withdraw", post(services::withdraw))
        .route("/draft", get(draft::edit).post(draft::save))
        .route("/nodes", get(cluster::nodes))
        .route("/ready", get(cluster::ready))
        .route("/api/login", post(api::login))
        .route("/api/second-factor", post(code::api))
        .route("/api/whoami", get(api::whoami))
        .route("/api/logout", post(api::logout))
        .route("/api/logout-everywhere", post(api::logout_everywhere))
        .route("/api/logout-others", post(api::logout_others))
        .route("/api/sessions", get(api::sessions))
        .route("/api/sessions/{id}", delete(api::end_session))
        .route("/api/events", get(api::events))
        .route("/style.css", get(([(CONTENT_TYPE, "text/css")], include_str!("style.css"))))
        .with_state(app);
    let routes = local.wrap(
        routes.layer(CsrfLayer::new()).layer(axum::middleware::map_response(headers::harden)),
    );

    if let Some(node) = &node {
        node.mark_up().await?;
    }
    println!("Open http://{address} and sign in as anyone, with the password: demo");
    let stop = async {
        cluster::stop_requested().await;
        drop(run);
    };
    tokio::select! {
        served = axum::serve(listener, routes).with_graceful_shutdown(stop) => served?,
        Some(()) = async { node.as_ref()?.taken_over().await; Some(()) } => return Err("this node's id was taken over".into()),
    }
    if let Some(node) = &node {
        node.shut_down().await?;
    }
    Ok(())
}
