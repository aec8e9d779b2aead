//! Whether a session is valid. Every check is here, and nowhere else.

use super::model::{Activity, Snapshot};
use super::notes::Notes;
use super::policy::Policy;
use crate::Timestamp;
use crate::clock::CLOCK_MARGIN;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    Valid,
    Ended(Why),
    /// It would be valid with its device's proof, which a later request may bring.
    AwaitingProof,
    /// Add the answer to the facts, and judge again.
    Ask(Question),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Why {
    Expired,
    Idle,
    /// Only a stolen key makes such a session, which would outlast every revocation.
    FromTheFuture,
    /// A remembered cookie opens under older keys, so it must not lead to an ordinary session.
    WrongKind,
    OtherBinding,
    Revoked,
    AccountClosed,
    CredentialChanged,
    OffTheDeviceList,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Question {
    Revocation,
    Proof,
    Account,
    DeviceList,
}

/// What is known of a session from outside it.
pub(super) struct Facts<'a> {
    pub(super) now: Timestamp,
    /// When its browser was last seen. `None` leaves the idle timeout out.
    pub(super) activity: Option<Activity>,
    /// The policies of further layers, whose timeouts it must pass too.
    pub(super) stricter: &'a [Policy],
    /// `None` if no request has brought the session, as when it is read from a device list.
    pub(super) request: Option<Request<'a>>,
    pub(super) revocation: Fact<Standing>,
    pub(super) proof: Fact<Proof>,
    /// The account's credential, or `None` if the account may not sign in.
    pub(super) account: Fact<Option<String>>,
    pub(super) device_list: Fact<Standing>,
}

pub(super) struct Request<'a> {
    /// The digest of what the request is bound to.
    pub(super) binding: Option<&'a str>,
    pub(super) has_remembered_cookie: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fact<T> {
    /// The settings do not ask for this check, or the request has made it already.
    Waived,
    Missing,
    Known(T),
}

/// What a list says of a session.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    Good,
    Ended,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Proof {
    Shown,
    /// The session has no device on record, or its browser may not have the proof yet.
    NotNeeded,
    Lacking,
}

/// The checks are in order of cost, so a session that has timed out causes no round trip.
pub(super) fn judge(policy: &Policy, session: &Snapshot, facts: &Facts<'_>) -> Verdict {
    use Verdict::{Ask, Ended};
    let identity = &*session.identity;

    for policy in [policy].into_iter().chain(facts.stricter) {
        if facts.now >= policy.absolute_end(identity) {
            return Ended(Why::Expired);
        }
        if facts.activity.is_some_and(|activity| facts.now >= policy.idle_end(identity, activity)) {
            return Ended(Why::Idle);
        }
    }
    if identity.created > facts.now + CLOCK_MARGIN {
        return Ended(Why::FromTheFuture);
    }

    if let Some(request) = &facts.request {
        if request.has_remembered_cookie && !identity.is_remembered {
            return Ended(Why::WrongKind);
        }
        if request.binding != identity.binding.as_deref() {
            return Ended(Why::OtherBinding);
        }
    }

    match facts.revocation {
        Fact::Missing => return Ask(Question::Revocation),
        Fact::Known(Standing::Ended) => return Ended(Why::Revoked),
        Fact::Known(Standing::Good) | Fact::Waived => {}
    }

    // The rest concern a user.
    if identity.user.is_none() {
        return Verdict::Valid;
    }

    match facts.proof {
        Fact::Missing => return Ask(Question::Proof),
        Fact::Known(Proof::Lacking) => return Verdict::AwaitingProof,
        Fact::Known(Proof::Shown | Proof::NotNeeded) | Fact::Waived => {}
    }

    match &facts.account {
        Fact::Missing => return Ask(Question::Account),
        Fact::Known(None) => return Ended(Why::AccountClosed),
        Fact::Known(Some(credential)) if !began_with(session, credential) => {
            return Ended(Why::CredentialChanged);
        }
        Fact::Known(Some(_)) | Fact::Waived => {}
    }

    match facts.device_list {
        Fact::Missing => Ask(Question::DeviceList),
        Fact::Known(Standing::Ended) => Ended(Why::OffTheDeviceList),
        Fact::Known(Standing::Good) | Fact::Waived => Verdict::Valid,
    }
}

/// Whether the account had this credential when the session began.
pub(super) fn began_with(session: &Snapshot, credential: &str) -> bool {
    Notes::of(session).is_ok_and(|notes| notes.is_for(session.id(), credential))
}

impl Facts<'_> {
    /// Facts that leave out every check but those of the time.
    pub(super) fn at(now: Timestamp, activity: Option<Activity>) -> Self {
        Self {
            now,
            activity,
            stricter: &[],
            request: None,
            revocation: Fact::Waived,
            proof: Fact::Waived,
            account: Fact::Waived,
            device_list: Fact::Waived,
        }
    }
}

impl<T> Fact<T> {
    pub(super) fn missing_if(is_needed: bool) -> Self {
        if is_needed { Self::Missing } else { Self::Waived }
    }
}
