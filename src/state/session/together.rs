//! A session as one record in any store, with its three parts together.
//!
//! Any write puts the whole record back, so here a late response can undo a sign-in or a sign-out.
//! The layer's `session` store has a home of its own for that reason.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;

use super::fields::{Activity, CONTEXT, Fields, Found};
use super::home::{Claims, Held, Home, Which};
use super::rules::Rules;
use crate::storage::{Record, replace};
use crate::{Clock, Error, Result, StorageExt, StorageService, Timestamp};

const WHOLE: &str = "s";
const HANDLE: &str = "i";
/// The [span](Activity::span) of the session's record.
const SPAN: &str = "t";

pub(crate) struct Together(pub(crate) Box<dyn StorageService>);

/// The key of the record that holds a session, or the id of one on a server.
pub(crate) fn record_key(on_server: bool) -> &'static str {
    if on_server { HANDLE } else { WHOLE }
}

/// What the record under [`record_key`] holds. The browser is taken to have been `seen` then.
pub(crate) fn parse_record(on_server: bool, record: Record<&str>, seen: Timestamp) -> Result<Held> {
    if on_server {
        let ends = record.expires.unwrap_or(Timestamp::MAX);
        return Ok(Held::Handle { id: record.value.into(), ends, is_remembered: false });
    }
    let fields = Arc::new(Fields::from_json(record.value)?.0);
    let activity = Activity::of_record(record.expires, None, seen);
    Ok(Held::Whole(Found { fields, activity, version: Some(record.version) }))
}

impl Together {
    pub(crate) async fn held(&self, on_server: bool, now: Timestamp) -> Result<Option<Held>> {
        let Some(record) = self.0.read(CONTEXT, record_key(on_server)).await? else {
            return Ok(None);
        };
        let seen = Activity::of_record(record.expires, self.span().await?, now).seen;
        let record = Record::new(&*record.value, record.expires, record.version);
        parse_record(on_server, record, seen).map(Some)
    }

    async fn span(&self) -> Result<Option<u64>> {
        Ok(self.0.read(CONTEXT, SPAN).await?.and_then(|record| record.value.parse().ok()))
    }

    /// Without room for this, a lowered idle timeout only applies from the next request.
    async fn note_span(&self, session: &Fields, activity: Activity) {
        let span = activity.span();
        if self.span().await.is_ok_and(|known| known != Some(span))
            && self.0.put(CONTEXT, SPAN, &span.to_string(), Some(session.ends)).await.is_err()
        {
            _ = self.0.delete(CONTEXT, SPAN, None).await;
        }
    }
}

#[async_trait]
impl Home for Together {
    fn clock(&self) -> &Clock {
        self.0.clock()
    }

    fn lifetime(&self) -> Duration {
        Duration::MAX
    }

    fn is_withheld(&self) -> bool {
        self.0.insight().withheld
    }

    async fn read(&mut self, which: Which, rules: &Rules, now: Timestamp) -> Result<Option<Held>> {
        match which {
            Which::First => self.held(rules.is_on_server(), now).await,
            Which::Second => Ok(None),
        }
    }

    async fn accept(
        &mut self,
        rules: &Arc<Rules>,
        found: &mut Found,
        renews: bool,
        now: Timestamp,
    ) -> Result<bool> {
        let is_due =
            renews && !rules.is_on_server() && rules.is_due(&found.fields, found.activity, now);
        if is_due {
            let activity = rules.activity(&found.fields, now);
            self.0.touch(CONTEXT, WHOLE, Some(activity.until)).await?;
            found.activity = activity;
            self.note_span(&found.fields, activity).await;
        }
        Ok(is_due)
    }

    async fn write(&mut self, _: &Arc<Rules>, base: &Found, new: Found) -> Result<Option<Found>> {
        let (text, until) = (new.fields.to_array()?, Some(new.activity.until));
        if base.activity.until <= self.0.now() {
            return Err(Error::NotFound);
        }
        let write = || replace(&*self.0, CONTEXT, WHOLE, &text, until, base.version);
        let version = match write().await {
            Err(Error::TooLarge { .. }) if self.0.delete(CONTEXT, SPAN, None).await? => {
                write().await
            }
            outcome => outcome,
        }?;
        if version.is_some() {
            self.note_span(&new.fields, new.activity).await;
        }
        Ok(version.map(|_| Found { version, ..new }))
    }

    async fn begin(
        &mut self,
        rules: &Arc<Rules>,
        new: Found,
        first: BoxFuture<'_, Result<()>>,
    ) -> Result<Found> {
        let (on_server, session) = (rules.is_on_server(), &new.fields);
        let (text, until) = match on_server {
            true => (session.id.to_string(), session.ends),
            false => (session.to_array()?, new.activity.until),
        };
        let key = record_key(on_server);
        if session.user.is_some() {
            self.0.allow_overwrite();
            // The earlier session, padded to the size of the new one, shows whether that will fit.
            if let Some(old) = self.0.read(CONTEXT, key).await?
                && !on_server
                && let Some(missing @ 1..) = text.len().checked_sub(old.value.len())
            {
                self.0.put(CONTEXT, key, &(old.value + &" ".repeat(missing)), old.expires).await?;
            }
        }
        first.await?;
        self.0.delete(CONTEXT, record_key(!on_server), None).await?;
        let version = Some(self.0.put(CONTEXT, key, &text, Some(until)).await?);
        if on_server {
            return Ok(new);
        }
        self.note_span(session, new.activity).await;
        Ok(Found { version, ..new })
    }

    fn has_outgrown(&self, session: &Fields) -> bool {
        session.to_array().is_ok_and(|text| text.len() > self.0.capabilities().max_value_bytes)
    }

    async fn claims(&mut self, _: &Rules) -> Result<Claims> {
        let mut sessions = Vec::new();
        for on_server in [false, true] {
            sessions.extend(self.held(on_server, self.0.now()).await?.as_ref().map(Held::claim));
        }
        Ok(Claims { sessions, doubt: self.0.insight().doubt })
    }

    async fn clear(&mut self) -> Result<()> {
        // The first is refused on a cross-site request. The second removes a cookie that this
        // node cannot open, and that another could.
        self.0.delete_context(CONTEXT).await?;
        self.0.allow_overwrite();
        self.0.delete_context(CONTEXT).await
    }
}
