//! The one session of a request, which all of that request's handles share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::ready;
use parking_lot::Mutex;

use super::fields::{Contents, Fields};
use super::home::{Claim, Found, Held, Home, Which};
use super::rules::Rules;
use super::server::Server;
use crate::encoding::random_id;
use crate::state::CLOCK_MARGIN;
use crate::state::revocation::{Target, Verdict};
use crate::storage::{Backoff, Doubt};
use crate::{Clock, Error, Result, Timestamp};

pub(crate) struct Current {
    pub(super) clock: Clock,
    /// The digest of the binding, once one has been given, for those who cannot work it out.
    binding: Mutex<Option<Option<Arc<str>>>>,
    /// Whether the last write has failed, or was cancelled.
    is_unfinished: AtomicBool,
    state: tokio::sync::Mutex<State>,
}

/// The settings and binding under which a handle sees the session.
#[derive(Clone)]
pub(super) struct Viewer {
    pub(super) rules: Arc<Rules>,
    pub(super) binding: Option<Arc<str>>,
}

pub(super) struct State {
    home: Box<dyn Home>,
    known: Option<Known>,
}

/// The session as this request last saw it.
struct Known {
    viewer: Viewer,
    found: Found,
    /// When the request found it valid.
    since: Timestamp,
}

impl Current {
    pub(crate) fn new(home: impl Home + 'static) -> Self {
        let clock = home.clock().clone();
        let state = State { home: Box::new(home), known: None }.into();
        Self { clock, binding: Mutex::default(), is_unfinished: false.into(), state }
    }

    pub(super) fn set_binding(&self, digest: Option<Arc<str>>) {
        *self.binding.lock() = Some(digest);
    }

    pub(super) fn set_unfinished(&self, is_unfinished: bool) {
        self.is_unfinished.store(is_unfinished, Relaxed);
    }

    pub(crate) fn is_unfinished(&self) -> bool {
        self.is_unfinished.load(Relaxed)
    }

    pub(crate) fn binding(&self) -> Option<Option<Arc<str>>> {
        self.binding.lock().clone()
    }

    /// The handles of a request take turns.
    pub(super) async fn lock(&self) -> tokio::sync::MutexGuard<'_, State> {
        self.state.lock().await
    }
}

impl Viewer {
    fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.rules, &other.rules) && self.binding == other.binding
    }

    pub(super) fn server(&self) -> Option<Server<'_>> {
        self.rules.server.as_deref().map(Server)
    }

    /// Makes a session's id useless on every node.
    async fn end(&self, claim: &Claim, now: Timestamp) -> Result<()> {
        match (self.server().filter(|_| claim.is_on_server), &self.rules.revocations) {
            (Some(server), _) => server.delete(&claim.id).await,
            // Anyone can make anonymous sessions, so those must not fill the list.
            (None, Some(list)) if !claim.is_anonymous && now < claim.ends + CLOCK_MARGIN => {
                let target = Target::session(&claim.id);
                match list.judge(&[(target, 0)], None) {
                    Verdict::Ended => Ok(()),
                    _ => list.add(target, claim.ends).await,
                }
            }
            (None, _) => Ok(()),
        }
    }

    /// Whether ending a session takes more than removing its cookies.
    fn can_end(&self) -> bool {
        self.rules.server.is_some() || self.rules.revocations.is_some()
    }
}

impl State {
    fn now(&self) -> Timestamp {
        self.home.clock().now()
    }

    fn known(&self, viewer: &Viewer) -> Option<&Known> {
        self.known.as_ref().filter(|known| known.viewer.is(viewer))
    }

    fn remember(&mut self, viewer: &Viewer, found: Found, since: Timestamp) -> Arc<Fields> {
        let fields = found.fields.clone();
        self.known = Some(Known { viewer: viewer.clone(), found, since });
        fields
    }

    /// Who is signed in. It fails if the browser withheld that.
    pub(super) async fn user(&mut self, viewer: &Viewer) -> Result<Option<Arc<str>>> {
        if self.known(viewer).is_none()
            && self.load(viewer, false).await?.is_none()
            && self.home.is_withheld()
        {
            return Err(Error::Withheld);
        }
        Ok(self.known(viewer).and_then(|known| known.found.fields.user.clone()))
    }

    /// The browser's valid session. One that has ended is left alone, since removing it from a slow
    /// request could remove a newer one.
    async fn find(
        &mut self,
        viewer: &Viewer,
        afresh: bool,
        now: Timestamp,
    ) -> Result<Option<Found>> {
        for which in [Which::First, Which::Second] {
            let Some(held) = self.home.read(which, &viewer.rules, now).await? else { continue };
            let known = self.known(viewer).filter(|known| *known.found.fields.id == *held.id());
            let found = match (held, viewer.server(), known) {
                (Held::Whole(found), None, _) => Some(found),
                (Held::Handle(..), Some(_), Some(known)) if !afresh => Some(known.found.clone()),
                (Held::Handle(id, _), Some(server), _) => server.read(&id, now).await?,
                // Sessions have moved to a server, or from one.
                _ => None,
            };
            let Some(found) = found.filter(|found| found.fields.binding == viewer.binding) else {
                continue;
            };
            // A session does not go idle in the middle of a request, unless that takes as long.
            let mut activity = found.activity;
            if let Some(known) = known.filter(|known| known.since > activity.seen) {
                activity = viewer.rules.activity(&found.fields, known.since);
            }
            if viewer.rules.is_valid(&found.fields, activity, now).await? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Finds the session, and renews it if that is due. A server is asked once in a request, unless
    /// `afresh`.
    pub(super) async fn load(
        &mut self,
        viewer: &Viewer,
        afresh: bool,
    ) -> Result<Option<Arc<Fields>>> {
        let (rules, now) = (&viewer.rules, self.now());
        let mut found = self.find(viewer, afresh, now).await?;
        if let (Some(server), Some(old)) = (viewer.server(), &found)
            && rules.is_due(&old.fields, old.activity, now)
        {
            match Box::pin(server.renew(old, rules.activity(&old.fields, now))).await {
                Ok(renewed) => found = renewed,
                Err(error) => tracing::warn!(%error, "could not renew a session"),
            }
        }
        let Some(mut found) = found else {
            self.known.take_if(|known| known.viewer.is(viewer));
            return Ok(None);
        };
        if let Err(error) = self.home.accept(rules, &mut found, now).await {
            tracing::warn!(%error, "could not renew a session");
        }
        Ok(Some(self.remember(viewer, found, now)))
    }

    /// Applies `edit` to the request's session, and starts one if there is something to keep.
    pub(super) async fn change(
        &mut self,
        viewer: &Viewer,
        edit: &mut (dyn FnMut(Contents) -> Result<Contents> + Send),
    ) -> Result<Option<Arc<Fields>>> {
        if self.known(viewer).is_none() {
            Box::pin(self.load(viewer, false)).await?;
        }
        let (rules, mut backoff) = (&viewer.rules, Backoff::default());
        loop {
            let Some(Known { found: base, since, .. }) = self.known(viewer) else {
                let contents = edit(Contents::default())?;
                return Box::pin(self.start(viewer, contents)).await;
            };
            let (base, since, now) = (base.clone(), *since, self.now());
            if now >= base.fields.ends {
                return Err(Error::NotFound);
            }
            let fields = Arc::new(base.fields.with(edit(base.fields.contents.clone())?));
            // A server knows whether the session has gone idle meanwhile. A cookie does not.
            let counts = rules.is_on_server() || rules.still_counts(since, now);
            let mut activity = rules.activity(&fields, if counts { now } else { since });
            if rules.is_on_server() && !rules.is_due(&fields, base.activity, now) {
                // With the same expiry, a database need not update its index.
                activity = base.activity;
            }
            let new = Found { fields, activity, version: base.version };
            let written = match viewer.server() {
                Some(server) => server.write(new).await?,
                None => self.home.write(rules, &base, new).await?,
            };
            if let Some(written) = written {
                return Ok(Some(self.remember(viewer, written, since)));
            }
            backoff.wait().await?;
            Box::pin(self.catch_up(viewer, &base.fields.id)).await?;
        }
    }

    /// Reads the session again after a lost race. It fails if another request has ended it.
    async fn catch_up(&mut self, viewer: &Viewer, id: &str) -> Result<()> {
        let now = self.now();
        if let Some(server) = viewer.server()
            && let Some(found) = server.read(id, now).await?
        {
            self.remember(viewer, found, now);
            return Ok(());
        }
        let mut is_still_held = false;
        for which in [Which::First, Which::Second] {
            match self.home.read(which, &viewer.rules, now).await {
                Ok(held) => is_still_held |= held.is_some_and(|held| held.id() == id),
                Err(Error::ResponseSent) if viewer.server().is_some() => is_still_held = true,
                Err(error) => return Err(error),
            }
        }
        if is_still_held && viewer.server().is_some() {
            return Err(Error::NotFound);
        }
        match self.load(viewer, true).await? {
            None if is_still_held => Err(Error::NotFound),
            _ => Ok(()),
        }
    }

    fn blank(&self, viewer: &Viewer, user: Option<&str>, contents: Contents) -> Found {
        let (rules, now) = (&viewer.rules, self.now());
        let fields = Fields {
            id: random_id().into(),
            created: now,
            ends: now + rules.absolute.min(self.home.lifetime()),
            stamp: rules.revocations.as_ref().map_or(0, |list| list.stamp_for(user)),
            user: user.map(Into::into),
            binding: viewer.binding.clone(),
            contents,
        };
        Found { activity: rules.activity(&fields, now), fields: Arc::new(fields), version: None }
    }

    /// Starts an anonymous session.
    async fn start(&mut self, viewer: &Viewer, contents: Contents) -> Result<Option<Arc<Fields>>> {
        if contents == Contents::default() {
            return Ok(None);
        }
        let mut new = self.blank(viewer, None, contents);
        if let Some(server) = viewer.server() {
            new = server.create(new).await?;
        }
        let new = self.home.begin(&viewer.rules, new, Box::pin(ready(Ok(())))).await?;
        let since = new.fields.created;
        Ok(Some(self.remember(viewer, new, since)))
    }

    /// The browser gets the new session last, when nothing is left that could fail or be cancelled.
    pub(super) async fn sign_in(&mut self, viewer: &Viewer, user: &str) -> Result<Arc<Fields>> {
        // Without this, a revocation from a moment ago would arrive later and end the new session.
        if let Some(list) = &viewer.rules.revocations {
            list.catch_up().await?;
        }
        let claims = self.home.claims(&viewer.rules).await?;
        // A cookie from another ring must not keep its browser out for good.
        if viewer.can_end() && claims.doubt == Doubt::Passing {
            claims.doubt.check()?;
        }
        let old = self.find(viewer, true, self.now()).await?;
        let bequest = old.as_ref().map(|old| old.fields.bequest(user)).unwrap_or_default();
        let new = self.blank(viewer, Some(user), bequest);
        let begun = match viewer.server() {
            Some(server) => {
                self.succeed_on_server(viewer, server, old, new, &claims.sessions).await
            }
            None => self.succeed_in_browser(viewer, old, new, &claims.sessions).await,
        }?;
        let since = begun.fields.created;
        Ok(self.remember(viewer, begun, since))
    }

    async fn succeed_in_browser(
        &mut self,
        viewer: &Viewer,
        old: Option<Found>,
        new: Found,
        claims: &[Claim],
    ) -> Result<Found> {
        let now = self.now();
        let end_old = || Box::pin(end_all(viewer, claims, now));
        match self.home.begin(&viewer.rules, new.clone(), end_old()).await {
            Err(Error::TooLarge { .. })
                if old.is_some_and(|old| self.home.has_outgrown(&old.fields)) =>
            {
                tracing::warn!("a session's data no longer fits the budget, and was dropped");
                let new = Found { fields: Arc::new(new.fields.with(Contents::default())), ..new };
                self.home.begin(&viewer.rules, new, end_old()).await
            }
            outcome => outcome,
        }
    }

    async fn succeed_on_server(
        &mut self,
        viewer: &Viewer,
        server: Server<'_>,
        mut old: Option<Found>,
        new: Found,
        claims: &[Claim],
    ) -> Result<Found> {
        let (now, mut new) = (self.now(), server.create(new).await?);
        let (handle, old_id) = (new.clone(), old.as_ref().map(|old| old.fields.id.clone()));
        let end_old = async {
            let others = claims.iter().filter(|claim| Some(&*claim.id) != old_id.as_deref());
            for claim in others {
                viewer.end(claim, now).await?;
            }
            let mut backoff = Backoff::default();
            loop {
                server.index_all(&new.fields).await?;
                let Some(last) = &old else { return Ok(()) };
                if server.delete_unchanged(last).await? {
                    return Ok(());
                }
                // A parallel request has changed it, and that change passes on too.
                backoff.wait().await?;
                old = server.read(&last.fields.id, now).await?;
                if let (Some(last), Some(user)) = (&old, &new.fields.user) {
                    let fields = Arc::new(new.fields.with(last.fields.bequest(user)));
                    let written = server.write(Found { fields, ..new.clone() }).await?;
                    new = written.ok_or(Error::NotFound)?;
                }
            }
        };
        match self.home.begin(&viewer.rules, handle, Box::pin(end_old)).await {
            Ok(_) => Ok(new),
            Err(error) => {
                // No browser has its id, so a failure only leaves it until it goes idle.
                if !matches!(error, Error::Unavailable(_)) {
                    _ = server.delete(&new.fields.id).await;
                }
                Err(error)
            }
        }
    }

    pub(super) async fn sign_out(&mut self, viewer: &Viewer) -> Result<()> {
        let claims = self.home.claims(&viewer.rules).await?;
        end_all(viewer, &claims.sessions, self.now()).await?;
        if viewer.can_end() {
            claims.doubt.check()?;
        }
        self.home.clear().await?;
        self.known = None;
        Ok(())
    }
}

async fn end_all(viewer: &Viewer, claims: &[Claim], now: Timestamp) -> Result<()> {
    for claim in claims {
        viewer.end(claim, now).await?;
    }
    Ok(())
}
