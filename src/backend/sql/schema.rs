//! Creating the table, and judging one that exists.

use super::Dialect;
use super::dialect::Table;
use super::locks::{lost_a_lock, pause};
use super::pool::{Argument, Expect, Row, SqlPool};
use crate::backend::MAX_VALUE_BYTES;
use crate::backend::remote::Remote;
use crate::{Error, Result};

/// What a usable table offers.
pub(super) struct Facts {
    pub(super) max_value_bytes: usize,
    pub(super) durable: bool,
    /// Whether its index keeps the ids that share a prefix together.
    pub(super) byte_order: bool,
    pub(super) has_expiry_index: bool,
}

/// The catalogue queries. Each gives rows of a text and two numbers.
struct Catalogue {
    /// Text: name and type. Numbers: the most that it holds, and 0 if it is unfit, 1 if it is
    /// fit, or 2 if it also sorts by bytes.
    columns: &'static str,
    /// Text: the columns. First number: whether it is unique.
    indexes: &'static str,
    /// Text: what is wrong with the server, if anything. Numbers: the largest statement, and
    /// whether commits are durable.
    server: &'static str,
}

const POSTGRES: Catalogue = Catalogue {
    columns: "SELECT a.attname || ' ' || t.typname, NULLIF(a.atttypmod, -1)::bigint - 4,
            (CASE WHEN t.typname NOT IN ('varchar', 'text') THEN 0
                WHEN a.attname <> 'value' AND NOT c.collisdeterministic THEN 0
                WHEN c.collname = 'C' THEN 2 ELSE 1 END)::bigint
        FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
        LEFT JOIN pg_collation c ON c.oid = a.attcollation
        WHERE a.attrelid = to_regclass(?) AND a.attnum > 0 AND NOT a.attisdropped",
    indexes: "SELECT (SELECT string_agg(pg_get_indexdef(indexrelid, n, true), ',' ORDER BY n)
                FROM generate_series(1, indnkeyatts) n),
            (indisunique AND indpred IS NULL)::int::bigint, 0::bigint
        FROM pg_index WHERE indrelid = to_regclass(?) AND indisvalid",
    server: "SELECT CASE WHEN current_setting('server_encoding') = 'UTF8' THEN ''
                ELSE 'the database''s encoding must be UTF8' END, NULL::bigint,
            (current_setting('fsync') = 'on' AND current_setting('synchronous_commit') <> 'off'
                AND relpersistence = 'p')::int::bigint
        FROM pg_class WHERE oid = to_regclass(?)",
};

const MYSQL: Catalogue = Catalogue {
    columns: "SELECT CONCAT(column_name, ' ', data_type),
            CAST(CASE WHEN data_type = 'varbinary' AND column_name <> 'value'
                THEN character_maximum_length DIV 4 ELSE character_maximum_length END AS SIGNED),
            CAST(CASE WHEN data_type IN ('char', 'binary', 'enum', 'set') THEN 0
                WHEN data_type = 'varbinary' OR data_type LIKE '%blob' THEN 2
                WHEN collation_name IN ('utf8mb4_nopad_bin', 'utf8mb4_0900_bin') THEN 2
                WHEN column_name = 'value' AND character_set_name = 'utf8mb4' THEN 1
                ELSE 0 END AS SIGNED)
        FROM information_schema.columns
        WHERE table_schema = COALESCE(NULLIF(?, ''), DATABASE()) AND table_name = ?",
    indexes: "SELECT GROUP_CONCAT(column_name, COALESCE(sub_part, '') ORDER BY seq_in_index),
            CAST(MAX(non_unique) = 0 AS SIGNED), CAST(0 AS SIGNED)
        FROM information_schema.statistics
        WHERE table_schema = COALESCE(NULLIF(?, ''), DATABASE()) AND table_name = ?
        GROUP BY index_name",
    server: "SELECT IF(@@autocommit, '', 'its connections must have autocommit on'),
            CAST(@@max_allowed_packet AS SIGNED),
            CAST(engine = 'InnoDB' AND @@innodb_flush_log_at_trx_commit = 1 AS SIGNED)
        FROM information_schema.tables
        WHERE table_schema = COALESCE(NULLIF(?, ''), DATABASE()) AND table_name = ?",
};

const SQLITE: Catalogue = Catalogue {
    // A type without these words would turn the text `007` into the number 7.
    columns: "SELECT c.name || ' ' || iif(c.type LIKE '%int%', 'bigint', c.type), NULL,
            2 * ((c.type LIKE '%char%' OR c.type LIKE '%text%' OR c.type LIKE '%clob%')
                AND NOT EXISTS (SELECT 1 FROM pragma_index_list(t.name) i, pragma_index_xinfo(i.name) x
                    WHERE x.name = c.name AND upper(x.coll) <> 'BINARY'))
        FROM (SELECT ? AS name) t, pragma_table_info(t.name) c",
    indexes: "SELECT (SELECT group_concat(name) FROM pragma_index_info(i.name)),
            i.\"unique\" AND NOT i.partial, 0
        FROM pragma_index_list(?) i",
    server: "SELECT '', NULL, synchronous >= 2 FROM pragma_synchronous WHERE ? IS NOT NULL",
};

/// Room in a MySQL packet for what goes with the value.
const PACKET_OVERHEAD: i64 = 4096;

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
        let rows = self.run("SELECT VERSION(), NULL, NULL", &[], Expect::Rows).await?;
        Ok(if rows.iter().any(|row| row.0.contains("MariaDB")) {
            Dialect::MariaDb
        } else {
            dialect
        })
    }

    /// Makes what is missing. If a statement fails because another node has just made the same
    /// thing, the next look finds it there.
    pub(super) async fn create(&self, table: &Table<'_>) -> Result<()> {
        let (catalogue, mut failure) = (catalogue(table), None);
        for _ in 0..6 {
            let indexes = self.ask(table, catalogue.indexes).await?;
            let statement = if self.ask(table, catalogue.columns).await?.is_empty() {
                table.create()
            } else if !has_expiry_index(&indexes) {
                self.judge(table).await?;
                table.create_index()
            } else {
                return Ok(());
            };
            let started = tokio::time::Instant::now();
            failure = self.run(&statement, &[], Expect::Count).await.err();
            if failure.is_some() && started.elapsed() >= self.remote.connect_timeout {
                return Err(self.remote.unavailable(format_args!(
                    "this is slow, and may still be running: {statement}"
                )));
            }
        }
        failure.map_or(Ok(()), Err)
    }

    pub(super) async fn judge(&self, table: &Table<'_>) -> Result<Facts> {
        let (catalogue, name) = (catalogue(table), table.full);
        let refuse = |why: &str| Error::Config(format!("table {name}: {why}"));
        let columns = self.ask(table, catalogue.columns).await?;
        if columns.is_empty() {
            let ddl = table.dialect.ddl(name)?;
            return Err(refuse(&format!(
                "it does not exist; connect with `create_table`, or run:\n{ddl}"
            )));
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
        let indexes = self.ask(table, catalogue.indexes).await?;
        let is_key =
            |index: &Row| index.1 == Some(1) && ["context,id", "id,context"].contains(&&*index.0);
        if !indexes.iter().any(is_key) {
            return Err(refuse(
                "it needs PRIMARY KEY (context, id), or two creates could both win",
            ));
        }
        let (fault, packet, durable) =
            self.ask(table, catalogue.server).await?.pop().unwrap_or_default();
        if !fault.is_empty() {
            return Err(refuse(&fault));
        }
        let limits = [value_size, packet.map(|packet| packet - PACKET_OVERHEAD)];
        let limits = limits.into_iter().flatten().map(|limit| usize::try_from(limit).unwrap_or(0));
        Ok(Facts {
            max_value_bytes: limits.fold(MAX_VALUE_BYTES, usize::min),
            durable: durable == Some(1),
            byte_order: column("id")?.2 == 2,
            has_expiry_index: has_expiry_index(&indexes),
        })
    }

    async fn ask(&self, table: &Table<'_>, query: &str) -> Result<Vec<Row>> {
        let names: &[_] = match table.dialect.is_mysql() {
            true => &[Argument::Text(table.schema), Argument::Text(table.name)],
            false => &[Argument::Text(table.full)],
        };
        let mut rows = self.run(query, names, Expect::Rows).await?;
        rows.iter_mut().for_each(|row| row.0.make_ascii_lowercase());
        Ok(rows)
    }

    async fn run(
        &self,
        text: &str,
        arguments: &[Argument<'_>],
        expect: Expect,
    ) -> Result<Vec<Row>> {
        let (dialect, _) = self.pool.dialect();
        let statement = dialect.statement(text);
        let run = async {
            loop {
                match self.pool.run(&statement, arguments, expect).await {
                    Err(error) if lost_a_lock(dialect, &error) => pause().await,
                    outcome => {
                        return Ok(outcome.map_err(|error| self.remote.unavailable(error))?.rows);
                    }
                }
            }
        };
        self.remote.connecting(run).await
    }
}

fn has_expiry_index(indexes: &[Row]) -> bool {
    indexes.iter().any(|index| index.0.starts_with("expires"))
}

fn catalogue(table: &Table<'_>) -> Catalogue {
    match table.dialect {
        Dialect::Sqlite => SQLITE,
        Dialect::Postgres => POSTGRES,
        Dialect::MySql | Dialect::MariaDb => MYSQL,
    }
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
