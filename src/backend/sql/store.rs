//! The trait's operations, each as single statements that commit by themselves.

use std::sync::OnceLock;

use async_trait::async_trait;
use sqlx::SqlStr;
use tokio::sync::Mutex;

use super::Dialect;
use super::dialect::{BATCH, Statements, Table};
use super::errors::describe_briefly;
use super::locks::{lost_a_lock, pause};
use super::pool::Argument::{self, Number, Text};
use super::pool::{Expect, Reply, Row, SqlPool};
use super::schema::{Facts, Inspector};
use crate::backend::ConnectOptions;
use crate::backend::remote::Remote;
use crate::background::SteadyTime;
use crate::clock::CLOCK_MARGIN;
use crate::storage::{Backoff, Capabilities, Record, Version};
use crate::storage::{check_context, check_prefix, check_record, is_live};
use crate::task::Task;
use crate::{Clock, Error, Result, ServerStorage, StorageService, Timestamp};

pub(super) struct SqlStore {
    pool: SqlPool,
    dialect: Dialect,
    sql: Statements,
    pub(super) facts: Facts,
    remote: Remote,
    clock: Clock,
    steady: SteadyTime,
    /// SQLite takes one writer at a time. A fair queue here spares them polling its lock.
    writer: Option<Mutex<()>>,
    pub(super) sweeper: OnceLock<Task>,
}

fn time(at: Option<Timestamp>) -> Argument<'static> {
    Number(at.map(|at| at.as_millis().cast_signed()))
}

fn version(version: Option<Version>) -> Argument<'static> {
    Number(version.map(|version| version.0.cast_signed()))
}

fn record((text, expires, version): Row) -> Record {
    let expires = expires.map(|millis| Timestamp::from_millis(millis.max(0).cast_unsigned()));
    Record::new(text, expires, Version(version.unwrap_or(0).cast_unsigned()))
}

impl SqlStore {
    pub(super) async fn new(pool: SqlPool, options: &ConnectOptions) -> Result<Self> {
        let remote = Remote::new(pool.dialect().1, options);
        let inspector = Inspector { pool: &pool, remote };
        let dialect = inspector.dialect().await?;
        let table = Table::new(dialect, &options.table)?;
        if options.create_table {
            inspector.create(&table).await?;
        }
        let facts = inspector.judge(&table).await?;
        let writer = (dialect == Dialect::Sqlite).then(Mutex::default);
        let (sql, clock) = (Statements::new(&table), options.clock.clone());
        let steady = SteadyTime::starting_at(clock.now());
        Ok(Self {
            pool,
            dialect,
            sql,
            facts,
            remote,
            clock,
            steady,
            writer,
            sweeper: OnceLock::new(),
        })
    }

    fn now(&self) -> Argument<'static> {
        time(Some(self.clock.now()))
    }

    /// Callers bound the retries with the call's timeout.
    async fn run(&self, sql: &SqlStr, arguments: &[Argument<'_>], expect: Expect) -> Result<Reply> {
        self.sweeper.get().map(Task::revive);
        loop {
            return match self.pool.run(sql, arguments, expect).await {
                Ok(reply) => Ok(reply),
                Err(error) if lost_a_lock(self.dialect, &error) => {
                    pause().await;
                    continue;
                }
                Err(sqlx::Error::Database(error))
                    if error.is_unique_violation() && *sql == self.sql.insert =>
                {
                    Ok(Reply::default())
                }
                Err(error) => Err(self.remote.unavailable(describe_briefly(&error))),
            };
        }
    }

    async fn write(
        &self,
        sql: &SqlStr,
        arguments: &[Argument<'_>],
        expect: Expect,
    ) -> Result<Reply> {
        let _turn = match &self.writer {
            Some(writer) => Some(writer.lock().await),
            None => None,
        };
        self.run(sql, arguments, expect).await
    }

    async fn change(&self, sql: &SqlStr, arguments: &[Argument<'_>]) -> Result<u64> {
        Ok(self.write(sql, arguments, Expect::Count).await?.changed)
    }

    async fn live(&self, context: &str, key: &str) -> Result<Option<Record>> {
        let mut reply =
            self.run(&self.sql.read, &[Text(context), Text(key)], Expect::Records).await?;
        Ok(reply.rows.pop().map(record).filter(|record| is_live(record.expires, self.clock.now())))
    }

    async fn remove(&self, context: &str, key: &str, expected: Option<Version>) -> Result<bool> {
        let arguments = [Text(context), Text(key), self.now(), version(expected)];
        Ok(self.change(&self.sql.delete, &arguments).await? > 0)
    }

    /// After a conditional write changed no row, fails if that was because of the version.
    async fn check_absent(
        &self,
        context: &str,
        key: &str,
        expected: Option<Version>,
    ) -> Result<()> {
        if expected.is_some() && self.live(context, key).await?.is_some() {
            return Err(Error::VersionMismatch);
        }
        Ok(())
    }

    /// The next batch of a context's ids, as the `value` of records, and moves `from` past them.
    /// A full batch's last id starts the next batch as well.
    async fn page(&self, context: &str, from: &mut Option<String>) -> Result<Vec<Record>> {
        let Some(start) = from.take() else { return Ok(Vec::new()) };
        let arguments = [Text(context), Text(&start)];
        let reply =
            self.remote.call("keys", self.run(&self.sql.page, &arguments, Expect::Records)).await?;
        *from = reply.rows.get(BATCH - 1).map(|row| row.0.clone());
        Ok(reply.rows.into_iter().map(record).collect())
    }
}

#[async_trait]
impl StorageService for SqlStore {
    async fn create(
        &self,
        context: &str,
        key: &str,
        value: &str,
        expires: Option<Timestamp>,
    ) -> Result<Version> {
        self.capabilities().check(context, key, value)?;
        let (first, mut backoff) = (Version::first(), Backoff::default());
        let row = [Text(context), Text(key), time(expires), Text(value), version(Some(first))];
        let create = async {
            while self.change(&self.sql.insert, &row).await? == 0 {
                if self.live(context, key).await?.is_some() {
                    return Err(Error::AlreadyExists);
                }
                self.change(&self.sql.delete_expired, &[Text(context), Text(key), self.now()])
                    .await?;
                backoff.wait().await?;
            }
            Ok(first)
        };
        self.remote.call("create", create).await
    }

    async fn read(&self, context: &str, key: &str) -> Result<Option<Record>> {
        check_record(context, key)?;
        self.remote.call("read", self.live(context, key)).await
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
        let arguments =
            [Text(value), time(expires), Text(context), Text(key), self.now(), version(expected)];
        let expect = if self.dialect.is_mysql() { Expect::NewVersion } else { Expect::Rows };
        let update = async {
            let mut reply = self.write(&self.sql.update, &arguments, expect).await?;
            match reply.rows.pop() {
                Some(row) => Ok(record(row).version),
                None => self.check_absent(context, key, expected).await.and(Err(Error::NotFound)),
            }
        };
        self.remote.call("update", update).await
    }

    async fn delete(&self, context: &str, key: &str, expected: Option<Version>) -> Result<bool> {
        check_record(context, key)?;
        let delete = async {
            if self.remove(context, key, expected).await? {
                return Ok(true);
            }
            self.check_absent(context, key, expected).await.map(|()| false)
        };
        self.remote.call("delete", delete).await
    }

    async fn touch(&self, context: &str, key: &str, expires: Option<Timestamp>) -> Result<bool> {
        check_record(context, key)?;
        let arguments = [time(expires), Text(context), Text(key), self.now()];
        let touch = async {
            // A MySQL pool may be set to count changed rows, and not those that matched.
            Ok(self.change(&self.sql.touch, &arguments).await? > 0
                || self.dialect.is_mysql()
                    && self.live(context, key).await?.is_some_and(|r| r.expires == expires))
        };
        self.remote.call("touch", touch).await
    }

    async fn take(&self, context: &str, key: &str) -> Result<Option<Record>> {
        check_record(context, key)?;
        let take = async {
            if !self.dialect.is_mysql() {
                let arguments = [Text(context), Text(key), self.now()];
                return Ok(self
                    .write(&self.sql.take, &arguments, Expect::Rows)
                    .await?
                    .rows
                    .pop()
                    .map(record));
            }
            let mut backoff = Backoff::default();
            while let Some(record) = self.live(context, key).await? {
                if self.remove(context, key, Some(record.version)).await? {
                    return Ok(Some(record));
                }
                backoff.wait().await?;
            }
            Ok(None)
        };
        self.remote.call("take", take).await
    }

    async fn keys(&self, context: &str, prefix: &str) -> Result<Vec<String>> {
        check_prefix(context, prefix)?;
        // LIKE folds case in SQLite, so the prefix is matched here.
        let (mut keys, in_order) = (Vec::new(), self.facts.byte_order);
        let mut from = Some(if in_order { prefix } else { "" }.to_owned());
        while from.as_ref().is_some_and(|from| !in_order || from.starts_with(prefix)) {
            let (page, now) = (self.page(context, &mut from).await?, self.clock.now());
            let live = page.into_iter().filter(|id| is_live(id.expires, now));
            keys.extend(live.map(|id| id.value).filter(|key| key.starts_with(prefix)));
        }
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }

    async fn touch_context(&self, context: &str, expires: Option<Timestamp>) -> Result<()> {
        check_context(context)?;
        let mut from = Some(String::new());
        while let page @ [first, ..] = &self.page(context, &mut from).await?[..] {
            let last = &page[page.len() - 1];
            let arguments =
                [time(expires), Text(context), Text(&first.value), Text(&last.value), self.now()];
            self.remote
                .call("touch_context", self.change(&self.sql.touch_page, &arguments))
                .await?;
        }
        Ok(())
    }

    async fn delete_context(&self, context: &str) -> Result<()> {
        check_context(context)?;
        let mut from = Some(String::new());
        while let page @ [first, ..] = &self.page(context, &mut from).await?[..] {
            let arguments = [Text(context), Text(&first.value), Text(&page[page.len() - 1].value)];
            self.remote
                .call("delete_context", self.change(&self.sql.delete_page, &arguments))
                .await?;
        }
        Ok(())
    }

    async fn reap(&self) -> Result<u64> {
        // A node whose clock is behind still needs the rest.
        let before = self.steady.believe(self.clock.now()) - CLOCK_MARGIN;
        let now = [time(Some(before)); 2];
        let mut total = 0;
        loop {
            let removed = self.remote.call("reap", self.change(&self.sql.reap, &now)).await?;
            total += removed;
            if removed < BATCH as u64 {
                return Ok(total);
            }
        }
    }

    fn capabilities(&self) -> Capabilities {
        let Facts { max_value_bytes, durable, shared, .. } = self.facts;
        Capabilities {
            server_side: true,
            shared,
            durable,
            may_evict: false,
            sweep_is_costly: !self.facts.has_expiry_index,
            ..Capabilities::new(max_value_bytes)
        }
    }

    fn clock(&self) -> &Clock {
        &self.clock
    }
}

impl ServerStorage for SqlStore {}
