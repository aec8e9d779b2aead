//! Deciding what becomes of each setting. sqlx would skip one that it does not know, be it a
//! mistyped TLS mode, or log its value.

use std::time::Duration;

use url::Url;

use super::query::{Setting, is_postgres, last};
use crate::{Error, Result};

const SHARED: &str = "sslmode ssl-ca sslcert ssl-cert sslkey ssl-key statement-cache-capacity";
const POSTGRES: &str = "host hostaddr port dbname user password application_name options";
const MYSQL: &str = "socket timezone time-zone tls-sni-servername";

const POSTGRES_MODES: &str = "disable allow prefer require verify-ca verify-full";
const MYSQL_MODES: &str = "disabled preferred required verify_ca verify_identity";

const MAX_CONNECT_TIMEOUT: Duration = Duration::from_secs(3600);

/// A URL that sqlx reads in full, and the limit on connecting if the settings give one.
pub(super) fn resolve(mut url: Url, settings: Vec<Setting>) -> Result<(Url, Option<Duration>)> {
    let postgres = is_postgres(&url);
    let own = if postgres { POSTGRES } else { MYSQL };
    let (mut kept, mut timeout) = (Vec::new(), None);
    for mut setting in settings {
        match (&*setting.name, postgres) {
            ("ssl-mode", _) => setting.name = "sslmode".into(),
            ("sslrootcert" | "ssl-root-cert", _) | ("sslca", false) => {
                setting.name = "ssl-ca".into();
            }
            _ => {}
        }
        match &*setting.name {
            name if is_among(name, SHARED) || is_among(name, own) => kept.push(setting),
            name if postgres && name.starts_with("options[") && name.ends_with(']') => {
                kept.push(setting);
            }
            "connect_timeout" => timeout = seconds(&setting)?,
            // These two go first, where any other setting of the same thing overrides them.
            "fallback_application_name" if postgres => {
                kept.insert(0, Setting::new("application_name", &setting.value));
            }
            "ssl" if postgres && setting.value == "true" => {
                kept.insert(0, Setting::new("sslmode", "require"));
            }
            "charset" if !postgres => check_charset(&setting)?,
            // Each column's own collation decides how it compares.
            "collation" if !postgres => {}
            _ if postgres && check_libpq(&setting)? => {}
            name if let Some(advice) = equivalent(name, postgres) => {
                return Err(setting.refuse(advice));
            }
            _ => {
                return Err(Error::Config(format!(
                    "the URL's setting {} is unknown; in a password, write `&` as %26 and `?` as \
                     %3F. The settings include: {SHARED} connect_timeout {own}",
                    setting.label
                )));
            }
        }
    }
    settle_tls(&mut kept, postgres)?;
    for setting in kept {
        url.query_pairs_mut().append_pair(&setting.name, &setting.value);
    }
    Ok((url, timeout))
}

/// What to write for a setting that hosted providers put in their URLs for other clients.
fn equivalent(name: &str, postgres: bool) -> Option<&'static str> {
    Some(match (name, postgres) {
        ("supa", _) => {
            "it only labels the connection for Supabase, so remove it; their port 5432 pools by \
             session, and port 6543 by transaction"
        }
        ("pgbouncer", _) => {
            "a pooler is found without it, so remove it; to vouch for one that keeps prepared \
             statements apart, write `assume_safe_pooler=true`"
        }
        ("schema", true) => "write `options[search_path]=NAME`, or remove it for `public`",
        ("schema", false) => "name the database in the URL's path",
        ("ssl" | "sslaccept", true) => {
            "write `sslmode=verify-full`, or `sslmode=require` to accept any certificate"
        }
        ("ssl" | "sslaccept", false) => {
            "write `ssl-mode=verify_identity`, or `ssl-mode=required` to accept any certificate"
        }
        ("connection_limit", _) => "remove it, and use `ConnectOptions::max_connections`",
        _ => return None,
    })
}

fn is_among(word: &str, words: &str) -> bool {
    words.split(' ').any(|known| known == word)
}

/// libpq waits for ever if this is not positive. We keep our own limit then.
fn seconds(setting: &Setting) -> Result<Option<Duration>> {
    let seconds = setting.value.trim().parse::<i64>();
    let seconds = seconds.map_err(|_| setting.refuse("it must be a whole number of seconds"))?;
    Ok((seconds > 0).then(|| Duration::from_secs(seconds.unsigned_abs()).min(MAX_CONNECT_TIMEOUT)))
}

/// Connections always use utf8mb4. That is safe in place of a character set that spells what it
/// can hold in the same bytes.
fn check_charset(setting: &Setting) -> Result<()> {
    match &*setting.value.to_ascii_lowercase() {
        "utf8mb4" => {}
        "utf8" | "utf8mb3" | "ascii" | "binary" => {
            setting.ignore("utf8mb4 is used, which holds all of Unicode");
        }
        _ => {
            return Err(setting.refuse(
                "it would garble text outside ASCII. Write `charset=utf8mb4`. Records that were \
                 stored through the other character set keep their garbled spelling, so first \
                 convert `context`, `id` and `value`, as in `UPDATE StorageRecords SET id = \
                 CONVERT(CAST(CONVERT(id USING latin1) AS BINARY) USING utf8mb4)`",
            ));
        }
    }
    Ok(())
}

/// Whether this is one of libpq's settings that sqlx lacks. Fails if we cannot do as it asks.
fn check_libpq(setting: &Setting) -> Result<bool> {
    // The values that ask for what happens anyway, and why no other can be had.
    let (met, why) = match &*setting.name {
        "target_session_attrs" => (
            "any read-write primary prefer-standby",
            "only a primary is used, since a standby may not know of a sign-out yet",
        ),
        "channel_binding" => (
            "disable prefer",
            "the driver has no channel binding; remove it and write `sslmode=verify-full`, which \
             also stops a server that poses as yours",
        ),
        "gssencmode" => ("disable prefer", "the driver has no GSSAPI; use `sslmode=verify-full`"),
        "client_encoding" => ("utf8 utf-8 unicode auto", "text is always sent as UTF8; remove it"),
        "sslnegotiation" => ("postgres", "the driver asks the server before it starts TLS"),
        "sslsni" => ("1", "the driver always sends the host's name"),
        "sslcompression" => ("0", "the driver has no TLS compression"),
        "sslcertmode" => ("allow", "a certificate is sent only if `sslcert` names one"),
        "ssl_min_protocol_version" => ("tlsv1 tlsv1.1 tlsv1.2", "the driver takes TLS 1.2 and 1.3"),
        "ssl_max_protocol_version" => ("tlsv1.3", "the driver takes TLS 1.2 and 1.3"),
        "sslpassword" => ("", "the driver cannot decrypt a key; give `sslkey` a plain PEM file"),
        "sslcrl" | "sslcrldir" => ("", "the driver reads no lists of revoked certificates"),
        "require_auth" | "requirepeer" => {
            ("", "the driver cannot make this check; use `sslmode=verify-full`")
        }
        "krbsrvname" | "gsslib" | "gssdelegation" => ("0", "the driver has no GSSAPI"),
        "service" => ("", "service files are not read; put the host and database in the URL"),
        "passfile" => ("", "name the file in the environment variable PGPASSFILE"),
        "load_balance_hosts" => {
            setting.ignore("only the primary is used");
            return Ok(true);
        }
        "keepalives"
        | "keepalives_idle"
        | "keepalives_interval"
        | "keepalives_count"
        | "tcp_user_timeout" => {
            setting.ignore("the driver has no such control, and every call has a timeout instead");
            return Ok(true);
        }
        _ => return Ok(false),
    };
    if is_among(&setting.value.to_ascii_lowercase(), met) {
        Ok(true)
    } else {
        Err(setting.refuse(why))
    }
}

/// sqlx skips the CA unless the mode verifies. The databases' own clients let it raise the mode.
fn settle_tls(settings: &mut Vec<Setting>, postgres: bool) -> Result<()> {
    let modes = if postgres { POSTGRES_MODES } else { MYSQL_MODES };
    let mode = last(settings, "sslmode").map(str::to_ascii_lowercase);
    if mode.as_ref().is_some_and(|mode| !is_among(mode, modes)) {
        return Err(Error::Config(format!("the URL's `sslmode` must be one of: {modes}")));
    }
    let Some(ca) = last(settings, "ssl-ca") else { return Ok(()) };
    let system = postgres && ca == "system";
    let raised = match mode.as_deref() {
        _ if system => "verify-full",
        Some(mode) if mode.starts_with("verify") => return Ok(()),
        Some("require") => "verify-ca",
        None if !postgres => "verify_ca",
        _ => {
            tracing::warn!("the CA in the database's URL is used only if `sslmode` verifies");
            return Ok(());
        }
    };
    settings.retain(|setting| match &*setting.name {
        "sslmode" => false,
        "ssl-ca" => !system,
        _ => true,
    });
    settings.push(Setting::new("sslmode", raised));
    Ok(())
}
