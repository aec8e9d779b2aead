//! Where the ring is kept.

use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fmt};

use sealstore::backend::ConnectOptions;
use sealstore::cluster::{Registry, SharedRing};
use sealstore::keyring::{KeyFile, KeyRing, Secret};
use sealstore::{Clock, Sealer, ServerStorage, Timestamp};

use crate::Result;
use crate::cli::SourceArgs;

const ROOT_SECRET: &str = "SEALSTORE_ROOT_SECRET";
const MAX_SECRET_FILE: u64 = 4096;

pub enum Source {
    File(PathBuf),
    Store(SharedRing, Registry),
}

pub fn now() -> Timestamp {
    Clock::system().now()
}

impl SourceArgs {
    /// The file or the store's URL. A flag goes before either variable.
    fn choose(&self) -> Result<(Option<PathBuf>, Option<String>)> {
        if self.keys.is_some() || self.store.is_some() {
            return Ok((self.keys.clone(), self.store.clone()));
        }
        let keys = env::var_os("SEALSTORE_KEYS").filter(|path| !path.is_empty());
        match (keys, env::var("SEALSTORE_STORE").ok().filter(|url| !url.is_empty())) {
            (Some(_), Some(_)) => {
                Err("SEALSTORE_KEYS and SEALSTORE_STORE are both set; pass --keys or --store"
                    .into())
            }
            (keys, store) => Ok((keys.map(Into::into), store)),
        }
    }

    pub async fn connect(&self, create_table: bool) -> Result<Arc<dyn ServerStorage>> {
        let url = self.choose()?.1.ok_or("this needs the cluster's store; pass --store URL")?;
        self.connect_to(&url, create_table).await
    }

    pub async fn connect_to(
        &self,
        url: &str,
        create_table: bool,
    ) -> Result<Arc<dyn ServerStorage>> {
        let options = ConnectOptions::new().table(&self.table).never_sweep();
        let mut options = options.timeout(std::time::Duration::from_secs(5));
        if let Some(name) = &self.app {
            options = options.for_app(name);
        }
        let store =
            if create_table { options.create_table() } else { options }.connect(url).await?;
        if !store.capabilities().shared {
            return Err(
                "no other process can see that store; give the URL that the nodes use".into()
            );
        }
        Ok(store)
    }

    /// Empty if none was given.
    pub fn root_secrets(&self) -> Result<Vec<Secret>> {
        let (text, origin) = match &self.root_secret_file {
            Some(path) => {
                let read = || {
                    std::io::read_to_string(std::io::Read::take(
                        std::fs::File::open(path)?,
                        MAX_SECRET_FILE,
                    ))
                };
                // Its name is left out, in case the secret itself was given by mistake.
                (
                    read()
                        .map_err(|error| format!("cannot read the --root-secret-file: {error}"))?,
                    "--root-secret-file",
                )
            }
            None => (env::var(ROOT_SECRET).unwrap_or_default(), ROOT_SECRET),
        };
        let parts =
            text.split([',', '\r', '\n', '\u{feff}']).filter(|part| !part.trim().is_empty());
        Ok(parts
            .map(str::parse)
            .collect::<sealstore::Result<_>>()
            .map_err(|error| format!("{origin}: {error}"))?)
    }
}

impl Source {
    pub async fn new(args: &SourceArgs, create_table: bool) -> Result<Self> {
        match args.choose()? {
            (Some(path), _) if path.to_string_lossy().contains("\"secret\"") => {
                Err("--keys and SEALSTORE_KEYS take a file's path, not the ring's text".into())
            }
            (Some(path), _) => Ok(Self::File(path)),
            (None, None) => {
                Err("no ring was named; pass --keys FILE or --store URL, or set SEALSTORE_KEYS"
                    .into())
            }
            (None, Some(_)) => {
                let secrets = args.root_secrets()?;
                if secrets.is_empty() {
                    return Err(format!(
                        "the shared ring needs {ROOT_SECRET} or --root-secret-file"
                    )
                    .into());
                }
                let store = args.connect(create_table).await?;
                Ok(Self::Store(SharedRing::new(store.clone(), secrets)?, Registry::new(store)?))
            }
        }
    }

    pub async fn load(&self) -> Result<KeyRing> {
        match self {
            Self::File(path) => Ok(KeyFile::new(path).load()?),
            Self::Store(ring, _) => Ok(ring.modify(|ring| Ok(ring.clone())).await?),
        }
    }

    pub async fn sealer(&self, app: Option<&str>) -> Result<Sealer> {
        let sealer = Sealer::new(self.load().await?);
        Ok(match app {
            Some(name) => sealer.for_app(name)?,
            None => sealer,
        })
    }

    pub async fn exists(&self) -> Result<bool> {
        match self {
            Self::File(path) => Ok(path.symlink_metadata().is_ok()),
            Self::Store(ring, _) => Ok(ring.load().await?.is_some()),
        }
    }

    pub async fn create(&self, new: &KeyRing) -> Result<bool> {
        match self {
            Self::File(path) => Ok(KeyFile::new(path).create(new)?),
            Self::Store(ring, _) => Ok(ring.create(new).await?),
        }
    }

    pub async fn modify<T: Send>(
        &self,
        dry_run: bool,
        mut change: impl FnMut(&mut KeyRing) -> sealstore::Result<T> + Send,
    ) -> Result<T> {
        match self {
            _ if dry_run => Ok(change(&mut self.load().await?)?),
            Self::File(path) => Ok(KeyFile::new(path).modify(change)?),
            Self::Store(ring, _) => Ok(ring.modify(change).await?),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Store(..) => f.write_str("the shared ring"),
        }
    }
}
