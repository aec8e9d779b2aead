//! What a Redis URL says. Each setting in it is honoured, refused, or logged as having no effect.

use percent_encoding::percent_decode_str;
use redis::io::tcp::TcpSettings;
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo};
use zeroize::Zeroizing;

use super::tls::{Files, Tls, refuse};
use crate::backend::query::{self, Pair};
use crate::{Error, Result};

/// A host and a port.
pub(super) type Address = (String, u16);

#[derive(PartialEq)]
pub(super) enum Kind {
    Single,
    Cluster,
    /// With the name by which the Sentinels know the primary.
    Sentinel(String),
}

#[derive(Default)]
pub(super) struct Login {
    pub(super) user: Option<String>,
    pub(super) password: Option<Zeroizing<String>>,
    /// Whether a refusal ends the attempt. Otherwise the server's default user may still do.
    pub(super) required: bool,
}

pub(super) struct RedisUrl {
    pub(super) kind: Kind,
    /// Never empty.
    pub(super) seeds: Vec<Address>,
    pub(super) database: i64,
    pub(super) login: Login,
    pub(super) sentinel_login: Login,
    wants_tls: bool,
    pub(super) tls: Option<Tls>,
    /// It has no login, since the driver would hide why one failed.
    transport: ConnectionInfo,
}

impl RedisUrl {
    pub(super) fn parse(scheme: &str, rest: &str) -> Result<Self> {
        let (rest, fragment) = rest.split_once('#').unwrap_or((rest, ""));
        if fragment.contains('=') {
            return Err(refuse(
                "a raw `#` cuts off settings, which have never applied; write it as %23, or \
                 remove it and all that follows",
            ));
        }
        let (place, pairs) = query::split(rest);
        let mut url = match scheme {
            "redis+unix" => Self::socket(place)?,
            _ => Self::hosts(scheme, place)?,
        };
        let mut files = Files::default();
        for Pair { name, value, .. } in pairs.flat_map(between_semicolons) {
            let plain = name.to_ascii_lowercase().replace(['_', '-', '.'], "");
            if !url.apply(&plain, &decode(value)?, &mut files)? {
                // Before a raw `@`, the name may be part of a password.
                let setting =
                    if rest[place.len()..].contains('@') { "(not shown)" } else { shown(name) };
                tracing::warn!(setting, "a setting in the Redis URL has no effect");
            }
        }
        if url.wants_tls && !fragment.is_empty() {
            return Err(refuse("certificates are always verified; name yours in `?ssl_ca_certs=`"));
        }
        url.secure(files)?;
        Ok(url)
    }

    /// How the driver reaches `address` without TLS.
    pub(super) fn connection(&self, address: &Address) -> ConnectionInfo {
        let mut addr = self.transport.addr().clone();
        if let ConnectionAddr::Tcp(host, port) = &mut addr {
            (*host, *port) = address.clone();
        }
        self.transport.clone().set_addr(addr)
    }

    fn hosts(scheme: &str, place: &str) -> Result<Self> {
        let (login, hosts) = split_login(place.strip_prefix("//").ok_or_else(malformed)?);
        let (kind, hosts, database) = match scheme.split_once('+') {
            Some((_, "sentinel")) => {
                let (hosts, path) = hosts.split_once('/').unwrap_or((hosts, ""));
                let (name, database) = path.split_once('/').unwrap_or((path, ""));
                if name.is_empty() {
                    return Err(refuse("write redis+sentinel://HOST:PORT[,HOST:PORT]/NAME[/DB]"));
                }
                (Kind::Sentinel(decode(name)?), hosts, format!("/{database}"))
            }
            Some(_) => (Kind::Cluster, hosts, String::new()),
            None => (Kind::Single, hosts, String::new()),
        };
        if hosts.contains('=') {
            return Err(refuse("settings come after a `?`, with `&` between them"));
        }
        let (mut seeds, mut first) = (Vec::new(), None);
        for host in hosts.split(',').map(str::trim) {
            let has_port = host.rsplit(']').next().is_some_and(|end| end.contains(':'));
            let port = if matches!(kind, Kind::Sentinel(_)) && !has_port { ":26379" } else { "" };
            let info = driver(&format!("redis://{login}{host}{port}{database}"))?;
            let ConnectionAddr::Tcp(host, port) = info.addr() else { return Err(malformed()) };
            seeds.push((host.clone(), *port));
            first.get_or_insert(info);
        }
        if kind == Kind::Single && seeds.len() > 1 {
            return Err(refuse("several hosts need redis+cluster:// or redis+sentinel://"));
        }
        Ok(Self::new(kind, seeds, first.ok_or_else(malformed)?, scheme.starts_with("rediss")))
    }

    fn socket(place: &str) -> Result<Self> {
        let place = place.strip_prefix("//").unwrap_or(place);
        let (authority, path) = place.split_at(place.find('/').unwrap_or(place.len()));
        let (login, host) = split_login(authority);
        if path.is_empty() || !matches!(host, "" | "localhost") {
            return Err(refuse("write redis+unix://[USER:PASSWORD@]/PATH[?db=DB]"));
        }
        let info = driver(&format!("redis://{login}localhost"))?
            .set_addr(ConnectionAddr::Unix(decode(path)?.into()));
        Ok(Self::new(Kind::Single, vec![Address::default()], info, false))
    }

    fn new(kind: Kind, seeds: Vec<Address>, info: ConnectionInfo, wants_tls: bool) -> Self {
        let given = info.redis_settings();
        let login = Login {
            user: given.username().map(Into::into),
            password: given.password().map(|password| password.to_owned().into()),
            required: given.password().is_some(),
        };
        let (database, bare) = (given.db(), RedisConnectionInfo::default().set_skip_set_lib_name());
        let sentinel_login = Login { required: true, ..Login::default() };
        let transport = info
            .set_redis_settings(bare)
            .set_tcp_settings(TcpSettings::default().set_nodelay(true));
        Self { kind, seeds, database, login, sentinel_login, wants_tls, tls: None, transport }
    }

    /// Takes one setting, under the names that other clients give it. False if it has no effect.
    fn apply(&mut self, name: &str, value: &str, files: &mut Files) -> Result<bool> {
        let is_socket = matches!(self.transport.addr(), ConnectionAddr::Unix(_));
        let (host, port) = self.seeds[0].clone();
        let here = format!("{host}:{port}");
        let elsewhere = |there: &str| {
            Err(refuse(&format!(
                "the address is {here} and a setting says {there}; records written with this URL \
                 are at {here}. Remove the setting, and write `redis://{here}` to stay or \
                 `redis://{there}` to move"
            )))
        };
        let is_sentinel = matches!(self.kind, Kind::Sentinel(_));
        match name {
            _ if value.is_empty() && !matches!(name, "ssl" | "tls") => return Ok(false),
            "db" | "database" | "dbindex" | "defaultdatabase" => {
                let (old, new) = (self.database, value.parse().map_err(|_| malformed())?);
                if is_socket {
                    self.database = new;
                } else if new != old {
                    return Err(refuse(&format!(
                        "the path selects database {old} and a setting says database {new}; \
                         records written with this URL are in database {old}. Remove the setting, \
                         and end the path with `/{old}` to stay or `/{new}` to move"
                    )));
                }
            }
            "host" | "hostname" if value == host => {}
            "host" | "hostname" => return elsewhere(&format!("{}:{port}", shown(value))),
            "port" if value.parse() == Ok(port) => {}
            "port" => return elsewhere(&format!("{host}:{}", shown(value))),
            "addr" | "address" if self.kind == Kind::Single && value != here => {
                return elsewhere(shown(value));
            }
            "path" | "socket" | "unixsocket" | "unixsocketpath" => {
                return Err(refuse(&format!(
                    "a setting names a socket, but records written with this URL are at {here}. \
                     Remove it to stay, or write `redis+unix://{}` to move",
                    shown(value)
                )));
            }
            "sentinelmasterid" | "mastername" | "servicename" | "sentinel" | "sentinels" => {
                return Err(refuse(&format!(
                    "a setting names a Sentinel's primary. Remove it to stay at {here}, or write \
                     `redis+sentinel://HOST:PORT/NAME` to follow the Sentinels"
                )));
            }
            "prefix" | "keyprefix" | "namespace" => {
                return Err(refuse(
                    "records are under `sealstore{}:`, and not under a `keyPrefix` or `namespace`. \
                     Remove the setting to stay, or use `ConnectOptions::for_app` to move",
                ));
            }
            "ssl" | "tls" | "usessl" | "usetls" | "secure" => match &*value.to_ascii_lowercase() {
                "" | "true" | "1" | "yes" | "on" => self.wants_tls = true,
                "false" | "0" | "no" | "off" => return Ok(!self.wants_tls),
                _ => return Err(refuse("`ssl` is true or false")),
            },
            "sslmode" | "sslcertreqs" => match &*value.to_ascii_lowercase() {
                "none" | "cert_none" | "disable" | "disabled" => return Ok(!self.wants_tls),
                _ => self.wants_tls = true,
            },
            "sslcacerts" | "sslcafile" | "cacert" => files.roots = Some(value.into()),
            "sslcertfile" => files.certificate = Some(value.into()),
            "sslkeyfile" => files.key = Some(value.into()),
            "user" | "username" if !self.login.required => self.login.user = Some(value.into()),
            "pass" | "password" if !self.login.required => {
                self.login.password = Some(value.to_owned().into());
            }
            "sentinelusername" if is_sentinel => self.sentinel_login.user = Some(value.into()),
            "sentinelpassword" if is_sentinel => {
                self.sentinel_login.password = Some(value.to_owned().into());
            }
            "protocol" => match value {
                "2" | "resp2" => {}
                "3" | "resp3" => return Ok(false),
                _ => return Err(refuse("`protocol` is 2 or 3")),
            },
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn secure(&mut self, files: Files) -> Result<()> {
        match (self.wants_tls, self.transport.addr()) {
            (false, _) if files == Files::default() => {}
            (false, _) => return Err(refuse("certificates need rediss://")),
            (true, ConnectionAddr::Unix(_)) => return Err(refuse("a unix socket has no TLS")),
            (true, _) => self.tls = Some(Tls::new(files)?),
        }
        Ok(())
    }
}

/// Other formats put a `;` between settings. A password keeps its own.
fn between_semicolons(pair: Pair<'_>) -> impl Iterator<Item = Pair<'_>> {
    let most = if pair.name.to_ascii_lowercase().contains("pass") { 1 } else { usize::MAX };
    let parts = pair.written.trim_start_matches("amp;").splitn(most, ';');
    parts.filter(|part| !part.is_empty()).map(Pair::parse)
}

/// Percent-decodes. A `+` stays, since passwords hold it.
fn decode(text: &str) -> Result<String> {
    Ok(percent_decode_str(text).decode_utf8().map_err(|_| malformed())?.into())
}

fn split_login(authority: &str) -> (&str, &str) {
    authority.split_at(authority.rfind('@').map_or(0, |at| at + 1))
}

/// `text` if it looks like a name or an address, and so holds no login.
fn shown(text: &str) -> &str {
    let plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "._-:/".contains(c));
    if plain && text.len() <= 256 { text } else { "(not shown)" }
}

fn driver(url: &str) -> Result<ConnectionInfo> {
    url.into_connection_info().map_err(|_| malformed())
}

fn malformed() -> Error {
    Error::Config("a Redis URL is redis://[USER:PASSWORD@]HOST:PORT[/DB]".into())
}
