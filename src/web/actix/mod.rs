//! The adapter for actix-web. That has its own version of the `http` types, so they are converted.

mod convert;
mod extract;
mod middleware;

pub use middleware::ActixMiddleware;
