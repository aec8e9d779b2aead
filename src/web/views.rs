//! The session, for handlers that need more of it or less than [`Session`] says.

use std::fmt;
use std::ops::{Deref, DerefMut};

use crate::state::Session;
use crate::{Error, Result};

/// The session of a signed-in user. As an extractor it answers 401 if there is none, and
/// `Option<SignedIn>` gives `None`. An outage is an error for both.
///
/// Either way the response is `private`, and `no-store` if it has no `Cache-Control`.
///
/// To send visitors to a sign-in page, put a [`Guard`](super::Guard) in front.
pub struct SignedIn {
    session: Session,
    user: String,
}

impl SignedIn {
    /// Who was signed in when the request was read.
    pub fn user(&self) -> &str {
        &self.user
    }
}

impl TryFrom<Session> for SignedIn {
    type Error = Error;

    fn try_from(session: Session) -> Result<Self> {
        session.make_personal();
        Ok(Self { user: session.user().ok_or(Error::NotSignedIn)?.into(), session })
    }
}

/// The session of a request that does not count as activity, such as a poll or an event stream.
///
/// That holds for the rest of the request, and behind a [`Guard`](super::Guard). It comes too late
/// if middleware or an earlier argument has already taken a [`Session`] or a [`SignedIn`].
/// Middleware should take a [`PeekedSession`].
#[derive(Debug)]
pub struct PassiveSession(pub(super) Session);

/// The session, for middleware that only reads it, as for a log.
///
/// It leaves to the handler whether the request counts as activity. That is so if the handler takes
/// a [`Session`] or a [`SignedIn`], or is behind a guard and takes no [`PassiveSession`].
#[derive(Debug)]
pub struct PeekedSession(pub(super) Session);

impl Deref for PeekedSession {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.0
    }
}

impl Deref for SignedIn {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}

impl DerefMut for SignedIn {
    fn deref_mut(&mut self) -> &mut Session {
        &mut self.session
    }
}

impl Deref for PassiveSession {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.0
    }
}

impl DerefMut for PassiveSession {
    fn deref_mut(&mut self) -> &mut Session {
        &mut self.0
    }
}

impl fmt::Debug for SignedIn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SignedIn").field(&self.session).finish()
    }
}
