//! Values as JSON. serde's own messages quote the value, so none of them is passed on whole.

use std::any::type_name;

use serde::{Deserialize, Serialize};

use super::faithful::Checks;
use crate::{Error, Result};

/// Refuses a value that would not read back the same, as far as its JSON can show that.
///
/// A `RawValue` is copied unread. So a value that was accepted alone is accepted again as the raw
/// part of another.
pub(crate) fn to_json<T: Serialize + ?Sized>(value: &T) -> Result<String> {
    let checks = Checks::default();
    serde_json::to_string(&checks.on(value)).map_err(|_| {
        let why = checks.fault().unwrap_or("has no JSON form");
        Error::mistake(format_args!("this `{}` {why}", type_name::<T>()))
    })
}

/// The error names the type, the position, and any field of the type that `text` lacks.
pub(crate) fn from_json<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T> {
    serde_json::from_str(text).map_err(|error| unreadable(type_name::<T>(), &error, text))
}

/// Refuses the JSON of a value that its own type would not read.
pub(crate) fn check_reads_back<'a, T: Deserialize<'a>>(json: &'a str) -> Result<()> {
    from_json::<T>(json).map(drop).map_err(Error::mistake)
}

fn unreadable(name: &str, error: &serde_json::Error, text: &str) -> Error {
    const MISSING: &str = "missing field `";
    let (message, line, column) = (error.to_string(), error.line(), error.column());
    let missing = match message.strip_prefix(MISSING).and_then(|rest| rest.split_once('`')) {
        // serde takes the name from the type, but a type's own message might repeat the text.
        Some((field, _)) if !text.contains(MISSING) => format!(": {MISSING}{field}`"),
        _ => String::new(),
    };
    Error::Corrupt(format!("not the JSON of a `{name}`{missing} (line {line}, column {column})"))
}
