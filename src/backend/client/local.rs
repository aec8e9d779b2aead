//! A blob in local storage, with cookies as its fallback. An adapter gets it there and back.

use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;

use super::cookie::Cookie;
use super::map::{Changes, Draft, RecordMap};
use super::transport::{Transport, by_written};
use crate::app::in_browser;
use crate::clock::HOUR;
use crate::cookies::budget::MAX_PAYLOAD;
use crate::cookies::{Address, Arrival, Body, CookieSpec, LoadStatus, Payload};
use crate::cookies::{RESPONSE_FRAMING, Reason};
use crate::encoding::random_id;
use crate::{Error, Result, Timestamp};

const SUFFIX: &str = ".b";
/// How much of a blob's end, which is its tag, tells it from others.
const FINGERPRINT: usize = 12;
const MAX_TIE: usize = 40;

/// The `HttpOnly` cookie that ties a store's blobs to one browser.
#[derive(Clone)]
pub(crate) struct Tie {
    pub(crate) id: String,
    /// Empty, the fingerprint of the last blob sent out, or `!` and the time in seconds until
    /// which local storage is not tried again.
    pub(crate) revision: String,
}

impl Tie {
    /// The most that a store's tie takes from either budget.
    pub(crate) fn bytes(store: &Address) -> usize {
        store.line_overhead() + RESPONSE_FRAMING + MAX_TIE
    }

    pub(crate) fn is_off(&self, now: Timestamp) -> bool {
        let until = self.revision.strip_prefix('!').and_then(|seconds| seconds.parse().ok());
        until.is_some_and(|seconds| Timestamp::from_millis(0) + Duration::from_secs(seconds) > now)
    }

    /// Whether a newer blob than `blob` has been sent out.
    pub(crate) fn is_past(&self, blob: &str) -> bool {
        self.revision.len() == FINGERPRINT && !self.names(blob)
    }

    /// Whether `blob` is the last one that was sent out.
    pub(crate) fn names(&self, blob: &str) -> bool {
        self.revision == fingerprint(blob)
    }

    fn binding(&self) -> Vec<u8> {
        ["local:", &self.id].concat().into()
    }
}

#[derive(Clone)]
pub(crate) enum Mode {
    /// In local storage, from which this blob came. It may be empty.
    Browser(String),
    /// In cookies, as a fallback.
    Cookies,
    /// Local storage may hold it, and this request cannot get at that.
    Hidden,
}

pub(crate) struct Local {
    /// The store's name, without a cookie's prefix.
    pub(crate) name: String,
    cookie: Cookie,
    state: Mutex<State>,
}

enum State {
    Missing,
    Provided(Provided),
    Finished,
}

struct Provided {
    mode: Mode,
    tie: Tie,
    /// Whether the response must set `tie`.
    set_tie: bool,
    /// The records as they arrived.
    base: Payload,
    /// The expiry of `base`, if that is worth sealing again.
    reseal: Option<Timestamp>,
    written: Option<(Payload, Body, Timestamp)>,
}

/// A blob that must reach local storage.
pub(crate) struct Unsaved {
    pub(crate) tie: Tie,
    /// The end of the blob that it replaces.
    pub(crate) base: String,
    pub(crate) blob: String,
    /// Empty if it has only been sealed again.
    pub(crate) changes: Changes,
}

impl Local {
    pub(crate) fn new(name: &str, cookie: Cookie) -> Self {
        Self { name: name.into(), cookie, state: Mutex::new(State::Missing) }
    }

    pub(crate) fn spec(&self) -> &CookieSpec {
        self.cookie.spec()
    }

    /// What the script calls the store, and keeps it under.
    pub(crate) fn key(&self) -> String {
        in_browser(self.spec().sealer.app(), &self.name)
    }

    pub(crate) fn tie_name(&self) -> String {
        [&self.spec().name, SUFFIX].concat()
    }

    /// Whether the browser leaves this store's cookies out of this request.
    pub(crate) fn is_withheld(&self) -> bool {
        self.cookie.jar.request.withholds(self.spec().same_site)
    }

    /// The tie that the request brought. A browser lists the one that it got last at the end, so
    /// that is the one which we set if the domain has changed.
    pub(crate) fn tie(&self) -> Option<Tie> {
        let name = self.tie_name();
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.!".contains(byte);
        let is_tie = |(other, value): &(&[u8], &[u8])| {
            *other == name.as_bytes()
                && value.len() <= MAX_TIE
                && value.get(22) == Some(&b'.')
                && value.iter().all(is_plain)
        };
        let (_, value) = self.cookie.jar.request.cookies().filter(is_tie).last()?;
        let (id, revision) = str::from_utf8(value).ok()?.split_at(22);
        Some(Tie { id: id.into(), revision: revision[1..].into() })
    }

    /// Says where the store is for this request. `revise` changes its tie, or makes one.
    pub(crate) fn provide(&self, mode: Mode, revise: Option<String>) -> Tie {
        let known = self.tie();
        let set_tie = revise.is_some() || (known.is_none() && matches!(mode, Mode::Browser(_)));
        let mut tie = known.unwrap_or_else(|| Tie { id: random_id(), revision: String::new() });
        tie.revision = revise.unwrap_or(tie.revision);
        let (base, reseal, written) = Default::default();
        let provided = Provided { mode, tie: tie.clone(), set_tie, base, reseal, written };
        *self.state.lock() = State::Provided(provided);
        tie
    }

    /// Provides what the script sent. With no blob, local storage is left alone for an hour.
    pub(crate) fn provide_blob(&self, blob: Option<&str>) {
        let off = || format!("!{}", (self.spec().sealer.now() + HOUR).as_millis() / 1000);
        match blob {
            Some(blob) => self.provide(Mode::Browser(blob.into()), None),
            None => self.provide(Mode::Cookies, Some(off())),
        };
    }

    /// A `Set-Cookie` value for a further cookie of this store.
    pub(crate) fn line(&self, suffix: &str, value: &str, lifetime: Duration) -> Vec<u8> {
        self.cookie.address.line(suffix, value, &[], Some(lifetime.as_secs()))
    }

    pub(crate) fn is_provided(&self) -> bool {
        !matches!(*self.state.lock(), State::Missing)
    }

    pub(crate) async fn open(&self, tie: &Tie, blob: &str, now: Timestamp) -> Result<Arrival> {
        let binding = tie.binding();
        self.cookie
            .jar
            .read(now, |reader| reader.open(self.spec(), blob, &binding, by_written))
            .await
    }

    /// Ends its use, and seals what must be saved. A blob that has not changed is only sealed again
    /// if `reseal`.
    pub(crate) fn take(&self, reseal: bool) -> Result<Option<Unsaved>> {
        let State::Provided(provided) = std::mem::replace(&mut *self.state.lock(), State::Finished)
        else {
            return Ok(None);
        };
        let Provided { mode, mut tie, set_tie, base, reseal: expires, mut written } = provided;
        let (spec, now, mut unsaved) = (self.spec(), self.spec().sealer.now(), None);
        if let (None, Some(expires), true) = (&written, expires, reseal) {
            written = Some((base.clone(), Body::new(spec, base.clone())?, expires));
        }
        if let (Mode::Browser(sent), Some((records, body, expires))) = (mode, written) {
            let blob = body.to_blob(spec, &tie.binding(), expires, now)?;
            tie.revision = fingerprint(&blob);
            let changes =
                RecordMap::decode(&records, now)?.changes(&RecordMap::decode(&base, now)?);
            unsaved = Some(Unsaved { tie: tie.clone(), base: fingerprint(&sent), blob, changes });
        }
        if set_tie || unsaved.is_some() {
            let (value, max_age) =
                (format!("{}.{}", tie.id, tie.revision), spec.max_age(spec.lifetime));
            self.cookie.jar.add_line(self.cookie.address.line(SUFFIX, &value, &[], max_age))?;
        }
        Ok(unsaved)
    }

    fn with<T>(&self, work: impl FnOnce(&mut Provided) -> T) -> Result<T> {
        match &mut *self.state.lock() {
            State::Provided(provided) => Ok(work(provided)),
            State::Finished => Err(Error::ResponseSent),
            State::Missing => Err(Error::Config(format!(
                "store `{}` is in local storage; name this route in `LocalStorage::load_at`",
                self.name
            ))),
        }
    }

    fn is_in_browser(&self) -> Result<bool> {
        self.with(|provided| matches!(provided.mode, Mode::Browser(_)))
    }
}

#[async_trait]
impl Transport for Local {
    /// Opens the newer of the blob and any copy that an earlier fallback left in cookies.
    async fn load(&self, now: Timestamp) -> Result<Arrival> {
        let mut arrival =
            match self.with(|provided| (provided.mode.clone(), provided.tie.clone()))? {
                (Mode::Hidden, _) => return Ok(Arrival::empty(LoadStatus::Withheld)),
                (Mode::Cookies, _) => return self.cookie.load(now).await,
                (Mode::Browser(blob), tie) => self.open(&tie, &blob, now).await?,
            };
        let copy = self.cookie.peek(by_written, now).await?;
        if by_written(copy.plaintext()) > by_written(arrival.plaintext()) {
            arrival = copy;
        } else if copy.blob.is_some() {
            self.cookie.jar.stage(self.cookie.remove(), Reason::Removal)?;
        }
        if let Some(blob) = &arrival.blob {
            let reseal = (self.spec().reseal && blob.key_replaced).then_some(blob.expires);
            self.with(|provided| {
                (provided.base, provided.reseal) = (blob.plaintext.clone().into(), reseal)
            })?;
        }
        Ok(arrival)
    }

    async fn stage(&self, draft: &Draft, now: Timestamp) -> Result<()> {
        // There may be an older copy in the other place, which this one must outlast.
        let expires = now + self.spec().lifetime;
        let body = Body::new(self.spec(), draft.bytes.clone())?;
        if self.is_in_browser()? {
            return self
                .with(|provided| provided.written = Some((draft.bytes.clone(), body, expires)));
        }
        self.cookie.jar.stage(self.cookie.set(body, expires, now), Reason::Write)
    }

    fn do_without(&self) {
        if !self.is_provided() {
            self.provide(Mode::Hidden, None);
        }
    }

    /// The blob stays in local storage, but opens only with the tie that this replaces.
    fn disown(&self) {
        // Without a tie no blob opens, and a new one would shut out a client that shows no pages.
        if self.tie().is_none() && !self.is_withheld() {
            return;
        }
        _ = self.with(|provided| {
            if !matches!(provided.mode, Mode::Browser(_)) {
                provided.tie.id = random_id();
                if !provided.tie.is_off(self.spec().sealer.now()) {
                    provided.tie.revision.clear();
                }
                provided.set_tie = true;
            }
        });
    }

    fn room(&self) -> usize {
        if self.is_in_browser().unwrap_or(false) { MAX_PAYLOAD } else { self.cookie.room() }
    }
}

fn fingerprint(blob: &str) -> String {
    blob.chars().rev().take(FINGERPRINT).collect::<Vec<_>>().into_iter().rev().collect()
}
