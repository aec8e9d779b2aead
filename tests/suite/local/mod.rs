//! Stores in local storage, and the application that their tests use.

mod browser;
mod ordinary;
mod protocol;

use std::sync::Arc;

use axum::extract::{Path, RawQuery};
use axum::http::{HeaderMap, Method};
use axum::response::{Html, Redirect};
use axum::routing::{get, post};
use axum::{Form, Router};
use sealstore::backend::ClientStore;
use sealstore::web::{ClientLayer, LocalStorage, StoreConfig};
use sealstore::{Error, Result, Sealer, StorageExt, StorageService};
use tokio::sync::Semaphore;

fn local(sealer: Sealer) -> LocalStorage {
    LocalStorage::new(
        ClientLayer::builder(sealer)
            .store(StoreConfig::session("s").local_storage().reseal_on_read())
            .build()
            .unwrap(),
    )
}

/// Shows the size and the end of each record.
async fn show(store: ClientStore) -> Result<Html<String>> {
    let mut records = String::new();
    for key in store.keys("c", "").await? {
        let value = store.read("c", &key).await?.ok_or(Error::NotFound)?.value;
        records += &format!("{key}:{}:{};", value.len(), &value[value.len().saturating_sub(5)..]);
    }
    let place = if store.capabilities().max_value_bytes > 1_000_000 { "local" } else { "cookie" };
    Ok(Html(format!(
        "<p>[{records}] {place}</p><script src=sealstore.js></script><iframe name=frame></iframe>
         <form method=post action=save><input name=form value=typed><button id=save>Save</button></form>"
    )))
}

async fn save(store: ClientStore, Form(records): Form<Vec<(String, String)>>) -> Result<Redirect> {
    for (key, value) in records {
        store.put("c", &key, &value, None).await?;
    }
    Ok(Redirect::to("show"))
}

async fn echo(
    store: ClientStore,
    method: Method,
    query: RawQuery,
    headers: HeaderMap,
    body: String,
) -> Result<String> {
    let header = |name| headers.get(name).map_or("none", |value| value.to_str().unwrap());
    let (status, strict) = (store.usage().await?.status, header("cookie").contains("strict="));
    Ok(format!(
        "{method} {:?} {body} {} {status:?} strict={strict}",
        query.0,
        header("sec-fetch-site")
    ))
}

async fn count(store: ClientStore, Path(key): Path<String>) -> Result<String> {
    let next = store.modify_json("c", &key, |old| Ok((old.map_or(1, |old| old.value + 1), None)));
    Ok(next.await?.value.to_string())
}

/// `/slow` takes the one permit of `gate`, and answers once the test has closed that.
fn app(local: LocalStorage, gate: Arc<Semaphore>) -> Router {
    let slow = async move |store, form| {
        let saved = save(store, form).await;
        _ = gate.acquire_many(2).await;
        saved
    };
    let save_on_page =
        async |store: ClientStore, form| save(store.clone(), form).await.map(|_| store);
    let put = async |store: ClientStore, Path(key): Path<String>, value: String| {
        store.put("c", &key, &value, None).await.map(drop)
    };
    let routes = Router::new()
        .route("/show", get(show))
        .route("/save", post(save))
        .route("/page", post(async move |store, form| show(save_on_page(store, form).await?).await))
        .route("/bounce", get(async || Redirect::to("echo?to=1#end")))
        .route("/slow", post(slow))
        .route("/echo", get(echo).post(echo))
        .route_layer(local.load(["s"]).unwrap())
        .route("/api/{key}", get(count).put(put))
        .route("/blank", get(Html("<meta charset=utf-8>blank<script src=sealstore.js></script>")));
    let strict_policy = async |mut response: axum::response::Response| {
        let policy = "default-src 'self'".try_into().unwrap();
        response.headers_mut().entry("content-security-policy").or_insert(policy);
        response
    };
    local.wrap(routes.layer(axum::middleware::map_response(strict_policy)))
}
