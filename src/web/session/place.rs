//! The cookies of one session.

use std::sync::Arc;

use super::forms::{self, Mark, rank};
use super::front::Front;
use super::tags::ANONYMOUS;
use crate::state::session::{Activity, Found};
use crate::web::transport::{Body, Change, Cookie, Overflow};
use crate::{Result, Timestamp};

pub(super) struct Place {
    pub(super) mark: Mark,
    pub(super) is_anonymous: bool,
    id: Arc<str>,
    /// An anonymous session has no identity, and keeps all but its activity here.
    pub(super) data: Overflow,
}

impl Place {
    pub(super) fn new(front: &Front, mark: Mark, id: &str, is_anonymous: bool) -> Self {
        let (id, domain) = (id.into(), mark.domain.as_deref());
        let data = match is_anonymous {
            true => front.cookie(&front.specs.anonymous, None, domain),
            false => {
                let [_, data, _] = front.specs.of(mark.is_remembered);
                front.cookie(data, Some(mark.tag.character()), domain).bound_to(&id)
            }
        };
        Self { data: Overflow::of_session(data, id.clone()), mark, is_anonymous, id }
    }

    pub(super) fn activity(&self, front: &Front) -> Cookie {
        let tag = if self.is_anonymous { ANONYMOUS } else { self.mark.tag.character() };
        let [.., activity] = front.specs.of(self.mark.is_remembered);
        front.cookie(activity, Some(tag), self.mark.domain.as_deref()).bound_to(&self.id)
    }

    /// What the activity cookie says, and whether another node might see a later one.
    pub(super) async fn read_activity(
        &self,
        front: &Front,
        now: Timestamp,
    ) -> (Option<Activity>, bool) {
        let arrival = self.activity(front).copies(false, now).await.choose(rank);
        (forms::decode_activity(arrival.plaintext()), arrival.is_hidden())
    }

    pub(super) fn identity(
        &self,
        front: &Front,
        session: &Found,
        on_server: bool,
    ) -> Result<Change> {
        let plaintext = forms::encode_identity(&self.mark, &session.fields, on_server)?;
        let [identity, ..] = front.specs.of(self.mark.is_remembered);
        let (body, cookie) =
            (Body::new(identity, plaintext)?, front.cookie(identity, None, front.domain()));
        Ok(cookie.set(body, session.fields.ends, session.activity.seen))
    }

    /// Gives `stage` the changes in `beside`, followed by the one that stores the session's data.
    pub(super) async fn write<T: Send>(
        &self,
        session: &Found,
        on_server: bool,
        beside: &[Change],
        stage: impl Fn(Vec<Change>) -> Result<T> + Send + Sync,
    ) -> Result<T> {
        let plaintext = match (self.is_anonymous, on_server) {
            (true, _) => forms::encode_anonymous(&self.mark, session, on_server)?,
            (false, false) => forms::encode_data(session)?,
            (false, true) => return stage(beside.to_vec()),
        };
        let stage = |data| stage(beside.iter().cloned().chain([data]).collect());
        self.data.write(plaintext, session.fields.ends, session.activity.seen, stage).await
    }

    /// Whether the session's data would be refused in a response that carried nothing else.
    pub(super) fn is_outgrown(&self, front: &Front, session: &Found) -> bool {
        let plaintext = match self.is_anonymous {
            true => forms::encode_anonymous(&self.mark, session, false),
            false => forms::encode_data(session),
        };
        let body = plaintext.and_then(|plaintext| Body::new(&front.specs.data, plaintext));
        let data =
            body.map(|it| self.data.cookie.set(it, session.fields.ends, session.activity.seen));
        front.specs.data.overflow.is_none()
            && data.and_then(|it| front.check_room(&it, session)).is_err()
    }
}
