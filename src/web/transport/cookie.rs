//! One blob in cookies.

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;

use super::Transport;
use super::arrival::{Arrival, Blob, Copies, by_written};
use super::change::{Body, Change};
use super::chunks::Held;
use super::jar::Jar;
use super::spec::{Address, CookieSpec};
use crate::backend::client::Draft;
use crate::seal::body_len;
use crate::web::budget::Reason;
use crate::{OpenError, Result, Timestamp};

pub(in crate::web) struct Cookie {
    pub(super) jar: Arc<Jar>,
    pub(in crate::web) address: Address,
    binding: Option<Arc<str>>,
    held: OnceLock<Held>,
}

impl Cookie {
    pub(in crate::web) fn new(jar: &Arc<Jar>, address: Address) -> Self {
        Self { jar: jar.clone(), address, binding: None, held: OnceLock::new() }
    }

    /// Makes its blob open only for the same `binding`.
    pub(in crate::web) fn bound_to(self, binding: &Arc<str>) -> Self {
        Self { binding: Some(binding.clone()), ..self }
    }

    pub(super) fn is_bound(&self) -> bool {
        self.binding.is_some()
    }

    pub(super) fn spec(&self) -> &CookieSpec {
        &self.address.spec
    }

    fn held(&self) -> Held {
        *self.held.get_or_init(|| self.address.scan(&self.jar.request).0)
    }

    /// Opens every copy. See [`Copies::patiently`] on `thorough`.
    pub(in crate::web) async fn copies(&self, thorough: bool, now: Timestamp) -> Copies {
        let (spec, request) = (self.spec(), &self.jar.request);
        let binding = self.binding.as_deref().unwrap_or_default().as_bytes();
        let gather = || {
            let mut copies =
                Copies { is_withheld: request.withholds(spec.same_site), ..Copies::default() };
            let held = self.address.blobs(request, |blob| copies.add(spec, blob, binding, now));
            if copies.opened.is_empty() && !held.is_empty() {
                copies.fail(OpenError::Malformed);
            }
            copies
        };
        Copies::patiently(&spec.sealer, thorough, gather).await
    }

    pub(in crate::web) fn set(&self, body: Body, expires: Timestamp, now: Timestamp) -> Change {
        Change::set(self.address.clone(), self.held(), body, self.binding.clone(), expires, now)
    }

    /// Removes the cookies that the request brought. It replaces a staged change even if there are
    /// none.
    pub(in crate::web) fn remove(&self) -> Change {
        Change::remove(self.address.clone(), self.held())
    }

    /// Also removes a cookie that the browser may hold without having sent it.
    pub(in crate::web) fn remove_unseen(&self) -> Change {
        Change::remove(self.address.clone(), self.held().or_withheld())
    }

    /// When a store's blob must expire, or `None` if it can go.
    ///
    /// An older copy may lie where we cannot remove it, such as under the domain of an earlier
    /// setting. This one must then outlast it, even if it is empty.
    pub(in crate::web) fn expiry(
        &self,
        draft: &Draft,
        has_older: bool,
        now: Timestamp,
    ) -> Option<Timestamp> {
        let longest = now + self.spec().lifetime;
        if has_older || self.spec().domain.is_some() || self.held().is_doubled {
            return Some(longest);
        }
        draft.needed_until.map(|needed_until| needed_until.min(longest))
    }

    /// [`Transport::stage`], with what [`expiry`](Self::expiry) gave.
    pub(super) fn stage_until(
        &self,
        draft: &Draft,
        expires: Option<Timestamp>,
        now: Timestamp,
    ) -> Result<()> {
        if let Some(expires) = expires {
            let body = Body::new(self.spec(), draft.bytes.clone())?;
            let staged = self.jar.stage(vec![self.set(body, expires, now)], Reason::Write);
            // Emptying a store always fits.
            if staged.is_ok() || draft.needed_until.is_some() {
                return staged;
            }
        }
        self.jar.stage(vec![self.remove_unseen()], Reason::Removal)
    }

    /// Seals a blob that arrived under a replaced key again, if the store wants that.
    pub(super) fn reseal(&self, blob: &Blob, now: Timestamp) -> Result<()> {
        if !(self.spec().reseal && blob.key_replaced) {
            return Ok(());
        }
        let body = Body::new(self.spec(), blob.plaintext.clone())?;
        self.jar.reseal_later(self.set(body, blob.expires, now))
    }
}

#[async_trait]
impl Transport for Cookie {
    async fn load(&self, now: Timestamp) -> Result<Arrival> {
        let arrival = self.copies(false, now).await.choose(by_written);
        arrival.blob.as_ref().map_or(Ok(()), |blob| self.reseal(blob, now))?;
        Ok(arrival)
    }

    async fn stage(&self, draft: &Draft, now: Timestamp) -> Result<()> {
        self.stage_until(draft, self.expiry(draft, false, now), now)
    }

    fn room(&self) -> usize {
        body_len(self.address.room(self.jar.budget().room()))
    }
}
