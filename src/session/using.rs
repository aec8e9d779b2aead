//! What a handler does with its session between signing in and out: reading, renewing and writing.

use super::backing::{Refresh, Renewed};
use super::current::{Known, ProofState};
use super::finding::Look;
use super::info::SessionData;
use super::judge::{Standing, began_with};
use super::model::{Candidate, Contents, Place, Snapshot};
use super::reason::Reason;
use super::settings::Settings;
use super::turn::{Found, Renewal, Turn};
use crate::encoding::random_id;
use crate::storage::Backoff;
use crate::{Error, Result, Timestamp};

impl Turn<'_> {
    /// Finds the session, and renews it if that is due.
    pub(super) async fn load(
        &mut self,
        refresh: Refresh,
        renewal: Renewal,
    ) -> Result<Option<Snapshot>> {
        self.state.is_passive |= renewal == Renewal::Never;
        let now = self.now();
        let renews = renewal == Renewal::IfDue && !self.state.is_passive;
        // An inner layer's timeout may have passed by a cached copy, and not by the record.
        let needs_activity = renews || !self.stricter.is_empty();
        let refresh =
            if needs_activity && refresh == Refresh::Nothing { Refresh::IfDue } else { refresh };
        let mut found = self.find(refresh, now).await?;
        if let Some(Found { candidate, session, .. }) = &mut found {
            if !renews {
                self.home.note_seen(&self.settings.policy, *candidate, session, now);
            } else {
                match self.renew(*candidate, session, now).await {
                    Ok(Standing::Good) => {}
                    Ok(Standing::Ended) => found = None,
                    Err(error) => tracing::warn!(%error, "could not renew a session"),
                }
            }
        }
        let Some(found) = found else {
            self.state.known.take_if(|known| known.viewer.is(self.viewer));
            return Ok(None);
        };
        // Looking again and again must not keep a passive request's session from going idle.
        let since = match self.known() {
            _ if !self.state.is_passive => now,
            Some(known) if known.session.id() == found.session.id() => known.since,
            _ => found.session.activity.seen,
        };
        Ok(Some(self.remember(found, since)))
    }

    /// Counts the request as activity, if its looks so far have not and it is not passive.
    pub(super) async fn renew_if_due(&mut self) -> Result<()> {
        let Some(known) = self.known().filter(|_| !self.state.is_passive) else { return Ok(()) };
        let policy = &self.settings.policy;
        let session = &known.session;
        let now = self.now();
        let is_due = policy.is_due(&session.identity, session.activity, now)
            || self
                .home
                .cookies()
                .is_some_and(|it| it.is_due(policy, known.candidate, session, now));
        if is_due {
            Box::pin(self.load(Refresh::Nothing, Renewal::IfDue)).await?;
        }
        Ok(())
    }

    /// Renewing can show that the session is over.
    async fn renew(
        &self,
        candidate: Candidate,
        session: &mut Snapshot,
        now: Timestamp,
    ) -> Result<Standing> {
        let Settings { policy, backing, .. } = self.settings;
        match backing.renew(self.home, policy, candidate, session, now).await? {
            Renewed::NotDue | Renewed::OnServer => Ok(Standing::Good),
            Renewed::InBrowser => Ok(Box::pin(self.visit_device_list(session)).await?.standing()),
            Renewed::Gone => Ok(Standing::Ended),
        }
    }

    /// Why nobody is signed in.
    pub(super) async fn reason(&mut self) -> Result<Reason> {
        match self.pending().await? {
            Ok(_) => return Ok(Reason::Pending),
            Err(Reason::None) => {}
            Err(reason) => return Ok(reason),
        }
        let Look::Refused(refusal) = self.look(Candidate::Main, Refresh::IfDue, self.now()).await?
        else {
            return Ok(Reason::None);
        };
        // A new password revokes the other sessions too, and says more than that does.
        if let (Reason::Ended, Some(session)) = (refusal.reason, &refusal.session)
            && let (Some(ask), Some(user)) = (&self.settings.account, session.user())
            && !ask(user.into()).await?.is_some_and(|it| began_with(session, &it.credential))
        {
            return Ok(Reason::AccountChanged);
        }
        Ok(refusal.reason)
    }

    /// Who is signed in. It fails if the browser withheld that.
    pub(super) async fn user(&mut self) -> Result<Option<String>> {
        if self.known().is_none()
            && self.load(Refresh::Nothing, Renewal::IfDue).await?.is_none()
            && self.home.is_withheld()
        {
            return Err(Error::Withheld);
        }
        match (self.known().and_then(|known| known.session.user()), &self.state.proof) {
            // A visitor's write would replace the records of the user, who may be back in a moment.
            (None, ProofState::Awaited(_)) => Err(Error::Withheld),
            (user, _) => Ok(user.map(Into::into)),
        }
    }

    /// Applies `edit` to the request's session, and starts one if there is something to keep.
    pub(super) async fn change(
        &mut self,
        edit: &mut (dyn FnMut(&mut SessionData) -> Result<()> + Send),
    ) -> Result<Option<Snapshot>> {
        if self.known().is_none() {
            Box::pin(self.load(Refresh::Nothing, Renewal::IfDue)).await?;
        }
        let Settings { policy, backing, .. } = self.settings;
        // A passive write stores the expiry that it has read, and a cached one may be out of date.
        let is_due =
            |it: &Known| policy.is_due(&it.session.identity, it.session.activity, self.now());
        if self.state.is_passive
            && self.settings.cache.is_some()
            && self.known().is_some_and(is_due)
        {
            Box::pin(self.load(Refresh::FromStore, Renewal::Never))
                .await?
                .ok_or(Error::NotFound)?;
        }
        let mut backoff = Backoff::default();
        loop {
            let Some(known) = self.known() else {
                // These settings refuse the sign-in that another handle has just made.
                if self.state.known.is_some() && self.current.progress.has_signed_in() {
                    return Err(Error::NotSignedIn);
                }
                let mut data = SessionData(Contents::default());
                edit(&mut data)?;
                return Box::pin(self.start(data.0)).await;
            };
            let base = &known.session;
            let now = self.now();
            if now >= base.identity.ends {
                return Err(Error::NotFound);
            }
            let mut data = SessionData(base.contents.editable());
            edit(&mut data)?;
            let mut new = base.with(data.0);
            self.show_activity(&mut new, known.since, now);
            if let Some(written) =
                backing.save(self.home, policy, known.candidate, base, new, now).await?
            {
                if let Some(known) = &mut self.state.known {
                    known.session = written.clone();
                }
                return Ok(Some(written));
            }
            Box::pin(backoff.wait()).await?;
            Box::pin(self.catch_up()).await?;
        }
    }

    /// A write shows that the browser is active, which the request has known `since` then.
    fn show_activity(&self, session: &mut Snapshot, since: Timestamp, now: Timestamp) {
        let policy = &self.settings.policy;
        let identity = &session.identity;
        let is_on_server = session.place() == Place::Server;
        // With the same expiry a database need not update its index, and a device list hears only
        // of renewals.
        let waits_until_due = is_on_server || policy.lists(identity);
        if self.state.is_passive
            || (waits_until_due && !policy.is_due(identity, session.activity, now))
        {
            return;
        }
        // A server knows whether the session has gone idle meanwhile. A cookie does not.
        let is_still_active = is_on_server || now < since + policy.idle_timeout(identity);
        session.activity = policy.activity(identity, if is_still_active { now } else { since });
    }

    /// Reads the session again after a lost race. It fails if another request has ended it.
    async fn catch_up(&mut self) -> Result<()> {
        let Some(Known { candidate, session, targets, .. }) = self.known() else { return Ok(()) };
        let Settings { policy, backing, .. } = self.settings;
        let now = self.now();
        if let Some(server) = backing.server()
            && let Some(session) = server.read(session.id(), now).await?
        {
            self.remember(Found { candidate: *candidate, session, targets: *targets }, now);
            return Ok(());
        }
        // Otherwise another handle on a plain store may have signed in or out, which a write follows.
        let is_still_held = match self.home.read(policy, *candidate, backing.place(), now).await {
            Ok(stored) => stored.is_some_and(|stored| **stored.id() == *session.id()),
            Err(Error::ResponseSent) if backing.place() == Place::Server => true,
            Err(error) => return Err(error),
        };
        if is_still_held && backing.place() == Place::Server {
            return Err(Error::NotFound);
        }
        match self.load(Refresh::FromStore, Renewal::IfDue).await? {
            None if is_still_held => Err(Error::NotFound),
            _ => Ok(()),
        }
    }

    /// Starts an anonymous session.
    async fn start(&mut self, contents: Contents) -> Result<Option<Snapshot>> {
        if contents == Contents::default() {
            return Ok(None);
        }
        let new = self.new_session(self.new_identity(random_id(), None), contents);
        let new = self.settings.backing.start(self.home, &self.settings.policy, new).await?;
        Ok(Some(self.remember_new(self.home.anonymous_candidate(), new)))
    }
}
