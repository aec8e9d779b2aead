//! Fetching what a [`Reader`] asks for.

use super::jar::Jar;
use super::read::{Aim, Fetched, Need, Reader, RingNews, Stop};
use super::spilled::Spilled;
use crate::keyring::KeyId;
use crate::storage::contexts::OVERFLOW;
use crate::{Error, Result, Sealer, Timestamp};

impl Jar {
    /// Runs `read` until it has all that it needs. Nearly always that is once.
    pub(crate) async fn read<T>(
        &self,
        now: Timestamp,
        read: impl Fn(&Reader<'_>) -> Result<T, Stop>,
    ) -> Result<T> {
        let mut fetched = Fetched::default();
        loop {
            let reader =
                Reader { sent: &self.request, fetched: &fetched, arrived: self.arrived, now };
            let need = match read(&reader) {
                Ok(value) => return Ok(value),
                Err(Stop::Needs(need)) => need,
                Err(Stop::Fails(error)) => return Err(error),
                Err(Stop::Overtaken) => return Err(overtaken()),
            };
            Box::pin(fetched.fetch(*need)).await?;
        }
    }
}

fn overtaken() -> Error {
    let why = "later writes from this browser have replaced the state that this request names";
    Error::Unavailable(why.into())
}

impl Fetched {
    async fn fetch(&mut self, need: Need) -> Result<()> {
        match need {
            Need::Standing(sealer) => {
                sealer.ensure_ring().await?;
                self.has_checked_ring = true;
            }
            Need::Ring(sealer, keys, aim) => self.ask_for_keys(&sealer, keys, aim).await,
            Need::Blob(server, id) => {
                let record = server.read(OVERFLOW, &id).await?;
                self.blobs.push((id, record));
            }
            Need::Fate(server, id) => {
                let was_replaced = Spilled(&server).was_replaced(&id).await?;
                self.replaced.push((id, was_replaced));
            }
        }
        Ok(())
    }

    /// One reload answers for all keys, so the sender cannot make a request wait more than once.
    async fn ask_for_keys(&mut self, sealer: &Sealer, keys: Vec<KeyId>, aim: Aim) {
        let new = keys.iter().find(|&&key| !sealer.is_stranger(key));
        match new.or(keys.first().filter(|_| aim == Aim::End)) {
            Some(&key) if sealer.catch_up(key).await => self.ring = RingNews::UpToDate,
            Some(_) => self.ring = RingNews::SourceDown,
            None => self.strangers.extend(keys),
        }
    }
}
