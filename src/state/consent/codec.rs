//! Decisions as text that is short enough for a cookie. `docs/format.md` specifies it.

use serde::{Deserialize, Serialize};

use super::decision::{Decision, Subject};
use crate::encoding::{from_json, to_json};
use crate::{Error, Result, Timestamp};

const HTTPS: &str = "https://";
/// The character for number 0. Those from here up need no escape in JSON, but for one.
const FIRST: u32 = '#' as u32;

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) user: String,
    pub(super) decision: Decision,
    /// Of the attributes' values or the terms' text. It may be empty.
    pub(super) digest: String,
}

/// The users and attribute names, each once, and the decisions that refer to them.
#[derive(Serialize, Deserialize)]
struct Document(Vec<String>, Vec<String>);

/// `None` if there are more names than can be numbered.
pub(super) fn encode(entries: &[Entry]) -> Result<Option<String>> {
    let mut names: Vec<String> = Vec::new();
    let mut numbers = std::collections::HashMap::new();
    let mut refer = |name: &str, flag: bool| {
        let number = *numbers.entry(name.to_owned()).or_insert_with(|| {
            names.push(name.to_owned());
            names.len() as u32 - 1
        });
        char::from_u32(FIRST + number * 2 + u32::from(flag))
    };
    let line = |Entry { user, decision, digest }: &Entry| {
        let (kind, name) = match &decision.subject {
            Subject::Service(url) => {
                url.strip_prefix(HTTPS).map_or(('s', &**url), |rest| ('h', rest))
            }
            Subject::Terms(id) => ('t', &**id),
            Subject::AllServices => ('a', ""),
        };
        let mut references = String::from(refer(user, false)?);
        for (attributes, approved) in [(&decision.approved, true), (&decision.refused, false)] {
            for attribute in attributes {
                references.push(refer(attribute, approved)?);
            }
        }
        let seconds = u32::try_from(decision.expires.as_millis() / 1000).unwrap_or(u32::MAX);
        Some(format!("{kind}{seconds:08x}{references} {digest} {name}"))
    };
    let lines: Option<Vec<String>> = entries.iter().map(line).collect();
    lines.map(|lines| to_json(&Document(names, lines))).transpose()
}

pub(super) fn decode(text: &str) -> Result<Vec<Entry>> {
    let Document(names, lines) = from_json(text)?;
    let resolve = |reference: char| {
        let number = u32::from(reference).checked_sub(FIRST)? as usize;
        Some((names.get(number / 2)?.clone(), number % 2 == 1))
    };
    let entry = |line: &String| {
        let (kind, rest) = line.split_at_checked(1)?;
        let (seconds, rest) = rest.split_at_checked(8)?;
        let (references, rest) = rest.split_once(' ')?;
        let (digest, name) = rest.split_once(' ')?;
        let subject = match kind {
            "s" => Subject::Service(name.into()),
            "h" => Subject::Service([HTTPS, name].concat()),
            "t" => Subject::Terms(name.into()),
            "a" => Subject::AllServices,
            _ => return None,
        };
        let expires = Timestamp::from_millis(u64::from_str_radix(seconds, 16).ok()? * 1000);
        let mut decision = Decision { subject, approved: Vec::new(), refused: Vec::new(), expires };
        let mut references = references.chars().map(resolve);
        let (user, _) = references.next()??;
        for reference in references {
            let (attribute, approved) = reference?;
            if approved { &mut decision.approved } else { &mut decision.refused }.push(attribute);
        }
        Some(Entry { user, decision, digest: digest.into() })
    };
    let entries: Option<Vec<Entry>> = lines.iter().map(entry).collect();
    entries.ok_or_else(|| Error::Corrupt("a consent decision is malformed".into()))
}
