//! A field's name and type, said once.

use std::fmt;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::handle::Session;
use crate::Result;

/// A field of the session, so that the compiler checks each use of its name and type.
///
/// ```
/// use sealstore::state::{Field, Session};
///
/// const FLASH: Field<String> = Field::new("flash");
///
/// async fn save(mut session: Session) -> sealstore::Result<()> {
///     FLASH.insert(&mut session, &"Saved".into()).await
/// }
///
/// async fn show(mut session: Session) -> sealstore::Result<String> {
///     Ok(FLASH.take(&mut session).await?.unwrap_or_default())
/// }
/// ```
pub struct Field<T>(&'static str, PhantomData<fn(T) -> T>);

impl<T> Field<T> {
    /// The field `name`, which is 1 to 1,024 bytes.
    pub const fn new(name: &'static str) -> Self {
        Self(name, PhantomData)
    }

    /// Its name, for [`Session::update`].
    pub const fn name(&self) -> &'static str {
        self.0
    }
}

impl<T: Serialize + DeserializeOwned + Send> Field<T> {
    /// See [`Session::get`].
    pub fn get(&self, session: &Session) -> Result<Option<T>> {
        session.get(self.0)
    }

    /// See [`Session::insert`].
    pub async fn insert(&self, session: &mut Session, value: &T) -> Result<()> {
        session.insert(self.0, value).await
    }

    /// See [`Session::modify`].
    pub async fn modify(
        &self,
        session: &mut Session,
        change: impl FnMut(Option<T>) -> T + Send,
    ) -> Result<T> {
        session.modify(self.0, change).await
    }

    /// See [`Session::take`].
    pub async fn take(&self, session: &mut Session) -> Result<Option<T>> {
        session.take(self.0).await
    }

    /// See [`Session::remove`].
    pub async fn remove(&self, session: &mut Session) -> Result<()> {
        session.remove(self.0).await
    }
}

impl<T> fmt::Debug for Field<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Field").field(&self.0).finish()
    }
}
