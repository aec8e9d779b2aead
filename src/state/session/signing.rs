//! Signing in and out: one session takes the place of those that a browser holds.

use std::fmt;
use std::sync::Arc;

use futures_util::future::ready;

use super::current::{Again, State, Viewer};
use super::fields::{Contents, Fields, Found};
use super::home::Claim;
use super::notes::{Notes, fingerprint};
use super::roster::{Admission, Roster};
use super::rules::Rules;
use super::server::Server;
use crate::encoding::random_id;
use crate::state::revocation::{Target, Verdict};
use crate::state::{CLOCK_MARGIN, check_name};
use crate::storage::{Backoff, Doubt};
use crate::{Error, Result, Timestamp};

const MAX_LABEL: usize = 200;

/// A sign-in with options, for [`Session::sign_in_with`](super::Session::sign_in_with).
#[derive(Clone, Copy)]
#[must_use]
pub struct SignIn<'a> {
    user: &'a str,
    remember: bool,
    label: Option<&'a str>,
    method: Option<&'a str>,
    credential: Option<&'a str>,
}

impl<'a> SignIn<'a> {
    /// An ordinary sign-in of `user`.
    pub fn new(user: &'a str) -> Self {
        Self { user, remember: false, label: None, method: None, credential: None }
    }

    /// Whether the session outlasts the browser's closing. That needs
    /// [`Sessions::remember_for`](super::Sessions::remember_for).
    pub fn remember(self, remember: bool) -> Self {
        Self { remember, ..self }
    }

    /// What the list of devices calls the session, such as its `User-Agent`. The first 200 bytes
    /// are kept.
    pub fn label(self, label: &'a str) -> Self {
        Self { label: Some(&label[..label.floor_char_boundary(MAX_LABEL)]), ..self }
    }

    /// Records that the user has just authenticated by `method`, such as `password`.
    pub fn method(self, method: &'a str) -> Self {
        Self { method: Some(method), ..self }
    }

    /// The password hash that was checked, for [`check_account`](super::Sessions::check_account).
    /// The sign-in fails with [`Error::NotSignedIn`] if the account has another by now. Without
    /// this, a password that has changed in between counts.
    pub fn credential(self, credential: &'a str) -> Self {
        Self { credential: Some(credential), ..self }
    }
}

impl fmt::Debug for SignIn<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SignIn").field("remember", &self.remember).finish_non_exhaustive()
    }
}

/// One change of who is signed in.
pub(super) struct Signing<'a> {
    pub(super) state: &'a mut State,
    pub(super) viewer: &'a Viewer,
}

/// A new session, and what it replaces.
struct Succession<'a> {
    rules: &'a Rules,
    user: &'a str,
    credential: Option<&'a str>,
    claims: &'a [Claim],
    label: Option<&'a str>,
    /// What it takes over from the earlier session, as that last stood.
    inherit: &'a (dyn Fn(&Fields) -> Result<Contents> + Sync),
    sole_heir_of: Option<&'a Fields>,
    /// Whether it fails if the earlier session ends first.
    needs_earlier: bool,
}

impl Signing<'_> {
    /// The browser's sessions, by a fresh revocation list. Without that, a revocation from a moment
    /// ago would arrive later and end the new session.
    async fn claims(&mut self) -> Result<Vec<Claim>> {
        let rules = &self.viewer.rules;
        rules.catch_up().await?;
        let claims = self.state.home.claims(rules).await?;
        // A cookie from another ring must not keep its browser out for good.
        if rules.can_end() && claims.doubt == Doubt::Passing {
            claims.doubt.check()?;
        }
        Ok(claims.sessions)
    }

    async fn find(&mut self) -> Result<Option<Found>> {
        self.state.find(self.viewer, Again::Record, self.state.now()).await
    }

    /// The request's session, which must still be valid and signed in.
    pub(super) async fn signed_in(&mut self) -> Result<(Found, Arc<str>)> {
        self.viewer.rules.catch_up().await?;
        let found = self.find().await?.ok_or(Error::NotSignedIn)?;
        let user = found.fields.user.clone().ok_or(Error::NotSignedIn)?;
        Ok((found, user))
    }

    /// The account's credential, if accounts are checked.
    pub(super) async fn credential(&self, user: &str) -> Result<Option<String>> {
        let Some(ask) = &self.viewer.rules.account else { return Ok(None) };
        ask(user.into()).await?.ok_or(Error::NotSignedIn).map(Some)
    }

    /// The session that the request began with, if only `revoke_user` or `revoke_all` has ended it.
    async fn swept(&self, user: &str) -> Result<Option<Found>> {
        let (rules, now) = (&self.viewer.rules, self.state.now());
        let known =
            self.state.found(self.viewer).filter(|it| it.fields.user.as_deref() == Some(user));
        let (Some(list), Some(known)) = (&rules.revocations, known) else { return Ok(None) };
        let found = match &rules.server {
            Some(server) => server.read(&known.fields.id, now).await?,
            None => Some(known.clone()),
        };
        Ok(found.filter(|found| {
            let renewed = Fields { stamp: list.stamp_for(Some(user)), ..(*found.fields).clone() };
            rules.judge(&renewed, Some(found.activity), now) != Verdict::Ended
        }))
    }

    pub(super) async fn sign_in(&mut self, terms: SignIn<'_>) -> Result<Found> {
        self.sign_in_after(terms, None).await
    }

    /// With `earlier`, that session must still stand, under the account's present credential.
    async fn sign_in_after(
        &mut self,
        terms: SignIn<'_>,
        earlier: Option<&Fields>,
    ) -> Result<Found> {
        let (SignIn { user, remember, label, method, .. }, rules) = (terms, &*self.viewer.rules);
        check_name("a user's name", user)?;
        method.map_or(Ok(()), |method| check_name("a method's name", method))?;
        let remembered = rules.remember_for.zip(self.state.home.remembered_lifetime());
        if remember && remembered.is_none() {
            return Err(Error::Config(
                "remembering a user needs `Sessions::remember_for`, and the layer's own session"
                    .into(),
            ));
        }
        let asked = self.credential(user).await?;
        let credential = asked.as_deref();
        if let Some(credential) = credential {
            let is_stale = match earlier {
                Some(earlier) => !Notes::of(earlier)?.is_for(&earlier.id, credential),
                None => terms.credential.is_some_and(|checked| checked != credential),
            };
            if is_stale {
                return Err(Error::NotSignedIn);
            }
        }
        let claims = self.claims().await?;
        let old = match (self.find().await?, earlier) {
            (Some(old), Some(earlier)) if old.fields.id == earlier.id => Some(old),
            (_, Some(_)) => return Err(Error::NotSignedIn),
            (None, None) => self.swept(user).await?,
            (old, None) => old,
        };
        let mut new = self.state.blank(self.viewer, Some(user), Contents::default());
        if let Some((timeout, longest)) = remembered.filter(|_| remember) {
            (new.is_remembered, new.ends) = (true, new.created + timeout.min(longest));
        }
        let notes =
            Notes { credential: credential.map(|it| fingerprint(&new.id, it)), ..Notes::default() };
        let (now, ends) = (new.created, new.ends);
        let inherit = |old: &Fields| {
            let mut contents = old.bequest(user);
            if let Some(method) = method {
                contents.authentications.retain(|(other, ..)| other != method);
                contents.authentications.push((method.into(), now, ends));
            }
            notes.put(&mut contents).map(|()| contents)
        };
        let (claims, inherit) = (&claims, &inherit);
        let succession = Succession {
            rules,
            user,
            credential,
            claims,
            label,
            inherit,
            sole_heir_of: None,
            needs_earlier: earlier.is_some(),
        };
        self.begin(&succession, old, new).await
    }

    pub(super) async fn reauthenticate(&mut self, method: &str) -> Result<Found> {
        let (old, user) = self.signed_in().await?;
        let remember = old.fields.is_remembered && self.viewer.rules.remember_for.is_some();
        let terms = SignIn::new(&user).remember(remember).method(method);
        self.sign_in_after(terms, Some(&old.fields)).await
    }

    /// Ends all of the user's sessions, and goes on with this one under a new id.
    pub(super) async fn end_others(&mut self, changed_to: Option<&str>) -> Result<Found> {
        let rules = &*self.viewer.rules;
        let is_listed = rules.server.as_ref().is_some_and(|it| !it.store.capabilities().may_evict);
        if !(is_listed
            || rules.revocations.is_some()
            || (changed_to.is_some() && rules.account.is_some()))
        {
            return Err(Error::Unsupported(
                "ending other sessions needs `Sessions::revocations`, or `Sessions::on_server` with \
                 a store that does not evict"
                    .into(),
            ));
        }
        let (old, user) = self.signed_in().await?;
        let (claims, credential) = (self.claims().await?, self.credential(&user).await?);
        if let Some(credential) = &credential {
            let is_expected = match changed_to {
                Some(given) => given == credential,
                None => Notes::of(&old.fields)?.is_for(&old.fields.id, credential),
            };
            if !is_expected {
                return Err(Error::mistake(
                    "the account's credential is not the session's; after storing a new password, \
                     give `credential_changed` what `check_account` now returns",
                ));
            }
        }
        let (now, credential) = (self.state.now(), credential.as_deref());
        let mut new = Fields { id: random_id().into(), ..(*old.fields).clone() };
        let (fingerprint, last) =
            (credential.map(|it| fingerprint(&new.id, it)), old.fields.clone());
        let inherit = |old: &Fields| {
            let (mut notes, mut contents) = (Notes::of(old)?, old.contents.clone());
            notes.credential.clone_from(&fingerprint);
            if rules.proof_lifetime.is_some() {
                notes.origin.get_or_insert_with(|| old.id.to_string());
            }
            notes.put(&mut contents).map(|()| contents)
        };
        rules.note_moving(&last).await?;
        if let Some(list) = &rules.revocations {
            // The sweep ends this session too, so its heir must be sure to fit.
            let trial = Fields { stamp: now.as_millis(), ..new.with(inherit(&last)?) };
            let trial = Found { fields: Arc::new(trial), ..old.clone() };
            let stop = Box::pin(ready(Err(Error::AlreadyExists)));
            match self.state.home.begin(&self.viewer.rules, trial, stop).await {
                Ok(_) | Err(Error::AlreadyExists) => {}
                Err(error) => return Err(error),
            }
            let stamp = list.add_sweeping_if(Target::user(&user), || !rules.has_ended(&last, now));
            new.stamp = stamp.await?.ok_or(Error::NotSignedIn)?;
        }
        let (user, claims, inherit, sole_heir_of) = (&*user, &claims, &inherit, Some(&*last));
        let succession = Succession {
            rules,
            user,
            credential,
            claims,
            label: None,
            inherit,
            sole_heir_of,
            needs_earlier: true,
        };
        self.begin(&succession, Some(old), new).await
    }

    /// The browser gets the new session last, when nothing is left that could fail or be cancelled.
    async fn begin(
        &mut self,
        succession: &Succession<'_>,
        old: Option<Found>,
        blank: Fields,
    ) -> Result<Found> {
        let (rules, now) = (&self.viewer.rules, self.state.now());
        let heir_of = |old: &Fields| {
            let fields =
                Arc::new(blank.with((succession.inherit)(old)?).listed(rules.is_on_server()));
            Result::<_>::Ok(Found { activity: rules.activity(&fields, now), fields, version: None })
        };
        let (new, home) =
            (heir_of(old.as_ref().map_or(&blank, |old| &old.fields))?, &mut self.state.home);
        let begun = if let Some(server) = &rules.server {
            let mut new = server.create(new).await?;
            let handle = new.clone();
            let take_over = Box::pin(succession.on_server(server, old, &mut new));
            let outcome = home.begin(rules, handle, take_over).await;
            // No browser has its id, so a failure only leaves it until it goes idle.
            let is_worth_it =
                |error: &_| rules.limit.is_some() || !matches!(error, Error::Unavailable(_));
            if outcome.as_ref().is_err_and(is_worth_it) {
                _ = server.delete(&new.fields.id).await;
            }
            outcome.map(|_| new)
        } else {
            match home.begin(rules, new.clone(), Box::pin(succession.in_browser(&new))).await {
                Err(Error::TooLarge { .. })
                    if succession.sole_heir_of.is_none()
                        && old.is_some_and(|old| home.has_outgrown(&old.fields)) =>
                {
                    tracing::warn!("a session's data no longer fits the budget, and was dropped");
                    let new = heir_of(&blank)?;
                    home.begin(rules, new.clone(), Box::pin(succession.in_browser(&new))).await
                }
                outcome => outcome,
            }
        }?;
        Ok(self.state.wrote(self.viewer, begun, now))
    }

    pub(super) async fn sign_out(&mut self) -> Result<()> {
        let rules = &self.viewer.rules;
        let claims = self.state.home.claims(rules).await?;
        end_all(rules, &claims.sessions, self.state.now()).await?;
        if rules.can_end() {
            claims.doubt.check()?;
        }
        if let Some(Found { fields, .. }) = self.state.found(self.viewer)
            && let Some(roster) = fields.user.as_ref().and_then(|it| Roster::of(rules, it, None))
        {
            roster.remove(&[&fields.id]).await;
        }
        let found = self.state.found(self.viewer).map(|found| &found.fields);
        if let Some(session) = self.state.lapsed.as_ref().or(found) {
            rules.note_signed_out(session).await;
        }
        self.state.home.clear().await?;
        self.state.forget();
        Ok(())
    }
}

impl Succession<'_> {
    fn roster(&self) -> Option<Roster<'_>> {
        Roster::of(self.rules, self.user, self.credential)
    }

    fn replaced(&self) -> Vec<&str> {
        let claimed = self.claims.iter().map(|claim| &*claim.id);
        claimed.chain(self.sole_heir_of.map(|old| &*old.id)).collect()
    }

    async fn admit(&self, new: &Found) -> Result<bool> {
        let Some(roster) = self.roster() else { return Ok(false) };
        let (label, replaces, sole_heir_of) = (self.label, &self.replaced(), self.sole_heir_of);
        roster.admit(Admission { new, label, replaces, sole_heir_of }).await
    }

    async fn strike(&self, ids: &[&str]) {
        if let Some(roster) = self.roster() {
            roster.remove(ids).await;
        }
    }

    /// The earlier session ends last, so that a failure leaves the browser as it was.
    async fn in_browser(&self, new: &Found) -> Result<()> {
        match self.admit(new).await {
            // The sweep has ended all of them, and the next renewal lists this one.
            Ok(_) | Err(Error::Unavailable(_)) if self.sole_heir_of.is_some() => return Ok(()),
            outcome => outcome?,
        };
        let ended = end_all(self.rules, self.claims, new.activity.seen).await;
        self.strike(&if ended.is_ok() { self.replaced() } else { vec![&*new.fields.id] }).await;
        ended
    }

    async fn on_server(&self, server: &Server, old: Option<Found>, new: &mut Found) -> Result<()> {
        // A copy of the earlier session must be gone before the list says who is left.
        if self.sole_heir_of.is_some() {
            self.take_over(server, old, new).await?;
            return self.admit(new).await.map(drop);
        }
        if !self.admit(new).await? {
            *new = server.rewrite(new, new.fields.listed(false)).await?;
        }
        self.take_over(server, old, new).await?;
        self.strike(&self.replaced()).await;
        Ok(())
    }

    async fn take_over(
        &self,
        server: &Server,
        mut old: Option<Found>,
        new: &mut Found,
    ) -> Result<()> {
        let (now, mut backoff) = (new.activity.seen, Backoff::default());
        for claim in self.claims {
            if old.as_ref().is_none_or(|old| *old.fields.id != claim.id) {
                end_all(self.rules, std::slice::from_ref(claim), now).await?;
            }
        }
        loop {
            server.index_all(&new.fields).await?;
            let Some(last) = &old else { return Ok(()) };
            if server.delete_unchanged(last).await? {
                return Ok(());
            }
            // A parallel request has changed it, and that change passes on too.
            backoff.wait().await?;
            old = server.read(&last.fields.id, now).await?;
            if let Some(last) = &old {
                *new = server.rewrite(new, new.fields.with((self.inherit)(&last.fields)?)).await?;
            } else if self.needs_earlier {
                return Err(Error::NotSignedIn);
            }
        }
    }
}

/// Makes the ids of sessions useless on every node.
async fn end_all(rules: &Rules, claims: &[Claim], now: Timestamp) -> Result<()> {
    for claim in claims {
        match (rules.server.as_ref().filter(|_| claim.is_on_server), &rules.revocations) {
            (Some(server), _) => server.delete(&claim.id).await?,
            // Anyone can make anonymous sessions, so those must not fill the list.
            (None, Some(list)) if !claim.is_anonymous && now < claim.ends + CLOCK_MARGIN => {
                let target = Target::session(&claim.id);
                if list.judge(&[(target, 0)], None) != Verdict::Ended {
                    list.add(target, claim.ends).await?;
                }
            }
            (None, _) => {}
        }
    }
    Ok(())
}
