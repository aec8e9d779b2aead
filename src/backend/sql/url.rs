//! What the URL of a database server asks for.

use std::str::FromStr;
use std::time::Duration;

use url::Url;

use super::{jdbc, native, query};
use crate::backend::query::{Pair, split};
use crate::{Error, Result};

const MAX_HOSTS: usize = 16;

pub(super) struct Target<O> {
    /// The driver's settings for each host, in the URL's order. There is at least one.
    pub(super) hosts: Vec<O>,
    /// How long connecting to one host may take, if the URL says.
    pub(super) connect_timeout: Option<Duration>,
}

pub(super) fn parse<O: FromStr>(url: &str) -> Result<Target<O>> {
    let mut target = Target { hosts: Vec::new(), connect_timeout: None };
    for url in one_for_each_host(without_fragment(url)?)? {
        let (url, timeout) = for_sqlx(&url)?;
        target.hosts.push(url.as_str().parse().map_err(|_| query::malformed())?);
        target.connect_timeout = timeout;
    }
    Ok(target)
}

/// Whether a password among the settings has a `+`, which is read as a space.
pub(super) fn has_plus_in_password(url: &str) -> bool {
    split(url).1.any(|it| it.name.eq_ignore_ascii_case("password") && it.value.contains('+'))
}

fn for_sqlx(url: &str) -> Result<(Url, Option<Duration>)> {
    let (address, settings) = match url.strip_prefix("jdbc:") {
        Some(rest) => jdbc::translate(rest)?,
        None => query::split(url)?,
    };
    native::resolve(address, settings)
}

/// A `#` ends a URL, which is harmless only if it cuts off neither a setting nor a password.
fn without_fragment(url: &str) -> Result<&str> {
    let Some((url, fragment)) = url.split_once('#') else { return Ok(url) };
    let last = url.rsplit(['?', '&']).next().unwrap_or_default();
    if fragment.contains('=') || last.to_ascii_lowercase().contains("password=") {
        return Err(Error::Config(
            "a raw `#` cuts off part of the URL's settings, which have never applied; write it \
             as %23, or remove it and all that follows to keep using the same records"
                .into(),
        ));
    }
    tracing::warn!("what follows the `#` in the database's URL is ignored");
    Ok(url)
}

/// PostgreSQL lists hosts before the path, or in `host`, `hostaddr` and `port`.
fn one_for_each_host(url: &str) -> Result<Vec<String>> {
    let (head, settings) = split(url);
    let Some((scheme, rest)) = head.split_once("://").filter(|it| it.0.contains("postgres")) else {
        return Ok(vec![url.into()]);
    };
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let (mut lists, mut others) = (vec![("", hosts.to_owned())], String::new());
    for Pair { written, .. } in settings {
        match written.split_once('=') {
            Some((name @ ("host" | "hostaddr" | "port"), list)) => {
                lists.push((name, list.replace("%2C", ",").replace("%2c", ",")));
            }
            _ => others.extend([written, "&"]),
        }
    }
    // libpq takes a login with no host after it, and the URL parser does not.
    if hosts.is_empty() && !login.is_empty() && lists.iter().any(|list| list.0 == "host") {
        lists[0].1 = "localhost".into();
    }
    let length = |list: &str| list.split(',').count();
    let count = lists.iter().map(|list| length(&list.1)).max().unwrap_or(1);
    if count > MAX_HOSTS || lists.iter().any(|list| ![1, count].contains(&length(&list.1))) {
        return Err(Error::Config(format!(
            "a URL names at most {MAX_HOSTS} hosts, with one port for all or one for each"
        )));
    }
    let one = |n| {
        let items = lists
            .iter()
            .map(|(name, list)| (name, list.split(',').cycle().nth(n).unwrap_or_default()));
        items.fold(String::new(), |url, (name, item)| match *name {
            "" => format!("{scheme}://{login}{item}{path}?{others}"),
            _ => format!("{url}{name}={item}&"),
        })
    };
    Ok((0..count).map(one).collect())
}

#[cfg(test)]
mod tests {
    use super::for_sqlx;

    #[test]
    fn credentials_and_tls_carry_over() {
        for (given, native) in [
            ("jdbc:postgresql:idp", "postgres://localhost/idp"),
            (
                "jdbc:postgresql://db/idp?user=u&password=a%25%40b&ssl=true&tcpKeepAlive=true",
                "postgres://u:a%25%40b@db/idp?sslmode=verify-full",
            ),
            ("jdbc:mysql://db:1/idp?useSSL=true", "mysql://db:1/idp?sslmode=required"),
            ("jdbc:mariadb://db/idp?sslMode=verify-full", "mysql://db/idp?sslmode=verify_identity"),
            (
                "jdbc:mysql://db/idp?verifyServerCertificate=true",
                "mysql://db/idp?sslmode=verify_identity",
            ),
            ("postgres://db/idp?sslrootcert=system", "postgres://db/idp?sslmode=verify-full"),
            (
                "postgres://db/idp?sslmode=require&sslrootcert=ca",
                "postgres://db/idp?ssl-ca=ca&sslmode=verify-ca",
            ),
        ] {
            assert_eq!(for_sqlx(given).unwrap().0.as_str(), native);
        }
        assert!(for_sqlx("mysql://db/idp?sslMode=VERIFY_IDENTITY").is_err());
        assert!(for_sqlx("jdbc:mysql://db/idp?trustCertificateKeyStoreUrl=x").is_err());
    }
}
