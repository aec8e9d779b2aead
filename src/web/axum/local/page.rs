//! The few pages that the protocol shows, and the wrapping of the application's responses.

use axum::Extension;
use axum::body::{Body, Bytes};
use axum::response::{Html, IntoResponse, Response};
use futures_util::{StreamExt, stream};
use http::header::{self, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderValue, StatusCode};

use super::redirect::Target;
use super::token::MAX_BODY;
use super::wire::Envelope;
use crate::Result;
use crate::encoding::to_json;
use crate::web::errors::escape;

/// No `form-action`, which browsers would also apply to the redirect that may follow.
const POLICY: &str =
    "default-src 'none'; script-src 'self'; base-uri 'none'; frame-ancestors 'self'";

fn page(status: StatusCode, title: &str, body: &str) -> Response {
    let html = format!(
        "<!doctype html><html lang=\"en\"><meta charset=\"utf-8\"><title>{title}</title>\
         <meta name=\"viewport\" content=\"width=device-width\"><meta name=\"color-scheme\" content=\"light dark\">\
         <body>{body}</body></html>"
    );
    with_own_headers((status, Extension(Ours), Html(html)).into_response())
}

/// Marks a response as one of these pages.
#[derive(Clone)]
struct Ours;

/// Undoes what the application's middleware has done to the headers of a page of ours.
pub(super) fn with_own_headers(mut response: Response) -> Response {
    if response.extensions().get::<Ours>().is_some() {
        for (name, value) in [
            (CACHE_CONTROL, "no-store"),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::REFERRER_POLICY, "same-origin"),
        ] {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
    }
    response
}

/// The page that loads or saves. `task` is the data attribute that tells the script which.
///
/// The button comes after the script, so it shows only if that did not run.
pub(super) fn form(
    script: &str,
    action: &str,
    token: &str,
    can_retry: bool,
    task: (&str, &str),
) -> Response {
    let [script, action, value] = [script, action, task.1].map(escape);
    let get = if can_retry { "<input type=\"hidden\" name=\"get\" value=\"1\">" } else { "" };
    let body = format!(
        "<form method=\"post\" action=\"{action}\" data-{}=\"{value}\">\
         <input type=\"hidden\" name=\"resume\" value=\"{token}\">{get}\
         <script src=\"{script}\" data-role=\"resume\"></script><button>Continue</button></form>",
        task.0
    );
    page(StatusCode::OK, "One moment", &body)
}

pub(super) fn cannot_resume() -> Response {
    let text = "<p>This page has expired, or this browser does not accept cookies. Go back and try again.</p>";
    page(StatusCode::BAD_REQUEST, "Cannot continue", text)
}

pub(super) fn already_sent() -> Response {
    let text = "<p>This form has already been sent. Its answer is not kept in local storage, \
                so go back and open the page afresh.</p>";
    page(StatusCode::GONE, "Already sent", text)
}

/// Stands in for a redirect that answers a link. The browser would take the redirect itself for
/// part of our form, and apply any `form-action` that a proxy has put on the loading page.
pub(super) fn leave(redirect: &Response, to: &Target, script: &str, cross_site: bool) -> Response {
    let [script, url] = [script, &to.url].map(escape);
    let body = format!(
        "<a href=\"{url}\"><script src=\"{script}\" data-role=\"leave\"></script>Continue</a>"
    );
    stand_in(redirect, &body, cross_site)
}

/// Stands in for a 307 or 308 that answers the URL-encoded `form`, since the browser would send our
/// own form on. `None` if a page cannot hold its fields unchanged.
pub(super) fn forward(
    redirect: &Response,
    to: &Target,
    form: &[u8],
    script: &str,
    cross_site: bool,
) -> Option<Response> {
    let [script, url] = [script, &to.url].map(escape);
    let mut body = format!("<form method=\"post\" action=\"{url}\">");
    for (name, value) in form_urlencoded::parse(form) {
        let [name, value] = [&*name, &*value].map(escape);
        let field = format!("<input type=\"hidden\" name=\"{name}\" value=\"{value}\">");
        body += &field;
        // The whole page may have to wait for a save.
        if field.contains(['\0', char::REPLACEMENT_CHARACTER]) || body.len() > MAX_BODY - 1024 {
            return None;
        }
    }
    body += &format!(
        "<script src=\"{script}\" data-role=\"forward\"></script><button>Continue</button></form>"
    );
    Some(stand_in(redirect, &body, cross_site))
}

/// A sandboxed page has no origin, so the request that it makes is cross-site for every host.
fn stand_in(redirect: &Response, body: &str, cross_site: bool) -> Response {
    let mut page = page(StatusCode::OK, "One moment", body);
    for name in [header::SET_COOKIE, header::HeaderName::from_static("clear-site-data")] {
        for value in redirect.headers().get_all(&name) {
            page.headers_mut().append(&name, value.clone());
        }
    }
    if cross_site {
        let sandbox = HeaderValue::from_static("sandbox allow-scripts allow-forms allow-downloads");
        page.headers_mut().append(header::CONTENT_SECURITY_POLICY, sandbox);
    }
    page
}

pub(super) fn not_saved() -> Response {
    let text = "<p>This browser could not store your change, probably for lack of room. \
                What it stored before is still there.</p>";
    page(StatusCode::INSUFFICIENT_STORAGE, "Not saved", text)
}

/// Fits a response to being the answer to our POST, and not to the original request.
pub(super) fn resumed(mut response: Response, script: &str, for_get: bool) -> Response {
    // These would send the blobs on to the new location.
    if matches!(response.status().as_u16(), 307 | 308) {
        *response.status_mut() = StatusCode::SEE_OTHER;
    }
    if for_get { tidied(response, script) } else { response }
}

/// Adds the script that takes our parameter out of the address of an application's page.
pub(super) fn tidied(response: Response, script: &str) -> Response {
    let headers = response.headers();
    let is_page =
        headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"))
            && !headers.contains_key(header::CONTENT_ENCODING)
            && !headers.contains_key(header::CONTENT_DISPOSITION);
    if !is_page || response.extensions().get::<Ours>().is_some() {
        return response;
    }
    surround(
        response,
        String::new(),
        format!("<script src=\"{}\" data-role=\"tidy\"></script>", escape(script)),
    )
}

pub(super) fn enveloped(response: Response, envelope: Envelope) -> Result<Response> {
    let line = to_json(&Envelope { status: response.status().as_u16(), ..envelope })? + "\n";
    let mut response = surround(response, line, String::new());
    *response.status_mut() = StatusCode::OK;
    response.headers_mut().insert("sealstore-envelope", HeaderValue::from_static("1"));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(response)
}

fn surround(mut response: Response, before: String, after: String) -> Response {
    response.headers_mut().remove(CONTENT_LENGTH);
    let text = |text: String| stream::iter((!text.is_empty()).then(|| Ok(Bytes::from(text))));
    response.map(|body| {
        Body::from_stream(text(before).chain(body.into_data_stream()).chain(text(after)))
    })
}
