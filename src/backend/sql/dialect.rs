//! The statements, and the few ways in which they differ between databases.

use std::fmt::Write;
use std::sync::Arc;

use sqlx::{AssertSqlSafe, SqlSafeStr, SqlStr};

use crate::clock::CLOCK_MARGIN;
use crate::{Error, Result};

/// The most rows that one statement lists, changes or sweeps.
pub(super) const BATCH: usize = 500;

/// A kind of SQL database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// SQLite 3.35 or later.
    Sqlite,
    /// PostgreSQL 12 or later.
    Postgres,
    /// MySQL 8.0.17 or later.
    MySql,
    /// MariaDB 10.2 or later.
    MariaDb,
}

impl Dialect {
    /// The statements that create `table` and its expiry index, for a DBA to run.
    ///
    /// ```
    /// use sealstore::backend::sql::Dialect;
    ///
    /// println!("{}", Dialect::Postgres.ddl("StorageRecords")?);
    /// # Ok::<(), sealstore::Error>(())
    /// ```
    pub fn ddl(self, table: &str) -> Result<String> {
        let table = Table::new(self, table)?;
        Ok(format!("{};\n{};\n", table.create(), table.create_index()))
    }

    pub(super) fn is_mysql(self) -> bool {
        matches!(self, Self::MySql | Self::MariaDb)
    }

    /// The column type that compares names byte for byte. `utf8mb4_bin` would pad spaces.
    pub(super) fn name_type(self) -> &'static str {
        match self {
            Self::Sqlite => "varchar(255)",
            Self::Postgres => "varchar(255) COLLATE \"C\"",
            Self::MySql => "varchar(255) CHARACTER SET utf8mb4 COLLATE utf8mb4_0900_bin",
            Self::MariaDb => "varchar(255) CHARACTER SET utf8mb4 COLLATE utf8mb4_nopad_bin",
        }
    }

    pub(super) fn value_type(self) -> &'static str {
        if self.is_mysql() { "mediumtext CHARACTER SET utf8mb4" } else { "text" }
    }

    /// The database's own time, in milliseconds since 1970. It stays the same within a statement.
    fn now(self) -> &'static str {
        match self {
            Self::Sqlite => "strftime('%s', 'now') * 1000",
            Self::Postgres => "CAST(extract(epoch FROM now()) * 1000 AS bigint)",
            Self::MySql | Self::MariaDb => "UNIX_TIMESTAMP() * 1000",
        }
    }

    /// A condition that holds on a server which is not a primary.
    pub(super) fn is_read_only(self) -> &'static str {
        match self {
            Self::Sqlite => "0",
            Self::Postgres => "current_setting('transaction_read_only') = 'on'",
            // Some versions give a word and some a number. Aurora's readers set only the second.
            _ => "(CONCAT(@@read_only) NOT IN ('0', 'OFF') OR @@innodb_read_only)",
        }
    }

    /// Takes a statement with `?` for each argument, and no text from outside but a checked name.
    pub(super) fn statement(self, text: &str) -> SqlStr {
        let mut numbered = String::new();
        for (number, part) in text.split('?').enumerate() {
            _ = match (number, self) {
                (0, _) => write!(numbered, "{part}"),
                (_, Self::Postgres) => write!(numbered, "${number}{part}"),
                _ => write!(numbered, "?{part}"),
            };
        }
        AssertSqlSafe(Arc::<str>::from(numbered)).into_sql_str()
    }
}

/// A table whose name is safe to put in a statement. It stays unquoted, as Shibboleth leaves it,
/// so that PostgreSQL folds both to the same name.
pub(super) struct Table<'a> {
    pub(super) dialect: Dialect,
    pub(super) full: &'a str,
    pub(super) schema: &'a str,
    pub(super) name: &'a str,
}

impl<'a> Table<'a> {
    pub(super) fn new(dialect: Dialect, full: &'a str) -> Result<Self> {
        let is_name = |name: &str| {
            name.len() <= 55
                && name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        if !full.splitn(if dialect == Dialect::Sqlite { 1 } else { 2 }, '.').all(is_name) {
            return Err(Error::Config(
                "a table's name is 1 to 55 ASCII letters, digits or `_`, not starting with a digit; \
                 except on SQLite, a schema's name and a dot may precede it"
                    .into(),
            ));
        }
        let (schema, name) = full.split_once('.').unwrap_or(("", full));
        Ok(Self { dialect, full, schema, name })
    }

    pub(super) fn create(&self) -> String {
        let (name, value) = (self.dialect.name_type(), self.dialect.value_type());
        let engine = if self.dialect.is_mysql() { " ENGINE=InnoDB ROW_FORMAT=DYNAMIC" } else { "" };
        format!(
            "CREATE TABLE IF NOT EXISTS {} (\n  context {name} NOT NULL,\n  id {name} NOT NULL,\n  \
             expires bigint NULL,\n  value {value} NOT NULL,\n  version bigint NOT NULL,\n  \
             PRIMARY KEY (context, id)\n){engine}",
            self.full
        )
    }

    pub(super) fn create_index(&self) -> String {
        format!("CREATE INDEX {}_expires ON {} (expires)", self.name, self.full)
    }
}

/// Each query returns rows of a text and two numbers.
pub(super) struct Statements {
    pub(super) insert: SqlStr,
    pub(super) read: SqlStr,
    pub(super) update: SqlStr,
    pub(super) delete: SqlStr,
    pub(super) delete_expired: SqlStr,
    pub(super) touch: SqlStr,
    pub(super) take: SqlStr,
    pub(super) page: SqlStr,
    pub(super) touch_page: SqlStr,
    pub(super) delete_page: SqlStr,
    pub(super) reap: SqlStr,
}

impl Statements {
    pub(super) fn new(table: &Table<'_>) -> Self {
        const ONE: &str = "context = ? AND id = ?";
        const RANGE: &str = "context = ? AND id >= ? AND id <= ?";
        const LIVE: &str = "(expires IS NULL OR expires > ?)";
        const VERSION: &str = "COALESCE(version, 0)";
        let (t, dialect) = (table.full, table.dialect);
        let record = format!("value, expires, {VERSION}");
        let guarded = format!("{ONE} AND {LIVE} AND {VERSION} = COALESCE(?, {VERSION})");
        let margin = CLOCK_MARGIN.as_millis();
        let old = format!("expires <= ? AND expires <= {} - {margin}", dialect.now());
        // MySQL has no RETURNING, but its reply carries what LAST_INSERT_ID was given. Its
        // INSERT IGNORE would also ignore truncation, so there a conflict comes as an error.
        let (on_conflict, next, returning, reap) = if dialect.is_mysql() {
            let reap = format!("expires <= ? AND {old} ORDER BY expires LIMIT {BATCH}");
            ("", format!("LAST_INSERT_ID({VERSION} + 1)"), "", reap)
        } else {
            // The outer test spares a row that was renewed after the inner query saw it.
            let batch = format!("SELECT context, id FROM {t} WHERE {old} LIMIT {BATCH}");
            let reap = format!("expires <= ? AND (context, id) IN ({batch})");
            (
                "ON CONFLICT DO NOTHING",
                format!("{VERSION} + 1"),
                "RETURNING '', expires, version",
                reap,
            )
        };
        // A read says in the same reply, by a row of nulls, that the server is not a primary.
        let from = if dialect.is_mysql() { "FROM DUAL" } else { "" };
        let demoted =
            format!("UNION ALL SELECT NULL, NULL, NULL {from} WHERE {}", dialect.is_read_only());
        let read = format!("SELECT {record} FROM {t} WHERE {ONE}");
        let page = format!(
            "SELECT id, expires, {VERSION} FROM {t} WHERE context = ? AND id >= ? ORDER BY id LIMIT {BATCH}"
        );
        let (read, page) = match dialect {
            Dialect::Sqlite => (read, page),
            _ => (format!("{read} {demoted}"), format!("({page}) {demoted} ORDER BY 1")),
        };
        let sql = |text: String| dialect.statement(&text);
        Self {
            insert: sql(format!(
                "INSERT INTO {t} (context, id, expires, value, version) VALUES (?, ?, ?, ?, ?) {on_conflict}"
            )),
            read: sql(read),
            update: sql(format!(
                "UPDATE {t} SET value = ?, expires = ?, version = {next} WHERE {guarded} {returning}"
            )),
            delete: sql(format!("DELETE FROM {t} WHERE {guarded}")),
            delete_expired: sql(format!("DELETE FROM {t} WHERE {ONE} AND expires <= ?")),
            touch: sql(format!("UPDATE {t} SET expires = ? WHERE {ONE} AND {LIVE}")),
            take: sql(format!("DELETE FROM {t} WHERE {ONE} AND {LIVE} RETURNING {record}")),
            page: sql(page),
            touch_page: sql(format!("UPDATE {t} SET expires = ? WHERE {RANGE} AND {LIVE}")),
            delete_page: sql(format!("DELETE FROM {t} WHERE {RANGE}")),
            reap: sql(format!("DELETE FROM {t} WHERE {reap}")),
        }
    }
}
