//! What a new signed-in session replaces, and what it starts with.

use super::cookies::Survey;
use super::model::{Contents, Identity, Snapshot};
use super::notes::{Notes, fingerprint};
use super::pending::Pending;
use super::settings::Settings;
use super::sign_in::{Occasion, SignIn};
use super::tries::{INHERITS_FOR, Inheritance, Tries};
use crate::{Result, Timestamp};

pub(super) struct Replacement<'a> {
    pub(super) occasion: Occasion,
    pub(super) terms: SignIn<'a>,
    /// The account's, if accounts are checked.
    pub(super) credential: Option<String>,
    pub(super) earlier: Earlier,
    pub(super) survey: Survey,
    pub(super) tries: Option<Tries>,
    pub(super) finishes: Option<&'a Pending>,
}

/// The session whose contents may be carried over.
pub(super) enum Earlier {
    None,
    Valid(Snapshot),
    /// It would be valid, had an earlier try at this sign-in not just ended it.
    Replaced(Snapshot, Inheritance),
}

impl Earlier {
    pub(super) fn session(&self) -> Option<&Snapshot> {
        match self {
            Self::None => None,
            Self::Valid(session) | Self::Replaced(session, _) => Some(session),
        }
    }

    pub(super) fn valid(&self) -> Option<&Snapshot> {
        match self {
            Self::Valid(session) => Some(session),
            Self::None | Self::Replaced(..) => None,
        }
    }
}

impl Replacement<'_> {
    /// What the session with this identity starts with.
    pub(super) fn contents(&self, settings: &Settings, new: &Identity) -> Result<Contents> {
        let mut contents = self.earlier.session().map(|it| self.inherited(it)).unwrap_or_default();
        if let Earlier::Replaced(..) = self.earlier {
            // The old cookie has been ended, so it proves nothing.
            contents.authentications.clear();
        }
        for (field, json) in self.terms.fields.iter().flat_map(|fields| fields.0.data.iter()) {
            contents.data.insert(field, json);
        }
        let methods = self.terms.first_step.into_iter();
        for (method, at) in methods.chain(self.terms.method.map(|method| (method, new.created))) {
            contents.authentications.retain(|(other, ..)| other != method);
            contents.authentications.push((method.into(), at, new.ends));
        }

        let mut notes = Notes::default();
        if let Some(earlier) = self.ends_all_others() {
            // It keeps its device.
            notes = Notes::of(earlier)?;
            if settings.binds_devices() {
                notes.origin.get_or_insert_with(|| earlier.id().into());
            }
        }
        notes.credential = self.credential.as_ref().map(|it| fingerprint(&new.id, it));
        notes.put(&mut contents).map(|()| contents)
    }

    fn inherited(&self, earlier: &Snapshot) -> Contents {
        let contents = earlier.carried_over_to(self.terms.user);
        if self.terms.inherit {
            return contents;
        }
        // A logout must still reach them.
        Contents { services: contents.services, ..Contents::default() }
    }

    pub(super) fn inherits_from(&self, earlier: &Snapshot) -> bool {
        self.inherited(earlier) != Contents::default()
    }

    /// What a repeat of this sign-in may inherit. A repeat does not prolong that.
    pub(super) fn inheritance(&self, now: Timestamp) -> Option<Inheritance> {
        match &self.earlier {
            Earlier::None => None,
            Earlier::Valid(session) => {
                Some(Inheritance { from: session.id().into(), until: now + INHERITS_FOR })
            }
            Earlier::Replaced(_, inheritance) => Some(inheritance.clone()),
        }
    }

    /// The session that has asked for all others to end.
    pub(super) fn ends_all_others(&self) -> Option<&Snapshot> {
        self.earlier.valid().filter(|_| self.occasion == Occasion::EndingOthers)
    }
}
