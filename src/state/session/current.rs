//! The one session of a request, which all of that request's handles share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::ready;
use parking_lot::Mutex;

use super::bound::Registration;
use super::fields::{Contents, Fields, Found, OnServer};
use super::home::{Held, Home, Which};
use super::notes::Notes;
use super::roster::{Roster, Standing};
use super::rules::Rules;
use super::server::Server;
use crate::encoding::random_id;
use crate::storage::Backoff;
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
    pub(super) home: Box<dyn Home>,
    known: Option<Known>,
    /// Whether the request has asked not to count as activity.
    is_passive: bool,
    /// The origin of the session whose device has proved itself in this request.
    pub(super) proven: Option<String>,
    /// The browser's session, if that is valid but for such a proof.
    pub(super) lapsed: Option<Arc<Fields>>,
}

/// How a request looks at its session.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Look {
    /// It counts as activity, unless the request is passive.
    Active,
    /// This look does not count.
    Quiet,
    /// Nothing in the request counts from here on.
    Passive,
}

/// How much of what the request has found out is asked again.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Again {
    Nothing,
    Record,
    RecordAndAccount,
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
        let state = State {
            home: Box::new(home),
            known: None,
            is_passive: false,
            proven: None,
            lapsed: None,
        }
        .into();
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

    pub(super) fn server(&self) -> Option<&Server> {
        self.rules.server.as_ref()
    }

    fn revision_after(&self, last: u64) -> u64 {
        self.server().map_or(0, |server| server.next_revision(last))
    }

    fn roster<'a>(&'a self, session: &'a Fields) -> Option<Roster<'a>> {
        Roster::of(&self.rules, session.user.as_deref()?, None)
    }

    /// Whether the application still accepts the session's user and credential.
    async fn has_account(&self, session: &Fields) -> Result<bool> {
        let (Some(ask), Some(user)) = (&self.rules.account, &session.user) else { return Ok(true) };
        let (credential, notes) = (ask(user.to_string()).await?, Notes::of(session)?);
        Ok(credential.is_some_and(|credential| notes.is_for(&session.id, &credential)))
    }

    /// Lists a session on a server that began before the list did, or found it full. `None` means
    /// that it has been ended meanwhile.
    async fn enlist(&self, server: &Server, found: Found) -> Result<Option<Found>> {
        let Some(roster) = self.roster(&found.fields) else { return Ok(Some(found)) };
        match roster.visit(&found).await? {
            Standing::Ended => Ok(None),
            Standing::Unlisted => Ok(Some(found)),
            Standing::Listed => {
                let listed = Found { fields: Arc::new(found.fields.listed(true)), ..found.clone() };
                Ok(server.write(listed).await.ok().flatten().or(Some(found)))
            }
        }
    }
}

impl State {
    pub(super) fn now(&self) -> Timestamp {
        self.home.clock().now()
    }

    /// The session as this request last saw it.
    pub(super) fn found(&self, viewer: &Viewer) -> Option<&Found> {
        self.known(viewer).map(|known| &known.found)
    }

    pub(super) fn forget(&mut self) {
        (self.known, self.lapsed) = (None, None);
    }

    fn known(&self, viewer: &Viewer) -> Option<&Known> {
        self.known.as_ref().filter(|known| known.viewer.is(viewer))
    }

    pub(super) fn remember(&mut self, viewer: &Viewer, found: Found, since: Timestamp) -> Found {
        self.known = Some(Known { viewer: viewer.clone(), found: found.clone(), since });
        found
    }

    /// [`remember`](Self::remember), for what this request has written.
    pub(super) fn wrote(&mut self, viewer: &Viewer, found: Found, since: Timestamp) -> Found {
        if found.fields.on_server.revision > 0 {
            self.home.note_revision(&found.fields);
        }
        self.remember(viewer, found, since)
    }

    /// Who is signed in. It fails if the browser withheld that.
    pub(super) async fn user(&mut self, viewer: &Viewer) -> Result<Option<Arc<str>>> {
        if self.known(viewer).is_none()
            && self.load(viewer, Again::Nothing, Look::Active).await?.is_none()
            && self.home.is_withheld()
        {
            return Err(Error::Withheld);
        }
        match self.known(viewer).and_then(|known| known.found.fields.user.clone()) {
            // A visitor's write would replace the records of the user, who may be back in a moment.
            None if self.lapsed.is_some() => Err(Error::Withheld),
            user => Ok(user),
        }
    }

    /// Whether the request has its device's proof, or the session needs none.
    async fn check_device(
        &mut self,
        rules: &Rules,
        session: &Arc<Fields>,
        now: Timestamp,
    ) -> Result<bool> {
        let notes = Notes::of(session)?;
        let origin = notes.origin_of(&session.id);
        if self.home.has_proof(origin).await {
            self.proven = Some(origin.into());
        } else if rules.registration(&session.id, &notes, now) == Registration::InForce {
            self.home.hide();
            self.lapsed = Some(session.clone());
            return Ok(false);
        }
        Ok(true)
    }

    /// The browser's valid session. One that has ended is left alone, since removing it from a slow
    /// request could remove a newer one.
    pub(super) async fn find(
        &mut self,
        viewer: &Viewer,
        again: Again,
        now: Timestamp,
    ) -> Result<Option<Found>> {
        for which in [Which::First, Which::Second] {
            let Some(held) = self.home.read(which, &viewer.rules, now).await? else { continue };
            let known = self.known(viewer).filter(|known| *known.found.fields.id == *held.id());
            let found = match (held, viewer.server(), known) {
                (Held::Whole(found), None, _) => Some(found),
                (Held::Handle { .. }, Some(_), Some(known)) if again == Again::Nothing => {
                    Some(known.found.clone())
                }
                (Held::Handle { id, is_remembered, .. }, Some(server), _) => {
                    let revision = || self.home.revision(&id).filter(|_| again == Again::Nothing);
                    // Another node may have renewed it, which only the store knows.
                    let is_recent = |it: &Found| !viewer.rules.is_due(&it.fields, it.activity, now);
                    let found = match server.cached(&id, revision, now).await.filter(is_recent) {
                        None => server.read_and_keep(&id, now).await?,
                        copy => copy,
                    };
                    // A remembered cookie opens under older keys, so it must not lead to another kind.
                    found.filter(|found| found.fields.is_remembered || !is_remembered)
                }
                // Sessions have moved to a server, or from one.
                _ => None,
            };
            let Some(mut found) = found.filter(|found| found.fields.binding == viewer.binding)
            else {
                continue;
            };
            // A session does not go idle in the middle of a request, unless that takes as long.
            let mut activity = found.activity;
            if let Some(known) = known.filter(|known| known.since > activity.seen) {
                activity = viewer.rules.activity(&found.fields, known.since);
            }
            if !viewer.rules.is_valid(&found.fields, activity, now).await? {
                continue;
            }
            let is_new = known.is_none();
            if (is_new && viewer.rules.proof_lifetime.is_some() && found.fields.user.is_some())
                && !Box::pin(self.check_device(&viewer.rules, &found.fields, now)).await?
            {
                continue;
            }
            if (is_new || again == Again::RecordAndAccount)
                && !viewer.has_account(&found.fields).await?
            {
                continue;
            }
            if let Some(server) = viewer.server()
                && (is_new && found.fields.user.is_some() && !found.fields.on_server.is_listed)
            {
                let Some(listed) = Box::pin(viewer.enlist(server, found)).await? else { continue };
                found = listed;
            }
            return Ok(Some(found));
        }
        Ok(None)
    }

    /// Finds the session, and renews it if that is due.
    pub(super) async fn load(
        &mut self,
        viewer: &Viewer,
        again: Again,
        look: Look,
    ) -> Result<Option<Found>> {
        self.is_passive |= look == Look::Passive;
        let (now, renews) = (self.now(), look == Look::Active && !self.is_passive);
        let mut found = self.find(viewer, again, now).await?;
        if let Some(valid) = &mut found {
            match self.accept(viewer, valid, renews, now).await {
                Ok(true) => {}
                Ok(false) => found = None,
                Err(error) => tracing::warn!(%error, "could not renew a session"),
            }
        }
        let Some(found) = found else {
            self.known.take_if(|known| known.viewer.is(viewer));
            return Ok(None);
        };
        // Looking again and again must not keep it from going idle.
        let since = match self.known(viewer) {
            _ if !self.is_passive => now,
            Some(known) if known.found.fields.id == found.fields.id => known.since,
            _ => found.activity.seen,
        };
        Ok(Some(self.remember(viewer, found, since)))
    }

    /// `false` means that renewing has shown the session to be over.
    async fn accept(
        &mut self,
        viewer: &Viewer,
        found: &mut Found,
        renews: bool,
        now: Timestamp,
    ) -> Result<bool> {
        let (rules, activity) = (&viewer.rules, viewer.rules.activity(&found.fields, now));
        let is_due = renews && rules.is_due(&found.fields, found.activity, now);
        if let Some(server) = viewer.server().filter(|_| is_due) {
            match Box::pin(server.renew(found, activity)).await {
                Ok(Some(renewed)) => *found = renewed,
                Ok(None) => return Ok(false),
                Err(error) => tracing::warn!(%error, "could not renew a session"),
            }
        }
        let has_renewed = self.home.accept(rules, found, renews, now).await?;
        if rules.is_on_server() || !(is_due || has_renewed) {
            return Ok(true);
        }
        found.activity = activity;
        match viewer.roster(&found.fields).filter(|_| has_renewed) {
            Some(roster) => Ok(Box::pin(roster.visit(found)).await? != Standing::Ended),
            None => Ok(true),
        }
    }

    /// Applies `edit` to the request's session, and starts one if there is something to keep.
    pub(super) async fn change(
        &mut self,
        viewer: &Viewer,
        edit: &mut (dyn FnMut(Contents) -> Result<Contents> + Send),
    ) -> Result<Option<Found>> {
        if self.known(viewer).is_none() {
            Box::pin(self.load(viewer, Again::Nothing, Look::Active)).await?;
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
            let mut fields = base.fields.with(edit(base.fields.contents.clone())?);
            fields.on_server.revision = viewer.revision_after(fields.on_server.revision);
            let fields = Arc::new(fields);
            // A server knows whether the session has gone idle meanwhile. A cookie does not.
            let counts = rules.is_on_server() || rules.still_counts(&fields, since, now);
            let mut activity = rules.activity(&fields, if counts { now } else { since });
            // With the same expiry a database need not update its index, and a list of devices
            // hears only of renewals.
            let is_on_record = rules.is_on_server() || rules.lists(&fields);
            if self.is_passive || (is_on_record && !rules.is_due(&fields, base.activity, now)) {
                activity = base.activity;
            }
            let new = Found { fields, activity, version: base.version };
            let written = match viewer.server() {
                Some(server) => server.write(new).await?,
                None => self.home.write(rules, &base, new).await?,
            };
            if let Some(written) = written {
                return Ok(Some(self.wrote(viewer, written, since)));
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
        match self.load(viewer, Again::Record, Look::Active).await? {
            None if is_still_held => Err(Error::NotFound),
            _ => Ok(()),
        }
    }

    /// A session that begins now.
    pub(super) fn blank(&self, viewer: &Viewer, user: Option<&str>, contents: Contents) -> Fields {
        let (rules, now) = (&viewer.rules, self.now());
        Fields {
            id: random_id().into(),
            created: now,
            ends: now + rules.absolute.min(self.home.lifetime()),
            stamp: rules.revocations.as_ref().map_or(0, |list| list.stamp_for(user)),
            user: user.map(Into::into),
            binding: viewer.binding.clone(),
            is_remembered: false,
            contents,
            on_server: OnServer { is_listed: false, revision: viewer.revision_after(0) },
        }
    }

    /// Starts an anonymous session.
    async fn start(&mut self, viewer: &Viewer, contents: Contents) -> Result<Option<Found>> {
        if contents == Contents::default() {
            return Ok(None);
        }
        let fields = Arc::new(self.blank(viewer, None, contents));
        let activity = viewer.rules.activity(&fields, fields.created);
        let mut new = Found { fields, activity, version: None };
        if let Some(server) = viewer.server() {
            new = server.create(new).await?;
        }
        let new = self.home.begin(&viewer.rules, new, Box::pin(ready(Ok(())))).await?;
        let since = new.fields.created;
        Ok(Some(self.wrote(viewer, new, since)))
    }
}
