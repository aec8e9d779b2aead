//! Beginning a sign-in, judging it while it is pending, and finishing it.

use super::device_list::DeviceList;
use super::events::EventKind;
use super::judge::{Fact, Facts, Request, Standing, Verdict};
use super::model::{Candidate, Identity, Snapshot};
use super::notes::{Notes, fingerprint};
use super::pending::Pending;
use super::reason::Reason;
use super::sign_in::SignIn;
use super::turn::{Found, Turn};
use crate::encoding::random_id;
use crate::storage::contexts::SIGN_IN_IN_BROWSER;
use crate::{Error, Result, Timestamp};

impl Turn<'_> {
    pub(super) async fn begin_sign_in(&mut self, terms: SignIn<'_>) -> Result<()> {
        let settings = self.settings;
        let credential = self.check_sign_in(terms).await?;
        // A revocation from a moment ago must not end it.
        settings.lists.catch_up().await?;
        let cut = self.cut(terms.user).await?;
        let identity = self.new_identity(random_id(), Some(terms.user));
        let identity = Identity { ends: identity.created + settings.policy.pending, ..identity };
        let credential = credential.map(|it| fingerprint(&identity.id, &it));
        let pending = Pending::new(identity, terms, Notes { credential, ..Notes::default() }, cut);
        pending.open(settings).await?;

        // Whoever is at the browser now is not the user who was.
        let signed_in = self.find_afresh().await?;
        if signed_in.is_some_and(|it| it.user().is_some_and(|user| user != terms.user)) {
            self.sign_out().await?;
        }
        self.cancel_pending().await?;
        // As any sign-in may, it can come in another site's POST.
        self.home.records().allow_overwrite();
        self.expect_sign_in().await?;
        pending.write(self.home).await?;
        settings.events.report(terms.event(EventKind::Pending, None));
        Ok(())
    }

    pub(super) async fn finish_sign_in(&mut self, method: &str) -> Result<Snapshot> {
        let pending = Pending::read(self.home).await?.ok_or(Error::NotSignedIn)?;
        let fields = pending.fields();
        let terms = pending.terms(&fields).method(method);
        self.check_terms(terms)?;
        let is_same = |credential: &str| pending.notes.is_for(&pending.id, credential);
        let credential = self.credential(&pending.user, is_same).await?;
        self.sign_in_as(terms, credential, Some(&pending)).await
    }

    /// The browser's pending sign-in, or why there is none.
    pub(super) async fn pending(&mut self) -> Result<Result<Pending, Reason>> {
        let Some(pending) = Pending::read(self.home).await? else { return Ok(Err(Reason::None)) };
        let account = Fact::missing_if(self.settings.account.is_some());
        Ok(match self.judge_pending(&pending, account).await? {
            Verdict::Valid if pending.is_open(self.settings).await? => Ok(pending),
            Verdict::Valid => Err(Reason::Ended),
            refusal => Err(Reason::of(refusal)),
        })
    }

    /// Fails if it has timed out or been revoked. The caller has asked the account.
    pub(super) async fn check_pending(&mut self, pending: &Pending) -> Result<()> {
        let verdict = self.judge_pending(pending, Fact::Waived).await?;
        (verdict == Verdict::Valid).then_some(()).ok_or(Error::NotSignedIn)
    }

    async fn judge_pending(
        &mut self,
        pending: &Pending,
        account: Fact<Option<String>>,
    ) -> Result<Verdict> {
        let session = pending.as_session(self.settings)?;
        let is_cut = self.cut(&pending.user).await? > pending.cut;
        let targets = self.settings.lists.targets(&session.identity);
        let request =
            Request { binding: self.viewer.binding.as_deref(), has_remembered_cookie: false };
        let mut facts = Facts {
            request: Some(request),
            revocation: self.settings.lists.standing(targets.as_ref()),
            account,
            device_list: Fact::Known(if is_cut { Standing::Ended } else { Standing::Good }),
            ..Facts::at(self.now(), None)
        };
        self.verdict(&mut Found { candidate: Candidate::Main, session, targets }, &mut facts).await
    }

    /// When all of the user's sessions were last ended, if no revocation list says so.
    async fn cut(&self, user: &str) -> Result<Option<Timestamp>> {
        match DeviceList::of(self.settings, user, None) {
            Some(list) if self.settings.lists.main().is_none() => list.last_cut().await,
            _ => Ok(None),
        }
    }

    /// Makes sure that no copy of the browser's pending sign-in can be finished.
    pub(super) async fn cancel_pending(&self) -> Result<()> {
        if let Some(pending) = Pending::read(self.home).await? {
            pending.close(self.settings).await?;
            Pending::remove(self.home).await?;
        }
        Ok(())
    }

    /// Removes what the browser has needed on its way to signing in. It may stay if room is short.
    pub(super) async fn clear_up_after_sign_in(&self) -> Result<()> {
        let records = self.home.records();
        if records.keys(SIGN_IN_IN_BROWSER, "").await?.is_empty() {
            return Ok(());
        }
        if self.home.cookies().is_none_or(|cookies| cookies.has_room_to_remove_records()) {
            records.delete_context(SIGN_IN_IN_BROWSER).await?;
        }
        Ok(())
    }
}
