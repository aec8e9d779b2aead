//! The short cookie that proves a session's device, and the offer to register one.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use serde::{Deserialize, Serialize};

use crate::clock::{CLOCK_MARGIN, MINUTE};
use crate::cookies::{Address, CookieSpec, Incoming, Reader, Stop};
use crate::encoding::{digest_key, is_label_byte};
use crate::seal::Purpose;
use crate::session::model::Identity;
use crate::{Error, Result, Timestamp};

pub(crate) const REGISTER: &str = "/_sealstore/register";
/// A node whose clock is ahead must still find it live.
pub(crate) const CHALLENGE_LIFETIME: Duration = CLOCK_MARGIN.saturating_add(MINUTE);
/// The most that the header of an offer takes.
const OFFER_BYTES: usize = 260;
/// How much of its origin's digest a cookie's name has.
const TAG: usize = 4;

/// What a sign-in's challenge holds, since a cross-site registration comes without cookies.
#[derive(Serialize, Deserialize)]
pub(crate) struct Offer {
    pub(crate) id: String,
    /// `None` if it is the id.
    pub(crate) origin: Option<String>,
    pub(crate) ends: Timestamp,
}

#[derive(Debug)]
pub(crate) struct DeviceSpec {
    /// Each session's cookie has a name of its own, so that a late refresh cannot replace a newer one.
    pub(crate) cookie: Arc<CookieSpec>,
    pub(crate) offer: Purpose,
}

impl DeviceSpec {
    pub(super) fn new(store: &CookieSpec, lifetime: Duration) -> Result<Self> {
        let name = [&store.name, ".k"].concat();
        // The browser counts from when the response arrives.
        let sealed_for = lifetime + (lifetime / 10).min(MINUTE / 2);
        let purpose = Purpose::new(&format!("cookie:{name}"), sealed_for)?;
        Ok(Self {
            cookie: Arc::new(CookieSpec { name, purpose, lifetime, ..store.clone() }),
            offer: Purpose::new("sealstore:device-offer", CHALLENGE_LIFETIME)?,
        })
    }

    /// The most that a sign-in adds to its response: an offer and a removal.
    pub(super) fn bytes(&self) -> usize {
        OFFER_BYTES + Address::new(&self.cookie, None).removal_len(0) + TAG
    }

    pub(crate) fn tag(origin: &str) -> String {
        digest_key(["device", origin])[..TAG].into()
    }

    /// The tag and value of each short cookie in the request.
    fn held<'a>(&'a self, request: &'a Incoming) -> impl Iterator<Item = (&'a str, &'a [u8])> {
        let is_tag = |tag: &&[u8]| tag.len() == TAG && tag.iter().copied().all(is_label_byte);
        request.cookies().filter_map(move |(name, value)| {
            let tag = name.strip_prefix(self.cookie.name.as_bytes()).filter(is_tag)?;
            Some((str::from_utf8(tag).ok()?, value))
        })
    }

    pub(super) fn is_proven(&self, reader: &Reader<'_>, origin: &str) -> Result<bool, Stop> {
        let tag = Self::tag(origin);
        let own = self.held(reader.sent).filter(|(other, _)| *other == tag).last();
        let blob = own.and_then(|(_, value)| str::from_utf8(value).ok()).unwrap_or_default();
        Ok(reader.open(&self.cookie, blob, origin.as_bytes(), |_| Some(0))?.blob.is_some())
    }

    /// A `Set-Cookie` value.
    pub(crate) fn line(&self, tag: &str, value: &str, max_age: u64) -> Vec<u8> {
        Address::new(&self.cookie, None).line(tag, value, &[], Some(max_age))
    }

    /// The removals of the request's short cookies, other than that with the tag `kept`.
    pub(crate) fn removals<'a>(
        &'a self,
        request: &'a Incoming,
        kept: &'a str,
    ) -> impl Iterator<Item = Vec<u8>> {
        self.held(request)
            .filter(move |(tag, _)| *tag != kept)
            .map(|(tag, _)| self.line(tag, "", 0))
    }

    /// The value of `Secure-Session-Registration`.
    pub(super) fn offer(
        &self,
        session: &Identity,
        origin: &str,
        now: Timestamp,
    ) -> Result<HeaderValue> {
        let failed = || Error::mistake("an offer does not encode");
        let origin = (*origin != *session.id).then(|| origin.into());
        let offer = Offer { id: session.id.to_string(), origin, ends: session.ends };
        let plaintext = postcard::to_stdvec(&offer).map_err(|_| failed())?;
        let challenge =
            self.cookie.sealer.seal(&self.offer, &plaintext, b"", now + CHALLENGE_LIFETIME)?;
        let text = format!("(ES256 RS256);path=\"{REGISTER}\";challenge=\"{challenge}\"");
        let mut header = HeaderValue::try_from(text).map_err(|_| failed())?;
        header.set_sensitive(true);
        Ok(header)
    }
}
