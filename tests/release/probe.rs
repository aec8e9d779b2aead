//! A service that shows what a browser holds. It is built against each release and against today's
//! library, so it may use only the API of the oldest release.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use axum::extract::{Path, State};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use clap::{Parser, ValueEnum};
use sealstore::backend::ConnectOptions;
use sealstore::state::{Flows, Revocations, Session, SessionInfo, Sessions};
use sealstore::web::{Browser, ClientLayer, LocalStorage, StoreConfig};
use sealstore::{Clock, Error, Result, Sealer, StorageExt, StorageService};
use serde::{Deserialize, Serialize};

const HOUR: Duration = Duration::from_secs(3600);
const SERVICE: &str = "https://wiki.example";

/// Where the session and the stores are kept. All but `Unlisted` have a revocation list.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Place {
    Cookie,
    Unlisted,
    Chunks,
    Overflow,
    Local,
    /// Only the session is on the server.
    Server,
}

/// All that a handler can see of a session. The default is no session.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct View {
    pub user: Option<String>,
    pub note: Option<String>,
    pub cart: Option<Vec<String>>,
    pub gave_password: bool,
    pub services: Vec<(String, String)>,
}

impl View {
    /// What `/sign-in` makes of this session.
    pub fn signed_in(self, user: &str) -> Self {
        let is_inherited = self.user.is_none_or(|earlier| earlier == user);
        Self {
            user: Some(user.into()),
            note: self.note.filter(|_| is_inherited),
            cart: Some(vec!["thé".into(), user.into()]),
            gave_password: true,
            services: vec![(SERVICE.into(), user.into())],
        }
    }

    /// What `/note` makes of this session.
    pub fn noting(self, note: &str) -> Self {
        Self { note: Some(note.into()), ..self }
    }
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
    place: Place,
}

#[derive(Clone)]
struct App {
    sessions: Sessions,
    flows: Flows,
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
    let sealer = Sealer::builder().clock(clock.clone()).file(&flags.keys)?;
    let server = ConnectOptions::new().clock(clock).create_table().connect(&flags.store).await?;

    let list = Revocations::builder(server.clone()).ask_every_time().start().await?;
    let sessions = match flags.place {
        Place::Unlisted => Sessions::new(),
        Place::Server => Sessions::new().revocations(list).on_server(server.clone()),
        _ => Sessions::new().revocations(list),
    };
    let placed = |store: StoreConfig| match flags.place {
        Place::Overflow => store.overflow(server.clone()),
        Place::Local => store.local_storage(),
        _ => store,
    };
    let mut layer = ClientLayer::builder(sealer.clone())
        .sessions(sessions.clone())
        .store(placed(StoreConfig::session("session")))
        .store(placed(StoreConfig::persistent("plain", HOUR * 24)))
        .store(placed(StoreConfig::session("packed").compress()));
    if flags.place == Place::Chunks {
        layer = layer.response_budget(30_000).browser_budget(30_000);
    }

    let flows = Flows::new(sealer, "login", HOUR)?;
    let routes = routes().with_state(App { sessions, flows, minutes_ahead });
    Ok(match flags.place {
        Place::Local => LocalStorage::new(layer.build()?).wrap(routes),
        _ => routes.layer(layer.build()?),
    })
}

fn routes() -> Router<App> {
    Router::new()
        .route("/session", get(view))
        .route("/note", put(async |mut s: Session, note: String| s.insert("note", &note).await))
        .route("/sign-in", post(sign_in))
        .route("/sign-out", post(async |mut session: Session| session.sign_out().await))
        .route("/revoke/{kind}", post(revoke))
        .route("/find", post(find))
        .route("/flow", post(start_flow).put(resume_flow))
        .route("/stores/{name}/{key}", get(read).put(write).delete(delete))
        .route("/clock/{minutes}", put(set_clock))
}

async fn view(session: Session) -> Result<Json<View>> {
    let services = session.info().map(SessionInfo::services).unwrap_or_default();
    Ok(Json(View {
        user: session.user().map(Into::into),
        note: session.get("note")?,
        cart: session.get("cart")?,
        gave_password: session.authentication("password").is_some(),
        services: services.into_iter().map(|visit| (visit.service, visit.session_id)).collect(),
    }))
}

/// Answers with the session's id.
async fn sign_in(mut session: Session, user: String) -> Result<String> {
    session.sign_in(&user).await?;
    session.insert("cart", &["thé", &user]).await?;
    session.add_authentication("password", HOUR * 24).await?;
    session.add_service(SERVICE, &user).await?;
    Ok(session.info().ok_or(Error::NotFound)?.id().into())
}

async fn revoke(app: State<App>, Path(kind): Path<String>, name: String) -> Result<()> {
    match &*kind {
        "session" => app.sessions.revoke_session(&name).await,
        "user" => app.sessions.revoke_user(&name).await,
        "all" => app.sessions.revoke_all().await,
        _ => Err(Error::NotFound),
    }
}

/// Answers with the ids of the sessions that the service knows by `user`.
async fn find(app: State<App>, user: String) -> Result<String> {
    let found = app.sessions.find_by_service(SERVICE, &user).await?;
    Ok(found.iter().map(SessionInfo::id).collect::<Vec<_>>().join(" "))
}

async fn start_flow(app: State<App>, browser: Browser, value: String) -> Result<String> {
    app.flows.start(&browser.store("session")?).await?.seal("step", &value)
}

async fn resume_flow(app: State<App>, browser: Browser, token: String) -> Result<String> {
    Ok(app.flows.resume(&browser.store("session")?, "step", &token).await?.1)
}

type Address = Path<(String, String)>;

async fn read(browser: Browser, Path((name, key)): Address) -> Result<String> {
    Ok(browser.store(&name)?.read("app", &key).await?.ok_or(Error::NotFound)?.value)
}

async fn write(browser: Browser, Path((name, key)): Address, value: String) -> Result<()> {
    browser.store(&name)?.put("app", &key, &value, None).await.map(drop)
}

async fn delete(browser: Browser, Path((name, key)): Address) -> Result<()> {
    browser.store(&name)?.delete("app", &key, None).await.map(drop)
}

async fn set_clock(app: State<App>, Path(minutes): Path<u64>) {
    app.minutes_ahead.store(minutes, SeqCst);
}
