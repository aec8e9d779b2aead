//! The `session` store's other records. They have a cookie of their own, unless they are still in
//! a [legacy](super::legacy) one.

use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::OnceCell;

use super::format::{MainForm, rank};
use super::legacy;
use super::names::Names;
use crate::backend::client::{Cookie, Draft, OlderCopy, Store, Transport, by_written};
use crate::backend::{ClientStore, LoadStatus, Usage};
use crate::cookies::{Arrival, Body, Change, Jar};
use crate::session::record_home::RecordHome;
use crate::storage::contexts::SESSIONS as CONTEXT;
use crate::{Error, Result, StorageService, Timestamp};

pub(super) struct Records {
    store: ClientStore,
    cookies: Arc<Cookies>,
}

struct Cookies {
    names: Arc<Names>,
    own: Cookie,
    main: Cookie,
    main_arrival: OnceCell<Arrival>,
}

impl Records {
    pub(super) fn new(jar: &Arc<Jar>, names: &Arc<Names>) -> Self {
        let cookies = Arc::new(Cookies {
            names: names.clone(),
            own: Cookie::new(jar, &names.records),
            main: Cookie::new(jar, &names.identity),
            main_arrival: OnceCell::new(),
        });
        let store = Store::new(jar, &names.records, cookies.clone(), None);
        Self { store: ClientStore { carrier: Arc::new(store), session: None }, cookies }
    }

    pub(super) fn store(&self) -> &ClientStore {
        &self.store
    }

    /// A session that was written through a wrapper around the store lies among its records.
    pub(super) fn wrapped_session(&self) -> RecordHome {
        RecordHome::new(self.store.clone())
    }

    pub(super) fn allow_overwrite(&self) {
        self.store.allow_overwrite();
    }

    pub(super) fn may_overwrite(&self) -> bool {
        self.store.carrier.may_overwrite()
    }

    /// The change that keeps a legacy cookie's records when that is replaced, if one is needed.
    pub(super) async fn moving(&self, now: Timestamp) -> Result<Option<Change>> {
        let own = &self.cookies.own;
        if own.jar.has_change(&own.address) || self.cookies.in_legacy(now).await?.is_none() {
            return Ok(None);
        }
        let Source::Legacy(Arrival { blob: Some(blob), .. }) = self.cookies.newer(now).await?
        else {
            return Ok(None);
        };
        let budget = own.jar.budget();
        let fits = |change: Change| budget.check_alone(change.own_bytes(now)).map(|()| change);
        // Not through `own`, which would take this for a write that is sure to be sent.
        let apart = Cookie::new(&own.jar, &own.address.spec);
        let plaintext = Arc::new(blob.plaintext);
        match apart.write(plaintext.clone(), blob.expires, now, fits).await {
            // It will find no room. That stops a conversion, but not a sign-in or a sign-out.
            Err(Error::TooLarge { .. }) => {
                Ok(Some(own.set(Body::new(own.spec(), plaintext)?, blob.expires, now)))
            }
            outcome => outcome.map(Some),
        }
    }

    /// Lets go of a legacy cookie's overflow blob, and of a wrapped session.
    pub(super) async fn abandon_sessions(&self) -> Result<()> {
        self.cookies.main.abandon().await;
        if !self.store.keys(CONTEXT, "").await?.is_empty() {
            self.store.delete_context(CONTEXT).await?;
        }
        Ok(())
    }
}

/// Which cookie has the newer records.
enum Source {
    Own(Arrival),
    Legacy(Arrival),
}

impl Cookies {
    async fn main(&self, now: Timestamp) -> Result<&Arrival> {
        self.main_arrival.get_or_try_init(|| self.main.newest(rank, now)).await
    }

    async fn in_legacy(&self, now: Timestamp) -> Result<Option<Arrival>> {
        legacy::other_records(self.main(now).await?, now)
    }

    async fn newer(&self, now: Timestamp) -> Result<Source> {
        let own = self.own.newest(by_written, now).await?;
        let is_newer = by_written(self.main(now).await?.plaintext()) > by_written(own.plaintext());
        let earlier = self.in_legacy(now).await?.filter(|_| is_newer);
        Ok(earlier.map_or(Source::Own(own), Source::Legacy))
    }
}

#[async_trait]
impl Transport for Cookies {
    async fn load(&self, now: Timestamp) -> Result<Arrival> {
        let (Source::Own(arrival) | Source::Legacy(arrival)) = self.newer(now).await?;
        Ok(arrival)
    }

    async fn stage(&self, draft: &Draft, now: Timestamp) -> Result<()> {
        if self.in_legacy(now).await?.is_none() {
            return self.own.stage_over(draft, OlderCopy::Unlikely, now).await;
        }
        if legacy::has_session(self.main(now).await?.plaintext(), now)? {
            return self.own.stage_over(draft, OlderCopy::Likely, now).await;
        }
        // With no session to convert, nothing else would take the legacy cookie away.
        let stage = |records| self.own.jar.stage_vacating(records, self.main.remove());
        self.own.write(draft.bytes.clone(), now + self.own.spec().lifetime, now, stage).await
    }

    async fn finish(&self) {
        self.own.finish().await;
    }

    fn room(&self) -> usize {
        self.own.room()
    }

    /// The store has loaded if its session or its records have.
    async fn usage(&self, records: Usage, now: Timestamp) -> Result<Usage> {
        let address = self.names.anonymous(self.names.domain());
        let anonymous =
            self.own.jar.read(now, |reader| reader.newest(address.name(), b"", rank)).await?;
        let is_marker =
            |it: &&Arrival| matches!(MainForm::decode(it.plaintext()), Some(MainForm::Marker(_)));
        let sessions = [self.main(now).await?, &anonymous].into_iter().filter(|it| !is_marker(it));
        let sessions =
            sessions.map(|it| Usage { status: it.status, key_id: it.key_id(), ..records });
        let telling = |usage: &Usage| match usage.status {
            LoadStatus::Loaded => 0,
            LoadStatus::Empty => 2,
            _ => 1,
        };
        Ok(sessions.chain([records]).min_by_key(telling).unwrap_or(records))
    }
}
