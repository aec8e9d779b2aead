//! What the wrapper around the router tells the layers inside it.

use std::sync::Arc;

use http::Uri;

use super::wire::Marker;

/// What the wrapper around the router knows about a request.
#[derive(Clone)]
pub(super) struct Visit {
    /// As it was before any nested router cut it.
    pub(super) uri: Uri,
    pub(super) script: Arc<str>,
    /// The marker for a loading page to post with. `None` if no page may be shown.
    pub(super) next: Option<Marker>,
}
