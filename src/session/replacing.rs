//! The steps by which a new signed-in session takes the place of those that a browser holds.

use super::events::{Cause, EventKind, SessionEvent};
use super::hand_over::{HandOver, Handed};
use super::home::Prepared;
use super::model::{Candidate, Identity, Place, Snapshot};
use super::pending::Pending;
use super::replacement::{Earlier, Replacement};
use super::sign_in::Occasion;
use super::turn::Turn;
use super::withdrawal::UnderWay;
use crate::{Error, Result};

impl<'a> Turn<'a> {
    /// The browser gets the new session last, when nothing is left that could fail or be cancelled.
    /// So a call that stops halfway never leaves a live session that its browser cannot sign out of.
    pub(super) async fn replace(
        &mut self,
        mut replacement: Replacement<'_>,
        identity: Identity,
    ) -> Result<Snapshot> {
        let (new, prepared) = self.prepare(&mut replacement, identity).await?;
        let mut under_way = UnderWay::new(&self.viewer.settings, &new, replacement.tries.clone());
        let (new, handed) =
            match self.hand_over(&mut replacement, new, prepared, &mut under_way).await {
                Ok(done) => done,
                Err(error) => {
                    under_way.fail(&error).await;
                    return Err(error);
                }
            };

        if replacement.occasion != Occasion::EndingOthers {
            self.current.progress.note_sign_in();
        }
        match handed {
            Handed::Over => {
                under_way.succeed(&self.current.unsent);
                self.report_sign_in(&replacement, &new);
            }
            Handed::TooLate => under_way.overtaken(&self.current.unsent),
        }
        let new = self.remember_new(Candidate::Main, new);
        if let Err(error) = self.clear_up_after_sign_in().await {
            tracing::debug!(%error, "what a sign-in no longer needs stays in the browser");
        }
        Ok(new)
    }

    /// Makes the new session, and keeps room for it in the response. Nothing has changed yet.
    async fn prepare(
        &self,
        replacement: &mut Replacement<'_>,
        identity: Identity,
    ) -> Result<(Snapshot, Prepared<'a>)> {
        let occasion = replacement.occasion;
        let contents = replacement.contents(self.settings, &identity)?;
        let mut new = self.new_session(identity, contents);
        let prepared = match self.home.prepare(&replacement.survey, &new, occasion).await {
            Err(Error::TooLarge { .. }) if self.must_start_empty(replacement) => {
                tracing::warn!("a session's data no longer fits the budget, and was dropped");
                replacement.earlier = Earlier::None;
                new = new.with(replacement.contents(self.settings, &new.identity)?);
                self.home.prepare(&replacement.survey, &new, occasion).await
            }
            prepared => prepared,
        }?;
        Ok((new, prepared))
    }

    /// Data from before a budget was lowered must not keep its user out. But a session that goes on
    /// keeps its data, or the call fails.
    fn must_start_empty(&self, replacement: &Replacement<'_>) -> bool {
        let in_browser = replacement.earlier.session().filter(|it| it.place() == Place::Browser);
        replacement.occasion == Occasion::SignIn
            && in_browser.is_some_and(|earlier| self.home.has_outgrown(earlier))
    }

    /// The server's part, and then the browser's.
    async fn hand_over(
        &mut self,
        replacement: &mut Replacement<'_>,
        new: Snapshot,
        mut prepared: Prepared<'_>,
        under_way: &mut UnderWay,
    ) -> Result<(Snapshot, Handed)> {
        let finishes = replacement.finishes;
        if let Some(pending) = finishes {
            self.check_pending(pending).await?;
        }
        let mut hand_over = HandOver {
            settings: self.settings,
            replacement,
            arrived: self.home.arrived(),
            new,
            earlier_tries: Vec::new(),
            under_way,
        };
        let handed = hand_over.run().await?;
        // From here on, whatever ends the user's sessions finds the new one.
        if let Some(pending) = finishes {
            self.check_pending(pending).await?;
        } else if let Ok(Some(other)) = Pending::read(self.home).await {
            _ = other.close(self.settings).await;
        }
        prepared.follow_tries(hand_over.earlier_tries.len());
        Ok((prepared.commit(hand_over.new).await?, handed))
    }

    fn report_sign_in(&self, replacement: &Replacement<'_>, new: &Snapshot) {
        let events = &self.settings.events;
        let kind = match replacement.occasion {
            Occasion::SignIn => EventKind::SignedIn,
            Occasion::Reauthentication => EventKind::Reauthenticated,
            // The caller knows why.
            Occasion::EndingOthers => return,
        };
        if let Some(replaced) = replacement.earlier.valid().filter(|it| it.user().is_some())
            && kind == EventKind::SignedIn
        {
            events.report(SessionEvent::about(EventKind::Ended(Cause::NewSignIn), replaced));
        }
        events.report(replacement.terms.event(kind, Some(new.id())));
    }
}
