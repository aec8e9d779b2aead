//! A session as one JSON record. `docs/format.md` specifies it.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use serde::de::{MapAccess, Visitor};
use serde::ser::{Error as _, SerializeMap};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

use super::data::Data;
use super::model::{Activity, Contents, Identity, OnServer, Place, Snapshot};
use crate::encoding::from_json;
use crate::storage::Record;
use crate::{Error, Result, Timestamp};

/// It is also read from an array, so the order here is fixed.
#[derive(Serialize, Deserialize)]
struct Json<'a> {
    #[serde(rename = "i", borrow)]
    id: Text<'a>,
    #[serde(rename = "c")]
    created: Timestamp,
    #[serde(rename = "e")]
    ends: Timestamp,
    #[serde(rename = "r")]
    stamp: u64,
    #[serde(rename = "p", default, skip_serializing_if = "Option::is_none")]
    user: Option<Text<'a>>,
    #[serde(rename = "b", default, skip_serializing_if = "Option::is_none")]
    binding: Option<Text<'a>>,
    #[serde(rename = "d", default, skip_serializing_if = "Fields::is_empty")]
    data: Fields<'a>,
    #[serde(rename = "a", default, skip_serializing_if = "<[_]>::is_empty")]
    authentications: Cow<'a, [(String, Timestamp, Timestamp)]>,
    #[serde(rename = "s", default, skip_serializing_if = "<[_]>::is_empty")]
    services: Cow<'a, [(String, String)]>,
    #[serde(rename = "t", default)]
    span: Option<u64>,
    #[serde(rename = "m", default, skip_serializing_if = "is_default")]
    is_remembered: bool,
    #[serde(rename = "l", default, skip_serializing_if = "is_default")]
    is_listed: bool,
    #[serde(rename = "v", default, skip_serializing_if = "is_default")]
    revision: u64,
}

#[derive(Serialize, Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// The application's fields as an object, with each value as it was given.
#[derive(Default)]
struct Fields<'a>(Cow<'a, Data>);

impl Snapshot {
    /// The session in a record at `place`. Unless the record says more, it was last `seen` then.
    pub(super) fn from_json(record: Record<&str>, place: Place, seen: Timestamp) -> Result<Self> {
        let json: Json<'_> = from_json(record.value)?;
        let identity = Identity {
            id: json.id.0.into(),
            created: json.created,
            ends: json.ends,
            stamp: json.stamp,
            user: json.user.map(|text| text.0.into()),
            binding: json.binding.map(|text| text.0.into()),
            is_remembered: json.is_remembered,
        };
        let contents = Contents {
            data: json.data.0.into_owned(),
            authentications: json.authentications.into_owned(),
            services: json.services.into_owned(),
        };
        let on_server = OnServer { is_listed: json.is_listed, revision: json.revision };
        Ok(Self {
            identity: Arc::new(identity),
            contents: Arc::new(contents),
            activity: Activity::of_record(record.expires, json.span, seen),
            version: Some(record.version),
            on_server: (place == Place::Server).then_some(on_server),
        })
    }

    /// The form on a server.
    pub(super) fn to_object(&self) -> Result<String> {
        encode(&self.json())
    }

    /// The form in a browser's record. It stops at the last member in use, since room is short.
    pub(super) fn to_array(&self) -> Result<String> {
        let Json {
            id, created, ends, stamp, user, binding, data, authentications, services, ..
        } = &self.json();
        if !services.is_empty() {
            encode(&(id, created, ends, stamp, user, binding, data, authentications, services))
        } else if !authentications.is_empty() {
            encode(&(id, created, ends, stamp, user, binding, data, authentications))
        } else if !data.is_empty() {
            encode(&(id, created, ends, stamp, user, binding, data))
        } else if binding.is_some() {
            encode(&(id, created, ends, stamp, user, binding))
        } else {
            encode(&(id, created, ends, stamp, user))
        }
    }

    fn json(&self) -> Json<'_> {
        let identity = &*self.identity;
        Json {
            id: Text(Cow::Borrowed(&identity.id)),
            created: identity.created,
            ends: identity.ends,
            stamp: identity.stamp,
            user: identity.user.as_deref().map(|text| Text(text.into())),
            binding: identity.binding.as_deref().map(|text| Text(text.into())),
            data: Fields(Cow::Borrowed(&self.contents.data)),
            authentications: Cow::Borrowed(&self.contents.authentications),
            services: Cow::Borrowed(&self.contents.services),
            span: Some(self.activity.span()),
            is_remembered: identity.is_remembered,
            is_listed: self.is_listed(),
            revision: self.revision(),
        }
    }
}

fn encode(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|_| Error::mistake("the session does not encode"))
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Fields<'_> {
    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Serialize for Fields<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = serializer.serialize_map(None)?;
        for (field, json) in self.0.iter() {
            let value: &RawValue = serde_json::from_str(json).map_err(S::Error::custom)?;
            object.serialize_entry(field, value)?;
        }
        object.end()
    }
}

impl<'de> Deserialize<'de> for Fields<'_> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members).map(|data| Self(Cow::Owned(data)))
    }
}

struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Data;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Data, A::Error> {
        let mut data = Data::with_room();
        while let Some((Text(field), value)) = map.next_entry::<_, &RawValue>()? {
            data.insert(&field, value.get());
        }
        Ok(data)
    }
}
