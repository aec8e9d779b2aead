//! The wrapper around the router, which turns the script's POSTs back into the requests they stand
//! for. It must come before routing, since it changes the method.

use std::sync::Arc;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::response::{IntoResponse, Redirect, Response};
use http::Method;
use http::header::ACCEPT_ENCODING;
use http::request::Parts;
use tower_service::Service;

use super::foreign::Foreign;
use super::load::loading_page;
use super::page;
use super::save::{self, Caller, deliver};
use super::token::{HeldRequest, MAX_TOKEN, Step, Token, with_length};
use super::visit::Visit;
use super::wire::{Envelope, Fields, Marker, read_body};
use crate::app::in_browser;
use crate::seal::blob_len;
use crate::web::browser::Browser;
use crate::web::budget::MAX_PAYLOAD;
use crate::web::layer::{ClientLayer, Pending};
use crate::web::request::{FETCH_SITE, SameSite};
use crate::web::scope::scoped;
use crate::web::transport::Mode;
use crate::{Error, Result};

/// How often a load or a merge starts over because another tab got in between.
const MAX_ATTEMPTS: u8 = 3;

#[derive(Clone)]
pub(super) struct Wrapper {
    pub(super) layer: ClientLayer,
    pub(super) script: Arc<str>,
    pub(super) failed_save: Arc<dyn Fn() -> Response + Send + Sync>,
}

impl Wrapper {
    pub(super) fn check_local(&self, name: &str) -> Result<()> {
        match self.layer.0.store(name) {
            Some(store) if store.is_local => Ok(()),
            Some(_) => Err(Error::Config(format!("store `{name}` is not in local storage"))),
            None => Err(Error::Config(format!(
                "no store is named {name:?}; add it to the `ClientLayer`"
            ))),
        }
    }

    pub(super) async fn serve(self, router: Router, request: Request) -> Result<Response> {
        let (mut parts, body) = request.into_parts();
        let (foreign, marker) = (Foreign::restore(&mut parts), Marker::strip(&mut parts));
        let next = if matches!(marker, Some(Marker::Retry | Marker::Last)) {
            Marker::Last
        } else {
            Marker::Resume
        };
        let visit = Visit { uri: parts.uri.clone(), script: self.script.clone(), next: Some(next) };
        let Some(marker) = marker.filter(|_| parts.method == Method::POST) else {
            let browser = self.open(&parts);
            let mut response = call(router, &browser, visit, parts, body).await;
            self.keep_foreign(foreign, &mut response);
            return finish(&browser, response);
        };

        if parts.headers.get(&FETCH_SITE).is_some_and(|site| site != "same-origin") {
            return Ok(page::cannot_resume());
        }
        let stores = self.layer.0.stores.iter().filter(|store| store.is_local).count();
        let limit = blob_len(MAX_TOKEN) + 2 * stores * blob_len(MAX_PAYLOAD);
        let body = read_body("a request with local stores", &parts.headers, body, limit).await?;
        // The response may have to be added to, or held in a page.
        parts.headers.remove(ACCEPT_ENCODING);
        match marker {
            Marker::Fetch => self.fetch(router, visit, parts, body).await,
            _ => self.resume(router, visit, parts, Fields::parse(&body)).await,
        }
    }

    fn keep_foreign(&self, foreign: Option<Foreign>, response: &mut Response) {
        let Some(foreign) = foreign.filter(|_| response.status().is_redirection()) else { return };
        let sent_across_sites =
            self.layer.0.stores.iter().filter(|store| store.spec.same_site != SameSite::Strict);
        foreign
            .mark(response.headers_mut(), sent_across_sites.map(|store| store.spec.name.clone()));
    }

    /// The local store that the script calls `key`. Another application's script is refused, since
    /// it would save our blob over that application's.
    fn local_name<'k>(&self, key: &'k str) -> Result<&'k str> {
        let name = key.strip_prefix(&in_browser(self.layer.0.sealer.app(), ""));
        name.filter(|name| self.check_local(name).is_ok()).ok_or_else(|| {
            Error::InvalidInput(
                "no such local store; check its name, and that the page loads this application's \
                 sealstore.js"
                    .into(),
            )
        })
    }

    fn open(&self, parts: &Parts) -> Browser {
        self.layer.open_within(&parts.method, &parts.headers, parts.extensions.get())
    }

    async fn fetch(
        &self,
        router: Router,
        visit: Visit,
        mut parts: Parts,
        body: Bytes,
    ) -> Result<Response> {
        let malformed = || Error::InvalidInput("this is not a request from sealstore.fetch".into());
        // No form can send this header, so it also shuts out other sites in older browsers.
        let method = parts.headers.remove("sealstore-method").ok_or_else(malformed)?;
        parts.method = Method::from_bytes(method.as_bytes()).map_err(|_| malformed())?;
        let (fields, content) = Fields::split(&body).ok_or_else(malformed)?;
        let browser = self.open(&parts);
        let mut is_stale = false;
        for key in fields.get("stores").unwrap_or_default().split_whitespace() {
            let store = browser.local(self.local_name(key)?)?;
            if store.is_provided() {
                return Err(malformed());
            }
            // A new tie reaches the browser before any blob is bound to it, or a slow first call
            // could replace the tie under which another tab has saved meanwhile.
            let (tie, blob) = (store.tie(), fields.blob(&store));
            is_stale |= blob.is_some_and(|blob| tie.is_none_or(|tie| tie.is_past(blob)));
            store.provide_blob(blob);
        }
        if is_stale && fields.get("again") != Some("1") {
            let envelope = Envelope { stale: true, ..Envelope::default() };
            return finish(&browser, page::enveloped(Response::default(), envelope)?);
        }
        let (visit, body) =
            (Visit { next: None, ..visit }, with_length(&mut parts.headers, content));
        let response = call(router, &browser, visit.clone(), parts, body).await;
        deliver(&browser, &visit, Caller::Script, response, 0).await
    }

    async fn resume(
        &self,
        router: Router,
        visit: Visit,
        parts: Parts,
        fields: Fields<'_>,
    ) -> Result<Response> {
        let browser = self.open(&parts);
        let token = fields.get("resume").and_then(|text| Token::open(&browser, text));
        let Some(Token { attempt, step, .. }) =
            token.filter(|token| token.path == visit.uri.path())
        else {
            // The page has expired, or another tab has just set the tie. A GET can start over.
            let can_retry = visit.next == Some(Marker::Resume) && fields.get("get").is_some();
            let retry = || Redirect::to(&Marker::Retry.reference(&visit.uri)).into_response();
            return Ok(if can_retry { retry() } else { page::cannot_resume() });
        };
        match step {
            Step::Load(request, stores) => {
                let mut wanted = Vec::new();
                let mut is_current = true;
                for (name, revision) in &stores {
                    let store = browser.local(name)?;
                    is_current &= store.tie().is_some_and(|tie| tie.revision == *revision);
                    wanted.push(store);
                }
                // There has been a save since this form was filled, as when a reload posts it again.
                if !is_current && attempt < MAX_ATTEMPTS {
                    return finish(&browser, loading_page(&visit, request, &wanted, attempt + 1)?);
                }
                self.run(router, visit, parts, request, &stores, &fields).await
            }
            Step::Save(held, stores) => {
                if !save::recover(&browser, &fields, &stores, attempt < MAX_ATTEMPTS).await? {
                    let stores: Vec<_> = stores.iter().map(|(name, _)| name).collect();
                    tracing::warn!(?stores, "the browser could not save to local storage");
                    metrics::counter!("sealstore_local_save_failures_total").increment(1);
                    return Ok((self.failed_save)());
                }
                let (caller, response) = save::release(held);
                deliver(&browser, &visit, caller, response, attempt.saturating_add(1)).await
            }
        }
    }

    async fn run(
        &self,
        router: Router,
        visit: Visit,
        mut parts: Parts,
        request: HeldRequest,
        stores: &[(String, String)],
        fields: &Fields<'_>,
    ) -> Result<Response> {
        let for_get = request.is_get();
        let Some(body) = request.restore(&mut parts) else { return Ok(page::cannot_resume()) };
        let browser = self.open(&parts);
        for (name, _) in stores {
            let store = browser.local(name)?;
            match store.tie() {
                Some(_) => store.provide_blob(fields.blob(&store)),
                None => _ = store.provide(Mode::Hidden, None),
            }
        }
        let visit = Visit { next: None, ..visit };
        let foreign = Foreign::of(&parts.headers);
        let mut response = call(router, &browser, visit.clone(), parts, body).await;
        self.keep_foreign(foreign, &mut response);
        deliver(&browser, &visit, Caller::Page { for_get }, response, 0).await
    }
}

async fn call(
    mut router: Router,
    browser: &Browser,
    visit: Visit,
    mut parts: Parts,
    body: Body,
) -> Response {
    parts.extensions.insert(visit);
    parts.extensions.insert(browser.clone());
    let mut pending = Pending(Some(browser.clone()));
    let Ok(response) = scoped(browser, router.call(Request::from_parts(parts, body))).await;
    pending.0 = None;
    browser.note_status(response.status());
    response
}

/// For a request that brought no blob, and so has none to save.
fn finish(browser: &Browser, mut response: Response) -> Result<Response> {
    save::take_unsaved(browser, false)?;
    browser.save(response.headers_mut());
    Ok(response)
}
