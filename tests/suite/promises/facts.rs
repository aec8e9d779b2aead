//! What the model knows of each session, whatever the browser holds.

use sealstore::Timestamp;
use sealstore::state::Session;

pub const FIELDS: [&str; 3] = ["note", "bulk", "second factor pending"];
pub const NOTE: usize = 0;
pub const BULK: usize = 1;
pub const PENDING: usize = 2;

/// For each field, the step that wrote it and its length. So no two writes look alike.
pub type Contents = [Option<(u64, usize)>; 3];

pub fn value(step: u64, length: usize) -> String {
    format!("{step:<length$}")
}

pub fn contents(session: &Session) -> Contents {
    let parse = |text: String| (text.trim_end().parse().unwrap(), text.len());
    FIELDS.map(|field| session.get(field).unwrap().map(parse))
}

/// A position among the [`Life`]s of a history.
pub type LifeId = usize;

/// One session, signed in or anonymous.
pub struct Life {
    pub id: String,
    pub user: Option<&'static str>,
    /// By the clock of its node.
    pub created: Timestamp,
    /// The steps at which the request that began it was opened, and landed.
    pub opened: u64,
    pub landed: Option<u64>,
    /// Known once its sign-in has landed, if its data is in cookies.
    pub tag: Option<char>,
    /// When it was first revoked, and by which node.
    pub revoked: Option<(Timestamp, usize)>,
    /// Whether a call that failed may have ended it.
    pub is_in_doubt: bool,
    /// The session that it went on as under a new id, and since when.
    pub moved: Option<(LifeId, Timestamp)>,
    /// The sessions in the cookies of the request that signed in, and when that came to its node.
    pub tried_from: Vec<LifeId>,
    pub arrived: Timestamp,
    /// How many tags it may have passed over, to keep apart from earlier tries.
    pub skipped_tags: u64,
    pub on_server: Record,
}

/// What a server must have for a session that lives there.
pub struct Record {
    pub contents: Contents,
    /// When a request last used it, by the slower clock.
    pub active: Timestamp,
    /// The latest that it may go idle.
    pub until: Timestamp,
}
