//! A login or form of several steps, carried in tokens that any node can continue from.

use std::fmt;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{ReplayCache, check_lifetime, check_name};
use crate::clock::CLOCK_MARGIN;
use crate::encoding::{check_label, from_json, random_id, to_json};
use crate::seal::Purpose;
use crate::storage::Record;
use crate::{Error, OpenError, Result, Sealer, StorageExt, StorageService, Timestamp};

const CONTEXT: &str = "sealstore.flow";
const BROWSER: &str = "b";
const MAX_PART: usize = 1 << 20;

/// One kind of flow, such as a sign-in.
///
/// A flow's state travels in base64url tokens, in a form field, a URL or JSON. The browser holds
/// only one random value that binds them all to it, so flows in many tabs do not disturb each
/// other and abandoned ones leave nothing behind. If two tabs start a browser's very first flows
/// in parallel, only the later response's value is kept, and the other flow must start again.
///
/// ```
/// use std::time::Duration;
/// use sealstore::state::Flows;
///
/// # #[tokio::main] async fn main() -> sealstore::Result<()> {
/// # let test = sealstore::testing::TestBrowser::new()?;
/// # let (sealer, browser) = (test.sealer().clone(), test.store("session")?);
/// let logins = Flows::new(sealer, "login", Duration::from_secs(600))?;
/// let token = logins.start(&browser).await?.seal("password-step", "alice")?;
///
/// // In a later request, on any node:
/// let (flow, user): (_, String) = logins.resume(&browser, "password-step", &token).await?;
/// assert_eq!(user, "alice");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Flows {
    sealer: Sealer,
    purpose: Purpose,
    lifetime: Duration,
    replay: Option<ReplayCache>,
}

impl Flows {
    /// Flows that last `lifetime` from their start. `name` is 1 to 64 ASCII letters, digits, `-`
    /// or `_`. The browser's store should last twice as long.
    pub fn new(sealer: Sealer, name: &str, lifetime: Duration) -> Result<Self> {
        check_label("a flow's name", name, 64)?;
        check_lifetime("a flow's lifetime", lifetime)?;
        // A node whose clock is behind may continue a flow that another started.
        let purpose = Purpose::new(&format!("sealstore:flow:{name}"), lifetime + CLOCK_MARGIN)?;
        Ok(Self { sealer, purpose: purpose.max_len(MAX_PART), lifetime, replay: None })
    }

    /// Lets each token [resume](Self::resume) its flow only once.
    #[must_use]
    pub fn single_use(mut self, replay: ReplayCache) -> Self {
        self.replay = Some(replay);
        self
    }

    /// Starts a flow in the browser whose store this is.
    pub async fn start(&self, browser: &(impl StorageService + ?Sized)) -> Result<Flow> {
        let expires = self.sealer.now() + self.lifetime;
        let browser = match browser.read(CONTEXT, BROWSER).await? {
            Some(Record { value, expires: kept, .. }) if kept >= Some(expires) => value,
            old => {
                let value = old.map_or_else(random_id, |old| old.value);
                // Longer than needed, so that the next flow has no cookie to write.
                browser.put(CONTEXT, BROWSER, &value, Some(expires + self.lifetime)).await?;
                value
            }
        };
        Ok(Flow { flows: self.clone(), browser, id: random_id(), expires })
    }

    /// Continues the flow to which `token` belongs, and returns what was sealed in it as `part`.
    ///
    /// It fails with [`Error::Rejected`] if the token is altered, expired, or for another browser
    /// or part, and with [`Error::Replayed`] if it is single-use and has been used.
    pub async fn resume<T: DeserializeOwned>(
        &self,
        browser: &(impl StorageService + ?Sized),
        part: &str,
        token: &str,
    ) -> Result<(Flow, T)> {
        let Some(Record { value: browser, .. }) = browser.read(CONTEXT, BROWSER).await? else {
            if browser.insight().withheld {
                tracing::warn!(
                    "a flow cannot go on, since the browser withheld its cookie from a cross-site \
                     request; redirect to a GET first, or change the store's `SameSite`"
                );
            }
            return Err(OpenError::Authentication.into());
        };
        let opened =
            self.sealer.open_patiently(&self.purpose, token, &binding(&browser, part)).await?;
        if let Some(replay) = &self.replay {
            replay.check("sealstore:flow", token, opened.expires + CLOCK_MARGIN).await?;
        }
        let (id, value) = from_json(&String::from_utf8_lossy(&opened.plaintext))?;
        Ok((Flow { flows: self.clone(), browser, id, expires: opened.expires }, value))
    }
}

/// One run of a flow in one browser.
pub struct Flow {
    flows: Flows,
    browser: String,
    id: String,
    expires: Timestamp,
}

impl Flow {
    /// A token that holds `value` (1 MiB of JSON at most) as the named part of this flow.
    pub fn seal<T: Serialize + ?Sized>(&self, part: &str, value: &T) -> Result<String> {
        check_name("a part's name", part)?;
        let Flows { sealer, purpose, .. } = &self.flows;
        let text = to_json(&(&self.id, value))?;
        sealer.seal(purpose, text.as_bytes(), &binding(&self.browser, part), self.expires)
    }

    /// Opens another part of this same run. That does not use the token up.
    pub fn open<T: DeserializeOwned>(&self, part: &str, token: &str) -> Result<T> {
        let opened =
            self.flows.sealer.open(&self.flows.purpose, token, &binding(&self.browser, part))?;
        let (id, value): (String, T) = from_json(&String::from_utf8_lossy(&opened.plaintext))?;
        if id == self.id { Ok(value) } else { Err(Error::Rejected(OpenError::Authentication)) }
    }

    /// When its tokens stop opening.
    pub fn expires(&self) -> Timestamp {
        self.expires
    }
}

fn binding(browser: &str, part: &str) -> Vec<u8> {
    [browser, "\0", part].concat().into()
}

impl fmt::Debug for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Flow").field("expires", &self.expires).finish_non_exhaustive()
    }
}
