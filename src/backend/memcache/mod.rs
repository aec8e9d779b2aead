//! memcached, on one server or several.

mod address;
mod index;
mod items;
mod server;
mod settings;

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::{join_all, try_join_all};

use self::address::Address;
use self::items::Connection;
use self::server::Server;
use self::settings::Eviction;
use super::ConnectOptions;
use super::named::Given;
use super::remote::Remote;
use crate::storage::{Capabilities, Record, Version, check_context, check_prefix, check_record};
use crate::{Clock, Error, Result, ServerStorage, StorageService, Timestamp};

const MAX_SERVERS: usize = 64;

pub(super) async fn connect(
    rest: &str,
    options: &ConnectOptions,
) -> Result<Arc<dyn ServerStorage>> {
    let remote = Remote::new("memcache", options);
    let hosts = rest.strip_prefix("//").unwrap_or_default().trim_end_matches('/').split(',');
    let servers =
        hosts.map(|host| Server::new(host, remote, options)).collect::<Result<Vec<_>>>()?;
    if servers.len() > MAX_SERVERS {
        return Err(Error::Config(format!(
            "a `memcache:` URL names {MAX_SERVERS} servers at most"
        )));
    }
    // One dead server must not keep a node from starting. Until it answers, it counts as evicting.
    let trials =
        join_all(servers.iter().map(|server| remote.connecting(server.connection()))).await;
    let answered = trials.iter().any(Result::is_ok);
    for error in trials.into_iter().filter_map(Result::err) {
        if !answered || matches!(error, Error::Config(_)) {
            return Err(error);
        }
        tracing::warn!(%error, "a memcached server is down; its keys will give errors");
    }
    Ok(Arc::new(MemcacheStore { servers, options: options.clone() }))
}

struct MemcacheStore {
    servers: Vec<Server>,
    options: ConnectOptions,
}

impl MemcacheStore {
    /// Rendezvous hashing, which never asks whether a server is alive: on another server a
    /// replayed id would look new.
    fn server(&self, at: &Address) -> &Server {
        self.servers.iter().max_by_key(|server| server.score(at.hash)).expect("a URL has a host")
    }

    fn is_indexed(&self, context: &str) -> bool {
        let (options, given) = (&self.options, Given::of(context));
        (options.index_all && !given.is_the_librarys())
            || options.indexed.iter().any(|indexed| given.is(indexed))
    }

    async fn remove(
        &self,
        operation: &'static str,
        context: &str,
        key: &str,
        expected: Option<Version>,
    ) -> Result<Option<Record>> {
        check_record(context, key)?;
        let at = Address::new(context, key);
        self.server(&at).call(operation, async |c| c.remove(&at, expected).await).await
    }
}

#[async_trait]
impl StorageService for MemcacheStore {
    async fn create(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
    ) -> Result<Version> {
        self.capabilities().check(context, key, value)?;
        let at = Address::new(context, key);
        let create = async |connection: &mut Connection| {
            let version = connection.create(&at, value, expires).await?;
            // The record comes first, or a compaction could drop its key as dead.
            if self.is_indexed(context)
                && let Err(error) = Box::pin(index::add(connection, context, key)).await
            {
                _ = Box::pin(connection.remove(&at, Some(version))).await;
                return Err(error);
            }
            Ok(version)
        };
        self.server(&at).call("create", create).await
    }

    async fn read(&self, context: &str, key: &str) -> Result<Option<Record>> {
        check_record(context, key)?;
        let at = Address::new(context, key);
        self.server(&at).call("read", async |c| c.read(&at).await).await
    }

    async fn update(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
        expected: Option<Version>,
    ) -> Result<Version> {
        self.capabilities().check(context, key, value)?;
        let at = Address::new(context, key);
        let update =
            async |c: &mut Connection| c.rewrite(&at, Some(value), expires, expected).await;
        self.server(&at).call("update", update).await?.ok_or(Error::NotFound)
    }

    async fn delete(&self, context: &str, key: &str, expected: Option<Version>) -> Result<bool> {
        Ok(self.remove("delete", context, key, expected).await?.is_some())
    }

    async fn touch(&self, context: &str, key: &str, expires: Option<Timestamp>) -> Result<bool> {
        check_record(context, key)?;
        let at = Address::new(context, key);
        let touch = async |c: &mut Connection| c.rewrite(&at, None, expires, None).await;
        Ok(self.server(&at).call("touch", touch).await?.is_some())
    }

    async fn take(&self, context: &str, key: &str) -> Result<Option<Record>> {
        self.remove("take", context, key, None).await
    }

    async fn keys(&self, context: &str, prefix: &str) -> Result<Vec<String>> {
        check_prefix(context, prefix)?;
        if !self.is_indexed(context) {
            return Err(Error::Unsupported(
                "memcached cannot list a context without an index; see `ConnectOptions::index_context`".into(),
            ));
        }
        let mut keys = Vec::new();
        for server in &self.servers {
            keys.extend(
                server.call("keys", async |c| index::live(c, context, prefix).await).await?,
            );
        }
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }

    async fn touch_context(&self, context: &str, expires: Option<Timestamp>) -> Result<()> {
        for key in self.keys(context, "").await? {
            self.touch(context, &key, expires).await?;
        }
        Ok(())
    }

    async fn delete_context(&self, context: &str) -> Result<()> {
        check_context(context)?;
        let servers = self.servers.iter();
        try_join_all(servers.map(|s| s.call("delete_context", async |c| c.clear(context).await)))
            .await
            .map(drop)
    }

    async fn reap(&self) -> Result<u64> {
        Ok(0)
    }

    fn capabilities(&self) -> Capabilities {
        let mut all = Capabilities::new(super::MAX_VALUE_BYTES);
        (all.server_side, all.shared, all.may_evict) = (true, true, false);
        for settings in self.servers.iter().map(Server::settings) {
            all.max_value_bytes = all.max_value_bytes.min(settings.max_value_bytes);
            let unasked = match settings.eviction {
                Eviction::Off => continue,
                Eviction::Hidden if self.options.assume_no_eviction => continue,
                Eviction::On => None,
                Eviction::Hidden => Some(
                    "memcached refuses `stats settings`; if you know that it runs with -M, add \
                     `?assume_no_eviction=true` to its URL",
                ),
                Eviction::Unasked => Some("one of the memcached servers has not answered yet"),
            };
            (all.may_evict, all.unasked) = (true, all.unasked.or(unasked));
        }
        all
    }

    fn clock(&self) -> &Clock {
        &self.options.clock
    }
}

impl ServerStorage for MemcacheStore {}
