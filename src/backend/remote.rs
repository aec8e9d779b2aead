//! The timeout and the metrics around every call to a server.

use std::fmt::Display;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, timeout, timeout_at};

use super::ConnectOptions;
use crate::{Error, Result};

#[derive(Clone, Copy)]
pub(super) struct Remote {
    backend: &'static str,
    pub(super) timeout: Duration,
    pub(super) connect_timeout: Duration,
}

impl Remote {
    pub(super) fn new(backend: &'static str, options: &ConnectOptions) -> Self {
        crate::telemetry::describe();
        let default = Duration::from_millis(if backend == "sqlite" { 5_000 } else { 500 });
        let timeout = options.timeout.unwrap_or(default);
        Self { backend, timeout, connect_timeout: options.connect_timeout }
    }

    /// Not an `async fn`, whose future would hold a second copy of `work`.
    pub(super) fn call<T>(
        &self,
        operation: &'static str,
        work: impl Future<Output = Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        let start = Instant::now();
        timeout_at(start + self.timeout, work).map(move |outcome| {
            let outcome = outcome.unwrap_or_else(|_| Err(self.late(self.timeout)));
            self.report(operation, start, outcome.as_ref().err());
            outcome
        })
    }

    pub(super) async fn connecting<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let limit = self.connect_timeout;
        timeout(limit, work).await.unwrap_or_else(|_| Err(self.late(limit)))
    }

    fn report(&self, operation: &'static str, start: Instant, error: Option<&Error>) {
        let labels = [("backend", self.backend), ("operation", operation)];
        metrics::histogram!("sealstore_store_seconds", &labels).record(start.elapsed());
        if let Some(error @ Error::Unavailable(_)) = error {
            tracing::debug!(backend = self.backend, operation, %error, "a store call failed");
            metrics::counter!("sealstore_store_errors_total", &labels).increment(1);
        }
    }

    fn late(&self, limit: Duration) -> Error {
        self.unavailable(format_args!("no answer within {limit:?}"))
    }

    pub(super) fn unavailable(&self, why: impl Display) -> Error {
        Error::Unavailable(format!("{}: {why}", self.backend))
    }
}
