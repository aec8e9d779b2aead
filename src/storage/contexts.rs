//! The contexts of the library's own records on a server.

pub(crate) const SESSIONS: &str = "sealstore.session";
pub(crate) const SESSIONS_BY_SERVICE: &str = "sealstore.session.service";
pub(crate) const SESSIONS_BY_USER: &str = "sealstore.session.user";
pub(crate) const SESSION_MOVES: &str = "sealstore.session.moved";
pub(crate) const SIGN_IN_TRIES: &str = "sealstore.session.tries";
pub(crate) const SIGN_IN_CARRIED: &str = "sealstore.session.carried";
pub(crate) const SIGN_IN_PENDING: &str = "sealstore.session.pending";
/// This one is in the browser's `session` store.
pub(crate) const SIGN_IN_IN_BROWSER: &str = "sealstore.sign-in";
pub(crate) const FEEDS: &str = "sealstore.feed";
pub(crate) const TOWER_SESSIONS: &str = "sealstore.tower";
pub(crate) const OVERFLOW: &str = "sealstore.overflow";
pub(crate) const OVERFLOW_FAMILIES: &str = "sealstore.overflow.family";
pub(crate) const OVERFLOW_REPLACED: &str = "sealstore.overflow.replaced";
pub(crate) const CONSENT: &str = "sealstore.consent";
pub(crate) const LOCKOUTS: &str = "sealstore.lockout";
pub(crate) const TICKETS: &str = "sealstore.ticket";
pub(crate) const CLUSTER: &str = "sealstore.cluster";
pub(crate) const LEASES: &str = "sealstore.lease";
pub(crate) const REVOCATIONS: &str = "sealstore.revocation";
pub(crate) const PAIRWISE: &str = "sealstore.pairwise";
pub(crate) const STEPS: &str = "sealstore.step";
pub(crate) const REPLAY_MARKS: &str = "sealstore.replay";

/// A record here that can never be read again is as good as none: its user signs in, consents or
/// joins again.
pub(crate) const REPLACEABLE: [&str; 17] = [
    SIGN_IN_TRIES,
    SIGN_IN_CARRIED,
    SIGN_IN_PENDING,
    SESSION_MOVES,
    SESSIONS_BY_USER,
    FEEDS,
    SESSIONS,
    SESSIONS_BY_SERVICE,
    TOWER_SESSIONS,
    OVERFLOW,
    OVERFLOW_FAMILIES,
    OVERFLOW_REPLACED,
    CONSENT,
    LOCKOUTS,
    TICKETS,
    CLUSTER,
    LEASES,
];

/// Here it must not be taken for absent. Marks are in neither list, as they are never read.
pub(crate) const IRREPLACEABLE: [&str; 2] = [REVOCATIONS, PAIRWISE];

/// The context and key of the one cluster record that cannot be made again.
pub(crate) const SHARED_RING: (&str, &str) = (CLUSTER, "ring");

pub(crate) fn is_replaceable(context: &str, key: &str) -> bool {
    REPLACEABLE.contains(&context) && (context, key) != SHARED_RING
}
