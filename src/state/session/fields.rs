//! What a session holds, and its JSON forms. `docs/format.md` specifies them.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::ser::Error as _;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::RawValue;

use crate::encoding::from_json;
use crate::{Error, Result, Timestamp};

/// The context of sessions, on a server and in a browser's store.
pub(crate) const CONTEXT: &str = "sealstore.session";

/// One session. Only `contents` ever changes.
#[derive(Clone)]
pub(crate) struct Fields {
    pub(crate) id: String,
    pub(crate) created: Timestamp,
    /// Fixed at the start, so that raising the timeout cannot outlast a revocation.
    pub(crate) ends: Timestamp,
    /// Where the revocation log stood at the start.
    pub(crate) stamp: u64,
    pub(crate) user: Option<String>,
    pub(crate) binding: Option<String>,
    pub(crate) contents: Contents,
}

/// What handlers put in a session. The order is that of the data cookie.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contents {
    /// JSON by field.
    pub(super) data: BTreeMap<String, Box<str>>,
    pub(super) authentications: Vec<(String, Timestamp, Timestamp)>,
    pub(super) services: Vec<(String, String)>,
}

/// When a browser was last seen, and how long the idle timeout of that moment gave it.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Activity {
    pub(crate) seen: Timestamp,
    pub(crate) until: Timestamp,
}

impl Activity {
    /// That of a record. If it does not say how long it was given, only its expiry counts.
    pub(super) fn of_record(expires: Option<Timestamp>, span: Option<u64>, now: Timestamp) -> Self {
        let until = expires.unwrap_or(Timestamp::MAX);
        Self { seen: span.map_or(now, |span| until - Duration::from_millis(span)), until }
    }

    /// In milliseconds.
    pub(super) fn span(self) -> u64 {
        self.until.as_millis().saturating_sub(self.seen.as_millis())
    }
}

/// Read from an array or an object, so the order here is fixed.
#[derive(Deserialize)]
struct Json {
    i: String,
    c: Timestamp,
    e: Timestamp,
    r: u64,
    #[serde(default)]
    p: Option<String>,
    #[serde(default)]
    b: Option<String>,
    #[serde(default)]
    d: BTreeMap<String, Box<RawValue>>,
    #[serde(default)]
    a: Vec<(String, Timestamp, Timestamp)>,
    #[serde(default)]
    s: Vec<(String, String)>,
    #[serde(default)]
    t: Option<u64>,
}

#[derive(Serialize)]
struct Object<'a> {
    i: &'a str,
    c: Timestamp,
    e: Timestamp,
    r: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    p: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    b: Option<&'a str>,
    d: Data<'a>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    a: &'a [(String, Timestamp, Timestamp)],
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    s: &'a [(String, String)],
    t: u64,
}

struct Data<'a>(&'a BTreeMap<String, Box<str>>);

impl Serialize for Data<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeMap;
        let mut map = serializer.serialize_map(Some(self.0.len()))?;
        for (field, json) in self.0 {
            let value: &RawValue = serde_json::from_str(json).map_err(S::Error::custom)?;
            map.serialize_entry(field, value)?;
        }
        map.end()
    }
}

impl Fields {
    /// The session in a record, and the [span](Activity::span) that the record states.
    pub(super) fn from_json(text: &str) -> Result<(Self, Option<u64>)> {
        let Json { i, c, e, r, p, b, d, a, s, t } = from_json(text)?;
        let data = d.into_iter().map(|(field, value)| (field, value.into())).collect();
        let contents = Contents { data, authentications: a, services: s };
        Ok((Self { id: i, created: c, ends: e, stamp: r, user: p, binding: b, contents }, t))
    }

    /// The form on a server.
    pub(super) fn to_object(&self, activity: Activity) -> Result<String> {
        json(&Object {
            i: &self.id,
            c: self.created,
            e: self.ends,
            r: self.stamp,
            p: self.user.as_deref(),
            b: self.binding.as_deref(),
            d: Data(&self.contents.data),
            a: &self.contents.authentications,
            s: &self.contents.services,
            t: activity.span(),
        })
    }

    /// The form in a browser's record. It stops at the last field in use, since room is short.
    pub(super) fn to_array(&self) -> Result<String> {
        let Self { id, created, ends, stamp, user, binding, contents } = self;
        let Contents { data, authentications, services } = contents;
        let (d, a, s) = (Data(data), authentications, services);
        if !s.is_empty() {
            json(&(id, created, ends, stamp, user, binding, d, a, s))
        } else if !a.is_empty() {
            json(&(id, created, ends, stamp, user, binding, d, a))
        } else if !data.is_empty() {
            json(&(id, created, ends, stamp, user, binding, d))
        } else if binding.is_some() {
            json(&(id, created, ends, stamp, user, binding))
        } else {
            json(&(id, created, ends, stamp, user))
        }
    }

    /// The same session with other contents.
    pub(super) fn with(&self, contents: Contents) -> Self {
        let Self { id, user, binding, .. } = self;
        Self { id: id.clone(), user: user.clone(), binding: binding.clone(), contents, ..*self }
    }

    /// What of this session passes to the one that signs `user` in.
    pub(super) fn bequest(&self, user: &str) -> Contents {
        match &self.user {
            Some(own) if own == user => self.contents.clone(),
            Some(_) => Contents::default(),
            // Its authentications may have been someone else's.
            None => Contents { data: self.contents.data.clone(), ..Contents::default() },
        }
    }
}

/// Each value was checked when it was accepted.
fn json(session: &impl Serialize) -> Result<String> {
    serde_json::to_string(session)
        .map_err(|_| Error::Corrupt("a field of the session is not JSON".into()))
}
