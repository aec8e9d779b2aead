//! The revocation list as an application uses it.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rand::RngExt;
use tokio::sync::Notify;

use super::entry::{ACCEPTED, Entry, LOST, MENDED, Target};
use super::log::Head;
use super::proviso::Proviso;
use super::reader::Reader;
use super::upkeep::Upkeep;
use super::writer::{Answer, Reached, Revocation, Writer};
use crate::background::{ENDING_TIMEOUT, within};
use crate::clock::{CLOCK_MARGIN, LONGEST_COOKIE, SECOND};
use crate::encoding::system_rng;
use crate::storage::Backoff;
use crate::task::{Found, Task};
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
pub struct Revocations(pub(super) Arc<Inner>);

pub(super) struct Inner {
    pub(super) reader: Reader,
    pub(super) writer: Writer,
    upkeep: tokio::sync::Mutex<Upkeep>,
    /// Starts the background work before its time.
    pub(super) wake: Arc<Notify>,
    pub(super) settings: Settings,
    pub(super) task: OnceLock<Task>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) refresh_every: Duration,
    pub(super) max_staleness: Duration,
    pub(super) start_timeout: Duration,
    pub(super) ask_every_time: bool,
    pub(super) fail_open: bool,
    pub(super) allow_eviction: bool,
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

impl Inner {
    /// Give it a reader that has loaded the log.
    pub(super) fn new(reader: Reader, settings: Settings) -> Self {
        let mut upkeep = Upkeep::default();
        upkeep.survey(&reader);
        let upkeep = upkeep.into();
        let writer = Writer::default();
        Self { reader, writer, upkeep, wake: Arc::default(), settings, task: OnceLock::new() }
    }

    fn revive(&self) {
        if self.task.get().is_some_and(|task| task.revive() == Found::Ended) {
            self.wake.notify_one();
        }
    }

    /// Mends and shortens the log, which has just been read.
    pub(super) async fn keep_up(&self) -> Result<()> {
        let Self { reader, writer, .. } = self;
        let mut upkeep = self.upkeep.lock().await;
        for _ in 0..MAX_STEPS {
            if !(upkeep.mend(reader, writer).await? || upkeep.shorten(reader, writer).await) {
                break;
            }
            reader.read().await?;
        }
        Ok(())
    }

    /// Makes one write if the store has lost entries, and leaves the rest to the background.
    async fn begin_mending(&self) {
        let needs_survey = self.reader.copy.read().needs_survey;
        if needs_survey && let Ok(mut upkeep) = self.upkeep.try_lock() {
            _ = upkeep.mend(&self.reader, &self.writer).await;
            self.wake.notify_one();
        }
    }
}

impl Revocations {
    /// Revokes `id` within `scope`. Both may be of any length.
    ///
    /// `until` is when what it names would have expired anyway. The revocation holds for 5 minutes
    /// past that, for the sake of nodes whose clocks differ.
    ///
    /// It gives up after 30 seconds. After an error it may have taken effect, and can be repeated.
    pub async fn revoke(&self, scope: &str, id: &str, until: Timestamp) -> Result<()> {
        within(ENDING_TIMEOUT, self.add(Target::token(scope, id), until)).await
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

    /// Brings the copy up to date now, and writes back whatever the store has lost.
    pub async fn refresh(&self) -> Result<()> {
        self.0.reader.read().await?;
        self.0.keep_up().await
    }

    /// Lets [`is_revoked`](Self::is_revoked) answer again, after the log was sealed under a key that
    /// has been revoked and no running node could write it back.
    ///
    /// A token whose revocation was lost is then good again. So first wait until such tokens have
    /// expired, or revoke them again. Sessions from before the loss stay ended.
    pub async fn accept_loss(&self) -> Result<()> {
        let reader = &self.0.reader;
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
        self.write(Revocation { target, until, lead: Duration::ZERO, proviso: None })
            .await
            .map(drop)
    }

    pub(crate) fn store(&self) -> &Arc<dyn ServerStorage> {
        &self.0.reader.log.0
    }

    /// Whether the two are clones.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// `now`, unless this node's clock has only just jumped there.
    pub(crate) fn believe(&self, now: Timestamp) -> Timestamp {
        self.0.reader.copy.read().steady.believe(now)
    }

    pub(crate) fn fails_open(&self) -> bool {
        self.0.settings.fail_open
    }

    /// Ends the sessions that `target` has so far, whatever settings and clocks they began under.
    pub(crate) async fn add_sweeping(&self, target: Target) -> Result<()> {
        let until = self.end_of_any_session() + CLOCK_MARGIN;
        self.write(Revocation { target, until, lead: SWEEP_LEAD, proviso: None }).await.map(drop)
    }

    /// [`add_sweeping`](Self::add_sweeping), unless the log by then ends the session that asks, which
    /// is given as to [`judge`](Self::judge). Returns the stamp of a session that this entry spares
    /// and any later one ends.
    pub(crate) async fn add_sweeping_for(
        &self,
        target: Target,
        asker: Vec<(Target, u64)>,
        asker_stamp: u64,
    ) -> Result<Option<u64>> {
        let proviso = Arc::new(Proviso::new(asker, asker_stamp));
        // The random part tells this entry from one that another node makes in the same moment.
        let until =
            self.end_of_any_session() + CLOCK_MARGIN + SECOND.mul_f64(system_rng().random());
        let revocation =
            Revocation { target, until, lead: SWEEP_LEAD, proviso: Some(proviso.clone()) };
        let mut backoff = Backoff::default();
        loop {
            match self.write(revocation.clone()).await? {
                Answer::Added { stamp, .. } => return Ok(Some(stamp)),
                Answer::Refused => return proviso.find_own(&self.0.reader).await,
                Answer::ReadFirst => self.0.reader.read().await?,
            }
            backoff.wait().await?;
        }
    }

    /// No timeout may be longer than a browser keeps a cookie.
    fn end_of_any_session(&self) -> Timestamp {
        self.now() + LONGEST_COOKIE
    }

    async fn write(&self, revocation: Revocation) -> Result<Answer> {
        self.0.revive();
        let Inner { reader, writer, upkeep, wake, .. } = &*self.0;
        let answer = writer.add(reader, revocation).await?;
        match answer {
            // The background task may be slow to come, and a log that grows must be looked after.
            Answer::Added { head: Reached::NewPage(page), .. } => {
                let is_due = |it: &Upkeep| it.is_due(&reader.copy.read(), page, self.now());
                if upkeep.try_lock().is_ok_and(|upkeep| is_due(&upkeep)) {
                    wake.notify_one();
                }
            }
            Answer::Added { head: Reached::Fork, .. } if reader.read().await.is_ok() => {
                self.0.begin_mending().await;
            }
            _ => {}
        }
        Ok(answer)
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
        self.0.revive();
        let (now, settings) = (self.now(), &self.0.settings);
        let copy = self.0.reader.copy.read();
        // Only a stolen key makes a stamp from the future, which would outlast every revocation.
        let horizon = (now + CLOCK_MARGIN * 2).as_millis().max(copy.stamp);
        if copy.ends(targets, session, now) {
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
        self.0.revive();
        match self.0.reader.read().await {
            Err(Error::Unavailable(_)) if self.0.settings.fail_open => return Ok(()),
            outcome => outcome?,
        }
        self.0.begin_mending().await;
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
