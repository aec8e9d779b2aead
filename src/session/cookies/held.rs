//! Which sessions a browser holds, as its cookies say. Nothing here judges them.

use super::format::{AnonymousForm, DataForm, MainForm, Mark, Remains, decode_activity, rank};
use super::legacy;
use super::names::Names;
use super::tags::Sizes;
use crate::cookies::{Arrival, Blob, Change, LoadStatus, Name, Reader, Stop};
use crate::session::model::{Activity, Candidate, Place, Snapshot, Stored};
use crate::session::policy::Policy;
use crate::{OpenError, Timestamp};

/// It stays as it is once a handler has its session.
pub(in crate::session) struct Held {
    pub(super) sizes: Sizes,
    pub(super) main: Main,
    /// The session that the main cookie leads to, if all of it came.
    pub(super) session: Option<Kept>,
    /// Otherwise, what its identity still tells.
    pub(super) remains: Option<Box<Remains>>,
    pub(super) anonymous: Anonymous,
    pub(super) sight: Sight,
}

/// What the cookie with the store's own name is.
pub(super) enum Main {
    /// It did not come, or does not open here.
    Missing,
    Identity(Mark),
    Marker(Mark),
    /// The first release's. Whatever replaces it must also move the store's other records out.
    Legacy {
        moving_records: Option<Box<Change>>,
    },
}

/// The anonymous session is read only once the main one has proved not to be valid.
pub(super) enum Anonymous {
    Unread,
    /// There is none, or none that this node can see.
    Absent,
    /// No node has a use for its cookie. One from before the last sign-in has only landed late.
    Useless,
    Held(Box<Kept>),
}

/// How much of the main session this request can be sure to see.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::session) enum Sight {
    Whole,
    /// Another node, request or layer may see more of it. None of its cookies may be removed.
    Partial,
    /// The browser may have left it out, as it does across sites.
    Withheld,
}

/// One session in the browser.
pub(super) struct Kept {
    pub(super) stored: Stored,
    /// `None` while it is in the first release's form.
    pub(super) mark: Option<Mark>,
    /// What its activity cookie says.
    pub(super) renewed: Option<Activity>,
    /// Its data as that arrived, if it may overflow.
    pub(super) blob: Option<Box<Blob>>,
}

/// Reads the main cookie, and the data and activity that it leads to.
pub(in crate::session) fn decode(
    reader: &Reader<'_>,
    names: &Names,
    place: Place,
) -> Result<Held, Stop> {
    let arrival = reader.newest(names.identity.untagged(), b"", rank)?;
    let mut held = Held {
        sizes: names.sizes(reader.sent),
        main: Main::Missing,
        session: None,
        remains: None,
        anonymous: Anonymous::Unread,
        sight: Sight::Whole,
    };
    held.narrow_sight(&arrival);

    match MainForm::decode(arrival.plaintext()) {
        Some(MainForm::Identity(mark, head)) if head.place() == Place::Server => {
            held.session = head.with(None).map(|stored| Kept::new(stored, Some(mark.clone())));
            held.main = Main::Identity(mark);
        }
        Some(MainForm::Identity(mark, head)) => {
            let [data, activity] = names.signed_in(mark.tag, head.is_remembered);
            let data = reader.newest(data, head.id.as_bytes(), rank)?;
            held.narrow_sight(&data);
            // Without its data an identity is no session, or a user could shed a field.
            if let Some(stored) = head.with(DataForm::decode(data.plaintext())) {
                let mut kept = Kept::new(stored, Some(mark.clone()));
                if kept.read_activity(reader, activity)?.is_hidden() {
                    held.hide();
                }
                kept.blob = overflowing(names, data.blob);
                held.session = Some(kept);
            } else if held.sight == Sight::Whole {
                held.remains = Some(Box::new(head.remains()));
            }
            held.main = Main::Identity(mark);
        }
        Some(MainForm::Marker(mark)) => held.main = Main::Marker(mark),
        None if legacy::is_legacy(arrival.plaintext()) => {
            let stored = legacy::session(arrival.plaintext(), place, reader.now)?;
            held.session = stored.map(|stored| Kept::new(stored, None));
            held.main = Main::Legacy { moving_records: None };
        }
        None if arrival.status == LoadStatus::Rejected(OpenError::Expired) => {
            held.remains = expired_identity(reader, names).map(Box::new);
        }
        None => {}
    }
    Ok(held)
}

/// A marker expires too, and is no sign of a session.
fn expired_identity(reader: &Reader<'_>, names: &Names) -> Option<Remains> {
    let copies = reader.every_copy(names.identity.untagged()).ok()?;
    let newest = copies.opened.iter().max_by_key(|blob| rank(&blob.plaintext))?;
    match MainForm::decode(&newest.plaintext)? {
        MainForm::Identity(_, head) => Some(head.remains()),
        MainForm::Marker(_) => None,
    }
}

/// Reads the anonymous session. It counts only if it is newer than the `last` sign-in or sign-out.
pub(super) fn decode_anonymous(
    reader: &Reader<'_>,
    names: &Names,
    last: Option<Timestamp>,
) -> Result<Anonymous, Stop> {
    let arrival = reader.newest(names.anonymous(names.domain()).name(), b"", rank)?;
    let form = AnonymousForm::decode(arrival.plaintext());
    let Some(form) = form.filter(|form| Some(form.mark.order) > last) else {
        return Ok(if arrival.is_hidden() { Anonymous::Absent } else { Anonymous::Useless });
    };
    let Some(stored) = form.head.with(form.data) else { return Ok(Anonymous::Absent) };
    let activity = names.anonymous_activity(form.mark.domain.as_deref());
    let mut kept = Kept::new(stored, Some(form.mark));
    if let Stored::Whole(_) = kept.stored {
        kept.read_activity(reader, activity.name())?;
    }
    kept.blob = overflowing(names, arrival.blob);
    Ok(Anonymous::Held(Box::new(kept)))
}

fn overflowing(names: &Names, blob: Option<Blob>) -> Option<Box<Blob>> {
    blob.filter(|_| names.identity.overflow.is_some()).map(Box::new)
}

impl Held {
    pub(super) fn get(&self, candidate: Candidate) -> Option<&Kept> {
        match (candidate, &self.anonymous) {
            (Candidate::Main, _) => self.session.as_ref(),
            (Candidate::Anonymous, Anonymous::Held(kept)) => Some(kept),
            (Candidate::Anonymous, _) => None,
        }
    }

    /// The mark of the last sign-in or sign-out.
    pub(super) fn last_mark(&self) -> Option<&Mark> {
        match &self.main {
            Main::Identity(mark) | Main::Marker(mark) => Some(mark),
            Main::Missing | Main::Legacy { .. } => None,
        }
    }

    pub(super) fn anonymous_mark(&self) -> Option<&Mark> {
        self.get(Candidate::Anonymous)?.mark.as_ref()
    }

    /// The order that a new mark must exceed.
    pub(super) fn latest_order(&self) -> Option<Timestamp> {
        self.last_mark().into_iter().chain(self.anonymous_mark()).map(|mark| mark.order).max()
    }

    /// Whether more must be read, from an overflow server or from the store's other records.
    pub(super) fn needs_completing(&self) -> bool {
        matches!(self.main, Main::Legacy { .. })
            || (self.sizes.main == 0 && self.sizes.records > 0)
            || self.session.as_ref().is_some_and(|kept| kept.blob.is_some())
    }

    pub(super) fn hide(&mut self) {
        if self.sight == Sight::Whole {
            self.sight = Sight::Partial;
        }
    }

    fn narrow_sight(&mut self, arrival: &Arrival) {
        if arrival.status == LoadStatus::Withheld {
            self.sight = Sight::Withheld;
        } else if arrival.is_hidden() {
            self.hide();
        }
    }
}

impl Kept {
    pub(super) fn new(stored: Stored, mark: Option<Mark>) -> Self {
        Self { stored, mark, renewed: None, blob: None }
    }

    /// The session, with the later of the activities in its two cookies.
    pub(super) fn as_renewed(&self, policy: &Policy) -> Stored {
        let mut stored = self.stored.clone();
        if let (Stored::Whole(session), Some(renewed)) = (&mut stored, self.renewed) {
            session.activity = policy.later(&session.identity, session.activity, renewed);
        }
        stored
    }

    /// Whether its activity cookie should be written. A late write can set the data's own activity
    /// back, so that alone will not do.
    pub(super) fn is_due(&self, policy: &Policy, session: &Snapshot, now: Timestamp) -> bool {
        let identity = &session.identity;
        let renewed = self.renewed.unwrap_or_else(|| policy.activity(identity, identity.created));
        session.place() == Place::Browser
            && [renewed, session.activity].iter().any(|&it| policy.is_due(identity, it, now))
    }

    fn read_activity(&mut self, reader: &Reader<'_>, name: Name<'_>) -> Result<Arrival, Stop> {
        let arrival = reader.newest(name, self.stored.id().as_bytes(), rank)?;
        self.renewed = decode_activity(arrival.plaintext());
        Ok(arrival)
    }
}
