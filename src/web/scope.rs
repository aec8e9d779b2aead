//! Leaving the request's [`Browser`] where a `tower-sessions` store, which is not given the
//! request, can find it.

pub(super) use chosen::*;

#[cfg(feature = "tower-sessions")]
mod chosen {
    use crate::web::browser::Browser;

    tokio::task_local! {
        pub(in crate::web) static BROWSER: Browser;
    }

    pub(in crate::web) type Scoped<F> = tokio::task::futures::TaskLocalFuture<Browser, F>;

    pub(in crate::web) fn scoped<F: Future>(browser: &Browser, future: F) -> Scoped<F> {
        BROWSER.scope(browser.clone(), future)
    }
}

#[cfg(not(feature = "tower-sessions"))]
mod chosen {
    use crate::web::browser::Browser;

    pub(in crate::web) type Scoped<F> = F;

    pub(in crate::web) fn scoped<F>(_: &Browser, future: F) -> Scoped<F> {
        future
    }
}
