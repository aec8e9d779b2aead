//! The kinds of cookie in the `session` store, and the room that each needs.

use std::sync::Arc;
use std::time::Duration;

use super::device::DeviceSpec;
use super::kinds::may_outlast;
use super::revision::Revisions;
use crate::app::in_browser;
use crate::clock::HOUR;
use crate::encoding::base64_len;
use crate::seal::{Purpose, blob_len};
use crate::state::CLOCK_MARGIN;
use crate::state::session::{Fields, Rules};
use crate::web::budget::SIGNING_ALLOWANCE;
use crate::web::transport::{Address, Change, CookieSpec};
use crate::{Result, Timestamp};

/// About what a cookie takes besides its plaintext. One store pays that once, however it is split.
const FRAMING: usize = 90;
/// The most that an identity's plaintext takes besides its user, binding and domain.
const IDENTITY: usize = 56;
/// How much less of a response each kind of data takes than the same session did as one record.
const SAVED_IF_ANONYMOUS: usize = 56;
const SAVED_IF_SIGNED_IN: usize = 120;

#[derive(Debug)]
pub(in crate::web) struct SessionSpecs {
    /// It has the store's own name, as the whole store did in the earlier format.
    pub(super) identity: Arc<CookieSpec>,
    pub(super) data: Arc<CookieSpec>,
    pub(super) activity: Arc<CookieSpec>,
    pub(super) anonymous: Arc<CookieSpec>,
    /// The store's other records.
    pub(super) records: Arc<CookieSpec>,
    /// The tag of the last sign-in from another site. It is no secret, and is not sealed.
    pub(super) hint: Arc<CookieSpec>,
    pub(super) revisions: Revisions,
    pub(in crate::web) device: Option<DeviceSpec>,
    /// The room that the budgets set aside for cookies which they do not count.
    pub(in crate::web) reserved: usize,
    /// The first three as they are for a remembered session: persistent, and open for longer.
    remembered: Option<[Arc<CookieSpec>; 3]>,
    /// The room that the settings take in a signed-in session.
    extra: usize,
}

impl SessionSpecs {
    pub(in crate::web) fn new(
        store: &CookieSpec,
        rules: &Rules,
        across_sites: String,
        purpose: impl Fn(&str, Duration) -> Result<Purpose>,
    ) -> Result<Self> {
        let part = |suffix: &str, tagged, uncounted| {
            let name = [&store.name, suffix].concat();
            // A slow request that missed its data would take the user for signed out.
            let (purpose, grace) = (purpose(&name, store.lifetime)?, HOUR + CLOCK_MARGIN);
            Result::<_>::Ok(CookieSpec { name, tagged, uncounted, purpose, grace, ..store.clone() })
        };
        let (mut identity, data) = (part("", false, FRAMING)?, part(".d", true, 0)?);
        // It must take no room from a write.
        let activity = part(".t", true, usize::MAX)?;
        let mut remembered = None;
        if let Some(lifetime) = rules.remember_for {
            let lasting = |spec: &CookieSpec| {
                let purpose = purpose(&spec.name, lifetime)?;
                let spec = CookieSpec { persistent: true, lifetime, purpose, ..spec.clone() };
                Result::<_>::Ok(Arc::new(spec))
            };
            remembered = Some([lasting(&identity)?, lasting(&data)?, lasting(&activity)?]);
            identity.lasting = Some((purpose(&identity.name, lifetime)?, may_outlast));
        }
        let revisions = Revisions::new(store);
        let device = rules.proof_lifetime.map(|it| DeviceSpec::new(store, it)).transpose()?;
        Ok(Self {
            reserved: usize::from(rules.has_cache()) * revisions.bytes()
                + device.as_ref().map_or(0, DeviceSpec::bytes),
            device,
            revisions,
            identity: Arc::new(identity),
            data: Arc::new(data),
            activity: Arc::new(activity),
            anonymous: Arc::new(part(".a", false, 0)?),
            records: Arc::new(part(".r", false, FRAMING)?),
            hint: Arc::new(CookieSpec {
                name: [&store.name, ".n"].concat(),
                attributes: across_sites,
                ..store.clone()
            }),
            remembered,
            extra: rules.extra_bytes(),
        })
    }

    /// The identity, the data and the activity of a signed-in session.
    pub(super) fn of(&self, is_remembered: bool) -> [&Arc<CookieSpec>; 3] {
        match &self.remembered {
            Some(remembered) if is_remembered => remembered.each_ref(),
            _ => [&self.identity, &self.data, &self.activity],
        }
    }

    pub(super) fn remembered_lifetime(&self) -> Option<Duration> {
        self.remembered.as_ref().map(|[identity, ..]| identity.lifetime)
    }

    /// The longest that any session can last.
    #[cfg(feature = "device-binding")]
    pub(in crate::web) fn longest(&self) -> Duration {
        self.identity.lifetime.max(self.remembered_lifetime().unwrap_or_default())
    }

    pub(in crate::web) fn all(&self) -> [&Arc<CookieSpec>; 5] {
        [&self.identity, &self.data, &self.activity, &self.anonymous, &self.records]
    }

    /// What `data` takes of the response budget, with room for the sign-in that will carry it on.
    ///
    /// That room is no more than the split has saved, so what fitted as one record still fits.
    /// An application's name adds to it, since the identity and a removal each repeat that.
    pub(super) fn with_sign_in(&self, data: &Change, session: &Fields, now: Timestamp) -> usize {
        let texts =
            [session.user.as_deref(), session.binding.as_deref(), self.identity.domain.as_deref()];
        let [user, binding, domain] = texts.map(|text| text.map_or(0, str::len));
        let removal = data.address.removal_len(1);
        let names = 2 * in_browser(self.identity.sealer.app(), "").len();
        let room = if session.user.is_some() {
            let identity = Address::new(&self.identity, None).removal_len(0)
                + blob_len(IDENTITY + user + binding + domain);
            let needed = (identity + removal).saturating_sub(SIGNING_ALLOWANCE);
            needed.min(SAVED_IF_SIGNED_IN + base64_len(user) + names)
        } else {
            SAVED_IF_ANONYMOUS.saturating_sub(base64_len(domain)) + names
        };
        data.own_bytes(now) + room + self.extra + data.chunk_count().saturating_sub(1) * removal
    }
}
