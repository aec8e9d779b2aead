//! What a request brought for one blob, and which copy counts if there are several.

use std::sync::Arc;

use arrayvec::ArrayVec;

use super::chunks::MAX_ATTEMPTS;
use super::spec::CookieSpec;
use crate::backend::LoadStatus;
use crate::backend::client::{Payload, RecordMap};
use crate::keyring::KeyId;
use crate::seal::{BlobHeader, Opened};
use crate::state::CLOCK_MARGIN;
use crate::storage::Doubt;
use crate::{OpenError, Sealer, Timestamp};

/// How new a plaintext is, or `None` if it is not of a kind that belongs here.
pub(in crate::web) type Rank = fn(&[u8]) -> Option<u64>;

pub(in crate::web) fn by_written(plaintext: &[u8]) -> Option<u64> {
    RecordMap::written_at(plaintext).map(Timestamp::as_millis)
}

#[derive(Clone)]
pub(in crate::web) struct Arrival {
    pub(in crate::web) status: LoadStatus,
    pub(in crate::web) doubt: Doubt,
    /// `Some` if the status is `Loaded`.
    pub(in crate::web) blob: Option<Blob>,
}

#[derive(Clone)]
pub(in crate::web) struct Blob {
    pub(in crate::web) plaintext: Payload,
    pub(in crate::web) key_id: KeyId,
    pub(in crate::web) expires: Timestamp,
    pub(super) key_replaced: bool,
}

impl Arrival {
    pub(in crate::web) fn empty(status: LoadStatus) -> Self {
        Self { status, doubt: Doubt::None, blob: None }
    }

    pub(in crate::web) fn plaintext(&self) -> &[u8] {
        self.blob.as_ref().map_or(&[], |blob| &blob.plaintext)
    }

    pub(in crate::web) fn key_id(&self) -> Option<KeyId> {
        self.blob.as_ref().map(|blob| blob.key_id)
    }

    /// Whether another node may see something here that this one cannot.
    pub(in crate::web) fn is_hidden(&self) -> bool {
        self.doubt != Doubt::None
            || matches!(
                self.status,
                LoadStatus::Withheld | LoadStatus::Rejected(OpenError::UnknownKey)
            )
    }
}

impl From<Opened> for Blob {
    fn from(Opened { plaintext, key_id, expires, key_replaced }: Opened) -> Self {
        Self { plaintext: Arc::new(plaintext), key_id, expires, key_replaced }
    }
}

/// Every copy of one blob that a request brought.
#[derive(Default)]
pub(in crate::web) struct Copies {
    pub(in crate::web) opened: ArrayVec<Blob, MAX_ATTEMPTS>,
    pub(in crate::web) doubt: Doubt,
    pub(super) failure: Option<OpenError>,
    pub(super) is_withheld: bool,
    /// A key that causes the doubt, and if possible one that is still worth asking for.
    pub(super) unknown_key: Option<KeyId>,
}

impl Copies {
    /// Runs `gather`, and once more after asking for a key that it lacked. A copy that opens saves
    /// that wait unless the caller is `thorough`.
    pub(super) async fn patiently(
        sealer: &Sealer,
        thorough: bool,
        gather: impl Fn() -> Self,
    ) -> Self {
        let copies = gather();
        let is_worth_asking = sealer.can_catch_up() && (thorough || copies.opened.is_empty());
        let Some(key) = copies.unknown_key.filter(|_| is_worth_asking) else { return copies };
        if !thorough && sealer.is_stranger(key) {
            return Self { doubt: Doubt::None, ..copies };
        }
        let is_up_to_date = Box::pin(sealer.catch_up(key)).await;
        let mut copies = gather();
        if copies.doubt != Doubt::None {
            copies.doubt = if is_up_to_date { Doubt::None } else { Doubt::Passing };
        }
        copies
    }

    pub(super) fn add(&mut self, spec: &CookieSpec, blob: &[u8], binding: &[u8], now: Timestamp) {
        let open = |purpose| spec.sealer.open_at(purpose, blob, binding, now);
        let outcome = match (open(&spec.purpose), &spec.lasting) {
            (Err(error @ OpenError::RetiredKey), Some((longer, accepts))) => {
                open(longer).and_then(|it| accepts(&it.plaintext).then_some(it).ok_or(error))
            }
            (outcome, _) => outcome,
        };
        match outcome {
            Ok(opened) => _ = self.opened.try_push(opened.into()),
            Err(error) => {
                let header =
                    str::from_utf8(blob).ok().and_then(|blob| BlobHeader::parse(blob).ok());
                let may_be_live = |it: &BlobHeader| it.expires + CLOCK_MARGIN > spec.sealer.now();
                if let (OpenError::UnknownKey, Some(header)) = (error, header.filter(may_be_live)) {
                    self.doubt = Doubt::Lasting;
                    if self.unknown_key.is_none_or(|key| spec.sealer.is_stranger(key)) {
                        self.unknown_key = Some(header.key_id);
                    }
                }
                self.fail(error);
            }
        }
    }

    pub(super) fn fail(&mut self, error: OpenError) {
        // Garbage beside a real blob should not hide why that one failed.
        if self.failure.is_none_or(|failure| failure == OpenError::Malformed) {
            self.failure = Some(error);
        }
    }

    /// The position of the newest. A browser lists the cookie that it got last at the end.
    pub(super) fn newest(&self, rank: Rank) -> Option<usize> {
        let ranked = self.opened.iter().enumerate();
        ranked.filter_map(|(at, blob)| Some((rank(&blob.plaintext)?, at))).max().map(|(_, at)| at)
    }

    pub(in crate::web) fn choose(mut self, rank: Rank) -> Arrival {
        let blob = self.newest(rank).map(|at| self.opened.swap_remove(at));
        let failure = self.failure.or(self.opened.first().map(|_| OpenError::Malformed));
        let status = match (&blob, failure) {
            (Some(_), _) => LoadStatus::Loaded,
            _ if self.is_withheld => LoadStatus::Withheld,
            (None, Some(error)) => LoadStatus::Rejected(error),
            (None, None) => LoadStatus::Empty,
        };
        Arrival { status, doubt: self.doubt, blob }
    }
}
