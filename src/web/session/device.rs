//! The short cookie that proves a session's device, and the offer to register one.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use serde::{Deserialize, Serialize};

use crate::clock::MINUTE;
use crate::encoding::{digest_key, is_label_byte};
use crate::seal::Purpose;
use crate::state::CLOCK_MARGIN;
use crate::state::session::Fields;
use crate::web::request::Incoming;
use crate::web::transport::{Address, CookieSpec};
use crate::{Error, Result, Timestamp};

pub(in crate::web) const REGISTER: &str = "/_sealstore/register";
/// A node whose clock is ahead must still find it live.
pub(in crate::web) const CHALLENGE_LIFETIME: Duration = CLOCK_MARGIN.saturating_add(MINUTE);
/// The most that the header of an offer takes.
const OFFER_BYTES: usize = 260;
/// How much of its origin's digest a cookie's name has.
const TAG: usize = 4;

/// What a sign-in's challenge holds, since a cross-site registration comes without cookies.
#[derive(Serialize, Deserialize)]
pub(in crate::web) struct Offer {
    pub(in crate::web) id: String,
    /// `None` if it is the id.
    pub(in crate::web) origin: Option<String>,
    pub(in crate::web) ends: Timestamp,
}

#[derive(Debug)]
pub(in crate::web) struct DeviceSpec {
    /// Each session's cookie has a name of its own, so that a late refresh cannot replace a newer one.
    pub(in crate::web) cookie: Arc<CookieSpec>,
    pub(in crate::web) offer: Purpose,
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

    pub(in crate::web) fn tag(origin: &str) -> String {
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

    pub(super) async fn is_proven(&self, request: &Incoming, origin: &str) -> bool {
        let (tag, CookieSpec { sealer, purpose, .. }) = (Self::tag(origin), &*self.cookie);
        let own = self.held(request).filter(|(other, _)| *other == tag).last();
        let Some(blob) = own.and_then(|(_, value)| str::from_utf8(value).ok()) else {
            return false;
        };
        sealer.open_patiently(purpose, blob, origin.as_bytes()).await.is_ok()
    }

    /// A `Set-Cookie` value.
    pub(in crate::web) fn line(&self, tag: &str, value: &str, max_age: u64) -> Vec<u8> {
        Address::new(&self.cookie, None).line(tag, value, &[], Some(max_age))
    }

    /// The removals of the request's short cookies, other than that with the tag `kept`.
    pub(in crate::web) fn removals<'a>(
        &'a self,
        request: &'a Incoming,
        kept: &'a str,
    ) -> impl Iterator<Item = Vec<u8>> {
        self.held(request)
            .filter(move |(tag, _)| *tag != kept)
            .map(|(tag, _)| self.line(tag, "", 0))
    }

    /// The value of `Secure-Session-Registration`.
    pub(super) fn offer(&self, session: &Fields, origin: &str) -> Result<HeaderValue> {
        let (sealer, failed) = (&self.cookie.sealer, || Error::mistake("an offer does not encode"));
        let origin = (*origin != *session.id).then(|| origin.into());
        let offer = Offer { id: session.id.to_string(), origin, ends: session.ends };
        let plaintext = postcard::to_stdvec(&offer).map_err(|_| failed())?;
        let challenge =
            sealer.seal(&self.offer, &plaintext, b"", sealer.now() + CHALLENGE_LIFETIME)?;
        let text = format!("(ES256 RS256);path=\"{REGISTER}\";challenge=\"{challenge}\"");
        let mut header = HeaderValue::try_from(text).map_err(|_| failed())?;
        header.set_sensitive(true);
        Ok(header)
    }
}
