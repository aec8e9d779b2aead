//! Sessions that are bound to a device: where that is recorded, and what follows from it.
//!
//! A binding belongs to a session's *origin*, which is the id that it had at its sign-in. So it
//! holds when `sign_out_others` gives the session a new id.

#[cfg(feature = "device-binding")]
mod registering;

use super::model::Snapshot;
use super::notes::{Notes, origin};
use super::settings::Settings;
use crate::encoding::digest_key;
use crate::state::revocation::Target;
use crate::storage::contexts::REPLAY_MARKS;
use crate::{Result, StorageExt, Timestamp};
#[cfg(feature = "device-binding")]
pub(crate) use registering::Holding;

const MOVED: &str = "moved";

/// What is on record of a session's device.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Registration {
    None,
    /// Requests that were sent before the browser had its proof may still arrive.
    Recent,
    InForce,
}

impl Settings {
    /// Ask it straight after the revocation list has been consulted, while that is fresh.
    pub(super) fn registration(&self, id: &str, notes: &Notes, now: Timestamp) -> Registration {
        let origin = notes.origin_of(id);
        match notes.proof_from {
            _ if !self.binds_devices() => Registration::None,
            Some(from) if now < from => Registration::Recent,
            Some(_) => Registration::InForce,
            None if self.backing.server().is_some() => Registration::None,
            None if !self.lists.has(Target::bound(origin)) => Registration::None,
            None if self.lists.has(Target::newly_bound(origin)) => Registration::Recent,
            None => Registration::InForce,
        }
    }

    /// Notes when a session takes a new id, so that a refresh does not take that for a sign-out.
    pub(super) async fn note_moving(&self, session: &Snapshot) -> Result<()> {
        if let Some(marks) = self.shared_store().filter(|_| self.binds_devices()) {
            let key = mark_key(MOVED, &origin(session)?);
            marks.put_json(REPLAY_MARKS, &key, &marks.now(), Some(session.identity.ends)).await?;
        }
        Ok(())
    }

    /// Should this fail, the browser only goes on refreshing a cookie that is of no use.
    pub(super) async fn note_signed_out(&self, session: &Snapshot) {
        if let Some(marks) = self.shared_store().filter(|_| self.binds_devices())
            && let Ok(Notes { origin: Some(origin), .. }) = Notes::of(session)
        {
            _ = marks.delete(REPLAY_MARKS, &mark_key(MOVED, &origin), None).await;
        }
    }
}

fn mark_key(what: &str, id: &str) -> String {
    digest_key(["sealstore.device", what, id])
}
