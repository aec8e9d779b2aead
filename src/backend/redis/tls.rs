//! Connecting over TLS. The driver's own way would choose rustls's provider for the whole process.

use std::io::{self, Read};
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::{Error, Result};

const MAX_PEM_BYTES: usize = 1 << 20;

/// The paths of PEM files.
#[derive(Default, PartialEq)]
pub(super) struct Files {
    pub(super) roots: Option<String>,
    pub(super) certificate: Option<String>,
    pub(super) key: Option<String>,
}

pub(super) struct Tls(TlsConnector);

impl Tls {
    pub(super) fn new(files: Files) -> Result<Self> {
        #[allow(deprecated, reason = "sqlx uses ring too, so both share one provider")]
        let own = || Arc::new(rustls::crypto::ring::default_provider());
        let provider = CryptoProvider::get_default().cloned().unwrap_or_else(own);
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::Config(format!("rustls's provider is unusable: {error}")))?
            .with_root_certificates(roots(files.roots.as_deref())?);
        let config = match (files.certificate, files.key) {
            (None, None) => config.with_no_client_auth(),
            (None, Some(_)) => return Err(refuse("`ssl_keyfile` needs `ssl_certfile`")),
            (Some(certificate), key) => {
                let chain = certificates("ssl_certfile", &certificate)?;
                let key = pem("ssl_keyfile", &key.unwrap_or(certificate))?;
                let key = PrivateKeyDer::from_pem_slice(&key).map_err(|_| invalid())?;
                config.with_client_auth_cert(chain, key).map_err(|_| invalid())?
            }
        };
        Ok(Self(Arc::new(config).into()))
    }

    pub(super) async fn connect(&self, host: &str, port: u16) -> io::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let stream = TcpStream::connect((host, port)).await?;
        stream.set_nodelay(true)?;
        self.0.connect(name, stream).await
    }
}

/// Those in `file`, or else the system's.
fn roots(file: Option<&str>) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    match file {
        Some(file) => {
            for root in certificates("ssl_ca_certs", file)? {
                roots.add(root).map_err(|_| invalid())?;
            }
        }
        None => _ = roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs),
    }
    Ok(roots)
}

fn certificates(setting: &str, path: &str) -> Result<Vec<CertificateDer<'static>>> {
    let text = pem(setting, path)?;
    CertificateDer::pem_slice_iter(&text).map(|it| it.map_err(|_| invalid())).collect()
}

fn pem(setting: &str, path: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_PEM_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| refuse(&format!("the file in `{setting}` cannot be read: {error}")))?;
    Error::check_size("a PEM file in the Redis URL", bytes.len(), MAX_PEM_BYTES)?;
    Ok(bytes)
}

fn invalid() -> Error {
    refuse("a certificate or key file is not valid PEM")
}

pub(super) fn refuse(why: &str) -> Error {
    Error::Config(format!("in the Redis URL, {why}"))
}
