//! How long the blobs on an overflow server stay.
//!
//! The server never learns which of several responses a browser kept, until that browser writes
//! again. So the blobs that follow from one another form a family, and each write thins it out.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use serde::{Deserialize, Serialize};

use super::pointer::ID_LEN;
use crate::clock::{DAY, MINUTE};
use crate::encoding::random_id;
use crate::storage::contexts::{OVERFLOW, OVERFLOW_FAMILIES, OVERFLOW_REPLACED};
use crate::{Result, ServerStorage, StorageExt, Timestamp};

/// An id begins with the name of its family.
const FAMILY_LEN: usize = 11;
/// How many blobs stay that the browser has passed over, in case a response lands late.
const MAX_PASSED_OVER: usize = 3;
/// How many stay that were written from one state, of which the browser may hold any.
const MAX_RIVALS: usize = 32;

/// A failure to shorten or lengthen a blob's life is ignored, and leaves it as it was.
#[derive(Clone, Copy)]
pub(super) struct Spilled<'a>(pub(super) &'a Arc<dyn ServerStorage>);

#[derive(Serialize, Deserialize)]
pub(super) struct Member {
    pub(super) id: String,
    /// Names the state from which it was written.
    pub(super) parent: String,
}

/// A new id in the family of `relative`, which is an id or a digest.
pub(super) fn id_beside(relative: &str) -> String {
    relative.chars().take(FAMILY_LEN).chain(random_id().chars()).take(ID_LEN).collect()
}

fn family_of(id: &str) -> String {
    id.chars().take(FAMILY_LEN).collect()
}

impl Spilled<'_> {
    /// Stores a blob. `settled` are those of its family that the caller retires itself.
    pub(super) async fn add(
        self,
        new: Member,
        blob: &str,
        expires: Timestamp,
        settled: &[Option<String>],
    ) -> Result<()> {
        let stored = self.0.create(OVERFLOW, &new.id, blob, Some(expires));
        let (stored, surplus) = join(stored, self.enrol(&new, expires, settled)).await;
        stored?;
        join_all(surplus.unwrap_or_default().iter().map(|id| self.shorten(id, DAY))).await;
        Ok(())
    }

    /// Returns the blobs for which the family has no more room.
    async fn enrol(
        self,
        new: &Member,
        expires: Timestamp,
        settled: &[Option<String>],
    ) -> Result<Vec<String>> {
        let (family, mut surplus) = (family_of(&new.id), Vec::new());
        let thin_out = self.0.modify_json::<Vec<Member>, _>(OVERFLOW_FAMILIES, &family, |old| {
            let until = old.as_ref().and_then(|old| old.expires).max(Some(expires));
            // The newest comes first.
            let mut members = old.map(|old| old.value).unwrap_or_default();
            members.insert(0, Member { id: new.id.clone(), parent: new.parent.clone() });
            members.retain(|member| !settled.iter().flatten().any(|id| *id == member.id));
            let (mut rivals, mut passed_over) = (0..MAX_RIVALS, 0..MAX_PASSED_OVER);
            let (kept, rest): (Vec<_>, Vec<_>) = members.into_iter().partition(|member| {
                let room = if member.parent == new.parent { &mut rivals } else { &mut passed_over };
                member.id == new.parent || room.next().is_some()
            });
            surplus = rest.into_iter().map(|member| member.id).collect();
            Ok((kept, until))
        });
        thin_out.await?;
        Ok(surplus)
    }

    /// Lets go of the blobs that the browser passed over on its way to `last`. No later write will
    /// thin them out, since the store is about to forget their family.
    pub(super) async fn leave_family(self, last: &str) {
        let family = self.0.read_json::<Vec<Member>>(OVERFLOW_FAMILIES, &family_of(last)).await;
        let members = family.ok().flatten().map(|family| family.value).unwrap_or_default();
        let Some(at) = members.iter().position(|member| member.id == last) else { return };
        let parent = &members[at].parent;
        // The browser may yet get a newer one from a parallel write. The parent is retired apart.
        let rivals = members[..at].iter().filter(|member| member.parent == *parent);
        let passed_over = rivals.chain(&members[at + 1..]).filter(|member| member.id != *parent);
        let shortened: Vec<_> = passed_over.map(|member| self.shorten(&member.id, DAY)).collect();
        join_all(shortened).await;
    }

    pub(super) async fn shorten(self, id: &str, to: Duration) {
        _ = self.0.touch(OVERFLOW, id, self.0.expires_in(to)).await;
    }

    /// Lets go of a blob that the browser is known to have left behind. A small mark outlasts it,
    /// so that a slow request can tell this from a blob that the server has lost.
    pub(super) async fn replace(self, id: &str, grace: Duration) {
        let mark = self.0.create(OVERFLOW_REPLACED, id, "", self.0.expires_in(DAY));
        _ = join(self.shorten(id, grace), mark).await;
    }

    pub(super) async fn was_replaced(self, id: &str) -> Result<bool> {
        Ok(self.0.read(OVERFLOW_REPLACED, id).await?.is_some())
    }

    /// Gives a blob its whole life back, if it was cut short and a browser has come for it after all.
    pub(super) async fn revive(self, id: &str, stored_until: Option<Timestamp>, end: Timestamp) {
        if stored_until.is_some_and(|until| until + MINUTE < end)
            && !self.was_replaced(id).await.unwrap_or(true)
        {
            _ = self.0.touch(OVERFLOW, id, Some(end)).await;
        }
    }
}
