//! Which earlier session may pass its data to a sign-in.

use super::judge::{Fact, Facts, Request, Verdict};
use super::model::{Candidate, Identity, Snapshot, Stored};
use super::replacement::Earlier;
use super::settings::Settings;
use super::tries::Tries;
use super::turn::{Found, Turn};
use crate::Result;

impl Turn<'_> {
    pub(super) async fn earlier(&mut self, user: &str, tries: Option<&Tries>) -> Result<Earlier> {
        // A session that is only too old for an inner layer passes its data on.
        self.stricter = &[];
        if let Some(valid) = self.find_afresh().await? {
            return Ok(Earlier::Valid(valid));
        }
        if let Some(swept) = self.swept(user).await? {
            return Ok(Earlier::Valid(swept));
        }
        match tries {
            Some(tries) => self.replaced(tries).await,
            None => Ok(Earlier::None),
        }
    }

    /// The session that the request began with, if only `revoke_user` or `revoke_all` has ended it.
    async fn swept(&self, user: &str) -> Result<Option<Snapshot>> {
        let settings = self.settings;
        let known = self.known().filter(|known| known.session.user() == Some(user));
        let (Some(known), Some(_)) = (known, settings.lists.main()) else { return Ok(None) };
        let now = self.now();
        let session = match settings.backing.server() {
            Some(server) => server.read(known.session.id(), now).await?,
            None => Some(known.session.clone()),
        };
        Ok(session.filter(|session| {
            let spared = session.with_stamp(settings.lists.stamp_for(Some(user)));
            !settings.has_ended(&spared, Some(session.activity), now)
        }))
    }

    /// The browser's session, if only an earlier try at this sign-in has ended it.
    async fn replaced(&mut self, tries: &Tries) -> Result<Earlier> {
        let Settings { policy, backing, lists, .. } = self.settings;
        for candidate in [Candidate::Main, Candidate::Anonymous] {
            let stored = self.home.read(policy, candidate, backing.place(), self.now()).await?;
            let Some(stored) = stored.filter(|it| it.place() == backing.place()) else { continue };
            let inheritance = tries.inheritance(self.settings, stored.id()).await;
            let Some(inheritance) = lists.through_outage(inheritance)? else { continue };
            let session = match stored {
                Stored::Whole(session) => Some(session),
                Stored::Handle(handle) => tries.carried(self.settings, &handle.id).await?,
            };
            if let Some(session) = session
                && self.is_valid_but_for_its_id(candidate, &session).await?
            {
                return Ok(Earlier::Replaced(session, inheritance));
            }
        }
        Ok(Earlier::None)
    }

    async fn is_valid_but_for_its_id(
        &mut self,
        candidate: Candidate,
        session: &Snapshot,
    ) -> Result<bool> {
        let settings = self.settings;
        let Identity { user, stamp, .. } = &*session.identity;
        // No session has the empty id, so only a revocation of the user or of everyone counts.
        let targets = settings.lists.targets_of("", user.as_deref(), *stamp);
        let request =
            Request { binding: self.viewer.binding.as_deref(), has_remembered_cookie: false };
        let mut facts = Facts {
            request: Some(request),
            revocation: settings.lists.standing(targets.as_ref()),
            proof: Fact::missing_if(settings.binds_devices()),
            account: Fact::missing_if(settings.account.is_some()),
            ..Facts::at(self.now(), Some(session.activity))
        };
        let mut found = Found { candidate, session: session.clone(), targets };
        Ok(self.verdict(&mut found, &mut facts).await? == Verdict::Valid)
    }
}
