//! Waiting for a session's end. It looks at what its node knows anyway, and asks the store only
//! when that says that something may have changed.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep_until, timeout};

use super::device_list::DeviceList;
use super::judge::{Facts, Verdict, judge};
use super::model::{Activity, Snapshot};
use super::server::{Moment, News, Server};
use super::settings::{Reads, Settings};
use crate::clock::MINUTE;
use crate::encoding::digest_key;
use crate::{Clock, Result};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// How long a connection outlasts a store that does not answer.
const PATIENCE: Duration = Duration::from_secs(5);
/// A node can die between deleting a session and telling the others.
const ASK_ANYWAY_EVERY: Duration = MINUTE.saturating_mul(10);

pub(super) struct Watch {
    settings: Arc<Settings>,
    clock: Clock,
    session: Snapshot,
    key: String,
    /// What is on record, if anything is.
    activity: Option<Activity>,
    /// When the store was last asked about this session.
    asked: Option<Instant>,
    /// The point in the news up to which its answer is known to stand.
    quiet_until: Moment,
}

impl Watch {
    pub(super) fn new(settings: Arc<Settings>, clock: Clock, session: Snapshot) -> Self {
        Self {
            key: digest_key([session.id()]),
            settings,
            clock,
            session,
            activity: None,
            asked: None,
            quiet_until: 0,
        }
    }

    pub(super) async fn until_ended(mut self) {
        let settings = self.settings.clone();
        let mut trusted = Instant::now();
        loop {
            let next_look = Instant::now() + LOOK_EVERY;
            let look = async {
                if self.is_over() {
                    return Ok(None);
                }
                match settings.backing.server() {
                    Some(server) => self.look_on_server(server).await,
                    None => self.look_in_device_list().await,
                }
            };
            match timeout(PATIENCE, look).await {
                Ok(Ok(None)) => return,
                Ok(Ok(Some(age))) => {
                    trusted = Instant::now().checked_sub(age).map_or(trusted, |at| at.max(trusted));
                }
                Ok(Err(_)) | Err(_) => {}
            }
            if trusted.elapsed() > PATIENCE {
                return;
            }
            for list in settings.lists.all() {
                if list.is_too_stale()
                    && !matches!(timeout(LOOK_EVERY * 2, list.catch_up()).await, Ok(Ok(())))
                {
                    return;
                }
            }
            sleep_until(next_look).await;
        }
    }

    /// By what this node knows, apart from the idle timeout.
    fn is_over(&self) -> bool {
        let targets = self.settings.lists.targets(&self.session.identity);
        self.fails(self.settings.facts_at_hand(targets.as_ref(), None, self.clock.now()))
    }

    fn seems_idle(&self) -> bool {
        self.fails(Facts::at(self.clock.now(), self.activity))
    }

    /// Under the timeouts of every layer that served the request.
    fn fails(&self, facts: Facts<'_>) -> bool {
        let facts = Facts { stricter: &self.settings.stricter, ..facts };
        judge(&self.settings.policy, &self.session, &facts) != Verdict::Valid
    }

    /// `None` if the session is over, or else the age of the news that it is not.
    async fn look_on_server(&mut self, server: &Server) -> Result<Option<Duration>> {
        let age = server.endings.refresh().await;
        let moment = server.endings.moment();
        let mut news = server.endings.since(&self.key, self.quiet_until);
        // A session that is not listed keeps its record when all of its user's sessions end.
        let user = self.session.user().unwrap_or_default();
        let may_be_cut = !self.session.is_listed() && self.settings.lists.main().is_none();
        if may_be_cut {
            news = news.max(server.endings.since(&Server::cut_key(user), self.quiet_until));
        }
        let is_recent = self.asked.is_some_and(|at| at.elapsed() < ASK_ANYWAY_EVERY);
        if news != News::Quiet || !is_recent || self.seems_idle() {
            let Reads { urgent, routine } = &*self.settings.reads;
            let Some(_turn) = turn_in(if news == News::Named { urgent } else { routine }).await
            else {
                return Ok(Some(age));
            };
            let Some(found) = server.read(self.session.id(), self.clock.now()).await? else {
                return Ok(None);
            };
            if let Some(list) = DeviceList::of(&self.settings, user, None).filter(|_| may_be_cut)
                && list.has_cut(&found).await?
            {
                return Ok(None);
            }
            self.activity = Some(found.activity);
            self.asked = Some(Instant::now());
        }
        self.quiet_until = moment;
        Ok((!self.seems_idle()).then_some(age))
    }

    async fn look_in_device_list(&mut self) -> Result<Option<Duration>> {
        let user = self.session.user().unwrap_or_default();
        if let Some(list) = DeviceList::of(&self.settings, user, None)
            && (self.asked.is_none() || self.seems_idle())
        {
            let Some(_turn) = turn_in(&self.settings.reads.routine).await else {
                return Ok(Some(Duration::ZERO));
            };
            // One that has left the list keeps what was known of it.
            self.activity = list.activity(self.session.id()).await?.or(self.activity);
            self.asked = Some(Instant::now());
        }
        Ok((!self.seems_idle()).then_some(Duration::ZERO))
    }
}

/// The queue can be long, and that is no outage. Between two waits, the connection looks at the news.
async fn turn_in(queue: &Semaphore) -> Option<SemaphorePermit<'_>> {
    timeout(LOOK_EVERY, queue.acquire()).await.ok()?.ok()
}
