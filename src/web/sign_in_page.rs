//! Getting a refused browser to the sign-in page, whatever has made its request.

use http::header::{ACCEPT, CONTENT_TYPE, LOCATION, REFERER};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Response, StatusCode, Uri};

use super::errors::{HTML, escape, plain};
use super::fitting::{self, send_to};
use super::refusal::Refusal;
use super::return_to::{MAX_LOCATION, PARAMETER, ReturnTo, encode, split_origin};
use super::ways::Ways;
use crate::cookies::metadata::{FETCH_SITE, FROM_HTMX, FROM_TURBO, accepts, wants_page};
use crate::{Error, Result};

const TURBO_STREAM: &str = "text/vnd.turbo-stream.html";
/// What Turbo accepts when it follows a link. Before version 8 nothing else shows that.
const TURBO_VISIT: &str = "text/html, application/xhtml+xml";
const HTMX_REDIRECT: HeaderName = HeaderName::from_static("hx-redirect");

#[derive(Clone, Debug)]
pub(super) struct SignInPage {
    uri: Uri,
    /// With its `#`, or empty.
    fragment: String,
}

/// What has made a request.
#[derive(Clone, Copy, PartialEq)]
enum Caller<'a> {
    Browser,
    Htmx,
    Turbo,
    /// With the frame's id.
    TurboFrame(&'a str),
    Api,
}

impl<'a> Caller<'a> {
    fn of(headers: &'a HeaderMap) -> Self {
        if headers.contains_key(&FROM_HTMX) || headers.contains_key("hx-history-restore-request") {
            return Self::Htmx;
        }
        if let Some(frame) = headers.get("turbo-frame").and_then(|id| id.to_str().ok()) {
            return Self::TurboFrame(frame);
        }
        if wants_page(headers) {
            return Self::Browser;
        }
        let is_turbo = accepts(headers, TURBO_STREAM)
            || headers.get(ACCEPT).is_some_and(|kinds| kinds == TURBO_VISIT)
            || (headers.contains_key(&FROM_TURBO) && accepts(headers, "text/html"));
        if is_turbo { Self::Turbo } else { Self::Api }
    }

    /// Whether the request's own address is that of a page. The way back is a GET for a whole one.
    fn asks_for_whole_page(self, request: &Parts) -> bool {
        let has = |name| request.headers.contains_key(name);
        request.method.is_safe()
            && match self {
                Self::Browser => true,
                Self::Htmx => has("hx-boosted") || has("hx-history-restore-request"),
                Self::Turbo => !accepts(&request.headers, TURBO_STREAM),
                Self::TurboFrame(_) | Self::Api => false,
            }
    }
}

impl SignInPage {
    pub(super) fn new(address: &str) -> Result<Self> {
        let (page, fragment) = address.split_at(address.find('#').unwrap_or(address.len()));
        let is_plain = address.len() <= 1024 && address.is_ascii();
        let is_absolute = |uri: &Uri| uri.scheme().is_some() || page.starts_with('/');
        match page.parse().ok().filter(is_absolute).filter(|_| is_plain) {
            Some(uri) => Ok(Self { uri, fragment: ReturnTo::escape(fragment) }),
            None => Err(Error::Config(
                "a sign-in page is a path such as `/login`, or a URL, of up to 1,024 ASCII bytes"
                    .into(),
            )),
        }
    }

    /// The answer to a refused request for `uri`.
    pub(super) fn answer(
        &self,
        refusal: &Refusal,
        request: &Parts,
        uri: &Uri,
        ways: &Ways,
    ) -> Result<Response<String>> {
        let caller = Caller::of(&request.headers);
        if caller == Caller::Api || *refusal == Refusal::Forbidden {
            return refusal.answer(&request.headers);
        }
        let is_here = self.uri.host().is_none();
        if is_here && self.uri.path().strip_prefix(ways.prefix()) == Some(uri.path()) {
            return Err(Error::Config(
                "the guard covers its own sign-in page; add that route after the guard".into(),
            ));
        }
        let origin = if is_here { "" } else { ways.origin() };
        let back = if caller.asks_for_whole_page(request) {
            let wanted = uri.path_and_query().map_or("/", |it| it.as_str());
            ReturnTo::at("", &[ways.prefix(), wanted].concat())
        } else {
            current_page(&request.headers, ways.prefix())
        };
        let home = ways.home().under(origin);
        let back = back.map_or_else(|| home.clone(), |back| ways.settle(back).under(origin));
        let mut shorter = self.addresses(&back, &home, refusal);
        let whole = shorter.remove(0);

        let mut response = refusal.answer(&request.headers)?;
        match caller {
            // After a redirect, htmx would put the sign-in page into a part of the old one.
            Caller::Htmx => send_to(&mut response, HTMX_REDIRECT, whole, || shorter),
            // Turbo would look for this frame in the sign-in page.
            Caller::TurboFrame(id) => {
                let onward = fitting::onward(&whole);
                let frame = format!("<turbo-frame id=\"{}\">{onward}</turbo-frame>", escape(id));
                show(&mut response, frame);
            }
            // Turbo cannot follow a redirect to another host, and drops its fragment.
            Caller::Turbo if !is_here || !self.fragment.is_empty() => {
                show(&mut response, fitting::page(&whole))
            }
            _ => {
                response = plain(StatusCode::SEE_OTHER, String::new());
                send_to(&mut response, LOCATION, whole, || shorter);
                if caller == Caller::Browser {
                    fitting::add_page(&mut response);
                }
            }
        }
        Ok(response)
    }

    /// This page's address with as much of the way back as fits, and then with less and less.
    fn addresses(&self, back: &ReturnTo, home: &ReturnTo, refusal: &Refusal) -> Vec<String> {
        let Self { uri, fragment } = self;
        let joint = if uri.query().is_some() { '&' } else { '?' };
        let further = refusal.parameters();
        let with =
            |way: &str| format!("{uri}{joint}{PARAMETER}={}{further}{fragment}", encode(way));
        let mut all = vec![with(back.as_str()), with(back.path()), with(home.as_str())];
        all.retain(|address| address.len() <= MAX_LOCATION);
        all.push(format!("{uri}{fragment}"));
        all
    }
}

/// The page on which the user has made the request.
fn current_page(headers: &HeaderMap, prefix: &str) -> Option<ReturnTo> {
    let url = headers.get("hx-current-url").or(headers.get(REFERER))?.to_str().ok()?;
    if headers.get(&FETCH_SITE).is_some_and(|site| site != "same-origin") {
        return split_origin(url).map(|_| ReturnTo::new(url));
    }
    // Under a strict referrer policy, the browser names only the site's root.
    let path = Some(split_origin(url).map_or(url, |(_, rest)| rest))
        .filter(|path| *path != "/" || prefix.is_empty());
    ReturnTo::at("", path?)
}

fn show(response: &mut Response<String>, html: String) {
    *response.body_mut() = html;
    response.headers_mut().insert(CONTENT_TYPE, HTML);
}
