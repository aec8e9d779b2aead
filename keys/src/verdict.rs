//! Saying whether a pasted session is valid, by what the store has.

use sealstore::inspect::{CookieName, Pasted};
use sealstore::operator::Finding;
use sealstore::seal::Opened;

use crate::Result;
use crate::cluster::Cluster;
use crate::output::time;

const UNCHECKED: &str = "  The nodes may still refuse it by their own settings: `check_account`, \
    a binding, a device's proof or a lower timeout.";
const NOT_JUDGED: &str = "No session was judged. That needs a signed-in one that opens, and not a \
    visitor's, a pending sign-in, or one that has overflowed to a server.";
const NO_LIST: &str = "  This store has no revocation list, so a sign-out of a session in cookies \
    does not show.";

/// The lines to print, and `false` if the session is known not to be valid.
pub async fn on_session(
    cluster: &Cluster<'_>,
    cookies: &[(CookieName<'_>, Opened)],
) -> Result<(Vec<String>, bool)> {
    let Some(pasted) = Pasted::among(cookies) else { return Ok((vec![NOT_JUDGED.into()], true)) };
    let Some(finding) = cluster.sessions(async |it| it.examine(pasted).await).await? else {
        return Ok((vec![NOT_JUDGED.into()], true));
    };
    let why = match finding {
        Finding::Valid(until) => {
            let said = format!("The session is valid, until {} if it stays idle.", time(until));
            let mut lines = vec![said, UNCHECKED.into()];
            lines.extend(cluster.list.is_none().then(|| NO_LIST.into()));
            return Ok((lines, true));
        }
        Finding::SignedOut => "this browser has signed out".into(),
        Finding::NoData => "its data cookie is missing, or does not open".into(),
        Finding::Expired(at) => format!("it expired at its absolute timeout, at {}", time(at)),
        Finding::Idle(at) => format!("it went idle at {}", time(at)),
        Finding::FromTheFuture => "it begins in the future; check the clocks".into(),
        Finding::Revoked => {
            "it was revoked, as by a sign-out, a new sign-in, the limit or an administrator".into()
        }
        Finding::UserRevoked => "all of its user's sessions were revoked after it began".into(),
        Finding::EveryoneRevoked => {
            "all sessions were revoked after it began, or part of the list was lost".into()
        }
        Finding::NoRecord => {
            "its record on the server is gone, so it was signed out, was ended or went idle".into()
        }
    };
    Ok((vec![format!("The session is not valid: {why}.")], false))
}
