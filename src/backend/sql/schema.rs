//! Creating the table, and judging one that exists.

use super::Dialect;
use super::catalogue::{CLOSED_SCHEMAS, FIT, NO_FILE, catalogue};
use super::dialect::Table;
use super::errors::{code, describe};
use super::locks::{lost_a_lock, pause};
use super::pool::{Argument, Expect, Row, SqlPool};
use crate::backend::MAX_VALUE_BYTES;
use crate::backend::remote::Remote;
use crate::{Error, Result};

/// What a usable table offers.
pub(super) struct Facts {
    pub(super) max_value_bytes: usize,
    pub(super) durable: bool,
    /// Whether another process can open it.
    pub(super) shared: bool,
    /// Whether its index keeps the ids that share a prefix together.
    pub(super) byte_order: bool,
    pub(super) has_expiry_index: bool,
}

/// Room in a MySQL packet for what goes with the value.
const PACKET_OVERHEAD: i64 = 4096;

/// PostgreSQL's code for a missing privilege, and MySQL's for a database and for a table.
const DENIED: [&str; 3] = ["42501", "1044", "1142"];
/// MySQL's code.
const NO_SUCH_TABLE: &str = "1146";

pub(super) struct Inspector<'a> {
    pub(super) pool: &'a SqlPool,
    pub(super) remote: Remote,
}

impl Inspector<'_> {
    pub(super) async fn dialect(&self) -> Result<Dialect> {
        let (dialect, _) = self.pool.dialect();
        if dialect != Dialect::MySql {
            return Ok(dialect);
        }
        let mut rows = self.rows("SELECT VERSION(), NULL, NULL", &[]).await?;
        match rows.pop() {
            Some((version, ..)) if version.contains("MariaDB") => Ok(Dialect::MariaDb),
            Some((version, ..)) if !version.is_empty() => Ok(dialect),
            _ => Err(self.unanswered("its version")),
        }
    }

    /// Makes what is missing. If a statement fails because another node has just made the same
    /// thing, the next look finds it there.
    pub(super) async fn create(&self, table: &Table<'_>) -> Result<()> {
        let (catalogue, mut failure) = (catalogue(table.dialect), None);
        for _ in 0..6 {
            let exists = !self.columns(table).await?.is_empty();
            let statement = if !exists {
                table.create()
            } else if !has_expiry_index(&self.names(table, catalogue.indexes).await?) {
                self.judge(table).await?;
                table.create_index()
            } else {
                return Ok(());
            };
            let started = tokio::time::Instant::now();
            failure = match self.run(&statement, &[], Expect::Count).await {
                Ok(Ok(_)) => None,
                // The index is the owner's to make. The store works without it, and warns.
                Ok(Err(error)) if is_denied(&error) && exists => return Ok(()),
                Ok(Err(error)) if is_denied(&error) => {
                    let cause = describe(&error);
                    let advice = format!("this user may not create it ({cause}), so have a DBA");
                    return Err(missing(table, &advice));
                }
                Ok(Err(error)) => Some(self.failed(&error)),
                Err(late) => Some(late),
            };
            if failure.is_some() && started.elapsed() >= self.remote.connect_timeout {
                return Err(self.remote.unavailable(format_args!(
                    "this is slow, and may still be running: {statement}"
                )));
            }
        }
        failure.map_or(Ok(()), Err)
    }

    pub(super) async fn judge(&self, table: &Table<'_>) -> Result<Facts> {
        let catalogue = catalogue(table.dialect);
        let refuse = |why: &str| Error::Config(format!("table {}: {why}", table.full));
        let columns = self.columns(table).await?;
        if columns.is_empty() {
            return Err(missing(table, "connect with `create_table`, or"));
        }
        let column = |wanted: &str| {
            let found = columns.iter().find_map(|(text, size, fit)| {
                Some((text.strip_prefix(wanted)?.strip_prefix(' ')?, *size, fit.unwrap_or(0)))
            });
            found.ok_or_else(|| refuse(&format!("it has no column `{wanted}`")))
        };
        for number in ["expires", "version"] {
            if !["bigint", "int8"].contains(&column(number)?.0) {
                return Err(refuse(&format!("its column `{number}` must be a bigint")));
            }
        }
        let mut unfit = Vec::new();
        for name in ["context", "id"] {
            let (_, size, fit) = column(name)?;
            if fit == 0 || size.is_some_and(|size| size < 255) {
                unfit.push((name, table.dialect.name_type()));
            }
        }
        let (_, value_size, value_fit) = column("value")?;
        if value_fit == 0 {
            unfit.push(("value", table.dialect.value_type()));
        }
        if !unfit.is_empty() {
            return Err(refuse(&format!(
                "it would fold case, pad spaces or drop characters, and so confuse distinct \
                 records; mend it with:\n{}",
                mend(table, &unfit)
            )));
        }
        let indexes = self.names(table, catalogue.indexes).await?;
        let is_key =
            |index: &Row| index.1 == Some(1) && ["context,id", "id,context"].contains(&&*index.0);
        if !indexes.iter().any(is_key) {
            return Err(refuse(
                "it needs PRIMARY KEY (context, id), or two creates could both win",
            ));
        }
        let answer = self.ask(table, catalogue.server).await?.pop();
        let answer = answer.filter(|answer| !answer.0.is_empty());
        let (fault, packet, durable) = answer.ok_or_else(|| self.unanswered("its settings"))?;
        if fault != FIT {
            return Err(refuse(&fault));
        }
        let limits = [value_size, packet.map(|packet| packet - PACKET_OVERHEAD)];
        let limits = limits.into_iter().flatten().map(|limit| usize::try_from(limit).unwrap_or(0));
        Ok(Facts {
            max_value_bytes: limits.fold(MAX_VALUE_BYTES, usize::min),
            durable: durable == Some(1),
            shared: durable != Some(NO_FILE),
            byte_order: column("id")?.2 == 2,
            has_expiry_index: has_expiry_index(&indexes),
        })
    }

    /// Empty if there is no such table, as far as this user may know.
    async fn columns(&self, table: &Table<'_>) -> Result<Vec<Row>> {
        let query = catalogue(table.dialect).columns;
        let columns = self.names(table, query).await?;
        if !columns.is_empty() {
            return Ok(columns);
        }
        if table.dialect == Dialect::Postgres
            && let Some((schema, ..)) = self.ask(table, CLOSED_SCHEMAS).await?.pop()
        {
            return Err(Error::Config(format!(
                "table {}: it is in a schema that this role may not use; run:\n\
                 GRANT USAGE ON SCHEMA {schema} TO the_role;",
                table.full
            )));
        }
        if !table.dialect.is_mysql() {
            return Ok(columns);
        }
        // information_schema leaves out a table that it fails to open, so ask the table itself.
        let probe = format!("SELECT 'row', NULL, NULL FROM {} LIMIT 0", table.full);
        match self.run(&probe, &[], Expect::Rows).await? {
            Err(error) if is_denied(&error) || code(&error) == NO_SUCH_TABLE => Ok(columns),
            Err(error) => Err(self.failed(&error)),
            // Another node may have made it just now.
            Ok(_) => match self.names(table, query).await? {
                columns if columns.is_empty() => Err(self.unanswered("the table's columns")),
                columns => Ok(columns),
            },
        }
    }

    /// For answers that are names, whose case does not count.
    async fn names(&self, table: &Table<'_>, query: &str) -> Result<Vec<Row>> {
        let mut rows = self.ask(table, query).await?;
        rows.iter_mut().for_each(|row| row.0.make_ascii_lowercase());
        Ok(rows)
    }

    async fn ask(&self, table: &Table<'_>, query: &str) -> Result<Vec<Row>> {
        let names: &[_] = match table.dialect.is_mysql() {
            true => &[Argument::Text(table.schema), Argument::Text(table.name)],
            false => &[Argument::Text(table.full)],
        };
        self.rows(query, names).await
    }

    async fn rows(&self, query: &str, arguments: &[Argument<'_>]) -> Result<Vec<Row>> {
        self.run(query, arguments, Expect::Rows).await?.map_err(|error| self.failed(&error))
    }

    /// The outer error means that time ran out.
    async fn run(
        &self,
        text: &str,
        arguments: &[Argument<'_>],
        expect: Expect,
    ) -> Result<sqlx::Result<Vec<Row>>> {
        let (dialect, _) = self.pool.dialect();
        let statement = dialect.statement(text);
        let run = async {
            loop {
                match self.pool.run(&statement, arguments, expect).await {
                    Err(error) if lost_a_lock(dialect, &error) => pause().await,
                    outcome => return Ok(outcome.map(|reply| reply.rows)),
                }
            }
        };
        self.remote.connecting(run).await
    }

    fn failed(&self, error: &sqlx::Error) -> Error {
        self.remote.unavailable(format_args!("could not set up the table: {}", describe(error)))
    }

    fn unanswered(&self, subject: &str) -> Error {
        self.remote.unavailable(format_args!("the server gave no answer about {subject}"))
    }
}

fn is_denied(error: &sqlx::Error) -> bool {
    DENIED.contains(&&*code(error))
}

/// `advice` leads up to the word "run".
fn missing(table: &Table<'_>, advice: &str) -> Error {
    let name = table.full;
    let grant = match table.dialect {
        Dialect::Sqlite => String::new(),
        _ => format!(", or this user lacks GRANT SELECT, INSERT, UPDATE, DELETE ON {name}"),
    };
    Error::Config(format!(
        "table {name}: it does not exist{grant}; {advice} run:\n{};\n{};\n",
        table.create(),
        table.create_index()
    ))
}

fn has_expiry_index(indexes: &[Row]) -> bool {
    indexes.iter().any(|index| index.0.split(',').next() == Some("expires"))
}

fn mend(table: &Table<'_>, unfit: &[(&str, &str)]) -> String {
    let name = table.full;
    if table.dialect == Dialect::Sqlite {
        // SQLite cannot alter a column.
        return format!(
            "BEGIN; ALTER TABLE {name} RENAME TO {name}_old; {}; INSERT INTO {name} SELECT context, \
             id, expires, COALESCE(value, ''), COALESCE(version, 0) FROM {name}_old; \
             DROP TABLE {name}_old; {}; COMMIT;",
            table.create(),
            table.create_index()
        );
    }
    let change = |&(column, kind): &(&str, &str)| match (table.dialect, column) {
        (Dialect::Postgres, _) => format!("ALTER {column} TYPE {kind}"),
        // The largest type, so that no existing value is cut.
        (_, "value") => "MODIFY value longtext CHARACTER SET utf8mb4".into(),
        _ => format!("MODIFY {column} {kind} NOT NULL"),
    };
    format!("ALTER TABLE {name} {};", unfit.iter().map(change).collect::<Vec<_>>().join(", "))
}
