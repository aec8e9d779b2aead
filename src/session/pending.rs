//! A sign-in that waits for its second step.
//!
//! It is one of the browser's records, beside the session and not in it. So only the browser that
//! passed the first step has it, and code that does not ask for it sees no user. Where nodes share
//! a store, a record there is empty while it is open, and names the session that finishes it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::home::Home;
use super::info::SessionData;
use super::model::{Contents, Identity, Snapshot};
use super::notes::Notes;
use super::settings::Settings;
use super::sign_in::SignIn;
use crate::clock::{CLOCK_MARGIN, HOUR};
use crate::encoding::digest_key;
use crate::storage::contexts::{SIGN_IN_IN_BROWSER, SIGN_IN_PENDING};
use crate::storage::replace;
use crate::{Error, Result, StorageExt, Timestamp};

const KEY: &str = "p";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Pending {
    pub(super) id: String,
    pub(super) user: String,
    created: Timestamp,
    ends: Timestamp,
    stamp: u64,
    /// When the user's device list had last been cleared, if there is no revocation list.
    pub(super) cut: Option<Timestamp>,
    binding: Option<String>,
    pub(super) notes: Notes,
    remember: bool,
    inherit: bool,
    label: Option<String>,
    method: Option<String>,
    fields: Vec<(String, String)>,
}

impl Pending {
    /// `identity` is that of a session which would begin now, and end with the wait.
    pub(super) fn new(
        identity: Identity,
        terms: SignIn<'_>,
        notes: Notes,
        cut: Option<Timestamp>,
    ) -> Self {
        let fields = terms.fields.iter().flat_map(|fields| fields.0.data.iter());
        Self {
            id: identity.id.to_string(),
            user: terms.user.into(),
            created: identity.created,
            ends: identity.ends,
            stamp: identity.stamp,
            cut,
            binding: identity.binding.map(Into::into),
            notes,
            remember: terms.remember,
            inherit: terms.inherit,
            label: terms.label.map(Into::into),
            method: terms.method.map(Into::into),
            fields: fields.map(|(field, json)| (field.into(), json.into())).collect(),
        }
    }

    pub(super) fn fields(&self) -> SessionData {
        let mut fields = SessionData::default();
        self.fields.iter().for_each(|(field, json)| fields.0.data.insert(field, json));
        fields
    }

    /// What the first step chose.
    pub(super) fn terms<'a>(&'a self, fields: &'a SessionData) -> SignIn<'a> {
        SignIn {
            label: self.label.as_deref(),
            first_step: self.method.as_deref().map(|method| (method, self.created)),
            ..SignIn::new(&self.user).remember(self.remember).inherit(self.inherit).fields(fields)
        }
    }

    /// The form in which it is judged, so that whatever ends a session ends it too.
    pub(super) fn as_session(&self, settings: &Settings) -> Result<Snapshot> {
        let identity = Identity {
            id: self.id.as_str().into(),
            created: self.created,
            ends: self.ends,
            stamp: self.stamp,
            user: Some(self.user.as_str().into()),
            binding: self.binding.as_deref().map(Into::into),
            is_remembered: false,
        };
        let mut contents = Contents::default();
        self.notes.put(&mut contents)?;
        Ok(Snapshot {
            activity: settings.policy.activity(&identity, self.created),
            identity: Arc::new(identity),
            contents: Arc::new(contents),
            version: None,
            on_server: None,
        })
    }
}

/// In the browser.
impl Pending {
    pub(super) async fn read(home: &Home) -> Result<Option<Self>> {
        Ok(home.records().read_json(SIGN_IN_IN_BROWSER, KEY).await?.map(|record| record.value))
    }

    pub(super) async fn write(&self, home: &Home) -> Result<()> {
        // It outlasts its timeout, so that the next page can say what has happened.
        let expires = Some(self.ends + HOUR);
        home.records().put_json(SIGN_IN_IN_BROWSER, KEY, self, expires).await.map(drop)
    }

    pub(super) async fn remove(home: &Home) -> Result<()> {
        home.records().delete(SIGN_IN_IN_BROWSER, KEY, None).await.map(drop)
    }
}

/// On the server. With no shared store it counts as open.
impl Pending {
    pub(super) async fn open(&self, settings: &Settings) -> Result<()> {
        let Some(store) = settings.shared_store() else { return Ok(()) };
        let expires = Some(self.ends + CLOCK_MARGIN);
        store.create(SIGN_IN_PENDING, &digest_key([&self.id]), "", expires).await.map(drop)
    }

    pub(super) async fn is_open(&self, settings: &Settings) -> Result<bool> {
        let Some(store) = settings.shared_store() else { return Ok(true) };
        let record = store.read(SIGN_IN_PENDING, &digest_key([&self.id])).await?;
        Ok(record.is_some_and(|record| record.value.is_empty()))
    }

    /// Uses it up for the new `session`. Of several calls, one succeeds.
    pub(super) async fn take(&self, settings: &Settings, session: &str) -> Result<()> {
        self.swap(settings, "", session).await?.then_some(()).ok_or(Error::NotSignedIn)
    }

    /// Opens it again if `session` has taken it, and nothing has closed it since.
    pub(super) async fn give_back(&self, settings: &Settings, session: &str) -> Result<()> {
        self.swap(settings, session, "").await.map(drop)
    }

    /// Ends it for good.
    pub(super) async fn close(&self, settings: &Settings) -> Result<()> {
        let Some(store) = settings.shared_store() else { return Ok(()) };
        store.delete(SIGN_IN_PENDING, &digest_key([&self.id]), None).await.map(drop)
    }

    async fn swap(&self, settings: &Settings, from: &str, to: &str) -> Result<bool> {
        let Some(store) = settings.shared_store() else { return Ok(true) };
        let key = digest_key([&self.id]);
        let record = store.read(SIGN_IN_PENDING, &key).await?;
        let Some(old) = record.filter(|record| record.value == from) else { return Ok(false) };
        Ok(replace(store, SIGN_IN_PENDING, &key, to, old.expires, Some(old.version))
            .await?
            .is_some())
    }
}
