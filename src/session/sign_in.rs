//! What an application says about a sign-in.

use std::fmt;

use super::events::{EventKind, SessionEvent};
use super::info::SessionData;
use crate::Timestamp;

const MAX_LABEL: usize = 200;

/// A sign-in with options, for [`Session::sign_in_with`](super::Session::sign_in_with).
#[derive(Clone, Copy)]
#[must_use]
pub struct SignIn<'a> {
    pub(super) user: &'a str,
    pub(super) remember: bool,
    pub(super) label: Option<&'a str>,
    pub(super) method: Option<&'a str>,
    pub(super) credential: Option<&'a str>,
    pub(super) fields: Option<&'a SessionData>,
    pub(super) inherit: bool,
    /// The method that began a pending sign-in, and when.
    pub(super) first_step: Option<(&'a str, Timestamp)>,
}

impl<'a> SignIn<'a> {
    /// An ordinary sign-in of `user`.
    pub fn new(user: &'a str) -> Self {
        Self {
            user,
            remember: false,
            label: None,
            method: None,
            credential: None,
            fields: None,
            inherit: true,
            first_step: None,
        }
    }

    /// Whether the session outlasts the browser's closing. That needs
    /// [`Sessions::remember_for`](super::Sessions::remember_for).
    pub fn remember(self, remember: bool) -> Self {
        Self { remember, ..self }
    }

    /// What the list of devices calls the session, such as its `User-Agent`. The first 200 bytes
    /// are kept.
    pub fn label(self, label: &'a str) -> Self {
        Self { label: Some(&label[..label.floor_char_boundary(MAX_LABEL)]), ..self }
    }

    /// Records that the user has just authenticated by `method`, such as `password`.
    pub fn method(self, method: &'a str) -> Self {
        Self { method: Some(method), ..self }
    }

    /// The password hash that was checked, for [`check_account`](super::Sessions::check_account).
    /// The sign-in fails with [`NotSignedIn`](crate::Error::NotSignedIn) if the account has another by now. Without
    /// this, a password that has changed in between counts.
    pub fn credential(self, credential: &'a str) -> Self {
        Self { credential: Some(credential), ..self }
    }

    /// Fields that the session has from its first moment, in place of any that it inherits under
    /// those names. If they do not fit, nobody is signed in.
    ///
    /// ```
    /// use sealstore::state::{Session, SessionData, SignIn};
    ///
    /// async fn log_in(mut session: Session) -> sealstore::Result<()> {
    ///     let mut fields = SessionData::default();
    ///     fields.insert("must change password", &true)?;
    ///     session.sign_in_with(SignIn::new("alice").fields(&fields).inherit(false)).await
    /// }
    /// ```
    pub fn fields(self, fields: &'a SessionData) -> Self {
        Self { fields: Some(fields), ..self }
    }

    /// With `false`, the session gets no fields and no authentications from the browser's earlier
    /// one. By default it gets a visitor's fields, or everything that the same user had.
    pub fn inherit(self, inherit: bool) -> Self {
        Self { inherit, ..self }
    }

    pub(super) fn event(self, kind: EventKind, session: Option<&str>) -> SessionEvent {
        SessionEvent {
            label: self.label.map(Into::into),
            method: self.method.map(Into::into),
            ..SessionEvent::new(kind, Some(self.user), session)
        }
    }
}

impl fmt::Debug for SignIn<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SignIn").field("remember", &self.remember).finish_non_exhaustive()
    }
}

/// Why a browser gets a signed-in session under a new id.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Occasion {
    SignIn,
    /// Its user has authenticated again, so it starts afresh. The earlier session must still stand.
    Reauthentication,
    /// It goes on as it was, and its user's other sessions end. The earlier one must still stand.
    EndingOthers,
}
