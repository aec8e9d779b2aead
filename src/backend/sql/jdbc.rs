//! Turning a pasted JDBC URL into a native one.
//!
//! Only the address and `currentSchema` say where the records are. Nodes have run with URLs whose
//! other settings name another place, and to follow those would abandon their revocations.

use url::Url;

use super::query::{Setting, is_postgres, malformed, split};
use crate::{Error, Result};

/// Dropping a setting with one of these in its name could leave the connection less safe.
const SAFETY_WORDS: [&str; 6] = ["ssl", "tls", "cert", "trust", "channelbinding", "gssenc"];

const DEFAULT_PATH: &str = "\"$user\",public";

/// Takes what follows `jdbc:`. Gives the address, and the settings by their native names.
pub(super) fn translate(text: &str) -> Result<(Url, Vec<Setting>)> {
    let (scheme, rest) = text.split_once(':').ok_or_else(malformed)?;
    let postgres = scheme.starts_with("postgres");
    let host = if rest.starts_with("//") { "" } else { "//localhost/" };
    if !host.is_empty() && rest.split('?').next().is_some_and(|head| head.contains("://")) {
        return Err(Error::Config(
            "a JDBC URL cannot choose a mode such as `replication:` or `loadbalance:`; remove it, \
             and give the one name that follows the primary"
                .into(),
        ));
    }
    let (mut url, settings) =
        split(&format!("{}:{host}{rest}", if postgres { "postgres" } else { "mysql" }))?;

    let (mut native, mut others) = (Vec::new(), Vec::new());
    let (mut stated_mode, mut wants_tls, mut verify) = (None, false, scheme != "mysql");
    let (mut schema, mut user) = (None, url.username().to_owned());
    for setting in settings {
        let value = &*setting.value;
        let on = !value.eq_ignore_ascii_case("false");
        // The setters escape everything else that is special.
        let escaped = value.replace('%', "%25");
        let mut keep = |name: &str, value: &str| native.push(Setting::new(name, value));
        match &*setting.name.to_ascii_lowercase() {
            // A role has a search path of its own.
            "user" | "currentschema" if postgres && setting.from_xml => others.push(setting),
            "user" => {
                url.set_username(&escaped).map_err(|()| malformed())?;
                user = value.into();
            }
            "password" => url.set_password(Some(&escaped)).map_err(|()| malformed())?,
            "currentschema" if postgres => schema = Some(value.to_owned()),
            "options" if postgres => {
                let (plain, placing) = split_options(value);
                if !plain.is_empty() {
                    keep("options", &plain);
                }
                others.extend(placing);
            }
            "sslmode" => stated_mode = Some(value.to_ascii_lowercase()),
            "ssl" | "usessl" | "requiressl" => wants_tls |= on,
            "verifyservercertificate" => (verify, wants_tls) = (on, wants_tls || on),
            "sslrootcert" | "serversslcert" => keep("ssl-ca", value),
            name @ ("sslcert" | "sslkey") => keep(name, value),
            name @ ("sslpassword" | "sslnegotiation") if postgres => keep(name, value),
            "channelbinding" if postgres => keep("channel_binding", value),
            "gssencmode" if postgres => keep("gssencmode", &value.replace("allow", "prefer")),
            "applicationname" if postgres => keep("application_name", value),
            "targetservertype" if postgres => match &*value.to_ascii_lowercase() {
                "secondary" | "slave" => return Err(setting.refuse("only a primary is used")),
                _ => {}
            },
            "connecttimeout" | "logintimeout" => match value.parse::<u32>() {
                Ok(seconds) if postgres => keep("connect_timeout", &seconds.to_string()),
                Ok(millis) => keep("connect_timeout", &millis.div_ceil(1000).to_string()),
                Err(_) => setting.ignore("it is not a whole number"),
            },
            name if SAFETY_WORDS.iter().any(|word| name.contains(word)) => {
                return Err(Error::Config(format!(
                    "the JDBC setting {} has no counterpart here; use sslmode and sslrootcert",
                    setting.label
                )));
            }
            _ => others.push(setting),
        }
    }
    for setting in others {
        check_place(&setting, &url, schema.as_deref(), &user)?;
        setting.ignore("it has no counterpart here");
    }
    native.extend(schema.map(|schema| Setting::new("options[search_path]", &schema)));
    let implied = wants_tls.then_some(if verify { "verify-full" } else { "trust" });
    let mode = stated_mode.as_deref().or(implied);
    native.extend(mode.map(|mode| Setting::new("sslmode", native_mode(mode, postgres))));
    Ok((url, native))
}

fn native_mode(mode: &str, postgres: bool) -> &str {
    match mode {
        "trust" if postgres => "require",
        mode if postgres => mode,
        "disable" => "disabled",
        "trust" => "required",
        "verify-ca" => "verify_ca",
        "verify-full" => "verify_identity",
        mode => mode,
    }
}

/// Splits PostgreSQL's `options` into those to pass on, and those that bear on which table a name
/// means.
fn split_options(options: &str) -> (String, Vec<Setting>) {
    let mut escaped = false;
    let words = options.split(|letter: char| {
        let splits = letter.is_ascii_whitespace() && !escaped;
        escaped = letter == '\\' && !escaped;
        splits
    });
    let mut words = words.filter(|word| !word.is_empty());
    let (mut plain, mut placing) = (Vec::new(), Vec::new());
    while let Some(word) = words.next() {
        let option = match word {
            "-c" => format!("-c {}", words.next().unwrap_or_default()),
            _ => word.into(),
        };
        let (name, value) = option.split_once('=').unwrap_or_default();
        let name = name.to_ascii_lowercase().replace('-', "_").replace(' ', "");
        // By its end, so that no way of writing the switch before it hides it.
        let is = |wanted: &&str| {
            name.strip_suffix(*wanted).is_some_and(|it| it.ends_with('c') || it.ends_with("__"))
        };
        match ["search_path", "role", "session_authorization"].into_iter().find(is) {
            Some(name) => placing.push(Setting::new(name, &value.replace("\\ ", " "))),
            None => plain.push(option),
        }
    }
    (plain.join(" "), placing)
}

/// Refuses a setting that names another place than the one that the rest of the URL leads to.
fn check_place(setting: &Setting, url: &Url, schema: Option<&str>, user: &str) -> Result<()> {
    let (value, postgres) = (&*setting.value, is_postgres(url));
    let host = url.host_str().unwrap_or("localhost");
    let port = url.port().unwrap_or(if postgres { 5432 } else { 3306 }).to_string();
    let database = url.path().trim_start_matches('/');
    let tcp = format!("the server at {host}:{port}");
    let name = setting.name.to_ascii_lowercase().replace(['_', '-'], "");
    let (here, there, spelling) = match &*name {
        "currentschema" | "searchpath" | "schema" | "options[searchpath]" if postgres => {
            let bare = |path: &str| path.replace(' ', "");
            let (path, wanted) = (bare(schema.unwrap_or("public")), bare(value));
            if wanted == path || wanted.is_empty() || (schema.is_none() && wanted == DEFAULT_PATH) {
                return Ok(());
            }
            (
                schema.map_or("the role's default schema, usually `public`".into(), |schema| {
                    format!("the schema `{schema}`")
                }),
                format!("the schema `{value}`"),
                format!("write `currentSchema={value}` instead, after a plain `?` or `&`"),
            )
        }
        "user" | "role" | "sessionauthorization" if postgres && value != user => (
            match user {
                "" => "the schema of the default role (PGUSER, or the system's user)".into(),
                _ => format!("the schema of the role `{user}`"),
            },
            format!("the schema of the role `{value}`"),
            match &*name {
                "user" => format!("write `user={value}` after a plain `?` or `&`"),
                _ => format!("use a `postgres://` URL with `options[{}]={value}`", setting.name),
            },
        ),
        "dbname" | "pgdbname" | "database" | "databasename" if value != database => (
            match database {
                "" => "the default database".into(),
                _ => format!("the database `{database}`"),
            },
            format!("the database `{value}`"),
            format!("write `/{value}` after the host instead"),
        ),
        "host" | "pghost" | "hostaddr" | "servername" if value != host => {
            (tcp, format!("the host {value}"), format!("write `//{value}:{port}/` instead"))
        }
        "port" | "pgport" | "portnumber" if value != port => {
            (tcp, format!("port {value}"), format!("write `//{host}:{value}/` instead"))
        }
        "localsocket" | "socket" | "unixsocketpath" | "socketfactoryarg" | "junixsocket.file" => (
            tcp,
            format!("the socket {value}"),
            match postgres {
                true => "use a `postgres://` URL with `host=` and the socket's folder".into(),
                false => format!("use a `mysql://` URL with `socket={value}`"),
            },
        ),
        "service" | "pipe" | "cloudsqlinstance" | "socksproxyhost" => (
            tcp,
            format!("a server by way of `{value}`"),
            "write that server's own host and port, or those of a local proxy, instead".into(),
        ),
        "initsql" if value.to_ascii_lowercase().split([' ', ';']).any(|word| word == "use") => (
            format!("the database `{database}`"),
            "the database in its `USE`".into(),
            "write that database's name after the host instead".into(),
        ),
        _ => return Ok(()),
    };
    Err(Error::Config(format!(
        "the JDBC URL's `{}{}` names {there}, but any records stored through this URL are in \
         {here}. To keep using those, remove the setting. To use {there}, move the records there \
         and {spelling}",
        if setting.from_xml { "&amp;" } else { "" },
        setting.name,
    )))
}
