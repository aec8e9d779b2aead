//! What a session holds.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::DeserializeOwned;
use serde::ser::SerializeSeq;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::RawValue;

use crate::encoding::from_json;
use crate::{Result, Timestamp};

/// A session as it was when it was read.
#[derive(Clone)]
pub struct SessionInfo(pub(super) Stored);

/// Boxed, since it passes through several futures on every request.
pub(super) type Stored = Box<Fields>;

/// Read from an array or an object, as `docs/format.md` specifies, so the order here is fixed.
#[derive(Clone, Deserialize)]
pub(super) struct Fields {
    #[serde(rename = "i")]
    pub(super) id: String,
    #[serde(rename = "c")]
    pub(super) created: Timestamp,
    /// Fixed at the start, so that raising the timeout cannot outlast a revocation.
    #[serde(rename = "e")]
    pub(super) ends: Timestamp,
    /// Where the revocation log stood at the start.
    #[serde(rename = "r")]
    pub(super) stamp: u64,
    #[serde(rename = "p", default)]
    pub(super) user: Option<String>,
    #[serde(rename = "b", default)]
    pub(super) binding: Option<String>,
    #[serde(rename = "d", default)]
    pub(super) data: BTreeMap<String, Box<RawValue>>,
    #[serde(rename = "a", default)]
    pub(super) authentications: Vec<(String, Timestamp, Timestamp)>,
    #[serde(rename = "s", default)]
    pub(super) services: Vec<(String, String)>,
}

/// An array that stops at the last field in use, since every request carries and parses it.
impl Serialize for Fields {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { id, created, ends, stamp, user, binding, data, authentications, services } =
            self;
        let in_use = [
            binding.is_some(),
            !data.is_empty(),
            !authentications.is_empty(),
            !services.is_empty(),
        ];
        let is_needed = |from: usize| in_use[from..].contains(&true);
        let mut array = serializer.serialize_seq(None)?;
        array.serialize_element(id)?;
        array.serialize_element(created)?;
        array.serialize_element(ends)?;
        array.serialize_element(stamp)?;
        array.serialize_element(user)?;
        if is_needed(0) {
            array.serialize_element(binding)?;
        }
        if is_needed(1) {
            array.serialize_element(data)?;
        }
        if is_needed(2) {
            array.serialize_element(authentications)?;
        }
        if is_needed(3) {
            array.serialize_element(services)?;
        }
        array.end()
    }
}

/// A successful authentication, which single sign-on can reuse until it expires.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Authentication {
    /// How, such as `password`.
    pub method: String,
    /// When.
    pub at: Timestamp,
    /// When it stops counting.
    pub expires: Timestamp,
}

/// A service that the user visited, and that a logout should reach.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServiceSession {
    /// The service.
    pub service: String,
    /// The id by which that service knows the session.
    pub session_id: String,
}

impl SessionInfo {
    /// Its id, which alone does not let anyone use the session.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// Who is signed in.
    pub fn user(&self) -> Option<&str> {
        self.0.user.as_deref()
    }

    /// When it began, or was last signed in to.
    pub fn created(&self) -> Timestamp {
        self.0.created
    }

    /// The application's value under `field`.
    pub fn get<T: DeserializeOwned>(&self, field: &str) -> Result<Option<T>> {
        self.0.data.get(field).map(|value| from_json(value.get())).transpose()
    }

    /// The services visited, oldest first.
    pub fn services(&self) -> Vec<ServiceSession> {
        let services = self.0.services.iter().cloned();
        services.map(|(service, session_id)| ServiceSession { service, session_id }).collect()
    }
}

impl fmt::Debug for SessionInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SessionInfo").field("created", &self.0.created).finish_non_exhaustive()
    }
}

impl fmt::Debug for ServiceSession {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServiceSession").field("service", &self.service).finish_non_exhaustive()
    }
}
