//! One handle's turn with the request's session: finding it, renewing it and changing it.

use std::sync::Arc;

use tokio::sync::MutexGuard;

use super::backing::{Refresh, Renewed};
use super::current::{Current, Known, ProofState, State, Viewer};
use super::device_list::{DeviceList, Listing};
use super::home::Home;
use super::info::SessionData;
use super::judge::{Fact, Facts, Proof, Question, Request, Standing, Verdict, judge};
use super::lists::Targets;
use super::model::{Candidate, Contents, Identity, Place, Snapshot, Stored};
use super::notes::Notes;
use super::policy::Policy;
use super::proof::Registration;
use super::settings::Settings;
use crate::encoding::random_id;
use crate::storage::Backoff;
use crate::{Error, Result, Timestamp};

pub(super) struct Turn<'a> {
    pub(super) current: &'a Current,
    pub(super) home: &'a Home,
    pub(super) settings: &'a Settings,
    /// Those of the settings, unless this turn asks what the outermost layer would accept.
    pub(super) stricter: &'a [Policy],
    viewer: &'a Viewer,
    pub(super) state: MutexGuard<'a, State>,
}

/// Whether a look at the session counts as activity.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Renewal {
    /// It does, unless the request is passive.
    IfDue,
    /// This look does not.
    Skip,
    /// Nothing in the request does from here on.
    Never,
}

/// A valid session.
pub(super) struct Found {
    candidate: Candidate,
    pub(super) session: Snapshot,
    targets: Option<Targets>,
}

impl<'a> Turn<'a> {
    pub(super) async fn take(current: &'a Current, viewer: &'a Viewer) -> Self {
        let state = match current.state.try_lock() {
            Ok(state) => state,
            Err(_) => Box::pin(current.state.lock()).await,
        };
        let settings = &*viewer.settings;
        Self { current, home: &current.home, settings, stricter: &settings.stricter, viewer, state }
    }

    pub(super) fn now(&self) -> Timestamp {
        self.home.clock().now()
    }

    /// The session as this viewer last saw it.
    pub(super) fn known(&self) -> Option<&Known> {
        self.state.known.as_ref().filter(|known| known.viewer.is(self.viewer))
    }

    /// Finds the session, and renews it if that is due.
    pub(super) async fn load(
        &mut self,
        refresh: Refresh,
        renewal: Renewal,
    ) -> Result<Option<Snapshot>> {
        self.state.is_passive |= renewal == Renewal::Never;
        let now = self.now();
        let mut found = self.find(refresh, now).await?;
        if let Some(Found { candidate, session, .. }) = &mut found {
            if renewal != Renewal::IfDue || self.state.is_passive {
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

    /// The browser's valid session. One that has ended is left alone, since removing it from a slow
    /// request could remove a newer one.
    pub(super) async fn find(&mut self, refresh: Refresh, now: Timestamp) -> Result<Option<Found>> {
        let policy = &self.settings.policy;
        let place = self.settings.backing.place();
        for candidate in [Candidate::Main, Candidate::Anonymous] {
            if let Some(stored) = self.home.read(policy, candidate, place, now).await?
                && let Some(found) = self.examine(candidate, stored, refresh, now).await?
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Loads one session, and answers what [`judge`] asks until it has a verdict.
    async fn examine(
        &mut self,
        candidate: Candidate,
        stored: Stored,
        refresh: Refresh,
        now: Timestamp,
    ) -> Result<Option<Found>> {
        let Settings { policy, backing, lists, .. } = self.settings;
        let request = Request {
            binding: self.viewer.binding.as_deref(),
            has_remembered_cookie: matches!(&stored, Stored::Handle(handle) if handle.is_remembered),
        };
        let known = self.known().filter(|known| known.session.identity.id == *stored.id());
        let earlier = known.map(|known| &known.session);
        let Some(session) = backing.load(self.home, policy, stored, earlier, refresh, now).await?
        else {
            return Ok(None);
        };
        let targets = known.map_or_else(|| lists.targets(&session.identity), |known| known.targets);
        // A session does not go idle in the middle of a request, unless that takes as long.
        let activity = match known.filter(|known| known.since > session.activity.seen) {
            Some(known) => policy.activity(&session.identity, known.since),
            None => session.activity,
        };
        let is_first_look = known.is_none();
        let asks_account = is_first_look || refresh == Refresh::FromStoreAndAccount;
        let is_unlisted = session.place() == Place::Server && !session.is_listed();
        let mut facts = Facts {
            now,
            activity: Some(activity),
            stricter: self.stricter,
            request: Some(request),
            revocation: lists.standing(targets.as_ref()),
            proof: Fact::missing_if(is_first_look && self.settings.binds_devices()),
            account: Fact::missing_if(asks_account && self.settings.account.is_some()),
            device_list: Fact::missing_if(is_first_look && is_unlisted),
        };
        let mut found = Found { candidate, session, targets };
        loop {
            match judge(policy, &found.session, &facts) {
                Verdict::Valid => return Ok(Some(found)),
                Verdict::Ask(question) => {
                    Box::pin(self.answer(question, &mut found, &mut facts)).await?;
                }
                refusal => {
                    self.note_refusal(refusal, found);
                    return Ok(None);
                }
            }
        }
    }

    async fn answer(
        &mut self,
        question: Question,
        found: &mut Found,
        facts: &mut Facts<'_>,
    ) -> Result<()> {
        let session = &mut found.session;
        match question {
            Question::Revocation => {
                facts.revocation = self.settings.lists.ask(found.targets.as_ref()).await?;
            }
            Question::Proof => facts.proof = Fact::Known(self.proof(session, facts.now).await?),
            Question::Account => {
                facts.account = Fact::Known(match (&self.settings.account, session.user()) {
                    (Some(ask), Some(user)) => ask(user.into()).await?,
                    _ => None,
                });
            }
            Question::DeviceList => facts.device_list = Fact::Known(self.enlist(session).await?),
        }
        Ok(())
    }

    fn note_refusal(&mut self, verdict: Verdict, found: Found) {
        tracing::debug!(?verdict, "a request's session was not accepted");
        // Another request or layer may accept it, so a write must not remove its cookies for room.
        if (verdict == Verdict::AwaitingProof || !self.settings.stricter.is_empty())
            && found.candidate == Candidate::Main
            && let Some(cookies) = self.home.cookies()
        {
            cookies.spare_main();
        }
        if verdict == Verdict::AwaitingProof {
            self.state.proof = ProofState::Awaited(Box::new(found.session));
        }
    }

    async fn proof(&mut self, session: &Snapshot, now: Timestamp) -> Result<Proof> {
        let notes = Notes::of(session)?;
        let origin = notes.origin_of(session.id());
        if let Some(cookies) = self.home.cookies()
            && cookies.has_proof(origin, now).await?
        {
            self.state.proof = ProofState::Shown(origin.into());
            return Ok(Proof::Shown);
        }
        Ok(match self.settings.registration(session.id(), &notes, now) {
            Registration::InForce => Proof::Lacking,
            Registration::None | Registration::Recent => Proof::NotNeeded,
        })
    }

    /// Lists a session on a server that began before its user's list did, or found it full.
    async fn enlist(&self, session: &mut Snapshot) -> Result<Standing> {
        let listing = self.visit_device_list(session).await?;
        if let (Listing::Listed, Some(server)) = (listing, self.settings.backing.server())
            && let Ok(Some(listed)) = server.write(session.listed(true)).await
        {
            *session = listed;
        }
        Ok(listing.standing())
    }

    async fn visit_device_list(&self, session: &Snapshot) -> Result<Listing> {
        match session.user().and_then(|user| DeviceList::of(self.settings, user, None)) {
            Some(list) => list.visit(session).await,
            None => Ok(Listing::Unlisted),
        }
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

    /// That of an ordinary session which begins now.
    pub(super) fn new_identity(&self, id: String, user: Option<&str>) -> Identity {
        let now = self.now();
        Identity {
            id: id.into(),
            created: now,
            ends: now + self.settings.policy.absolute.min(self.home.lifetime()),
            stamp: self.settings.lists.stamp_for(user),
            user: user.map(Into::into),
            binding: self.viewer.binding.as_deref().map(Into::into),
            is_remembered: false,
        }
    }

    pub(super) fn new_session(&self, identity: Identity, contents: Contents) -> Snapshot {
        Snapshot {
            activity: self.settings.policy.activity(&identity, self.now()),
            identity: Arc::new(identity),
            contents: Arc::new(contents),
            version: None,
            on_server: self.settings.backing.new_record(),
        }
    }

    /// Makes a session that this request has begun its own.
    pub(super) fn remember_new(&mut self, candidate: Candidate, session: Snapshot) -> Snapshot {
        let targets = self.settings.lists.targets(&session.identity);
        let since = session.activity.seen;
        self.remember(Found { candidate, session, targets }, since)
    }

    fn remember(&mut self, found: Found, since: Timestamp) -> Snapshot {
        let Found { candidate, session, targets } = found;
        let viewer = self.viewer.clone();
        self.state.known =
            Some(Known { viewer, candidate, session: session.clone(), targets, since });
        session
    }
}
