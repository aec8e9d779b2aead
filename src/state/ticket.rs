//! Tickets and artifacts, redeemed once by one audience.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{ReplayCache, check_lifetime, check_name};
use crate::clock::CLOCK_MARGIN;
use crate::encoding::{check_label, digest, digest_key, from_json, random_id, to_json};
use crate::seal::Purpose;
use crate::{Error, OpenError, Result, Sealer, ServerStorage, StorageExt};

const CONTEXT: &str = crate::storage::contexts::TICKETS;
const MAX_SEALED: usize = 64 << 10;

/// One kind of ticket, such as an authorization code or a SAML artifact.
///
/// ```
/// use std::time::Duration;
/// use sealstore::{backend::MemoryStore, state::Tickets};
///
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// let codes = Tickets::on_server(MemoryStore::new()?, "code", Duration::from_secs(60))?;
/// let ticket = codes.issue("https://wiki.example", "alice").await?;
///
/// let user: String = codes.redeem("https://wiki.example", &ticket).await?;
/// assert_eq!(user, "alice");
/// assert!(codes.redeem::<String>("https://wiki.example", &ticket).await.is_err());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Tickets {
    keeper: Keeper,
    name: String,
    lifetime: Duration,
    /// Empty, or a node's name and a dot.
    prefix: String,
}

#[derive(Clone)]
enum Keeper {
    Stored(Arc<dyn ServerStorage>),
    Sealed(Sealer, Purpose, ReplayCache),
}

impl Tickets {
    /// Tickets of 22 random characters, whose values wait in `store`.
    ///
    /// `name` is 1 to 64 ASCII letters, digits, `-` or `_`. The store holds only a digest of each
    /// ticket. If it evicts one, that ticket is lost, which is safe.
    pub fn on_server(
        store: impl ServerStorage + 'static,
        name: &str,
        lifetime: Duration,
    ) -> Result<Self> {
        Self::new(Keeper::Stored(Arc::new(store)), name, lifetime)
    }

    /// Tickets that carry their own sealed value, of 64 KiB at most. Issuing one writes nothing.
    pub fn sealed(
        sealer: Sealer,
        replay: ReplayCache,
        name: &str,
        lifetime: Duration,
    ) -> Result<Self> {
        let purpose =
            Purpose::new(&format!("sealstore:ticket:{name}"), lifetime)?.max_len(MAX_SEALED);
        Self::new(Keeper::Sealed(sealer, purpose, replay), name, lifetime)
    }

    fn new(keeper: Keeper, name: &str, lifetime: Duration) -> Result<Self> {
        check_label("a ticket's name", name, 64)?;
        check_lifetime("a ticket's lifetime", lifetime)?;
        Ok(Self { keeper, name: name.into(), lifetime, prefix: String::new() })
    }

    /// Starts each ticket with `node` and a dot, for a load balancer to route by. It has the same
    /// form as a name. Any node that shares the store can still redeem the ticket.
    pub fn node_prefix(mut self, node: &str) -> Result<Self> {
        check_label("a node prefix", node, 64)?;
        self.prefix = format!("{node}.");
        Ok(self)
    }

    /// A ticket, safe in a URL, that `audience` can redeem for `value`.
    pub async fn issue<T: Serialize + ?Sized>(&self, audience: &str, value: &T) -> Result<String> {
        check_name("an audience", audience)?;
        let text = to_json(value)?;
        let body = match &self.keeper {
            Keeper::Stored(store) => {
                let handle = random_id();
                let key = digest_key([&*self.name, audience, &self.prefix, &handle]);
                store.create(CONTEXT, &key, &text, store.expires_in(self.lifetime)).await?;
                handle
            }
            Keeper::Sealed(sealer, purpose, _) => {
                let binding = digest([audience, &self.prefix]);
                sealer.seal(purpose, text.as_bytes(), &binding, sealer.now() + self.lifetime)?
            }
        };
        Ok([&*self.prefix, &body].concat())
    }

    /// Uses a ticket up, and returns its value.
    ///
    /// One that is unknown, expired, used, or for another audience is [`Error::NotFound`]. An
    /// attempt by another audience does not use it up.
    pub async fn redeem<T: DeserializeOwned>(&self, audience: &str, ticket: &str) -> Result<T> {
        let (prefix, body) = ticket.split_at(ticket.find('.').map_or(0, |dot| dot + 1));
        match &self.keeper {
            Keeper::Stored(store) => {
                let key = digest_key([&*self.name, audience, prefix, body]);
                Ok(store.take_json(CONTEXT, &key).await?.ok_or(Error::NotFound)?.value)
            }
            Keeper::Sealed(sealer, purpose, replay) => {
                let opened =
                    sealer.open_patiently(purpose, body, &digest([audience, prefix])).await;
                let opened = opened.map_err(|error| match error {
                    OpenError::StaleRing => error.into(),
                    _ => Error::NotFound,
                })?;
                match replay.check("sealstore:ticket", body, opened.expires + CLOCK_MARGIN).await {
                    Err(Error::Replayed) => Err(Error::NotFound),
                    outcome => outcome
                        .and_then(|()| from_json(&String::from_utf8_lossy(&opened.plaintext))),
                }
            }
        }
    }
}

impl fmt::Debug for Tickets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tickets").field("name", &self.name).finish_non_exhaustive()
    }
}
