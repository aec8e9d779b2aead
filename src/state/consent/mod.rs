//! What users have agreed to: the release of attributes, and terms of use.

mod codec;
mod decision;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use self::codec::Entry;
pub use self::decision::{Decision, Subject};
use super::{check_lifetime, check_name};
use crate::clock::DAY;
use crate::encoding::digest_key;
use crate::storage::{Backoff, Version, replace};
use crate::{Error, Result, ServerStorage, StorageExt, StorageService};

const CONTEXT: &str = crate::storage::contexts::CONSENT;
const MAX_DECISIONS: usize = 1_000;
const MAX_ATTRIBUTES: usize = 256;
/// Left free in a browser's store, so that a session can be written in the same response.
const ROOM_FOR_A_SESSION: usize = 350;

/// The attributes that a service would get: their names, each with its values.
pub type Attributes = BTreeMap<String, Vec<String>>;

/// How decisions are kept: in the browser, unless [`on_server`](Self::on_server) says otherwise.
///
/// Give this to [`ClientLayerBuilder::consents`](crate::web::ClientLayerBuilder::consents), and
/// handlers can call [`Browser::consent`](crate::web::Browser::consent).
///
/// ```
/// use sealstore::state::{Attributes, Consents, Release};
///
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// # let browser = sealstore::testing::TestBrowser::new()?.store("consent")?;
/// let consent = Consents::new().of(browser, "alice")?; // or `browser.consent("alice")?`
/// let wanted = Attributes::from([
///     ("mail".into(), vec!["alice@example.org".into()]),
///     ("phone".into(), vec!["555 0100".into()]),
/// ]);
/// assert_eq!(consent.check("https://wiki.example", &wanted).await?, Release::Ask);
///
/// consent.decide("https://wiki.example", &wanted, &["mail"]).await?;
/// let release = consent.check("https://wiki.example", &wanted).await?;
/// assert_eq!(release, Release::Only(vec!["mail".into()]));
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Consents {
    server: Option<Arc<dyn ServerStorage>>,
    lifetime: Duration,
    compare_values: bool,
}

impl Consents {
    /// Decisions in the browser that last a year.
    pub fn new() -> Self {
        Self { server: None, lifetime: DAY * 365, compare_values: false }
    }

    pub(crate) fn server(&self) -> Option<&Arc<dyn ServerStorage>> {
        self.server.as_ref()
    }

    /// Keeps decisions in `store`, so that they follow the user from browser to browser.
    pub fn on_server(mut self, store: impl ServerStorage + 'static) -> Self {
        self.server = Some(Arc::new(store));
        self
    }

    /// How long a decision lasts, to the second: 400 days at most.
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = lifetime;
        self
    }

    /// Also asks again when an attribute's values change.
    pub fn compare_values(mut self) -> Self {
        self.compare_values = true;
        self
    }

    /// The decisions of `user`, who is at the browser whose store this is.
    pub fn of(&self, browser: impl StorageService + 'static, user: &str) -> Result<Consent> {
        self.checked_lifetime()?;
        check_name("a user's name", user)?;
        let digest = digest_key([user]);
        // A browser's users share one record, so that the oldest decision goes whoever made it.
        let (store, key): (Arc<dyn StorageService>, _) = match &self.server {
            Some(server) => (server.clone(), digest.clone()),
            None => (Arc::new(browser), "c".into()),
        };
        Ok(Consent { settings: self.clone(), store, key, user: digest[..12].into() })
    }

    pub(crate) fn checked_lifetime(&self) -> Result<Duration> {
        check_lifetime("a decision's lifetime", self.lifetime)
    }
}

impl Default for Consents {
    fn default() -> Self {
        Self::new()
    }
}

/// One user's decisions. When the store is full, or holds 1,000, the oldest goes.
///
/// Names are 1 to 1,024 bytes, and a decision covers 256 attributes at most.
pub struct Consent {
    settings: Consents,
    store: Arc<dyn StorageService>,
    key: String,
    user: String,
}

/// What to do about a service's request for attributes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub enum Release {
    /// Ask the user, and release nothing yet.
    Ask,
    /// Release the attributes with these names.
    Only(Vec<String>),
}

impl Consent {
    /// Which of `attributes` may go to `service`. If they are not those that the user decided on,
    /// the answer is to ask again.
    pub async fn check(&self, service: &str, attributes: &Attributes) -> Result<Release> {
        let entries = self.own().await?;
        let about =
            |subject: Subject| entries.iter().find(|entry| entry.decision.subject == subject);
        let Some(Entry { decision, digest, .. }) = about(Subject::Service(service.into())) else {
            let all = about(Subject::AllServices).map(|_| attributes.keys().cloned().collect());
            return Ok(all.map_or(Release::Ask, Release::Only));
        };
        let mut decided: Vec<_> = decision.approved.iter().chain(&decision.refused).collect();
        decided.sort_unstable();
        let same_values =
            !self.settings.compare_values || *digest == self.digest_of_values(attributes);
        let unchanged = same_values && decided.into_iter().eq(attributes.keys());
        Ok(if unchanged { Release::Only(decision.approved.clone()) } else { Release::Ask })
    }

    /// Records that the user saw `attributes`, and approved those of them that are named.
    pub async fn decide(
        &self,
        service: &str,
        attributes: &Attributes,
        approved: &[impl AsRef<str>],
    ) -> Result<()> {
        check_name("a service's name", service)?;
        if attributes.len() > MAX_ATTRIBUTES {
            return Err(Error::InvalidInput(format!(
                "a decision covers {MAX_ATTRIBUTES} attributes at most"
            )));
        }
        attributes.keys().try_for_each(|name| check_name("an attribute's name", name))?;
        let mut entry =
            self.entry(Subject::Service(service.into()), self.digest_of_values(attributes));
        let is_approved = |name: &String| approved.iter().any(|approved| approved.as_ref() == name);
        (entry.decision.approved, entry.decision.refused) =
            attributes.keys().cloned().partition(is_approved);
        self.add(entry).await
    }

    /// Records a yes to every service. Decisions about single services come first, and those
    /// that refuse something now last as long as this does.
    pub async fn approve_all_services(&self) -> Result<()> {
        self.add(self.entry(Subject::AllServices, String::new())).await
    }

    /// Whether the user has accepted the terms `id` with exactly this `text`.
    pub async fn has_accepted(&self, id: &str, text: &str) -> Result<bool> {
        let (subject, digest) = (Subject::Terms(id.into()), short_digest([text]));
        Ok(self.own().await?.iter().any(|e| e.decision.subject == subject && e.digest == digest))
    }

    /// Records that the user accepted the terms `id` with this `text`.
    pub async fn accept(&self, id: &str, text: &str) -> Result<()> {
        check_name("the id of the terms", id)?;
        self.add(self.entry(Subject::Terms(id.into()), short_digest([text]))).await
    }

    /// The user's decisions, oldest first.
    pub async fn list(&self) -> Result<Vec<Decision>> {
        Ok(self.own().await?.into_iter().map(|entry| entry.decision).collect())
    }

    /// Forgets the user's decision about `subject`.
    pub async fn withdraw(&self, subject: &Subject) -> Result<()> {
        self.change(|other| other == subject, None).await
    }

    /// Forgets all of the user's decisions.
    pub async fn withdraw_all(&self) -> Result<()> {
        self.change(|_| true, None).await
    }

    fn entry(&self, subject: Subject, digest: String) -> Entry {
        let expires = self.store.now() + self.settings.lifetime;
        let decision = Decision { subject, approved: Vec::new(), refused: Vec::new(), expires };
        Entry { user: self.user.clone(), decision, digest }
    }

    fn digest_of_values(&self, attributes: &Attributes) -> String {
        let of_one = |(name, values): (&String, &Vec<String>)| {
            let mut values: Vec<_> = values.iter().collect();
            values.sort_unstable();
            digest_key([name].into_iter().chain(values))
        };
        if self.settings.compare_values {
            short_digest(attributes.iter().map(of_one))
        } else {
            String::new()
        }
    }

    async fn load(&self) -> Result<(Vec<Entry>, Option<Version>)> {
        let Some(record) = self.store.read(CONTEXT, &self.key).await? else {
            return Ok((Vec::new(), None));
        };
        let (mut entries, now) = (codec::decode(&record.value)?, self.store.now());
        entries.retain(|entry| entry.decision.expires > now);
        Ok((entries, Some(record.version)))
    }

    async fn own(&self) -> Result<Vec<Entry>> {
        Ok(self.load().await?.0.into_iter().filter(|entry| entry.user == self.user).collect())
    }

    async fn add(&self, entry: Entry) -> Result<()> {
        self.change(|other| *other == entry.decision.subject, Some(&entry)).await
    }

    async fn change(&self, goes: impl Fn(&Subject) -> bool, new: Option<&Entry>) -> Result<()> {
        let mut backoff = Backoff::default();
        loop {
            let (mut entries, seen) = self.load().await?;
            entries.retain(|entry| entry.user != self.user || !goes(&entry.decision.subject));
            let refusals = match new {
                Some(yes) if yes.decision.subject == Subject::AllServices => {
                    self.renew_refusals(&mut entries, yes)
                }
                _ => Vec::new(),
            };
            entries.extend(new.cloned().into_iter().chain(refusals));
            if self.save(entries, seen, new.is_some()).await? {
                return Ok(());
            }
            backoff.wait().await?;
        }
    }

    /// Takes out the user's refusals, to be put after a global yes and to last as long. If one were
    /// dropped or expired first, that yes would release what it held back.
    fn renew_refusals(&self, entries: &mut Vec<Entry>, yes: &Entry) -> Vec<Entry> {
        let refusals =
            entries.extract_if(.., |e| e.user == self.user && !e.decision.refused.is_empty());
        let renew = |mut entry: Entry| {
            entry.decision.expires = entry.decision.expires.max(yes.decision.expires);
            entry
        };
        refusals.map(renew).collect()
    }

    /// `false` means that another writer got in between.
    async fn save(
        &self,
        mut entries: Vec<Entry>,
        seen: Option<Version>,
        make_room: bool,
    ) -> Result<bool> {
        let capabilities = self.store.capabilities();
        let reserve = if capabilities.server_side { 0 } else { ROOM_FOR_A_SESSION };
        let room = capabilities.max_value_bytes.saturating_sub(reserve);
        while let Some(expires) = entries.iter().map(|entry| entry.decision.expires).max() {
            let may_drop = make_room && entries.len() > 1;
            let text = codec::encode(&entries)?;
            if let Some(text) =
                text.filter(|t| !may_drop || (t.len() <= room && entries.len() <= MAX_DECISIONS))
            {
                match replace(&*self.store, CONTEXT, &self.key, &text, Some(expires), seen).await {
                    Err(Error::TooLarge { .. }) if may_drop => {}
                    outcome => return Ok(outcome?.is_some()),
                }
            }
            entries.remove(0);
        }
        match self.store.delete(CONTEXT, &self.key, seen).await {
            Err(Error::VersionMismatch) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }
}

fn short_digest(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    digest_key(parts)[..8].into()
}

impl fmt::Debug for Consents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Consents").field("lifetime", &self.lifetime).finish_non_exhaustive()
    }
}

impl fmt::Debug for Consent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Consent").finish_non_exhaustive()
    }
}
