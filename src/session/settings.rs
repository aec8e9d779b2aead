//! All that a [`Sessions`](super::Sessions) holds: its policy, and the services that it asks.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::backing::Backing;
use super::cookies::{Extras, Names};
use super::device_list::Admissions;
use super::events::{Cause, EventKind, Events, SessionEvent};
use super::judge::{Fact, Facts, Standing, Verdict, judge};
use super::lists::{Lists, Targets};
use super::loading::{Account, AccountOf, agreeing};
use super::model::{Activity, Snapshot};
use super::policy::Policy;
use super::server::CacheLimits;
use crate::background::{check_interval, within};
use crate::clock::{DAY, HOUR, MINUTE, SECOND};
use crate::cookies::CookieSpec;
use crate::state::{Lockout, Revocations, check_lifetime};
use crate::storage::probe;
use crate::{Error, Result, ServerStorage, Timestamp};

/// The most sessions on one user's device list.
pub(super) const MAX_LISTED: usize = 100;

#[derive(Clone)]
pub(crate) struct Settings {
    pub(super) policy: Policy,
    pub(super) backing: Backing,
    pub(super) lists: Lists,
    pub(super) cache: Option<CacheLimits>,
    /// Where the device lists are, if sessions are in cookies.
    pub(super) devices: Option<Arc<dyn ServerStorage>>,
    pub(super) account: Option<Arc<AccountOf>>,
    pub(super) events: Events,
    /// The policies of other layers. They only decide whether a request may use a session.
    pub(super) stricter: Vec<Policy>,
    /// One caller admits for all, so only equal settings may share these.
    pub(super) admissions: Arc<Admissions>,
    pub(super) reads: Arc<Reads>,
}

/// The turns in which waiting connections read the store. After an outage thousands want to, and
/// they must not crowd out requests.
pub(super) struct Reads {
    /// For a session that the news has named.
    pub(super) urgent: Semaphore,
    pub(super) routine: Semaphore,
}

impl Settings {
    pub(super) fn new() -> Self {
        Self {
            policy: Policy::DEFAULT,
            backing: Backing::Browser,
            lists: Lists::default(),
            cache: None,
            devices: None,
            account: None,
            events: Events::default(),
            stricter: Vec::new(),
            admissions: Arc::default(),
            reads: Arc::new(Reads { urgent: Semaphore::new(16), routine: Semaphore::new(16) }),
        }
    }

    /// These settings for a session that `outer` serves too. They can only add to its checks.
    pub(crate) fn within(self: &Arc<Self>, outer: &Arc<Self>) -> Result<Arc<Self>> {
        if Arc::ptr_eq(self, outer) {
            return Ok(self.clone());
        }
        // The outermost layer alone answers a device's calls, and sets room aside for them.
        if self.binds_devices() != outer.binds_devices() {
            return Err(Error::Config(
                "either every `Sessions` that reads one session has `bind_devices`, or none has"
                    .into(),
            ));
        }
        let is_only_inner_on_server =
            self.backing.server().is_some() && outer.backing.server().is_none();
        let (keeper, other) = if is_only_inner_on_server { (self, outer) } else { (outer, self) };
        Ok(Arc::new(Self {
            policy: keeper.policy.around(&other.policy),
            backing: keeper.backing.clone(),
            lists: self.lists.within(&outer.lists),
            cache: keeper.cache,
            devices: outer.devices.clone().or_else(|| self.devices.clone()),
            account: match (self.account.clone(), outer.account.clone()) {
                (Some(own), Some(outer)) if !Arc::ptr_eq(&own, &outer) => {
                    Some(agreeing(own, outer))
                }
                (own, outer) => own.or(outer),
            },
            events: self.events.within(&outer.events),
            stricter: [&[other.policy], &*self.stricter, &*outer.stricter].concat(),
            admissions: self.admissions.within(&outer.admissions),
            reads: outer.reads.clone(),
        }))
    }

    /// When a session ends for these requests, if no further one comes.
    pub(super) fn end(&self, session: &Snapshot) -> Timestamp {
        let end = |policy: &Policy| policy.end(&session.identity, session.activity);
        self.stricter.iter().map(end).fold(end(&self.policy), Timestamp::min)
    }

    pub(crate) fn binds_devices(&self) -> bool {
        self.policy.proof_lifetime.is_some()
    }

    pub(crate) fn remembers(&self) -> bool {
        self.policy.remember_for.is_some()
    }

    /// The cookies that sessions with these settings have in `store`.
    pub(crate) fn names(&self, store: &CookieSpec, across_sites: String) -> Result<Names> {
        let extras =
            Extras { has_cache: self.cache.is_some(), checks_account: self.account.is_some() };
        Names::new(store, across_sites, &self.policy, extras)
    }

    /// Where each user's device list is.
    pub(super) fn device_store(&self) -> Option<&Arc<dyn ServerStorage>> {
        self.backing.server().map(|server| &server.store).or(self.devices.as_ref())
    }

    /// The store through which an ending reaches every node. Without one, ending a session only
    /// removes its cookies.
    pub(super) fn shared_store(&self) -> Option<&Arc<dyn ServerStorage>> {
        let on_server = self.backing.server().map(|server| &server.store);
        on_server.or(self.lists.main().map(|list| list.store()))
    }

    /// The user's account, if accounts are checked. It fails if the account may not sign in.
    pub(super) async fn account_of(&self, user: &str) -> Result<Option<Account>> {
        let Some(ask) = &self.account else { return Ok(None) };
        ask(user.into()).await?.ok_or(Error::NotSignedIn).map(Some)
    }

    /// The same for its credential alone.
    pub(super) async fn credential(&self, user: &str) -> Result<Option<String>> {
        Ok(self.account_of(user).await?.map(|account| account.credential))
    }

    /// Runs a call that ends sessions, and gives it up at the deadline.
    pub(super) async fn in_time<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        match self.shared_store() {
            Some(_) => within(self.policy.ending_timeout, call).await,
            None => call.await,
        }
    }

    /// Fails with [`Error::Locked`] if the user has signed in too often. Each session costs the
    /// revocation list one entry at most, so this also limits those.
    pub(super) async fn count_sign_in(&self, user: &str) -> Result<()> {
        self.lists.through_outage(self.count("sealstore-sign-ins", user).await)
    }

    /// The same for the new ids that come with ending a user's other sessions. They count apart, so
    /// that a thief's sign-ins cannot cost the owner their session. No outage stops the call.
    pub(super) async fn count_new_id(&self, user: &str) -> Result<()> {
        match self.count("sealstore-new-ids", user).await {
            Err(locked @ Error::Locked { .. }) => Err(locked),
            _ => Ok(()),
        }
    }

    async fn count(&self, name: &str, user: &str) -> Result<()> {
        let (Some((most, window)), Some(store)) = (self.policy.sign_ins, self.shared_store())
        else {
            return Ok(());
        };
        let count = Lockout::allow_eviction(store.clone()).named(name)?;
        let outcome = count.limits(most, window, window)?.attempt(user).await;
        if let Err(Error::Locked { .. }) = outcome {
            let kind = EventKind::SignInRefused(Cause::TooOften);
            self.events.report(SessionEvent::new(kind, Some(user), None));
        }
        outcome
    }

    /// Fails unless something on record can end all of a user's sessions.
    pub(super) fn check_can_end_all(&self) -> Result<()> {
        let server = self.backing.server();
        let by_device_list = server.is_some_and(|server| !server.store.capabilities().may_evict);
        if by_device_list || self.lists.main().is_some() {
            return Ok(());
        }
        Err(Error::Unsupported(
            "ending a user's sessions needs `Sessions::revocations`, or `Sessions::on_server` with \
             a store that does not evict"
                .into(),
        ))
    }

    /// The facts that this node has without waiting. A session is given the benefit of any doubt.
    pub(super) fn facts_at_hand(
        &self,
        targets: Option<&Targets>,
        activity: Option<Activity>,
        now: Timestamp,
    ) -> Facts<'static> {
        let revocation = match self.lists.standing(targets) {
            Fact::Missing => Fact::Known(Standing::Good),
            known => known,
        };
        Facts { revocation, ..Facts::at(now, activity) }
    }

    /// Whether the session is known to be over. Without `activity`, the idle timeout is left out.
    pub(super) fn has_ended(
        &self,
        session: &Snapshot,
        activity: Option<Activity>,
        now: Timestamp,
    ) -> bool {
        let targets = self.lists.targets(&session.identity);
        let facts = self.facts_at_hand(targets.as_ref(), activity, now);
        judge(&self.policy, session, &facts) != Verdict::Valid
    }

    /// Whether a session that no request has brought is alive, by a fresh enough revocation list.
    pub(super) async fn is_alive(&self, session: &Snapshot, now: Timestamp) -> Result<bool> {
        let targets = self.lists.targets(&session.identity);
        let mut facts = Facts::at(now, Some(session.activity));
        facts.revocation = self.lists.standing(targets.as_ref());
        if let Verdict::Ask(_) = judge(&self.policy, session, &facts) {
            facts.revocation = self.lists.ask(targets.as_ref()).await?;
        }
        Ok(judge(&self.policy, session, &facts) == Verdict::Valid)
    }

    /// Fails unless the stores that these sessions need answer.
    pub(crate) async fn health(&self) -> Result<()> {
        self.lists.catch_up().await?;
        match (self.backing.server(), &self.devices) {
            (Some(server), _) => probe(&server.store).await,
            (None, Some(devices)) if !self.fails_open() => probe(devices).await,
            (None, _) => Ok(()),
        }
    }

    pub(crate) fn fails_open(&self) -> bool {
        self.lists.main().is_some_and(Revocations::fails_open)
    }

    /// Checks the settings, and returns the longest that an ordinary session lasts.
    pub(crate) fn check(&self) -> Result<Duration> {
        let policy = &self.policy;
        let refuse = |why: &str| Err(Error::Config(why.into()));
        for timeout in [policy.remember_for, policy.remembered_idle].into_iter().flatten() {
            check_lifetime("a remembered session's timeout", timeout)?;
        }
        if policy.remembered_idle.is_some() && policy.remember_for.is_none() {
            return refuse("`remembered_idle_timeout` needs `remember_for`");
        }
        if let Some(lifetime) = policy.proof_lifetime {
            if self.shared_store().is_none() {
                return refuse(
                    "`bind_devices` needs `revocations` or `on_server`, or a copy of the cookies from before a registration would go on working",
                );
            }
            if !(SECOND..=DAY).contains(&lifetime) {
                return refuse("a device's proof must last from 1 second to 1 day");
            }
        }
        self.cache.map_or(Ok(()), CacheLimits::check)?;
        if self.cache.is_some() && self.backing.server().is_none() {
            return refuse(
                "`cache` needs `on_server`; sessions in cookies make no round trip anyway",
            );
        }
        if self.devices.is_some() && self.shared_store().is_none() {
            return refuse("`list_devices` needs `revocations`, or no device could be signed out");
        }
        if let Some((limit, _)) = policy.limit {
            if !(1..=MAX_LISTED).contains(&limit) {
                return refuse("the limit on a user's sessions must be from 1 to 100");
            }
            if !policy.lists_devices {
                return refuse("a limit on a user's sessions needs `list_devices` or `on_server`");
            }
        }
        if let Some((most, window)) = policy.sign_ins {
            check_lifetime("the period of `limit_sign_ins`", window)?;
            if most == 0 {
                return refuse("`limit_sign_ins` must allow one sign-in");
            }
            if self.shared_store().is_none() {
                return refuse("`limit_sign_ins` needs `revocations` or `on_server` to count in");
            }
        }
        check_interval("ending timeout", policy.ending_timeout)?;
        if !(SECOND..=HOUR).contains(&policy.pending) {
            return refuse("a sign-in can be pending for 1 second to 1 hour");
        }
        check_lifetime("the idle timeout", policy.idle)?;
        check_lifetime("the absolute timeout", policy.absolute)
    }

    /// Warns of settings that defeat each other. `persistent` is the lifetime of a `session` store
    /// that outlasts the browser's closing.
    pub(crate) fn warn(&self, persistent: Option<Duration>) {
        let Policy { idle, absolute, remember_for, remembered_idle, .. } = self.policy;
        if idle > absolute {
            tracing::warn!(
                ?idle,
                ?absolute,
                "the absolute timeout ends sessions before the idle timeout can; raise `absolute_timeout`, or use `remember_for`"
            );
        }
        if remember_for.is_some_and(|it| it < absolute)
            || remembered_idle.is_some_and(|it| it < idle)
        {
            tracing::warn!(
                "remembered sessions end sooner than ordinary ones; raise their timeouts"
            );
        }
        if persistent.is_some() && remember_for.is_some() {
            tracing::warn!(
                "the `session` store is persistent, so sessions outlast the browser even without `remember`; use `StoreConfig::session`"
            );
        } else if persistent.is_some_and(|it| it > absolute || (it > DAY && idle < DAY)) {
            tracing::warn!(
                ?idle,
                ?absolute,
                "the timeouts end sessions long before their persistent `session` store does; to keep users signed in, use `remember_for`"
            );
        }
        if self.policy.proof_lifetime.is_some_and(|lifetime| lifetime < MINUTE * 5) {
            tracing::warn!(
                "Chromium signs only 6 times in 9 minutes for a site, so with a proof that lasts \
                 under 5 minutes, active users get signed out; raise `bind_devices_for`"
            );
        }
        if self.policy.limit.is_some()
            && self.device_store().is_some_and(|it| it.capabilities().may_evict)
        {
            tracing::warn!(
                "the store may evict a user's list of sessions, and the limit then starts afresh"
            );
        }
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sessions")
            .field("on_server", &self.backing.server().is_some())
            .field("idle", &self.policy.idle)
            .field("absolute", &self.policy.absolute)
            .finish_non_exhaustive()
    }
}
