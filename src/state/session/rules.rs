//! Whether a session is valid, and when it is renewed.

use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use futures_util::future::BoxFuture;

use super::cache::Limits;
use super::fields::{Activity, Fields};
use super::server::Server;
use crate::state::CLOCK_MARGIN;
use crate::state::revocation::{Revocations, Target, Verdict};
use crate::{Result, ServerStorage, Timestamp};

/// The settings of [`Sessions`](super::Sessions).
#[derive(Clone)]
pub(crate) struct Rules {
    pub(super) server: Option<Server>,
    pub(super) cache: Option<Limits>,
    pub(super) revocations: Option<Revocations>,
    pub(crate) idle: Duration,
    pub(crate) absolute: Duration,
    /// The two timeouts of a remembered session.
    pub(crate) remember_for: Option<Duration>,
    pub(super) remembered_idle: Option<Duration>,
    /// Where each user's sessions are listed, if they are in cookies.
    pub(super) devices: Option<Arc<dyn ServerStorage>>,
    pub(super) limit: Option<(usize, WhenFull)>,
    pub(super) account: Option<Arc<CredentialOf>>,
    /// How long a device's proof of its key lasts, if sessions are bound to devices.
    pub(crate) proof_lifetime: Option<Duration>,
}

/// Gives `None` for an account that may not sign in.
type CredentialOf = dyn Fn(String) -> BoxFuture<'static, Result<Option<String>>> + Send + Sync;

/// What a sign-in does when its user has [as many sessions as allowed](super::Sessions::limit).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenFull {
    /// It ends the session that began first.
    EndOldest,
    /// It fails with [`Error::TooManySessions`](crate::Error::TooManySessions). A user who has
    /// lost a session's cookies must then wait until that session has gone idle.
    RefuseNewest,
}

impl Rules {
    fn idle_of(&self, session: &Fields) -> Duration {
        let remembered = self.remember_for.filter(|_| session.is_remembered);
        remembered.map_or(self.idle, |whole| self.remembered_idle.unwrap_or(whole))
    }

    pub(super) fn absolute_of(&self, is_remembered: bool) -> Duration {
        self.remember_for.filter(|_| is_remembered).unwrap_or(self.absolute)
    }

    /// When the session times out. Without `activity`, the idle timeout is left out.
    pub(super) fn end(&self, session: &Fields, activity: Option<Activity>) -> Timestamp {
        let idle_end = activity.map_or(Timestamp::MAX, |activity| self.deadline(session, activity));
        session.ends.min(session.created + self.absolute_of(session.is_remembered)).min(idle_end)
    }

    /// The one judgement of a session. Without `activity`, the idle timeout is left out.
    pub(super) fn judge(
        &self,
        session: &Fields,
        activity: Option<Activity>,
        now: Timestamp,
    ) -> Verdict {
        // Only a stolen key makes a session from the future, which would outlast every revocation.
        let horizon = now + CLOCK_MARGIN;
        if now >= self.end(session, activity) || session.created > horizon {
            return Verdict::Ended;
        }
        let ask = |list: &Revocations| list.judge(&targets(session), Some(session.stamp));
        self.revocations.as_ref().map_or(Verdict::Valid, ask)
    }

    /// Waits for a fresher revocation list if the judgement needs one.
    pub(super) async fn is_valid(
        &self,
        session: &Fields,
        activity: Activity,
        now: Timestamp,
    ) -> Result<bool> {
        let mut verdict = self.judge(session, Some(activity), now);
        if let (Verdict::NeedsRefresh | Verdict::Unknown, Some(list)) = (verdict, &self.revocations)
        {
            Box::pin(list.catch_up()).await?;
            verdict = self.judge(session, Some(activity), now);
        }
        Ok(matches!(verdict, Verdict::Valid | Verdict::NeedsRefresh))
    }

    /// Whether the session is known to be over, however active its browser has been.
    pub(crate) fn has_ended(&self, session: &Fields, now: Timestamp) -> bool {
        self.judge(session, None, now) == Verdict::Ended
    }

    /// A lowered timeout applies at once. A raised one brings no session back.
    pub(crate) fn deadline(&self, session: &Fields, activity: Activity) -> Timestamp {
        activity.until.min(activity.seen + self.idle_of(session))
    }

    /// The activity of a browser that is seen at `now`.
    pub(crate) fn activity(&self, session: &Fields, now: Timestamp) -> Activity {
        Activity { seen: now, until: session.ends.min(now + self.idle_of(session)) }
    }

    /// Whether renewing would gain a tenth of the idle timeout, reach the session's end, put a
    /// lowered timeout on record, or keep the list of devices up to date.
    pub(crate) fn is_due(&self, session: &Fields, activity: Activity, now: Timestamp) -> bool {
        let (idle, deadline) = (self.idle_of(session), self.deadline(session, activity));
        let renewed = self.activity(session, now).until;
        renewed >= deadline + idle / 10
            || (renewed == session.ends && deadline < renewed)
            || activity.until > now + idle + CLOCK_MARGIN
            || (self.lists(session) && now >= activity.seen + self.idle / 10)
    }

    /// Whether a request that found its session at `began` still shows that the browser is there.
    pub(crate) fn still_counts(&self, session: &Fields, began: Timestamp, now: Timestamp) -> bool {
        now < began + self.idle_of(session)
    }

    /// Where each user's sessions are listed.
    pub(super) fn roster(&self) -> Option<&Arc<dyn ServerStorage>> {
        self.server.as_ref().map(|server| &server.store).or(self.devices.as_ref())
    }

    pub(super) fn lists(&self, session: &Fields) -> bool {
        session.user.is_some() && self.roster().is_some()
    }

    /// Whether ending a session takes more than removing its cookies.
    pub(super) fn can_end(&self) -> bool {
        self.server.is_some() || self.revocations.is_some()
    }

    /// The most bytes that these settings add to a signed-in session's cookies.
    pub(crate) fn extra_bytes(&self) -> usize {
        40 * (usize::from(self.remember_for.is_some()) + usize::from(self.account.is_some()))
            + 48 * usize::from(self.proof_lifetime.is_some())
    }

    pub(super) async fn catch_up(&self) -> Result<()> {
        match &self.revocations {
            Some(list) => list.catch_up().await,
            None => Ok(()),
        }
    }

    pub(crate) fn has_cache(&self) -> bool {
        self.cache.is_some()
    }

    pub(crate) fn is_on_server(&self) -> bool {
        self.server.is_some()
    }
}

/// What would end `session` if it was revoked after the stamp beside it.
fn targets(session: &Fields) -> ArrayVec<(Target, u64), 3> {
    let mut targets = ArrayVec::new();
    targets.push((Target::everyone(), session.stamp));
    targets.push((Target::session(&session.id), 0));
    if let Some(user) = &session.user {
        targets.push((Target::user(user), session.stamp));
    }
    targets
}
