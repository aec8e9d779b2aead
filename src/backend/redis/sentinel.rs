//! Asking the Sentinels where the primary is.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::{FutureExt, select_all};
use redis::aio::MultiplexedConnection;
use tokio::time::{Instant, timeout_at};

use super::errors::{Fault, NEEDS_PASSWORD, is_withheld, says, within};
use super::target::{NO_PASSWORD, Target, WRONG_PASSWORD, ask};
use super::url::Address;

/// How long the other Sentinels get once one has answered.
const GRACE: Duration = Duration::from_millis(250);

pub(super) struct Report {
    pub(super) primary: Address,
    pub(super) replicas: u32,
    /// Whether this Sentinel is in touch with enough others to have heard of any failover.
    pub(super) has_quorum: bool,
    /// Each failover raises it.
    epoch: u64,
}

pub(super) struct Sentinels {
    name: String,
    connections: Vec<Option<MultiplexedConnection>>,
    newest: Option<(u64, Address)>,
}

impl Sentinels {
    pub(super) fn new(target: &Target, name: &str) -> Self {
        Self { name: name.into(), connections: vec![None; target.url.seeds.len()], newest: None }
    }

    /// The report of the Sentinel that knows of the latest failover.
    pub(super) async fn ask(&mut self, target: &Target) -> Result<Report, Fault> {
        let sentinels = target.url.seeds.iter().zip(&mut self.connections);
        let mut pending: Vec<_> = sentinels
            .map(|(address, kept)| report(target, address, &self.name, kept).boxed())
            .collect();
        let (mut reports, mut fault) = (Vec::new(), Fault::outage("no Sentinel answers"));
        let mut deadline = Instant::now() + target.remote.connect_timeout + target.remote.timeout;
        while !pending.is_empty() {
            let Ok((outcome, _, rest)) = timeout_at(deadline, select_all(pending)).await else {
                break;
            };
            pending = rest;
            match outcome {
                Ok(report) => {
                    reports.push(report);
                    deadline = deadline.min(Instant::now() + GRACE);
                }
                Err(other) => fault = fault.or(other),
            }
        }
        // Sentinels that were set up afresh count from 0 again, so all of them together may go back.
        if reports.len() == target.url.seeds.len() {
            self.newest = None;
        }
        let best = reports.into_iter().max_by_key(|report| (report.epoch, report.has_quorum));
        let best = best.ok_or_else(|| for_sentinel(fault))?;
        match &self.newest {
            Some((epoch, primary)) if best.epoch < *epoch && best.primary != *primary => {
                return Err(Fault::outage("the Sentinels that answer have missed a failover"));
            }
            Some((epoch, _)) if best.epoch < *epoch => {}
            _ => self.newest = Some((best.epoch, best.primary.clone())),
        }
        Ok(best)
    }
}

/// The connection is kept only if it answers.
async fn report(
    target: &Target,
    address: &Address,
    name: &str,
    kept: &mut Option<MultiplexedConnection>,
) -> Result<Report, Fault> {
    let mut sentinel = match kept.take() {
        Some(sentinel) => sentinel,
        None => target.open_sentinel(address).await?,
    };
    let report = within(target.remote.timeout, question(&mut sentinel, name)).await?;
    *kept = Some(sentinel);
    Ok(report)
}

async fn question(sentinel: &mut MultiplexedConnection, name: &str) -> Result<Report, Fault> {
    let state: HashMap<String, String> = match ask(sentinel, &["SENTINEL", "MASTER", name]).await {
        Err(error) if says(&error, &["no such master"]) => {
            return Err(Fault::Setup("the Sentinel knows no primary of that name"));
        }
        Err(error) if error.code() == Some("ERR") && is_withheld(&error) => {
            return Err(Fault::Setup("this server is not a Sentinel; use redis://"));
        }
        state => state?,
    };
    // Unlike the address in `state`, this one changes as soon as a replica is promoted.
    let primary = ask(sentinel, &["SENTINEL", "GET-MASTER-ADDR-BY-NAME", name]).await?;
    let has_quorum = match ask::<()>(sentinel, &["SENTINEL", "CKQUORUM", name]).await {
        Err(error) if error.code() == Some("NOQUORUM") => false,
        outcome => outcome.map(|()| true)?,
    };
    let epoch = state.get("config-epoch").and_then(|epoch| epoch.parse().ok());
    let replicas = state.get("num-slaves").and_then(|count| count.parse().ok());
    let (epoch, replicas) =
        epoch.zip(replicas).ok_or_else(|| Fault::outage("a Sentinel gave an unexpected reply"))?;
    Ok(Report { primary, replicas, has_quorum, epoch })
}

/// The login in the URL's address is the primary's, so a Sentinel's needs other advice.
fn for_sentinel(fault: Fault) -> Fault {
    match fault {
        Fault::Setup(NEEDS_PASSWORD) => {
            Fault::Setup("the Sentinel needs a password; add `?sentinel_password=PASSWORD`")
        }
        Fault::Setup(WRONG_PASSWORD | NO_PASSWORD) => {
            Fault::Setup("the Sentinel refused `sentinel_username` or `sentinel_password`")
        }
        Fault::Outage(why) => Fault::Outage(format!("no Sentinel could be asked: {why}")),
        other => other,
    }
}
