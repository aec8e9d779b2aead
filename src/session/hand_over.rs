//! The server's part in a sign-in: the new session joins its user's device list, and the sessions
//! that it replaces end.

use super::backing::Backing;
use super::cookies::Survey;
use super::device_list::{Admission, DeviceList, Listing};
use super::model::{Contents, Identity, Snapshot};
use super::notes::{Notes, fingerprint};
use super::server::Server;
use super::settings::Settings;
use super::sign_in::{Occasion, SignIn};
use crate::state::revocation::Target;
use crate::storage::Backoff;
use crate::{Error, Result};

/// What a new signed-in session replaces, and on what terms.
pub(super) struct Replacement<'a> {
    pub(super) occasion: Occasion,
    pub(super) terms: SignIn<'a>,
    /// The account's, if accounts are checked.
    pub(super) credential: Option<String>,
    /// The valid session whose contents may be carried over.
    pub(super) earlier: Option<Snapshot>,
    pub(super) survey: Survey,
}

impl Replacement<'_> {
    /// What the session with this identity starts with.
    pub(super) fn contents(&self, settings: &Settings, new: &Identity) -> Result<Contents> {
        let earlier = self.earlier.as_ref();
        let mut contents =
            earlier.map(|it| it.carried_over_to(self.terms.user)).unwrap_or_default();
        if let Some(method) = self.terms.method {
            contents.authentications.retain(|(other, ..)| other != method);
            contents.authentications.push((method.into(), new.created, new.ends));
        }
        let mut notes = Notes::default();
        if let Some(earlier) = self.ends_all_others() {
            // It keeps its device.
            notes = Notes::of(earlier)?;
            if settings.binds_devices() {
                notes.origin.get_or_insert_with(|| earlier.id().into());
            }
        }
        notes.credential = self.credential.as_ref().map(|it| fingerprint(&new.id, it));
        notes.put(&mut contents).map(|()| contents)
    }

    /// The session that has asked for all others to end.
    fn ends_all_others(&self) -> Option<&Snapshot> {
        self.earlier.as_ref().filter(|_| self.occasion == Occasion::EndingOthers)
    }

    fn replaced_ids(&self) -> Vec<&str> {
        let claimed = self.survey.claims.iter().map(|claim| &*claim.id);
        claimed.chain(self.ends_all_others().map(Snapshot::id)).collect()
    }
}

impl Backing {
    /// Returns the new session as it then stands.
    pub(super) async fn hand_over(
        &self,
        settings: &Settings,
        replacement: Replacement<'_>,
        new: Snapshot,
    ) -> Result<Snapshot> {
        let mut hand_over = HandOver { settings, replacement, new };
        hand_over.sweep().await?;
        match self {
            Self::Browser => hand_over.in_browser().await?,
            Self::Server(server) => hand_over.on_server(server).await?,
        }
        Ok(hand_over.new)
    }
}

struct HandOver<'a> {
    settings: &'a Settings,
    replacement: Replacement<'a>,
    new: Snapshot,
}

impl HandOver<'_> {
    /// Revokes all of the user's sessions but the new one, if that is asked for and there is a list.
    async fn sweep(&mut self) -> Result<()> {
        let settings = self.settings;
        let (Some(asker), Some(list)) = (self.replacement.ends_all_others(), settings.lists.main())
        else {
            return Ok(());
        };
        let is_entitled = || !settings.has_ended(asker, None, self.new.activity.seen);
        let stamp = list.add_sweeping_if(Target::user(self.replacement.terms.user), is_entitled);
        self.new = self.new.with_stamp(stamp.await?.ok_or(Error::NotSignedIn)?);
        Ok(())
    }

    /// The earlier sessions end last, so that a failure leaves the browser as it was.
    async fn in_browser(&self) -> Result<()> {
        let admitted = self.admit().await;
        if self.replacement.ends_all_others().is_some() {
            // The sweep has ended all of them, and after an outage the next renewal lists this one.
            return match admitted {
                Ok(_) | Err(Error::Unavailable(_)) => Ok(()),
                Err(error) => Err(error),
            };
        }
        admitted?;
        let ended = self.end_claims_except(None).await;
        match ended {
            Ok(()) => self.unlist(&self.replacement.replaced_ids()).await,
            Err(_) => self.unlist(&[self.new.id()]).await,
        }
        ended
    }

    async fn on_server(&mut self, server: &Server) -> Result<()> {
        self.new = server.create(self.new.listed(true)).await?;
        let outcome = self.swap_records(server).await;
        // No browser has its id, so a record that stays only matters while it takes up a place.
        let is_outage = matches!(outcome, Err(Error::Unavailable(_)));
        if outcome.is_err() && (self.settings.policy.limit.is_some() || !is_outage) {
            _ = server.delete(self.new.id()).await;
        }
        outcome
    }

    async fn swap_records(&mut self, server: &Server) -> Result<()> {
        // A copy of the earlier session must be gone before the list says who is left.
        if self.replacement.ends_all_others().is_some() {
            self.take_over(server).await?;
            return self.admit().await.map(drop);
        }
        if self.admit().await? == Listing::Unlisted {
            self.new = server.write(self.new.listed(false)).await?.ok_or(Error::NotFound)?;
        }
        self.take_over(server).await?;
        self.unlist(&self.replacement.replaced_ids()).await;
        Ok(())
    }

    /// Deletes the earlier records. What a parallel request has written to one is carried over too.
    async fn take_over(&mut self, server: &Server) -> Result<()> {
        self.end_claims_except(self.replacement.earlier.as_ref().map(Snapshot::id)).await?;

        let mut backoff = Backoff::default();
        loop {
            server.index_all(&self.new).await?;
            let Some(earlier) = &self.replacement.earlier else { return Ok(()) };
            if server.delete_unchanged(earlier).await? {
                return Ok(());
            }
            backoff.wait().await?;
            self.replacement.earlier = server.read(earlier.id(), self.new.activity.seen).await?;
            if self.replacement.earlier.is_some() {
                let contents = self.replacement.contents(self.settings, &self.new.identity)?;
                self.new = server.write(self.new.with(contents)).await?.ok_or(Error::NotFound)?;
            } else if self.replacement.occasion != Occasion::SignIn {
                return Err(Error::NotSignedIn);
            }
        }
    }

    async fn end_claims_except(&self, spared: Option<&str>) -> Result<()> {
        let Settings { backing, lists, .. } = self.settings;
        for claim in &self.replacement.survey.claims {
            if Some(&*claim.id) != spared {
                backing.end(lists, claim, self.new.activity.seen).await?;
            }
        }
        Ok(())
    }

    fn device_list(&self) -> Option<DeviceList<'_>> {
        let Replacement { terms, credential, .. } = &self.replacement;
        DeviceList::of(self.settings, terms.user, credential.as_deref())
    }

    async fn admit(&self) -> Result<Listing> {
        let Some(list) = self.device_list() else { return Ok(Listing::Unlisted) };
        let admission = Admission {
            new: &self.new,
            label: self.replacement.terms.label,
            replaces: &self.replacement.replaced_ids(),
            ends_all_others: self.replacement.ends_all_others(),
        };
        list.admit(admission).await
    }

    async fn unlist(&self, ids: &[&str]) {
        if let Some(list) = self.device_list() {
            list.unlist(ids).await;
        }
    }
}
