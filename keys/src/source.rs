//! Where the ring is kept.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::{env, fmt, fs};

use sealstore::backend::ConnectOptions;
use sealstore::cluster::{Registry, SharedRing};
use sealstore::keyring::{KeyFile, KeyRing, Secret};
use sealstore::{Clock, Sealer, ServerStorage, Timestamp};

use crate::Result;
use crate::cli::SourceArgs;
use crate::output::Output;

const ROOT_SECRET: &str = "SEALSTORE_ROOT_SECRET";
/// Above what the library accepts, so that it can say what is wrong.
const MAX_INPUT: u64 = 16 << 20;

pub enum Source {
    File(PathBuf),
    Store(SharedRing, Registry),
    /// Standard input, and the ring for standard output once a command has made or changed one.
    Pipe(OnceLock<KeyRing>),
}

pub fn now() -> Timestamp {
    Clock::system().now()
}

fn read_all(input: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(MAX_INPUT).read_to_end(&mut bytes).map(|_| bytes)
}

fn ring_variable() -> Option<PathBuf> {
    variable("SEALSTORE_KEYS").map(Into::into)
}

fn variable(name: &str) -> Option<std::ffi::OsString> {
    env::var_os(name).filter(|text| !text.as_encoded_bytes().trim_ascii().is_empty())
}

impl SourceArgs {
    /// The file or the store's URL. A flag goes before either variable.
    fn choose(&self) -> Result<(Option<PathBuf>, Option<String>)> {
        if self.keys.is_some() || self.store.is_some() {
            return Ok((self.keys.clone(), self.store.clone()));
        }
        match (ring_variable(), self.store_url()) {
            (Some(_), Some(_)) => {
                Err("SEALSTORE_KEYS and SEALSTORE_STORE are both set; pass --keys or --store"
                    .into())
            }
            chosen => Ok(chosen),
        }
    }

    /// A ring that a flag names may be another cluster's than the variable's.
    pub fn store_url(&self) -> Option<String> {
        let variable = variable("SEALSTORE_STORE").filter(|_| self.keys.is_none());
        self.store.clone().or(variable.map(|url| url.to_string_lossy().trim().to_owned()))
    }

    /// The ring's file, for a command that may have a store for other reasons. With a root secret, the
    /// store goes before the variable.
    pub fn ring_file(&self) -> Result<Option<PathBuf>> {
        let is_shared = self.store_url().is_some() && !self.root_secrets()?.is_empty();
        Ok(self.keys.clone().or(ring_variable().filter(|_| !is_shared)))
    }

    pub async fn connect(&self, create_table: bool) -> Result<Arc<dyn ServerStorage>> {
        let url = self.store_url().ok_or("this needs the cluster's store; pass --store URL")?;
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
        let (text, origin) = match (&self.root_secret_file, variable(ROOT_SECRET)) {
            // Its name is left out, in case the secret itself was given by mistake.
            (Some(path), _) => match fs::File::open(path).and_then(read_all) {
                Ok(text) => (text, "--root-secret-file"),
                Err(error) => Err(format!("cannot read the --root-secret-file: {error}"))?,
            },
            (None, Some(text)) => (text.into_encoded_bytes(), ROOT_SECRET),
            (None, None) => return Ok(Vec::new()),
        };
        Ok(Secret::list(text).map_err(|error| format!("{origin}: {error}"))?)
    }
}

impl Source {
    pub async fn new(args: &SourceArgs, create_table: bool) -> Result<Self> {
        match args.choose()? {
            (Some(path), _) => Self::file(path),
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

    /// For a command that changes no ring, and can use a store beside a ring file.
    pub async fn beside_store(args: &SourceArgs) -> Result<Self> {
        match args.ring_file()? {
            Some(path) => Self::file(path),
            None => Self::new(args, false).await,
        }
    }

    fn file(path: PathBuf) -> Result<Self> {
        let file = KeyFile::new(path);
        let advice = |error| format!("{error}; --keys takes a file's path, and --store a URL");
        Ok(match file.path().map_err(advice)? {
            // Either guess could put something other than the ring into a secret manager.
            path if path == Path::new("-") && path.exists() => {
                Err("`-` means standard input and output, but a file here has that name; \
                 rename the file, or pass ./- for it")?
            }
            path if path == Path::new("-") => Self::Pipe(OnceLock::new()),
            path => Self::File(path.into()),
        })
    }

    /// For a command that needs standard input for something else.
    pub fn unless_piped(self) -> Result<Self> {
        match self {
            Self::Pipe(_) => Err("this command cannot take its ring from standard input".into()),
            other => Ok(other),
        }
    }

    /// A piped ring takes standard output, and what the command said goes to standard error.
    pub fn deliver(&self, said: Output) -> Output {
        match self {
            Self::Pipe(ring) if let Some(ring) = ring.get() => {
                said.beside(ring.export_with_secrets().into())
            }
            _ => said,
        }
    }

    pub async fn load(&self) -> Result<KeyRing> {
        match self {
            Self::File(path) => Ok(KeyFile::new(path).load()?),
            Self::Store(ring, _) => Ok(ring.modify(|ring| Ok(ring.clone())).await?),
            Self::Pipe(_) => Ok(KeyRing::from_bytes(&read_all(io::stdin())?)?),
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
            Self::Pipe(_) => Ok(false),
        }
    }

    pub async fn create(&self, new: &KeyRing) -> Result<bool> {
        match self {
            Self::File(path) => Ok(KeyFile::new(path).create(new)?),
            Self::Store(ring, _) => Ok(ring.create(new).await?),
            Self::Pipe(output) => Ok(output.set(new.clone()).is_ok()),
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
            Self::Pipe(output) => {
                let mut ring = self.load().await?;
                let outcome = change(&mut ring)?;
                _ = output.set(ring);
                Ok(outcome)
            }
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Store(..) => f.write_str("the shared ring"),
            Self::Pipe(_) => f.write_str("the piped ring"),
        }
    }
}
