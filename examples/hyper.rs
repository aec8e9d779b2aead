//! A visit counter on plain hyper: `cargo run --example hyper --no-default-features`.

use std::error::Error;

use clap::Parser;
use http_body_util::Full;
use hyper::body::Bytes;
use hyper::{Request, Response, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use sealstore::keyring::KeyRing;
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{Clock, Sealer, StorageExt};

#[derive(Parser)]
struct Flags {
    /// Keeps this application apart from others on the same ring or host
    #[arg(long, value_name = "NAME")]
    app: Option<String>,
}

async fn count<B>(
    layer: ClientLayer,
    request: Request<B>,
) -> sealstore::Result<Response<Full<Bytes>>> {
    let browser = layer.open(request.method(), request.headers());
    let store = browser.store("app")?;
    let visits = store.modify_json("stats", "visits", |seen| {
        Ok((seen.map_or(1_u64, |seen| seen.value + 1), None))
    });
    let mut response = Response::new(format!("Visit number {}\n", visits.await?.value).into());
    browser.save_response(&mut response);
    Ok(response)
}

fn layer(app: Option<&str>) -> sealstore::Result<ClientLayer> {
    // This ring ends with the process. A real service uses `Sealer::from_file`.
    let mut sealer = Sealer::new(KeyRing::generate(Clock::system().now())?);
    if let Some(name) = app {
        sealer = sealer.for_app(name)?;
    }
    ClientLayer::builder(sealer).insecure_plain_http().store(StoreConfig::session("app")).build()
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let layer = layer(Flags::parse().app.as_deref())?;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
    println!("Try: curl -b /tmp/hyper.jar -c /tmp/hyper.jar http://127.0.0.1:3000");
    loop {
        let (layer, (stream, _)) = (layer.clone(), listener.accept().await?);
        let service = service_fn(move |request| count(layer.clone(), request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

#[tokio::test]
async fn it_counts_visits() {
    use http_body_util::BodyExt;
    let (layer, mut browser) =
        (layer(None).unwrap(), sealstore::testing::TestBrowser::new().unwrap());
    let mut service = tower::service_fn(|request| count(layer.clone(), request));
    for expected in ["Visit number 1\n", "Visit number 2\n"] {
        let response = browser.send(&mut service, Request::new(())).await.unwrap();
        assert_eq!(response.into_body().collect().await.unwrap().to_bytes(), expected);
    }
}
