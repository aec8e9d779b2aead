//! What the URL of a database server asks for.

use std::str::FromStr;
use std::time::Duration;

use crate::{Error, Result};

const MAX_HOSTS: usize = 16;

pub(super) struct Target<O> {
    /// The driver's settings for each host, in the URL's order. There is at least one.
    pub(super) hosts: Vec<O>,
    /// How long connecting to one host may take, if the URL says.
    pub(super) connect_timeout: Option<Duration>,
}

pub(super) fn parse<O: FromStr>(url: &str) -> Result<Target<O>> {
    let parse = |url: &String| {
        super::jdbc::translate(url)?.parse().map_err(|_| {
            Error::Config("the database's URL or one of its settings is malformed".into())
        })
    };
    let hosts = one_for_each_host(url)?.iter().map(parse).collect::<Result<_>>()?;
    Ok(Target { hosts, connect_timeout: None })
}

/// PostgreSQL lists hosts before the path, or in `host`, `hostaddr` and `port`.
fn one_for_each_host(url: &str) -> Result<Vec<String>> {
    let (head, query) = url.split_once('?').unwrap_or((url, ""));
    let Some((scheme, rest)) = head.split_once("://").filter(|it| it.0.contains("postgres")) else {
        return Ok(vec![url.into()]);
    };
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let (mut lists, mut others) = (vec![("", hosts.to_owned())], String::new());
    for pair in query.split('&') {
        match pair.split_once('=') {
            Some((name @ ("host" | "hostaddr" | "port"), list)) => {
                lists.push((name, list.replace("%2C", ",").replace("%2c", ",")));
            }
            _ => others.extend([pair, "&"]),
        }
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
