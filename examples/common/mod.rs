//! Start-up that the example services share.

use std::error::Error;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use sealstore::backend::ConnectOptions;
use sealstore::keyring::{KeyFile, KeyRing};
use sealstore::web::{ClientLayer, ClientLayerBuilder};
use sealstore::{Clock, Sealer, ServerStorage};
use tokio::net::TcpListener;

pub type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const DEVELOPMENT_RING: &str = ".dev-keys.json";

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// Where to listen; port 0 picks a free one
    #[arg(long, default_value = "127.0.0.1:3000", value_name = "ADDR")]
    listen: String,
    /// The ring file [default: SEALSTORE_KEYS, or else .dev-keys.json, made if it is missing]
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// Sets both the response and the browser budget
    #[arg(long, value_name = "BYTES")]
    pub cookie_budget: Option<usize>,
    /// The server-side store, such as postgres://…; build with its feature, or --all-features
    #[arg(long, default_value = "memory:", value_name = "URL")]
    store: String,
    /// Keeps this application apart from others on the same ring, host or store
    #[arg(long, value_name = "NAME")]
    app: Option<String>,
}

impl Flags {
    pub fn sealer(&self) -> Outcome<Sealer> {
        let sealer = self.unnamed_sealer()?;
        Ok(match &self.app {
            Some(name) => sealer.for_app(name)?,
            None => sealer,
        })
    }

    fn unnamed_sealer(&self) -> Outcome<Sealer> {
        if let Some(path) = self.keys.clone().or(std::env::var_os("SEALSTORE_KEYS").map(Into::into))
        {
            return Ok(Sealer::from_file(path)?);
        }
        if KeyFile::new(DEVELOPMENT_RING).create(&KeyRing::generate(Clock::system().now())?)? {
            eprintln!("Made the development ring {DEVELOPMENT_RING}");
        }
        Ok(Sealer::from_file(DEVELOPMENT_RING)?)
    }

    pub async fn store(&self) -> Outcome<Arc<dyn ServerStorage>> {
        let mut options = ConnectOptions::new().create_table().index_all_contexts();
        if let Some(name) = &self.app {
            options = options.for_app(name);
        }
        let store = options.connect(&self.store).await?;
        if store.capabilities().may_evict {
            eprintln!("warning: this store may evict records, and a replay would then be accepted");
        }
        Ok(store)
    }

    pub fn layer(&self, sealer: Sealer) -> ClientLayerBuilder {
        // The examples serve plain HTTP. Behind TLS, leave this setting out.
        let layer = ClientLayer::builder(sealer).insecure_plain_http();
        match self.cookie_budget {
            Some(bytes) => layer.response_budget(bytes).browser_budget(bytes),
            None => layer,
        }
    }

    pub async fn listen(&self) -> Outcome<(TcpListener, SocketAddr)> {
        let listener = TcpListener::bind(&self.listen).await.map_err(|error| {
            format!("cannot listen on {}: {error}; choose another with --listen", self.listen)
        })?;
        let address = listener.local_addr()?;
        Ok((listener, address))
    }
}

pub async fn main(service: impl Future<Output = Outcome>) -> ExitCode {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    match service.await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
