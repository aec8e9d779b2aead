//! A service with the account features of dd0084c. It is built against that release and against
//! today's library, so it may use only that release's API.

mod records;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use axum::extract::{Path, State};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use clap::{Parser, ValueEnum};
use sealstore::{Browser, ClientLayer, Clock, ConnectOptions, Result, Revocations, Sealer};
use sealstore::{Session, Sessions, SignIn, SignedIn, StorageExt, StorageService, StoreConfig};
use serde::{Deserialize, Serialize};

const DAY: Duration = Duration::from_hours(24);

/// Where sessions are kept.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Keep {
    /// With a revocation list and a list of devices.
    Cookies,
    Server,
    Cached,
}

/// A setting that changes what is stored.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Setting {
    Plain,
    Named,
    Partitioned,
    Remembered,
    CheckedAccount,
    BoundDevices,
    Subdomains,
    Limited,
}

/// All that a handler can see of a browser. The default is no session.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct View {
    pub user: Option<String>,
    pub note: Option<String>,
    /// From a store that is tied to its user.
    pub draft: Option<String>,
    pub methods: Vec<String>,
    pub is_remembered: bool,
    pub is_bound: bool,
}

#[derive(Parser)]
struct Flags {
    #[arg(long)]
    listen: String,
    #[arg(long)]
    keys: String,
    #[arg(long)]
    store: String,
    #[arg(long)]
    keep: Keep,
    #[arg(long)]
    setting: Setting,
}

#[derive(Clone)]
struct App {
    setting: Setting,
    minutes_ahead: Arc<AtomicU64>,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let flags = Flags::parse();
    let app = service(&flags).await?;
    Ok(axum::serve(tokio::net::TcpListener::bind(&flags.listen).await?, app).await?)
}

async fn service(flags: &Flags) -> Result<Router> {
    let minutes_ahead = Arc::new(AtomicU64::new(0));
    let ahead = minutes_ahead.clone();
    let clock =
        Clock::from_fn(move || Clock::system().now() + Duration::from_mins(ahead.load(SeqCst)));
    let mut sealer = Sealer::builder().clock(clock.clone()).file(&flags.keys)?;
    let mut options = ConnectOptions::new().clock(clock).create_table();
    if flags.setting == Setting::Named {
        sealer = sealer.for_app("forum")?;
        options = options.for_app("forum");
    }
    let server = options.connect(&flags.store).await?;

    let list = Revocations::builder(server.clone()).ask_every_time().start().await?;
    let sessions = match flags.keep {
        Keep::Cookies => Sessions::new().revocations(list.clone()).list_devices(server.clone()),
        Keep::Server => Sessions::new().on_server(server.clone()),
        Keep::Cached => Sessions::new().on_server(server.clone()).cache(1 << 20, DAY / 288),
    };
    let sessions = match flags.setting {
        Setting::Remembered => sessions.remember_for(DAY * 30),
        Setting::CheckedAccount => sessions.check_account(async |user| Ok(Some(user + "'s hash"))),
        Setting::BoundDevices => sessions.bind_devices(),
        Setting::Limited => sessions.limit(3, sealstore::WhenFull::EndOldest),
        _ => sessions,
    };
    let mut layer = ClientLayer::builder(sealer.clone())
        .sessions(sessions)
        .store(StoreConfig::session("draft").tied_to_user())
        .store(StoreConfig::persistent(records::TOWER_STORE, DAY));
    match flags.setting {
        Setting::Partitioned => layer = layer.partitioned(),
        Setting::Subdomains => layer = layer.share_with_subdomains("example.test"),
        _ => {}
    }
    let routes = routes().with_state(App { setting: flags.setting, minutes_ahead });
    Ok(routes.merge(records::routes(sealer, server, list).await?).layer(layer.build()?))
}

fn routes() -> Router<App> {
    Router::new()
        .route("/session", get(view))
        .route("/note", put(async |mut s: Session, note: String| s.insert("note", &note).await))
        .route("/draft", put(write_draft))
        .route("/sign-in/{label}", post(sign_in))
        .route("/reauthenticate", post(async |mut me: SignedIn| me.reauthenticate("code").await))
        .route("/sign-out", post(async |mut session: Session| session.sign_out().await))
        .route("/sign-out-others", post(async |mut me: SignedIn| me.sign_out_others().await))
        .route("/devices", get(devices).delete(sign_out_device))
        .route("/clock/{minutes}", put(set_clock))
}

async fn view(session: Session, browser: Browser) -> Result<Json<View>> {
    let methods = ["password", "code"].into_iter().filter_map(|it| session.authentication(it));
    Ok(Json(View {
        user: session.user().map(Into::into),
        note: session.get("note")?,
        draft: browser.store("draft")?.read("app", "text").await?.map(|record| record.value),
        methods: methods.map(|authentication| authentication.method).collect(),
        is_remembered: session.info().is_some_and(|info| info.is_remembered()),
        is_bound: session.is_device_bound(),
    }))
}

async fn write_draft(browser: Browser, text: String) -> Result<()> {
    browser.store("draft")?.put("app", "text", &text, None).await.map(drop)
}

async fn sign_in(
    app: State<App>,
    mut session: Session,
    Path(label): Path<String>,
    user: String,
) -> Result<()> {
    let sign_in = SignIn::new(&user).method("password").label(&label);
    session.sign_in_with(sign_in.remember(app.setting == Setting::Remembered)).await
}

/// Answers with the labels, and a star after that of the browser which asks.
async fn devices(me: SignedIn) -> Result<String> {
    let devices = me.devices().await?.into_iter();
    let labels = devices.map(|device| device.label + if device.current { "*" } else { "" });
    Ok(labels.collect::<Vec<_>>().join(" "))
}

async fn sign_out_device(mut me: SignedIn, label: String) -> Result<()> {
    let device = me.devices().await?.into_iter().find(|device| device.label == label);
    me.sign_out_device(&device.ok_or(sealstore::Error::NotFound)?.id).await
}

async fn set_clock(app: State<App>, Path(minutes): Path<u64>) {
    app.minutes_ahead.store(minutes, SeqCst);
}
