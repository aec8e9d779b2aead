//! Everything that a sign-in or a sign-out replaces, also if it has expired or lies under the
//! domain of an earlier setting.

use super::format::{AnonymousForm, MainForm, Mark};
use super::held::Held;
use super::legacy;
use super::names::Names;
use super::tags::Tag;
use crate::Timestamp;
use crate::cookies::{Reader, Stop};
use crate::session::model::{Claim, Place, Stored};
use crate::storage::UnknownKey;

#[derive(Clone, Default)]
pub(in crate::session) struct Survey {
    pub(in crate::session) claims: Vec<Claim>,
    /// Set if there may be more.
    pub(in crate::session) unknown_key: Option<UnknownKey>,
    /// Those of identities and of markers.
    pub(super) main_marks: Vec<Mark>,
    pub(super) anonymous_marks: Vec<Mark>,
}

/// Looks at every copy of every session.
pub(super) fn survey(reader: &Reader<'_>, names: &Names, place: Place) -> Result<Survey, Stop> {
    let main = reader.every_copy(names.identity.untagged())?;
    let mut survey = Survey::of(Vec::new(), main.unknown_key);
    for blob in &main.opened {
        match MainForm::decode(&blob.plaintext) {
            Some(MainForm::Identity(mark, head)) => {
                survey.main_marks.push(mark);
                survey.claims.push(head.claim());
            }
            Some(MainForm::Marker(mark)) => survey.main_marks.push(mark),
            None => {
                for place in [Place::Browser, Place::Server] {
                    let stored =
                        legacy::session(&blob.plaintext, place, Timestamp::from_millis(0))?;
                    survey.claims.extend(stored.as_ref().map(Stored::claim));
                }
            }
        }
    }

    let anonymous = reader.every_copy(names.anonymous(names.domain()).name())?;
    for form in anonymous.opened.iter().filter_map(|blob| AnonymousForm::decode(&blob.plaintext)) {
        survey.claims.push(Claim { is_anonymous: true, ..form.head.claim() });
        survey.anonymous_marks.push(form.mark);
    }
    // In cookies, an anonymous session is never revoked anyway.
    if place == Place::Server {
        survey.unknown_key = survey.unknown_key.max(anonymous.unknown_key);
    }
    Ok(survey)
}

impl Survey {
    pub(in crate::session) fn of(claims: Vec<Claim>, unknown_key: Option<UnknownKey>) -> Self {
        Self { claims, unknown_key, ..Self::default() }
    }

    pub(super) fn add(&mut self, claim: Claim) {
        if self.claims.iter().all(|known| known.id != claim.id) {
            self.claims.push(claim);
        }
    }

    /// The tag of the last sign-in, if any cookie tells it.
    pub(super) fn last_tag(&self, held: &Held) -> Option<Tag> {
        let newest = self.main_marks.iter().max_by_key(|mark| mark.order);
        newest.map(|mark| mark.tag).or_else(|| held.sizes.tags().last())
    }

    /// The order that a new mark must exceed.
    pub(super) fn latest_order(&self) -> Option<Timestamp> {
        self.main_marks.iter().chain(&self.anonymous_marks).map(|mark| mark.order).max()
    }
}
