//! What a session holds, and its JSON forms. `docs/format.md` specifies them.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use super::data::Data;
use crate::encoding::from_json;
use crate::storage::Version;
use crate::{Error, Result, Timestamp};

/// The context of sessions, on a server and in a browser's store.
pub(crate) const CONTEXT: &str = crate::storage::contexts::SESSIONS;

/// One session. Only `contents` and `on_server` ever change.
#[derive(Clone)]
pub(crate) struct Fields {
    pub(crate) id: Arc<str>,
    pub(crate) created: Timestamp,
    /// Fixed at the start, so that raising the timeout cannot outlast a revocation.
    pub(crate) ends: Timestamp,
    /// Where the revocation log stood at the start.
    pub(crate) stamp: u64,
    pub(crate) user: Option<Arc<str>>,
    pub(crate) binding: Option<Arc<str>>,
    pub(crate) is_remembered: bool,
    pub(crate) contents: Contents,
    pub(crate) on_server: OnServer,
}

/// What only the record on a server says.
#[derive(Clone, Copy, Default)]
pub(crate) struct OnServer {
    /// Whether the user's list of sessions has it.
    pub(super) is_listed: bool,
    /// Raised by each change to the contents, or 0 if no node with a cache has written it.
    pub(crate) revision: u64,
}

/// A session as it was read or written.
#[derive(Clone)]
pub(crate) struct Found {
    pub(crate) fields: Arc<Fields>,
    pub(crate) activity: Activity,
    /// That of its record, if it is one.
    pub(crate) version: Option<Version>,
}

/// What handlers put in a session. The order is that of the data cookie.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub(super) data: Data,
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
struct Json<'a> {
    #[serde(borrow)]
    i: Text<'a>,
    c: Timestamp,
    e: Timestamp,
    r: u64,
    #[serde(default)]
    p: Option<Text<'a>>,
    #[serde(default)]
    b: Option<Text<'a>>,
    #[serde(default, deserialize_with = "raw_values")]
    d: Data,
    #[serde(default)]
    a: Vec<(String, Timestamp, Timestamp)>,
    #[serde(default)]
    s: Vec<(String, String)>,
    #[serde(default)]
    t: Option<u64>,
    #[serde(default)]
    m: bool,
    #[serde(default)]
    l: bool,
    #[serde(default)]
    v: u64,
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

fn raw_values<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Data, D::Error> {
    struct Members;

    impl<'de> Visitor<'de> for Members {
        type Value = Data;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Data, A::Error> {
            let mut data = Data::with_capacity(8, 512);
            while let Some((Text(field), value)) = map.next_entry::<_, &RawValue>()? {
                data.insert(&field, value.get());
            }
            Ok(data)
        }
    }
    deserializer.deserialize_map(Members)
}

/// The names of a session's members, in the order of its array.
const MEMBERS: &[u8; 9] = b"icerpbdas";

impl Fields {
    /// The session in a record, and the [span](Activity::span) that the record states.
    pub(super) fn from_json(text: &str) -> Result<(Self, Option<u64>)> {
        let Json { i, c, e, r, p, b, d, a, s, t, m, l, v } = from_json(text)?;
        let (id, [user, binding]) = (i.0.into(), [p, b].map(|text| text.map(|it| it.0.into())));
        let contents = Contents { data: d, authentications: a, services: s };
        let (created, ends, on_server) = (c, e, OnServer { is_listed: l, revision: v });
        let is_remembered = m;
        Ok((
            Self { id, created, ends, stamp: r, user, binding, is_remembered, contents, on_server },
            t,
        ))
    }

    /// The form on a server.
    pub(super) fn to_object(&self, activity: Activity) -> Result<String> {
        self.write_json(|json| {
            json.push(b'{');
            for &name in MEMBERS.iter().filter(|&&name| self.is_in_use(name)) {
                json.extend([b'"', name, b'"', b':']);
                self.write_member(name, json)?;
                json.push(b',');
            }
            if self.is_remembered {
                json.extend(b"\"m\":true,");
            }
            if self.on_server.is_listed {
                json.extend(b"\"l\":true,");
            }
            if self.on_server.revision > 0 {
                json.extend(format!("\"v\":{},", self.on_server.revision).bytes());
            }
            json.extend(b"\"t\":");
            serde_json::to_writer(&mut *json, &activity.span()).map(|()| json.push(b'}'))
        })
    }

    /// The form in a browser's record. It stops at the last member in use, since room is short.
    pub(super) fn to_array(&self) -> Result<String> {
        let last = MEMBERS.iter().rposition(|&name| name == b'p' || self.is_in_use(name));
        self.write_json(|json| {
            for (at, &name) in MEMBERS[..=last.unwrap_or_default()].iter().enumerate() {
                json.push(if at == 0 { b'[' } else { b',' });
                self.write_member(name, json)?;
            }
            json.push(b']');
            Ok(())
        })
    }

    fn is_in_use(&self, member: u8) -> bool {
        match member {
            b'p' => self.user.is_some(),
            b'b' => self.binding.is_some(),
            b'd' => !self.contents.data.is_empty(),
            b'a' => !self.contents.authentications.is_empty(),
            b's' => !self.contents.services.is_empty(),
            _ => true,
        }
    }

    fn write_json(
        &self,
        write: impl FnOnce(&mut Vec<u8>) -> serde_json::Result<()>,
    ) -> Result<String> {
        let mut json = Vec::with_capacity(256 + self.contents.data.bytes());
        let text = write(&mut json).ok().and_then(|()| String::from_utf8(json).ok());
        text.ok_or_else(|| Error::mistake("the session does not encode"))
    }

    fn write_member(&self, member: u8, json: &mut Vec<u8>) -> serde_json::Result<()> {
        use serde_json::to_writer;
        match member {
            b'i' => to_writer(json, &*self.id),
            b'c' => to_writer(json, &self.created),
            b'e' => to_writer(json, &self.ends),
            b'r' => to_writer(json, &self.stamp),
            b'p' => to_writer(json, &self.user.as_deref()),
            b'b' => to_writer(json, &self.binding.as_deref()),
            b'a' => to_writer(json, &self.contents.authentications),
            b's' => to_writer(json, &self.contents.services),
            _ => {
                json.push(b'{');
                for (at, (field, value)) in self.contents.data.iter().enumerate() {
                    json.extend((at > 0).then_some(b','));
                    to_writer(&mut *json, field)?;
                    json.push(b':');
                    // It was checked when it was accepted.
                    json.extend_from_slice(value.as_bytes());
                }
                json.push(b'}');
                Ok(())
            }
        }
    }

    /// The same session with other contents.
    pub(super) fn with(&self, contents: Contents) -> Self {
        let Self { id, user, binding, .. } = self;
        Self { id: id.clone(), user: user.clone(), binding: binding.clone(), contents, ..*self }
    }

    pub(super) fn listed(&self, is_listed: bool) -> Self {
        let mut fields = self.clone();
        fields.on_server.is_listed = is_listed;
        fields
    }

    /// What of this session passes to the one that signs `user` in.
    pub(super) fn bequest(&self, user: &str) -> Contents {
        match &self.user {
            Some(own) if **own == *user => self.contents.clone(),
            Some(_) => Contents::default(),
            // Its authentications may have been someone else's.
            None => Contents { data: self.contents.data.clone(), ..Contents::default() },
        }
    }
}
