//! The settings after the `?` of a database's URL.

use url::Url;

use crate::backend::query;
use crate::{Error, Result};

pub(super) struct Setting {
    pub(super) name: String,
    pub(super) value: String,
    /// Whether it follows `&amp;`, as in a URL pasted from XML.
    pub(super) from_xml: bool,
    /// What a message may call a setting that we do not know, whose name could be the end of a
    /// password with a raw `&` or `?`.
    pub(super) label: String,
}

impl Setting {
    pub(super) fn new(name: &str, value: &str) -> Self {
        Self { name: name.into(), value: value.into(), from_xml: false, label: format!("`{name}`") }
    }

    /// Says so when a setting has no effect.
    pub(super) fn ignore(&self, why: &str) {
        tracing::warn!("the setting {} in the database's URL is ignored: {why}", self.label);
    }

    /// Only for a setting whose name we know.
    pub(super) fn refuse(&self, why: &str) -> Error {
        Error::Config(format!("the URL's setting `{}` cannot be honoured: {why}", self.name))
    }
}

/// Splits a URL into its address and its settings.
pub(super) fn split(text: &str) -> Result<(Url, Vec<Setting>)> {
    let mut url = Url::parse(text).map_err(|_| malformed())?;
    let mut may_be_secret = url.query().is_some_and(|query| query.contains('@'));
    let mut settings = Vec::new();
    for pair in query::split(url.as_str()).1 {
        // As in a form, and unlike in libpq, a `+` is a space. Released URLs rely on that.
        let Some((written, value)) = form_urlencoded::parse(pair.written.as_bytes()).next() else {
            continue;
        };
        let name = written.trim_start_matches("amp;");
        if name.is_empty() {
            continue;
        }
        let mut setting = Setting::new(name, &value);
        setting.from_xml = name != written;
        if may_be_secret || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
            setting.label = format!("number {}", settings.len() + 1);
        }
        may_be_secret |= name.to_ascii_lowercase().contains("password");
        settings.push(setting);
    }
    url.set_query(None);
    Ok((url, settings))
}

/// The value of the last setting of this name, which is the one that counts.
pub(super) fn last<'a>(settings: &'a [Setting], name: &str) -> Option<&'a str> {
    settings.iter().rfind(|setting| setting.name == name).map(|setting| &*setting.value)
}

pub(super) fn is_postgres(url: &Url) -> bool {
    url.scheme().starts_with("postgres")
}

pub(super) fn malformed() -> Error {
    Error::Config(
        "the database's URL or one of its settings is malformed; only PostgreSQL takes several hosts"
            .into(),
    )
}
