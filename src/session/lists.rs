//! What the revocation lists say of a session.

use tokio::runtime::Handle;
use tokio::time::sleep;

use super::judge::{Fact, Standing};
use super::model::{Claim, Identity};
use crate::background::{ENDING_TIMEOUT, retry_pauses, wait_briefly, within};
use crate::clock::CLOCK_MARGIN;
use crate::state::revocation::{Revocations, Target, Verdict};
use crate::{Error, Result, Timestamp};

/// None or one, unless nested layers have one each. A session must stand in all of them.
#[derive(Clone, Default)]
pub(super) struct Lists(Vec<Revocations>);

/// The digests under which a session can be revoked. A request works them out once.
#[derive(Clone, Copy)]
pub(super) struct Targets {
    session: Target,
    user: Option<Target>,
    stamp: u64,
}

impl Lists {
    pub(super) fn of(list: Revocations) -> Self {
        Self(vec![list])
    }

    pub(super) fn within(&self, outer: &Self) -> Self {
        let further = self.0.iter().filter(|own| !outer.0.iter().any(|list| list.is(own)));
        Self(outer.0.iter().chain(further).cloned().collect())
    }

    /// The one in which endings are recorded.
    pub(super) fn main(&self) -> Option<&Revocations> {
        self.0.first()
    }

    pub(super) fn all(&self) -> &[Revocations] {
        &self.0
    }

    /// `None` if there is no list to look them up in.
    pub(super) fn targets(&self, session: &Identity) -> Option<Targets> {
        self.targets_of(&session.id, session.user.as_deref(), session.stamp)
    }

    pub(super) fn targets_of(&self, id: &str, user: Option<&str>, stamp: u64) -> Option<Targets> {
        self.main().map(|_| Targets {
            session: Target::session(id),
            user: user.map(Target::user),
            stamp,
        })
    }

    /// Lets a sign-in go on without `outcome` through an outage, if the list fails open.
    pub(super) fn through_outage<T: Default>(&self, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(Error::Unavailable(_)) if self.main().is_some_and(Revocations::fails_open) => {
                Ok(T::default())
            }
            outcome => outcome,
        }
    }

    /// What this node's copies say. It is missing if one of them must be refreshed first.
    pub(super) fn standing(&self, targets: Option<&Targets>) -> Fact<Standing> {
        let Some(targets) = targets else { return Fact::Waived };
        let mut standing = Fact::Known(Standing::Good);
        for list in &self.0 {
            match targets.look_up(list) {
                Verdict::Valid => {}
                Verdict::Ended => return Fact::Known(Standing::Ended),
                Verdict::NeedsRefresh | Verdict::Unknown => standing = Fact::Missing,
            }
        }
        standing
    }

    /// The answer, by fresh copies.
    pub(super) async fn ask(&self, targets: Option<&Targets>) -> Result<Fact<Standing>> {
        let Some(targets) = targets else { return Ok(Fact::Waived) };
        self.catch_up().await?;
        let is_good =
            |list| matches!(targets.look_up(list), Verdict::Valid | Verdict::NeedsRefresh);
        Ok(Fact::Known(if self.0.iter().all(is_good) { Standing::Good } else { Standing::Ended }))
    }

    pub(super) async fn catch_up(&self) -> Result<()> {
        for list in &self.0 {
            list.catch_up().await?;
        }
        Ok(())
    }

    /// Revokes one session, if there is a list.
    pub(super) async fn end(&self, claim: &Claim, now: Timestamp) -> Result<()> {
        let Some(list) = self.main() else { return Ok(()) };
        let target = Target::session(&claim.id);
        let has_expired = list.believe(now) >= claim.ends + CLOCK_MARGIN;
        // Anyone can make anonymous sessions, so those must not fill the list.
        if claim.is_anonymous || has_expired || self.has(target) {
            return Ok(());
        }
        list.add(target, claim.ends).await
    }

    /// [`end`](Self::end), for a caller that must not fail or be late for this.
    pub(super) async fn end_soon(&self, claim: Claim, now: Timestamp) {
        let lists = self.clone();
        wait_briefly(async move {
            let mut pauses = retry_pauses().take_while(|_| Handle::try_current().is_ok());
            while let Err(error) = within(ENDING_TIMEOUT, lists.end(&claim, now)).await {
                match pauses.next() {
                    Some(pause) => sleep(pause).await,
                    None => return tracing::warn!(%error, "could not revoke a replaced session"),
                }
            }
        })
        .await;
    }

    /// Revokes all sessions of the user whose session asks, unless that one has been revoked itself.
    /// Returns the stamp for the session that goes on.
    pub(super) async fn end_user_of(&self, asker: &Targets) -> Result<Option<u64>> {
        let (Some(list), Some(user)) = (self.main(), asker.user) else { return Ok(None) };
        list.add_sweeping_for(user, asker.all().to_vec(), asker.stamp).await
    }

    /// The stamp for a session that begins now.
    pub(super) fn stamp_for(&self, user: Option<&str>) -> u64 {
        self.0.iter().map(|list| list.stamp_for(user)).max().unwrap_or(0)
    }

    /// Whether the main list has an entry for `target`, as far as this node knows.
    pub(super) fn has(&self, target: Target) -> bool {
        self.has_since(target, 0)
    }

    /// The same for an entry that ends a session with this `stamp`.
    pub(super) fn has_since(&self, target: Target, stamp: u64) -> bool {
        self.main().is_some_and(|list| list.judge(&[(target, stamp)], None) == Verdict::Ended)
    }
}

impl Targets {
    /// Each with the stamp after which an entry for it ends the session.
    fn all(&self) -> [(Target, u64); 3] {
        // A sweep ends only the sessions that began before it.
        let everyone = (Target::everyone(), self.stamp);
        [everyone, (self.session, 0), self.user.map_or(everyone, |user| (user, self.stamp))]
    }

    fn look_up(&self, list: &Revocations) -> Verdict {
        list.judge(&self.all(), Some(self.stamp))
    }
}
