//! The commands that seal, open and explain blobs.

use std::io::{self, Read};
use std::time::Duration;

use sealstore::inspect::{CookieName, join};
use sealstore::seal::{BlobHeader, Purpose};
use sealstore::{OpenError, Sealer};

use crate::cli::SourceArgs;
use crate::cluster::Cluster;
use crate::output::{Output, time};
use crate::session::{Binding, Sessions};
use crate::source::Source;
use crate::{Result, verdict};

/// More than the longest blob, so that the library's own limit is the one that is met.
const MAX_INPUT: u64 = 24 << 20;

fn standard_input() -> Result<Vec<u8>> {
    let mut input = Vec::new();
    let read = io::stdin().take(MAX_INPUT + 1).read_to_end(&mut input);
    if read.map_err(|error| format!("cannot read standard input: {error}"))? as u64 > MAX_INPUT {
        return Err(format!("standard input is longer than {MAX_INPUT} bytes").into());
    }
    Ok(input)
}

pub fn seal(sealer: &Sealer, purpose: &str, ttl: Duration) -> Result<Output> {
    let (purpose, input) = (Purpose::new(purpose, ttl)?, standard_input()?);
    Ok(Output::line(sealer.seal(&purpose, &input, b"", sealer.now() + ttl)?))
}

pub async fn open(
    source: &Source,
    app: Option<&str>,
    purpose: &str,
    max_lifetime: Duration,
) -> Result<Output> {
    let (sealer, purpose) = (source.sealer(app).await?, Purpose::new(purpose, max_lifetime)?);
    match sealer.open(&purpose, standard_input()?.trim_ascii(), b"") {
        Ok(opened) => Ok(Output::bytes(opened.plaintext)),
        Err(error) => {
            Err(format!("the blob does not open with {source}: {}", explain(error)).into())
        }
    }
}

pub async fn inspect(
    source: &Source,
    args: &SourceArgs,
    pasted: Option<String>,
    purpose: Option<String>,
    max_lifetime: Duration,
) -> Result<Output> {
    let app = args.app.as_deref();
    let sealer = source.sealer(app).await?;
    let pasted = match pasted {
        Some(pasted) => pasted,
        None => String::from_utf8_lossy(&standard_input()?).into_owned(),
    };
    // Applications on one host get each other's cookies.
    let is_ours = |name| purpose.is_some() || CookieName::parse(name).app == app;
    let (found, others): (Vec<_>, Vec<_>) =
        candidates(&pasted).into_iter().partition(|(name, _)| name.is_none_or(is_ours));
    let open = |label: &str, blob: &str, binding: &[u8]| -> Result<_> {
        let purpose = Purpose::new(purpose.as_deref().unwrap_or(label), max_lifetime)?;
        Ok(sealer.open(&purpose, blob, binding))
    };
    let mut sessions = Sessions::default();
    for (name, blob) in &found {
        if let Some(cookie) = name.map(CookieName::parse).filter(|cookie| cookie.part.is_some()) {
            sessions.add(cookie, open(&cookie.label(), blob, b"")?.ok());
        }
    }
    let (mut lines, mut all_open) = (Vec::new(), !found.is_empty());
    let mut opened_cookies = Vec::new();
    for (name, blob) in &found {
        lines.push(format!("{}:", name.unwrap_or("blob").escape_debug()));
        if let Ok(header) = BlobHeader::parse(blob) {
            let key = sealer.ring().keys(sealer.now()).into_iter().find(|k| k.id == header.key_id);
            let state = key.map_or(format!("not in {source}"), |key| key.state.to_string());
            lines.push(format!("  key      {} ({state})", header.key_id));
            lines.push(format!("  expires  {}", time(header.expires)));
        }
        let cookie = name.map(CookieName::parse);
        let label = cookie.map(CookieName::label);
        let attempt = |binding| open(label.as_deref().unwrap_or("-"), blob, binding);
        let mut outcome = attempt(b"")?;
        let binding = cookie.map_or(Binding::None, |cookie| sessions.binding(cookie));
        if let Binding::OneOf(ids) = &binding {
            for id in ids {
                if matches!(outcome, Err(OpenError::Authentication)) {
                    outcome = attempt(id.as_bytes())?;
                }
            }
        }
        all_open &= outcome.is_ok() || matches!(binding, Binding::LeftOver);
        lines.push(match (&outcome, binding) {
            (Ok(opened), _) => format!("  It opens, and holds {} bytes.", opened.plaintext.len()),
            (Err(_), Binding::LeftOver) => {
                "  It is left over from another session, so it is not checked or used.".into()
            }
            (Err(OpenError::Authentication), Binding::Unknown(holder)) => format!(
                "  It cannot be checked without its session's id; add a {holder} that opens."
            ),
            (Err(OpenError::Authentication), Binding::OneOf(_)) => {
                "  It does not open: it was altered, or belongs to another session.".into()
            }
            (Err(OpenError::Authentication), _) if label.is_none() && purpose.is_none() => {
                "  Its purpose is needed to say more: paste NAME=VALUE, or pass --purpose.".into()
            }
            (Err(error), _) => format!("  It does not open: {}.", explain(*error)),
        });
        if let (Some(cookie), Ok(opened)) = (cookie, outcome) {
            lines.extend(sessions.describe(cookie, &opened.plaintext).map(|it| format!("  {it}")));
            opened_cookies.push((cookie, opened));
        }
    }
    for name in others.iter().filter_map(|(name, _)| *name) {
        lines.push(format!("{}:", name.escape_debug()));
        lines.push(match CookieName::parse(name).app.map(str::escape_debug) {
            Some(owner) => format!("  It is another application's; check it with --app {owner}."),
            None => "  It is an unnamed application's; check it without --app.".into(),
        });
    }
    if lines.is_empty() {
        return Err(
            "there is nothing to inspect; paste NAME=VALUE, or a whole Cookie header".into()
        );
    }
    let mut is_good = all_open;
    let mut names = found.iter().filter_map(|(name, _)| *name).map(CookieName::parse);
    if args.store_url().is_some() && names.any(|name| name.part.is_some()) {
        let cluster = Cluster::open(args).await?;
        let (said, is_valid) = verdict::on_session(&cluster, &opened_cookies).await?;
        lines.extend(said);
        is_good &= is_valid;
    }
    Ok(Output::line(lines.join("\n")).success(is_good))
}

/// The named blobs in pasted text, with their chunks joined. Foreign cookies are left out, unless
/// there is nothing else.
fn candidates(pasted: &str) -> Vec<(Option<&str>, String)> {
    const QUOTES: [char; 5] = ['"', '\'', ' ', '\t', '\u{feff}'];
    let items = pasted.split([';', '\r', '\n']).map(|item| item.trim_matches(QUOTES));
    let items: Vec<&str> = items.filter(|item| !item.is_empty()).take(1024).collect();
    let pairs = items.iter().filter_map(|item| item.split_once('='));
    // What precedes a colon is a header's name.
    let pairs: Vec<(&str, &str)> = pairs
        .map(|(name, value)| {
            (name.rsplit(':').next().unwrap_or(name).trim(), value.trim_matches(QUOTES))
        })
        .filter(|(name, _)| name.len() <= 200)
        .collect();
    if pairs.is_empty() {
        return items.iter().map(|&blob| (None, blob.to_owned())).collect();
    }
    let is_ours =
        |value: &str| BlobHeader::parse(value.split_once('.').map_or(value, |v| v.1)).is_ok();
    let starts_blob = |name: &str| !name.contains('.') || CookieName::parse(name).part.is_some();
    let mut found: Vec<_> =
        pairs.iter().filter(|(name, value)| starts_blob(name) && is_ours(value)).collect();
    if found.is_empty() {
        found.extend(pairs.first());
    }
    let blob =
        |name: &str, value: &str| join(name, value, &pairs).unwrap_or_else(|| value.to_owned());
    found.into_iter().map(|&(name, value)| (Some(name), blob(name, value))).collect()
}

fn explain(error: OpenError) -> String {
    let remedy = match error {
        OpenError::Malformed => "; paste all of it, with any NAME.1, NAME.2 chunks",
        OpenError::UnknownKey => "; compare `list` here and on the node that sealed it",
        OpenError::Authentication => "; check the cookie's name, --app, or --purpose",
        _ => "",
    };
    format!("{error}{remedy}")
}
