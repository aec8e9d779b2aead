use std::any::Any;
use std::fmt;
use std::sync::Arc;

use rand::RngExt;

use crate::app::App;
use crate::{Error, Result, Timestamp};

const MAX_NAME_CHARS: usize = 255;

/// A live record.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record<T = String> {
    /// What it holds.
    pub value: T,
    /// When it ends, if ever.
    pub expires: Option<Timestamp>,
    /// What to pass to a conditional update or delete.
    pub version: Version,
}

impl<T> Record<T> {
    /// Makes a record, for a backend to return.
    pub fn new(value: T, expires: Option<Timestamp>, version: Version) -> Self {
        Self { value, expires, version }
    }
}

impl Record {
    pub(crate) fn as_str(&self) -> Record<&str> {
        Record::new(&self.value, self.expires, self.version)
    }
}

impl<T> fmt::Debug for Record<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Record")
            .field("expires", &self.expires)
            .field("version", &self.version)
            .finish_non_exhaustive()
    }
}

/// No other crate can name this or look into it, so `StorageService::insight` is not part of the
/// API.
#[derive(Debug, Default)]
pub struct Insight {
    /// The request's session, if the layer keeps that in this store. Its type is known above here.
    pub(crate) session: Option<Arc<dyn Any + Send + Sync>>,
    /// The same for the jar of the request whose store this is.
    pub(crate) jar: Option<Arc<dyn Any + Send + Sync>>,
    /// This, `jar` and `unknown_key` are known once the store has been read.
    pub(crate) withheld: bool,
    pub(crate) unknown_key: Option<UnknownKey>,
}

/// Why a blob whose key this node lacks may yet open on another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum UnknownKey {
    /// The ring has no source that could say. The key may be new, or from another ring.
    CannotAsk,
    SourceDown,
}

impl UnknownKey {
    /// Fails unless a sign-out can be sure that it has seen what it must end.
    pub(crate) fn refuse(key: Option<Self>) -> Result<()> {
        let why = "this node lacks the key of the browser's session, and so cannot end it";
        key.map_or(Ok(()), |_| Err(Error::Unavailable(why.into())))
    }
}

/// One state of a record. Only equality has meaning.
///
/// A version from before a delete does not match the record that is created after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version(pub(crate) u64);

impl Version {
    /// Wraps a backend's own number.
    pub const fn from_raw(raw: u64) -> Self {
        Self(raw)
    }

    /// The backend's own number.
    pub const fn to_raw(self) -> u64 {
        self.0
    }

    /// A first version. It is random so that it differs from those of deleted records, and below
    /// 2^52 so that it stays exact as a double, which is all that Redis's Lua has.
    pub(crate) fn first() -> Self {
        Self(crate::encoding::system_rng().random_range(1 << 32..1 << 52))
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    pub(crate) fn check(self, expected: Option<Self>) -> Result<()> {
        if expected.is_none_or(|expected| expected == self) {
            Ok(())
        } else {
            Err(Error::VersionMismatch)
        }
    }
}

/// What a store can hold and what it guarantees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// The most characters in a context or a key.
    pub max_name_chars: usize,
    /// The most bytes in a value. A browser's store has this much room for all of its records.
    pub max_value_bytes: usize,
    /// Whether records are out of the client's reach.
    pub server_side: bool,
    /// Whether every node sees the same records.
    pub shared: bool,
    /// Whether an acknowledged write survives a crash of what holds it.
    pub durable: bool,
    /// Whether a record may vanish before its expiry to make room.
    pub may_evict: bool,
    /// Why `may_evict` is only assumed, and what to do about it, if the server has not said.
    pub(crate) unasked: Option<&'static str>,
    /// Whether `reap` would read every record, so that it is only for those who ask for it.
    pub(crate) sweep_is_costly: bool,
    /// Whose records these are. It is kept here because every wrapper passes capabilities on.
    pub(crate) app: Option<App>,
    /// Whether a `SealedStore` is among the wrappers.
    pub(crate) is_sealed: bool,
}

impl Capabilities {
    /// The weakest guarantees. A backend sets the fields on which it does better.
    pub const fn new(max_value_bytes: usize) -> Self {
        Self {
            max_name_chars: MAX_NAME_CHARS,
            max_value_bytes,
            server_side: false,
            shared: false,
            durable: false,
            may_evict: true,
            unasked: None,
            sweep_is_costly: false,
            app: None,
            is_sealed: false,
        }
    }

    /// Checks the arguments of a call against the trait's rules and these limits.
    pub fn check(&self, context: &str, key: &str, value: &str) -> Result<()> {
        check_record(context, key)?;
        Error::check_size("the value", value.len(), self.max_value_bytes)?;
        refuse_nul("value", value)
    }
}

pub(crate) fn is_live(expires: Option<Timestamp>, now: Timestamp) -> bool {
    expires.is_none_or(|expires| expires > now)
}

pub(crate) fn check_record(context: &str, key: &str) -> Result<()> {
    check_context(context)?;
    check_name("key", key)
}

pub(crate) fn check_context(context: &str) -> Result<()> {
    check_name("context", context)
}

pub(crate) fn check_prefix(context: &str, prefix: &str) -> Result<()> {
    check_context(context)?;
    if prefix.is_empty() { Ok(()) } else { check_name("prefix", prefix) }
}

fn check_name(what: &str, name: &str) -> Result<()> {
    let too_long = name.len() > MAX_NAME_CHARS && name.chars().nth(MAX_NAME_CHARS).is_some();
    if name.is_empty() || too_long {
        return Err(Error::InvalidInput(format!("a {what} is 1 to {MAX_NAME_CHARS} characters")));
    }
    refuse_nul(what, name)
}

fn refuse_nul(what: &str, text: &str) -> Result<()> {
    match memchr::memchr(0, text.as_bytes()) {
        Some(_) => Err(Error::InvalidInput(format!("a {what} cannot contain NUL"))),
        None => Ok(()),
    }
}
