//! The names and forms of cookies, for `sealstore-keys inspect`. This is not part of the API: that
//! binary asks for exactly this version.

use super::format::{AnonymousForm, DataForm, MainForm, decode_activity, rank};
use super::held::Kept;
use super::legacy;
use super::names::{ACTIVITY, ANONYMOUS, DATA, RECORDS, label};
use super::tags::{ANONYMOUS_TAG, Tag};
use crate::cookies::{PREFIXES, Pointer, SESSION_STORE, chunk_name, join_chunks};
use crate::seal::Opened;
use crate::session::model::{Place, Stored};
use crate::session::policy::Policy;
use crate::{Result, Timestamp};

/// The name of a blob's first cookie.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CookieName<'a> {
    /// The store's own cookie name, with its prefix.
    pub store: &'a str,
    /// The application that the name gives.
    pub app: Option<&'a str>,
    /// `None` unless it is one of a session's.
    pub part: Option<Part>,
}

/// One of the cookies of a session. A tag is the digit that ends a name.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Part {
    Identity,
    Data(char),
    Activity(char),
    Anonymous,
    AnonymousActivity,
    Records,
}

/// What an opened cookie is. It gives away nothing but a session's id.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Form<'a> {
    Marker,
    OnServer,
    InCookies { tag: char, id: &'a str },
    Pointer,
}

/// The plaintexts of the newest signed-in session among pasted cookies.
#[derive(Clone, Copy)]
pub struct Pasted<'a> {
    main: &'a [u8],
    data: &'a [u8],
    activity: &'a [u8],
}

impl<'a> Pasted<'a> {
    /// `None` if there is no main cookie, or the session has overflowed to a store of its own.
    pub fn among(cookies: &'a [(CookieName<'_>, Opened)]) -> Option<Self> {
        let newest = |part| {
            let copies = cookies.iter().filter(|(name, _)| name.part == Some(part));
            copies.map(|(_, opened)| &*opened.plaintext).max_by_key(|plaintext| rank(plaintext))
        };
        let mut pasted = Self { main: newest(Part::Identity)?, data: &[], activity: &[] };
        if let Some(Form::InCookies { tag, .. }) = Form::parse(Part::Identity, pasted.main) {
            pasted.data = newest(Part::Data(tag)).unwrap_or_default();
            pasted.activity = newest(Part::Activity(tag)).unwrap_or_default();
        }
        (!Pointer::is_its_kind(pasted.main) && !Pointer::is_its_kind(pasted.data)).then_some(pasted)
    }

    pub(in crate::session) fn is_marker(&self) -> bool {
        matches!(MainForm::decode(self.main), Some(MainForm::Marker(_)))
    }

    pub(in crate::session) fn is_identity(&self) -> bool {
        matches!(MainForm::decode(self.main), Some(MainForm::Identity(..)))
    }

    pub(in crate::session) fn session(
        &self,
        policy: &Policy,
        now: Timestamp,
    ) -> Result<Option<Stored>> {
        let Some(MainForm::Identity(mark, head)) = MainForm::decode(self.main) else {
            let whole = legacy::session(self.main, Place::Browser, now)?;
            return Ok(whole.or(legacy::session(self.main, Place::Server, now)?));
        };
        Ok(head.with(DataForm::decode(self.data)).map(|stored| {
            let renewed = decode_activity(self.activity);
            Kept { renewed, ..Kept::new(stored, Some(mark)) }.as_renewed(policy)
        }))
    }
}

impl std::fmt::Debug for Pasted<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Pasted").finish_non_exhaustive()
    }
}

impl<'a> CookieName<'a> {
    /// Any text gives a name.
    pub fn parse(name: &'a str) -> Self {
        let (store, suffix) = name.split_at(name.find('.').unwrap_or(name.len()));
        let bare = PREFIXES.iter().find_map(|prefix| store.strip_prefix(prefix)).unwrap_or(store);
        let (app, own) = bare.split_once('~').map_or((None, bare), |(app, own)| (Some(app), own));
        Self { store, app, part: Part::parse(suffix).filter(|_| own == SESSION_STORE) }
    }

    /// The name of another cookie of the same session.
    pub fn sibling(self, part: Part) -> String {
        let (suffix, tag) = part.ending();
        self.store.chars().chain(suffix.chars()).chain(tag).collect()
    }

    /// That of its purpose.
    pub fn label(self) -> String {
        label(&[self.store, self.part.map_or("", |part| part.ending().0)].concat())
    }
}

impl Part {
    fn parse(ending: &str) -> Option<Self> {
        let last = ending.bytes().last().and_then(Tag::from_character);
        let tag = char::from(last.unwrap_or_default().character());
        let untagged = [Self::Identity, Self::Anonymous, Self::AnonymousActivity, Self::Records];
        untagged.into_iter().chain([Self::Data(tag), Self::Activity(tag)]).find(|part| {
            let (suffix, tag) = part.ending();
            suffix.chars().chain(tag).eq(ending.chars())
        })
    }

    fn ending(self) -> (&'static str, Option<char>) {
        match self {
            Self::Identity => ("", None),
            Self::Data(tag) => (DATA, Some(tag)),
            Self::Activity(tag) => (ACTIVITY, Some(tag)),
            Self::Anonymous => (ANONYMOUS, None),
            Self::AnonymousActivity => (ACTIVITY, Some(ANONYMOUS_TAG.into())),
            Self::Records => (RECORDS, None),
        }
    }
}

impl<'a> Form<'a> {
    /// `None` for data, activity and record maps.
    pub fn parse(part: Part, plaintext: &'a [u8]) -> Option<Self> {
        let (mark, head) = match part {
            _ if Pointer::is_its_kind(plaintext) => return Some(Self::Pointer),
            Part::Identity => match MainForm::decode(plaintext)? {
                MainForm::Identity(mark, head) => (mark, head),
                MainForm::Marker(_) => return Some(Self::Marker),
            },
            Part::Anonymous => AnonymousForm::decode(plaintext).map(|it| (it.mark, it.head))?,
            _ => return None,
        };
        Some(match head.place() {
            Place::Server => Self::OnServer,
            Place::Browser => Self::InCookies { tag: mark.tag.character().into(), id: head.id },
        })
    }
}

/// The blob that begins in the cookie `name`, with its further chunks from `cookies`.
pub fn join(name: &str, first: &str, cookies: &[(&str, &str)]) -> Option<String> {
    let blob = join_chunks(first.as_bytes(), |index| {
        let wanted = chunk_name(name, index);
        cookies.iter().find(|(name, _)| *name == wanted).map(|(_, value)| value.as_bytes())
    });
    String::from_utf8(blob?.into()).ok()
}
