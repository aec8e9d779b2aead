//! Redis and Valkey, on one server, behind Sentinels, or in a cluster.

mod errors;
mod link;
mod map;
mod router;
mod sentinel;
mod slots;
mod target;
mod tls;
mod topology;
mod url;

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, Value, cmd};

use self::router::Router;
use self::target::Target;
use self::url::RedisUrl;
use super::envelope::{self, expiry_from_number, expiry_to_number, retention};
use super::remote::Remote;
use super::{ConnectOptions, MAX_VALUE_BYTES};
use crate::storage::{Capabilities, Record, Version};
use crate::storage::{check_context, check_prefix, check_record, is_live};
use crate::{Clock, Error, Result, ServerStorage, StorageService, Timestamp};

/// One atomic change to one record. Returns `{0}` if there is no live record, `{1, result}` on
/// success, or `{2}` on a conflict.
///
/// Where it changes nothing it runs GETEX, which a replica refuses. That cannot replace the GET,
/// since Redis stops checking `maxmemory` once a script has run a command that counts as a write.
///
/// Sent whole each time, which is why its comments are here. By digest it would need a second round
/// trip after every failover.
const CHANGE: &str = include_str!("change.lua");
const SCAN_BATCH: usize = 500;

pub(super) async fn connect(
    scheme: &str,
    rest: &str,
    options: &ConnectOptions,
) -> Result<Arc<dyn ServerStorage>> {
    let remote = Remote::new("redis", options);
    let target = Target { url: RedisUrl::parse(scheme, rest)?, remote, replicas: options.replicas };
    Ok(Arc::new(RedisStore {
        router: Router::connect(target).await?,
        remote,
        limits: Capabilities::new(MAX_VALUE_BYTES),
        assume_no_eviction: options.assume_no_eviction,
        clock: options.clock.clone(),
    }))
}

struct RedisStore {
    router: Router,
    remote: Remote,
    limits: Capabilities,
    assume_no_eviction: bool,
    clock: Clock,
}

/// An empty `{}` makes a cluster hash the whole name. So a context spreads over all shards, even
/// one with braces of its own.
fn name(context: &str, key: &str) -> String {
    ["sealstore{}:", itoa::Buffer::new().format(context.len()), ":", context, ":", key].concat()
}

/// A command with room for `bytes` of text and a few short arguments, so that it need not grow.
fn command(verb: &str, bytes: usize) -> Cmd {
    let mut command = Cmd::with_capacity(10, bytes + 96);
    command.arg(verb);
    command
}

fn record(stored: Vec<u8>) -> Result<Record> {
    let ([version, expires], value) = envelope::decode(stored)?;
    Ok(Record::new(value, expiry_from_number(expires), Version(version)))
}

/// The driver's message would quote the reply.
fn parse<T: FromRedisValue>(reply: Value) -> Result<T> {
    T::from_redis_value(reply).map_err(|_| Error::Corrupt("redis gave an unexpected reply".into()))
}

/// The arguments of the script, less those that are the same for all.
#[derive(Default)]
struct Change<'a> {
    action: &'static str,
    version: Option<Version>,
    value: &'a str,
    expires: Option<Timestamp>,
}

impl RedisStore {
    /// The script's result, or `None` if there is no live record.
    async fn change(&self, name: &str, change: Change<'_>) -> Result<Option<Vec<u8>>> {
        let (Change { action, version, value, expires }, now) = (change, self.clock.now());
        let version = version.map(|version| version.0.to_string());
        let keep = retention(expires, now).map(|keep| keep.as_millis().to_string());
        let mut command = command("EVAL", CHANGE.len() + name.len() + value.len());
        command.arg(CHANGE).arg(1).arg(name).arg(action).arg(now.as_millis());
        command.arg(version.unwrap_or_default()).arg(expiry_to_number(expires));
        command.arg(keep.unwrap_or_default()).arg(value);
        let mut reply =
            parse::<Vec<Value>>(self.router.write(action, name, command).await?)?.into_iter();
        match (parse(reply.next().unwrap_or(Value::Nil))?, reply.next()) {
            (0, _) => Ok(None),
            (1, Some(result)) => parse(result).map(Some),
            _ if action == "create" => Err(Error::AlreadyExists),
            _ => Err(Error::VersionMismatch),
        }
    }

    /// Runs `visit` on every key under `prefix`, live or not, and collects those that it accepts.
    async fn scan<F>(
        &self,
        context: &str,
        prefix: &str,
        visit: impl Fn(String) -> F,
    ) -> Result<Vec<String>>
    where
        F: Future<Output = Result<Option<String>>>,
    {
        check_prefix(context, prefix)?;
        let mut pattern = String::new();
        for character in name(context, prefix).chars() {
            pattern.extend(
                "*?[]\\".contains(character).then_some('\\').into_iter().chain([character]),
            );
        }
        pattern.push('*');
        let (start, mut accepted) = (name(context, ""), Vec::new());
        let mut primaries = self.router.primaries().await?;
        let layout = self.router.layout(&mut primaries).await?;
        for primary in &mut primaries {
            let mut cursor = Some(0);
            while let Some(at) = cursor {
                let (next, names) = self.scan_batch(primary, at, &pattern).await?;
                let keys =
                    names.iter().filter_map(|name| str::from_utf8(name).ok()?.strip_prefix(&start));
                let visits: Vec<F> = keys.map(|key| visit(key.to_owned())).collect();
                accepted.extend(try_join_all(visits).await?.into_iter().flatten());
                cursor = (next != 0).then_some(next);
            }
        }
        if self.router.layout(&mut primaries).await? != layout {
            return Err(errors::resharding());
        }
        Ok(accepted)
    }

    async fn scan_batch(
        &self,
        node: &mut MultiplexedConnection,
        cursor: u64,
        pattern: &str,
    ) -> Result<(u64, Vec<Vec<u8>>)> {
        let mut scan = cmd("SCAN");
        scan.arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(SCAN_BATCH);
        let reply = async { scan.query_async(node).await.map_err(errors::failed) };
        parse(self.remote.call("scan", reply).await?)
    }
}

#[async_trait]
impl StorageService for RedisStore {
    async fn create(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
    ) -> Result<Version> {
        self.limits.check(context, key, value)?;
        let (name, version) = (name(context, key), Version::first());
        let stored = envelope::encode(&[version.0, expiry_to_number(expires)], value);
        let mut set = command("SET", name.len() + stored.len());
        set.arg(&name).arg(stored).arg("NX");
        if let Some(keep) = retention(expires, self.clock.now()) {
            set.arg("PX").arg(keep.as_millis());
        }
        // What is there may have expired, which only the script can tell.
        if self.router.write("create", &name, set).await? != Value::Okay {
            let change = Change { action: "create", version: Some(version), value, expires };
            Box::pin(self.change(&name, change)).await?;
        }
        Ok(version)
    }

    async fn read(&self, context: &str, key: &str) -> Result<Option<Record>> {
        check_record(context, key)?;
        let stored: Option<Vec<u8>> = parse(self.router.read(&name(context, key)).await?)?;
        Ok(stored
            .map(record)
            .transpose()?
            .filter(|record| is_live(record.expires, self.clock.now())))
    }

    async fn update(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
        expected: Option<Version>,
    ) -> Result<Version> {
        self.limits.check(context, key, value)?;
        let change = Change { action: "update", version: expected, value, expires };
        let digits = self.change(&name(context, key), change).await?.ok_or(Error::NotFound)?;
        parse(Value::BulkString(digits)).map(Version)
    }

    async fn delete(&self, context: &str, key: &str, expected: Option<Version>) -> Result<bool> {
        check_record(context, key)?;
        let change = Change { action: "delete", version: expected, ..Change::default() };
        Ok(self.change(&name(context, key), change).await?.is_some())
    }

    async fn touch(&self, context: &str, key: &str, expires: Option<Timestamp>) -> Result<bool> {
        check_record(context, key)?;
        let change = Change { action: "touch", expires, ..Change::default() };
        Ok(self.change(&name(context, key), change).await?.is_some())
    }

    async fn take(&self, context: &str, key: &str) -> Result<Option<Record>> {
        check_record(context, key)?;
        let change = Change { action: "take", ..Change::default() };
        self.change(&name(context, key), change).await?.map(record).transpose()
    }

    async fn keys(&self, context: &str, prefix: &str) -> Result<Vec<String>> {
        let if_live = |key: String| async move { Ok(self.read(context, &key).await?.map(|_| key)) };
        let mut keys = self.scan(context, prefix, if_live).await?;
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }

    async fn touch_context(&self, context: &str, expires: Option<Timestamp>) -> Result<()> {
        let touch =
            |key: String| async move { self.touch(context, &key, expires).await.map(|_| None) };
        self.scan(context, "", touch).await.map(drop)
    }

    async fn delete_context(&self, context: &str) -> Result<()> {
        check_context(context)?;
        let delete = |key: String| async move {
            let (name, mut delete) = (name(context, &key), cmd("DEL"));
            delete.arg(&name);
            self.router.write("delete", &name, delete).await.map(|_| None)
        };
        self.scan(context, "", delete).await.map(drop)
    }

    async fn reap(&self) -> Result<u64> {
        Ok(0)
    }

    fn capabilities(&self) -> Capabilities {
        self.router.capabilities(self.assume_no_eviction)
    }

    fn clock(&self) -> &Clock {
        &self.clock
    }
}

impl ServerStorage for RedisStore {}
