//! Where a sealer's ring comes from, and whether the copy in use can be trusted.

use futures_util::future::BoxFuture;

use crate::background::Ticker;
use crate::keyring::KeyId;
use crate::{Error, Result};

/// How to ask the ring's source for news at once.
pub(crate) enum Source {
    /// With the thread that asks regularly.
    File {
        reload: Box<dyn Fn() + Send + Sync>,
        _ticker: Ticker,
    },
    Remote(Box<dyn Remote>),
}

/// A source that only an async caller can wait for.
pub(crate) trait Remote: Send + Sync {
    /// Reads the ring soon, and says whether that succeeded.
    fn reload(&self) -> BoxFuture<'static, bool>;

    /// It makes no call, and starts the regular reload again if that has stopped.
    fn standing(&self) -> Standing;

    /// Reads the ring, and fails if this node is shut out of it.
    fn health(&self) -> BoxFuture<'static, Result<()>>;

    /// The public ids of the root secrets that this node has.
    fn root_ids(&self) -> Vec<KeyId>;
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Standing {
    /// An outage makes no difference to this, since no revocation can be stored during one.
    Good,
    /// Nobody has tried to read the ring lately, as after a freeze of the process.
    Unread,
    /// The same for a long time, because the runtime that did so has gone.
    Abandoned,
    /// The ring has been under a root secret that this node lacks for too long.
    ShutOut,
}

pub(crate) fn shut_out() -> Error {
    Error::Unavailable(
        "the shared ring is sealed under another root secret, so this node cannot tell which keys \
         are revoked; give it that secret, or run `sealstore-keys rewrap`"
            .into(),
    )
}

pub(super) fn abandoned() -> Error {
    Error::Unavailable(
        "the Tokio runtime that read the shared ring was dropped; reading starts again once the \
         sealer is used on a runtime"
            .into(),
    )
}
