//! The wrapper around the router, which turns the script's POSTs back into the requests they stand
//! for. It must come before routing, since it changes the method.

use std::sync::Arc;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::response::{IntoResponse, Redirect, Response};
use http::header::{ACCEPT_ENCODING, CONTENT_TYPE, ORIGIN};
use http::request::Parts;
use http::{Method, StatusCode};
use tower_service::Service;

use super::foreign::{Foreign, Hosts, is_foreign};
use super::load::{loading_page, missing};
use super::page;
use super::redirect::Target;
use super::save::{self, Caller, deliver};
use super::ticket::Ticket;
use super::token::{HeldRequest, HeldResponse, MAX_TOKEN, Page, Step, Token, with_length};
use super::visit::Visit;
use super::wire::{Envelope, Fields, Marker, read_body, strip_marker};
use crate::app::in_browser;
use crate::backend::client::Changes;
use crate::backend::client::{Local, Mode};
use crate::cookies::budget::MAX_PAYLOAD;
use crate::cookies::metadata::FETCH_SITE;
use crate::cookies::request::SameSite;
use crate::seal::blob_len;
use crate::web::browser::Browser;
use crate::web::layer::{ClientLayer, Pending};
use crate::web::scope::scoped;
use crate::{Error, Result};

/// How often a load or a merge starts over because another tab got in between.
const MAX_ATTEMPTS: u8 = 3;

#[derive(Clone)]
pub(super) struct Wrapper {
    pub(super) layer: ClientLayer,
    pub(super) script: Arc<str>,
    /// The local stores of each path that has been named.
    pub(super) paths: Arc<matchit::Router<Arc<[String]>>>,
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
        if let Some(answer) =
            self.layer.device_endpoint(&parts.method, parts.uri.path(), &parts.headers)
        {
            return Ok(answer.await.map(Body::from));
        }
        let foreign = Foreign::restore(&mut parts, |name| self.is_sent_with_links(name));
        let marker = Marker::strip(&mut parts);
        // A page's script may have built this address from its own.
        strip_marker(&mut parts, |_| Some(()));
        let next = if matches!(marker, Some(Marker::Retry | Marker::Last)) {
            Marker::Last
        } else {
            Marker::Resume
        };
        let visit = Visit { uri: parts.uri.clone(), script: self.script.clone(), next: Some(next) };
        let is_upload = parts.headers.get(CONTENT_TYPE).is_some_and(|kind| {
            marker != Some(Marker::Fetch) && kind.as_bytes().starts_with(b"multipart/")
        });
        let Some(marker) = marker.filter(|_| parts.method == Method::POST && !is_upload) else {
            return self.plain(router, visit, parts, body, foreign).await;
        };

        let stores = self.layer.0.stores.iter().filter(|store| store.is_local).count();
        let limit = blob_len(MAX_TOKEN) + 2 * stores * blob_len(MAX_PAYLOAD);
        let body = read_body("a request with local stores", &parts.headers, body, limit).await?;
        let fields = (marker != Marker::Fetch).then(|| Fields::parse(&body));
        // A form with no `action` posts to the address of its page, marker and all.
        if fields.as_ref().is_some_and(|it| !it.get("resume").is_some_and(Token::resembles)) {
            let visit = Visit { next: Some(Marker::Resume), ..visit };
            return self.plain(router, visit, parts, body.into(), None).await;
        }
        if parts.headers.get(&FETCH_SITE).is_some_and(|site| site != "same-origin") {
            return Ok(page::cannot_resume());
        }
        // The response may have to be added to, or held in a page.
        parts.headers.remove(ACCEPT_ENCODING);
        match fields {
            None => self.fetch(router, visit, parts, body.clone()).await,
            Some(fields) => self.resume(router, visit, parts, fields).await,
        }
    }

    /// A request that brings no blob.
    async fn plain(
        &self,
        router: Router,
        visit: Visit,
        mut parts: Parts,
        body: Body,
        foreign: Option<Foreign>,
    ) -> Result<Response> {
        if foreign.is_some() {
            parts.headers.remove(ACCEPT_ENCODING);
        }
        let browser = self.open(&parts);
        let mut response = self.call(router, &browser, visit, parts, body).await?;
        if let Some(foreign) = foreign {
            foreign.mark(&mut response);
            response = page::tidied(response, &self.script);
        }
        finish(&browser, page::with_own_headers(response))
    }

    async fn call(
        &self,
        mut router: Router,
        browser: &Browser,
        visit: Visit,
        mut parts: Parts,
        body: Body,
    ) -> Result<Response> {
        parts.extensions.insert(visit);
        parts.extensions.insert(browser.clone());
        if let Ok(stores) = self.paths.at(parts.uri.path())
            && let Some(missing) = missing(&parts, stores.value)?
        {
            return missing.ask(&parts, body).await;
        }
        let mut pending = Pending(Some(browser.clone()));
        let Ok(mut response) = scoped(browser, router.call(Request::from_parts(parts, body))).await;
        pending.0 = None;
        browser.note_status(response.status());
        browser.settle_way_back(&mut response);
        Ok(response)
    }

    /// Whether this is a cookie of ours that comes with a link from another site.
    fn is_sent_with_links(&self, cookie: &[u8]) -> bool {
        let specs = self.layer.0.stores.iter().map(|store| &store.spec);
        specs
            .filter(|spec| spec.same_site != SameSite::Strict)
            .filter_map(|spec| cookie.strip_prefix(spec.name.as_bytes()))
            .any(|suffix| matches!(suffix, [] | [b'.', ..]))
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
        let response = self.call(router, &browser, visit.clone(), parts, body).await?;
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
        let Some((Token { attempt, step, .. }, bound_to)) =
            token.filter(|(token, _)| token.path == visit.uri.path())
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
            Step::Save(None, stores) => {
                let done = (Caller::Script, StatusCode::NO_CONTENT.into_response());
                self.settle(&browser, &visit, &fields, &stores, attempt, done).await
            }
            Step::Save(Some(held), stores) => {
                let secret = held.secret.clone();
                let ticket = Ticket { browser: &browser, store: &bound_to, secret: &secret };
                match ticket.is_valid(&parts.headers) {
                    None => return self.posted_again(&browser, &visit, &fields, held, &bound_to),
                    // Nobody has asked for the request to be made again, least of all a new user.
                    Some(false) => return Ok(page::already_sent()),
                    Some(true) => {}
                }
                let (page, response) = held.release();
                let done = (Caller::Page(page.into(), parts.headers), response);
                let mut response =
                    self.settle(&browser, &visit, &fields, &stores, attempt, done).await?;
                ticket.spend(response.headers_mut());
                Ok(response)
            }
        }
    }

    /// Acts on the script's report of a save, and sends the response once the changes are safe.
    async fn settle(
        &self,
        browser: &Browser,
        visit: &Visit,
        report: &Fields<'_>,
        stores: &[(String, Changes)],
        attempt: u8,
        (caller, response): (Caller, Response),
    ) -> Result<Response> {
        if !save::recover(browser, report, stores, attempt < MAX_ATTEMPTS).await? {
            let stores: Vec<_> = stores.iter().map(|(name, _)| name).collect();
            tracing::warn!(?stores, "the browser could not save to local storage");
            metrics::counter!("sealstore_local_save_failures_total").increment(1);
            return Ok((self.failed_save)());
        }
        deliver(browser, visit, caller, response, attempt.saturating_add(1)).await
    }

    /// A reload of a page whose response has been released. The router is asked again, as it would
    /// be without our pages, unless that could undo a later save.
    fn posted_again(
        &self,
        browser: &Browser,
        visit: &Visit,
        report: &Fields<'_>,
        held: HeldResponse,
        store: &Local,
    ) -> Result<Response> {
        if report.get("saved") == Some("no") {
            return Ok((self.failed_save)());
        }
        let is_latest = store.tie().is_some_and(|tie| tie.revision == held.revision);
        match held.page.again {
            Some((request, names)) if is_latest || request.is_get() => {
                let wanted = names.iter().map(|name| browser.local(name));
                let wanted = wanted.collect::<Result<Vec<_>>>()?;
                finish(browser, loading_page(visit, request, &wanted, 0)?)
            }
            _ => Ok(page::already_sent()),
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
        let names = stores.iter().map(|(name, _)| name.clone()).collect();
        let again = request.for_reload().map(|request| (request, names));
        let mut page = Box::new(Page { for_get: request.is_get(), again });
        let (hosts, posted) = (Hosts::of(&parts, fields.get("host")), parts.headers.clone());
        let Some(content) = request.restore(&mut parts) else { return Ok(page::cannot_resume()) };
        let body = with_length(&mut parts.headers, content.clone());
        let form = Some(content).filter(|_| {
            let kind = parts.headers.get(CONTENT_TYPE);
            kind.is_some_and(|it| it.as_bytes().starts_with(b"application/x-www-form-urlencoded"))
        });
        let is_own = match parts.headers.get(&FETCH_SITE) {
            Some(site) => !is_foreign(site),
            None => parts.headers.get(ORIGIN) == posted.get(ORIGIN),
        };
        let browser = self.open(&parts);
        for (name, _) in stores {
            let store = browser.local(name)?;
            match store.tie() {
                Some(_) => store.provide_blob(fields.blob(&store)),
                None => _ = store.provide(Mode::Hidden, None),
            }
        }
        let visit = Visit { next: None, ..visit };
        let foreign = Foreign::of(&parts.headers, hosts);
        let mut response = self.call(router, &browser, visit.clone(), parts, body).await?;
        let keeps_body = !page.for_get && matches!(response.status().as_u16(), 307 | 308);
        if let Some(to) = Target::of(&response).filter(|_| keeps_body) {
            let forward = |it: Bytes| page::forward(&response, &to, &it, &self.script, !is_own);
            match form.and_then(forward) {
                Some(forwarding) => response = forwarding,
                None => tracing::warn!("a 307 or 308 became 303: a page cannot send this form on"),
            }
        }
        if let Some(foreign) = &foreign {
            foreign.mark(&mut response);
        }
        let cross_site = foreign.is_some_and(|foreign| foreign.is_cross_site);
        // The script sends this field, and that page needs it.
        let may_leave = (page.for_get || cross_site) && fields.get("host").is_some();
        if let Some(to) = Target::of(&response).filter(|_| may_leave) {
            (response, page.for_get) =
                (page::leave(&response, &to, &self.script, cross_site), false);
        }
        deliver(&browser, &visit, Caller::Page(page, posted), response, 0).await
    }
}

/// For a request that brought no blob, and so has none to save.
fn finish(browser: &Browser, mut response: Response) -> Result<Response> {
    save::take_unsaved(browser, false)?;
    browser.write_response(&mut response);
    Ok(response)
}
