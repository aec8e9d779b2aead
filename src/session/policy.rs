//! The settings that are plain values: how long sessions last, and when they are renewed.

use std::time::Duration;

use super::model::{Activity, Identity};
use crate::Timestamp;
use crate::background::ENDING_TIMEOUT;
use crate::clock::{CLOCK_MARGIN, HOUR, MINUTE};

#[derive(Clone, Copy)]
pub(super) struct Policy {
    pub(super) idle: Duration,
    pub(super) absolute: Duration,
    /// The two timeouts of a remembered session.
    pub(super) remember_for: Option<Duration>,
    pub(super) remembered_idle: Option<Duration>,
    /// How long a sign-in waits for its second step.
    pub(super) pending: Duration,
    /// How long a call that ends sessions may take.
    pub(super) ending_timeout: Duration,
    /// How often one user may sign in, and within what time.
    pub(super) sign_ins: Option<(u32, Duration)>,
    /// Whether each user has a device list.
    pub(super) lists_devices: bool,
    pub(super) limit: Option<(usize, WhenFull)>,
    /// How long a device's proof of its key lasts, if sessions are bound to devices.
    pub(super) proof_lifetime: Option<Duration>,
    /// The shortest idle timeout of a layer further in, for which renewals must come often enough.
    inner_idle: Option<Duration>,
}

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

impl Policy {
    pub(super) const DEFAULT: Self = Self {
        idle: MINUTE.saturating_mul(30),
        absolute: HOUR.saturating_mul(12),
        remember_for: None,
        remembered_idle: None,
        pending: MINUTE.saturating_mul(5),
        ending_timeout: ENDING_TIMEOUT,
        sign_ins: None,
        lists_devices: false,
        limit: None,
        proof_lifetime: None,
        inner_idle: None,
    };

    /// This policy for the requests of a layer inside its own. What is stored keeps these timeouts,
    /// or a visit there would shorten the session for the whole site.
    pub(super) fn around(&self, inner: &Self) -> Self {
        Self {
            sign_ins: self.sign_ins.or(inner.sign_ins),
            lists_devices: self.lists_devices || inner.lists_devices,
            limit: self.limit.into_iter().chain(inner.limit).min_by_key(|(most, _)| *most),
            inner_idle: [self.inner_idle, inner.inner_idle, Some(inner.idle)]
                .into_iter()
                .flatten()
                .min(),
            ..*self
        }
    }

    fn remembered_idle(&self) -> Duration {
        self.remember_for.map_or(self.idle, |whole| self.remembered_idle.unwrap_or(whole))
    }

    fn remembered_absolute(&self) -> Duration {
        self.remember_for.unwrap_or(self.absolute)
    }

    /// The longest that any session lasts.
    pub(super) fn longest(&self) -> Duration {
        self.absolute.max(self.remembered_absolute())
    }

    pub(super) fn idle_timeout(&self, session: &Identity) -> Duration {
        if session.is_remembered { self.remembered_idle() } else { self.idle }
    }

    /// When the session ends, however active its browser is.
    pub(super) fn absolute_end(&self, session: &Identity) -> Timestamp {
        let timeout =
            if session.is_remembered { self.remembered_absolute() } else { self.absolute };
        session.ends.min(session.created + timeout)
    }

    /// When it goes idle. A lowered timeout applies at once. A raised one brings no session back.
    pub(super) fn idle_end(&self, session: &Identity, activity: Activity) -> Timestamp {
        activity.until.min(activity.seen + self.idle_timeout(session))
    }

    /// When it ends if no further request comes.
    pub(super) fn end(&self, session: &Identity, activity: Activity) -> Timestamp {
        self.absolute_end(session).min(self.idle_end(session, activity))
    }

    /// The activity of a browser that is seen at `now`.
    pub(super) fn activity(&self, session: &Identity, now: Timestamp) -> Activity {
        Activity::at(now, self.idle_timeout(session), session.ends)
    }

    /// Whichever of two activities keeps the session for longer.
    pub(super) fn later(&self, session: &Identity, one: Activity, other: Activity) -> Activity {
        let rank = |activity: Activity| (self.idle_end(session, activity), activity.seen);
        if rank(other) > rank(one) { other } else { one }
    }

    /// Whether a renewal is worth a cookie or a round trip.
    pub(super) fn is_due(&self, session: &Identity, activity: Activity, now: Timestamp) -> bool {
        let timeout = self.idle_timeout(session);
        let present_end = self.idle_end(session, activity);
        let renewed_end = self.activity(session, now).until;

        let gains_a_tenth = renewed_end >= present_end + timeout / 10;
        let reaches_the_end = renewed_end == session.ends && present_end < renewed_end;
        let was_lowered = activity.until > now + timeout + CLOCK_MARGIN;
        let is_stale_in_list = self.lists(session) && now >= activity.seen + self.idle / 10;
        let is_stale_inside = self.inner_idle.is_some_and(|idle| now >= activity.seen + idle / 10);
        gains_a_tenth || reaches_the_end || was_lowered || is_stale_in_list || is_stale_inside
    }

    /// Whether the session belongs on a device list.
    pub(super) fn lists(&self, session: &Identity) -> bool {
        self.lists_devices && session.user.is_some()
    }
}
