//! Reading the ring file, and writing it under a lock, atomically and durably.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;
use zeroize::Zeroizing;

use super::KeyRing;
use super::json::MAX_BYTES;
use super::pasted::{mistaken_for, unwrapped};
use crate::{Error, Result};

const LOCK_TIMEOUT: Duration = Duration::from_secs(30);

/// The file that holds a ring. Its methods block.
#[derive(Clone, Debug)]
pub struct KeyFile {
    path: PathBuf,
}

impl KeyFile {
    /// Names the file. Spaces, line ends and quotes around `path` are dropped, unless a file has that
    /// very name.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: unwrapped(path.into()) }
    }

    /// Its path. It fails, and does not repeat the text, if that looks like a secret or a URL.
    pub fn path(&self) -> Result<&Path> {
        match mistaken_for(&self.path) {
            None => Ok(&self.path),
            Some(what) => Err(Error::KeyRing(format!(
                "cannot read the key ring: what was given as its file's path looks like {what}"
            ))),
        }
    }

    /// The same file, wherever the process goes later.
    pub(crate) fn absolute(self) -> Result<Self> {
        Ok(std::path::absolute(self.path()?).map_or(self, |path| Self { path }))
    }

    /// Reads the ring.
    pub fn load(&self) -> Result<KeyRing> {
        self.parse(&self.read()?)
    }

    /// Writes `ring` to a new file that only its owner can read.
    ///
    /// Returns `false`, and changes nothing, if the file exists.
    pub fn create(&self, ring: &KeyRing) -> Result<bool> {
        if self.path()?.symlink_metadata().is_ok() {
            return Ok(false);
        }
        let create = || {
            let draft = draft(&self.path, ".new-", ring)?;
            draft.as_file().sync_all()?;
            draft.persist_noclobber(&self.path)?;
            sync_directory(&self.path)
        };
        match create() {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            other => other.map(|()| true).map_err(|error| self.write_error(&error)),
        }
    }

    /// Applies `change` to the ring while other writers wait, and saves it if it changed.
    ///
    /// The file keeps its owner and mode. A symbolic link is followed, not replaced.
    pub fn modify<T>(&self, change: impl FnOnce(&mut KeyRing) -> Result<T>) -> Result<T> {
        let path = fs::canonicalize(&self.path).map_err(|error| self.read_error(&error))?;
        let locked = lock(&path).map_err(|error| self.write_error(&error))?;
        let mut ring = self.parse(&read_bounded(&locked).map_err(|e| self.read_error(&e))?)?;
        let (changed, outcome) = ring.apply(change)?;
        if changed {
            replace(&path, &locked, &ring).map_err(|error| self.write_error(&error))?;
        }
        Ok(outcome)
    }

    pub(super) fn read(&self) -> Result<Zeroizing<Vec<u8>>> {
        File::open(&self.path).and_then(|file| read_bounded(&file)).map_err(|e| self.read_error(&e))
    }

    pub(super) fn parse(&self, bytes: &[u8]) -> Result<KeyRing> {
        KeyRing::from_bytes(bytes).map_err(|error| {
            let path = self.path.display();
            Error::KeyRing(format!("{path}: {error}; restore it from another node or a backup"))
        })
    }

    fn read_error(&self, error: &io::Error) -> Error {
        if let Err(mistake) = self.path() {
            return mistake;
        }
        let remedy = match error.kind() {
            ErrorKind::NotFound => "check the path, or create a ring with `sealstore-keys init`",
            ErrorKind::PermissionDenied => "run as the user who owns it",
            _ => "check the path",
        };
        Error::KeyRing(format!("cannot read {}: {error}; {remedy}", self.path.display()))
    }

    fn write_error(&self, error: &io::Error) -> Error {
        Error::KeyRing(format!(
            "cannot write {}: {error}; its directory must exist and be writable, \
             and only root, or an owner who is in the file's group, can change it",
            self.path.display()
        ))
    }
}

fn read_bounded(file: &File) -> io::Result<Zeroizing<Vec<u8>>> {
    let limit = MAX_BYTES as u64 + 1;
    let mut bytes = Zeroizing::new(Vec::with_capacity(file.metadata()?.len().min(limit) as usize));
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Locks the ring file itself. A separate lock file, once root had made it, could shut out the
/// ring's owner.
#[cfg(unix)]
fn lock(path: &Path) -> io::Result<File> {
    use std::os::unix::fs::MetadataExt;
    let deadline = Instant::now() + LOCK_TIMEOUT;
    loop {
        let file = File::open(path)?;
        wait_for_lock(&file, deadline)?;
        // The previous holder may have renamed a new file over the one that we opened.
        if file.metadata()?.ino() == fs::metadata(path)?.ino() {
            return Ok(file);
        }
    }
}

#[cfg(not(unix))]
fn lock(path: &Path) -> io::Result<Locked> {
    let lock = File::create(path.with_added_extension("lock"))?;
    wait_for_lock(&lock, Instant::now() + LOCK_TIMEOUT)?;
    Ok(Locked { file: File::open(path)?, _lock: lock })
}

/// Windows locks shut out readers, so there the lock is on a file beside the ring.
#[cfg(not(unix))]
struct Locked {
    file: File,
    _lock: File,
}

#[cfg(not(unix))]
impl std::ops::Deref for Locked {
    type Target = File;
    fn deref(&self) -> &File {
        &self.file
    }
}

fn wait_for_lock(file: &File, deadline: Instant) -> io::Result<()> {
    loop {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(5));
            }
            Err(TryLockError::WouldBlock) => {
                return Err(io::Error::other("another process has held its lock for 30 seconds"));
            }
            other => return other.map_err(io::Error::from),
        }
    }
}

fn replace(path: &Path, old: &File, ring: &KeyRing) -> io::Result<()> {
    // A writer that was killed leaves its draft, with secrets that may since have been revoked.
    let prefix = draft_prefix(path, ".next-");
    for entry in fs::read_dir(directory(path))?.flatten() {
        if entry.file_name().to_string_lossy().starts_with(&prefix) {
            fs::remove_file(entry.path())?;
        }
    }
    let draft = draft(path, ".next-", ring)?;
    let metadata = old.metadata()?;
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        fchown(draft.as_file(), Some(metadata.uid()), None)?;
        // The owner need not be in the file's group, which matters only if it has access.
        let group = fchown(draft.as_file(), None, Some(metadata.gid()));
        if metadata.mode() & 0o070 != 0 {
            group?;
        }
    }
    draft.as_file().set_permissions(metadata.permissions())?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    sync_directory(path)
}

/// The ring in a temporary file of mode 0600 beside `path`.
fn draft(path: &Path, stage: &str, ring: &KeyRing) -> io::Result<NamedTempFile> {
    let mut file = NamedTempFile::with_prefix_in(draft_prefix(path, stage), directory(path))?;
    file.write_all(Zeroizing::new(ring.export_with_secrets()).as_bytes())?;
    Ok(file)
}

fn draft_prefix(path: &Path, stage: &str) -> String {
    format!("{}.sealstore{stage}", path.file_name().unwrap_or_default().to_string_lossy())
}

fn directory(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn sync_directory(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(directory(path))?.sync_all() } else { Ok(()) }
}
