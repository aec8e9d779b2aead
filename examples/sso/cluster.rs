//! This process as one node of many.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use axum::response::Response;
use sealstore::cluster::{Member, Node, SharedRing};
use sealstore::keyring::Secret;
use sealstore::web::Browser;
use sealstore::{Clock, Result, Sealer, ServerStorage, Timestamp};

use crate::page::show;
use crate::{Flags, State, common};

/// The sealer, and the node unless the store cannot be trusted with a registry.
pub async fn join(
    flags: &Flags,
    store: &Arc<dyn ServerStorage>,
    address: SocketAddr,
) -> common::Outcome<(Sealer, Option<Node>)> {
    let mut node = Node::builder(store.clone(), &flags.node_id)
        .leader_lease(Duration::from_secs(flags.lease))
        .address(address.to_string())
        .version(env!("CARGO_PKG_VERSION"));
    let sealer = match std::env::var_os("SEALSTORE_ROOT_SECRET") {
        Some(text) => {
            let secrets = Secret::list(text.as_encoded_bytes());
            let secrets = secrets.map_err(|error| format!("SEALSTORE_ROOT_SECRET: {error}"))?;
            let ring = SharedRing::new(store.clone(), secrets)?;
            let every = Duration::from_secs(flags.rotate_every);
            node = node.rotate(ring.clone(), every, every.min(Duration::from_secs(3600)));
            ring.sealer().await?
        }
        None => flags.common.sealer()?,
    };
    if store.capabilities().may_evict {
        return Ok((sealer, None));
    }
    Ok((sealer.clone(), Some(node.sealer(sealer).join().await?)))
}

#[derive(Template)]
#[template(path = "nodes.html", config = "examples/sso/askama.toml")]
struct Nodes {
    members: Vec<Member>,
    now: Timestamp,
}

pub async fn nodes(app: State, browser: Browser) -> Result<Response> {
    let members = match &app.node {
        Some(node) => node.registry().members().await?,
        None => Vec::new(),
    };
    show(&app, &browser, Nodes { members, now: Clock::system().now() }).await
}

pub async fn ready(app: State) -> Result<()> {
    app.layer.health().await?;
    match &app.node {
        Some(node) => node.health().await,
        None => Ok(()),
    }
}

/// Ends on Ctrl-C, or when a service manager asks.
pub async fn stop_requested() {
    #[cfg(unix)]
    if let Ok(mut terminate) =
        tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())
    {
        return tokio::select! { _ = terminate.recv() => {}, _ = tokio::signal::ctrl_c() => {} };
    }
    _ = tokio::signal::ctrl_c().await;
}
