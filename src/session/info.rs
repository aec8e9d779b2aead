//! What an application sees of a session.

use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::model::{Contents, Snapshot};
use super::notes;
use crate::encoding::{from_json, to_json};
use crate::state::check_name;
use crate::{Error, Result, Timestamp};

/// A session as it was when it was read.
#[derive(Clone)]
pub struct SessionInfo(pub(super) Snapshot);

/// The application's fields, for [`Session::update`](super::Session::update) and
/// [`SignIn::fields`](super::SignIn::fields).
#[derive(Default)]
pub struct SessionData(pub(super) Contents);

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

/// One of a user's sessions, as a page of devices shows it.
#[derive(Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Device {
    /// The session's id, for [`Session::sign_out_device`](super::Session::sign_out_device).
    pub id: String,
    /// What the application [called it](super::SignIn::label), or empty. Escape it in a page.
    pub label: String,
    /// When the user signed in.
    pub created: Timestamp,
    /// When it was last active, to within a tenth of the ordinary idle timeout.
    pub last_seen: Timestamp,
    /// Whether it is the session that asked.
    pub current: bool,
    /// Whether it outlasts the browser's closing.
    pub remembered: bool,
    /// Whether it is [bound to its device](super::Session::is_device_bound).
    pub bound: bool,
}

impl SessionInfo {
    /// Its id, which alone does not let anyone use the session.
    pub fn id(&self) -> &str {
        self.0.id()
    }

    /// Who is signed in.
    pub fn user(&self) -> Option<&str> {
        self.0.user()
    }

    /// When it began, or was last signed in to.
    pub fn created(&self) -> Timestamp {
        self.0.identity.created
    }

    /// Whether the user [asked to be remembered](super::SignIn::remember).
    pub fn is_remembered(&self) -> bool {
        self.0.identity.is_remembered
    }

    /// The application's value under `field`.
    pub fn get<T: DeserializeOwned>(&self, field: &str) -> Result<Option<T>> {
        get(&self.0.contents, field)
    }

    /// The services visited, oldest first.
    pub fn services(&self) -> Vec<ServiceSession> {
        let services = self.0.contents.services.iter().cloned();
        services.map(|(service, session_id)| ServiceSession { service, session_id }).collect()
    }
}

impl SessionData {
    /// The value under `field`.
    pub fn get<T: DeserializeOwned>(&self, field: &str) -> Result<Option<T>> {
        get(&self.0, field)
    }

    /// Sets the value under `field`.
    pub fn insert<T: Serialize + ?Sized>(&mut self, field: &str, value: &T) -> Result<()> {
        self.insert_json(field, &to_json(value)?)
    }

    /// Removes the value under `field`.
    pub fn remove(&mut self, field: &str) {
        if field != notes::FIELD {
            self.0.data.remove(field);
        }
    }

    pub(super) fn insert_json(&mut self, field: &str, json: &str) -> Result<()> {
        check_name("a field's name", field)?;
        self.0.data.insert(field, json);
        Ok(())
    }
}

fn get<T: DeserializeOwned>(contents: &Contents, field: &str) -> Result<Option<T>> {
    let explain = |error| match error {
        Error::Corrupt(why) => Error::Corrupt(format!(
            "the session's field {field:?} is {why}; if its type has changed, mark the new members \
             `#[serde(default)]`, or start afresh with `get_or_default` and `modify_or_default`"
        )),
        other => other,
    };
    let json = contents.data.get(field).filter(|_| field != notes::FIELD);
    json.map(|json| from_json(json).map_err(explain)).transpose()
}

impl fmt::Debug for SessionData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SessionData").finish_non_exhaustive()
    }
}

impl fmt::Debug for SessionInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SessionInfo")
            .field("created", &self.0.identity.created)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for ServiceSession {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServiceSession").field("service", &self.service).finish_non_exhaustive()
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Device").field("created", &self.created).finish_non_exhaustive()
    }
}
