//! Ending sessions. The nodes' settings are not known here, so it does what each kind needs.

use std::sync::Arc;
use std::time::Duration;

use sealstore::backend::SealedStore;
use sealstore::seal::BlobHeader;
use sealstore::state::{Revocations, Sessions};
use sealstore::{Error, ServerStorage};

use crate::Result;
use crate::cli::{SignOut, SourceArgs};
use crate::output::Output;
use crate::source::{Source, ring_variable};

/// No session can last longer, so none is taken to have timed out.
const LONGEST: Duration = Duration::from_secs(400 * 86_400);
const ROUNDS: usize = 10;
const NO_LIST: &str = "this store has no revocation list, so sessions in cookies live on; \
    if the nodes have one, check --store, --app and --table";

type Store = Arc<dyn ServerStorage>;

pub async fn run(args: &SourceArgs, options: &SignOut) -> Result<Output> {
    let (plain, user) = (args.connect(false).await?, options.user.as_deref());
    if user.is_some_and(|user| !(1..=1024).contains(&user.len())) {
        return Err("a user's name is 1 to 1,024 bytes".into());
    }
    let whom = user.map_or("everyone".into(), |user| format!("{user:?}"));
    let list = list(args, &plain).await?.map(|list| Sessions::new().revocations(list));
    let mut warning = list.is_none().then(|| NO_LIST.to_owned());
    if options.mode.dry_run {
        return Ok(Output::account(format!("Would sign {whom} out.")).warn(warning));
    }
    if let Some(user) = user {
        if let Some(list) = &list {
            list.revoke_user(user).await?;
        }
        match delete_sessions_of(user, plain.clone()).await {
            Err(Error::Corrupt(_)) => delete_sessions_of(user, sealed(args, &plain).await?).await?,
            outcome => outcome?,
        }
    } else {
        if let Some(list) = &list {
            list.revoke_all().await?;
        }
        match delete_all_sessions(&plain).await {
            Err(Error::Unsupported(why)) if list.is_none() => Err(format!(
                "nobody was signed out: the store has no revocation list, and cannot delete all \
                 sessions: {why}"
            ))?,
            Err(Error::Unsupported(why)) => {
                warning = Some(format!("sessions on the server that have no list live on: {why}"));
            }
            outcome => outcome?,
        }
    }
    let said = format!(
        "Signed {whom} out. Within 2 seconds it holds on nodes that have their revocation list or \
         their sessions in this store."
    );
    Ok(Output::account(said).warn(warning))
}

/// The list, if a node has ever started one here. Only its head tells whether it is sealed, and a
/// log that was begun in the wrong form would be unreadable to the nodes.
async fn list(args: &SourceArgs, plain: &Store) -> Result<Option<Revocations>> {
    let Some(head) = plain.read("sealstore.revocation", "head").await? else { return Ok(None) };
    let is_sealed = BlobHeader::parse(&head.value).is_ok();
    let log = if is_sealed { sealed(args, plain).await? } else { plain.clone() };
    Ok(Some(Revocations::builder(log).allow_eviction().start().await?))
}

async fn sealed(args: &SourceArgs, plain: &Store) -> Result<Store> {
    let source = match (args.root_secrets()?.is_empty(), ring_variable()) {
        (false, _) => Source::new(args, false).await?,
        (true, Some(path)) => Source::file(path)?,
        (true, None) => {
            Err("the store's records are sealed; set SEALSTORE_ROOT_SECRET or SEALSTORE_KEYS")?
        }
    };
    Ok(Arc::new(SealedStore::new(plain.clone(), source.sealer(args.app.as_deref()).await?)?))
}

async fn delete_sessions_of(user: &str, store: Store) -> sealstore::Result<()> {
    let sessions = Sessions::new().on_server(store).idle_timeout(LONGEST).absolute_timeout(LONGEST);
    // A session may take a new id meanwhile.
    for _ in 0..ROUNDS {
        let devices = sessions.devices(user).await?;
        if devices.is_empty() {
            return Ok(());
        }
        for device in devices {
            sessions.revoke_session(&device.id).await?;
        }
    }
    Err(Error::Unavailable("the user keeps signing in; disable the account first".into()))
}

async fn delete_all_sessions(store: &Store) -> sealstore::Result<()> {
    store.delete_context("sealstore.session").await?;
    store.delete_context("sealstore.tower").await?;
    // Nodes that find their news gone read every cached or waiting session again.
    store.delete("sealstore.feed", "sessions", None).await.map(drop)
}
