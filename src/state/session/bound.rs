//! Sessions that are bound to a device: where that is recorded, and what follows from it.
//!
//! A binding belongs to a session's *origin*, which is the id that it had at its sign-in. So it
//! holds when `sign_out_others` gives the session a new id.

use std::sync::Arc;

use super::fields::Fields;
use super::notes::Notes;
use super::rules::Rules;
use crate::encoding::digest_key;
use crate::state::revocation::{Target, Verdict};
use crate::storage::contexts::REPLAY_MARKS;
use crate::{Error, Result, ServerStorage, StorageExt, Timestamp};

/// What is on record of a session's device.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Registration {
    None,
    /// Requests that were sent before the browser had its proof may still arrive.
    Recent,
    InForce,
}

pub(crate) fn origin(session: &Fields) -> Result<String> {
    Ok(Notes::of(session)?.origin_of(&session.id).into())
}

impl Rules {
    /// Ask it straight after the session has been judged, while the list is fresh.
    pub(super) fn registration(&self, id: &str, notes: &Notes, now: Timestamp) -> Registration {
        let origin = notes.origin_of(id);
        let is_listed = |target| {
            let list = self.revocations.as_ref();
            list.is_some_and(|list| list.judge(&[(target, 0)], None) == Verdict::Ended)
        };
        match notes.proof_from {
            _ if self.proof_lifetime.is_none() => Registration::None,
            Some(from) if now < from => Registration::Recent,
            Some(_) => Registration::InForce,
            None if self.is_on_server() || !is_listed(Target::bound(origin)) => Registration::None,
            None if is_listed(Target::newly_bound(origin)) => Registration::Recent,
            None => Registration::InForce,
        }
    }

    /// Where registrations and used challenges are marked.
    pub(super) fn marks(&self) -> Result<&Arc<dyn ServerStorage>> {
        let on_server = self.server.as_ref().map(|server| &server.store);
        on_server.or(self.revocations.as_ref().map(|list| list.store())).ok_or_else(|| {
            Error::Config("`bind_devices` needs `revocations` or `on_server`, or a copy of the cookies from before a registration would go on working".into())
        })
    }

    /// Notes when a session takes a new id, so that a refresh does not take that for a sign-out.
    pub(super) async fn note_moving(&self, session: &Fields) -> Result<()> {
        if self.proof_lifetime.is_some() {
            let (marks, key) = (self.marks()?, mark_key(MOVED, &origin(session)?));
            marks.put_json(REPLAY_MARKS, &key, &marks.now(), Some(session.ends)).await?;
        }
        Ok(())
    }

    /// Should this fail, the browser only goes on refreshing a cookie that is of no use.
    pub(super) async fn note_signed_out(&self, session: &Fields) {
        if let (Some(_), Ok(marks)) = (self.proof_lifetime, self.marks())
            && let Ok(Notes { origin: Some(origin), .. }) = Notes::of(session)
        {
            _ = marks.delete(REPLAY_MARKS, &mark_key(MOVED, &origin), None).await;
        }
    }
}

pub(super) const MOVED: &str = "moved";

pub(super) fn mark_key(what: &str, id: &str) -> String {
    digest_key(["sealstore.device", what, id])
}
