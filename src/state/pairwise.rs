//! Identifiers that services cannot use to compare their users.

use std::fmt;
use std::sync::Arc;

use super::check_name;
use crate::encoding::{digest, digest_key};
use crate::keyring::Secret;
use crate::storage::Backoff;
use crate::storage::eviction::refuse_eviction;
use crate::{Error, Result, ServerStorage, StorageExt};

const CONTEXT: &str = crate::storage::contexts::PAIRWISE;

/// A stable identifier for each user at each service: 40 lower-case hexadecimal digits.
///
/// ```
/// use sealstore::state::Pairwise;
///
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// # let from_secret_manager = "A".repeat(43);
/// let ids = Pairwise::computed(from_secret_manager.parse()?);
/// let at_wiki = ids.id("alice", "https://wiki.example").await?;
/// assert_ne!(at_wiki, ids.id("alice", "https://shop.example").await?);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Pairwise(Source);

#[derive(Clone)]
enum Source {
    Computed(Secret),
    Stored(Arc<dyn ServerStorage>),
}

impl Pairwise {
    /// Computes identifiers from a secret of their own. If that changes, so do they all.
    pub fn computed(secret: Secret) -> Self {
        Self(Source::Computed(secret))
    }

    /// Keeps random identifiers in `store` for ever. It must not evict, and should be durable.
    pub fn on_server(store: impl ServerStorage + 'static) -> Result<Self> {
        let store = refuse_eviction(store, "a store of pairwise identifiers", "")?;
        Ok(Self(Source::Stored(store)))
    }

    /// The identifier of `user` at `service`. Each name is 1 to 1,024 bytes.
    pub async fn id(&self, user: &str, service: &str) -> Result<String> {
        let pair = pair(user, service)?;
        let store = match &self.0 {
            Source::Computed(secret) => {
                return Ok(hex(&secret.derive(b"sealstore/v1/pairwise", &[&digest(pair)])));
            }
            Source::Stored(store) => store,
        };
        let (key, mut backoff) = (digest_key(pair), Backoff::default());
        loop {
            if let Some(record) = store.read(CONTEXT, &key).await? {
                return Ok(record.value);
            }
            let id = hex(&Secret::generate()?);
            match store.create(CONTEXT, &key, &id, None).await {
                Err(Error::AlreadyExists) => backoff.wait().await?,
                outcome => return outcome.map(|_| id),
            }
        }
    }

    /// Gives `user` a new identifier at `service`, and returns it. It needs stored identifiers.
    pub async fn replace(&self, user: &str, service: &str) -> Result<String> {
        let Source::Stored(store) = &self.0 else {
            return Err(Error::Unsupported("a computed identifier cannot be replaced".into()));
        };
        let id = hex(&Secret::generate()?);
        store.put(CONTEXT, &digest_key(pair(user, service)?), &id, None).await.map(|_| id)
    }

    /// Deletes the stored identifier of `user` at `service`, as when their account is erased. A
    /// computed one is stored nowhere, so for that it does nothing.
    pub async fn forget(&self, user: &str, service: &str) -> Result<()> {
        let key = digest_key(pair(user, service)?);
        match &self.0 {
            Source::Stored(store) => store.delete(CONTEXT, &key, None).await.map(drop),
            Source::Computed(_) => Ok(()),
        }
    }
}

fn pair<'a>(user: &'a str, service: &'a str) -> Result<[&'a str; 2]> {
    check_name("a user's name", user)?;
    check_name("a service's name", service)?;
    Ok([user, service])
}

/// Hexadecimal, because SAML compares pairwise identifiers without regard to case.
fn hex(random: &Secret) -> String {
    random.bytes()[..20].iter().map(|byte| format!("{byte:02x}")).collect()
}

impl fmt::Debug for Pairwise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pairwise").finish_non_exhaustive()
    }
}
