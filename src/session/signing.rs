//! Signing in and out: one session, or none, takes the place of those that a browser holds.

use super::cookies::Survey;
use super::current::ProofState;
use super::device_list::DeviceList;
use super::events::{Cause, EventKind, SessionEvent};
use super::judge::began_with;
use super::model::{Identity, Snapshot};
use super::moves;
use super::pending::Pending;
use super::replacement::{Earlier, Replacement};
use super::sign_in::{Occasion, SignIn};
use super::tries::{Tries, name_browser};
use super::turn::Turn;
use crate::encoding::random_id;
use crate::state::check_name;
use crate::storage::UnknownKey;
use crate::{Error, Result};

/// Which session a call has ended.
#[derive(PartialEq)]
pub(super) enum Whose {
    Own,
    AnotherDevices,
}

impl Turn<'_> {
    pub(super) async fn sign_in(&mut self, terms: SignIn<'_>) -> Result<Snapshot> {
        let credential = self.check_sign_in(terms).await?;
        self.sign_in_as(terms, credential, None).await
    }

    /// Signs in a user whose account has been checked, and has this `credential`.
    pub(super) async fn sign_in_as(
        &mut self,
        terms: SignIn<'_>,
        credential: Option<String>,
        finishes: Option<&Pending>,
    ) -> Result<Snapshot> {
        self.settings.count_sign_in(terms.user).await?;
        let mut survey = self.survey().await?;
        let tries = Tries::of(self.settings, self.home, &survey.claims, terms.user).await?;
        let successors = moves::successors(self.settings, &survey.claims).await;
        survey.claims.extend(self.settings.lists.through_outage(successors)?);
        let earlier = self.earlier(terms.user, tries.as_ref()).await?;
        let identity = self.identity_for(random_id(), terms);
        let replacement = Replacement {
            occasion: Occasion::SignIn,
            terms,
            credential,
            earlier,
            survey,
            tries,
            finishes,
        };
        self.replace(replacement, identity).await
    }

    pub(super) async fn reauthenticate(&mut self, method: &str) -> Result<Snapshot> {
        let (session, user) = self.signed_in().await?;
        let remember = session.identity.is_remembered && self.settings.remembers();
        let terms = SignIn::new(&user).remember(remember).method(method);
        self.check_terms(terms)?;
        let credential = self.credential(&user, |it| began_with(&session, it)).await?;
        self.settings.count_sign_in(&user).await?;
        let id = moves::begin(self.settings, &session).await?;
        let survey = self.survey().await?;
        let tries = Tries::of(self.settings, self.home, &survey.claims, &user).await?;
        // A sign-out that came before the move was on record shows here.
        let earlier = self.find_afresh().await?.filter(|again| again.id() == session.id());
        let earlier = Earlier::Valid(earlier.ok_or(Error::NotSignedIn)?);
        let identity = self.identity_for(id, terms);
        let occasion = Occasion::Reauthentication;
        let replacement =
            Replacement { occasion, terms, credential, earlier, survey, tries, finishes: None };
        self.replace(replacement, identity).await
    }

    /// Ends all of the user's sessions, and goes on with this one under a new id.
    pub(super) async fn end_others(&mut self, changed_to: Option<&str>) -> Result<Snapshot> {
        // A new credential ends them by itself.
        if changed_to.is_none() || self.settings.account.is_none() {
            self.settings.check_can_end_all()?;
        }
        let (session, user) = self.signed_in().await?;
        let survey = self.survey().await?;
        let credential = self.load_account(&user).await?;
        let is_expected = |credential: &str| match changed_to {
            Some(given) => given == credential,
            None => began_with(&session, credential),
        };
        if !credential.as_deref().is_none_or(is_expected) {
            return Err(Error::mistake(
                "the account's credential is not the session's; after storing a new password, \
                 give `credential_changed` what `check_account` now returns",
            ));
        }
        let terms = SignIn::new(&user);
        let cause = changed_to.map_or(Cause::User, |_| Cause::CredentialChanged);
        // Past the limit the others still end, and so does this one.
        if let Some(targets) = self.settings.lists.targets(&session.identity)
            && let Err(locked) = self.settings.count_new_id(&user).await
        {
            self.settings.lists.end_user_of(&targets).await?.ok_or(Error::NotSignedIn)?;
            self.settings.events.report(terms.event(EventKind::Ended(cause), None));
            return Err(locked);
        }
        let id = moves::begin(self.settings, &session).await?;
        self.settings.note_moving(&session).await?;
        let mut identity = Identity { id: id.into(), ..Identity::clone(&session.identity) };
        if self.settings.lists.main().is_some() {
            // The sweep will give the real stamp. This one takes as much room.
            identity.stamp = self.now().as_millis();
        }
        let replacement = Replacement {
            occasion: Occasion::EndingOthers,
            terms,
            credential,
            earlier: Earlier::Valid(session),
            survey,
            tries: None,
            finishes: None,
        };
        let new = self.replace(replacement, identity).await?;
        self.settings.events.report(terms.event(EventKind::Ended(cause), None));
        Ok(new)
    }

    pub(super) async fn sign_out(&mut self) -> Result<()> {
        let settings = self.settings;
        let survey = self.home.survey(settings.backing.place()).await?;
        let now = self.now();
        settings.backing.end_all(&settings.lists, &survey.claims, now).await?;
        // In this order a move that is under way either fails, or is on record by now.
        let successors = moves::successors(settings, &survey.claims).await?;
        settings.backing.end_all(&settings.lists, &successors, now).await?;
        if settings.shared_store().is_some() {
            UnknownKey::refuse(survey.unknown_key)?;
        }
        self.cancel_pending().await?;

        let known = self.known().map(|known| &known.session);
        if let Some(session) = known
            && let Some(list) = session.user().and_then(|user| DeviceList::of(settings, user, None))
        {
            _ = list.unlist(&[session.id()]).await;
        }
        let ended = match (&self.state.proof, known) {
            (ProofState::Awaited(session), _) => Some(&**session),
            (_, known) => known.filter(|session| session.user().is_some()),
        };
        if let Some(session) = ended {
            settings.note_signed_out(session).await;
        }

        self.home.sign_out(survey).await?;
        if let Some(session) = ended {
            settings.events.report(SessionEvent::about(EventKind::SignedOut, session));
        }
        self.state.known = None;
        self.state.proof = ProofState::NotSeen;
        self.current.progress.note_sign_out();
        self.current.unsent.forget();
        Ok(())
    }

    pub(super) async fn sign_out_device(&mut self, id: &str) -> Result<Whose> {
        let (own, user) = self.signed_in().await?;
        if own.id() == id {
            return self.sign_out().await.map(|()| Whose::Own);
        }
        DeviceList::required(self.settings, &user, None)?.sign_out(id).await?;
        Ok(Whose::AnotherDevices)
    }

    /// The request's session, which must still be valid, and its user.
    pub(super) async fn signed_in(&mut self) -> Result<(Snapshot, String)> {
        self.settings.lists.catch_up().await?;
        let session = self.find_afresh().await?.ok_or(Error::NotSignedIn)?;
        let user = session.user().ok_or(Error::NotSignedIn)?.into();
        Ok((session, user))
    }

    /// What a new session replaces, by a fresh revocation list. Without that, a revocation from a
    /// moment ago would arrive later and end the new session.
    async fn survey(&mut self) -> Result<Survey> {
        self.settings.lists.catch_up().await?;
        let survey = self.home.survey(self.settings.backing.place()).await?;
        // Only an outage stops a sign-in. A cookie from another ring must not keep a browser out.
        if self.settings.shared_store().is_some() {
            UnknownKey::refuse(survey.unknown_key.filter(|key| *key == UnknownKey::SourceDown))?;
        }
        Ok(survey)
    }

    /// Lets a repeated sign-in from this browser be told from another device's.
    pub(super) async fn expect_sign_in(&self) -> Result<()> {
        if self.settings.shared_store().is_none() {
            return Ok(());
        }
        match name_browser(self.home).await {
            // The sign-in itself may still work.
            Err(Error::Withheld | Error::TooLarge { .. }) => Ok(()),
            outcome => outcome,
        }
    }

    /// Returns the account's credential, if accounts are checked.
    pub(super) async fn check_sign_in(&self, terms: SignIn<'_>) -> Result<Option<String>> {
        self.check_terms(terms)?;
        self.credential(terms.user, |now| terms.credential.is_none_or(|it| it == now)).await
    }

    pub(super) fn check_terms(&self, terms: SignIn<'_>) -> Result<()> {
        check_name("a user's name", terms.user)?;
        terms.method.map_or(Ok(()), |method| check_name("a method's name", method))?;
        if terms.remember
            && !(self.settings.remembers() && self.home.remembered_lifetime().is_some())
        {
            let why =
                "remembering a user needs `Sessions::remember_for`, and the layer's own session";
            return Err(Error::Config(why.into()));
        }
        Ok(())
    }

    /// The account's credential, if accounts are checked. It fails if the user may not sign in, or
    /// if that credential is not as expected.
    pub(super) async fn credential(
        &self,
        user: &str,
        is_expected: impl Fn(&str) -> bool,
    ) -> Result<Option<String>> {
        let cause = match self.load_account(user).await {
            Ok(Some(credential)) if !is_expected(&credential) => Cause::CredentialChanged,
            Err(Error::NotSignedIn) => Cause::AccountDisabled,
            outcome => return outcome,
        };
        let event = SessionEvent::new(EventKind::SignInRefused(cause), Some(user), None);
        self.settings.events.report(event);
        Err(Error::NotSignedIn)
    }

    fn identity_for(&self, id: String, terms: SignIn<'_>) -> Identity {
        let mut identity = self.new_identity(id, Some(terms.user));
        if let (true, Some(timeout), Some(longest)) =
            (terms.remember, self.settings.policy.remember_for, self.home.remembered_lifetime())
        {
            identity.is_remembered = true;
            identity.ends = identity.created + timeout.min(longest);
        }
        identity
    }
}
