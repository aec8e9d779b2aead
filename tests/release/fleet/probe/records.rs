//! Routes for what the library stores besides its own sessions.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use sealstore::backend::{MemoryStore, SealedStore};
use sealstore::cluster::{Leases, Node, Notice, Subscription};
use sealstore::state::{Consents, Lockout, Pairwise, ReplayCache, Tickets};
use sealstore::web::TowerSessionStore;
use sealstore::{Error, Result, Revocations, Sealer, ServerStorage, StorageExt, StorageService};
use tokio::sync::Mutex;
use tower_sessions::SessionManagerLayer;

pub const TOWER_STORE: &str = "tower";
const HOUR: Duration = Duration::from_hours(1);

struct Records {
    sealer: Sealer,
    server: Arc<dyn ServerStorage>,
    list: Revocations,
    node: Node,
    notices: Mutex<Subscription>,
}

pub async fn routes(
    sealer: Sealer,
    server: Arc<dyn ServerStorage>,
    list: Revocations,
) -> Result<Router> {
    let node = Node::builder(server.clone(), "node-${sequence:}").join().await?;
    let notices = Mutex::new(node.subscribe("news").await?);
    let in_browser = TowerSessionStore::in_browser(TOWER_STORE).revocations(list.clone());
    let on_server = TowerSessionStore::on_server(server.clone());
    Ok(Router::new()
        .route("/records/{kind}", post(write).put(read))
        .with_state(Arc::new(Records { sealer, server, list, node, notices }))
        .nest("/tower/browser", tower(in_browser))
        .nest("/tower/server", tower(on_server)))
}

fn tower(store: TowerSessionStore) -> Router {
    type Session = tower_sessions::Session;
    let read = async |it: Session| it.get::<String>("note").await.unwrap().unwrap_or_default();
    let write = async |it: Session, note: String| it.insert("note", note).await.unwrap();
    let end = async |it: Session| it.flush().await.unwrap();
    Router::new()
        .route("/", get(read).put(write).delete(end))
        .layer(SessionManagerLayer::new(store))
}

impl Records {
    fn tickets(&self) -> Result<Tickets> {
        let replay = ReplayCache::new(self.server.clone())?;
        Tickets::sealed(self.sealer.clone(), replay, "code", HOUR)
    }

    fn lockout(&self) -> Result<Lockout> {
        Lockout::new(self.server.clone())?.named("code")?.limits(1, HOUR, HOUR)
    }

    fn consent(&self, user: &str) -> Result<sealstore::state::Consent> {
        Consents::new().on_server(self.server.clone()).of(MemoryStore::new()?, user)
    }

    fn sealed(&self) -> Result<impl StorageService> {
        SealedStore::new(self.server.clone(), self.sealer.clone())
    }

    async fn pairwise(&self, user: &str) -> Result<String> {
        Pairwise::on_server(self.server.clone())?.id(user, "wiki").await
    }
}

/// Stores a record of this kind under `name`, and answers with what [`read`] needs to find it.
async fn write(it: State<Arc<Records>>, Path(kind): Path<String>, name: String) -> Result<String> {
    match &*kind {
        "ticket" => return it.tickets()?.issue("wiki", &true).await,
        "pairwise" => return Ok(format!("{name} {}", it.pairwise(&name).await?)),
        "consent" => it.consent(&name)?.accept("terms", "Be kind").await?,
        "lockout" => it.lockout()?.attempt(&name).await?,
        "token" => it.list.revoke("api", &name, it.server.now() + HOUR).await?,
        "sealed" => _ = it.sealed()?.put("secrets", &name, "zoë", None).await?,
        "lease" => _ = Leases::new(it.server.clone())?.acquire(&name, "holder", HOUR).await?,
        "step" => _ = it.node.once(&name, async |_| Ok(())).await?,
        "notice" => it.node.publish("news", &name).await?,
        _ => return Err(Error::NotFound),
    }
    Ok(name)
}

/// Answers whether the record is there, as it was written.
async fn read(it: State<Arc<Records>>, Path(kind): Path<String>, name: String) -> Result<String> {
    let is_there = match &*kind {
        "ticket" => it.tickets()?.redeem("wiki", &name).await.unwrap_or(false),
        "pairwise" => {
            let (user, id) = name.split_once(' ').unwrap_or((&name, ""));
            it.pairwise(user).await? == id
        }
        "consent" => it.consent(&name)?.has_accepted("terms", "Be kind").await?,
        "lockout" => it.lockout()?.locked_until(&name).await?.is_some(),
        "token" => it.list.is_revoked("api", &name).await?,
        "sealed" => it.sealed()?.read("secrets", &name).await?.is_some_and(|it| it.value == "zoë"),
        "lease" => Leases::new(it.server.clone())?.holder(&name).await?.is_some(),
        "step" => !it.node.once(&name, async |_| Ok(())).await?,
        "notice" => {
            let mut notices = it.notices.lock().await;
            let wanted = Some(Notice::Message(name));
            let heard = async { while notices.recv().await != wanted {} };
            tokio::time::timeout(Duration::from_secs(4), heard).await.is_ok()
        }
        _ => return Err(Error::NotFound),
    };
    Ok(is_there.to_string())
}
