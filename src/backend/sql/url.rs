//! What the URL of a database server asks for.

use std::str::FromStr;
use std::time::Duration;

use crate::{Error, Result};

pub(super) struct Target<O> {
    /// The driver's settings for each host, in the URL's order. There is at least one.
    pub(super) hosts: Vec<O>,
    /// How long connecting to one host may take, if the URL says.
    pub(super) connect_timeout: Option<Duration>,
}

pub(super) fn parse<O: FromStr>(url: &str) -> Result<Target<O>> {
    let host = super::jdbc::translate(url)?.parse().map_err(|_| {
        Error::Config("the database's URL or one of its settings is malformed".into())
    })?;
    Ok(Target { hosts: vec![host], connect_timeout: None })
}
