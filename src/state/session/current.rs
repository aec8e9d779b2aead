//! The session of one request.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use futures_util::future::{Either, ready};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::info::{Fields, Stored};
use super::{Authentication, CONTEXT, SessionInfo, Sessions};
use crate::encoding::{digest_key, from_json, random_id, to_json};
use crate::state::check_name;
use crate::state::revocation::Target;
use crate::storage::{Record, Soon, read_json_at_once};
use crate::{Error, Result, StorageExt, StorageService, Timestamp};

/// The browser's record: the session itself, or the id of one on the server.
const WHOLE: &str = "s";
const HANDLE: &str = "i";

/// The session of the current request. There may be none yet: the first write starts one.
///
/// Each change is stored at the call. On a server it is merged with what parallel requests have
/// stored, and fails with [`Error::NotFound`] if one of them has ended the session. Names of
/// users, fields, methods and services are 1 to 1,024 bytes.
pub struct Session {
    sessions: Sessions,
    browser: Box<dyn StorageService>,
    binding: Option<String>,
    info: Option<SessionInfo>,
}

impl Session {
    pub(super) fn load(
        sessions: Sessions,
        browser: Box<dyn StorageService>,
        binding: Option<String>,
    ) -> Result<Soon<'static, Self>> {
        let mut session = Self { sessions, browser, binding, info: None };
        if let Some(found) = session.find_at_once()? {
            session.info = found.map(SessionInfo);
            return Ok(Either::Left(ready(Ok(session))));
        }
        Ok(Either::Right(Box::pin(async move {
            session.info = session.find().await?.map(SessionInfo);
            Ok(session)
        })))
    }

    /// The session's id, services and so on, if there is one.
    pub fn info(&self) -> Option<&SessionInfo> {
        self.info.as_ref()
    }

    /// Who is signed in.
    pub fn user(&self) -> Option<&str> {
        self.info.as_ref()?.user()
    }

    /// The application's value under `field`.
    pub fn get<T: DeserializeOwned>(&self, field: &str) -> Result<Option<T>> {
        self.info.as_ref().map_or(Ok(None), |info| info.get(field))
    }

    /// Stores `value` under `field`.
    pub async fn insert<T: Serialize + ?Sized>(&mut self, field: &str, value: &T) -> Result<()> {
        check_name("a field's name", field)?;
        let value = raw(value)?;
        self.change(|stored| {
            stored.data.insert(field.into(), value.clone());
            Ok(())
        })
        .await
    }

    /// Stores and returns what `change` makes of the value under `field`. It runs again if a
    /// parallel request gets in between.
    pub async fn modify<T>(
        &mut self,
        field: &str,
        mut change: impl FnMut(Option<T>) -> T + Send,
    ) -> Result<T>
    where
        T: Serialize + DeserializeOwned,
    {
        check_name("a field's name", field)?;
        self.change(|stored| {
            let old = stored.data.get(field).map(|old| from_json(old.get())).transpose()?;
            stored.data.insert(field.into(), raw(&change(old))?);
            Ok(())
        })
        .await?;
        self.get(field)?.ok_or(Error::NotFound)
    }

    /// Removes the value under `field`.
    pub async fn remove(&mut self, field: &str) -> Result<()> {
        if self.info.is_none() {
            return Ok(());
        }
        self.change(|stored| {
            stored.data.remove(field);
            Ok(())
        })
        .await
    }

    /// Signs `user` in, under a new id and with fresh timeouts.
    ///
    /// The same user keeps everything, an anonymous session keeps its data, and another
    /// user's keeps nothing. The earlier session is ended as by a sign-out. One that the
    /// browser withheld from a cross-site request is replaced, but copies of it live on.
    pub async fn sign_in(&mut self, user: &str) -> Result<()> {
        check_name("a user's name", user)?;
        // Without this, a revocation from a moment ago would arrive later and end the new session.
        if let Some(list) = &self.sessions.0.revocations {
            list.catch_up().await?;
        }
        let old = self.outgoing().await?;
        let mut new = self.blank();
        new.user = Some(user.into());
        if let Some(old) = &old {
            inherit(&mut new, Fields::clone(old));
        }
        self.browser.allow_overwrite();
        self.begin(new.clone()).await?;
        let Some(old) = old else { return Ok(()) };
        match self.end(&old).await {
            // A parallel request changed it in the meantime.
            Ok(Some(last)) if to_json(&last)? != to_json(&old)? => {
                inherit(&mut new, *last);
                self.index(&new).await?;
                self.change(|stored| {
                    stored.clone_from(&*new);
                    Ok(())
                })
                .await
            }
            Ok(_) => Ok(()),
            // The old id may still work, and the new session's sign-out would not end it.
            Err(error) => {
                self.info = Some(SessionInfo(old.clone()));
                self.point_at(&old).await.and(Err(error))
            }
        }
    }

    /// Ends the session. After an error it may still be there, and the call can be repeated.
    pub async fn sign_out(&mut self) -> Result<()> {
        if let Some(stored) = self.outgoing().await? {
            self.end(&stored).await?;
        }
        self.info = None;
        // The first is refused on a cross-site request. The second removes a cookie that this
        // node cannot open, and that another could.
        self.browser.delete_context(CONTEXT).await?;
        self.browser.allow_overwrite();
        self.browser.delete_context(CONTEXT).await
    }

    /// Records that the user has just authenticated by `method`, which counts for `lifetime`.
    /// Call it after [`sign_in`](Self::sign_in).
    pub async fn add_authentication(&mut self, method: &str, lifetime: Duration) -> Result<()> {
        check_name("a method's name", method)?;
        let now = self.now();
        self.change(|stored| {
            stored.authentications.retain(|(other, _, expires)| other != method && *expires > now);
            stored.authentications.push((method.into(), now, now + lifetime));
            Ok(())
        })
        .await
    }

    /// The authentication by `method`, if it still counts.
    pub fn authentication(&self, method: &str) -> Option<Authentication> {
        let all = &self.info.as_ref()?.0.authentications;
        let (method, at, expires) = all.iter().find(|(other, ..)| other == method)?.clone();
        (expires > self.now()).then_some(Authentication { method, at, expires })
    }

    /// Records a visit to `service`, which knows the session by `session_id`. It replaces an
    /// earlier visit to that service.
    pub async fn add_service(&mut self, service: &str, session_id: &str) -> Result<()> {
        check_name("a service's name", service)?;
        check_name("a service's session id", session_id)?;
        self.change(|stored| {
            stored.services.retain(|(other, _)| other != service);
            stored.services.push((service.into(), session_id.into()));
            Ok(())
        })
        .await?;
        let Some(SessionInfo(stored)) = &self.info else { return Ok(()) };
        self.sessions.index(stored, service, session_id).await
    }

    fn now(&self) -> Timestamp {
        self.browser.now()
    }

    /// Where the session with this id is kept.
    fn place(&self, id: &str) -> (&dyn StorageService, Cow<'static, str>) {
        match &self.sessions.0.server {
            Some(server) => (&**server, digest_key([id]).into()),
            None => (&*self.browser, WHOLE.into()),
        }
    }

    fn expiry(&self, stored: &Fields, now: Timestamp) -> Option<Timestamp> {
        Some(stored.ends.min(now + self.sessions.0.idle))
    }

    /// The session that the browser holds or points at, valid or not.
    async fn held(&self) -> Result<Option<Record<Stored>>> {
        let Some(server) = &self.sessions.0.server else {
            return self.browser.read_json(CONTEXT, WHOLE).await;
        };
        let Some(handle) = self.browser.read(CONTEXT, HANDLE).await? else { return Ok(None) };
        server.read_json(CONTEXT, &digest_key([handle.value])).await
    }

    /// The session that a sign-in or sign-out must end. It is read afresh, since another handle in
    /// this request may have signed in. One that is bound to something else is ended here, so that
    /// nothing is inherited from it.
    async fn outgoing(&self) -> Result<Option<Stored>> {
        let Some(Record { value, .. }) = self.held().await? else { return Ok(None) };
        if !self.sessions.is_valid(&value, self.now()).await? {
            return Ok(None);
        }
        if value.binding == self.binding {
            return Ok(Some(value));
        }
        self.end(&value).await.map(|_| None)
    }

    /// Reads the browser's session, and renews it if that is due. One that has ended is left
    /// alone, since removing it from a slow request could remove a newer sign-in.
    async fn find(&self) -> Result<Option<Stored>> {
        let Some(held) = self.held().await? else { return Ok(None) };
        let (value, now) = (&held.value, self.now());
        if value.binding != self.binding || !self.sessions.is_valid(value, now).await? {
            return Ok(None);
        }
        if self.is_due(&held, now) {
            let (store, key) = self.place(&value.id);
            match store.touch(CONTEXT, &key, self.expiry(value, now)).await {
                Ok(true) => {}
                Ok(false) => return Ok(None),
                Err(error) => tracing::warn!(%error, "could not renew a session"),
            }
        }
        Ok(Some(held.value))
    }

    /// What [`find`](Self::find) would return in the two usual cases: the browser has no session,
    /// or has one that is valid as it stands.
    fn find_at_once(&self) -> Result<Option<Option<Stored>>> {
        if self.sessions.0.server.is_some() {
            return Ok(None);
        }
        Ok(match read_json_at_once::<_, Stored>(&*self.browser, CONTEXT, WHOLE)? {
            Some((None, _)) => Some(None),
            Some((Some(held), now))
                if held.value.binding == self.binding
                    && !self.is_due(&held, now)
                    && self.sessions.is_surely_valid(&held.value, self.browser.clock(), now) =>
            {
                Some(Some(held.value))
            }
            _ => None,
        })
    }

    /// Whether it is time to renew the session.
    fn is_due(&self, held: &Record<Stored>, now: Timestamp) -> bool {
        let earliest = held.expires.map(|expires| expires + self.sessions.0.idle / 10);
        self.expiry(&held.value, now) >= earliest
    }

    fn blank(&self) -> Stored {
        let (settings, now) = (&self.sessions.0, self.now());
        Box::new(Fields {
            id: random_id(),
            created: now,
            ends: now + settings.absolute,
            stamp: settings.revocations.as_ref().map_or(0, |list| list.stamp()),
            user: None,
            binding: self.binding.clone(),
            data: Default::default(),
            authentications: Vec::new(),
            services: Vec::new(),
        })
    }

    async fn begin(&mut self, stored: Stored) -> Result<()> {
        if let Some(server) = &self.sessions.0.server {
            let expires = self.expiry(&stored, self.now());
            server.create_json(CONTEXT, &digest_key([&stored.id]), &stored, expires).await?;
            self.index(&stored).await?;
        }
        self.point_at(&stored).await?;
        self.info = Some(SessionInfo(stored));
        Ok(())
    }

    /// Makes `stored` the browser's session.
    async fn point_at(&self, stored: &Fields) -> Result<()> {
        let written = match self.sessions.0.server {
            Some(_) => self.browser.put(CONTEXT, HANDLE, &stored.id, Some(stored.ends)).await,
            None => {
                self.browser.put_json(CONTEXT, WHOLE, stored, self.expiry(stored, self.now())).await
            }
        };
        written.map(drop)
    }

    async fn index(&self, stored: &Fields) -> Result<()> {
        for (service, session_id) in &stored.services {
            self.sessions.index(stored, service, session_id).await?;
        }
        Ok(())
    }

    /// Makes a session's id useless, and returns its last state if the server had it.
    async fn end(&self, stored: &Fields) -> Result<Option<Stored>> {
        match (&self.sessions.0.server, &self.sessions.0.revocations) {
            (Some(server), _) => Ok(server
                .take_json(CONTEXT, &digest_key([&stored.id]))
                .await?
                .map(|last| last.value)),
            // Anyone can make anonymous sessions, so those must not fill the list.
            (None, Some(list)) if stored.user.is_some() => {
                list.add(Target::session(&stored.id), stored.ends).await.map(|()| None)
            }
            (None, _) => Ok(None),
        }
    }

    async fn change(
        &mut self,
        mut edit: impl FnMut(&mut Fields) -> Result<()> + Send,
    ) -> Result<()> {
        if self.info.is_none() {
            // Another handle in this request may have started one.
            self.info = self.find().await?.map(SessionInfo);
        }
        let Some(info) = &self.info else {
            let mut stored = self.blank();
            edit(&mut stored)?;
            return self.begin(stored).await;
        };
        let (store, key) = self.place(info.id());
        let merge = |current: Option<Record<Stored>>| {
            let current =
                current.map(|record| record.value).filter(|stored| stored.id == info.id());
            let mut stored = current.ok_or(Error::NotFound)?;
            edit(&mut stored)?;
            let expires = self.expiry(&stored, self.now());
            Ok((stored, expires))
        };
        let merged = store.modify_json(CONTEXT, &key, merge).await?;
        self.info = Some(SessionInfo(merged.value));
        Ok(())
    }
}

fn inherit(new: &mut Fields, old: Fields) {
    if old.user == new.user {
        (new.data, new.authentications, new.services) =
            (old.data, old.authentications, old.services);
    } else if old.user.is_none() {
        // Its authentications may have been someone else's.
        new.data = old.data;
    }
}

fn raw<T: Serialize + ?Sized>(value: &T) -> Result<Box<RawValue>> {
    from_json(&to_json(value)?)
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("info", &self.info).finish_non_exhaustive()
    }
}
