//! Node id expressions, such as `${env:STAGE}-${sequence:0:99:%02d}`.

use std::ops::RangeInclusive;

use rand::RngExt;

use crate::encoding::system_rng;
use crate::{Error, Result};

const MAX_EXPRESSION: usize = 1024;
const MAX_ID_CHARS: usize = 128;
const MAX_SEQUENCE: u64 = 10_000;
/// How many random ids are tried before the range is taken to be full.
const RANDOM_DRAWS: u64 = 200;

pub(super) struct Expression(Vec<Part>);

enum Part {
    Text(String),
    Random(RangeInclusive<u64>),
    Sequence { numbers: RangeInclusive<u64>, before: String, width: usize, after: String },
}

impl Expression {
    pub(super) fn parse(text: &str) -> Result<Self> {
        Error::check_size("a node id expression", text.len(), MAX_EXPRESSION)?;
        let (mut parts, mut rest) = (Vec::new(), text);
        while let Some(start) = rest.find("${") {
            let position = text[..text.len() - rest.len() + start].chars().count() + 1;
            let fault = |why: &str| {
                Error::Config(format!("node id {text:?}, at character {position}: {why}"))
            };
            let (inner, after) =
                rest[start + 2..].split_once('}').ok_or_else(|| fault("this `${` has no `}`"))?;
            let part = Part::parse(inner).map_err(|why| fault(&why))?;
            if part.sequence().is_some()
                && parts.iter().any(|part: &Part| part.sequence().is_some())
            {
                return Err(fault("only one sequence is permitted"));
            }
            parts.extend([Part::Text(rest[..start].into()), part]);
            rest = after;
        }
        parts.push(Part::Text(rest.into()));
        Ok(Self(parts))
    }

    /// Whether it always gives the same id.
    pub(super) fn is_constant(&self) -> bool {
        self.0.iter().all(|part| matches!(part, Part::Text(_)))
    }

    /// The ids to try, in order.
    pub(super) fn candidates(&self) -> impl Iterator<Item = Result<String>> {
        let draws = 1..=if self.is_constant() { 1 } else { RANDOM_DRAWS };
        self.0.iter().find_map(Part::sequence).unwrap_or(draws).map(|number| {
            let id: String = self.0.iter().map(|part| part.render(number)).collect();
            if (1..=MAX_ID_CHARS).contains(&id.chars().count()) && !id.contains(char::is_control) {
                return Ok(id);
            }
            Err(Error::Config(format!(
                "node id {id:?} must be 1 to {MAX_ID_CHARS} printable characters"
            )))
        })
    }
}

impl Part {
    fn parse(inner: &str) -> Result<Self, String> {
        if inner.contains("${") {
            return Err("expressions do not nest".into());
        }
        let (kind, arguments) = inner.split_once(':').unwrap_or((inner, ""));
        match (kind, arguments) {
            ("env", "") => Err("`env` needs a variable's name".into()),
            ("env", name) => {
                let value = std::env::var(name).ok().filter(|value| !value.is_empty());
                value.map(Self::Text).ok_or_else(|| format!("the variable {name} is not set"))
            }
            ("hostname", "") => Ok(Self::Text(gethostname::gethostname().to_string_lossy().into())),
            ("hostname", _) => Err("`hostname` takes no arguments".into()),
            ("random", _) => match arguments.split(':').collect::<Vec<_>>()[..] {
                ["" | "number"] => range("", "", 999_999_999),
                ["number", high] => range("", high, 999_999_999),
                ["number", low, high] => range(low, high, 999_999_999),
                _ => Err("the form is `${random:number:LOW:HIGH}`".into()),
            }
            .map(Self::Random),
            ("sequence", _) => {
                let mut arguments = arguments.splitn(3, ':');
                let [start, end, format] = [(); 3].map(|()| arguments.next().unwrap_or_default());
                Self::sequence_of(
                    range(start, end, 100)?,
                    if format.is_empty() { "%d" } else { format },
                )
            }
            _ => Err(format!("{kind:?} is not one of env, hostname, random and sequence")),
        }
    }

    fn sequence_of(numbers: RangeInclusive<u64>, format: &str) -> Result<Self, String> {
        if numbers.end() - numbers.start() >= MAX_SEQUENCE {
            return Err(format!("a sequence has {MAX_SEQUENCE} numbers at most"));
        }
        let parse = || {
            let (before, rest) = format.split_once('%')?;
            let (width, after) = rest.split_once('d').filter(|(_, after)| !after.contains('%'))?;
            let width =
                if width.is_empty() { 0 } else { width.strip_prefix('0')?.parse::<u8>().ok()? };
            Some(Self::Sequence {
                numbers,
                before: before.into(),
                width: width.into(),
                after: after.into(),
            })
        };
        parse()
            .ok_or_else(|| format!("the format {format:?} must have one `%d`, or one like `%03d`"))
    }

    fn sequence(&self) -> Option<RangeInclusive<u64>> {
        if let Self::Sequence { numbers, .. } = self { Some(numbers.clone()) } else { None }
    }

    fn render(&self, number: u64) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Random(range) => system_rng().random_range(range.clone()).to_string(),
            Self::Sequence { before, width, after, .. } => {
                format!("{before}{number:0width$}{after}")
            }
        }
    }
}

fn range(low: &str, high: &str, default_high: u64) -> Result<RangeInclusive<u64>, String> {
    let number = |text: &str, default| match text {
        "" => Ok(default),
        _ => text.parse().map_err(|_| format!("{text:?} is not a whole number from 0 up")),
    };
    match (number(low, 0)?, number(high, default_high)?) {
        (low, high) if low <= high => Ok(low..=high),
        (low, high) => Err(format!("the range starts at {low}, after its end at {high}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(text: &str) -> Vec<String> {
        Expression::parse(text).unwrap().candidates().map(Result::unwrap).collect()
    }

    #[test]
    fn each_form_gives_its_ids() {
        assert_eq!(
            ids("${env:CARGO_PKG_NAME}-${sequence:8:10:n%02d:}$"),
            ["sealstore-n08:$", "sealstore-n09:$", "sealstore-n10:$"]
        );
        assert_eq!(ids("${hostname:}"), [gethostname::gethostname().to_string_lossy()]);
        assert_eq!(
            [ids("${sequence:}").len(), ids("${sequence:99}").len(), ids("${sequence:1:3}").len()],
            [101, 2, 3]
        );
        for (text, low, high) in
            [("${random:number:7:8}", "7", "8"), ("${random:number:1}", "0", "1")]
        {
            let drawn: std::collections::BTreeSet<_> = ids(text).into_iter().collect();
            assert_eq!(Vec::from_iter(drawn), [low, high]);
        }
        for text in ["${random:}", "${random:number}"] {
            assert_eq!(ids(text).iter().map(String::len).max(), Some(9));
        }
    }

    #[test]
    fn a_fault_names_its_position_and_cause() {
        for (text, position, cause) in [
            ("é-${host:}", 3, "not one of"),
            ("${hostname:}${env:", 13, "no `}`"),
            ("${env:SEALSTORE_UNSET}", 1, "not set"),
            ("${random:number:9:1}", 1, "after its end"),
            ("${random:uuid}", 1, "the form is"),
            ("${sequence:x}", 1, "whole number"),
            ("${sequence:0:9:%s}", 1, "format"),
            ("${sequence:0:99999}", 1, "at most"),
            ("${sequence:}${sequence:}", 13, "only one"),
        ] {
            let message = Expression::parse(text).err().unwrap().to_string();
            assert!(
                message.contains(&format!("character {position}:")) && message.contains(cause),
                "{message}"
            );
        }
    }
}
