//! The questions that we put to each database about a table.

use super::Dialect;

/// The answer of a server with nothing wrong. It is not empty, since NULL reads as empty.
pub(super) const FIT: &str = "fit";

/// A SQLite database that lives and dies with this process.
pub(super) const NO_FILE: i64 = -1;

/// The schemas on PostgreSQL's search path that have the table, but that the role may not use.
/// The search skips them without a word.
pub(super) const CLOSED_SCHEMAS: &str = "SELECT quote_ident(nspname), NULL::bigint, NULL::bigint
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE relname = lower(?) AND NOT has_schema_privilege(n.oid, 'USAGE')
        AND lower(nspname) = ANY (string_to_array(lower(translate(
            replace(current_setting('search_path'), '$user', current_user), '\" ', '')), ','))";

/// The catalogue queries. Each gives rows of a text and two numbers.
pub(super) struct Catalogue {
    /// Text: name and type. Numbers: the most that it holds, and 0 if it is unfit, 1 if it is
    /// fit, or 2 if it also sorts by bytes.
    pub(super) columns: &'static str,
    /// Text: the columns. First number: whether it is unique.
    pub(super) indexes: &'static str,
    /// Text: [`FIT`], or what is wrong with the server. Numbers: the largest statement, and 0 if
    /// commits are not durable, 1 if they are, or [`NO_FILE`].
    pub(super) server: &'static str,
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
    // With no policy for our role, every row would read as absent.
    server: "SELECT CASE WHEN current_setting('server_encoding') <> 'UTF8'
                    THEN 'the database''s encoding must be UTF8'
                WHEN row_security_active(t.oid) AND NOT EXISTS (
                    SELECT 1 FROM pg_policy, unnest(polroles) r
                    WHERE polrelid = t.oid AND polpermissive AND polcmd IN ('*', 'r')
                        AND (r = 0 OR pg_has_role(NULLIF(r, 0), 'USAGE')))
                    THEN 'row-level security hides every record from this role; run: '
                        || 'CREATE POLICY sealstore ON '
                        || t.oid::regclass::text || ' TO ' || quote_ident(current_user)
                        || ' USING (true)'
                ELSE 'fit' END, NULL::bigint,
            (current_setting('fsync') = 'on' AND current_setting('synchronous_commit') <> 'off'
                AND relpersistence = 'p')::int::bigint
        FROM pg_class t WHERE t.oid = to_regclass(?)",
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
    indexes: "SELECT GROUP_CONCAT(CONCAT_WS(' ', COALESCE(column_name, '*'), sub_part)
                ORDER BY seq_in_index),
            CAST(MAX(non_unique) = 0 AS SIGNED), CAST(0 AS SIGNED)
        FROM information_schema.statistics
        WHERE table_schema = COALESCE(NULLIF(?, ''), DATABASE()) AND table_name = ?
        GROUP BY index_name",
    server: "SELECT CASE WHEN @@autocommit = 0 THEN 'its connections must have autocommit on'
                WHEN @@character_set_client NOT IN ('utf8mb4', 'binary')
                    OR @@character_set_connection NOT IN ('utf8mb4', 'binary')
                    OR @@character_set_results NOT IN ('utf8mb4', 'binary')
                    THEN 'its connections would garble text; they must SET NAMES utf8mb4'
                WHEN @@sql_mode LIKE '%EMPTY_STRING_IS_NULL%'
                    THEN 'its connections must not have EMPTY_STRING_IS_NULL in sql_mode'
                ELSE 'fit' END,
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
    indexes: "SELECT (SELECT group_concat(coalesce(name, '*')) FROM pragma_index_info(i.name)),
            i.\"unique\" AND NOT i.partial, 0
        FROM pragma_index_list(?) i",
    server: "SELECT 'fit', NULL,
            iif(file = '', -1, synchronous >= 2 AND journal_mode NOT IN ('memory', 'off'))
        FROM pragma_database_list, pragma_synchronous, pragma_journal_mode
        WHERE name = 'main' AND ? IS NOT NULL",
};

pub(super) fn catalogue(dialect: Dialect) -> Catalogue {
    match dialect {
        Dialect::Sqlite => SQLITE,
        Dialect::Postgres => POSTGRES,
        Dialect::MySql | Dialect::MariaDb => MYSQL,
    }
}
