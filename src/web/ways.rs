//! Where browsers see the application, and where a way back may lead.

use http::Uri;

use super::return_to::{ReturnTo, Wish, split_origin};
use crate::{Error, Result};

const MAX_ADDRESS: usize = 1024;
const MAX_ORIGINS: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Ways {
    pub(super) served_at: String,
    pub(super) home: Option<String>,
    pub(super) origins: Vec<String>,
}

impl Ways {
    /// Adds the settings of a layer further out. Where both have one, this one's stays.
    pub(super) fn within(mut self, outer: &Self) -> Self {
        if self.served_at.is_empty() {
            self.served_at.clone_from(&outer.served_at);
        }
        self.home = self.home.or_else(|| outer.home.clone());
        self.origins.extend_from_slice(&outer.origins);
        self
    }

    pub(super) fn check(&self) -> Result<()> {
        let root = self.root();
        check_address("`served_at`", &root)?;
        if root.contains(['?', '#']) {
            return Err(Error::Config("`served_at` takes no query or fragment".into()));
        }
        if let Some(home) = &self.home {
            check_address("`return_by_default`", home)?;
        }
        if self.origins.len() > MAX_ORIGINS {
            return Err(Error::Config(format!("a way back may lead to {MAX_ORIGINS} origins")));
        }
        for origin in &self.origins {
            if !matches!(split_origin(origin), Some((_, ""))) || origin.contains('*') {
                return Err(Error::Config(format!(
                    "`allow_return_to` takes an origin such as `https://app.example.org`, with no \
                     path or wildcard, and not {origin:?}"
                )));
            }
            check_address("`allow_return_to`", origin)?;
        }
        Ok(())
    }

    /// The origin at which browsers see the application, or nothing if that has not been said.
    pub(super) fn origin(&self) -> &str {
        split_origin(&self.served_at).map_or("", |(origin, _)| origin)
    }

    /// What a proxy has stripped from each request's path.
    pub(super) fn prefix(&self) -> &str {
        &self.served_at[self.origin().len()..]
    }

    fn root(&self) -> String {
        format!("{}/", self.served_at)
    }

    pub(super) fn home(&self) -> ReturnTo {
        ReturnTo::trusted(self.home.clone().unwrap_or_else(|| format!("{}/", self.prefix())))
    }

    /// Decides what `way` could not without these settings.
    pub(super) fn settle(&self, way: ReturnTo) -> ReturnTo {
        match &way.wish {
            Wish::Granted => way,
            Wish::Elsewhere(url) => self.listed(url).unwrap_or_else(|| self.home()),
            Wish::None => self.home(),
        }
    }

    fn listed(&self, url: &str) -> Option<ReturnTo> {
        let (wanted, rest) = split_origin(url)?;
        let mut allowed = self.origins.iter().map(String::as_str).chain([self.origin()]);
        let origin = allowed.find(|origin| origin.eq_ignore_ascii_case(wanted))?;
        ReturnTo::at(origin, rest)
    }
}

/// Checks an address that the application has given, and that will go into a header.
pub(super) fn check_address(what: &str, address: &str) -> Result<()> {
    let is_absolute = match split_origin(address) {
        Some((origin, _)) => !origin.contains('@'),
        None => address.starts_with('/') && !address.starts_with("//"),
    };
    let is_plain = address.len() <= MAX_ADDRESS && address.bytes().all(|it| it.is_ascii_graphic());
    if is_absolute && is_plain && address.parse::<Uri>().is_ok() {
        return Ok(());
    }
    Err(Error::Config(format!(
        "{what} takes a path such as `/shop`, or a URL, of up to 1,024 ASCII bytes"
    )))
}
