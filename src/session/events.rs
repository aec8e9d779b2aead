//! What happens to sessions, as the application's callback, the log and a counter hear of it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use quick_cache::sync::Cache;

use super::model::Snapshot;
use super::reason::Reason;
use crate::encoding::digest_key;

const TARGET: &str = "sealstore::events";
/// How many refused sessions a node remembers, so that it reports each only once.
const REFUSALS_KEPT: usize = 16_384;

/// Something that has changed who is signed in, for [`Sessions::on_event`](super::Sessions::on_event).
///
/// It holds no cookie. The user's name and the label are their own text, so escape them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionEvent {
    /// What has happened.
    pub kind: EventKind,
    /// To whom, if the node knows. It does not for `revoke_session` and `revoke_all`, nor for a
    /// session whose record is gone from a server.
    pub user: Option<String>,
    /// The session's id, which alone does not let anyone use it. `None` if there is no session yet,
    /// or if the event ends many.
    pub session: Option<String>,
    /// The [label](super::SignIn::label) that a sign-in was given.
    pub label: Option<String>,
    /// The method by which the user has just authenticated.
    pub method: Option<String>,
}

/// What a [`SessionEvent`] reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventKind {
    /// A user has signed in, in one step or by finishing a pending sign-in.
    SignedIn,
    /// A sign-in has begun, and waits for its second step.
    Pending,
    /// A user has authenticated again, and the session has a new id.
    Reauthenticated,
    /// A browser has signed out of its own session.
    SignedOut,
    /// This node has ended one session or several.
    Ended(Cause),
    /// A request has brought a session that is not valid. A node reports each such session once.
    Refused(Reason),
    /// A sign-in has failed for a limit, or for what `check_account` said.
    SignInRefused(Cause),
}

/// Who or what has ended a session, or refused a sign-in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// Its user, with `sign_out_device` or `sign_out_others`.
    User,
    /// A call on `Sessions`, such as `revoke_user`.
    Administrator,
    /// The [limit](super::Sessions::limit) on a user's sessions.
    Limit,
    /// A later sign-in from the same browser.
    NewSignIn,
    /// The account has another password.
    CredentialChanged,
    /// `check_account` has returned `None`.
    AccountDisabled,
    /// The request that signed in has failed or was cancelled, so no browser got the session.
    FailedRequest,
    /// The [limit](super::Sessions::limit_sign_ins) on how often a user signs in.
    TooOften,
}

impl EventKind {
    /// A stable name for logs and metrics, such as `signed_in`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::SignedIn => "signed_in",
            Self::Pending => "pending",
            Self::Reauthenticated => "reauthenticated",
            Self::SignedOut => "signed_out",
            Self::Ended(_) => "ended",
            Self::Refused(_) => "refused",
            Self::SignInRefused(_) => "sign_in_refused",
        }
    }

    /// The same for its cause or reason, such as `limit`.
    pub const fn reason(self) -> Option<&'static str> {
        match self {
            Self::Ended(cause) | Self::SignInRefused(cause) => Some(cause.name()),
            Self::Refused(reason) => Some(reason.name()),
            Self::SignedIn | Self::Pending | Self::Reauthenticated | Self::SignedOut => None,
        }
    }
}

impl Cause {
    const fn name(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Administrator => "administrator",
            Self::Limit => "limit",
            Self::NewSignIn => "new_sign_in",
            Self::CredentialChanged => "credential_changed",
            Self::AccountDisabled => "account_disabled",
            Self::FailedRequest => "failed_request",
            Self::TooOften => "too_often",
        }
    }
}

impl SessionEvent {
    pub(super) fn new(kind: EventKind, user: Option<&str>, session: Option<&str>) -> Self {
        Self {
            kind,
            user: user.map(Into::into),
            session: session.map(Into::into),
            label: None,
            method: None,
        }
    }

    pub(super) fn about(kind: EventKind, session: &Snapshot) -> Self {
        Self::new(kind, session.user(), Some(session.id()))
    }

    fn log(&self) {
        let event = self.kind.name();
        let reason = self.kind.reason();
        // `Debug` escapes line breaks and the like.
        let user = self.user.as_ref().map(tracing::field::debug);
        let session = self.session.as_ref().map(|id| digest_key([id])[..8].to_owned());
        let problem = match self.kind {
            EventKind::SignInRefused(Cause::AccountDisabled) => {
                "a sign-in was refused: `check_account` returned `None` for this user"
            }
            EventKind::SignInRefused(Cause::CredentialChanged) => {
                "a sign-in was refused: `check_account` returned another credential than the one \
                 that was checked"
            }
            _ => return tracing::info!(target: TARGET, event, reason, user, session),
        };
        tracing::warn!(target: TARGET, event, reason, user, "{problem}");
    }
}

type Callback = dyn Fn(&SessionEvent) + Send + Sync;

#[derive(Clone, Default)]
pub(super) struct Events {
    /// None or one, unless nested layers have one each.
    callbacks: Vec<Arc<Callback>>,
    refused: Arc<OnceLock<Cache<(String, Reason), ()>>>,
}

impl Events {
    pub(super) fn set_callback(&mut self, callback: Arc<Callback>) {
        self.callbacks = vec![callback];
    }

    pub(super) fn within(&self, outer: &Self) -> Self {
        let mut both = outer.clone();
        for own in &self.callbacks {
            if !outer.callbacks.iter().any(|other| Arc::ptr_eq(own, other)) {
                both.callbacks.push(own.clone());
            }
        }
        both
    }

    pub(super) fn report(&self, event: SessionEvent) {
        if self.is_repeated_refusal(&event) {
            return;
        }
        event.log();
        let name = event.kind.name();
        let reason = event.kind.reason().unwrap_or_default();
        metrics::counter!("sealstore_session_events_total", "event" => name, "reason" => reason)
            .increment(1);
        for callback in &self.callbacks {
            if catch_unwind(AssertUnwindSafe(|| callback(&event))).is_err() {
                tracing::error!(event = name, "the callback of `Sessions::on_event` panicked");
            }
        }
    }

    fn is_repeated_refusal(&self, event: &SessionEvent) -> bool {
        let (EventKind::Refused(reason), Some(id)) = (event.kind, &event.session) else {
            return false;
        };
        let refused = self.refused.get_or_init(|| Cache::new(REFUSALS_KEPT));
        let key = (id.clone(), reason);
        if refused.get(&key).is_some() {
            return true;
        }
        refused.insert(key, ());
        false
    }
}
