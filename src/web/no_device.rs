//! What the layer has in place of `device`, without the `device-binding` feature.

use std::task::{Context, Poll};

use http::{HeaderMap, Method, Response};

use super::config::Config;

/// Any response body.
pub trait Answerable {}

impl<T> Answerable for T {}

pub(super) enum Answer {}

impl Answer {
    pub(super) fn to(
        _: &std::sync::Arc<Config>,
        _: &Method,
        _: &str,
        _: &HeaderMap,
    ) -> Option<Self> {
        None
    }

    #[expect(clippy::extra_unused_type_parameters, reason = "it mirrors the real one")]
    pub(super) fn fits<Body>(&self) -> bool {
        match *self {}
    }

    pub(super) fn poll<Body>(&mut self, _: &mut Context<'_>) -> Poll<Response<Body>> {
        match *self {}
    }
}
