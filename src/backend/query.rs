//! The settings after the `?` of a store's URL, as they are written.

pub(super) struct Pair<'a> {
    /// All of it, as it stood between two `&`.
    pub(super) written: &'a str,
    pub(super) name: &'a str,
    pub(super) value: &'a str,
}

impl<'a> Pair<'a> {
    pub(super) fn parse(written: &'a str) -> Self {
        let (name, value) = written.split_once('=').unwrap_or((written, ""));
        Self { written, name: name.trim_start_matches("amp;"), value }
    }
}

/// What comes before the `?`, and the settings. `&amp;` may stand for `&`, as it does in XML.
pub(super) fn split(url: &str) -> (&str, impl Iterator<Item = Pair<'_>>) {
    let (place, query) = url.split_once('?').unwrap_or((url, ""));
    (place, query.split('&').filter(|written| !written.is_empty()).map(Pair::parse))
}
