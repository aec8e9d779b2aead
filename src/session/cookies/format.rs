//! The plaintexts of a session's cookies.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::tags::Tag;
use crate::backend::client::by_written;
use crate::cookies::is_domain;
use crate::session::model::{Activity, Claim, Contents, Handle, Identity, Place, Snapshot, Stored};
use crate::{Error, Result, Timestamp};

// The first byte of each.
const IDENTITY: u8 = 4;
const MARKER: u8 = 5;
const ANONYMOUS: u8 = 6;
const DATA: u8 = 7;
const ACTIVITY: u8 = 8;
const REMEMBERED: u8 = 9;

/// Where a session's cookies are, and how new it is.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Mark {
    /// When it was made, raised if need be to exceed that of every mark that its request brought.
    pub(super) order: Timestamp,
    pub(super) tag: Tag,
    /// The cookies stay under the domain that they began with, so that no name comes twice.
    pub(super) domain: Option<String>,
}

/// What the cookie with the store's own name holds.
pub(super) enum MainForm<'a> {
    Identity(Mark, Head<'a>),
    /// What a sign-out leaves.
    Marker(Mark),
}

/// An anonymous session has all but its activity in one cookie.
pub(super) struct AnonymousForm<'a> {
    pub(super) mark: Mark,
    pub(super) head: Head<'a>,
    pub(super) data: Option<DataForm<'a>>,
}

/// What never changes in a session.
#[derive(Serialize, Deserialize)]
pub(super) struct Head<'a> {
    pub(super) id: &'a str,
    ends: Timestamp,
    /// `None` if the session is on a server.
    #[serde(borrow)]
    details: Option<Details<'a>>,
    /// The plaintext's kind says this.
    #[serde(skip)]
    pub(super) is_remembered: bool,
}

#[derive(Serialize, Deserialize)]
struct Details<'a> {
    created: Timestamp,
    stamp: u64,
    /// Empty for an anonymous session.
    user: &'a str,
    binding: Option<&'a str>,
}

/// What an identity tells of a signed-in session that has expired, or has lost its data.
#[derive(Clone)]
pub(in crate::session) struct Remains {
    pub(in crate::session) id: Arc<str>,
    /// `None` if the session is on a server.
    pub(in crate::session) user: Option<Box<str>>,
    pub(in crate::session) ends: Timestamp,
}

/// What a handler changes. Writing it shows activity too, also when nothing else would fit.
#[derive(Serialize, Deserialize)]
pub(super) struct DataForm<'a> {
    activity: Activity,
    contents: Cow<'a, Contents>,
}

impl Mark {
    pub(super) fn after(
        earlier: Option<Timestamp>,
        tag: Tag,
        domain: Option<&str>,
        now: Timestamp,
    ) -> Self {
        let order = earlier.map_or(now, |earlier| now.max(earlier + Duration::from_millis(1)));
        Self { order, tag, domain: domain.map(Into::into) }
    }

    fn is_valid(&self) -> bool {
        self.tag.is_valid() && self.domain.as_deref().is_none_or(is_domain)
    }
}

impl<'a> MainForm<'a> {
    pub(super) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let kind = *bytes.first()?;
        if kind == MARKER {
            return decode(MARKER, bytes).filter(Mark::is_valid).map(Self::Marker);
        }
        let is_remembered = kind == REMEMBERED;
        let (mark, head): (Mark, Head<'_>) =
            decode(if is_remembered { REMEMBERED } else { IDENTITY }, bytes)?;
        let has_user = head.details.as_ref().is_none_or(|details| !details.user.is_empty());
        (mark.is_valid() && has_user)
            .then_some(Self::Identity(mark, Head { is_remembered, ..head }))
    }
}

impl<'a> AnonymousForm<'a> {
    pub(super) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (mark, head, data): (Mark, Head<'_>, _) = decode(ANONYMOUS, bytes)?;
        let has_no_user = head.details.as_ref().is_none_or(|details| details.user.is_empty());
        (mark.is_valid() && has_no_user).then_some(Self { mark, head, data })
    }
}

impl<'a> DataForm<'a> {
    pub(super) fn decode(bytes: &'a [u8]) -> Option<Self> {
        decode(DATA, bytes)
    }

    fn of(session: &'a Snapshot) -> Self {
        Self { activity: session.activity, contents: Cow::Borrowed(&session.contents) }
    }
}

impl<'a> Head<'a> {
    fn of(session: &'a Snapshot) -> Self {
        let identity = &*session.identity;
        let details = Details {
            created: identity.created,
            stamp: identity.stamp,
            user: identity.user.as_deref().unwrap_or_default(),
            binding: identity.binding.as_deref(),
        };
        Self {
            id: &identity.id,
            ends: identity.ends,
            details: (session.place() == Place::Browser).then_some(details),
            is_remembered: identity.is_remembered,
        }
    }

    pub(super) fn place(&self) -> Place {
        if self.details.is_some() { Place::Browser } else { Place::Server }
    }

    pub(super) fn claim(&self) -> Claim {
        let is_anonymous = self.details.as_ref().is_some_and(|details| details.user.is_empty());
        Claim { id: self.id.into(), ends: self.ends, place: self.place(), is_anonymous }
    }

    pub(super) fn remains(&self) -> Remains {
        let user = self.details.as_ref().map(|details| details.user.into());
        Remains { id: self.id.into(), user, ends: self.ends }
    }

    /// `None` if the session is in cookies and its data is missing.
    pub(super) fn with(&self, data: Option<DataForm<'_>>) -> Option<Stored> {
        let Self { id, ends, is_remembered, .. } = *self;
        let Some(Details { created, stamp, user, binding }) = self.details else {
            return Some(Stored::Handle(Handle { id: id.into(), ends, is_remembered }));
        };
        let DataForm { activity, contents } = data?;
        let identity = Identity {
            id: id.into(),
            created,
            ends,
            stamp,
            user: (!user.is_empty()).then(|| user.into()),
            binding: binding.map(Into::into),
            is_remembered,
        };
        Some(Stored::Whole(Snapshot {
            identity: Arc::new(identity),
            contents: Arc::new(contents.into_owned()),
            activity,
            version: None,
            on_server: None,
        }))
    }
}

pub(super) fn encode_identity(mark: &Mark, session: &Snapshot) -> Result<Vec<u8>> {
    let kind = if session.identity.is_remembered { REMEMBERED } else { IDENTITY };
    encode(kind, &(mark, Head::of(session)), 0)
}

pub(super) fn encode_marker(mark: &Mark) -> Result<Vec<u8>> {
    encode(MARKER, mark, 0)
}

/// What the session's data cookie holds. A signed-in session on a server has none.
pub(super) fn encode_data(mark: &Mark, session: &Snapshot) -> Result<Option<Vec<u8>>> {
    let data = (session.place() == Place::Browser).then(|| DataForm::of(session));
    let bytes = session.contents.data.bytes();
    match session.user() {
        Some(_) => data.map(|data| encode(DATA, &data, bytes)).transpose(),
        None => encode(ANONYMOUS, &(mark, Head::of(session), data), bytes).map(Some),
    }
}

pub(super) fn encode_activity(activity: Activity) -> Result<Vec<u8>> {
    encode(ACTIVITY, &activity, 0)
}

pub(super) fn decode_activity(bytes: &[u8]) -> Option<Activity> {
    decode(ACTIVITY, bytes)
}

/// Each form begins with the time that orders two copies of it. Any of them is newer than a record
/// map, in which the first release kept a session.
pub(super) fn rank(bytes: &[u8]) -> Option<u64> {
    match bytes {
        [IDENTITY..=REMEMBERED, rest @ ..] => {
            Some(postcard::from_bytes::<Timestamp>(rest).ok()?.as_millis() | 1 << 63)
        }
        _ => by_written(bytes),
    }
}

/// Whether it may open under a key that is too old for an ordinary session.
pub(super) fn may_outlast(plaintext: &[u8]) -> bool {
    matches!(plaintext, [REMEMBERED | MARKER, ..])
}

/// `fields` is how many bytes the application's fields take in `value`.
fn encode(kind: u8, value: &impl Serialize, fields: usize) -> Result<Vec<u8>> {
    let failed = |_| Error::mistake("the session does not encode");
    postcard::to_io(&(kind, value), Vec::with_capacity(128 + fields)).map_err(failed)
}

fn decode<'a, T: Deserialize<'a>>(kind: u8, bytes: &'a [u8]) -> Option<T> {
    match postcard::take_from_bytes(bytes.strip_prefix(&[kind])?) {
        Ok((value, [])) => Some(value),
        _ => None,
    }
}
