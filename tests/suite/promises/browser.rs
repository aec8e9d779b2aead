//! The browser's cookies, each with where it came from, and whom they ought to sign in.

use std::collections::BTreeMap;
use std::rc::Rc;

use sealstore::Timestamp;
use sealstore::web::ClientLayer;

use super::facts::{Contents, LifeId};
use super::report::Cause;
use crate::support::jar::open;

/// A cookie, by its name in `docs/format.md`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Identity,
    Data(char),
    Activity(char),
    Anonymous,
    Records,
    Prefs,
}

impl Part {
    pub fn named(name: &str) -> Self {
        let (_prefix, name) = name.split_once('-').unwrap();
        match name.strip_prefix("session").map(str::as_bytes) {
            Some([]) => Self::Identity,
            Some(&[b'.', b'd', tag]) => Self::Data(tag.into()),
            Some(&[b'.', b't', tag]) => Self::Activity(tag.into()),
            Some(b".a") => Self::Anonymous,
            Some(b".r") => Self::Records,
            None if name == "prefs" => Self::Prefs,
            _ => panic!("no cookie should be named {name}"),
        }
    }

    /// That of a signed-in session's data or activity.
    pub fn tag(self) -> Option<char> {
        match self {
            Self::Data(tag) | Self::Activity(tag) if tag != 'a' => Some(tag),
            _ => None,
        }
    }

    pub fn is_data(self) -> bool {
        matches!(self, Self::Data(_) | Self::Anonymous)
    }

    pub fn is_activity(self) -> bool {
        matches!(self, Self::Activity(_))
    }
}

pub struct Cookie {
    pub part: Part,
    /// Its name and value, as a request carries them.
    pub pair: String,
    /// The session that its request left behind, if it is one of a session's cookies.
    pub life: Option<LifeId>,
    pub contents: Contents,
    /// The latest that it may keep its session from going idle.
    pub until: Timestamp,
    pub saved: Timestamp,
    /// How many rotations its node knew of.
    pub keys: u32,
}

#[derive(Clone)]
pub struct Browser {
    pub cookies: BTreeMap<Part, Rc<Cookie>>,
    /// That of the last sign-in or sign-out that landed, or of an identity swapped in since.
    pub current: Option<LifeId>,
    pub is_swapped: bool,
    /// When the latest request that has landed found that session.
    pub active: Timestamp,
    /// Why its identity or data is missing, if it is.
    pub lost: Option<Cause>,
    /// Why its cookies may show no activity after this time.
    pub set_back: Option<(Cause, Timestamp)>,
    /// How many of each have landed. Swapping in a cookie counts as a write.
    pub sign_ins: u64,
    pub signings: u64,
    pub writes: u64,
}

impl Browser {
    pub fn new(active: Timestamp) -> Self {
        let (cookies, current, is_swapped, lost, set_back, sign_ins, signings, writes) =
            Default::default();
        Self { cookies, current, is_swapped, active, lost, set_back, sign_ins, signings, writes }
    }

    pub fn open(&self, layer: &ClientLayer) -> sealstore::web::Browser {
        let pairs: Vec<_> = self.cookies.values().map(|cookie| &*cookie.pair).collect();
        open(layer, &[pairs.join("; ").as_bytes()])
    }

    /// Sets or removes a cookie, and returns the one that was there.
    pub fn put(&mut self, part: Part, cookie: Option<Rc<Cookie>>) -> Option<Rc<Cookie>> {
        match cookie {
            Some(cookie) => self.cookies.insert(part, cookie),
            None => self.cookies.remove(&part),
        }
    }

    pub fn of(&self, life: LifeId) -> impl Iterator<Item = &Rc<Cookie>> {
        self.cookies.values().filter(move |cookie| cookie.life == Some(life))
    }

    pub fn life_in(&self, part: Part) -> Option<LifeId> {
        self.cookies.get(&part)?.life
    }

    pub fn data_of(&self, life: LifeId) -> Option<&Rc<Cookie>> {
        self.of(life).find(|cookie| cookie.part.is_data())
    }

    /// Whether a node that knows of `keys` rotations lacks the key of this cookie.
    pub fn hides(&self, part: Part, keys: u32) -> bool {
        self.cookies.get(&part).is_some_and(|cookie| cookie.keys > keys)
    }

    /// What the chosen cookies take of the `Cookie` header.
    pub fn bytes(&self, chosen: impl Fn(&Cookie) -> bool) -> usize {
        self.cookies.values().filter(|it| chosen(it)).map(|it| it.pair.len() + "; ".len()).sum()
    }

    pub fn describe(&self) -> String {
        self.cookies.values().map(|it| describe(it.part, Some(it))).collect()
    }
}

pub fn describe(part: Part, cookie: Option<&Rc<Cookie>>) -> String {
    match cookie.map(|it| (it.life, it.pair.len())) {
        None => format!(" -{part:?}"),
        Some((None, bytes)) => format!(" {part:?}/{bytes}B"),
        Some((Some(life), bytes)) => format!(" {part:?}=s{life}/{bytes}B"),
    }
}
