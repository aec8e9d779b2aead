//! Loading, saving, renewing and ending a session, wherever it is kept.

use futures_util::future::{join, try_join_all};

use super::home::Home;
use super::lists::Lists;
use super::model::{Candidate, Claim, OnServer, Place, Snapshot, Stored};
use super::policy::Policy;
use super::server::Server;
use crate::{Result, Timestamp};

#[derive(Clone)]
pub(super) enum Backing {
    /// The browser holds the whole session.
    Browser,
    /// The browser holds only its id.
    Server(Server),
}

/// How much of what the request has found out is asked again.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Refresh {
    /// The store is read only if neither the request nor the cache has the session.
    Nothing,
    /// The same, and also if the cached copy is due for a renewal. Another node may have made that.
    IfDue,
    FromStore,
    FromStoreAndAccount,
}

/// What has become of a renewal.
pub(super) enum Renewed {
    NotDue,
    /// The device list should hear of it.
    InBrowser,
    OnServer,
    /// The session's record has gone.
    Gone,
}

impl Backing {
    pub(super) fn place(&self) -> Place {
        match self {
            Self::Browser => Place::Browser,
            Self::Server(_) => Place::Server,
        }
    }

    pub(super) fn server(&self) -> Option<&Server> {
        match self {
            Self::Browser => None,
            Self::Server(server) => Some(server),
        }
    }

    /// What a new session's record says of itself, if it has one on a server.
    pub(super) fn new_record(&self) -> Option<OnServer> {
        self.server().map(|server| OnServer { is_listed: false, revision: server.next_revision(0) })
    }

    /// The session that `stored` stands for, valid or not. `known` is what the request has seen of
    /// it before. If these settings find none, only the claim to one comes back.
    pub(super) async fn load(
        &self,
        home: &Home,
        policy: &Policy,
        stored: Stored,
        known: Option<&Snapshot>,
        refresh: Refresh,
        now: Timestamp,
    ) -> Result<Result<Snapshot, Claim>> {
        let (server, handle) = match (self, stored) {
            (Self::Browser, Stored::Whole(session)) => return Ok(Ok(session)),
            (Self::Server(server), Stored::Handle(handle)) => (server, handle),
            // Sessions have moved to a server, or from one.
            (_, stored) => return Ok(Err(stored.claim())),
        };
        if matches!(refresh, Refresh::Nothing | Refresh::IfDue) {
            if let Some(known) = known {
                return Ok(Ok(known.clone()));
            }
            // Only the store knows whether another node has renewed it.
            let is_good = |copy: &Snapshot| match refresh {
                Refresh::IfDue => !policy.is_due(&copy.identity, copy.activity, now),
                _ => now < policy.end(&copy.identity, copy.activity),
            };
            if let Some(copy) = server.cached(&handle.id, || home.revision(&handle.id), now).await
                && is_good(&copy)
            {
                return Ok(Ok(copy));
            }
        }
        let session = Box::pin(server.read_and_keep(&handle.id, now)).await?;
        Ok(session.ok_or_else(|| Stored::Handle(handle).claim()))
    }

    /// Stores a new anonymous session.
    pub(super) async fn start(
        &self,
        home: &Home,
        policy: &Policy,
        new: Snapshot,
    ) -> Result<Snapshot> {
        let new = match self {
            Self::Browser => new,
            Self::Server(server) => server.create(new).await?,
        };
        home.start(policy, new).await
    }

    /// Stores `new` in place of `base`. `None` means that another request has changed or ended it.
    pub(super) async fn save(
        &self,
        home: &Home,
        policy: &Policy,
        candidate: Candidate,
        base: &Snapshot,
        new: Snapshot,
        now: Timestamp,
    ) -> Result<Option<Snapshot>> {
        match self {
            Self::Browser => home.write(policy, candidate, base, new, now).await,
            Self::Server(server) => {
                let written = Box::pin(server.write_next(new)).await?;
                Ok(written.inspect(|written| home.note_write(policy, candidate, written, now)))
            }
        }
    }

    /// Records that the browser is active, if that is due.
    pub(super) async fn renew(
        &self,
        home: &Home,
        policy: &Policy,
        candidate: Candidate,
        session: &mut Snapshot,
        now: Timestamp,
    ) -> Result<Renewed> {
        let mut renewed = Renewed::NotDue;
        if let Self::Server(server) = self
            && policy.is_due(&session.identity, session.activity, now)
        {
            match Box::pin(server.renew(session, policy.activity(&session.identity, now))).await {
                Ok(Some(stored)) => (*session, renewed) = (stored, Renewed::OnServer),
                Ok(None) => return Ok(Renewed::Gone),
                Err(error) => tracing::warn!(%error, "could not renew a session"),
            }
        }
        let has_renewed = home.renew(policy, candidate, session, now).await?;
        if let Self::Browser = self {
            if has_renewed || policy.is_due(&session.identity, session.activity, now) {
                session.activity = policy.activity(&session.identity, now);
            }
            if has_renewed {
                renewed = Renewed::InBrowser;
            }
        }
        Ok(renewed)
    }

    /// Makes a session's id useless on every node, as far as the settings allow.
    pub(super) async fn end(&self, lists: &Lists, claim: &Claim, now: Timestamp) -> Result<()> {
        let (Self::Server(server), Place::Server) = (self, claim.place) else {
            return lists.end(claim, now).await;
        };
        // A backup can bring the record back. The list is written back by the nodes.
        let (deleted, listed) = join(server.delete(&claim.id), lists.end(claim, now)).await;
        deleted.and(lists.through_outage(listed))
    }

    /// Together, so that they share their writes.
    pub(super) async fn end_all(
        &self,
        lists: &Lists,
        claims: &[Claim],
        now: Timestamp,
    ) -> Result<()> {
        try_join_all(claims.iter().map(|claim| self.end(lists, claim, now))).await.map(drop)
    }
}
