//! Undoing the server's part in a sign-in whose cookies will never reach the browser, or finishing
//! it for one whose cookies will.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::sleep;

use super::device_list::DeviceList;
use super::events::{Cause, EventKind, SessionEvent};
use super::model::Snapshot;
use super::pending::Pending;
use super::settings::Settings;
use super::tries::Tries;
use crate::background::retry_pauses;
use crate::state::revocation::Target;
use crate::{Error, Result};

/// A write that was cancelled may reach the store this much later.
const STRAGGLER: Duration = Duration::from_secs(2);

struct Withdrawal {
    settings: Arc<Settings>,
    new: Snapshot,
    tries: Option<Tries>,
    /// The browser's earlier session, if this try or one before it may have ended that.
    replaced: Option<Snapshot>,
    /// The pending sign-in that it may have used up.
    finishes: Option<Pending>,
    /// Whether a later try has taken its place.
    is_overtaken: bool,
    /// If an outage has kept it off the device list, the ids whose place it takes there.
    unlisted: Option<Vec<String>>,
}

/// A sign-in that is under way. Dropping it withdraws that in the background.
pub(super) struct UnderWay(Option<Withdrawal>);

/// The sign-ins of a request whose response has yet to be made.
#[derive(Default)]
pub(super) struct Unsent(Mutex<Vec<Withdrawal>>);

/// When a withdrawal makes its first call to the store.
#[derive(Clone, Copy, PartialEq)]
enum Start {
    /// Before the response goes. A store in memory then finishes at once.
    Now,
    /// For a destructor, which may run while the runtime shuts down.
    InBackground,
}

impl Withdrawal {
    /// After an error it can be run again.
    async fn run(&mut self) -> Result<()> {
        // This comes first, so that a repeat inherits the data whichever step it meets.
        let is_last_try = match &self.tries {
            Some(tries) => tries.withdraw(self.new.id(), self.replaced.as_ref()).await?,
            None => false,
        };
        if let Some(visitor) = self.replaced.as_ref().filter(|it| it.user().is_none())
            && let Some(server) = self.settings.backing.server().filter(|_| is_last_try)
        {
            match server.create(visitor.clone()).await {
                Ok(_) | Err(Error::AlreadyExists) => {}
                Err(error) => return Err(error),
            }
        }
        self.tries = None;
        if let Some(pending) = self.finishes.as_ref().filter(|_| !self.is_overtaken) {
            pending.give_back(&self.settings, self.new.id()).await?;
        }
        self.free_place().await
    }

    async fn free_place(&self) -> Result<()> {
        if let Some(server) = self.settings.backing.server() {
            server.delete(self.new.id()).await?;
        }
        let Some(user) = self.new.user() else { return Ok(()) };
        let Some(list) = DeviceList::of(&self.settings, user, None) else { return Ok(()) };
        self.settings.admissions.settle(user).await;
        list.unlist(&[self.new.id()]).await
    }

    /// If every attempt fails, a repeat of the sign-in or the idle timeout frees the place.
    async fn persist(mut self) {
        let mut pauses = retry_pauses();
        while let Err(error) = self.run().await {
            match pauses.next() {
                Some(pause) => sleep(pause).await,
                None => return tracing::warn!(%error, "could not undo a sign-in that failed"),
            }
        }
        sleep(STRAGGLER).await;
        _ = self.free_place().await;
    }

    /// If every attempt fails, the session's next renewal lists it.
    async fn list(self) {
        let (Some(user), Some(replaces)) = (self.new.user(), &self.unlisted) else { return };
        let Some(list) = DeviceList::of(&self.settings, user, None) else { return };
        let replaces: Vec<_> = replaces.iter().map(String::as_str).collect();
        for pause in retry_pauses() {
            sleep(pause).await;
            if !matches!(list.admit(&self.new, None, &replaces).await, Err(Error::Unavailable(_))) {
                return;
            }
        }
    }

    fn spawn(self, start: Start) {
        let (Some(_), Ok(runtime)) = (self.settings.shared_store(), Handle::try_current()) else {
            return;
        };
        let mut work = Box::pin(self.persist());
        if start == Start::InBackground || (&mut work).now_or_never().is_none() {
            runtime.spawn(work);
        }
    }
}

impl UnderWay {
    pub(super) fn new(settings: &Arc<Settings>, new: &Snapshot, tries: Option<Tries>) -> Self {
        let settings = settings.clone();
        Self(Some(Withdrawal {
            settings,
            new: new.clone(),
            tries,
            replaced: None,
            finishes: None,
            is_overtaken: false,
            unlisted: None,
        }))
    }

    /// Call it before the earlier session is ended.
    pub(super) fn note_replaced(&mut self, earlier: Option<&Snapshot>) {
        if let Some(withdrawal) = &mut self.0 {
            withdrawal.replaced = earlier.cloned();
        }
    }

    pub(super) fn note_finishing(&mut self, pending: &Pending) {
        if let Some(withdrawal) = &mut self.0 {
            withdrawal.finishes = Some(pending.clone());
        }
    }

    /// `new` is the session as it now stands, with the stamp that lets it outlast its own sweep.
    pub(super) fn note_unlisted(&mut self, new: &Snapshot, replaces: Vec<String>) {
        if let Some(withdrawal) = &mut self.0 {
            withdrawal.new = new.clone();
            withdrawal.unlisted = Some(replaces);
        }
    }

    /// Withdraws it before the call returns, unless the store has just failed to answer.
    pub(super) async fn fail(mut self, error: &Error) {
        if let Some(withdrawal) = &mut self.0
            && !matches!(error, Error::Unavailable(_))
            && withdrawal.run().await.is_ok()
        {
            self.0 = None;
        }
    }

    /// The handler goes on as after any sign-in, and the response will not carry it.
    pub(super) fn overtaken(mut self, unsent: &Unsent) {
        if let Some(withdrawal) = &mut self.0 {
            withdrawal.is_overtaken = true;
        }
        self.succeed(unsent);
    }

    /// From here on, the response decides.
    pub(super) fn succeed(mut self, unsent: &Unsent) {
        unsent.0.lock().extend(self.0.take());
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        if let Some(withdrawal) = self.0.take() {
            withdrawal.spawn(Start::InBackground);
        }
    }
}

impl Unsent {
    /// Call it as the response is made. It says whether that should leave the sign-in out, since
    /// this node knows that the session has ended. Its cookies would replace those of a later try.
    pub(super) fn settle(&self) -> bool {
        let all = std::mem::take(&mut *self.0.lock());
        let Some(last) = all.into_iter().last() else { return false };
        if last.is_overtaken {
            last.spawn(Start::Now);
            return true;
        }
        if last.settings.lists.has(Target::session(last.new.id())) {
            return true;
        }
        if let (Some(_), Ok(runtime)) = (&last.unlisted, Handle::try_current()) {
            runtime.spawn(last.list());
        }
        false
    }

    /// Call it when the request has signed out again.
    pub(super) fn forget(&self) {
        self.0.lock().clear();
    }

    /// For a response that fails. That removes the browser's pending sign-in, so no copy may go on.
    pub(super) fn take_back(&self) {
        self.0.lock().iter_mut().for_each(|withdrawal| withdrawal.finishes = None);
        self.withdraw(Start::Now);
    }

    /// For a request that will have no response.
    pub(super) fn abandon(&self) {
        self.withdraw(Start::InBackground);
    }

    fn withdraw(&self, start: Start) {
        let all = std::mem::take(&mut *self.0.lock());
        if let Some(last) = all.last().filter(|last| !last.is_overtaken) {
            let kind = EventKind::Ended(Cause::FailedRequest);
            last.settings.events.report(SessionEvent::about(kind, &last.new));
        }
        for withdrawal in all {
            withdrawal.spawn(start);
        }
    }
}
