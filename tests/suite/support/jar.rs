//! A browser's cookie jar, and requests made from it without a socket.

use std::collections::BTreeMap;

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, Method};
use sealstore::backend::ClientStore;
use sealstore::web::{Browser, ClientLayer};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Jar(pub BTreeMap<String, String>);

impl Jar {
    pub async fn signed_in(layer: &ClientLayer, user: &str) -> Self {
        let mut jar = Self::default();
        let browser = jar.open(layer);
        browser.session(None).await.unwrap().sign_in(user).await.unwrap();
        jar.save(&browser);
        jar
    }

    pub async fn is_signed_in(&self, layer: &ClientLayer) -> sealstore::Result<bool> {
        Ok(self.open(layer).session(None).await?.is_signed_in())
    }

    pub fn header(&self) -> String {
        self.0.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("; ")
    }

    pub fn apply(&mut self, response: &HeaderMap) {
        for line in response.get_all(SET_COOKIE) {
            assert!(line.len() <= 4096, "a browser would drop a cookie of {} bytes", line.len());
            let cookie = cookie::Cookie::parse(line.to_str().unwrap()).unwrap();
            match cookie.max_age() {
                Some(age) if age.is_zero() => self.0.remove(cookie.name()),
                _ => self.0.insert(cookie.name().into(), cookie.value().into()),
            };
        }
    }

    pub fn open(&self, layer: &ClientLayer) -> Browser {
        open(layer, &[self.header().as_bytes()])
    }

    /// Ends a request, and returns the response's headers.
    pub fn save(&mut self, browser: &Browser) -> HeaderMap {
        let response = respond(browser);
        self.apply(&response);
        response
    }

    /// One whole request to the store named `s`.
    pub async fn visit<T>(
        &mut self,
        layer: &ClientLayer,
        handler: impl AsyncFnOnce(ClientStore) -> T,
    ) -> T {
        let browser = self.open(layer);
        let outcome = handler(browser.store("s").unwrap()).await;
        self.save(&browser);
        outcome
    }
}

pub fn open(layer: &ClientLayer, cookie_headers: &[&[u8]]) -> Browser {
    let headers = cookie_headers.iter().map(|&header| (COOKIE, header.try_into().unwrap()));
    layer.open(&Method::GET, &headers.collect())
}

pub fn cross_site(layer: &ClientLayer, method: Method, destination: &str) -> Browser {
    let mut headers = HeaderMap::new();
    headers.insert("sec-fetch-site", "cross-site".try_into().unwrap());
    headers.insert("sec-fetch-dest", destination.try_into().unwrap());
    layer.open(&method, &headers)
}

pub fn respond(browser: &Browser) -> HeaderMap {
    let mut response = HeaderMap::new();
    browser.save(&mut response);
    response
}
