//! Opening what a request brought, and choosing among several copies. Nothing here waits: what a
//! [`Reader`] lacks, it asks for.

use std::sync::Arc;

use smallvec::SmallVec;

use super::pointer::Pointer;
use super::request::Incoming;
use super::spec::{CookieSpec, Name};
use crate::clock::CLOCK_MARGIN;
use crate::keyring::KeyId;
use crate::seal::{BlobHeader, Opened, Standing};
use crate::storage::{Record, UnknownKey};
use crate::{Error, OpenError, Sealer, ServerStorage, Timestamp};

/// What the request brought for a store. Unless it is `Loaded`, the store starts empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoadStatus {
    /// The browser has no state.
    Empty,
    /// The state opened.
    Loaded,
    /// The browser may have state that it did not send. Writes fail with [`Error::Withheld`].
    Withheld,
    /// The state did not open.
    Rejected(OpenError),
}

/// One request's cookies, and what has been fetched for them so far.
pub(crate) struct Reader<'a> {
    pub(crate) sent: &'a Incoming,
    pub(crate) fetched: &'a Fetched,
    pub(crate) arrived: Timestamp,
    pub(crate) now: Timestamp,
}

/// Why reading did not finish.
pub(crate) enum Stop {
    Needs(Box<Need>),
    /// The cookie points to a blob that later writes have replaced. It must not pass for absent.
    Overtaken,
    Fails(Error),
}

/// What must be fetched before reading can finish.
pub(crate) enum Need {
    /// A look at a key ring whose standing is in doubt.
    Standing(Sealer),
    /// A newer key ring, which may have these keys.
    Ring(Sealer, Vec<KeyId>, Aim),
    /// The overflow blob with this id.
    Blob(Arc<dyn ServerStorage>, String),
    /// Whether a later write has replaced this blob, which the server no longer has.
    Fate(Arc<dyn ServerStorage>, String),
}

/// The answers to each [`Need`].
#[derive(Default)]
pub(crate) struct Fetched {
    pub(super) ring: RingNews,
    /// Whether a ring in doubt has proved fit for use.
    pub(super) has_checked_ring: bool,
    /// Keys that the source has disowned before, so that it was not asked again.
    pub(super) strangers: Vec<KeyId>,
    pub(super) blobs: Vec<(String, Option<Record>)>,
    pub(super) replaced: Vec<(String, bool)>,
}

#[derive(Default)]
pub(super) enum RingNews {
    #[default]
    NotAsked,
    UpToDate,
    SourceDown,
}

/// What a blob is read for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Aim {
    /// One copy that opens is enough.
    Use,
    /// Every copy counts, however long ago it expired, since it is about to be ended.
    End,
}

/// How new a plaintext is, or `None` if it is not of a kind that belongs here.
pub(crate) type Rank = fn(&[u8]) -> Option<u64>;

/// The copy of a blob that counts.
#[derive(Clone)]
pub(crate) struct Arrival {
    pub(crate) status: LoadStatus,
    pub(crate) unknown_key: Option<UnknownKey>,
    /// `Some` if the status is `Loaded`.
    pub(crate) blob: Option<Blob>,
}

/// A blob that has opened.
#[derive(Clone)]
pub(crate) struct Blob {
    pub(crate) plaintext: Vec<u8>,
    pub(crate) key_id: KeyId,
    pub(crate) expires: Timestamp,
    pub(crate) key_replaced: bool,
    /// The way to it, if it came from an overflow server.
    pub(crate) spilled: Option<Box<Way>>,
}

#[derive(Clone)]
pub(crate) struct Way {
    pub(super) pointer: Pointer,
    /// The blob that holds the pointer.
    pub(crate) in_cookie: Blob,
    /// The expiry of the record on the server.
    pub(super) stored_until: Option<Timestamp>,
}

/// Every copy of one blob that a request brought.
#[derive(Default)]
pub(crate) struct Copies {
    pub(crate) opened: SmallVec<[Blob; 1]>,
    pub(crate) unknown_key: Option<UnknownKey>,
    failure: Option<OpenError>,
    /// The unknown keys of copies that may still be live.
    wanted_keys: Vec<KeyId>,
}

impl Reader<'_> {
    /// The newest copy under `name`.
    pub(crate) fn newest(
        &self,
        name: Name<'_>,
        binding: &[u8],
        rank: Rank,
    ) -> Result<Arrival, Stop> {
        let mut copies = Copies::default();
        self.gather(&mut copies, name, binding, Aim::Use)?;
        let mut arrival = copies.take_newest(rank);
        if arrival.blob.is_none() && self.sent.withholds(name.spec.same_site) {
            arrival.status = LoadStatus::Withheld;
        }
        Ok(arrival)
    }

    /// Every copy under `name` that opens, however long ago it expired.
    pub(crate) fn every_copy(&self, name: Name<'_>) -> Result<Copies, Stop> {
        let mut copies = Copies::default();
        self.gather(&mut copies, name, b"", Aim::End).map(|()| copies)
    }

    /// A blob that did not come in cookies. It may be empty.
    pub(crate) fn open(
        &self,
        spec: &CookieSpec,
        blob: &str,
        binding: &[u8],
        rank: Rank,
    ) -> Result<Arrival, Stop> {
        self.check_ring(spec)?;
        let mut copies = Copies::default();
        if !blob.is_empty() {
            self.add(&mut copies, spec, blob.as_bytes(), binding, Aim::Use);
        }
        self.explain_unknown_keys(&mut copies, spec, Aim::Use)?;
        Ok(copies.take_newest(rank))
    }

    fn gather(
        &self,
        copies: &mut Copies,
        name: Name<'_>,
        binding: &[u8],
        aim: Aim,
    ) -> Result<(), Stop> {
        let spec = name.spec;
        self.check_ring(spec)?;
        let sent = name.blobs(self.sent, |blob| self.add(copies, spec, blob, binding, aim));
        if copies.opened.is_empty() && !sent.is_empty() {
            copies.fail(OpenError::Malformed);
        }
        if copies.opened.iter().any(|blob| Pointer::is_its_kind(&blob.plaintext)) {
            self.follow_pointers(copies, spec, binding, aim)?;
        }
        self.explain_unknown_keys(copies, spec, aim)
    }

    /// Also for a request with no cookies, since a write would seal under a key that may be revoked.
    fn check_ring(&self, spec: &CookieSpec) -> Result<(), Stop> {
        if self.fetched.has_checked_ring || spec.sealer.standing() == Standing::Good {
            return Ok(());
        }
        Err(Need::Standing(spec.sealer.clone()).into())
    }

    fn add(&self, copies: &mut Copies, spec: &CookieSpec, blob: &[u8], binding: &[u8], aim: Aim) {
        let at = if aim == Aim::End { Timestamp::from_millis(0) } else { self.now };
        let open = |purpose| spec.sealer.open_at(purpose, blob, binding, at);
        let outcome = match (open(&spec.purpose), &spec.lasting) {
            (Err(error @ OpenError::RetiredKey), Some((longer, accepts))) => {
                open(longer).and_then(|it| accepts(&it.plaintext).then_some(it).ok_or(error))
            }
            (outcome, _) => outcome,
        };
        match outcome {
            Ok(opened) => copies.opened.push(opened.into()),
            Err(error) => {
                if error == OpenError::UnknownKey {
                    copies.wanted_keys.extend(self.key_if_live(blob));
                }
                copies.fail(error);
            }
        }
    }

    fn key_if_live(&self, blob: &[u8]) -> Option<KeyId> {
        let header = BlobHeader::parse(str::from_utf8(blob).ok()?).ok()?;
        (header.expires + CLOCK_MARGIN > self.now).then_some(header.key_id)
    }

    /// Works out whether another node might open a copy that this one cannot.
    fn explain_unknown_keys(
        &self,
        copies: &mut Copies,
        spec: &CookieSpec,
        aim: Aim,
    ) -> Result<(), Stop> {
        let keys = &copies.wanted_keys;
        if keys.is_empty() {
            return Ok(());
        }
        let is_worth_waiting = aim == Aim::End || copies.opened.is_empty();
        copies.unknown_key = match self.fetched.ring {
            _ if !(is_worth_waiting && spec.sealer.can_catch_up()) => Some(UnknownKey::CannotAsk),
            RingNews::UpToDate => None,
            RingNews::SourceDown => Some(UnknownKey::SourceDown),
            RingNews::NotAsked if keys.iter().all(|key| self.fetched.strangers.contains(key)) => {
                None
            }
            RingNews::NotAsked => {
                return Err(Need::Ring(spec.sealer.clone(), keys.clone(), aim).into());
            }
        };
        Ok(())
    }

    /// Puts the blob that each pointer leads to in its place.
    #[cold]
    fn follow_pointers(
        &self,
        copies: &mut Copies,
        spec: &CookieSpec,
        binding: &[u8],
        aim: Aim,
    ) -> Result<(), Stop> {
        let mut is_overtaken = false;
        for in_cookie in std::mem::take(&mut copies.opened) {
            let Some(pointer) = Pointer::decode(&in_cookie.plaintext) else {
                copies.opened.push(in_cookie);
                continue;
            };
            let Some(server) = &spec.overflow else {
                let cookie = &spec.name;
                tracing::warn!(cookie, "a store has overflowed, and this node has no `overflow`");
                copies.fail(OpenError::Malformed);
                continue;
            };
            let id = &pointer.id;
            let need = || Need::Blob(server.clone(), id.clone());
            let Some(record) = answer(&self.fetched.blobs, id).ok_or_else(need)? else {
                // Without its data a signed-in session is merely not found, which loses nothing.
                if aim == Aim::Use && binding.is_empty() {
                    let need = || Need::Fate(server.clone(), id.clone());
                    is_overtaken |= self.now > self.arrived + spec.grace
                        || *answer(&self.fetched.replaced, id).ok_or_else(need)?;
                }
                copies.fail(OpenError::Expired);
                continue;
            };
            let position = copies.opened.len();
            self.add(copies, spec, record.value.as_bytes(), id.as_bytes(), aim);
            if let Some(blob) = copies.opened.get_mut(position) {
                blob.spilled =
                    Some(Way { pointer, in_cookie, stored_until: record.expires }.into());
            }
        }
        if is_overtaken && copies.opened.is_empty() {
            return Err(Stop::Overtaken);
        }
        Ok(())
    }
}

fn answer<'a, T>(answers: &'a [(String, T)], id: &str) -> Option<&'a T> {
    answers.iter().find(|(asked, _)| asked == id).map(|(_, answer)| answer)
}

impl Copies {
    fn fail(&mut self, error: OpenError) {
        // Garbage beside a real blob should not hide why that one failed.
        if self.failure.is_none_or(|failure| failure == OpenError::Malformed) {
            self.failure = Some(error);
        }
    }

    /// In a tie the later wins, since a browser lists the cookie that it got last at the end.
    fn take_newest(&mut self, rank: Rank) -> Arrival {
        let mut newest = None;
        for (at, blob) in self.opened.iter().enumerate() {
            newest = newest.max(rank(&blob.plaintext).map(|rank| (rank, at)));
        }
        let blob = newest.map(|(_, at)| self.opened.swap_remove(at));
        let status = match (&blob, self.failure) {
            (Some(_), _) => LoadStatus::Loaded,
            (None, Some(error)) => LoadStatus::Rejected(error),
            (None, None) if self.opened.is_empty() => LoadStatus::Empty,
            (None, None) => LoadStatus::Rejected(OpenError::Malformed),
        };
        Arrival { status, unknown_key: self.unknown_key, blob }
    }
}

impl Arrival {
    pub(crate) fn empty(status: LoadStatus) -> Self {
        Self { status, unknown_key: None, blob: None }
    }

    pub(crate) fn plaintext(&self) -> &[u8] {
        self.blob.as_ref().map_or(&[], |blob| &blob.plaintext)
    }

    pub(crate) fn key_id(&self) -> Option<KeyId> {
        self.blob.as_ref().map(|blob| blob.key_id)
    }

    /// Whether another node may see something here that this one cannot.
    pub(crate) fn is_hidden(&self) -> bool {
        self.unknown_key.is_some()
            || matches!(
                self.status,
                LoadStatus::Withheld | LoadStatus::Rejected(OpenError::UnknownKey)
            )
    }
}

impl From<Opened> for Blob {
    fn from(Opened { plaintext, key_id, expires, key_replaced }: Opened) -> Self {
        Self { plaintext, key_id, expires, key_replaced, spilled: None }
    }
}

impl From<Need> for Stop {
    fn from(need: Need) -> Self {
        Self::Needs(Box::new(need))
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Fails(error)
    }
}
