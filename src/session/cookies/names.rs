//! The cookies of the `session` store: what each is called, and the room that each needs.

use std::sync::Arc;
use std::time::Duration;

use super::device::DeviceSpec;
use super::format::{Mark, may_outlast};
use super::revision::Revisions;
use super::tags::{ANONYMOUS_TAG, Sizes, Tag};
use crate::app::in_browser;
use crate::clock::{CLOCK_MARGIN, HOUR};
use crate::cookies::budget::SIGNING_ALLOWANCE;
use crate::cookies::{Address, Body, CookieSpec, Incoming, Name};
use crate::encoding::base64_len;
use crate::seal::blob_len;
use crate::session::model::Identity;
use crate::session::policy::Policy;
use crate::{Result, Timestamp};

// What follows the store's name in each cookie's.
pub(super) const DATA: &str = ".d";
pub(super) const ACTIVITY: &str = ".t";
pub(super) const ANONYMOUS: &str = ".a";
pub(super) const RECORDS: &str = ".r";
const HINT: &str = ".n";

/// About what a cookie takes besides its plaintext. One store pays that once, however it is split.
const FRAMING: usize = 90;
/// The most that an identity's plaintext takes besides its user, binding and domain.
const IDENTITY_BYTES: usize = 56;
/// How much less of a response each kind of data takes than the same session did as one record.
const SAVED_IF_ANONYMOUS: usize = 56;
const SAVED_IF_SIGNED_IN: usize = 120;

#[derive(Debug)]
pub(crate) struct Names {
    /// It has the store's own name, as the whole store did in the first release.
    pub(in crate::session) identity: Arc<CookieSpec>,
    data: Arc<CookieSpec>,
    activity: Arc<CookieSpec>,
    anonymous: Arc<CookieSpec>,
    /// The store's other records.
    pub(super) records: Arc<CookieSpec>,
    /// The tag of the last sign-in from another site. It is no secret, and is not sealed.
    pub(super) hint: Arc<CookieSpec>,
    remembered: Option<Remembered>,
    pub(in crate::session) revisions: Revisions,
    pub(crate) device: Option<DeviceSpec>,
    /// The room that the budgets set aside for cookies which they do not count.
    pub(crate) reserved: usize,
    /// The room that the settings take in a signed-in session.
    extra: usize,
}

/// The cookies of a remembered session are persistent, and open for longer.
#[derive(Debug)]
struct Remembered {
    identity: Arc<CookieSpec>,
    data: Arc<CookieSpec>,
    activity: Arc<CookieSpec>,
}

/// The settings outside the [`Policy`] that take room in a session's cookies.
pub(in crate::session) struct Extras {
    pub(in crate::session) has_cache: bool,
    pub(in crate::session) checks_account: bool,
}

impl Names {
    /// `across_sites` has the attributes of a cookie that a browser never withholds.
    pub(in crate::session) fn new(
        store: &CookieSpec,
        across_sites: String,
        policy: &Policy,
        extras: Extras,
    ) -> Result<Self> {
        let purpose = |name: &str, lifetime| store.purpose.like(&label(name), lifetime);
        let part = |suffix: &str| {
            let name = [&store.name, suffix].concat();
            let purpose = purpose(&name, store.lifetime)?;
            // A slow request that missed its data would take the user for signed out.
            let grace = HOUR + CLOCK_MARGIN;
            Result::<_>::Ok(CookieSpec { name, purpose, grace, ..store.clone() })
        };
        let mut identity = CookieSpec { uncounted: FRAMING, ..part("")? };
        let data = CookieSpec { tagged: true, ..part(DATA)? };
        // It must take no room from a write.
        let activity = CookieSpec { tagged: true, uncounted: usize::MAX, ..part(ACTIVITY)? };

        let mut remembered = None;
        if let Some(lifetime) = policy.remember_for {
            let lasting = |spec: &CookieSpec| {
                let purpose = purpose(&spec.name, lifetime)?;
                let spec = CookieSpec { persistent: true, lifetime, purpose, ..spec.clone() };
                Result::<_>::Ok(Arc::new(spec))
            };
            remembered = Some(Remembered {
                identity: lasting(&identity)?,
                data: lasting(&data)?,
                activity: lasting(&activity)?,
            });
            identity.lasting = Some((purpose(&identity.name, lifetime)?, may_outlast));
        }

        let revisions = Revisions::new(store);
        let device = policy.proof_lifetime.map(|it| DeviceSpec::new(store, it)).transpose()?;
        let for_revisions = if extras.has_cache { revisions.bytes() } else { 0 };
        let extra = [
            (policy.remember_for.is_some(), 40),
            (extras.checks_account, 40),
            (device.is_some(), 48),
        ];
        Ok(Self {
            identity: Arc::new(identity),
            data: Arc::new(data),
            activity: Arc::new(activity),
            anonymous: Arc::new(part(ANONYMOUS)?),
            records: Arc::new(CookieSpec { uncounted: FRAMING, ..part(RECORDS)? }),
            hint: Arc::new(CookieSpec { attributes: across_sites, ..part(HINT)? }),
            remembered,
            revisions,
            reserved: for_revisions + device.as_ref().map_or(0, DeviceSpec::bytes),
            device,
            extra: extra.iter().filter(|(is_on, _)| *is_on).map(|(_, bytes)| bytes).sum(),
        })
    }

    /// Those that count against the budget.
    pub(crate) fn all(&self) -> [&Arc<CookieSpec>; 5] {
        [&self.identity, &self.data, &self.activity, &self.anonymous, &self.records]
    }

    /// That of today's settings.
    pub(super) fn domain(&self) -> Option<&str> {
        self.identity.domain.as_deref()
    }

    pub(in crate::session) fn remembered_lifetime(&self) -> Option<Duration> {
        self.remembered.as_ref().map(|remembered| remembered.identity.lifetime)
    }

    /// The longest that any session can last.
    #[cfg(feature = "device-binding")]
    pub(crate) fn longest(&self) -> Duration {
        self.identity.lifetime.max(self.remembered_lifetime().unwrap_or_default())
    }

    /// The cookie with the store's own name, under today's domain.
    pub(super) fn main(&self) -> Address {
        Address::new(&self.identity, None)
    }

    pub(super) fn anonymous(&self, domain: Option<&str>) -> Address {
        Address::new(&self.anonymous, None).at(domain)
    }

    pub(super) fn anonymous_activity(&self, domain: Option<&str>) -> Address {
        Address::new(&self.activity, Some(ANONYMOUS_TAG)).at(domain)
    }

    /// A signed-in session's data and activity, which is all that it takes to remove them.
    pub(super) fn tagged(&self, tag: Tag, domain: Option<&str>) -> [Address; 2] {
        [&self.data, &self.activity]
            .map(|spec| Address::new(spec, Some(tag.character())).at(domain))
    }

    /// Those of a signed-in session's data and activity.
    pub(super) fn signed_in(&self, tag: Tag, is_remembered: bool) -> [Name<'_>; 2] {
        let tag = Some(tag.character());
        let (data, activity) = match self.remembered.as_ref().filter(|_| is_remembered) {
            Some(remembered) => (&remembered.data, &remembered.activity),
            None => (&self.data, &self.activity),
        };
        [Name { spec: data, tag }, Name { spec: activity, tag }]
    }

    pub(super) fn identity_of(&self, session: &Identity) -> Address {
        let remembered = self.remembered.as_ref().filter(|_| session.is_remembered);
        Address::new(remembered.map_or(&self.identity, |it| &it.identity), None)
    }

    pub(super) fn data_spec_of(&self, session: &Identity) -> &Arc<CookieSpec> {
        match &self.remembered {
            _ if session.user.is_none() => &self.anonymous,
            Some(remembered) if session.is_remembered => &remembered.data,
            _ => &self.data,
        }
    }

    pub(super) fn data_of(&self, session: &Identity, mark: &Mark) -> Address {
        let tag = session.user.as_ref().map(|_| mark.tag.character());
        Address::new(self.data_spec_of(session), tag).at(mark.domain.as_deref())
    }

    pub(super) fn activity_of(&self, session: &Identity, mark: &Mark) -> Address {
        let remembered = self.remembered.as_ref().filter(|_| session.is_remembered);
        let spec = remembered.map_or(&self.activity, |it| &it.activity);
        let tag = if session.user.is_some() { mark.tag.character() } else { ANONYMOUS_TAG };
        Address::new(spec, Some(tag)).at(mark.domain.as_deref())
    }

    /// How many bytes the request brought under each name.
    pub(super) fn sizes(&self, request: &Incoming) -> Sizes {
        let mut sizes = Sizes::default();
        let ours =
            request.cookies().filter(|(name, _)| name.starts_with(self.identity.name.as_bytes()));
        for (name, value) in ours {
            let bytes = name.len() + value.len();
            match self.data.locate(name).or_else(|| self.activity.locate(name)) {
                Some((Some(ANONYMOUS_TAG), _)) => sizes.anonymous += bytes,
                Some((Some(character), _)) => sizes.add_tagged(character, bytes),
                _ if self.identity.locate(name).is_some() => sizes.main += bytes,
                _ if self.anonymous.locate(name).is_some() => sizes.anonymous += bytes,
                _ if self.records.locate(name).is_some() => sizes.records += bytes,
                _ if name == self.hint.name.as_bytes() => sizes.hint = value.first().copied(),
                _ => {}
            }
        }
        sizes
    }

    /// What `data` takes of the response budget, with room for the sign-in that will carry it on.
    ///
    /// That room is no more than the split has saved, so what fitted as one record still fits.
    /// An application's name adds to it, since the identity and a removal each repeat that.
    pub(super) fn with_sign_in(
        &self,
        session: &Identity,
        mark: &Mark,
        data: &Body,
        now: Timestamp,
    ) -> usize {
        let address = self.data_of(session, mark);
        let removal = address.removal_len(1);
        let domain = self.domain().map_or(0, str::len);
        let app_names =
            2 * self.identity.sealer.app().map_or(0, |app| in_browser(Some(app), "").len());
        let room = match &session.user {
            Some(user) => {
                let binding = session.binding.as_deref().map_or(0, str::len);
                let identity = self.main().removal_len(0)
                    + blob_len(IDENTITY_BYTES + user.len() + binding + domain);
                let needed = (identity + removal).saturating_sub(SIGNING_ALLOWANCE);
                needed.min(SAVED_IF_SIGNED_IN + base64_len(user.len()) + app_names)
            }
            None => SAVED_IF_ANONYMOUS.saturating_sub(base64_len(domain)) + app_names,
        };
        let own = address.own_bytes(data.sealed_len(), session.ends.since(now));
        let further_chunks = address.chunk_count(data.sealed_len()).saturating_sub(1);
        own + room + self.extra + further_chunks * removal
    }
}

/// That of the purpose of the cookie `name`, which has no tag.
pub(crate) fn label(name: &str) -> String {
    format!("cookie:{name}")
}
