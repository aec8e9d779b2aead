//! Where a redirect leads, read as a browser reads it.

use axum::response::Response;
use http::header::LOCATION;

pub(super) struct Target {
    pub(super) url: String,
    /// `None` if it stays on the host that sent it.
    pub(super) host: Option<String>,
}

impl Target {
    /// `None` unless the response sends the browser to a web address.
    pub(super) fn of(response: &Response) -> Option<Self> {
        let is_followed = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
        let location = response.headers().get(LOCATION).filter(|_| is_followed)?;
        let url = String::from_utf8_lossy(location.as_bytes()).trim().replace('\t', "");
        let start = url.split(['/', '\\', '?', '#']).next().unwrap_or_default();
        let is_web = start.split_once(':').is_none_or(|(scheme, _)| {
            ["http", "https"].iter().any(|web| scheme.eq_ignore_ascii_case(web))
        });
        is_web.then(|| Self { host: host_of(&url), url })
    }
}

/// The host and port of a URL, if it has them.
pub(super) fn host_of(url: &str) -> Option<String> {
    let url = url.replace('\\', "/");
    let (scheme, rest) =
        url.split_once("//").filter(|(scheme, _)| !scheme.contains(['/', '?', '#']))?;
    if !(scheme.is_empty() || scheme.ends_with(':')) {
        return None;
    }
    let authority = rest.trim_start_matches('/').split(['/', '?', '#']).next()?;
    Some(plain_host(authority.rsplit('@').next()?))
}

/// One spelling for the ways to write a host and a port.
pub(super) fn plain_host(host: &str) -> String {
    host.strip_suffix(":443").or(host.strip_suffix(":80")).unwrap_or(host).to_ascii_lowercase()
}
