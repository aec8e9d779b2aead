//! How a session, or the id of one on a server, gets to the browser and back.

use std::time::Duration;

use super::cookies::{CookieHome, PreparedCookies, Survey};
use super::model::{Candidate, Place, Snapshot, Stored};
use super::policy::Policy;
use super::record_home::RecordHome;
use super::sign_in::Occasion;
use crate::cookies::Jar;
use crate::{Clock, Result, StorageService, Timestamp};

/// It judges nothing. Each call sees what earlier calls in that request have changed.
#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub(crate) enum Home {
    /// In cookies of its own, which keep the session's promises.
    Cookies(CookieHome),
    /// As one record in any store.
    Record(RecordHome),
}

/// A sign-in that is sure to fit. Dropping it gives the room back.
pub(super) enum Prepared<'a> {
    Cookies(PreparedCookies<'a>),
    Record(&'a RecordHome),
}

impl Home {
    /// For what only cookies can do.
    pub(crate) fn cookies(&self) -> Option<&CookieHome> {
        match self {
            Self::Cookies(home) => Some(home),
            Self::Record(_) => None,
        }
    }

    pub(super) fn clock(&self) -> &Clock {
        match self {
            Self::Cookies(home) => home.names().identity.sealer.clock(),
            Self::Record(home) => home.store().clock(),
        }
    }

    /// When the request arrived. A record may be saved with no layer to take it back, so its request
    /// counts as the latest.
    pub(super) fn arrived(&self) -> Timestamp {
        self.cookies().map_or(Timestamp::MAX, CookieHome::arrived)
    }

    /// The other records of the browser's store.
    pub(super) fn records(&self) -> &dyn StorageService {
        match self {
            Self::Cookies(home) => home.store(),
            Self::Record(home) => home.store(),
        }
    }

    /// Keeps the response out of shared caches. Call it after `read`.
    pub(super) fn make_personal(&self) {
        match self {
            Self::Cookies(home) => home.jar().make_personal(),
            Self::Record(home) => {
                let jar = home.store().insight().jar.and_then(|jar| jar.downcast::<Jar>().ok());
                jar.inspect(|jar| jar.make_personal());
            }
        }
    }

    /// The longest that an ordinary session can last here.
    pub(super) fn lifetime(&self) -> Duration {
        self.cookies().map_or(Duration::MAX, |home| home.names().identity.lifetime)
    }

    /// The longest that a remembered one can, if there can be one.
    pub(super) fn remembered_lifetime(&self) -> Option<Duration> {
        self.cookies()?.names().remembered_lifetime()
    }

    /// Whether the browser may hold a session that it did not send. Ask after `read`.
    pub(super) fn is_withheld(&self) -> bool {
        match self {
            Self::Cookies(home) => home.is_withheld(),
            Self::Record(home) => home.is_withheld(),
        }
    }

    /// The latest revision of a session on a server that the browser is known to have written.
    pub(super) fn revision(&self, id: &str) -> Option<u64> {
        let home = self.cookies()?;
        home.names().revisions.read(home.request(), id)
    }

    pub(super) async fn read(
        &self,
        policy: &Policy,
        candidate: Candidate,
        place: Place,
        now: Timestamp,
    ) -> Result<Option<Stored>> {
        match (self, candidate) {
            (Self::Cookies(home), _) => home.read(policy, candidate, place, now).await,
            (Self::Record(home), Candidate::Main) => Box::pin(home.read(place, now)).await,
            (Self::Record(_), Candidate::Anonymous) => Ok(None),
        }
    }

    /// Notes a valid session, for a look that does not count as activity.
    pub(super) fn note_seen(
        &self,
        policy: &Policy,
        candidate: Candidate,
        session: &Snapshot,
        now: Timestamp,
    ) {
        if let Self::Cookies(home) = self {
            home.note_seen(policy, candidate, session, now);
        }
    }

    /// Notes a valid session, and renews what the browser holds if that is due. It says whether
    /// this call did so.
    pub(super) async fn renew(
        &self,
        policy: &Policy,
        candidate: Candidate,
        session: &Snapshot,
        now: Timestamp,
    ) -> Result<bool> {
        match self {
            Self::Cookies(home) => home.renew(policy, candidate, session, now).await,
            Self::Record(home) => Box::pin(home.renew(policy, session, now)).await,
        }
    }

    /// Stores new contents in the browser. `None` means that `base` is out of date.
    pub(super) async fn write(
        &self,
        policy: &Policy,
        candidate: Candidate,
        base: &Snapshot,
        new: Snapshot,
        now: Timestamp,
    ) -> Result<Option<Snapshot>> {
        match self {
            Self::Cookies(home) if new.contents == base.contents => {
                home.check_open().map(|()| Some(base.clone()))
            }
            Self::Cookies(home) => {
                home.write(policy, candidate, &new, now).await.map(|()| Some(new))
            }
            Self::Record(home) => Box::pin(home.write(base, new)).await,
        }
    }

    /// Notes what has been written on a server.
    pub(super) fn note_write(
        &self,
        policy: &Policy,
        candidate: Candidate,
        new: &Snapshot,
        now: Timestamp,
    ) {
        if let Self::Cookies(home) = self {
            home.note_write(policy, candidate, new, now);
        }
    }

    /// Gives the browser a new anonymous session.
    pub(super) async fn start(&self, policy: &Policy, new: Snapshot) -> Result<Snapshot> {
        match self {
            Self::Cookies(home) => home.start(policy, &new).await.map(|()| new),
            Self::Record(home) => home.put(new).await,
        }
    }

    /// Which of a browser's sessions a new anonymous one is.
    pub(super) fn anonymous_candidate(&self) -> Candidate {
        match self {
            Self::Cookies(_) => Candidate::Anonymous,
            Self::Record(_) => Candidate::Main,
        }
    }

    /// Everything that a sign-in or a sign-out replaces, whether or not this node accepts it.
    pub(super) async fn survey(&self, place: Place) -> Result<Survey> {
        match self {
            Self::Cookies(home) => home.survey(place).await,
            Self::Record(home) => Ok(Survey::of(home.claims().await?, home.unknown_key())),
        }
    }

    /// Makes sure that the browser has room for a signed-in session.
    pub(super) async fn prepare(
        &self,
        survey: &Survey,
        new: &Snapshot,
        occasion: Occasion,
    ) -> Result<Prepared<'_>> {
        match self {
            Self::Cookies(home) => home.prepare(survey, new, occasion).await.map(Prepared::Cookies),
            Self::Record(home) => home.prepare(new).await.map(|()| Prepared::Record(home)),
        }
    }

    /// Whether `session` is too large to be written at all, as after a budget was lowered.
    pub(super) fn has_outgrown(&self, session: &Snapshot) -> bool {
        match self {
            Self::Cookies(home) => home.has_outgrown(session),
            Self::Record(home) => home.has_outgrown(session),
        }
    }

    /// Leaves the browser with no session.
    pub(super) async fn sign_out(&self, survey: Survey) -> Result<()> {
        match self {
            Self::Cookies(home) => home.sign_out(survey).await,
            Self::Record(home) => home.sign_out().await,
        }
    }

    /// Leaves the browser as if this request had not signed in.
    pub(super) fn take_back_sign_in(&self) {
        match self {
            Self::Cookies(home) => home.take_back_sign_in(),
            Self::Record(home) => home.take_back_sign_in(),
        }
    }
}

impl Prepared<'_> {
    /// Keeps the cookies apart from those of this many earlier tries.
    pub(super) fn follow_tries(&mut self, count: usize) {
        if let Self::Cookies(prepared) = self {
            prepared.follow_tries(count);
        }
    }

    /// Gives the browser the session, as the server side has left it.
    pub(super) async fn commit(self, new: Snapshot) -> Result<Snapshot> {
        match self {
            Self::Cookies(prepared) => prepared.commit(&new).await.map(|()| new),
            Self::Record(home) => home.sign_in(new).await,
        }
    }
}
