//! The revocation list as an application uses it.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::entry::{ACCEPTED, Entry, LOST, MENDED, Target};
use super::log::{FULL, Head, Log};
use super::reader::Reader;
use super::upkeep::{Upkeep, trim_head};
use super::writer::{Revocation, Writer};
use crate::background::{Outage, check_interval};
use crate::clock::{CLOCK_MARGIN, LONGEST_COOKIE};
use crate::storage::Backoff;
use crate::storage::eviction::refuse_eviction;
use crate::{Error, Result, ServerStorage, Timestamp};

/// The most writes that one refresh makes to mend or shorten the log.
const MAX_STEPS: usize = 1024;
/// Were the log new, a stamp by the clock alone could be below that of a session from a faster one.
const SWEEP_LEAD: Duration = CLOCK_MARGIN.saturating_add(Duration::from_millis(1));

/// Revoked sessions and token ids. Each node keeps a copy, so a check costs no round trip.
///
/// A revocation holds at once on its own node, and on the others after their next refresh. Give
/// the list to [`Sessions::revocations`](crate::state::Sessions::revocations) to make signing out real.
///
/// If the store is wiped or restored from a backup, running nodes write back what they know.
///
/// ```
/// use std::time::Duration;
/// use sealstore::{StorageExt, backend::MemoryStore, state::Revocations};
///
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// let store = MemoryStore::new()?;
/// let token_expiry = store.now() + Duration::from_secs(3600);
/// let revocations = Revocations::builder(store).start().await?;
///
/// revocations.revoke("access-token", "jti-42", token_expiry).await?;
/// assert!(revocations.is_revoked("access-token", "jti-42").await?);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Revocations(Arc<Inner>);

struct Inner {
    reader: Reader,
    writer: Writer,
    upkeep: tokio::sync::Mutex<Upkeep>,
    settings: Settings,
}

#[derive(Clone, Copy, Debug)]
struct Settings {
    refresh_every: Duration,
    max_staleness: Duration,
    ask_every_time: bool,
    fail_open: bool,
    allow_eviction: bool,
}

/// What a node can say of a session or a token without waiting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Valid,
    Ended,
    /// Valid as far as the copy knows. That counts only straight after `catch_up`.
    NeedsRefresh,
    /// Its stamp is beyond what the copy knows. If it still is after `catch_up`, it is forged.
    Unknown,
}

impl Revocations {
    /// Starts a list that is kept in `store`.
    pub fn builder(store: impl ServerStorage + 'static) -> RevocationsBuilder {
        let settings = Settings {
            refresh_every: Duration::from_millis(500),
            max_staleness: Duration::from_secs(5),
            ask_every_time: false,
            fail_open: false,
            allow_eviction: false,
        };
        RevocationsBuilder { store: Arc::new(store), settings }
    }

    /// Revokes `id` within `scope`. Both may be of any length.
    ///
    /// `until` is when what it names would have expired anyway. The revocation holds for 5 minutes
    /// past that, for the sake of nodes whose clocks differ.
    pub async fn revoke(&self, scope: &str, id: &str, until: Timestamp) -> Result<()> {
        self.add(Target::token(scope, id), until).await
    }

    /// Whether `id` is revoked. An error means that this cannot be known.
    ///
    /// That is also so after part of the log has been lost to a revoked key, until
    /// [`accept_loss`](Self::accept_loss).
    pub async fn is_revoked(&self, scope: &str, id: &str) -> Result<bool> {
        if self.has(Target::token(scope, id)).await? {
            return Ok(true);
        }
        match self.loss() {
            None => Ok(false),
            Some(_) => Err(Error::Corrupt(
                "part of the revocation log was lost to a revoked key; once the tokens of that \
                 time have expired or been revoked again, call `Revocations::accept_loss`"
                    .into(),
            )),
        }
    }

    /// Brings the copy up to date now, as a readiness probe might, and writes back whatever the
    /// store has lost.
    pub async fn refresh(&self) -> Result<()> {
        let Inner { reader, writer, upkeep, .. } = &*self.0;
        reader.read().await?;
        let mut upkeep = upkeep.lock().await;
        for _ in 0..MAX_STEPS {
            if !upkeep.step(reader, writer).await? {
                break;
            }
            reader.read().await?;
        }
        Ok(())
    }

    /// Lets [`is_revoked`](Self::is_revoked) answer again, after the log was sealed under a key that
    /// has been revoked and no running node could write it back.
    ///
    /// A token whose revocation was lost is then good again. So first wait until such tokens have
    /// expired, or revoke them again. Sessions from before the loss stay ended.
    pub async fn accept_loss(&self) -> Result<()> {
        let Inner { reader, writer, .. } = &*self.0;
        self.refresh().await?;
        let Some(stamp) = self.loss() else { return Ok(()) };
        let everyone = Entry {
            target: Target::everyone(),
            stamp,
            until: self.end_of_any_session() + CLOCK_MARGIN,
        };
        let mended = Entry { target: *MENDED, stamp, until: Timestamp::MAX };
        let entries = [everyone, Entry { target: *ACCEPTED, ..everyone }, mended];
        let append = |head: &mut Head| {
            head.entries.extend(entries);
            head.loss = head.loss.filter(|loss| loss.stamp > stamp);
            true
        };
        let _turn = writer.turn.lock().await;
        if let Some(written) = reader.log.change(reader.stamp(), append).await? {
            reader.wrote(&entries, &written, true);
        }
        Ok(())
    }

    /// Revokes one session or token, which would end by itself at `until`.
    pub(crate) async fn add(&self, target: Target, until: Timestamp) -> Result<()> {
        self.add_exactly(target, until + CLOCK_MARGIN).await
    }

    /// [`add`](Self::add), with no margin for clocks.
    pub(crate) async fn add_exactly(&self, target: Target, until: Timestamp) -> Result<()> {
        self.write(Revocation { target, until, lead: Duration::ZERO }).await
    }

    pub(crate) fn store(&self) -> &Arc<dyn ServerStorage> {
        &self.0.reader.log.0
    }

    /// Whether the two are clones.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn fails_open(&self) -> bool {
        self.0.settings.fail_open
    }

    /// Ends the sessions that `target` has so far, whatever settings and clocks they began under.
    pub(crate) async fn add_sweeping(&self, target: Target) -> Result<()> {
        let until = self.end_of_any_session() + CLOCK_MARGIN;
        self.write(Revocation { target, until, lead: SWEEP_LEAD }).await
    }

    /// [`add_sweeping`](Self::add_sweeping), if `is_entitled` holds by all that the log has until
    /// then. Returns the stamp of a session that this entry spares and any later one ends.
    pub(crate) async fn add_sweeping_if(
        &self,
        target: Target,
        is_entitled: impl Fn() -> bool,
    ) -> Result<Option<u64>> {
        let (Inner { reader, writer, .. }, mut backoff) = (&*self.0, Backoff::default());
        let _turn = writer.turn.lock().await;
        loop {
            reader.read().await?;
            let seen = reader.stamp();
            if !is_entitled() {
                return Ok(None);
            }
            let until = self.end_of_any_session() + CLOCK_MARGIN;
            let mut entry = Entry { target, stamp: seen, until };
            let append = |head: &mut Head| {
                let is_unchanged = head.stamp == seen;
                entry.stamp = head.next_stamp(self.now() + SWEEP_LEAD);
                head.entries.push(entry);
                is_unchanged
            };
            if let Some(written) = reader.log.change(seen, append).await? {
                reader.wrote(&[entry], &written, true);
                return Ok(Some(entry.stamp));
            }
            backoff.wait().await?;
        }
    }

    /// No timeout may be longer than a browser keeps a cookie.
    pub(crate) fn end_of_any_session(&self) -> Timestamp {
        self.now() + LONGEST_COOKIE
    }

    async fn write(&self, revocation: Revocation) -> Result<()> {
        let Inner { reader, writer, upkeep, .. } = &*self.0;
        let Some(written) = writer.add(reader, revocation).await? else { return Ok(()) };
        // The background task may be slow to come, and a log that grows must be looked after.
        let Ok(mut upkeep) = upkeep.try_lock() else { return Ok(()) };
        let (has_forked, is_due) = {
            let copy = reader.copy.read();
            let has_forked =
                written.epoch != copy.cursor.epoch || written.next_page < copy.cursor.page;
            (has_forked, written.has_turned && upkeep.is_due(&copy, written.next_page, self.now()))
        };
        let is_read = || reader.copy.read().unconfirmed() == 0;
        if (has_forked || is_due) && (is_read() || reader.read().await.is_ok()) {
            _ = upkeep.step(reader, writer).await;
        }
        Ok(())
    }

    /// Whether the target has an entry, by a copy that is fresh enough.
    pub(crate) async fn has(&self, target: Target) -> Result<bool> {
        let judge = || self.judge(&[(target, 0)], None);
        if judge() == Verdict::NeedsRefresh {
            self.catch_up().await?;
        }
        Ok(judge() == Verdict::Ended)
    }

    /// Whether any of the targets was revoked after the stamp that comes with it, or the log has
    /// lost entries since the stamp of `session`.
    pub(crate) fn judge(&self, targets: &[(Target, u64)], session: Option<u64>) -> Verdict {
        let (now, settings) = (self.now(), &self.0.settings);
        let copy = self.0.reader.copy.read();
        // Only a stolen key makes a stamp from the future, which would outlast every revocation.
        let horizon = (now + CLOCK_MARGIN * 2).as_millis().max(copy.stamp);
        if copy.has_any(targets, now) || session.is_some_and(|stamp| copy.loss() > Some(stamp)) {
            Verdict::Ended
        } else if session > Some(horizon) {
            Verdict::Unknown
        } else if copy.age(now) > settings.max_staleness || settings.ask_every_time {
            Verdict::NeedsRefresh
        } else {
            Verdict::Valid
        }
    }

    /// Whether the copy must not be trusted until it has been refreshed.
    pub(crate) fn is_too_stale(&self) -> bool {
        let Settings { fail_open, max_staleness, .. } = self.0.settings;
        !fail_open && self.0.reader.copy.read().age(self.now()) > max_staleness
    }

    /// The stamp for a session that begins now. No known entry ends it, and every later one does.
    ///
    /// It runs ahead of the clock only as far as it must, since a log that starts again has nothing
    /// but a clock to go by.
    pub(crate) fn stamp_for(&self, user: Option<&str>) -> u64 {
        let (now, copy) = (self.now().as_millis(), self.0.reader.copy.read());
        let own = [Target::everyone(), *LOST].into_iter().chain(user.map(Target::user));
        own.map(|target| copy.table.stamp(target)).fold(copy.stamp.min(now), u64::max)
    }

    /// The stamp below which entries may have been lost.
    fn loss(&self) -> Option<u64> {
        self.0.reader.copy.read().loss()
    }

    /// The stamp of the last loss that has not been made good, whether or not it was accepted.
    #[cfg(feature = "tower-sessions")]
    pub(crate) fn lasting_loss(&self) -> Option<u64> {
        let copy = self.0.reader.copy.read();
        copy.loss().max(copy.table.get(*ACCEPTED).map(|(entry, _)| entry.stamp))
    }

    /// Reads the log for a request. If that shows a loss, it also starts to mend it.
    pub(crate) async fn catch_up(&self) -> Result<()> {
        let Inner { reader, writer, upkeep, settings } = &*self.0;
        match reader.read().await {
            Err(Error::Unavailable(_)) if settings.fail_open => return Ok(()),
            outcome => outcome?,
        }
        let needs_survey = reader.copy.read().needs_survey;
        if let (true, Ok(mut upkeep)) = (needs_survey, upkeep.try_lock()) {
            _ = upkeep.step(reader, writer).await;
        }
        Ok(())
    }

    fn now(&self) -> Timestamp {
        self.0.reader.now()
    }
}

impl fmt::Debug for Revocations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Revocations").field("settings", &self.0.settings).finish_non_exhaustive()
    }
}

/// Sets up [`Revocations`].
#[must_use]
pub struct RevocationsBuilder {
    store: Arc<dyn ServerStorage>,
    settings: Settings,
}

impl RevocationsBuilder {
    /// How often the copy is refreshed. The default is every 500 ms.
    pub fn refresh_every(mut self, interval: Duration) -> Self {
        self.settings.refresh_every = interval;
        self
    }

    /// The age at which the copy is no longer trusted. A check then asks the store, and fails
    /// with [`Error::Unavailable`] if that does. The default is 5 seconds.
    pub fn max_staleness(mut self, limit: Duration) -> Self {
        self.settings.max_staleness = limit;
        self
    }

    /// Asks the store at every check, so that a revocation holds everywhere at once.
    pub fn ask_every_time(mut self) -> Self {
        self.settings.ask_every_time = true;
        self
    }

    /// Goes on with a stale copy while the store is down, and so misses newer revocations.
    pub fn fail_open(mut self) -> Self {
        self.settings.fail_open = true;
        self
    }

    /// Accepts a store that may evict. A node that has not seen an evicted entry never will.
    pub fn allow_eviction(mut self) -> Self {
        self.settings.allow_eviction = true;
        self
    }

    /// Loads the list, and starts a Tokio task that refreshes it until the last clone is dropped.
    pub async fn start(self) -> Result<Revocations> {
        let Self { mut store, settings } = self;
        check_interval("refresh", settings.refresh_every)?;
        if !settings.allow_eviction {
            store = refuse_eviction(store, "a revocation list", ", or use `allow_eviction`")?;
        }
        let (reader, mut upkeep) = (Reader::new(Log(store)), Upkeep::default());
        reader.read().await?;
        upkeep.survey(&reader);
        let (writer, upkeep) = (Writer::default(), upkeep.into());
        let list = Revocations(Arc::new(Inner { reader, writer, upkeep, settings }));
        tokio::spawn(keep_fresh(Arc::downgrade(&list.0), settings.refresh_every));
        Ok(list)
    }
}

impl fmt::Debug for RevocationsBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.fmt(f)
    }
}

async fn keep_fresh(list: Weak<Inner>, interval: Duration) {
    let (mut outage, mut last_head) = (Outage::new("refresh the revocation list"), None);
    loop {
        tokio::time::sleep(interval).await;
        let Some(list) = list.upgrade().map(Revocations) else { return };
        outage.note(list.refresh().await);
        let Inner { reader, writer, .. } = &*list.0;
        let (refreshed, head, entries) = {
            let copy = reader.copy.read();
            (copy.refreshed, copy.cursor.head, copy.cursor.count)
        };
        metrics::gauge!("sealstore_revocation_lag_seconds").set(list.now().since(refreshed));
        if std::mem::replace(&mut last_head, head) == head && entries > 4 * FULL {
            _ = trim_head(reader, writer).await;
        }
    }
}
