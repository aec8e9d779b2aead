//! Whether a session is valid, and when it is renewed.

use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::fields::{Activity, Fields};
use crate::state::CLOCK_MARGIN;
use crate::state::revocation::{Revocations, Target, Verdict};
use crate::{Result, ServerStorage, Timestamp};

/// The settings of [`Sessions`](super::Sessions).
#[derive(Clone)]
pub(crate) struct Rules {
    pub(super) server: Option<Arc<dyn ServerStorage>>,
    pub(super) revocations: Option<Revocations>,
    pub(crate) idle: Duration,
    pub(super) absolute: Duration,
}

impl Rules {
    /// The one judgement of a session. Without `activity`, the idle timeout is left out.
    fn judge(&self, session: &Fields, activity: Option<Activity>, now: Timestamp) -> Verdict {
        let idle_end = activity.map_or(Timestamp::MAX, |activity| self.deadline(activity));
        let end = session.ends.min(session.created + self.absolute).min(idle_end);
        // Only a stolen key makes a session from the future, which would outlast every revocation.
        let horizon = now + CLOCK_MARGIN;
        if now >= end || session.created > horizon {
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
    pub(crate) fn deadline(&self, activity: Activity) -> Timestamp {
        activity.until.min(activity.seen + self.idle)
    }

    /// The activity of a browser that is seen at `now`.
    pub(crate) fn activity(&self, session: &Fields, now: Timestamp) -> Activity {
        Activity { seen: now, until: session.ends.min(now + self.idle) }
    }

    /// Whether renewing would gain a tenth of the idle timeout, reach the session's end, or put a
    /// lowered timeout on record.
    pub(crate) fn is_due(&self, session: &Fields, activity: Activity, now: Timestamp) -> bool {
        let (deadline, renewed) = (self.deadline(activity), self.activity(session, now).until);
        renewed >= deadline + self.idle / 10
            || (renewed == session.ends && deadline < renewed)
            || activity.until > now + self.idle + CLOCK_MARGIN
    }

    /// Whether a request that found its session at `began` still shows that the browser is there.
    pub(crate) fn still_counts(&self, began: Timestamp, now: Timestamp) -> bool {
        now < began + self.idle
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
