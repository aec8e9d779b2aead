//! The plaintexts of a session's cookies. `docs/format.md` specifies them.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::kinds::{ACTIVITY, ANONYMOUS, DATA, IDENTITY, REMEMBERED, SIGNED_OUT};
use super::tags::Tag;
use crate::backend::client::Payload;
use crate::state::session::{Activity, Claim, Contents, Fields, Found, Held};
use crate::web::transport::{by_written, is_domain};
use crate::{Error, Result, Timestamp};

/// Where a session's cookies are, and how new it is.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Mark {
    /// When it was made, raised if need be to exceed that of every mark that its request brought.
    pub(super) order: Timestamp,
    pub(super) tag: Tag,
    /// The cookies stay under the domain that they began with, so that no name comes twice.
    pub(super) domain: Option<String>,
    /// The identity's kind says this.
    #[serde(skip)]
    pub(super) is_remembered: bool,
}

impl Mark {
    pub(super) fn after(
        earlier: Option<Timestamp>,
        tag: Tag,
        domain: Option<String>,
        now: Timestamp,
    ) -> Self {
        let order = earlier.map_or(now, |earlier| now.max(earlier + Duration::from_millis(1)));
        Self { order, tag, domain, is_remembered: false }
    }

    fn checked(self) -> Option<Self> {
        (self.tag.is_valid() && self.domain.as_deref().is_none_or(is_domain)).then_some(self)
    }
}

/// What never changes in a session.
#[derive(Serialize, Deserialize)]
pub(super) struct Head<'a> {
    pub(super) id: &'a str,
    pub(super) ends: Timestamp,
    /// `None` if the session is on a server.
    #[serde(borrow)]
    rest: Option<Rest<'a>>,
    #[serde(skip)]
    is_remembered: bool,
}

#[derive(Serialize, Deserialize)]
struct Rest<'a> {
    created: Timestamp,
    stamp: u64,
    /// Empty for an anonymous session.
    user: &'a str,
    binding: Option<&'a str>,
}

/// What a handler changes. Writing it shows activity too, also when nothing else would fit.
#[derive(Serialize, Deserialize)]
pub(super) struct Data<'a> {
    activity: Activity,
    contents: Cow<'a, Contents>,
}

impl<'a> Head<'a> {
    fn of(session: &'a Fields, on_server: bool) -> Self {
        let Fields { id, created, ends, stamp, user, binding, .. } = session;
        let (user, binding) = (user.as_deref().unwrap_or_default(), binding.as_deref());
        let rest = (!on_server).then_some(Rest { created: *created, stamp: *stamp, user, binding });
        Self { id, ends: *ends, rest, is_remembered: session.is_remembered }
    }

    pub(super) fn is_on_server(&self) -> bool {
        self.rest.is_none()
    }

    pub(super) fn claim(&self, is_anonymous: bool) -> Claim {
        Claim {
            id: self.id.into(),
            ends: self.ends,
            is_on_server: self.is_on_server(),
            is_anonymous,
        }
    }

    /// `None` if the session is in cookies and its data is missing.
    pub(super) fn with(&self, data: Option<Data<'_>>) -> Option<Held> {
        let Self { id, ends, rest, .. } = self;
        let is_remembered = self.is_remembered;
        let &Some(Rest { created, stamp, user, binding }) = rest else {
            return Some(Held::Handle { id: (*id).into(), ends: *ends, is_remembered });
        };
        let Data { activity, contents } = data?;
        let fields = Fields {
            id: (*id).into(),
            created,
            ends: *ends,
            stamp,
            user: (!user.is_empty()).then(|| user.into()),
            binding: binding.map(Into::into),
            is_remembered,
            contents: contents.into_owned(),
            on_server: Default::default(),
        };
        Some(Held::Whole(Found { fields: Arc::new(fields), activity, version: None }))
    }
}

impl<'a> Data<'a> {
    fn of(session: &'a Found) -> Self {
        Self { activity: session.activity, contents: Cow::Borrowed(&session.fields.contents) }
    }
}

fn encode(kind: u8, value: &impl Serialize) -> Result<Payload> {
    let failed = |_| Error::mistake("the session does not encode");
    let bytes = postcard::to_io(&(kind, value), Vec::with_capacity(512)).map_err(failed)?;
    Ok(Arc::new(bytes))
}

fn decode<'a, T: Deserialize<'a>>(kind: u8, bytes: &'a [u8]) -> Option<T> {
    match postcard::take_from_bytes(bytes.strip_prefix(&[kind])?) {
        Ok((value, [])) => Some(value),
        _ => None,
    }
}

pub(super) fn encode_identity(mark: &Mark, session: &Fields, on_server: bool) -> Result<Payload> {
    let kind = if session.is_remembered { REMEMBERED } else { IDENTITY };
    encode(kind, &(mark, Head::of(session, on_server)))
}

pub(super) fn encode_signed_out(mark: &Mark) -> Result<Payload> {
    encode(SIGNED_OUT, mark)
}

/// An identity, or with no head what a sign-out has left in its place.
pub(super) fn decode_identity(bytes: &[u8]) -> Option<(Mark, Option<Head<'_>>)> {
    let is_remembered = bytes.first() == Some(&REMEMBERED);
    match decode::<(Mark, Head<'_>)>(if is_remembered { REMEMBERED } else { IDENTITY }, bytes) {
        Some((_, Head { rest: Some(Rest { user: "", .. }), .. })) => None,
        Some((mark, head)) => {
            Some((Mark { is_remembered, ..mark }.checked()?, Some(Head { is_remembered, ..head })))
        }
        None => Some((decode::<Mark>(SIGNED_OUT, bytes)?.checked()?, None)),
    }
}

pub(super) fn encode_anonymous(mark: &Mark, session: &Found, on_server: bool) -> Result<Payload> {
    let data = (!on_server).then(|| Data::of(session));
    encode(ANONYMOUS, &(mark, Head::of(&session.fields, on_server), data))
}

pub(super) fn decode_anonymous(bytes: &[u8]) -> Option<(Mark, Head<'_>, Option<Data<'_>>)> {
    let (mark, head, data): (Mark, Head<'_>, _) = decode(ANONYMOUS, bytes)?;
    head.rest.as_ref().is_none_or(|rest| rest.user.is_empty()).then_some((
        mark.checked()?,
        head,
        data,
    ))
}

pub(super) fn encode_data(session: &Found) -> Result<Payload> {
    encode(DATA, &Data::of(session))
}

pub(super) fn decode_data(bytes: &[u8]) -> Option<Data<'_>> {
    decode(DATA, bytes)
}

pub(super) fn encode_activity(activity: Activity) -> Result<Payload> {
    encode(ACTIVITY, &activity)
}

pub(super) fn decode_activity(bytes: &[u8]) -> Option<Activity> {
    decode(ACTIVITY, bytes)
}

/// Each form begins with the time that orders two copies of it. Any of them is newer than a record
/// map, in which the earlier format kept a session.
pub(super) fn rank(bytes: &[u8]) -> Option<u64> {
    match bytes {
        [IDENTITY..=REMEMBERED, rest @ ..] => {
            Some(postcard::from_bytes::<Timestamp>(rest).ok()?.as_millis() | 1 << 63)
        }
        _ => by_written(bytes),
    }
}

/// Whatever decodes must be of one form alone, and must encode to something that decodes again.
#[cfg(fuzzing)]
pub(crate) fn fuzz_forms(bytes: &[u8]) {
    let (identity, anonymous) = (decode_identity(bytes), decode_anonymous(bytes));
    let (data, activity) = (decode_data(bytes), decode_activity(bytes));
    let forms = [identity.is_some(), anonymous.is_some(), data.is_some(), activity.is_some()];
    let count = forms.iter().filter(|&&decodes| decodes).count();
    assert!(count <= 1 && (count == 0 || rank(bytes).is_some()));
    if let Some((mark, Some(head))) = identity {
        let activity = Activity { seen: head.ends, until: head.ends };
        let data = Data { activity, contents: Cow::default() };
        if let Some(Held::Whole(found)) = head.with(Some(data)) {
            assert!(found.fields.user.is_some());
            assert!(
                decode_identity(&encode_identity(&mark, &found.fields, false).unwrap()).is_some()
            );
        }
    }
    if let Some((mark, head, data)) = anonymous
        && let Some(Held::Whole(found)) = head.with(data)
    {
        assert!(found.fields.user.is_none());
        assert!(decode_anonymous(&encode_anonymous(&mark, &found, false).unwrap()).is_some());
        let again = encode_data(&found).unwrap();
        assert!(*decode_data(&again).unwrap().contents == found.fields.contents);
    }
}
