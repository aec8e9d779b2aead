//! What the library keeps among a session's fields, under a name that no application can use.

use serde::{Deserialize, Serialize};

use super::model::{Contents, Snapshot};
use crate::encoding::{digest_key, from_json, to_json};
use crate::{Result, Timestamp};

pub(super) const FIELD: &str = "";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Notes {
    /// The [`fingerprint`] of the account's credential at the sign-in.
    #[serde(rename = "c", default, skip_serializing_if = "Option::is_none")]
    pub(super) credential: Option<String>,
    /// The id at the sign-in, if that has changed while devices are bound.
    #[serde(rename = "o", default, skip_serializing_if = "Option::is_none")]
    pub(super) origin: Option<String>,
    /// On a server, the time from which each request needs its device's proof.
    #[serde(rename = "g", default, skip_serializing_if = "Option::is_none")]
    pub(super) proof_from: Option<Timestamp>,
}

/// It differs for each session, so that it does not show which accounts share a password.
pub(super) fn fingerprint(session: &str, credential: &str) -> String {
    digest_key(["credential", session, credential])[..16].into()
}

/// The id that the session had at its sign-in. A device's binding belongs to that.
pub(super) fn origin(session: &Snapshot) -> Result<String> {
    Ok(Notes::of(session)?.origin_of(session.id()).into())
}

impl Notes {
    pub(super) fn of(session: &Snapshot) -> Result<Self> {
        session.contents.data.get(FIELD).map_or(Ok(Self::default()), from_json)
    }

    pub(super) fn put(&self, contents: &mut Contents) -> Result<()> {
        match *self == Self::default() {
            true => contents.data.remove(FIELD),
            false => contents.data.insert(FIELD, &to_json(self)?),
        }
        Ok(())
    }

    /// The id that the session `id` had at its sign-in.
    pub(super) fn origin_of<'a>(&'a self, id: &'a str) -> &'a str {
        self.origin.as_deref().unwrap_or(id)
    }

    pub(super) fn is_for(&self, session: &str, credential: &str) -> bool {
        self.credential.as_deref() == Some(&fingerprint(session, credential))
    }
}
