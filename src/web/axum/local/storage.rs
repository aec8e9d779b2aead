//! The public face of local storage.

use std::fmt;
use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::extract::Request;
use axum::response::Response;
use axum::routing::get;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};

use super::load::LoadLayer;
use super::page;
use super::serve::Wrapper;
use crate::app::in_browser;
use crate::encoding::digest_key;
use crate::web::layer::ClientLayer;
use crate::{Error, Result};

const SCRIPT: &str = include_str!("script/sealstore.js");
const SCRIPT_PATH: &str = "/sealstore.js";

/// Serves an axum application whose layer has stores in
/// [local storage](crate::web::StoreConfig::local_storage). It takes the place of `Router::layer`.
///
/// ```
/// use axum::{Router, routing::get};
/// use sealstore::web::{ClientLayer, LocalStorage, StoreConfig};
/// use sealstore::{StorageService, backend::ClientStore};
///
/// async fn show(draft: ClientStore) -> sealstore::Result<String> {
///     Ok(draft.read("essay", "text").await?.map(|record| record.value).unwrap_or_default())
/// }
///
/// # let sealer = sealstore::testing::TestBrowser::new()?.sealer().clone();
/// let layer = ClientLayer::builder(sealer).store(StoreConfig::session("draft").local_storage());
/// let local = LocalStorage::new(layer.build()?).load_at("/draft", ["draft"])?;
/// let app = local.wrap(Router::new().route("/draft", get(show)));
/// # Ok::<(), sealstore::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct LocalStorage(Wrapper);

impl LocalStorage {
    /// Serves the stores of `layer`, local or not.
    pub fn new(layer: ClientLayer) -> Self {
        let (script, paths) = (script_url(""), Arc::default());
        Self(Wrapper { layer, script, paths, failed_save: Arc::new(page::not_saved) })
    }

    /// The path under which browsers reach the wrapped router, such as `/idp`, if it is nested or
    /// a proxy strips that. Only the script's address depends on it.
    pub fn path_prefix(mut self, prefix: &str) -> Result<Self> {
        let prefix = prefix.trim_end_matches('/');
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-._~%".contains(&byte);
        let is_path = prefix.is_empty() || (prefix.starts_with('/') && !prefix.starts_with("//"));
        if !is_path || prefix.len() > 255 || !prefix.bytes().all(is_plain) {
            return Err(Error::Config(
                "a path prefix is like `/idp`, and 255 bytes at most".into(),
            ));
        }
        self.0.script = script_url(prefix);
        Ok(self)
    }

    /// Replaces the page that says that a change fit neither local storage nor cookies. Give it an
    /// error status, by which the `fetch` wrapper knows of the failure.
    pub fn on_failed_save(
        mut self,
        respond: impl Fn() -> Response + Send + Sync + 'static,
    ) -> Self {
        self.0.failed_save = Arc::new(respond);
        self
    }

    /// Fetches these local stores for the pages at `path`, before the router is asked. Other paths
    /// pay nothing.
    ///
    /// Write `path` as in `Router::route`, such as `/drafts/{id}` or `/editor/{*rest}`, and include
    /// the prefix of any router that is nested in the wrapped one.
    pub fn load_at<'a>(
        mut self,
        path: &str,
        stores: impl IntoIterator<Item = &'a str>,
    ) -> Result<Self> {
        let refuse = |why: &dyn fmt::Display| Error::Config(format!("path {path:?}: {why}"));
        if !path.starts_with('/') || path.len() > 1024 || path.matches('{').count() > 16 {
            return Err(refuse(
                &"it starts with `/`, and has at most 1,024 bytes and 16 parameters",
            ));
        }
        let LoadLayer(stores) = self.load(stores)?;
        Arc::make_mut(&mut self.0.paths).insert(path, stores).map_err(|error| refuse(&error))?;
        Ok(self)
    }

    /// [`load_at`](Self::load_at) as a layer on a route.
    ///
    /// Middleware around this layer runs twice for one request: before the stores are fetched, and
    /// after. That spends a single-use token too soon, so prefer `load_at`.
    pub fn load<'a>(&self, stores: impl IntoIterator<Item = &'a str>) -> Result<LoadLayer> {
        let check = |name: &str| self.0.check_local(name).map(|()| name.to_owned());
        Ok(LoadLayer(stores.into_iter().map(check).collect::<Result<_>>()?))
    }

    /// The whole application, which also serves `/sealstore.js`.
    ///
    /// Middleware that looks at the method, the origin or cookies belongs inside `router`. There
    /// it sees a resumed request as it first came, where outside it would see our own POST.
    pub fn wrap(self, router: Router) -> Router {
        let headers = [
            (CONTENT_TYPE, "text/javascript; charset=utf-8"),
            (CACHE_CONTROL, "public, max-age=3600"),
        ];
        // Only `sealstore.fetch` needs this. Our pages give the script each store's whole key.
        let app = format!("APP = \"{}\"", in_browser(self.0.layer.0.sealer.app(), ""));
        let script = Bytes::from(SCRIPT.replacen("APP = \"\"", &app, 1));
        let serve = move |request: Request| self.0.clone().serve(router.clone(), request);
        Router::new().route(SCRIPT_PATH, get((headers, script))).fallback(serve)
    }
}

/// The query changes with the script, so that our pages never meet a cached older one.
fn script_url(prefix: &str) -> Arc<str> {
    format!("{prefix}{SCRIPT_PATH}?{}", &digest_key([SCRIPT])[..8]).into()
}

impl fmt::Debug for LocalStorage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalStorage").field("script", &self.0.script).finish_non_exhaustive()
    }
}
