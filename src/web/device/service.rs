//! Answering from within a layer that can have any type of body.

use std::any::{Any, type_name};
use std::sync::{Arc, Once};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, Response};
use parking_lot::Mutex;

use super::endpoints::Call;
use crate::web::config::Config;

/// Any response body that borrows nothing.
pub trait Answerable: Any {}

impl<T: Any> Answerable for T {}

/// The lock only keeps the layer's future `Sync`.
pub(in crate::web) struct Answer(Mutex<BoxFuture<'static, Response<String>>>);

impl Answer {
    /// `None` unless the request is for one of the endpoints.
    pub(in crate::web) fn to(
        config: &Arc<Config>,
        method: &Method,
        path: &str,
        headers: &HeaderMap,
    ) -> Option<Self> {
        Call::of(config, method, path, headers)
            .map(|call| Self(Mutex::new(Box::pin(call.answer()))))
    }

    pub(in crate::web) fn fits<Body: Answerable>(&self) -> bool {
        static WARNING: Once = Once::new();
        let fits = convert::<Body>(String::new()).is_some();
        if !fits {
            WARNING.call_once(|| {
                tracing::error!(
                    body = type_name::<Body>(),
                    "the layer cannot answer a device with this type of body, so no session gets bound; add it with a `Router::layer` of its own, or call `ClientLayer::device_endpoint` first"
                );
            });
        }
        fits
    }

    /// `Body` must [fit](Self::fits).
    pub(in crate::web) fn poll<Body: Answerable>(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Response<Body>> {
        let convert = |text| convert(text).expect("the caller has checked the type");
        self.0.get_mut().as_mut().poll(cx).map(|response| response.map(convert))
    }
}

fn convert<Body: Any>(text: String) -> Option<Body> {
    fn cast<From: Any, To: Any>(value: From) -> Option<To> {
        (&mut Some(value) as &mut dyn Any).downcast_mut::<Option<To>>()?.take()
    }
    #[cfg(feature = "axum")]
    if let Some(body) = cast(axum::body::Body::from(text.clone())) {
        return Some(body);
    }
    cast(text)
}
