//! The name that keeps an application apart from others on its ring, host or store.

use std::fmt;

use arrayvec::ArrayString;

use crate::encoding::check_label;
use crate::{Error, Result};

/// Short, since each of a session's cookies carries it.
const MAX_LEN: usize = 32;

/// It has none of the characters that end it in a cookie's name, a context or a derived key's
/// info, so each of those has one reading.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct App(ArrayString<MAX_LEN>);

impl App {
    pub(crate) fn new(name: &str) -> Result<Self> {
        check_label("an application's name", name, MAX_LEN)?;
        // Over plain HTTP it starts a cookie's name, where browsers give `__` prefixes a meaning.
        let name = ArrayString::from(name).ok().filter(|name| !name.starts_with("__"));
        name.map(Self)
            .ok_or_else(|| Error::Config("an application's name cannot start with `__`".into()))
    }

    /// Refuses to rename `what`, since the parts of one application would then disagree.
    pub(crate) fn check_against(self, what: &str, earlier: Option<Self>) -> Result<()> {
        match earlier {
            Some(earlier) if earlier != self => Err(Error::Config(format!(
                "this {what} belongs to the application `{earlier}`; \
                 make the one for `{self}` from a {what} that has no name"
            ))),
            _ => Ok(()),
        }
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

/// What the browser calls an application's store, in cookies and in local storage. No store's own
/// name has a `~`, and a dot would start the suffix of a cookie.
pub(crate) fn in_browser(app: Option<App>, store: &str) -> String {
    app.map_or_else(|| store.into(), |app| format!("{app}~{store}"))
}

impl fmt::Display for App {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for App {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}
