//! The server's part in a sign-in: the new session joins its user's device list, and the sessions
//! that it replaces end.

use super::device_list::{DeviceList, Listing};
use super::events::{Cause, EventKind, SessionEvent};
use super::model::Snapshot;
use super::replacement::{Earlier, Replacement};
use super::server::Server;
use super::settings::Settings;
use super::sign_in::Occasion;
use super::tries::{Rank, Try};
use super::withdrawal::UnderWay;
use crate::storage::Backoff;
use crate::{Error, Result, Timestamp};

pub(super) struct HandOver<'a, 'r> {
    pub(super) settings: &'a Settings,
    pub(super) replacement: &'a mut Replacement<'r>,
    /// When the request arrived.
    pub(super) arrived: Timestamp,
    /// The new session as it now stands.
    pub(super) new: Snapshot,
    /// The browser's tries that it takes the place of.
    pub(super) earlier_tries: Vec<Try>,
    pub(super) under_way: &'a mut UnderWay,
}

/// How a hand-over has ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Handed {
    Over,
    /// The new session has ended already, as when a later try has taken its place.
    TooLate,
}

impl HandOver<'_, '_> {
    pub(super) async fn run(&mut self) -> Result<Handed> {
        if let Some(pending) = self.replacement.finishes {
            self.under_way.note_finishing(pending);
            pending.take(self.settings, self.new.id()).await?;
        }
        self.sweep().await?;
        let server = self.settings.backing.server();
        if let Some(server) = server {
            self.new = server.create(self.new.listed(true)).await?;
        }
        let mut handed = self.follow_earlier_tries().await?;
        if handed == Handed::Over {
            handed = match server {
                None => self.in_browser().await?,
                Some(server) => self.on_server(server).await?,
            };
        }
        // A sign-in that something has ended at once has still succeeded.
        match (handed, self.replacement.occasion) {
            (Handed::Over, _) | (Handed::TooLate, Occasion::SignIn) => Ok(handed),
            (Handed::TooLate, _) => Err(Error::NotSignedIn),
        }
    }

    /// Revokes all of the user's sessions but the new one, if that is asked for and there is a list.
    async fn sweep(&mut self) -> Result<()> {
        let settings = self.settings;
        let Some(asker) = self.replacement.ends_all_others() else { return Ok(()) };
        let Some(targets) = settings.lists.targets(&asker.identity) else { return Ok(()) };
        if settings.has_ended(asker, None, self.new.activity.seen) {
            return Err(Error::NotSignedIn);
        }
        let stamp = settings.lists.end_user_of(&targets).await?;
        self.new = self.new.with_stamp(stamp.ok_or(Error::NotSignedIn)?);
        Ok(())
    }

    /// They end before the new session is listed. So one that is still under way finds that it has
    /// ended, before it could push another device off the list.
    async fn follow_earlier_tries(&mut self) -> Result<Handed> {
        let settings = self.settings;
        let Some(tries) = &self.replacement.tries else { return Ok(Handed::Over) };
        let now = self.new.activity.seen;
        if let Earlier::Replaced(session, _) = &self.replacement.earlier {
            self.under_way.note_replaced(Some(session));
        }
        let entered = tries.enter(&self.new, self.arrived, self.replacement.inheritance(now)).await;
        self.earlier_tries =
            match (settings.lists.through_outage(entered)?, self.replacement.occasion) {
                (Rank::After(earlier), Occasion::SignIn) => earlier,
                (Rank::Overtaken, Occasion::SignIn) => return Ok(Handed::TooLate),
                // Its session is valid, so no try has succeeded. It goes on record only for a repeat.
                _ => return Ok(Handed::Over),
            };
        for earlier in &self.earlier_tries {
            if !earlier.withdrawn && tries.is_alive(settings, earlier).await? {
                self.under_way.note_replaced(self.replacement.earlier.session());
                let claim = earlier.claim(settings.backing.place());
                settings.backing.end(&settings.lists, &claim, now).await?;
                let kind = EventKind::Ended(Cause::NewSignIn);
                settings.events.report(SessionEvent::new(kind, self.new.user(), Some(&earlier.id)));
            }
        }
        Ok(Handed::Over)
    }

    /// The earlier sessions end last, so that a failure leaves the browser as it was.
    async fn in_browser(&mut self) -> Result<Handed> {
        let admitted = self.admit().await;
        if self.replacement.ends_all_others().is_some() {
            // The sweep has ended all of them, so an error would sign this browser out as well.
            match admitted {
                Ok(_) => {}
                Err(Error::Unavailable(_)) => self.list_later(),
                Err(error) => return Err(error),
            }
            return Ok(Handed::Over);
        }
        if admitted? == Listing::Ended {
            return Ok(Handed::TooLate);
        }
        self.under_way.note_replaced(self.replacement.earlier.session());
        self.end_claims_except(None).await?;
        self.unlist_replaced().await;
        Ok(Handed::Over)
    }

    async fn on_server(&mut self, server: &Server) -> Result<Handed> {
        // A copy of the earlier session must be gone before the list says who is left.
        if self.replacement.ends_all_others().is_some() {
            let handed = self.take_over(server).await?;
            return if handed == Handed::Over {
                self.admit().await.map(|_| handed)
            } else {
                Ok(handed)
            };
        }
        let is_there = match self.admit().await? {
            Listing::Listed => true,
            Listing::Unlisted => self.rewrite(server, self.new.listed(false)).await?,
            Listing::Ended => false,
        };
        if !is_there {
            return Ok(Handed::TooLate);
        }
        let handed = self.take_over(server).await?;
        // Otherwise the earlier session may live on.
        if handed == Handed::Over {
            self.unlist_replaced().await;
        }
        Ok(handed)
    }

    /// Deletes the earlier records. What a parallel request has written to one is carried over too.
    async fn take_over(&mut self, server: &Server) -> Result<Handed> {
        let valid = self.replacement.earlier.valid().map(Snapshot::id);
        self.end_claims_except(valid).await?;

        let mut backoff = Backoff::default();
        loop {
            server.index_all(&self.new).await?;
            let Some(earlier) = self.replacement.earlier.valid() else { return Ok(Handed::Over) };
            if let Some(tries) = &self.replacement.tries
                && self.replacement.inherits_from(earlier)
            {
                tries.carry(earlier).await?;
            }
            self.under_way.note_replaced(Some(earlier));
            if server.delete_unchanged(earlier).await? {
                // A sweep has covered it. Otherwise, its successor must not be lost for this.
                if self.replacement.ends_all_others().is_none() && earlier.user().is_some() {
                    let claim = earlier.stored().claim();
                    self.settings.lists.end_soon(claim, self.new.activity.seen).await;
                }
                return Ok(Handed::Over);
            }

            backoff.wait().await?;
            let Some(changed) = server.read(earlier.id(), self.new.activity.seen).await? else {
                // Unless another try has deleted it, that was a sign-out, which nothing may undo.
                if self.earlier_tries.is_empty() {
                    self.under_way.note_replaced(None);
                }
                let may_go_on = self.replacement.occasion == Occasion::SignIn;
                return if may_go_on { Ok(Handed::Over) } else { Err(Error::NotSignedIn) };
            };
            self.replacement.earlier = Earlier::Valid(changed);
            let contents = self.replacement.contents(self.settings, &self.new.identity)?;
            if !self.rewrite(server, self.new.with(contents)).await? {
                return Ok(Handed::TooLate);
            }
        }
    }

    /// `false` means that the new session's record has gone.
    async fn rewrite(&mut self, server: &Server, changed: Snapshot) -> Result<bool> {
        Ok(server.write(changed).await?.map(|written| self.new = written).is_some())
    }

    async fn end_claims_except(&self, spared: Option<&str>) -> Result<()> {
        let Settings { backing, lists, .. } = self.settings;
        let mut claims = self.replacement.survey.claims.clone();
        claims.retain(|claim| Some(&*claim.id) != spared);
        backing.end_all(lists, &claims, self.new.activity.seen).await
    }

    fn replaced_ids(&self) -> Vec<&str> {
        let claimed = self.replacement.survey.claims.iter().map(|claim| &*claim.id);
        let tried = self.earlier_tries.iter().map(|earlier| &*earlier.id);
        claimed.chain(tried).collect()
    }

    fn device_list(&self) -> Option<DeviceList<'_>> {
        let Replacement { terms, credential, .. } = &*self.replacement;
        DeviceList::of(self.settings, terms.user, credential.as_deref())
    }

    async fn admit(&self) -> Result<Listing> {
        let Some(list) = self.device_list() else { return Ok(Listing::Unlisted) };
        match self.replacement.ends_all_others() {
            Some(asker) => list.admit_alone(asker, &self.new).await.map(|()| Listing::Listed),
            None => list.admit(&self.new, self.replacement.terms.label, &self.replaced_ids()).await,
        }
    }

    fn list_later(&mut self) {
        let replaces = self.replaced_ids().into_iter().map(Into::into).collect();
        self.under_way.note_unlisted(&self.new, replaces);
    }

    /// An entry that stays does no harm, since its session has ended.
    async fn unlist_replaced(&self) {
        if let Some(list) = self.device_list() {
            _ = list.unlist(&self.replaced_ids()).await;
        }
    }
}
