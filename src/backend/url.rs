//! A store's URL as people paste it. It may hold a password, so no message repeats any of it.

use super::query;
use crate::{Error, Result};

const MAX_BYTES: usize = 4096;
const QUOTES: [(char, char); 4] = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];

pub(super) struct Url<'a> {
    #[cfg_attr(not(any(feature = "postgres", feature = "mysql")), allow(dead_code))]
    is_jdbc: bool,
    /// In lower case.
    pub(super) scheme: String,
    /// What follows the scheme's colon.
    pub(super) rest: &'a str,
}

impl<'a> Url<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self> {
        Error::check_size("the store's URL", text.len(), MAX_BYTES)?;
        let mut text = text.trim_start_matches('\u{feff}').trim();
        if let Some(&(open, close)) = QUOTES.iter().find(|(open, _)| text.starts_with(*open)) {
            let inner = text[open.len_utf8()..].strip_suffix(close).map(str::trim);
            text = inner.ok_or_else(|| {
                Error::Config("the store's URL starts with a quote that is never closed".into())
            })?;
        }
        let (first, rest) = text.split_once(':').unwrap_or_default();
        let is_jdbc = first.eq_ignore_ascii_case("jdbc");
        let (scheme, rest) =
            if is_jdbc { rest.split_once(':').unwrap_or_default() } else { (first, rest) };
        let url = Self { is_jdbc, scheme: scheme.to_ascii_lowercase(), rest };
        match url.cut_password() {
            Some((address, after)) if after.starts_with('#') || !has_ports(address) => {
                Err(raw_delimiter())
            }
            _ => Ok(url),
        }
    }

    /// For a driver's parser, which knows the `jdbc:` form too.
    #[cfg(any(feature = "postgres", feature = "mysql"))]
    pub(super) fn with_rest(&self, rest: &str) -> String {
        format!("{}{}:{rest}", if self.is_jdbc { "jdbc:" } else { "" }, self.scheme)
    }

    /// What to report for a failure to connect. A driver that took the start of a password for a
    /// port might repeat the remainder as the name of a database.
    pub(super) fn blame(&self, error: Error) -> Error {
        match self.cut_password().and_then(|(_, after)| after.split_once('@')) {
            Some((before, _)) if !(before.contains('?') && before.contains('=')) => raw_delimiter(),
            _ => error,
        }
    }

    /// The address and what follows it, if an `@` there suggests that a password was cut short.
    fn cut_password(&self) -> Option<(&str, &str)> {
        let rest = self.rest.strip_prefix("//").filter(|_| self.scheme != "sqlite")?;
        let (address, after) = rest.split_at(rest.find(['/', '?', '#'])?);
        (address.contains(':') && after.contains('@')).then_some((address, after))
    }

    /// `rest` without the setting `vouch`, by which an operator vouches for a server, and its value.
    #[cfg_attr(
        not(any(feature = "postgres", feature = "memcache", feature = "redis")),
        allow(dead_code)
    )]
    pub(super) fn without_vouching(&self, vouch: &str) -> Result<(String, bool)> {
        let (place, settings) = query::split(self.rest);
        let mut others = Vec::new();
        let mut vouches = false;
        for setting in settings {
            if setting.name == vouch {
                let refusal = |_| Error::Config(format!("`{vouch}` is `true` or `false`"));
                vouches = setting.value.parse().map_err(refusal)?;
            } else {
                others.push(setting.written);
            }
        }
        let mark = if others.is_empty() { "" } else { "?" };
        Ok((format!("{place}{mark}{}", others.join("&")), vouches))
    }
}

/// Whether each host of `[USER:PASSWORD@]HOST[:PORT],…` has a number for its port, or no port.
fn has_ports(address: &str) -> bool {
    let hosts = address.rsplit('@').next().unwrap_or_default();
    hosts.split(',').all(|host| {
        let port = host.rsplit(']').next().and_then(|host| host.split_once(':'));
        port.is_none_or(|(_, port)| port.parse::<u16>().is_ok())
    })
}

fn raw_delimiter() -> Error {
    Error::Config(
        "the password in the store's URL seems to hold a raw `/`, `?` or `#`; \
         write them as %2F, %3F and %23, and an `@` as %40"
            .into(),
    )
}
