//! Getting changed blobs into local storage, and what follows when that fails.

use std::sync::Arc;

use axum::body::HttpBody;
use axum::response::Response;
use http::HeaderMap;
use http::header::SET_COOKIE;

use super::page;
use super::ticket::Ticket;
use super::token::{HeldResponse, MAX_BODY, Page, Step, Token};
use super::visit::Visit;
use super::wire::{Envelope, Fields, Marker, Save, read_body};
use crate::backend::client::{Changes, RecordMap};
use crate::backend::client::{Local, Mode, Unsaved};
use crate::encoding::to_json;
use crate::web::browser::Browser;
use crate::{Error, Result};

/// Sealing again can wait, so it is not worth posting a page that stock nginx would refuse.
const MAX_PAGE_FOR_RESEAL: u64 = 700_000;

/// Who gets the response.
pub(super) enum Caller {
    /// With the headers of the request that is being answered.
    Page(Box<Page>, HeaderMap),
    Script,
}

/// Ends the use of the local stores, and returns the blobs that must reach local storage.
pub(super) fn take_unsaved(browser: &Browser, reseal: bool) -> Result<Vec<(Arc<Local>, Unsaved)>> {
    let mut all = Vec::new();
    for settings in browser.config().stores.iter().filter(|store| store.is_local) {
        let store = browser.local(&settings.name)?;
        all.extend(store.take(reseal)?.map(|unsaved| (store, unsaved)));
    }
    Ok(all)
}

/// Ends the request, and sends `response` by way of whatever saves its changes.
pub(super) async fn deliver(
    browser: &Browser,
    visit: &Visit,
    caller: Caller,
    mut response: Response,
    attempt: u8,
) -> Result<Response> {
    let is_small =
        response.body().size_hint().exact().is_some_and(|size| size <= MAX_PAGE_FOR_RESEAL);
    let unsaved = take_unsaved(browser, is_small || matches!(caller, Caller::Script))?;
    let Caller::Page(page, request) = caller else {
        browser.write_response(&mut response);
        return page::enveloped(response, envelope(visit, None, unsaved, attempt)?);
    };
    let Some((store, tie)) = unsaved.first().map(|(store, it)| (store.clone(), it.tie.clone()))
    else {
        browser.write_response(&mut response);
        return Ok(page::resumed(response, &visit.script, page.for_get));
    };
    let (mut parts, body) = response.into_parts();
    let body =
        read_body("a response that saves to local storage", &HeaderMap::new(), body, MAX_BODY)
            .await;
    let body = body.map_err(|error| Error::Unsupported(error.to_string()))?;
    // Cookies are set now. Held back, a reload could set them again much later.
    let cookies: Vec<_> =
        parts.headers.get_all(SET_COOKIE).iter().map(|line| (SET_COOKIE, line.clone())).collect();
    parts.headers.remove(SET_COOKIE);
    browser.guard_privacy(&mut parts.headers);
    let held = HeldResponse::new(&parts, body.into(), *page, &tie);
    let secret = held.secret.clone();
    let Envelope { resume, saves, .. } = envelope(visit, Some(held), unsaved, attempt)?;
    let action = Marker::Last.reference(&visit.uri);
    let mut page = page::form(&visit.script, &action, &resume, false, ("saves", &to_json(&saves)?));
    page.headers_mut().extend(cookies);
    browser.write_response(&mut page);
    Ticket { browser, store: &store, secret: &secret }.issue(&request, page.headers_mut());
    Ok(page)
}

fn envelope(
    visit: &Visit,
    held: Option<HeldResponse>,
    unsaved: Vec<(Arc<Local>, Unsaved)>,
    attempt: u8,
) -> Result<Envelope> {
    let Some((first, tie)) = unsaved.first().map(|(store, it)| (store.clone(), it.tie.clone()))
    else {
        return Ok(Envelope::default());
    };
    let describe = |(store, Unsaved { base, blob, changes, .. }): (Arc<Local>, Unsaved)| {
        let optional = changes.records.is_empty();
        ((store.name.clone(), changes), Save { store: store.key(), base, blob, optional })
    };
    let (changes, saves) = unsaved.into_iter().map(describe).unzip();
    let token = Token { path: visit.uri.path().into(), attempt, step: Step::Save(held, changes) };
    Ok(Envelope { resume: token.seal(&first, &tie)?, saves, ..Envelope::default() })
}

/// Acts on the script's report, and says whether the changes are safe or on their way.
///
/// After a conflict they are made again on top of what the other tab saved. After a failure the
/// store moves to cookies if it fits.
pub(super) async fn recover(
    browser: &Browser,
    report: &Fields<'_>,
    stores: &[(String, Changes)],
    may_merge: bool,
) -> Result<bool> {
    let (saved, now) = (report.get("saved"), browser.config().sealer.now());
    for (name, changes) in
        stores.iter().filter(|(_, changes)| saved != Some("yes") && !changes.records.is_empty())
    {
        let (local, store) = (browser.local(name)?, browser.store(name)?.carrier);
        let theirs = report.blob(&local).filter(|_| saved == Some("conflict"));
        // After a later save or report, as when a reload posts this one again, it would undo that.
        let is_latest = |mine| local.tie().is_some_and(|tie| tie.names(mine));
        if theirs.is_none() && !report.mine(&local).is_some_and(is_latest) {
            return Ok(false);
        }
        let mode = theirs.map_or(Mode::Cookies, |blob| Mode::Browser(blob.into()));
        let tie = local.provide(mode, Some(String::new()));
        let mine = local.open(&tie, report.mine(&local).unwrap_or_default(), now).await?;
        if mine.blob.is_none() || (theirs.is_some() && !may_merge) {
            return Ok(false);
        }
        let base = store.load(now).await?;
        let (mine, mut merged) =
            (RecordMap::decode(mine.plaintext(), now)?, RecordMap::decode(&base.payload, now)?);
        // A copy in cookies that is newer than what this request saw is from another tab's fallback.
        if theirs.is_some() || merged.written() > changes.base_written {
            // One user's records must not pass to another.
            if merged.owner != mine.owner && !base.payload.is_empty() {
                return Ok(false);
            }
            merged.owner = mine.owner;
            merged.adopt(&mine, changes);
        } else {
            merged = mine;
        }
        match store.commit(&base, merged.encode(now)?, now).await {
            Err(Error::TooLarge { .. }) => return Ok(false),
            outcome => _ = outcome?,
        }
    }
    Ok(true)
}
